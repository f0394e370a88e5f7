//! The client's side of the fault scenarios.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Result;

use crate::client::Client;
use crate::data::ENTRIES;
use crate::executor::Executor;
use crate::job::{Pace, report};
use crate::ledger::Ledger;
use crate::servers::Servers;

/// How long calls in flight get to end: a little over any client's default deadline.
const GRACE: Duration = Duration::from_secs(6);

/// Pushes 0, 1, 2 and so on to each key until standard input closes. Gives a ledger for each.
pub fn write<C: Client>(
    executor: &Executor,
    servers: &Servers,
    keys: &[String],
    pace: Pace,
) -> Result<Vec<Ledger>> {
    let client = executor.block_on(C::connect(servers))?;
    let stop = Arc::new(AtomicBool::new(false));
    let ledgers: Vec<_> = keys.iter().map(|_| Arc::<Mutex<Ledger>>::default()).collect();
    let (alive, all_ended) = mpsc::channel::<()>();
    for (key, ledger) in keys.iter().zip(&ledgers) {
        let (key, ledger) = (key.clone(), ledger.clone());
        let writer = Writer { client: client.share()?, key, ledger, _alive: alive.clone() };
        let (on, stop) = (executor.clone(), stop.clone());
        match pace {
            Pace::ClosedLoop { batch } => executor.spawn(writer.closed_loop(batch, on, stop)),
            Pace::OpenLoop { interval } => {
                thread::spawn(move || writer.open_loop(interval, &on, &stop));
            }
        }
    }
    drop(alive);
    report(Ok(()))?;

    io::read_to_string(io::stdin())?;
    stop.store(true, Relaxed);
    let _ = all_ended.recv_timeout(GRACE);
    Ok(ledgers.iter().map(|ledger| ledger.lock().expect("no writer panicked").clone()).collect())
}

struct Writer<C> {
    client: C,
    key: String,
    ledger: Arc<Mutex<Ledger>>,
    _alive: mpsc::Sender<()>,
}

impl<C: Client> Writer<C> {
    async fn push(&mut self, first: u64, count: u64) -> bool {
        let outcome = match count {
            1 => self.client.push(&self.key, first).await,
            _ => self.client.push_all(&self.key, first..first + count).await,
        };
        self.ledger.lock().expect("no writer panicked").record(first..first + count, &outcome);
        outcome.is_ok()
    }

    async fn closed_loop(mut self, batch: u64, executor: Executor, stop: Arc<AtomicBool>) {
        for first in (0..).step_by(batch as usize).take_while(|_| !stop.load(Relaxed)) {
            // A client that fails at once would otherwise never let its own tasks run.
            if !self.push(first, batch).await {
                executor.sleep(Duration::from_millis(1)).await;
            }
        }
    }

    fn open_loop(self, interval: Duration, executor: &Executor, stop: &AtomicBool) -> Result<()> {
        for value in (0..).take_while(|_| !stop.load(Relaxed)) {
            let (key, ledger, _alive) =
                (self.key.clone(), self.ledger.clone(), self._alive.clone());
            let mut writer = Self { client: self.client.share()?, key, ledger, _alive };
            executor.spawn(async move {
                writer.push(value, 1).await;
            });
            thread::sleep(interval);
        }
        Ok(())
    }
}

/// How long a GET takes while another caller's two-second BLPOP waits on the same node.
pub fn get_beside_blpop<C: Client>(executor: &Executor, servers: &Servers) -> Result<Duration> {
    let entry = &ENTRIES[0];
    let mut client = executor.block_on(C::connect(servers))?;
    executor.block_on(client.set(&entry.key, &entry.value))?;

    let (mut blocker, (ended, blpop)) = (client.share()?, mpsc::channel());
    executor.spawn(async move {
        let _ = ended.send(blocker.pop(&format!("{{{}}}empty", entry.key), 2.0).await);
    });
    if let Ok(early) = blpop.recv_timeout(Duration::from_millis(50)) {
        early?;
        anyhow::bail!("BLPOP did not block");
    }
    let start = Instant::now();
    executor.block_on(client.get(&entry.key, &entry.value))?;
    Ok(start.elapsed())
}
