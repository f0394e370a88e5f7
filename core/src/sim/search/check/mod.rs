//! Holds what callers were told against what the servers did.

mod calls;
mod durability;
mod errors;
mod freshness;
mod load;
mod order;
mod routing;
mod sends;
mod servers;
mod sessions;
mod silence;
mod streams;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::history::{Call, History, Op, Token};
use crate::Value;
use crate::sim::Sim;
use crate::sim::model::{
    Conditions, Env, Fleet, HostId, LinkId, Log, Mode, NodeId, Request, Stamp, World,
};
pub(super) use durability::{Losses, is_confirmed};
pub(super) use errors::tells_of_outage;
pub(super) use servers::check_strangers;

/// Far longer than a healthy node takes, and shorter than any of the client's timeouts.
const PROMPT: Duration = Duration::from_millis(900);

/// A promise that was not kept.
pub(super) struct Violation {
    pub(super) rule: Rule,
    pub(super) detail: String,
    /// The part of the timeline that shows it.
    pub(super) scene: Scene,
}

impl Violation {
    /// Shows the timeline from an earlier moment on.
    fn since(mut self, from: Stamp) -> Self {
        self.scene.from = from.time;
        self
    }

    /// One that is found as the run goes on, and has been brewing since `from`.
    pub(super) fn now(
        sim: &Sim,
        rule: Rule,
        detail: String,
        host: Option<HostId>,
        from: Duration,
    ) -> Self {
        Self { rule, detail, scene: Scene { host, key: None, from, to: sim.elapsed() } }
    }
}

impl Scene {
    /// What a client did from one moment to another.
    fn of(host: HostId, from: Stamp, to: Stamp) -> Self {
        Self { host: Some(host), key: None, from: from.time, to: to.time }
    }
}

pub(super) struct Scene {
    pub(super) host: Option<HostId>,
    pub(super) key: Option<Bytes>,
    pub(super) from: Duration,
    pub(super) to: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    RightReply,
    NeverTwice,
    Retried,
    Earned,
    NeverLate,
    InOrder,
    OneDeadline,
    BoundedMemory,
    Isolation,
    Heals,
    Resumes,
    Unhindered,
    Gentle,
    Atomic,
    Blocking,
    Slices,
    Gaps,
    Fresh,
    Durable,
    Confirmed,
    Scan,
    NoStrangers,
    Synced,
    FanOut,
    Streams,
    Learns,
    NoReturn,
    Jobs,
    Closes,
    Invariants,
    NoPanic,
}

impl Rule {
    pub(super) fn text(self) -> &'static str {
        match self {
            Self::RightReply => "a caller gets its own reply (guarantee 1)",
            Self::NeverTwice => "a write is never sent twice (guarantee 2)",
            Self::Retried => "what is safe to retry is retried (guarantee 2)",
            Self::Earned => "every error has a real cause",
            Self::NeverLate => "a request is never written late (guarantee 3)",
            Self::InOrder => "a pipeline's commands on one key run in order (guarantee 4)",
            Self::OneDeadline => "a call ends by its deadline (guarantee 5)",
            Self::BoundedMemory => "memory is bounded (guarantee 6)",
            Self::Isolation => "a sick node hurts only its own slots (guarantee 7)",
            Self::Heals => "service resumes once faults end (guarantee 7)",
            Self::Resumes => "service resumes promptly once a path works again (guarantee 7)",
            Self::Unhindered => "a large value holds up no small call (guarantee 11)",
            Self::Gentle => "the client is gentle on the cluster (guarantee 8)",
            Self::Atomic => "a transaction runs whole, and only while its watch holds",
            Self::Blocking => "an abandoned blocking command takes nothing more",
            Self::Slices => "a call blocks for as long as it asked, one slice at a time",
            Self::Gaps => "a subscriber gets each message once, or is told of the gap",
            Self::Fresh => "the cache serves nothing that it should know to be stale",
            Self::Durable => "an acknowledged write is kept, unless the servers lose it",
            Self::Confirmed => "a write that waits for replicas has reached them (guarantee 12)",
            Self::Scan => "a scan finds every key that exists throughout",
            Self::NoStrangers => "nothing runs on a stranger",
            Self::Synced => "a replica that restarted empty serves no read until it has synced",
            Self::FanOut => "a fan-out that succeeds reached every member",
            Self::Streams => "a blocked stream read skips no entry",
            Self::Learns => "a redirect is heeded by the calls that come after it (guarantee 8)",
            Self::NoReturn => "the client never returns to a primary that it has seen replaced",
            Self::Jobs => "a job that is pushed well after a fault is not lost",
            Self::Closes => "a client that is closed finishes its calls, loses nothing, and stops",
            Self::Invariants => "the engine's invariants hold after each step",
            Self::NoPanic => "nothing panics, spins or hangs",
        }
    }
}

pub(super) type Verdict<T = ()> = Result<T, Violation>;

/// Returns the acknowledged writes that the servers lost.
pub(super) fn check(world: &World, history: &History) -> Verdict<Losses> {
    let evidence = Evidence::new(world, history);
    for call in &history.calls {
        calls::check(&evidence, call)?;
    }
    history.failed_watches.iter().try_for_each(|watch| errors::check_watch(&evidence, watch))?;
    history.lone_waits.iter().try_for_each(|wait| durability::check_lone_wait(&evidence, wait))?;
    sessions::check(&evidence)?;
    history.clients.iter().try_for_each(|client| routing::check(&evidence, client))?;
    freshness::check_reads(&evidence)?;
    history.feeds.iter().try_for_each(|feed| freshness::check_feed(&evidence, feed))?;
    history.clients.iter().try_for_each(|client| load::check(&evidence, client))?;
    durability::count_losses(&evidence, world)
}

struct Evidence<'a> {
    log: &'a Log,
    fleet: &'a Fleet,
    conditions: &'a Conditions,
    /// Whether a cluster or sentinels can be asked about a node.
    has_peers: bool,
    history: &'a History,
    /// By token, in the order written.
    sends: Vec<Vec<&'a Request>>,
    /// Each `GET` and `MGET`, which carry no token, by client and key.
    gets: BTreeMap<(HostId, &'a [u8]), Vec<&'a Request>>,
    waits: BTreeMap<LinkId, Vec<&'a Request>>,
}

impl<'a> Evidence<'a> {
    fn new(world: &'a World, history: &'a History) -> Self {
        let Env { log, conditions, .. } = &world.env;
        let has_peers =
            world.fleet.layout.mode == Mode::Cluster || world.fleet.layout.has_sentinels();
        let mut sends = vec![Vec::new(); history.tokens];
        let mut gets = BTreeMap::<_, Vec<_>>::new();
        let mut waits = BTreeMap::<_, Vec<_>>::new();
        for request in &log.requests {
            if request.is("WAIT") {
                waits.entry(request.link).or_default().push(request);
            }
            Token::all_in(request).for_each(|token| sends[token.0].push(request));
            for key in request.args[1..].iter().filter(|_| request.is("GET") || request.is("MGET"))
            {
                gets.entry((log.link(request.link).host, &key[..])).or_default().push(request);
            }
        }
        Self { log, fleet: &world.fleet, conditions, has_peers, history, sends, gets, waits }
    }

    /// Any client may read what another wrote, and all share the bandwidth.
    fn has_large_values(&self) -> bool {
        self.conditions.bandwidth.is_some()
    }

    fn sends(&self, op: &Op) -> &[&'a Request] {
        op.token.map_or(&[], |token| &self.sends[token.0])
    }

    /// The sends of `op`; or, if it has no token, every read of its key that may have been for it.
    fn attempts(&self, call: &Call, op: &Op) -> Vec<&'a Request> {
        if op.token.is_some() {
            return self.sends(op).to_vec();
        }
        let gets = self.gets.get(&(call.client.host, &op.key[..])).into_iter().flatten().copied();
        let in_time = |get: &&Request| sends::opening(self, call, get).written < call.ended;
        gets.filter(|get| call.client.cached || get.written > call.started)
            .filter(in_time)
            .collect()
    }

    /// The `EXEC` that ends the transaction around `send`.
    fn exec_after(&self, send: &Request) -> Option<&'a Request> {
        let mut rest = self.log.requests.iter().filter(|request| request.link == send.link);
        rest.find(|request| request.written > send.written && request.is("EXEC"))
    }

    fn requests_of(&self, host: HostId) -> impl Iterator<Item = &'a Request> {
        self.log.requests.iter().filter(move |request| self.host(request) == host)
    }

    /// The sends that ran. A slice that has found nothing counts only if its caller was told so.
    fn runs(&self, op: &Op) -> impl DoubleEndedIterator<Item = &'a Request> {
        let sends = self.sends(op);
        let told = sends
            .iter()
            .rposition(|it| sends::is_empty_slice(it))
            .filter(|_| op.value().is_some_and(Value::is_null));
        let counts = move |&(index, it): &(usize, &&Request)| {
            it.run().is_some() && (!sends::is_empty_slice(it) || Some(index) == told)
        };
        sends.iter().enumerate().filter(counts).map(|(_, &send)| send)
    }

    fn host(&self, request: &Request) -> HostId {
        self.log.link(request.link).host
    }

    fn node(&self, request: &Request) -> NodeId {
        self.log.link(request.link).node
    }

    /// Whether the client had begun to close by `at`.
    fn was_closed(&self, host: HostId, at: Stamp) -> bool {
        self.history.closed.get(&host).is_some_and(|&closed| closed < at)
    }

    /// Fails, showing `op` from the start of its call until the last that was heard of it.
    fn blame<T>(&self, rule: Rule, call: &Call, op: &Op, complaint: &str) -> Verdict<T> {
        let sends = call.ops.iter().flat_map(|op| self.sends(op));
        let moments =
            sends.map(|send| send.answer.as_ref().map_or(send.written, |answer| answer.at));
        let to = moments.fold(call.ended, Ord::max).time;
        let (host, key) = (Some(call.client.host), Some(op.key.clone()));
        let detail = format!("{} {complaint}; its caller got: {}", op.text(), op.verdict());
        Err(Violation { rule, detail, scene: Scene { host, key, from: call.started.time, to } })
    }
}
