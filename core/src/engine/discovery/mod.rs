//! Finding out what the deployment looks like, and keeping that up to date.
//!
//! Work is done in rounds. The first asks every seed at once, so that dead ones cost nothing.
//! Later rounds ask one node of a cluster, every sentinel, or every seed of a single server.

mod cluster;
mod failover;
mod limiter;
mod query;
mod sentinel;
mod single;
mod succession;

use alloc::{format, string::String, vec, vec::Vec};
use core::mem;

pub(super) use limiter::RefreshLock;

use self::cluster::SourcePicker;
use self::failover::{FailoverProbe, Probed};
use self::limiter::{RefreshLimiter, RoundResult};
use self::query::{Answer, Query};
use self::single::SeedRoles;
use super::context::Context;
use super::dispatch::{Dispatcher, Owner};
use super::ids::CallId;
use super::request::Completion;
use crate::config::Deployment;
use crate::slot::Slot;
use crate::sorted::{SortedMap, sort_by_key};
use crate::time::earliest;
use crate::topology::{SentinelView, Shard, SlotMap, SlotTable, Topology};
use crate::{Address, Config, Error, ErrorKind, Instant, Outcome};

#[derive(Debug)]
pub(super) struct Discovery {
    limiter: RefreshLimiter,
    probe: FailoverProbe,
    round: Round,
    sources: SourcePicker,
    /// The epoch of the sentinel view in use.
    epoch: u64,
    /// Why there is no topology yet.
    failure: Option<Error>,
    rounds: u64,
}

#[derive(Debug, Default)]
struct Round {
    asked: SortedMap<CallId, (Address, Query)>,
    informed: bool,
    failures: Vec<Error>,
    /// What to use if no other seed has better.
    fallback: Option<(Address, Answer)>,
    roles: SeedRoles,
    needs_roles: bool,
}

impl Discovery {
    /// The sentinels' channels that tell of a failover, or of a replica that has come or gone.
    pub(super) const CHANNELS: [&str; 5] =
        ["+promoted-slave", "+switch-master", "+slave", "+sdown", "-sdown"];

    pub(super) fn new(lock: RefreshLock) -> Self {
        let (probe, round, sources, epoch, failure, rounds) = Default::default();
        Self { limiter: RefreshLimiter::new(lock), probe, round, sources, epoch, failure, rounds }
    }

    /// For another engine of the same client.
    pub(super) fn lock(&self) -> RefreshLock {
        self.limiter.lock()
    }

    /// How many rounds it has begun.
    pub(super) fn rounds(&self) -> u64 {
        self.rounds
    }

    /// Why there is no topology yet, once a round has failed.
    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub(super) fn handle_stale(
        &mut self,
        hint: Option<Address>,
        dispatcher: &Dispatcher,
        cx: &mut Context,
    ) {
        if dispatcher.topology().is_some() && can_change(dispatcher, cx.config()) {
            self.sources.handle_stale(hint);
            self.limiter.request(cx);
        }
    }

    pub(super) fn handle_suspect(
        &mut self,
        node: &Address,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if dispatcher.topology().is_none() || !can_change(dispatcher, cx.config()) {
            return;
        }
        // A round that waits on this node would keep the client from asking any other.
        if dispatcher.is_cluster() && self.round.asked.values().any(|(it, _)| it == node) {
            self.end_round(dispatcher, cx);
            self.limiter.pause_after_abandoned(cx);
        }
        self.probe.begin(cx.now());
        self.limiter.request(cx);
    }

    /// Notes that a primary may be cut off from its replicas, though the client can reach it.
    pub(super) fn handle_unconfirmed(&mut self, dispatcher: &Dispatcher, cx: &mut Context) {
        if can_change(dispatcher, cx.config()) {
            self.probe.begin(cx.now());
            self.limiter.request(cx);
        }
    }

    /// Notes that a member's address leads to a node of the cluster that `map` describes.
    pub(super) fn handle_other_cluster(
        &mut self,
        node: &Address,
        map: &SlotMap,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let is_foreign = matches!(dispatcher.topology(), Some(Topology::Cluster(it)) if map.is_foreign_to(&it.ids()));
        if is_foreign {
            self.sources.adopt(node, map, dispatcher, cx);
        }
    }

    /// Has the topology read from other nodes than this one.
    pub(super) fn distrust(&mut self, node: Address) {
        self.sources.distrust(node);
    }

    /// Takes a message from a sentinel, or `None` if some may have been missed.
    pub(super) fn handle_announcement(
        &mut self,
        message: Option<(&[u8], &[u8])>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some((channel, text)) = message else { return self.limiter.request(cx) };
        if !text
            .split(|&byte| byte == b' ')
            .any(|word| word == cx.config().deployment.service().as_bytes())
        {
            return;
        }
        match Self::CHANNELS[..2].iter().any(|failover| failover.as_bytes() == channel) {
            true => self.refresh_now(None, dispatcher, cx),
            false => self.limiter.request(cx),
        }
    }

    /// A failover is known to have happened, and the round that is running may be stuck on its victim.
    fn refresh_now(
        &mut self,
        hint: Option<Address>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        self.abandon_round(dispatcher, cx);
        self.sources.set_hint(hint);
        self.limiter.refresh_now(cx.now());
    }

    fn abandon_round(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> Round {
        self.round.asked.keys().for_each(|&id| drop(dispatcher.cancel(id, cx)));
        mem::take(&mut self.round)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.limiter.poll_timeout(), self.probe.poll_timeout()])
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.probe.handle_timeout(dispatcher, cx);
        if !self.limiter.begin(cx) {
            return;
        }
        self.rounds += 1;
        for node in self.nodes_to_ask(dispatcher, cx) {
            let query = Query::first(&cx.config().deployment, dispatcher.topology());
            self.ask(&node, query, dispatcher, cx);
        }
    }

    /// Whom this round asks.
    fn nodes_to_ask(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> Vec<Address> {
        match (&cx.config().deployment, dispatcher.topology()) {
            (Deployment::Sentinel(_), _) => sentinel::sources(dispatcher, cx),
            (_, Some(Topology::Cluster(_))) => {
                dispatcher.begin_refresh();
                Vec::from_iter(self.sources.pick(self.limiter.failed_rounds(), dispatcher, cx))
            }
            // A query could cost a proxy its connection, and suspicion says enough.
            (deployment, Some(Topology::Single(in_use)))
                if dispatcher
                    .node(in_use.primary())
                    .is_some_and(|it| it.is_suspect() || !it.takes_questions()) =>
            {
                deployment.seeds().into_iter().filter(|seed| seed != in_use.primary()).collect()
            }
            (deployment, _) => deployment.seeds(),
        }
    }

    fn ask(&mut self, node: &Address, query: Query, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let id = dispatcher.ask(Owner::Discovery, node, query.commands(cx.config()), cx);
        self.round.asked.insert(id, (node.clone(), query));
    }

    /// Takes the answer to one of its queries. Returns whether a round has just ended with no topology.
    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        completion: Completion,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        if let Some(node) = self.probe.target_of(id) {
            match self.probe.handle_answer(&node, completion.into_value()) {
                Probed::JustPromoted => self.refresh_now(Some(node), dispatcher, cx),
                Probed::StillPrimary => self.handle_stale(Some(node), dispatcher, cx),
                Probed::NotPrimary => {}
            }
            return false;
        }
        let Some((node, query)) = self.round.asked.remove(&id) else { return false };
        let identity = dispatcher.node(&node).map(|it| it.identity().clone()).unwrap_or_default();
        let replies = completion.into_results().into_iter();
        match query.interpret(replies, (&node, &identity), cx.config()) {
            Ok(answer) => self.apply_answer(node, answer, dispatcher, cx),
            Err(error) => {
                if (error.kind(), error.outcome()) == (ErrorKind::Timeout, Outcome::Unknown) {
                    self.limiter.pause_after_abandoned(cx);
                }
                self.round.failures.push(error.at(&node).without_command());
            }
        }
        // Among sentinels, a slower one may know of a later failover.
        let satisfied = self.round.informed && dispatcher.sentinels().is_empty();
        if satisfied || self.round.asked.is_empty() {
            self.end_round(dispatcher, cx);
            return dispatcher.topology().is_none();
        }
        false
    }

    fn apply_answer(
        &mut self,
        node: Address,
        answer: Answer,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let known = dispatcher.topology();
        match answer {
            Answer::AskAgain(query) => self.ask(&node, query, dispatcher, cx),
            Answer::Cluster(map) => {
                self.round.informed = self.sources.adopt(&node, &map, dispatcher, cx);
                if !self.round.informed {
                    self.sources.distrust(node);
                }
            }
            Answer::Claimed(view) | Answer::Confirmed(view)
                if self.is_outdated(&view, dispatcher) => {}
            Answer::Claimed(view)
                if known.is_none_or(|it| it.shards()[0].primary() != view.shard().primary()) =>
            {
                let primary = view.shard().primary().clone();
                self.ask(&primary, Query::Role(view), dispatcher, cx);
            }
            Answer::Claimed(view) | Answer::Confirmed(view) => {
                (self.epoch, self.round.informed) = (view.epoch(), true);
                sentinel::adopt(&view, dispatcher, cx);
            }
            Answer::SeedRole(state) => self.round.roles.handle_role(node, state, dispatcher, cx),
            _ if known.is_some() => {
                self.sources.handle_departed(&node, dispatcher);
                self.sources.distrust(node);
            }
            Answer::NoSlotMap | Answer::Single { is_replica: true } => {
                self.round.fallback.get_or_insert((node, answer));
            }
            Answer::Single { .. } | Answer::Ring => self.adopt_seed(node, &answer, dispatcher, cx),
        }
    }

    /// An old epoch is a sentinel that has not heard yet, unless the sentinels were set up afresh,
    /// in which case the primary in use will be seen to fail.
    fn is_outdated(&self, view: &SentinelView, dispatcher: &Dispatcher) -> bool {
        let is_down = |shard: &Shard| dispatcher.is_suspect(shard.primary());
        let shards = dispatcher.topology().map_or(&[][..], Topology::shards);
        let is_stuck = self.limiter.failed_rounds() > 3 && shards.iter().any(is_down);
        view.epoch() < self.epoch && !is_stuck
    }

    fn adopt_seed(
        &mut self,
        node: Address,
        answer: &Answer,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let topology = match (answer, &cx.config().deployment) {
            (_, Deployment::Ring(ring)) => Topology::ring(ring),
            (Answer::NoSlotMap, _) => Topology::Cluster(SlotTable::new()),
            _ => Topology::Single(Shard::new(node.clone(), vec![])),
        };
        // The first round cannot tell the other seeds' roles.
        self.round.needs_roles = matches!(topology, Topology::Single(_));
        dispatcher.set_topology(topology, Some(node), cx);
        self.round.informed = true;
    }

    fn end_round(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if let (Some((node, answer)), None) = (self.round.fallback.take(), dispatcher.topology()) {
            self.adopt_seed(node, &answer, dispatcher, cx);
        }
        let round = self.abandon_round(dispatcher, cx);
        round.roles.finish(dispatcher, cx);
        self.failure = dispatcher.topology().is_none().then(|| summarize(round.failures));
        let result = match dispatcher.topology() {
            None => RoundResult::Outage,
            Some(_) if !can_change(dispatcher, cx.config()) => {
                return self.limiter.stop_refreshing();
            }
            Some(_) if dispatcher.failover_candidates().is_some() => RoundResult::Outage,
            Some(_) if round.needs_roles => return self.limiter.refresh_now(cx.now()),
            Some(_) if round.roles.is_settled(dispatcher, &cx.config().deployment.seeds()) => {
                RoundResult::Healthy
            }
            Some(Topology::Cluster(table)) if table.covered() < Slot::COUNT.into() => {
                RoundResult::Uninformed
            }
            Some(_) if round.informed => RoundResult::Healthy,
            Some(_) => RoundResult::Uninformed,
        };
        if result == RoundResult::Outage {
            self.probe.begin(cx.now());
        }
        self.limiter.end(result, cx);
    }
}

fn can_change(dispatcher: &Dispatcher, config: &Config) -> bool {
    match &config.deployment {
        Deployment::Sentinel(_) => true,
        Deployment::Seeds(seeds) if seeds.iter().any(|seed| *seed != seeds[0]) => true,
        _ => dispatcher.is_cluster(),
    }
}

/// One error that says what each seed did, of the most telling kind.
fn summarize(mut failures: Vec<Error>) -> Error {
    sort_by_key(&mut failures, |error| !error.is_lasting());
    failures.dedup_by(|a, b| a.node() == b.node());
    let kind = match failures.first().map(Error::kind) {
        Some(
            kind @ (ErrorKind::Auth | ErrorKind::Tls | ErrorKind::Config | ErrorKind::Protocol),
        ) => kind,
        _ => ErrorKind::Connect,
    };
    let error = match <[Error; 1]>::try_from(failures) {
        Ok([only]) => only,
        Err(failures) => {
            let describe = |error: Error| format!("{}", error.with_outcome(Outcome::NotExecuted));
            let each: Vec<String> = failures.into_iter().map(describe).collect();
            Error::new(kind, format!("no seed could be used: {}", each.join("; ")))
        }
    };
    error.with_kind(kind).with_outcome(Outcome::NotExecuted)
}

#[cfg(feature = "sim")]
impl Discovery {
    pub(super) fn audit(&self, dispatcher: &Dispatcher, cx: &Context) {
        let awaited = self.round.asked.keys().copied().chain(self.probe.awaited()).collect();
        let is_exact = dispatcher.calls_of(Owner::Discovery) == awaited;
        ensure!(is_exact, "discovery awaits other answers than it has asked for");
        let is_running = !self.round.asked.is_empty();
        ensure!(self.limiter.is_running() == is_running, "a refresh has no end");
        let is_wanted = dispatcher.topology().is_none()
            || dispatcher.is_cluster()
            || matches!(cx.config().deployment, Deployment::Sentinel(_));
        let is_coming = is_running
            || self.limiter.poll_timeout().is_some()
            || cx.config().refresh_interval == core::time::Duration::MAX;
        ensure!(is_coming || !is_wanted, "the topology will never be read again");
    }
}
