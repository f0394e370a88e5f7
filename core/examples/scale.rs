//! What a very large cluster costs a client, and what very many clients cost a cluster.
//! `scripts/simulate --scale` runs it.

use std::alloc::System;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use slotwise_core::handle::{BoxFuture, Client, Runtime, Socket, TcpOptions};
use slotwise_core::sim::{Node, Sim};
use slotwise_core::{Commands, Error, Pipeline, cmd};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const SECOND: Duration = Duration::from_secs(1);

fn main() -> Result<(), Error> {
    println!("| nodes | memory, connected | memory, every primary used | CPU per refresh |");
    println!("|---|---|---|---|");
    for nodes in [10, 100, 1000] {
        let (idle, busy) = (memory(nodes, 0)?, memory(nodes, 20 * nodes)?);
        println!("| {nodes} | {idle} KiB | {busy} KiB | {:.2?} |", refresh(nodes)?);
    }
    println!("\n| fault | slot maps | `ROLE` | handshakes | median recovery | slowest |");
    println!("|---|---|---|---|---|---|");
    failover("crash", Node::crash)?;
    failover("freeze", Node::freeze)
}

/// The KiB that dropping a client frees, after it has read `keys` keys.
fn memory(nodes: usize, keys: usize) -> Result<usize, Error> {
    let in_use = || HEAP.stats().bytes_allocated - HEAP.stats().bytes_deallocated;
    let sim = Sim::cluster(0, nodes / 2, 1);
    sim.run(async {
        let client = sim.connect(sim.config().audit(false)).await?;
        let reads: Pipeline = (0..keys).map(|key| cmd("GET").arg(key)).collect();
        client.run(reads).await?.check()?;
        sim.sleep(20 * SECOND).await;
        let before = in_use();
        drop(client);
        // Long enough for its task to end, too short for the servers to free their side.
        sim.sleep(Duration::from_nanos(1)).await;
        Ok((before - in_use()) / 1024)
    })
}

/// The real time that a client's task spends on one periodic refresh: the least of many, since a
/// busy machine only adds to it.
fn refresh(nodes: usize) -> Result<Duration, Error> {
    let sim = Sim::cluster(0, nodes / 2, 1);
    let timed = Timed { sim: sim.clone(), busy: Arc::default() };
    sim.run(async {
        let _client =
            Client::connect_on(timed.clone(), sim.config().refresh_interval(SECOND)).await?;
        let maps = || sim.sent(&cmd("CLUSTER").arg("SLOTS"));
        let mut samples = Vec::new();
        while samples.len() < 51 {
            let before = (maps(), *timed.busy.lock().unwrap());
            while maps() == before.0 {
                sim.sleep(SECOND / 10).await;
            }
            sim.sleep(SECOND / 10).await;
            samples.push(*timed.busy.lock().unwrap() - before.1);
        }
        Ok(samples.into_iter().min().unwrap_or_default())
    })
}

/// The primary that 1,000 clients write to fails, and each tries until it can write again.
fn failover(name: &str, fault: fn(&Node)) -> Result<(), Error> {
    let sim = Sim::cluster(0, 3, 1);
    sim.run(async {
        let mut clients = Vec::new();
        for _ in 0..1000 {
            let client = sim.connect(sim.config().audit(false)).await?;
            client.incr("hits").await?;
            clients.push(client);
        }
        let count =
            || [cmd("CLUSTER").arg("SLOTS"), cmd("ROLE"), cmd("HELLO")].map(|it| sim.sent(&it));
        let (before, primary) = (count(), sim.owner("hits"));
        fault(&primary);
        let writers = (0..).zip(&clients).map(|(index, client)| {
            let (sim, client) = (sim.clone(), client.clone());
            sim.clone().spawn(async move {
                sim.sleep(SECOND / 10_000 * index).await;
                while client.incr("hits").await.is_err() {
                    sim.sleep(SECOND / 10).await;
                }
                sim.elapsed()
            })
        });
        let writers: Vec<_> = writers.collect();
        while primary.is_primary() {
            sim.sleep(SECOND / 1000).await;
        }
        let promoted = sim.elapsed();
        let mut recovered = Vec::new();
        for writer in writers {
            recovered.push(writer.await - promoted);
        }
        recovered.sort();
        sim.sleep(5 * SECOND).await;

        let after = count();
        let [maps, roles, handshakes] = [0, 1, 2].map(|index| after[index] - before[index]);
        let (median, slowest) = (recovered[500], recovered[999]);
        println!("| {name} | {maps} | {roles} | {handshakes} | {median:.0?} | {slowest:.0?} |");
        Ok(())
    })
}

/// The simulation, with a stopwatch on the client's task.
#[derive(Clone)]
struct Timed {
    sim: Sim,
    busy: Arc<Mutex<Duration>>,
}

impl Runtime for Timed {
    fn spawn(&self, mut task: BoxFuture<()>) -> io::Result<()> {
        let busy = self.busy.clone();
        self.sim.spawn(poll_fn(move |cx| {
            let start = Instant::now();
            let poll = task.as_mut().poll(cx);
            *busy.lock().unwrap() += start.elapsed();
            poll
        }));
        Ok(())
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        self.sim.sleep_until(deadline)
    }

    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        self.sim.resolve(host, port)
    }

    fn connect_tcp(&self, to: SocketAddr, options: TcpOptions) -> BoxFuture<io::Result<Socket>> {
        self.sim.connect_tcp(to, options)
    }

    fn now(&self) -> Instant {
        self.sim.now()
    }

    fn seed(&self) -> u64 {
        self.sim.seed()
    }
}
