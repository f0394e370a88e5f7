//! Mixed traffic through repeated faults, watching for leaks and for writes that ran twice.

use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::Parser;
use harness::client::{Client, Contestant};
use harness::data::{ENTRIES, HOT, LARGE, LARGE_KEY, WrongReply};
use harness::executor::Executor;
use harness::ledger::{Ledger, Verdict};
use harness::servers::Servers;
use harness::{Counter, system};
use testkit::{Builder, Cluster, Server, slot_of};

use crate::namespace::{self, Network};
use crate::report::{Figure, number};
use crate::site::{describe, owner, read_list};
use crate::slotwise;

/// Runs mixed traffic through repeated faults on a real cluster of three primaries and three
/// replicas. Fails if a write ran twice, a reply was wrong, or memory or sockets grew.
///
/// Partitions need a network namespace, and are left out where there can be none.
#[derive(Parser)]
#[command(name = "scripts/bench soak", bin_name = "scripts/bench soak")]
struct Arguments {
    /// How long to run
    #[arg(default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    /// Clients to run side by side, separated by commas
    #[arg(short, long, value_delimiter = ',')]
    #[arg(default_value = "slotwise-tokio,slotwise-async-std,slotwise-blocking")]
    clients: Vec<Contestant>,
    /// Has every write wait for this many replicas, and fails if an acknowledged push is lost
    #[arg(long, default_value_t = 0)]
    wait_replicas: u32,
    /// Chooses the faults; random by default
    #[arg(long)]
    seed: Option<u64>,
}

/// What one caller does. Each client has a caller for each entry of [`MIX`].
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Get,
    Pipeline,
    Large,
    /// Hands a value to itself through RPUSH and BLPOP.
    Queue,
    /// Pushes this many unique values at a time.
    Push(u64),
}

const MIX: [Role; 10] = {
    use Role::*;
    [Get, Get, Get, Pipeline, Large, Queue, Push(1), Push(1), Push(1), Push(50)]
};

/// What the callers of all clients share.
#[derive(Default)]
struct Traffic {
    stop: AtomicBool,
    calls: AtomicU64,
    failures: AtomicU64,
    wrong_replies: AtomicU64,
    /// The longest call since the last reading, in milliseconds.
    slowest: AtomicU64,
}

struct Account {
    key: String,
    role: Role,
    succeeded: AtomicU64,
    ledger: Mutex<Ledger>,
}

struct Reading {
    heap: u64,
    sockets: u64,
}

/// Runs the command line.
pub fn main(counter: &Counter) -> Result<()> {
    let Arguments { seconds, clients, wait_replicas, seed } = Arguments::parse();
    let network = Network::enter()?;
    if network.is_none() {
        match namespace::copy()? {
            Ok(mut copy) => return Err(copy.exec().into()),
            Err(reason) => println!("Partitions are left out: {reason}."),
        }
    }
    let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let mut random = fastrand::Rng::with_seed(seed);
    println!("Soaking for {seconds} s with seed {seed}.");

    // Each node has an address of its own, which tells its packets from the clients'.
    let apart = |index, node: Builder| {
        let ip = format!("127.0.0.{}", index + 2);
        node.bind(&ip).config(format!("bind-source-addr {ip}"))
    };
    let cluster = Cluster::builder(3, 1).durable().each(apart).start();
    let servers = Servers { wait_replicas, ..describe(&cluster) };
    for entry in &ENTRIES[..HOT] {
        cluster.node(owner(&servers, &entry.key)).call([
            b"SET",
            entry.key.as_bytes(),
            &entry.value,
        ]);
    }
    cluster.owner(LARGE_KEY).call([b"SET", LARGE_KEY.as_bytes(), &LARGE]);
    cluster.wait_for_sync();

    let (traffic, mut accounts) = (Arc::<Traffic>::default(), Vec::new());
    let (alive, all_ended) = mpsc::channel();
    for contestant in clients {
        let start = Start { contestant, servers: &servers, traffic: &traffic, alive: &alive };
        accounts.extend(match contestant {
            Contestant::SlotwiseTokio => start.on::<slotwise::Tokio>(Executor::tokio(2)?)?,
            Contestant::SlotwiseAsyncStd => start.on::<slotwise::AsyncStd>(Executor::AsyncStd)?,
            Contestant::SlotwiseBlocking => start.on::<slotwise::Blocking>(Executor::Threads)?,
            other => bail!("{other} is not one of Slotwise's clients"),
        });
    }
    drop(alive);

    println!(
        "   time  fault       calls   failed  slowest ms  heap KiB  RSS KiB  sockets  threads"
    );
    let (start, mut readings) = (Instant::now(), Vec::new());
    let mut faults = Vec::from(FAULTS);
    faults.retain(|&(name, _)| name != "isolate" || network.is_some());
    while start.elapsed().as_secs() < seconds {
        // Shuffled in rounds, so that even a short run meets each kind.
        if readings.len() % faults.len() == 0 {
            random.shuffle(&mut faults);
        }
        let (name, inject) = faults[readings.len() % faults.len()];
        let network = network.as_ref();
        inject(Stage { cluster: &cluster, accounts: &accounts, network }, &mut random);
        cluster.wait_until_settled();
        for account in &accounts {
            let before = account.succeeded.load(Relaxed);
            let what = format!("the caller of {} succeeds after the {name}", account.key);
            testkit::wait_until(&what, || account.succeeded.load(Relaxed) > before);
        }
        thread::sleep(Duration::from_secs(1));

        let reading = Reading { heap: quiet_heap(counter), sockets: system::tcp_sockets()? };
        println!(
            "{:>6}s  {name:8} {:>8} {:>8} {:>11} {:>9} {:>8} {:>8} {:>8}",
            start.elapsed().as_secs(),
            traffic.calls.load(Relaxed),
            traffic.failures.load(Relaxed),
            traffic.slowest.swap(0, Relaxed),
            reading.heap / 1024,
            system::resident_bytes()? / 1024,
            reading.sockets,
            system::threads()?,
        );
        readings.push(reading);
    }
    traffic.stop.store(true, Relaxed);
    let ended: Result<(), _> = all_ended.recv_timeout(testkit::PATIENCE);
    ensure!(ended != Err(mpsc::RecvTimeoutError::Timeout), "a call never ended");

    let missing = judge_data(&cluster, &accounts, &traffic)?;
    ensure!(missing == 0 || wait_replicas == 0, "a write that replicas had confirmed was lost");
    judge_level("heap KiB", readings.iter().map(|r| r.heap as f64 / 1024.0), 1024.0)?;
    judge_level("sockets", readings.iter().map(|r| r.sockets as f64), 4.0)
}

/// The least that the heap holds over a moment, which leaves out large values in flight.
fn quiet_heap(counter: &Counter) -> u64 {
    let samples = (0..50).map(|_| {
        thread::sleep(Duration::from_millis(5));
        system::heap_bytes(counter)
    });
    samples.min().unwrap_or(0)
}

/// Returns how many acknowledged pushes are missing.
fn judge_data(cluster: &Cluster, accounts: &[Arc<Account>], traffic: &Traffic) -> Result<u64> {
    let lists = accounts.iter().filter(|account| matches!(account.role, Role::Push(_)));
    let Verdict { acknowledged, twice, misordered, missing, failed_calls } = lists
        .map(|list| {
            list.ledger.lock().expect("no caller panicked").judge(read_list(cluster, &list.key))
        })
        .sum();
    let wrong = traffic.wrong_replies.load(Relaxed);
    println!("\n{acknowledged} pushes acknowledged; {failed_calls} pushing calls failed.");
    println!("{twice} ran twice; {wrong} replies were wrong.");
    println!("{misordered} landed late, as a write whose outcome is unknown may.");
    println!("{missing} were acknowledged and then lost.");
    ensure!(twice == 0 && wrong == 0, "a write ran twice or a reply was wrong");
    Ok(missing)
}

/// Compares the last third of the run with the middle one, the first being for warming up.
fn judge_level(what: &str, values: impl Iterator<Item = f64>, slack: f64) -> Result<()> {
    let values: Vec<_> = values.collect();
    let mut thirds = values.rchunks((values.len() / 3).max(1)).map(|t| Figure::of(t.to_vec()));
    let (Some(Some(late)), Some(Some(early))) = (thirds.next(), thirds.next()) else {
        println!("{what}: the run was too short to judge.");
        return Ok(());
    };
    println!(
        "{what}: {} in the middle third, {} in the last.",
        number(early.median),
        number(late.median)
    );
    ensure!(late.median <= early.median * 1.1 + slack, "{what} grew");
    Ok(())
}

/// What a fault works on.
struct Stage<'a> {
    cluster: &'a Cluster,
    accounts: &'a [Arc<Account>],
    network: Option<&'a Network>,
}

type Fault = fn(Stage<'_>, &mut fastrand::Rng);

const FAULTS: [(&str, Fault); 7] = [
    ("cut", |Stage { cluster, .. }, _| {
        for _ in 0..5 {
            cluster.kill_clients();
            thread::sleep(Duration::from_millis(100));
        }
    }),
    ("reshard", |Stage { cluster, accounts, .. }, random| {
        for _ in 0..10 {
            let key = &accounts[random.usize(..accounts.len())].key;
            let (owner, mut others) = (cluster.owner(key), cluster.primaries());
            others.retain(|node| *node != owner);
            cluster.move_slot(slot_of(key), &others[random.usize(..others.len())]);
        }
    }),
    ("crash", |it, random| replace_primary(it.cluster, random, Server::kill, Server::restart)),
    ("freeze", |it, random| replace_primary(it.cluster, random, Server::freeze, Server::thaw)),
    // A primary is cut off from its peers, and not from its clients.
    ("isolate", |Stage { cluster, network, .. }, random| {
        let network = network.expect("it is left out without one");
        let cut = |primary: &Server| {
            for peer in cluster.nodes().iter().filter(|&node| node != primary) {
                network.drop_between(primary.addr().ip(), peer.addr().ip()).expect("nft works");
            }
        };
        replace_primary(cluster, random, cut, |_| network.stop_dropping().expect("nft works"));
    }),
    ("failover", |Stage { cluster, .. }, random| {
        cluster.failover(&random.choice(cluster.replicas()).expect("a replica"));
    }),
    ("restart", |it, random| random.choice(it.cluster.nodes()).expect("a node").restart()),
];

fn replace_primary(
    cluster: &Cluster,
    random: &mut fastrand::Rng,
    harm: impl Fn(&Server),
    mend: impl Fn(&Server),
) {
    let primary = random.choice(cluster.primaries()).expect("a primary");
    let heir = cluster.replica_of(&primary);
    harm(&primary);
    cluster.wait_for_promotion(&heir);
    mend(&primary);
}

/// Connects one client and starts its callers.
struct Start<'a> {
    contestant: Contestant,
    servers: &'a Servers,
    traffic: &'a Arc<Traffic>,
    alive: &'a mpsc::Sender<()>,
}

impl Start<'_> {
    fn on<C: Client>(self, executor: Executor) -> Result<Vec<Arc<Account>>> {
        let client = executor.block_on(C::connect(self.servers))?;
        let start = |(index, role)| {
            let (key, ledger) = (format!("{}:{index}", self.contestant), Mutex::default());
            let account = Arc::new(Account { key, role, succeeded: 0.into(), ledger });
            let (traffic, alive) = (self.traffic.clone(), self.alive.clone());
            executor.spawn(call(
                client.share()?,
                account.clone(),
                traffic,
                executor.clone(),
                alive,
            ));
            Ok(account)
        };
        MIX.into_iter().enumerate().map(start).collect()
    }
}

async fn call(
    mut client: impl Client,
    account: Arc<Account>,
    traffic: Arc<Traffic>,
    executor: Executor,
    _alive: mpsc::Sender<()>,
) {
    let key = &account.key;
    for turn in (0..).take_while(|_| !traffic.stop.load(Relaxed)) {
        let (start, entry) = (Instant::now(), &ENTRIES[turn as usize % HOT]);
        // The pauses leave the servers time to gossip and keep the lists small enough to migrate.
        let (outcome, pause_ms) = match account.role {
            Role::Get => (client.get(&entry.key, &entry.value).await, 1),
            Role::Pipeline => (client.get_all(&ENTRIES[..HOT]).await, 50),
            Role::Large if turn % 20 == 0 => (client.set(LARGE_KEY, &LARGE).await, 100),
            Role::Large => (client.get(LARGE_KEY, &LARGE).await, 100),
            Role::Queue if turn % 3 == 0 => (client.push(key, turn).await, 10),
            Role::Queue => (client.pop(key, 0.1).await.map(drop), 10),
            Role::Push(count) => {
                let values = turn * count..(turn + 1) * count;
                let outcome = match count {
                    1 => client.push(key, turn).await,
                    _ => client.push_all(key, values.clone()).await,
                };
                account.ledger.lock().expect("no caller panicked").record(values, &outcome);
                (outcome, 2 * count)
            }
        };
        traffic.calls.fetch_add(1, Relaxed);
        traffic.slowest.fetch_max(start.elapsed().as_millis() as u64, Relaxed);
        let tally = match outcome {
            Ok(()) => &account.succeeded,
            Err(error) if error.is::<WrongReply>() => &traffic.wrong_replies,
            Err(_) => &traffic.failures,
        };
        tally.fetch_add(1, Relaxed);
        executor.sleep(Duration::from_millis(pause_ms)).await;
    }
}
