//! What a client holds when idle, before and after a burst.

use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::client::Client;
use crate::data::{ENTRIES, LARGE, LARGE_KEY};
use crate::executor::Executor;
use crate::job::Footprint;
use crate::servers::Servers;
use crate::{Counter, system};

pub fn footprint<C: Client>(
    executor: &Executor,
    servers: &Servers,
    counter: &Counter,
) -> Result<Footprint> {
    // The data, and a runtime that starts on first use, are not the client's.
    LazyLock::force(&ENTRIES);
    LazyLock::force(&LARGE);
    executor.block_on(executor.sleep(Duration::from_millis(1)));
    executor.spawn(async {});
    thread::sleep(Duration::from_millis(50));
    let baseline = system::heap_bytes(counter);
    let held = || system::heap_bytes(counter).saturating_sub(baseline);

    let mut client = executor.block_on(C::connect(servers))?;
    let trickle = |client: &mut C, pause| {
        for entry in &ENTRIES[..100] {
            executor.block_on(client.get(&entry.key, &entry.value))?;
        }
        thread::sleep(pause);
        anyhow::Ok(())
    };
    trickle(&mut client, Duration::from_millis(100))?;
    let (idle_bytes, idle_sockets) = (held(), system::tcp_sockets()?);

    executor.block_on(client.get_all(&ENTRIES))?;
    let (finished, outcomes) = mpsc::channel();
    for _ in 0..8 {
        let (mut client, finished) = (client.share()?, finished.clone());
        executor.spawn(async move {
            let set = client.set(LARGE_KEY, &LARGE).await;
            let _ = finished.send(set.and(client.get(LARGE_KEY, &LARGE).await));
        });
    }
    drop(finished);
    outcomes.into_iter().collect::<Result<()>>()?;
    trickle(&mut client, Duration::from_secs(1))?;
    Ok(Footprint { idle_bytes, after_burst_bytes: held(), idle_sockets })
}
