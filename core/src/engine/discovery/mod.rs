//! Finding out what the deployment looks like, and keeping that up to date.
//!
//! Work is done in rounds. The first asks every seed at once, so that dead ones cost nothing.
//! Later rounds ask one node of a cluster, or every sentinel.

mod inquiry;
mod pace;
mod search;

use alloc::{collections::BTreeMap, format, string::String, vec, vec::Vec};
use core::mem;

pub(crate) use pace::Turn;

use self::inquiry::{Finding, Question, service};
use self::pace::{Health, Pace};
use self::search::Search;
use super::Topic;
use super::call::{Call, CallId, Owner};
use super::context::Context;
use super::dispatch::Dispatcher;
use crate::config::Deployment;
use crate::slot::Slot;
use crate::topology::{SentinelView, Shard, SlotMap, SlotTable, Topology};
use crate::{Address, Config, Error, ErrorKind, Instant};

#[derive(Debug)]
pub(super) struct Discovery {
    pace: Pace,
    search: Search,
    round: Round,
    /// The node most likely to know what changed.
    hint: Option<Address>,
    doubt: Doubt,
    /// How many rounds persistent doubt has led to. They ask a seed and a new node in turn.
    second_opinions: u64,
    /// The epoch of the sentinel view in use.
    epoch: u64,
    /// Why there is no topology yet.
    failure: Option<Error>,
    pub(super) rounds: u64,
}

/// Whether nodes refuse commands without naming a better node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Doubt {
    #[default]
    None,
    Raised,
    /// A round has looked into it.
    Checked,
    /// Refusals go on, so the nodes that the client talks to may be cut off from the rest.
    Persistent,
}

#[derive(Debug, Default)]
struct Round {
    asked: BTreeMap<CallId, Question>,
    informed: bool,
    failures: Vec<Error>,
    /// What to settle for if no other seed has better.
    fallback: Option<(Address, Finding)>,
}

impl Discovery {
    pub(super) fn new(turn: Turn) -> Self {
        let (round, hint, doubt, epoch, failure, rounds) = Default::default();
        Self {
            pace: Pace::new(turn),
            search: Search::new(),
            round,
            hint,
            doubt,
            second_opinions: 0,
            epoch,
            failure,
            rounds,
        }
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
            self.doubt = match (self.doubt, &hint) {
                (Doubt::None, None) => Doubt::Raised,
                (Doubt::Checked, None) => Doubt::Persistent,
                (doubt, _) => doubt,
            };
            self.hint = hint.or(self.hint.take());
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
        self.hint = hint;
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
            self.ask(&node, Question::first(&cx.config.deployment), dispatcher, cx);
        }
    }

    /// Whom this round asks.
    fn sources(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> Vec<Address> {
        let mut seeds = cx.config.deployment.seeds();
        if let Deployment::Sentinel(_) = cx.config.deployment {
            if dispatcher.router.sentinels.is_empty() {
                learn_sentinels(&[], dispatcher, cx);
            }
            let all = &dispatcher.router.sentinels;
            let healthy: Vec<_> = all
                .iter()
                .filter(|it| !dispatcher.ledger.network.is_suspect(it))
                .cloned()
                .collect();
            return if healthy.is_empty() { all.clone() } else { healthy };
        }
        let (router, network) = (&mut dispatcher.router, &dispatcher.ledger.network);
        let Some(Topology::Cluster(table)) = &mut router.topology else { return seeds };
        table.begin_refresh();
        // Every known address may be out of date, while a seed's name leads to the cluster still.
        let mut seeds_turn = self.pace.streak() % 3 == 2;
        let hint = self.hint.take().filter(|hint| !network.is_suspect(hint));
        let doubt = mem::take(&mut self.doubt);
        if matches!(doubt, Doubt::Raised | Doubt::Persistent) {
            self.doubt = Doubt::Checked;
        }
        let afresh = doubt == Doubt::Persistent;
        if afresh {
            self.second_opinions += 1;
            seeds_turn = self.second_opinions % 2 == 1;
        }
        if seeds.iter().all(|seed| network.is_suspect(seed)) {
            seeds_turn = false;
        } else {
            seeds.retain(|seed| !network.is_suspect(seed));
        }
        let known = hint.or_else(|| router.informant(afresh, network, cx).filter(|_| !seeds_turn));
        known.or_else(|| cx.choose(seeds.iter()).cloned()).into_iter().collect()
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
            Err(error) => self.round.failures.push(error.at(&node).without_command()),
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
            Finding::Cluster(map) => self.round.informed = adopt_map(&map, dispatcher, cx),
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
                if known.is_none_or(|it| it.shards()[0] != *view.shard()) {
                    dispatcher.router.topology = Some(Topology::Single(view.shard().clone()));
                    dispatcher.sync(cx);
                }
                learn_sentinels(view.sentinels(), dispatcher, cx);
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
    dispatcher.router.is_cluster() || matches!(config.deployment, Deployment::Sentinel(_))
}

/// Returns whether the map was as complete as what the client had.
fn adopt_map(map: &SlotMap, dispatcher: &mut Dispatcher, cx: &mut Context) -> bool {
    let topology =
        dispatcher.router.topology.get_or_insert_with(|| Topology::Cluster(SlotTable::new()));
    let Topology::Cluster(table) = topology else { return false };
    let complete = map.covered() >= table.covered();
    match table.handle_map(map, |node| dispatcher.ledger.network.is_suspect(node)) {
        true => dispatcher.sync(cx),
        // Redirects may have got there first.
        false => dispatcher.reroute(cx),
    }
    complete
}

/// The sentinels are those configured, those just named, and known ones that still answer.
fn learn_sentinels(named: &[Address], dispatcher: &mut Dispatcher, cx: &mut Context) {
    let network = &dispatcher.ledger.network;
    let known = dispatcher.router.sentinels.iter().filter(|it| !network.is_suspect(it));
    let mut sentinels = cx.config.deployment.seeds();
    sentinels.extend(named.iter().chain(known).cloned());
    sentinels.sort();
    sentinels.dedup();
    if sentinels != dispatcher.router.sentinels {
        dispatcher.router.sentinels = sentinels;
        dispatcher.sync(cx);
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
            let describe =
                |error: Error| format!("{}", error.with_outcome(crate::Outcome::NotExecuted));
            let each: Vec<String> = failures.into_iter().map(describe).collect();
            Error::new(kind, format!("no seed could be used: {}", each.join("; ")))
        }
    };
    error.with_kind(kind).with_outcome(crate::Outcome::NotExecuted)
}
