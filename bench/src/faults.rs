//! The fault scenarios. The servers' data is the judge.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use harness::client::Contestant;
use harness::job::{Job, Pace, Task};
use harness::ledger::{Ledger, Verdict};
use harness::servers::Servers;
use testkit::{Cluster, Flavour, Server, slot_of, wait_until};

use crate::process::{Program, Worker};
use crate::report::{Figure, Table, number, verdict};
use crate::site::{describe, read_list, steady};

pub const SCENARIOS: [(&str, &str); 5] = [
    ("cut", "32 writers push unique values; every connection is killed 30 times"),
    ("reshard", "pipelines of 2000 pushes to a key whose slot moves 40 times"),
    ("crash", "SIGKILL of the primary that is the only seed, with a new write every 5 ms"),
    ("freeze", "SIGSTOP of the primary that is the only seed, with a new write every 5 ms"),
    ("blpop", "a GET beside another caller's 2 s BLPOP on the same node"),
];

const WRITERS: u64 = 32;
const CUTS: u64 = 30;
const MOVES: usize = 40;
/// How long after a promotion a client is given up on.
const GIVE_UP: Duration = Duration::from_secs(10);
const RECOVERY_TARGET_MS: f64 = 250.0;
/// Far above a round trip, and far below the BLPOP.
const NO_WAIT: Duration = Duration::from_millis(100);

pub struct Faults {
    pub contestants: Vec<Contestant>,
    pub cores: Vec<usize>,
    pub nodelay: bool,
    /// How many failovers to time.
    pub rounds: usize,
}

impl Faults {
    pub fn run(&self, scenario: &str) -> Result<Table> {
        match scenario {
            "cut" => Ok(self.cut()),
            "reshard" => Ok(self.reshard()),
            "crash" => self.failover(Server::kill),
            "freeze" => self.failover(Server::freeze),
            _ => Ok(self.blpop()),
        }
    }

    fn job(&self, contestant: Contestant, cluster: &Cluster, task: Task) -> Job {
        let servers = Servers { nodelay: self.nodelay, ..describe(cluster) };
        Job { contestant, servers, cores: self.cores.clone(), task }
    }

    /// Those whose callers share one client. A blocking redis-rs caller has its own connections.
    fn sharing(&self) -> impl Iterator<Item = Contestant> {
        self.contestants.iter().copied().filter(|&c| c != Contestant::RedisRsBlocking)
    }

    fn cut(&self) -> Table {
        let cluster = steady(3).start();
        let keys: Vec<_> = (0..WRITERS).map(|writer| format!("cut:{writer}")).collect();
        // Each cut can catch one call of each writer in flight.
        self.judge_writes(&cluster, &keys, 1, WRITERS * CUTS, || {
            let cut = |_: &u64| {
                thread::sleep(Duration::from_millis(40));
                cluster.run_everywhere("CLIENT KILL TYPE normal").iter().any(|n| n.int() > 0)
            };
            (0..CUTS).filter(cut).count()
        })
    }

    fn reshard(&self) -> Table {
        let (cluster, key) = (steady(3).start(), "reshard");
        self.judge_writes(&cluster, &[key.into()], 2000, 0, || {
            let nodes = cluster.nodes();
            let first = nodes.iter().position(|node| *node == cluster.owner(key)).unwrap_or(0);
            let hit = |target: &&Server| {
                cluster.move_slot(slot_of(key), target);
                // Moving on before the client has caught up would leave its ASKING valid on a
                // later migration, which is a hazard of the protocol and no client's fault.
                let (start, length) = (Instant::now(), || target.call(["LLEN", key]).int());
                let before = length();
                while length() == before && start.elapsed() < Duration::from_millis(250) {
                    thread::sleep(Duration::from_millis(2));
                }
                length() > before
            };
            nodes.iter().cycle().skip(first + 1).take(MOVES).filter(hit).count()
        })
    }

    /// `inject` says how many of its faults met the client at work, not still down from the last.
    fn judge_writes(
        &self,
        cluster: &Cluster,
        keys: &[String],
        batch: u64,
        failures_allowed: u64,
        inject: impl Fn() -> usize,
    ) -> Table {
        let run = |contestant| {
            cluster.run_everywhere("FLUSHALL");
            let task = Task::Write { keys: keys.into(), pace: Pace::ClosedLoop { batch } };
            let mut worker = Worker::spawn(&self.job(contestant, cluster, task), Program::Timed)?;
            worker.receive::<()>()?;
            let hits = inject() as u64;
            worker.ask_to_stop();
            let ledgers: Vec<Ledger> = worker.receive()?;
            drop(worker);
            if let Some(error) = ledgers.iter().find_map(|ledger| ledger.first_error.as_ref()) {
                eprintln!("  an error from {contestant}: {error}");
            }
            let verdicts =
                ledgers.iter().zip(keys).map(|(l, key)| l.judge(read_list(cluster, key)));
            anyhow::Ok((hits, verdicts.sum::<Verdict>()))
        };
        let columns = [
            "faults that hit",
            "acknowledged",
            "ran twice",
            "misordered",
            "missing",
            "failed calls",
        ];
        let target = format!("none wrong, at most {failures_allowed} failed");
        let mut table = Table::new(["client"].into_iter().chain(columns).chain([&*target]));
        for &contestant in &self.contestants {
            table.row_or_failure(
                contestant,
                run(contestant).map(|(hits, v)| {
                    let met = v.twice + v.misordered + v.missing == 0
                        && v.failed_calls <= failures_allowed
                        && v.acknowledged > 0;
                    let counts =
                        [hits, v.acknowledged, v.twice, v.misordered, v.missing, v.failed_calls];
                    counts.map(|count| count.to_string()).into_iter().chain([verdict(met)])
                }),
            );
        }
        table
    }

    /// All clients go through the same failover, each in its own process. One that fails to
    /// recover sits out the later rounds, which would otherwise each wait for it in vain.
    fn failover(&self, fault: fn(&Server)) -> Result<Table> {
        let mut recoveries: BTreeMap<_, Recovery> = BTreeMap::new();
        for _ in 0..self.rounds {
            let cluster = Cluster::builder(3, 1).flavour(Flavour::Redis70).start();
            let (primary, heir) = (cluster.node(0), cluster.replica_of(&cluster.node(0)));
            let mut writers = Vec::new();
            for contestant in self.sharing().filter(|c| !recoveries.get(c).is_some_and(|r| r.stuck))
            {
                let key = cluster.key_on(&primary, &contestant.to_string());
                let pace = Pace::OpenLoop { interval: Duration::from_millis(5) };
                let task = Task::Write { keys: vec![key.clone()], pace };
                let mut worker =
                    Worker::spawn(&self.job(contestant, &cluster, task), Program::Timed)?;
                worker.receive::<()>()?;
                wait_until("a write lands", || primary.call(["LLEN", &key]).int() > 0);
                writers.push((contestant, key, worker));
            }

            let keys: Vec<_> = writers.iter().map(|(_, key, _)| key.as_str()).collect();
            fault(&primary);
            let delays = time_first_writes(&cluster, &heir, &keys);
            for ((contestant, key, worker), delay) in writers.into_iter().zip(delays) {
                drop(worker);
                let recovery = recoveries.entry(contestant).or_default();
                recovery.twice += Ledger::default().judge(read_list(&cluster, &key)).twice;
                recovery.stuck |= delay.is_none();
                recovery.delays_ms.extend(delay.map(|delay| delay.as_secs_f64() * 1e3));
            }
        }

        let target = format!("within {RECOVERY_TARGET_MS} ms, none twice");
        let mut table =
            Table::new(["client", "first write after promotion, ms", "ran twice", &target]);
        for (contestant, Recovery { delays_ms, stuck, twice }) in recoveries {
            let figure = Figure::of(delays_ms).filter(|_| !stuck);
            let met = twice == 0 && figure.is_some_and(|f| f.median <= RECOVERY_TARGET_MS);
            let delay = figure.map_or(format!("not in {GIVE_UP:?}"), |figure| figure.with_range());
            table.row([contestant.to_string(), delay, twice.to_string(), verdict(met)]);
        }
        Ok(table)
    }

    fn blpop(&self) -> Table {
        let cluster = steady(3).start();
        let mut table = Table::new(["client", "GET, ms", "does not wait"]);
        for contestant in self.sharing() {
            let job = self.job(contestant, &cluster, Task::GetBesideBlpop);
            let cells = Worker::run::<Duration>(&job, Program::Timed)
                .map(|wait| [number(wait.as_secs_f64() * 1e3), verdict(wait < NO_WAIT)]);
            table.row_or_failure(contestant, cells);
        }
        table
    }
}

#[derive(Default)]
struct Recovery {
    delays_ms: Vec<f64>,
    stuck: bool,
    twice: u64,
}

/// How long after `heir` is promoted each list first grows on it.
fn time_first_writes(cluster: &Cluster, heir: &Server, keys: &[&str]) -> Vec<Option<Duration>> {
    // What the dead primary had sent is applied long before an election can end, and READONLY
    // lets the lengths be read both then and afterwards.
    let mut reader = heir.connection();
    reader.run("READONLY");
    thread::sleep(Duration::from_millis(500));
    let mut length = |key: &str| match reader.try_call(["LLEN", key]) {
        Ok(testkit::Reply::Int(length)) => Some(length),
        _ => None,
    };
    let before: Vec<_> = keys.iter().map(|key| length(key).expect("the replica serves")).collect();

    let promoted = cluster.wait_for_promotion(heir);
    let mut delays = vec![None; keys.len()];
    while delays.contains(&None) && promoted.elapsed() < GIVE_UP {
        for ((delay, key), &before) in delays.iter_mut().zip(keys).zip(&before) {
            if delay.is_none() && length(key) > Some(before) {
                *delay = Some(promoted.elapsed());
            }
        }
        thread::sleep(Duration::from_millis(1));
    }
    delays
}
