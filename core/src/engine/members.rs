//! Finding every node of a deployment, for calls that must reach them all.
//!
//! The topology will not do. It may be a minute old, and it lacks the nodes that own no slot. So such a
//! call waits for a `CLUSTER NODES`, or a sentinel's list of replicas, that is asked for after the call
//! was made. Concurrent calls share one.

use alloc::{vec, vec::Vec};
use core::{mem, time::Duration};

use super::context::{Context, Notice};
use super::dispatch::{Call, Dispatcher, Owner};
use super::ids::CallId;
use super::output::NodeRole;
use super::request::Completion;
use crate::time::Timer;
use crate::topology::{Members, SentinelView, SlotMap, Topology};
use crate::{Address, Error, ErrorKind, Instant, Outcome, Value, cmd};

/// The pause before asking again, once every node has been tried.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(super) struct MemberLookup {
    lookup: Option<Lookup>,
    /// Calls that came after the lookup under way was sent.
    waiting: Vec<CallId>,
    /// The nodes that have been asked in vain since the last success.
    tried: Vec<Address>,
    /// The best that those have shown.
    partial: Option<Members>,
    retry: Timer,
}

#[derive(Debug)]
struct Lookup {
    id: CallId,
    node: Address,
    query: Query,
    waiters: Vec<CallId>,
}

#[derive(Clone, Copy, Debug)]
enum Query {
    Nodes,
    /// For an ACL that refuses that.
    Slots,
    Sentinel,
    /// How many replicas the primary has, while no sentinel answers.
    Role,
}

impl MemberLookup {
    /// Starts a call that concerns every node, as soon as those are known.
    pub(super) fn start(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let asks_sentinel = !dispatcher.sentinels().is_empty()
            && dispatcher.call(id).is_some_and(Call::needs_replicas);
        if !dispatcher.is_cluster() && !asks_sentinel {
            return dispatcher.start_all(vec![id], None, cx);
        }
        self.waiting.push(id);
        self.advance(dispatcher, cx);
    }

    /// A lookup must not wait on a node that has gone silent.
    pub(super) fn handle_suspect(
        &mut self,
        node: &Address,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if let Some(lookup) = self.lookup.take_if(|lookup| lookup.node == *node) {
            dispatcher.cancel(lookup.id, cx);
            self.try_another(lookup, dispatcher, cx);
        }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.retry.get()
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if self.retry.fire(cx.now()) {
            self.advance(dispatcher, cx);
        }
    }

    fn advance(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if self.lookup.is_some() || self.retry.get().is_some() {
            return;
        }
        self.waiting.retain(|&id| dispatcher.is_pending(id));
        if self.waiting.is_empty() {
            (self.tried, self.partial) = Default::default();
            return;
        }
        if !dispatcher.is_cluster() {
            return self.ask_sentinel(dispatcher, cx);
        }
        let has_no_shards = dispatcher.topology().is_none_or(|it| it.shards().is_empty());
        let entry_point =
            (has_no_shards && self.tried.is_empty()).then(|| dispatcher.any_primary(cx));
        match entry_point.or_else(|| dispatcher.topology_source(false, &self.tried, cx)) {
            Some(node) => {
                let waiters = mem::take(&mut self.waiting);
                self.ask(node, Query::Nodes, waiters, dispatcher, cx);
            }
            None => {
                // The nodes may all agree that fewer slots are served than the table has.
                if let Some(members) = self.partial.take() {
                    let waiters = mem::take(&mut self.waiting);
                    return self.finish(waiters, &members, dispatcher, cx);
                }
                // Every known node may have left, and only discovery goes back to the seeds.
                cx.notify(Notice::Stale(None));
                self.tried.clear();
                self.retry.set_by(cx.after_jittered(RETRY));
            }
        }
    }

    /// Calls wait for sentinels that are down only if the primary has a replica that is not known.
    fn ask_sentinel(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let untried = dispatcher.sentinels().iter().filter(|it| !self.tried.contains(it));
        let is_up = |it: &&Address| {
            dispatcher.node(it).is_some_and(|it| it.is_connected() && !it.is_suspect())
        };
        let waiters = mem::take(&mut self.waiting);
        if let Some(node) = cx.choose(untried.filter(is_up)).cloned() {
            return self.ask(node, Query::Sentinel, waiters, dispatcher, cx);
        }
        self.tried.clear();
        match dispatcher.any_primary(cx) {
            primary if dispatcher.is_suspect(&primary) => dispatcher.start_all(waiters, None, cx),
            primary => self.ask(primary, Query::Role, waiters, dispatcher, cx),
        }
    }

    fn ask(
        &mut self,
        node: Address,
        query: Query,
        waiters: Vec<CallId>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let commands = match query {
            Query::Nodes => vec![cmd("CLUSTER").arg("NODES")],
            Query::Slots => vec![cmd("CLUSTER").arg("SLOTS")],
            Query::Sentinel => SentinelView::questions(cx.config().deployment.service()),
            Query::Role => vec![cmd("ROLE")],
        };
        let id = dispatcher.ask(Owner::Members, &node, commands, cx);
        self.lookup = Some(Lookup { id, node, query, waiters });
    }

    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        answer: Completion,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some(lookup) = self.lookup.take_if(|lookup| lookup.id == id) else { return };
        match lookup.query {
            Query::Sentinel => self.handle_sentinel(lookup, answer, dispatcher, cx),
            Query::Role => self.handle_role(lookup, answer.into_value(), dispatcher, cx),
            _ => self.handle_cluster(lookup, answer.into_value(), dispatcher, cx),
        }
    }

    /// Only the count is used, since the sentinels may spell the replicas' addresses otherwise.
    fn handle_role(
        &mut self,
        lookup: Lookup,
        role: Result<Value, Error>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let known = dispatcher.topology().map_or(0, |it| it.shards()[0].replicas().len());
        let count = |role: &Value| Some(role.as_slice()?.get(2)?.as_slice()?.len());
        let error = match role {
            Ok(role) if count(&role) > Some(known) => {
                let reason = "the primary has a replica that is not known, and no sentinel answers";
                Error::new(ErrorKind::Connect, reason).at(&lookup.node)
            }
            Err(error) if !is_refused(&error) && !cx.is_permanent(&error) => {
                not_listed(error, "the primary's replicas could not be counted")
            }
            _ => {
                dispatcher.start_all(lookup.waiters, None, cx);
                return self.advance(dispatcher, cx);
            }
        };
        lookup.waiters.iter().for_each(|&id| dispatcher.set_last_error(id, &error));
        cx.notify(Notice::Stale(None));
        self.retry.set_by(cx.after_jittered(RETRY));
        self.try_another(lookup, dispatcher, cx);
    }

    fn handle_sentinel(
        &mut self,
        lookup: Lookup,
        answer: Completion,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let service = cx.config().deployment.service();
        let view = SentinelView::from_replies(service, answer.into_results(), &lookup.node);
        let (Ok(view), Some(Topology::Single(known))) = (view, dispatcher.topology()) else {
            return self.try_another(lookup, dispatcher, cx);
        };
        // Which of the two is behind is for discovery to say.
        let is_same_primary = view.shard().primary() == known.primary();
        if view.shard() != known {
            cx.notify(Notice::Stale(None));
        }
        match is_same_primary {
            true => self.finish(
                lookup.waiters,
                &Members::of([view.shard()].into_iter()),
                dispatcher,
                cx,
            ),
            false => self.try_another(lookup, dispatcher, cx),
        }
    }

    fn handle_cluster(
        &mut self,
        lookup: Lookup,
        answer: Result<Value, Error>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some(Topology::Cluster(table)) = dispatcher.topology() else { return };
        let members = match (answer, lookup.query) {
            (Ok(reply), Query::Nodes) => {
                reply.as_str().and_then(|text| Members::from_nodes(text, &lookup.node, table))
            }
            (Ok(reply), _) => SlotMap::from_slots(&reply, &lookup.node)
                .ok()
                .filter(|map| map.covered() > 0 && !map.is_foreign_to(&table.ids()))
                .map(|map| Members { slots: map.covered(), ..Members::of(map.shards()) }),
            (Err(error), Query::Nodes) if is_refused(&error) => {
                return self.ask(lookup.node, Query::Slots, lookup.waiters, dispatcher, cx);
            }
            // No node will say, so the table has to do. Planning fails if that is incomplete.
            (Err(error), _) if is_refused(&error) || cx.is_permanent(&error) => {
                dispatcher.start_all(lookup.waiters, None, cx);
                return self.advance(dispatcher, cx);
            }
            (Err(error), _) => {
                let error = not_listed(error, "the cluster's nodes could not be listed");
                lookup.waiters.iter().for_each(|&id| dispatcher.set_last_error(id, &error));
                None
            }
        };
        let Some(members) = members else { return self.try_another(lookup, dispatcher, cx) };
        if members.slots < dispatcher.topology().map_or(0, Topology::covered) {
            self.partial =
                self.partial.take().filter(|it| it.slots > members.slots).or(Some(members));
            return self.try_another(lookup, dispatcher, cx);
        }
        let is_known =
            |it: &Address| dispatcher.node(it).is_some_and(|it| it.role() == NodeRole::Primary);
        // The table may have an address that a node has left.
        let has_suspect =
            members.primaries().chain(&members.replicas).any(|it| dispatcher.is_suspect(it));
        if has_suspect || !members.owners.iter().all(is_known) {
            cx.notify(Notice::Stale(Some(lookup.node)));
        }
        self.finish(lookup.waiters, &members, dispatcher, cx);
    }

    fn finish(
        &mut self,
        waiters: Vec<CallId>,
        members: &Members,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        for node in members.primaries().chain(&members.replicas) {
            dispatcher.find_member(node, cx);
        }
        dispatcher.start_all(waiters, Some(members.clone()), cx);
        (self.tried, self.partial) = Default::default();
        self.advance(dispatcher, cx);
    }

    fn try_another(&mut self, mut lookup: Lookup, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.tried.push(lookup.node);
        lookup.waiters.append(&mut self.waiting);
        self.waiting = lookup.waiters;
        self.advance(dispatcher, cx);
    }
}

/// Whether an ACL or a proxy forbids the question, so that asking again is of no use.
fn is_refused(error: &Error) -> bool {
    error.kind() == ErrorKind::Server && matches!(error.code(), Some("NOPERM" | "ERR"))
}

/// What a call that waits is told of a question that failed.
fn not_listed(error: Error, context: &'static str) -> Error {
    error.without_command().context(context).with_outcome(Outcome::NotExecuted)
}

#[cfg(feature = "sim")]
impl MemberLookup {
    pub(super) fn audit(&self, dispatcher: &Dispatcher) {
        let awaited = self.lookup.iter().map(|lookup| &lookup.id);
        let is_exact = dispatcher.calls_of(Owner::Members).iter().eq(awaited);
        ensure!(is_exact, "the list of nodes is awaited from another call than asked for it");
        let is_coming = self.lookup.is_some() || self.retry.get().is_some();
        ensure!(is_coming || self.waiting.is_empty(), "calls wait for a list that nobody asks for");
    }
}
