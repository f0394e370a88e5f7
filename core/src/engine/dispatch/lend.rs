//! Pooled connections: lending them to calls in the order in which they asked, and leases.

use super::{Call, Deferred, Dispatcher};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LeaseId, LinkId, NodeId, QueueId, RequestId};
use crate::engine::nodes::Demand;
use crate::engine::request::{SendAs, State};
use crate::redirect::Target;
use crate::{Error, ErrorKind, Instant};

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
        let (own, demand, is_new) = (call.borrowed_from(node), call.demand(), !call.was_written());
        if own.is_none() && call.requests().len() == 1 {
            // A lone command has no more use for the link to a node that it has left.
            self.give_back_all(id.call, cx);
        }
        let is_first = self.first_waiter(node, demand).is_none();
        if let Some(link) = own.or_else(|| is_first.then(|| self.borrow(id, node, cx))?) {
            return QueueId::Link(link);
        }
        self.nodes
            .edit(node)
            .wait_in_turn(id, demand, |id| self.calls.is_queued(id, QueueId::Pool(node)));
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

    fn borrow(&mut self, id: RequestId, node: NodeId, cx: &mut Context) -> Option<LinkId> {
        let call = self.calls.get_mut(id.call)?;
        let link = self.nodes.edit(node).lend(id.call, call.demand(), cx)?;
        call.handle_borrowed(link);
        Some(link)
    }

    pub(super) fn give_back_all(&mut self, id: CallId, cx: &mut Context) {
        let links = self.calls.get_mut(id).map(Call::take_borrowed).unwrap_or_default();
        links.into_iter().for_each(|link| self.give_back(link, cx));
    }

    pub(super) fn give_back(&mut self, link: LinkId, cx: &mut Context) {
        self.nodes.edit(link.node).take_back(link.key, cx);
        if self.nodes[link.node].has_pool_waiters() {
            self.deferred.push_back(Deferred::ServePool(link.node));
        }
    }

    fn first_waiter(&mut self, node: NodeId, demand: Demand) -> Option<RequestId> {
        let still_waits = |id| self.calls.is_queued(id, QueueId::Pool(node));
        self.nodes.get(node)?;
        self.nodes.edit(node).first_in_turn(demand, still_waits)
    }

    /// Lends what links the pool has to the calls that have waited longest. Those that will not block
    /// come first, in case the server takes no more connections.
    pub(super) fn serve_pool_waiters(&mut self, node: NodeId, cx: &mut Context) {
        for demand in [Demand::Brief, Demand::Blocking] {
            while let Some(first) = self.first_waiter(node, demand)
                && let Some(link) = self.borrow(first, node, cx)
            {
                for id in self.calls.requests_of(first.call) {
                    if let Some(State::Queued(queue, send_as)) = self.calls.state(id)
                        && queue == QueueId::Pool(node)
                    {
                        self.withdraw(id);
                        self.enqueue(id, QueueId::Link(link), send_as, cx);
                    }
                }
            }
        }
    }

    /// Routes a blocking command afresh, since it has taken nothing and has time left. Those who wait
    /// for the pool have their turn first.
    pub(super) fn block_again(&mut self, id: RequestId, link: LinkId, cx: &mut Context) {
        let is_wanted = self.nodes[link.node].has_pool_waiters();
        if is_wanted && self.calls.get(id.call).is_some_and(Call::is_only_blocked) {
            self.give_back_all(id.call, cx);
        }
        self.hold(id, Target::Owner, cx.now());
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
        let node = self.nodes.edit(link.node);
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
