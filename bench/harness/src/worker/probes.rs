//! The client's side of the network scenarios.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use anyhow::Result;

use crate::client::Client;
use crate::data::{ENTRIES, HUGE, huge_key};
use crate::executor::Executor;
use crate::job::{Beside, Probes, report};
use crate::servers::Servers;
use crate::system;

const INTERVAL: Duration = Duration::from_millis(10);
const LARGE_CALLERS: usize = 4;

/// Starts a small GET at each interval, as requests come to a service, until standard input closes.
pub fn probe<C: Client>(
    executor: &Executor,
    servers: &Servers,
    beside: Option<Beside>,
) -> Result<Probes> {
    let (mut client, entry) = (executor.block_on(C::connect(servers))?, &ENTRIES[0]);
    executor.block_on(client.get(&entry.key, &entry.value))?;
    let (probes, stop) = (Arc::<Mutex<Probes>>::default(), Arc::new(AtomicBool::new(false)));
    for (caller, beside) in beside.into_iter().cycle().take(LARGE_CALLERS).enumerate() {
        let (client, value) = (client.share()?, HUGE.clone());
        executor.spawn(move_large(
            client,
            (caller, beside, value),
            executor.clone(),
            probes.clone(),
        ));
    }
    report(Ok(()))?;
    thread::spawn({
        let stop = stop.clone();
        move || (io::read_to_string(io::stdin()), stop.store(true, Relaxed))
    });
    while !stop.load(Relaxed) {
        let (mut client, probes) = (client.share()?, probes.clone());
        executor.spawn(async move {
            let index = edit(&probes, |it| {
                it.calls.push((system::now(), None));
                it.calls.len() - 1
            });
            if client.get(&entry.key, &entry.value).await.is_ok() {
                edit(&probes, |it| {
                    it.calls.get_mut(index).map(|call| call.1 = Some(system::now()))
                });
            }
        });
        thread::sleep(INTERVAL);
    }
    Ok(edit(&probes, std::mem::take))
}

async fn move_large<C: Client>(
    mut client: C,
    (caller, beside, value): (usize, Beside, bytes::Bytes),
    executor: Executor,
    probes: Arc<Mutex<Probes>>,
) {
    for round in 0.. {
        let key =
            huge_key(caller + if beside == Beside::GetNew { round * LARGE_CALLERS } else { 0 });
        let result = match beside {
            Beside::Set => client.set(&key, &value).await,
            Beside::Get | Beside::GetNew => client.get(&key, &value).await,
        };
        match result {
            Ok(()) => edit(&probes, |it| it.large_values += 1),
            Err(_) => executor.sleep(INTERVAL).await,
        }
    }
}

fn edit<T>(probes: &Mutex<Probes>, change: impl FnOnce(&mut Probes) -> T) -> T {
    change(&mut probes.lock().expect("no caller panicked"))
}
