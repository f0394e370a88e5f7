//! Finding out what the deployment looks like, and keeping that up to date.
//!
//! Work is done in rounds. The first asks every seed at once, so that dead ones cost nothing.
//! Later rounds ask one node of a cluster, every sentinel, or every seed of a single server.

mod cluster;
mod inquiry;
mod pace;
mod search;
mod sentinel;
mod single;

use alloc::{collections::BTreeMap, format, string::String, vec, vec::Vec};
use core::mem;

pub(crate) use pace::Turn;

use self::cluster::Leads;
use self::inquiry::{Finding, Question, service};
use self::pace::{Health, Pace};
use self::search::Search;
use self::single::Roles;
use super::Topic;
use super::call::{Call, CallId, Owner};
use super::context::Context;
use super::dispatch::Dispatcher;
use crate::config::Deployment;
use crate::slot::Slot;
use crate::topology::{SentinelView, Shard, SlotTable, Topology};
use crate::{Address, Config, Error, ErrorKind, Instant, Outcome};

#[derive(Debug)]
pub(super) struct Discovery {
    pace: Pace,
    search: Search,
    round: Round,
    leads: Leads,
    /// The epoch of the sentinel view in use.
    epoch: u64,
    /// Why there is no topology yet.
    failure: Option<Error>,
    pub(super) rounds: u64,
}

#[derive(Debug, Default)]
struct Round {
    asked: BTreeMap<CallId, Question>,
    informed: bool,
    failures: Vec<Error>,
    /// What to settle for if no other seed has better.
    fallback: Option<(Address, Finding)>,
    roles: Roles,
}

impl Discovery {
    pub(super) fn new(turn: Turn) -> Self {
        let (round, leads, epoch, failure, rounds) = Default::default();
        Self { pace: Pace::new(turn), search: Search::new(), round, leads, epoch, failure, rounds }
    }

    /// The sentinels' channels that tell of a failover.
    pub(super) fn topics() -> [Topic; 2] {
        ["+promoted-slave", "+switch-master"].map(Topic::channel)
    }

    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub(super) fn handle_stale(
        &mut self,
        hint: Option<Address>,
        dispatcher: &Dispatcher,
        cx: &mut Context,
    ) {
        if dispatcher.router.topology.is_some() && can_change(dispatcher, &cx.config) {
            self.leads.handle_stale(hint);
            self.pace.want(cx);
        }
    }

    pub(super) fn handle_suspect(
        &mut self,
        node: &Address,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if dispatcher.router.topology.is_none() || !can_change(dispatcher, &cx.config) {
            return;
        }
        let calls = &dispatcher.ledger.calls;
        let is_asked = |&id| calls.get(id).and_then(Call::addressee) == Some(node);
        // A round that waits on this node would keep the client from asking any other.
        if dispatcher.router.is_cluster() && self.round.asked.keys().any(is_asked) {
            self.end_round(dispatcher, cx);
            self.pace.rest(cx);
        }
        self.search.begin(cx.now);
        self.pace.want(cx);
    }

    /// Takes a message from a sentinel, or `None` if some may have been missed.
    pub(super) fn handle_announcement(
        &mut self,
        text: Option<&[u8]>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        match text.map(|text| {
            text.split(|&byte| byte == b' ').any(|word| word == service(&cx.config).as_bytes())
        }) {
            Some(true) => self.hurry(None, dispatcher, cx),
            Some(false) => {}
            None => self.pace.want(cx),
        }
    }

    /// A failover is known to have happened, and the round that is running may be stuck on its victim.
    fn hurry(&mut self, hint: Option<Address>, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.abandon_round(dispatcher, cx);
        self.leads.hint = hint;
        self.pace.hurry(cx.now);
    }

    fn abandon_round(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> Round {
        self.round.asked.keys().for_each(|&id| dispatcher.cancel(id, cx));
        mem::take(&mut self.round)
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.pace.poll_timeout().min(self.search.poll_timeout())
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.search.handle_timeout(dispatcher, cx);
        if !self.pace.begin(cx) {
            return;
        }
        self.rounds += 1;
        for node in self.sources(dispatcher, cx) {
            let question =
                Question::first(&cx.config.deployment, dispatcher.router.topology.as_ref());
            self.ask(&node, question, dispatcher, cx);
        }
    }

    /// Whom this round asks.
    fn sources(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> Vec<Address> {
        match (&cx.config.deployment, &mut dispatcher.router.topology) {
            (Deployment::Sentinel(_), _) => sentinel::sources(dispatcher, cx),
            (_, Some(Topology::Cluster(table))) => {
                table.begin_refresh();
                Vec::from_iter(self.leads.source(self.pace.streak(), dispatcher, cx))
            }
            // A question could cost a proxy its connection, and suspicion says enough.
            (deployment, Some(Topology::Single(in_use)))
                if dispatcher.ledger.network.is_suspect(in_use.primary()) =>
            {
                deployment.seeds().into_iter().filter(|seed| seed != in_use.primary()).collect()
            }
            (deployment, _) => deployment.seeds(),
        }
    }

    fn ask(
        &mut self,
        node: &Address,
        question: Question,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let id = dispatcher.ask(Owner::Discovery, node, question.commands(&cx.config), cx);
        self.round.asked.insert(id, question);
    }

    /// Takes the answer to one of its questions. Returns whether a round has just ended with no topology.
    pub(super) fn handle_answer(
        &mut self,
        (id, answer): (CallId, Call),
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        let Some(node) = answer.addressee().cloned() else { return false };
        if self.search.is_probe(&node, id) {
            match self.search.handle_answer(&node, answer.into_result()) {
                Some(true) => self.hurry(Some(node), dispatcher, cx),
                Some(false) => self.handle_stale(Some(node), dispatcher, cx),
                None => {}
            }
            return false;
        }
        let Some(question) = self.round.asked.remove(&id) else { return false };
        let identity =
            dispatcher.ledger.network.find(&node).map(|it| it.identity.clone()).unwrap_or_default();
        let replies = answer.into_results();
        match question.interpret(replies, (&node, &identity), &cx.config) {
            Ok(finding) => self.handle_finding(node, finding, dispatcher, cx),
            Err(error) => {
                if (error.kind(), error.outcome()) == (ErrorKind::Timeout, Outcome::Unknown) {
                    self.pace.rest(cx);
                }
                self.round.failures.push(error.at(&node).without_command());
            }
        }
        // Among sentinels, a slower one may know of a later failover.
        let satisfied = self.round.informed && dispatcher.router.sentinels.is_empty();
        if satisfied || self.round.asked.is_empty() {
            self.end_round(dispatcher, cx);
            return dispatcher.router.topology.is_none();
        }
        false
    }

    fn handle_finding(
        &mut self,
        node: Address,
        finding: Finding,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let known = dispatcher.router.topology.as_ref();
        match finding {
            Finding::AskAgain(question) => self.ask(&node, question, dispatcher, cx),
            Finding::Cluster(map) => self.round.informed = cluster::adopt(&map, dispatcher, cx),
            Finding::Claimed(view) | Finding::Confirmed(view)
                if self.is_outdated(&view, dispatcher) => {}
            Finding::Claimed(view)
                if known.is_none_or(|it| it.shards()[0].primary() != view.shard().primary()) =>
            {
                let primary = view.shard().primary().clone();
                self.ask(&primary, Question::Role(view), dispatcher, cx);
            }
            Finding::Claimed(view) | Finding::Confirmed(view) => {
                (self.epoch, self.round.informed) = (view.epoch(), true);
                sentinel::adopt(&view, dispatcher, cx);
            }
            Finding::Standing { is_primary } => {
                self.round.informed =
                    self.round.roles.handle_role((node, is_primary), dispatcher, cx);
            }
            _ if known.is_some() => {}
            Finding::Mapless | Finding::Single { is_replica: true } => {
                self.round.fallback.get_or_insert((node, finding));
            }
            Finding::Single { .. } | Finding::Ring => {
                self.settle_for(node, &finding, dispatcher, cx)
            }
        }
    }

    /// An old epoch is a sentinel that has not heard yet, unless the sentinels were set up afresh,
    /// in which case the primary in use will be seen to fail.
    fn is_outdated(&self, view: &SentinelView, dispatcher: &Dispatcher) -> bool {
        let desperate =
            self.pace.streak() > 3 && dispatcher.router.heirs(&dispatcher.ledger.network).is_some();
        view.epoch() < self.epoch && !desperate
    }

    fn settle_for(
        &mut self,
        node: Address,
        finding: &Finding,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        dispatcher.router.topology = Some(match (finding, &cx.config.deployment) {
            (_, Deployment::Ring(ring)) => Topology::ring(ring),
            (Finding::Mapless, _) => Topology::Cluster(SlotTable::new()),
            _ => Topology::Single(Shard::new(node.clone(), vec![])),
        });
        self.round.roles.on_replica = matches!(finding, Finding::Single { is_replica: true });
        dispatcher.router.guide = Some(node);
        dispatcher.sync(cx);
        self.round.informed = true;
    }

    fn end_round(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if let (Some((node, finding)), None) =
            (self.round.fallback.take(), &dispatcher.router.topology)
        {
            self.settle_for(node, &finding, dispatcher, cx);
        }
        let round = self.abandon_round(dispatcher, cx);
        let router = &dispatcher.router;
        self.failure = router.topology.is_none().then(|| summarize(round.failures));
        let health = match &router.topology {
            None => Health::Outage,
            Some(_) if !can_change(dispatcher, &cx.config) => return self.pace.retire(),
            Some(_) if router.heirs(&dispatcher.ledger.network).is_some() => Health::Outage,
            Some(_) if round.roles.on_replica => Health::Uninformed,
            Some(Topology::Single(_)) if router.sentinels.is_empty() => return self.pace.retire(),
            Some(Topology::Cluster(table)) if table.covered() < Slot::COUNT.into() => {
                Health::Uninformed
            }
            Some(_) if round.informed => Health::Well,
            Some(_) => Health::Uninformed,
        };
        if health == Health::Outage {
            self.search.begin(cx.now);
        }
        self.pace.end(health, cx);
    }
}

fn can_change(dispatcher: &Dispatcher, config: &Config) -> bool {
    match &config.deployment {
        Deployment::Sentinel(_) => true,
        Deployment::Seeds(seeds) if seeds.iter().any(|seed| *seed != seeds[0]) => true,
        _ => dispatcher.router.is_cluster(),
    }
}

/// One error that says what each seed did, of the most telling kind.
fn summarize(mut failures: Vec<Error>) -> Error {
    failures.sort_by_key(|error| !error.is_lasting());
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
