//! What a seed decides before a run starts.

use std::{fmt, time::Duration};

use fastrand::Rng;

use crate::config::{Cache, Credentials, Pool, ReadFrom, WhenDown, WhenFull};
use crate::sim::chaos::{Fault, millis, pick};
use crate::sim::model::{Conditions, Mode, PORT, PRIMARY_HOST, PauseScope, Shape, Version};
use crate::sim::{Sim, Stranger};
use crate::{Address, Config, Protocol};

/// The `refresh_interval` of a client that only reads or publishes, which it must wait out.
pub(super) const SHORT_REFRESH: Duration = Duration::from_secs(5);
/// The size of a pool that is kept full.
pub(super) const SMALL_POOL: usize = 2;

/// The default of `max_attempts`.
const MAX_ATTEMPTS: u32 = 16;
/// In bytes a second, where it is limited.
const BANDWIDTH: u64 = 2 << 20;

pub(super) struct Plan {
    pub(super) shape: Shape,
    seeds: Seeds,
    pub(super) conditions: Conditions,
    /// Faults besides those of [`Sim::chaos`].
    pub(super) faults: Vec<Fault>,
    /// The longest time from one fault to the next.
    pub(super) longest_calm: Duration,
    /// How long calls and faults go on.
    pub(super) length: Duration,
    /// The hash tags of the keys in use. Few, so that calls and faults meet.
    pub(super) tags: Vec<String>,
    /// Clients that make calls of every kind.
    pub(super) clients: Vec<Settings>,
    /// What the first client is put through once the faults are over.
    pub(super) drill: Option<Drill>,
    /// Clients that do one thing, and so learn nothing from other calls.
    pub(super) specialists: Vec<(Job, Settings)>,
}

/// How clients are told of the deployment.
#[derive(Clone, Copy, Debug)]
enum Seeds {
    /// One name, for every node or every sentinel.
    SharedName,
    /// One name, which follows the primary late.
    PrimaryName,
    /// A name for each node.
    Several,
}

/// A fault that comes alone, so that there is a limit on how soon service must return.
#[derive(Clone, Copy, Debug)]
pub(super) enum Drill {
    DroppedFlow,
    Outage(Duration),
    StoppedProcess,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Job {
    Read,
    Publish {
        sharded: bool,
    },
    Subscribe {
        sharded: bool,
    },
    /// `BLPOP`, with no timeout.
    Pop,
    /// The same, for one job that comes long after the last fault.
    Idle,
    /// Calls of every kind, until the client is closed.
    Close,
    /// So many callers each read another large value, all at once.
    Crowd(usize),
    /// `XREAD BLOCK` from `$`, beside a caller that adds entries.
    ReadStream,
    /// Commands for every primary or every node.
    FanOut {
        flushes: bool,
    },
}

#[derive(Debug)]
pub(super) struct Settings {
    protocol: Protocol,
    pub(super) cached: bool,
    pub(super) read_from: ReadFrom,
    pub(super) queue_bytes: usize,
    pub(super) when_full: WhenFull,
    pub(super) when_down: WhenDown,
    pub(super) callers: usize,
    /// Some of its values are large.
    pub(super) large: bool,
    /// It keeps a subscription to a sharded channel.
    pub(super) listens: bool,
    /// It scans the whole deployment, again and again.
    pub(super) scans: bool,
    /// Some of its writes are scripts.
    pub(super) scripts: bool,
    /// Endless pops take as many connections as its pool may have.
    pub(super) full_pool: bool,
    /// How many connections its pool may have, if fewer than by default.
    pub(super) pool_size: Option<usize>,
    pub(super) max_attempts: u32,
    /// How many calls count as a crowd, if fewer than by default.
    step_budget: Option<u32>,
    /// A provider gives it a new user now and then, and the old one is deleted.
    pub(super) rotates: bool,
    /// How many replicas most of its writes wait for.
    pub(super) wait_replicas: u32,
    refresh_interval: Option<Duration>,
}

impl Plan {
    pub(super) fn new(seed: u64) -> Self {
        // Not the stream that the simulation itself draws from.
        let rng = &mut Rng::with_seed(!seed);
        let kind = rng.u8(..23);
        let seeds = match kind {
            20 => Some(Seeds::PrimaryName),
            21 => Some(Seeds::SharedName),
            22 => Some(Seeds::Several),
            _ => None,
        };
        let (mode, primaries, replicas, sentinels) = match kind {
            _ if seeds.is_some() => (Mode::Standalone, 1, pick(rng, &[1, 2]), 0),
            0 => (Mode::Standalone, 1, 0, 0),
            1..=4 => (Mode::Standalone, 1, pick(rng, &[1, 2]), 3),
            _ => (Mode::Cluster, pick(rng, &[3, 3, 4]), pick(rng, &[0, 1, 1, 1, 1, 2]), 0),
        };
        let mut conditions = Conditions {
            version: pick(rng, &[Version::Redis7_0, Version::Redis8_2, Version::Valkey9_1]),
            // The servers' default is ten times as long, and so is a run in which a node fails.
            node_timeout: Duration::from_millis(if one_in(rng, 16) { 15_000 } else { 1500 }),
            demotion_lag: if one_in(rng, 3) { millis(rng, 0..4000) } else { Duration::ZERO },
            stalls: pick(rng, &[0, 0, 8, 64]),
            bandwidth: None,
            latency: Duration::from_micros(pick(rng, &[50, 250, 1000, 2500])),
            window: pick(rng, &[200, 1500, 64 << 10, 64 << 10]),
            fragmentation: pick(rng, &[0, 16, 100]),
            replication_lag: millis(rng, 0..20),
            dns_lag: millis(rng, 0..2000),
            full_coverage: rng.u8(..4) == 0,
            slots_denied: rng.u8(..10) == 0,
        };
        let shape = Shape { mode, primaries, replicas, sentinels };
        let mut clients: Vec<_> = (0..pick(rng, &[1, 1, 2])).map(|_| Settings::new(rng)).collect();
        // Seldom, since large values cost more than all the rest of a run.
        if one_in(rng, 12) {
            (clients[0].large, clients[0].queue_bytes) = (true, 64 << 20);
        }
        let mut specialists = specialists(rng, shape, &clients);
        // The other clients' large values would leave a crowd no bandwidth.
        let crowd = (one_in(rng, 32) && !clients[0].large).then(|| Job::Crowd(rng.usize(8..40)));
        specialists.extend(crowd.map(|job| (job, Settings::for_job(rng, job))));
        if clients[0].large || crowd.is_some() {
            (conditions.bandwidth, conditions.window) = (Some(BANDWIDTH), 64 << 10);
        }
        let faults = faults(rng, shape);
        if faults.contains(&Fault::EmptyReplica) && !clients[0].cached {
            clients[0].read_from = ReadFrom::PreferReplicas;
        }
        for client in &mut clients {
            if replicas > 0 && one_in(rng, 2) {
                client.wait_replicas = rng.u32(1..=replicas as u32);
            }
        }
        let drills =
            [Drill::DroppedFlow, Drill::Outage(millis(rng, 1500..9000)), Drill::StoppedProcess];
        Self {
            shape,
            seeds: seeds.unwrap_or(Seeds::SharedName),
            conditions,
            length: millis(rng, 500..7000),
            tags: (0..rng.u8(1..=4)).map(|index| format!("{}{index}", rng.lowercase())).collect(),
            faults,
            drill: one_in(rng, 6).then(|| pick(rng, &drills)),
            longest_calm: Duration::from_millis(pick(rng, &[150, 300, 1000, 1000, 3000, 9000])),
            specialists,
            clients,
        }
    }

    pub(super) fn config(&self, sim: &Sim, settings: &Settings) -> Config {
        let config = match self.seeds {
            Seeds::SharedName => sim.config(),
            Seeds::PrimaryName => Config::new([Address::new(PRIMARY_HOST, PORT)]),
            Seeds::Several => Config::new(
                sim.nodes().iter().map(|node| Address::new(&format!("{node:?}.sim"), PORT)),
            ),
        };
        settings.apply(match self.faults.contains(&Fault::ExpiredAuth) {
            true => config.credentials(Credentials::password("secret")),
            false => config,
        })
    }
}

fn faults(rng: &mut Rng, shape: Shape) -> Vec<Fault> {
    let cluster = shape.mode == Mode::Cluster;
    let choices = [
        // Outside a cluster, nothing tells a stranger from a member that has restarted.
        (Fault::Stranger(Stranger::ClusterNode), cluster),
        (Fault::Stranger(Stranger::Server), cluster),
        (Fault::Reset, cluster),
        (Fault::SlotlessNode, cluster),
        (Fault::EmptyReplica, shape.replicas > 0),
        (Fault::ExpiredAuth, true),
        (Fault::DroppedFlow, true),
        (Fault::Outage, true),
        (Fault::Pause(PauseScope::Writes), true),
        (Fault::Pause(PauseScope::All), true),
        (Fault::Full, true),
        (Fault::Split, shape.is_supervised() && shape.replicas > 0),
    ];
    let mut faults = some_of(rng, 8, choices);
    faults.extend(some_of(
        rng,
        3,
        [Fault::Split, Fault::Amnesia].map(|it| (it, shape.sentinels > 0)),
    ));
    // A change of role is what a primary with replicas and no sentinels is there to show.
    if !shape.is_supervised() && shape.replicas > 0 {
        faults.push(Fault::Handover);
    }
    faults
}

fn specialists(rng: &mut Rng, shape: Shape, clients: &[Settings]) -> Vec<(Job, Settings)> {
    let flushes = one_in(rng, 4) && !clients.iter().any(|client| client.scans);
    // Without a cluster or sentinels, a client may be on a replica until its next refresh.
    let knows_roles = shape.is_supervised() || shape.replicas == 0;
    let choices = [
        (Job::Read, true),
        (Job::Publish { sharded: rng.bool() }, true),
        (Job::Subscribe { sharded: rng.bool() }, true),
        (Job::Pop, true),
        (Job::Idle, true),
        (Job::Close, true),
        (Job::ReadStream, knows_roles),
        (Job::FanOut { flushes }, knows_roles),
    ];
    some_of(rng, 6, choices).into_iter().map(|job| (job, Settings::for_job(rng, job))).collect()
}

/// Takes one in `odds` of the choices that fit.
fn some_of<T>(rng: &mut Rng, odds: u8, choices: impl IntoIterator<Item = (T, bool)>) -> Vec<T> {
    choices.into_iter().filter_map(|(it, fits)| (one_in(rng, odds) && fits).then_some(it)).collect()
}

fn one_in(rng: &mut Rng, odds: u8) -> bool {
    rng.u8(..odds) == 0
}

impl Settings {
    fn new(rng: &mut Rng) -> Self {
        let (protocol, cached, read_from) = match rng.u8(..10) {
            0 | 1 => (Protocol::Resp3, true, ReadFrom::Primary),
            2 | 3 => (Protocol::Resp2, false, ReadFrom::Primary),
            4 => {
                let choices = [ReadFrom::PreferReplicas, ReadFrom::Any, ReadFrom::LowestLatency];
                (Protocol::Resp3, false, pick(rng, &choices))
            }
            _ => (Protocol::Resp3, false, ReadFrom::Primary),
        };
        let when_full = pick(rng, &[WhenFull::Wait, WhenFull::Wait, WhenFull::Fail]);
        let full_pool = one_in(rng, 6) && when_full == WhenFull::Wait;
        let is_small = full_pool || one_in(rng, 4) && when_full == WhenFull::Wait;
        Self {
            protocol,
            cached,
            read_from,
            queue_bytes: pick(rng, &[150, 1000, 64 << 20, 64 << 20]),
            when_full,
            when_down: if one_in(rng, 8) { WhenDown::Fail } else { WhenDown::Wait },
            large: false,
            callers: rng.u8(1..=4).into(),
            listens: rng.u8(..3) == 0,
            // Seldom, since a scan costs more than all the rest of a run.
            scans: rng.u8(..64) == 0,
            scripts: one_in(rng, 3),
            full_pool,
            pool_size: is_small.then_some(SMALL_POOL),
            max_attempts: pick(rng, &[2, 3, MAX_ATTEMPTS, MAX_ATTEMPTS, MAX_ATTEMPTS]),
            step_budget: pick(rng, &[Some(1), Some(3), None, None]),
            rotates: one_in(rng, 6),
            wait_replicas: 0,
            // So that slot maps are on their way when slots move.
            refresh_interval: one_in(rng, 4).then_some(Duration::from_millis(600)),
        }
    }

    fn for_job(rng: &mut Rng, job: Job) -> Self {
        Self {
            protocol: pick(rng, &[Protocol::Resp2, Protocol::Resp3]),
            cached: false,
            read_from: ReadFrom::Primary,
            queue_bytes: 64 << 20,
            when_full: WhenFull::Wait,
            when_down: WhenDown::Wait,
            large: false,
            callers: 0,
            listens: false,
            scans: false,
            scripts: false,
            full_pool: false,
            pool_size: None,
            max_attempts: MAX_ATTEMPTS,
            step_budget: None,
            rotates: false,
            wait_replicas: 0,
            refresh_interval: matches!(job, Job::Read | Job::Publish { .. })
                .then_some(SHORT_REFRESH),
        }
    }

    fn apply(&self, mut config: Config) -> Config {
        if let Some(interval) = self.refresh_interval {
            config = config.refresh_interval(interval);
        }
        if let Some(size) = self.pool_size {
            config = config.pool(Pool::new().max_size(size));
        }
        if let Some(calls) = self.step_budget {
            config = config.step_budget(calls);
        }
        let config = if self.cached { config.cache(Cache::new()) } else { config };
        config
            .protocol(self.protocol)
            .max_attempts(self.max_attempts)
            .read_from(self.read_from)
            .queue_bytes(self.queue_bytes)
            .when_full(self.when_full)
            .when_down(self.when_down)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}, {:?}\n{:?}", self.shape, self.seeds, self.conditions)?;
        writeln!(f, "drill: {:?}, faults {:?} apart at most", self.drill, self.longest_calm)?;
        for (host, client) in (1..).zip(&self.clients) {
            writeln!(f, "client{host}: {client:?}")?;
        }
        for (host, (job, client)) in (self.clients.len() + 1..).zip(&self.specialists) {
            writeln!(f, "client{host}: {job:?}, {:?}", client.protocol)?;
        }
        Ok(())
    }
}
