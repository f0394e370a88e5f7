//! The command line, and running what it selects.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use harness::client::Contestant;
use harness::data::HOT;
use harness::job::{Footprint, Job, Sample, Task, Work};
use harness::servers::Servers;
use harness::system;
use testkit::Server;

use crate::faults::{Faults, SCENARIOS};
use crate::loads::{Deployment, Load, catalogue};
use crate::namespace::{self, Network};
use crate::network;
use crate::process::{Program, Worker};
use crate::replicated;
use crate::report::{self, Entrant, Results, Table, number};
use crate::site::Site;

/// Measures Slotwise beside its peers and bare sockets, on real Redis 7.0 servers.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
#[command(after_help = "`scripts/bench soak --help` describes the soak test.")]
struct Arguments {
    /// Loads or groups (speed, growth, decode, memory, faults, network) to run; all by default
    #[arg(value_delimiter = ',')]
    loads: Vec<String>,
    /// Clients to run, separated by commas; all by default
    #[arg(short, long, value_delimiter = ',')]
    clients: Vec<Contestant>,
    /// Rounds of each client under each load; failovers are timed at most three times
    #[arg(short, long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Milliseconds in a round; growth, cache and decoder rounds are shorter
    #[arg(short, long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(10..))]
    millis: u64,
    /// Turn off Nagle's algorithm in redis-rs and fred, whose default leaves it on
    #[arg(long)]
    nodelay: bool,
    /// Where report.md, chart.svg and samples.json go
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
    /// List the loads
    #[arg(long)]
    list: bool,
    /// Run one client under one load once, inside this command: `-- perf record -g`
    #[arg(last = true)]
    profiler: Vec<String>,
}

const MEMORY: &str = "heap held by an idle client, and a second after a burst of 10000 pipelined \
                      GETs and 8 callers moving 1 MiB each way";

/// Runs the command line.
pub fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let loads = catalogue();
    let menu: Vec<_> = (loads.iter().map(|load| (load.group, &*load.name, &*load.about)))
        .chain([("speed", "replicated", replicated::ABOUT), ("memory", "memory", MEMORY)])
        .chain(SCENARIOS.map(|(name, about)| ("faults", name, about)))
        .chain(network::SCENARIOS.map(|(name, about)| ("network", name, about)))
        .collect();
    if arguments.list {
        menu.iter().for_each(|(group, name, about)| println!("{group:7} {name:20} {about}"));
        return Ok(());
    }
    for word in &arguments.loads {
        let known = menu.iter().any(|(group, name, _)| word == group || word == name);
        ensure!(known, "there is no load or group called {word}; --list names them");
    }

    let runner = Runner::new(arguments)?;
    if let Some(network) = Network::enter()? {
        return runner.run_in(network);
    }
    let chosen = loads.iter().filter(|load| runner.wants(load.group, &load.name));
    let mut chosen: Vec<_> = chosen.cloned().collect();
    chosen.iter_mut().for_each(|load| load.contestants = runner.select(&load.contestants));
    chosen.retain(|load| !load.contestants.is_empty());
    if runner.arguments.profiler.is_empty() { runner.run(&chosen) } else { runner.profile(&chosen) }
}

struct Runner {
    arguments: Arguments,
    client_core: usize,
    server_core: usize,
    /// For multi-threaded Tokio: up to four, shared with the servers only if there are just two.
    many_cores: Vec<usize>,
}

impl Runner {
    fn new(arguments: Arguments) -> Result<Self> {
        let cores = system::cores()?;
        let [client_core, .., server_core] = cores[..] else {
            bail!("the benchmark needs two cores: one for the client and one for the servers");
        };
        let many_cores = cores[..(cores.len() - 1).clamp(2, 4)].to_vec();
        // The servers inherit this, and workers pin themselves.
        system::pin(&[server_core])?;
        Ok(Self { arguments, client_core, server_core, many_cores })
    }

    fn wants(&self, group: &str, name: &str) -> bool {
        let words = &self.arguments.loads;
        words.is_empty() || words.iter().any(|word| word == group || word == name)
    }

    fn select(&self, contestants: &[Contestant]) -> Vec<Contestant> {
        let wanted = &self.arguments.clients;
        contestants.iter().copied().filter(|c| wanted.is_empty() || wanted.contains(c)).collect()
    }

    fn run(&self, loads: &[Load]) -> Result<()> {
        let Arguments { rounds, millis, nodelay, ref out, .. } = self.arguments;
        let mut text = String::new();
        let mut emit = |title: &str, body: &dyn std::fmt::Display| {
            let section = format!("## {title}\n\n{body}\n");
            print!("{section}");
            text += &section;
        };
        emit("Method", &self.method(rounds, millis));

        let mut results = Vec::new();
        for loads in loads.chunk_by(|a, b| a.deployment == b.deployment) {
            let site = Site::start(loads[0].deployment);
            for load in loads {
                // Growth is judged against the load of a tenth the size, in the same rounds.
                let small =
                    catalogue().into_iter().find(|it| Some(&it.name) == load.tenfold_of.as_ref());
                let elsewhere = small
                    .as_ref()
                    .map(|it| it.deployment)
                    .filter(|&it| it != load.deployment)
                    .map(Site::start);
                let baseline = small.as_ref().map(|it| (it, elsewhere.as_ref().unwrap_or(&site)));
                results.push(self.measure(load, &site, baseline));
                emit(
                    &format!("{}: {}", load.name, load.about),
                    &results[results.len() - 1].table(),
                );
            }
        }
        for (title, table) in
            [("Growth", report::growth(&results)), ("Targets", report::targets(&results))]
        {
            if !table.is_empty() {
                emit(title, &table);
            }
        }

        let contestants = self.select(&Contestant::CLIENTS);
        if self.wants("speed", "replicated") {
            let (cores, duration) = ([self.client_core], Duration::from_millis(millis));
            let table = replicated::run(&contestants, &cores, rounds, duration);
            emit(&format!("replicated: {}", replicated::ABOUT), &table);
        }
        if self.wants("memory", "memory") && !contestants.is_empty() {
            emit(&format!("memory: {MEMORY}"), &self.memory(&contestants));
        }
        let (cores, rounds) = (vec![self.client_core], rounds.min(3).into());
        let faults = Faults { contestants, cores, nodelay, rounds };
        for (name, about) in SCENARIOS {
            if self.wants("faults", name) && !faults.contestants.is_empty() {
                emit(&format!("{name}: {about}"), &faults.run(name)?);
            }
        }

        if network::SCENARIOS.iter().any(|(name, _)| self.wants("network", name)) {
            // The copy chooses its cores afresh.
            system::pin(&[self.client_core, self.server_core])?;
            match namespace::copy()? {
                Ok(mut copy) => {
                    let output = copy.output()?;
                    ensure!(output.status.success(), "the run in a network namespace failed");
                    emit("Network", &String::from_utf8(output.stdout)?)
                }
                Err(reason) => emit("Network", &format!("**Not run:** {reason}.\n")),
            }
        }

        fs::create_dir_all(out)?;
        fs::write(out.join("report.md"), text)?;
        fs::write(out.join("chart.svg"), report::chart(&results))?;
        let samples: BTreeMap<_, _> = results.iter().map(|r| (&r.load.name, &r.entrants)).collect();
        fs::write(out.join("samples.json"), serde_json::to_string_pretty(&samples)?)?;
        eprintln!("Wrote report.md, chart.svg and samples.json to {}", out.display());

        let mut entrants = results.iter().flat_map(|results| &results.entrants);
        ensure!(!entrants.any(|(c, e)| c.is_slotwise() && e.failure.is_some()), "Slotwise failed");
        Ok(())
    }

    /// Prints the network scenarios, as the copy of this program that has a namespace of its own.
    fn run_in(&self, network: Network) -> Result<()> {
        let (contestants, cores) = (self.select(&Contestant::CLIENTS), vec![self.client_core]);
        let scenarios =
            network::Scenarios::new(network, contestants, cores, self.arguments.nodelay);
        for (name, about) in
            network::SCENARIOS.into_iter().filter(|(name, _)| self.wants("network", name))
        {
            println!("### {name}: {about}\n\n{}", scenarios.run(name)?);
        }
        Ok(())
    }

    fn method(&self, rounds: u16, millis: u64) -> String {
        let Self { client_core, server_core, many_cores, arguments } = self;
        let nagle = if arguments.nodelay { ", but TCP_NODELAY for all" } else { "" };
        format!(
            "{}. Redis 7.0.15 on loopback, three primaries unless said, all on core {server_core}. \
             Clients on core {client_core}; multi-threaded Tokio on cores {many_cores:?}.\n\n\
             Peers: {}. Default settings{nagle}.\n\n\
             Medians of {rounds} interleaved rounds of {millis} ms, each in a new process; ± is \
             half the interquartile range. CPU is the client's user plus system time. Latency is that of one \
             call, be it a whole pipeline. Allocations come from a separate round. Peak memory is \
             the whole process's resident size. A ratio is the median of each round's, against the best \
             peer, and above 1 is better.\n",
            system::hardware(),
            report::peer_versions(),
        )
    }

    fn job(&self, load: &Load, contestant: Contestant, site: &Site, share: f64) -> Job {
        let duration = Duration::from_millis(self.arguments.millis).mul_f64(share);
        let (cache, nodelay) = (load.work == Work::CachedGet, self.arguments.nodelay);
        Job {
            contestant,
            servers: Servers { cache, nodelay, ..site.servers.clone() },
            cores: if load.multi_threaded {
                self.many_cores.clone()
            } else {
                vec![self.client_core]
            },
            task: Task::Measure { work: load.work, callers: load.callers, duration },
        }
    }

    fn measure(&self, load: &Load, site: &Site, baseline: Option<(&Load, &Site)>) -> Results {
        let sample = |(load, site): (&Load, &Site), contestant, program, share| {
            site.nodes.iter().for_each(Server::reset_stats);
            let sample: Sample = Worker::run(&self.job(load, contestant, site, share), program)?;
            if load.work == Work::CachedGet {
                let misses: u64 = site.nodes.iter().map(|node| node.calls("get")).sum();
                ensure!(misses <= 2 * HOT as u64, "{misses} GETs missed the cache");
            }
            Ok(sample)
        };
        let mut entrants: BTreeMap<_, Entrant> = BTreeMap::new();
        let mut order = load.contestants.clone();
        for _ in 0..self.arguments.rounds {
            for &contestant in &order {
                let entrant = entrants.entry(contestant).or_default();
                if entrant.failure.is_none() {
                    let timed = |what| sample(what, contestant, Program::Timed, load.time_share);
                    let baseline = baseline.filter(|_| !contestant.is_peer()).map(timed);
                    match (timed((load, site)), baseline.transpose()) {
                        (Ok(sample), Ok(baseline)) => {
                            entrant.samples.push(sample);
                            entrant.baseline.extend(baseline);
                        }
                        (Err(error), _) | (_, Err(error)) => {
                            entrant.failure = Some(format!("{error:#}"))
                        }
                    }
                }
            }
            // So that no client always follows the same other.
            order.rotate_left(1);
        }
        for (&contestant, entrant) in entrants.iter_mut().filter(|(_, e)| e.failure.is_none()) {
            match sample((load, site), contestant, Program::Counting, load.time_share) {
                Ok(sample) => entrant.allocations_per_op = sample.allocations_per_op,
                Err(error) => entrant.failure = Some(format!("{error:#}")),
            }
        }
        Results { load: load.clone(), entrants }
    }

    fn memory(&self, contestants: &[Contestant]) -> Table {
        let site = Site::start(Deployment::Cluster(3));
        let mut table = Table::new(["client", "idle, KiB", "after the burst, KiB", "idle sockets"]);
        for &contestant in contestants {
            let (servers, cores) = (site.servers.clone(), vec![self.client_core]);
            let job = Job { contestant, servers, cores, task: Task::Memory };
            let cells = Worker::run::<Footprint>(&job, Program::Counting).map(|held| {
                let kib = |bytes| number(bytes as f64 / 1024.0);
                [kib(held.idle_bytes), kib(held.after_burst_bytes), held.idle_sockets.to_string()]
            });
            table.row_or_failure(contestant, cells);
        }
        table
    }

    fn profile(&self, loads: &[Load]) -> Result<()> {
        let ([load], &[contestant]) = (loads, &self.arguments.clients[..]) else {
            bail!("a profile is of one load and one client that runs it: mux -c slotwise-tokio");
        };
        let site = Site::start(load.deployment);
        let job = self.job(load, contestant, &site, 1.0);
        let sample: Sample = Worker::run(&job, Program::Under(&self.arguments.profiler))?;
        println!("{sample:#?}");
        Ok(())
    }
}
