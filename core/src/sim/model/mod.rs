//! The world that clients run in: a clock, a network and servers. None of it knows of the client.

mod clock;
mod fleet;
mod layout;
mod log;
mod names;
mod network;
mod operator;
mod outsiders;
mod server;
mod version;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::task::{Poll, Waker};
use std::{fmt, io, mem, sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;

use clock::Clock;
pub(super) use clock::{Event, Stamp};
pub(super) use fleet::{Fleet, Shape};
pub(super) use layout::{Mode, PORT, SERVICE, ShardId};
pub(super) use log::{Answer, Effect, Line, Log, Promotion, Push, PushKind, Request, brief, words};
pub(super) use names::{PRIMARY_HOST, SEED_HOST};
pub(super) use network::{Direction, Network};
pub(super) use server::{EPOCH, Message, PauseScope, Process};
pub use version::Version;

use crate::Value;

/// Long enough for a short deadline to pass, and too short to matter to the client's other timers.
const LONGEST_STALL: Duration = Duration::from_micros(500);

/// The machine that a client runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HostId(pub(super) usize);

/// A server or a sentinel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeId(pub(super) usize);

/// A TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LinkId(pub(super) usize);

/// One sending of one command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestId(pub(super) usize);

impl fmt::Display for HostId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "client{}", self.0)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node{}", self.0)
    }
}

/// How the network and the servers are set up. The random search varies all of it.
#[derive(Clone, Debug)]
pub(super) struct Conditions {
    pub(super) version: Version,
    /// `cluster-node-timeout`, and the sentinels' `down-after-milliseconds`.
    pub(super) node_timeout: Duration,
    /// How long a cluster's gossip takes to say that a former primary has become a replica.
    pub(super) demotion_lag: Duration,
    /// At how many readings of the clock in 256 a client finds that time has passed.
    pub(super) stalls: u8,
    /// The least time that a packet takes, one way.
    pub(super) latency: Duration,
    /// How many bytes a socket takes before the server must read some.
    pub(super) window: u64,
    /// How many bytes a second pass each way between all clients and all nodes, if that is limited.
    pub(super) bandwidth: Option<u64>,
    /// How many reads, writes and packets in 256 are cut short.
    pub(super) fragmentation: u8,
    pub(super) replication_lag: Duration,
    /// How late the primary's name follows a change of role.
    pub(super) dns_lag: Duration,
    /// `cluster-require-full-coverage`.
    pub(super) full_coverage: bool,
    /// Whether an ACL denies `CLUSTER SLOTS`.
    pub(super) slots_denied: bool,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            version: Version::default(),
            node_timeout: Duration::from_millis(1500),
            demotion_lag: Duration::ZERO,
            stalls: 0,
            latency: Duration::from_micros(250),
            window: 256 << 10,
            bandwidth: None,
            fragmentation: 16,
            replication_lag: Duration::from_millis(1),
            dns_lag: Duration::from_millis(500),
            full_coverage: false,
            slots_denied: false,
        }
    }
}

/// What every part of the model draws on.
pub(super) struct Env {
    pub(super) clock: Clock,
    pub(super) rng: Rng,
    pub(super) log: Log,
    pub(super) conditions: Conditions,
    /// What stands for each script, by its SHA-1.
    pub(super) stand_ins: BTreeMap<Bytes, Arc<StandIn>>,
    /// To be woken once the world is unlocked.
    pub(super) woken: Vec<Waker>,
    /// To be woken when a client next writes a command with a key.
    pub(super) tripwires: Vec<Waker>,
    /// When each direction will have carried what it has been given, where bandwidth is limited.
    bottleneck: [Duration; 2],
}

/// Runs a command for a script. The error is an error reply.
pub(super) type ScriptCall<'a> = dyn FnMut(&[Bytes]) -> Result<Value, Value> + 'a;

/// It takes a script's keys and arguments.
pub(super) type StandIn =
    dyn Fn(&[Bytes], &[Bytes], &mut ScriptCall<'_>) -> Result<Value, Value> + Send + Sync;

impl Env {
    /// How long the next packet takes.
    pub(super) fn latency(&mut self) -> Duration {
        let least = self.conditions.latency;
        between(&mut self.rng, least..2 * least)
    }

    /// Puts a line in the timeline.
    pub(super) fn note(&mut self, text: String) {
        self.log.notes.push((self.clock.stamp(), text));
    }

    /// All of `length`, or now and then a part of it.
    fn fragment(&mut self, length: u64) -> u64 {
        let cut = length > 1 && self.rng.u8(..) < self.conditions.fragmentation;
        if cut { self.rng.u64(1..length) } else { length }
    }
}

pub(super) fn between(rng: &mut Rng, range: Range<Duration>) -> Duration {
    Duration::from_nanos(rng.u64(range.start.as_nanos() as u64..=range.end.as_nanos() as u64))
}

pub(super) struct World {
    pub(super) env: Env,
    pub(super) net: Network,
    pub(super) fleet: Fleet,
    /// How many clients have been given a host of their own.
    pub(super) hosts: usize,
    /// Until when each host's process is stopped.
    pub(super) stopped: BTreeMap<HostId, Duration>,
    /// The next reading of the clock finds no stall, so that a call begins when its caller says.
    pub(super) holds_clock: bool,
}

impl World {
    pub(super) fn new(rng: Rng, shape: Shape, conditions: Conditions) -> Self {
        let (mut clock, log) = (Clock::default(), Log::default());
        clock.after(Duration::ZERO, Event::Review);
        let (woken, tripwires, bottleneck) = Default::default();
        let env = Env {
            clock,
            rng,
            log,
            conditions,
            stand_ins: BTreeMap::new(),
            woken,
            tripwires,
            bottleneck,
        };
        Self {
            env,
            net: Network::default(),
            fleet: Fleet::new(shape),
            hosts: 0,
            stopped: BTreeMap::new(),
            holds_clock: false,
        }
    }

    /// Lets time pass until the next event, and carries it out.
    pub(super) fn step(&mut self) {
        let Self { env, net, fleet, .. } = self;
        match env.clock.advance().expect("each review books the next") {
            Event::Wake(waker) => env.woken.push(waker),
            Event::Arrive(link, direction, offset) => {
                if net.arrive(env, link, direction, offset) && direction == Direction::ToNode {
                    fleet.server_mut(net.node(link)).serve(env, net, link);
                }
            }
            Event::Retransmit(link, direction) => net.retransmit(env, link, direction),
            Event::TimeOut(link) => net.time_out(env, link),
            Event::Serve(link) => fleet.server_mut(net.node(link)).serve(env, net, link),
            Event::Replicate(from, offset, change) => {
                fleet.replicate(env, net, from, offset, &change)
            }
            Event::Relay(from, message) => fleet.relay(env, net, from, &message),
            Event::Expire(node, key) => fleet.server_mut(node).expire(env, net, key),
            Event::Review => fleet.review(env, net),
        }
    }

    /// The time, for a client. Its thread may have been kept waiting since it last looked, while the
    /// servers and the network went on.
    pub(super) fn read_clock(&mut self) -> Duration {
        let Env { conditions, rng, clock, .. } = &mut self.env;
        let may_stall = !mem::take(&mut self.holds_clock) && conditions.stalls > 0;
        if may_stall && rng.u8(..) < conditions.stalls {
            let span = between(rng, Duration::ZERO..conditions.latency.min(LONGEST_STALL));
            let end = clock.now() + span;
            while self.env.clock.is_due_by(end) {
                self.step();
                self.net.flush(&mut self.env);
            }
            self.env.clock.pass_until(end);
            self.env.log.stalled += span;
        }
        self.env.clock.now()
    }

    /// Stops a client's process for `span`, and has the network forget its connections.
    pub(super) fn stop(&mut self, host: HostId, span: Duration) {
        self.env.note(format!("{host} is stopped for {span:.0?}, and its connections are severed"));
        self.stopped.insert(host, self.env.clock.now().saturating_add(span));
        let own = (0..).map(LinkId).zip(&self.env.log.links).filter(|(_, link)| link.host == host);
        Vec::from_iter(own.map(|(id, _)| id))
            .into_iter()
            .for_each(|id| self.net.sever_link(&mut self.env, id));
    }

    pub(super) fn is_isolated(&self, node: NodeId) -> bool {
        self.fleet.server(node).isolated
    }

    pub(super) fn is_partitioned(&self, node: NodeId) -> bool {
        self.is_isolated(node) || !self.net.is_clear(node)
    }

    /// Answers a SYN, or is pending if the SYN or its answer is lost.
    pub(super) fn accept(&mut self, host: HostId, address: SocketAddr) -> Poll<io::Result<LinkId>> {
        let Some(node) = self.fleet.at(address.ip()).filter(|&node| self.net.is_clear(node)) else {
            return Poll::Pending;
        };
        let server = self.fleet.server_mut(node);
        if server.process == Process::Down || address.port() != PORT {
            return Poll::Ready(Err(io::ErrorKind::ConnectionRefused.into()));
        }
        let link = self.net.open(&mut self.env, host, node);
        self.env.log.links[link.0].was_turned_away = !server.accept(&mut self.net, link);
        Poll::Ready(Ok(link))
    }
}
