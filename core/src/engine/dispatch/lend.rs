//! Pooled connections: lending them to calls in the order in which they asked, and leases.

use alloc::vec::Vec;
use core::time::Duration;

use super::{Call, Deferred, Dispatcher};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LeaseId, LinkId, NodeId, QueueId, RequestId};
use crate::engine::nodes::Link;
use crate::engine::request::{SendAs, State};
use crate::sorted::sort_by;
use crate::{Error, ErrorKind, Instant};

/// How long a `CLIENT UNBLOCK` is counted on to free a link.
const RECALL_TIME: Duration = Duration::from_secs(1);

/// How long a command whose block time is up is counted on to end. Servers look ten times a second.
const EXPIRY_TIME: Duration = Duration::from_millis(150);

/// Borrowing.
impl Dispatcher {
    /// The queue of the call's own link to `node`, or the pool's wait queue if it has to wait.
    pub(super) fn borrow_or_wait(
        &mut self,
        id: RequestId,
        node: NodeId,
        cx: &mut Context,
    ) -> QueueId {
        let Some(call) = self.calls.get(id.call) else { return QueueId::Pool(node) };
        let (own, is_brief, is_new) =
            (call.borrowed_from(node), !call.waits_for_data(), !call.was_written());
        if own.is_none() && call.requests().len() == 1 {
            // A lone command has no more use for the link to a node that it has left.
            self.give_back_all(id.call, cx);
        }
        let is_first = !self.nodes[node].has_pool_waiters();
        if let Some(link) = own.or_else(|| is_first.then(|| self.borrow(id, node, 0, cx))?) {
            return QueueId::Link(link);
        }
        if is_brief {
            self.nodes.edit(node).add_brief_waiter(id);
            self.defer_serving(node);
        }
        // One that has made way for another is not failed for it.
        if let Some(limit) = cx.config().pool.max_wait.filter(|_| is_new) {
            self.add_pool_deadline(cx.now() + limit, id);
        }
        QueueId::Pool(node)
    }

    fn add_pool_deadline(&mut self, at: Instant, id: RequestId) {
        if self.pool_deadlines.len() == self.pool_deadlines.capacity() {
            // Most waits end long before their limit.
            let waits =
                |id| matches!(self.calls.state(id), Some(State::Queued(QueueId::Pool(_), _)));
            self.pool_deadlines.retain(|&(_, id)| waits(id));
            self.pool_deadlines.reserve(self.pool_deadlines.len());
        }
        self.pool_deadlines.push_back((at, id));
    }

    fn borrow(
        &mut self,
        id: RequestId,
        node: NodeId,
        uncounted: usize,
        cx: &mut Context,
    ) -> Option<LinkId> {
        let call = self.calls.get_mut(id.call)?;
        self.nodes
            .edit(node)
            .lend(id.call, uncounted, cx)
            .inspect(|&link| call.handle_borrowed(link))
    }

    pub(super) fn give_back_all(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id) else { return };
        let (links, has_blocked) = (call.take_borrowed(), call.waits_for_data());
        for link in links {
            if has_blocked && self.nodes[link.node].has_pool_waiters() {
                self.deferred.push_back(Deferred::ServeBrief(link.node));
            }
            self.give_back(link, cx);
        }
    }

    pub(super) fn give_back(&mut self, link: LinkId, cx: &mut Context) {
        self.nodes.edit(link.node).take_back(link.key, cx);
        if self.nodes[link.node].has_pool_waiters() {
            self.defer_serving(link.node);
        }
    }

    fn defer_serving(&mut self, node: NodeId) {
        if !matches!(self.deferred.back(), Some(Deferred::ServePool(last)) if *last == node) {
            self.deferred.push_back(Deferred::ServePool(node));
        }
    }

    /// Lends the pool's spare links to the calls that have waited longest, and makes room for the rest.
    pub(super) fn serve_pool_waiters(&mut self, node: NodeId, cx: &mut Context) {
        let waiting = QueueId::Pool(node);
        while self.nodes.get(node).is_some() {
            let first =
                self.nodes.edit(node).first_pool_waiter(|id| self.calls.is_queued(id, waiting));
            let Some(first) = first else { return };
            if !self.serve_waiter(first, node, 0, cx) {
                return self.make_room(node, cx);
            }
        }
    }

    /// Returns whether there was a link for the call.
    fn serve_waiter(
        &mut self,
        first: RequestId,
        node: NodeId,
        uncounted: usize,
        cx: &mut Context,
    ) -> bool {
        let Some(link) = self.borrow(first, node, uncounted, cx) else { return false };
        for id in self.calls.requests_of(first.call) {
            if let Some(State::Queued(queue, send_as)) = self.calls.state(id)
                && queue == QueueId::Pool(node)
            {
                self.withdraw(id);
                self.enqueue(id, QueueId::Link(link), send_as, cx);
            }
        }
        true
    }

    /// Lends links to the calls that will not block, ahead of any that would. Returns about how many of
    /// them still wait.
    pub(super) fn serve_brief_waiters(
        &mut self,
        node: NodeId,
        uncounted: usize,
        cx: &mut Context,
    ) -> usize {
        loop {
            let waiters = self
                .nodes
                .edit(node)
                .brief_waiters(|id| self.calls.is_queued(id, QueueId::Pool(node)));
            match waiters {
                Some((first, _)) if self.serve_waiter(first, node, uncounted, cx) => {}
                _ => return waiters.map_or(0, |(_, count)| count),
            }
        }
    }

    /// Keeps blocked commands from starving the others. They are unblocked, the longest blocked first,
    /// at once for a call that will not block, and in turns for one that will. Where that cannot be done,
    /// they do not count against the pool's size for the former.
    fn make_room(&mut self, node: NodeId, cx: &mut Context) {
        let (mut recallable, mut leaving, mut staying) = (Vec::new(), 0, 0);
        for (id, link) in self.nodes[node].blocked_links() {
            let is_recalled = link.recalled_at().is_some_and(|at| cx.now() < at + RECALL_TIME);
            if is_recalled || self.is_expiring(link, cx.now()) {
                leaving += 1;
                continue;
            }
            let can_recall = self.can_recall(id) && !link.is_paused() && !link.is_retiring();
            // One that has been asked in vain is asked again, but not counted on.
            staying += usize::from(!can_recall || link.recalled_at().is_some());
            recallable.extend(can_recall.then(|| (link.used_at(), id.key)));
        }
        let brief = self.serve_brief_waiters(node, staying, cx);
        let mut node = self.nodes.edit(node);
        let wanted = node.poll_pool_turn(cx.now()).unwrap_or(brief).saturating_sub(leaving);
        if wanted > 0 {
            sort_by(&mut recallable, Ord::cmp);
            recallable.into_iter().take(wanted).for_each(|(_, key)| _ = node.recall(key, cx));
        }
    }

    /// Whether the link's command is about to end by itself. Unblocked, it would only wait for another turn.
    fn is_expiring(&self, link: &Link, now: Instant) -> bool {
        let call = link.in_flight().next().and_then(|id| self.calls.get(id.call));
        let ends_at = call.and_then(Call::block_until).map(|at| at.max(link.used_at()));
        ends_at.is_some_and(|at| at <= now && now < at + EXPIRY_TIME)
    }

    /// Whether the link's one command can be unblocked, and sent again with nothing lost.
    pub(super) fn can_recall(&self, link: LinkId) -> bool {
        let first = self.nodes.link(link).and_then(|link| link.in_flight().next());
        first.and_then(|id| self.calls.get(id.call)).is_some_and(|call| call.can_be_recalled())
            && self.nodes[link.node].can_recall(link.key)
    }

    /// Has a call whose command was unblocked give up its link, if others wait for one.
    pub(super) fn make_way(&mut self, id: CallId, link: LinkId, cx: &mut Context) {
        let is_wanted = self.nodes[link.node].has_pool_waiters();
        if is_wanted && self.calls.get(id).is_some_and(Call::can_be_recalled) {
            self.give_back_all(id, cx);
        }
    }

    pub(super) fn expire_pool_waiters(&mut self, cx: &mut Context) {
        while let Some(&(_, id)) = self.pool_deadlines.front().filter(|(at, _)| *at <= cx.now())
            && cx.spend()
        {
            self.pool_deadlines.pop_front();
            if let Some(State::Queued(queue @ QueueId::Pool(_), _)) = self.calls.state(id) {
                self.fail(id, Self::no_room(queue), cx);
            }
        }
        self.pool_deadlines.shrink_to(4 * self.pool_deadlines.len());
    }
}

/// Leases.
impl Dispatcher {
    /// Makes the link that has just answered a call its caller's lease.
    pub(super) fn open_lease(&mut self, id: RequestId, link: LinkId, send_as: SendAs) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let mut node = self.nodes.edit(link.node);
        let lease = node.lease(link.key, id.call, send_as == SendAs::Importer);
        call.handle_leased(lease, node.address().clone());
    }

    pub(super) fn route_to_lease(&mut self, id: RequestId, lease: LeaseId, cx: &mut Context) {
        if self.nodes.leased(lease).is_some_and(|link| !link.is_down()) {
            return self.enqueue(id, QueueId::Link(lease.link), SendAs::Owner, cx);
        }
        let reason = "the leased connection is gone; take a new lease";
        self.fail(id, Error::new(ErrorKind::ConnectionLost, reason).transient(), cx);
    }

    /// Closes a lease's connection, whose state is unknown since a call on it was abandoned.
    pub(super) fn break_lease(&mut self, lease: LeaseId, cx: &mut Context) {
        if self.nodes.leased(lease).is_some() {
            let reason = "the lease ended while a call on it was unanswered";
            self.close(lease.link, Error::new(ErrorKind::ConnectionLost, reason), cx);
        }
    }

    pub(in crate::engine) fn release(&mut self, lease: LeaseId, cx: &mut Context) {
        let Some(link) = self.nodes.leased(lease) else { return };
        if link.is_busy() {
            self.break_lease(lease, cx);
        }
        self.give_back(lease.link, cx);
    }
}
