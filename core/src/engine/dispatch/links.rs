//! What becomes of all the requests of a queue or a connection, when a node asks or a socket ends.

use alloc::{collections::VecDeque, vec::Vec};

use super::Dispatcher;
use super::jobs::Task;
use crate::connection::Purpose;
use crate::engine::context::Context;
use crate::engine::ids::{LinkId, QueueId, RequestId};
use crate::engine::nodes::{Effect, Link, LinkRole, replaced_error};
use crate::engine::output::NodeRole;
use crate::engine::request::{SendAs, State};
use crate::redirect::Setback;
use crate::{Error, ErrorKind};

impl Dispatcher {
    pub(super) fn apply(&mut self, effects: impl IntoIterator<Item = Effect>, cx: &mut Context) {
        for effect in effects {
            match effect {
                Effect::Close(link, error) => self.close(link, error, cx),
                Effect::CloseIfReading(link, error) => {
                    let reads = |id: RequestId| {
                        self.calls.get(id.call).is_none_or(|it| it.requests().is_read_only())
                    };
                    if self.nodes.link(link).is_some_and(|link| link.in_flight().all(reads)) {
                        self.close(link, error, cx);
                    }
                }
                Effect::Refused(link, error) => self.handle_refused(link, error, cx),
                Effect::Requeue(queue) => self.requeue(queue, cx),
                Effect::Bypass(link) => self.repeat_reads(link, cx),
                Effect::Congested(link) => self.handle_congested(link, cx),
                Effect::Retired(link) => self.handle_retired(link, cx),
                Effect::Deposed(link) => self.handle_deposed(link, cx),
                Effect::ServePool(node) => self.serve_pool_waiters(node, cx),
            }
        }
    }

    /// Lets a pooled link that is to be replaced answer what it owes, if it will do so within a slice.
    fn handle_retired(&mut self, id: LinkId, cx: &mut Context) {
        self.apply([Effect::CloseIfReading(id, replaced_error())], cx);
        let blocked = self
            .nodes
            .link(id)
            .filter(|link| link.is_blocked())
            .and_then(|it| it.in_flight().next());
        let call = blocked.and_then(|request| self.calls.get(request.call));
        if call.is_some_and(|call| call.waits_for_data() && call.slice_ends_at(cx.now()).is_none())
        {
            self.nodes.edit(id.node).end_blocking(id.key, cx);
        }
    }

    /// Routes afresh whatever is queued for a node that is suspect, or is not a primary.
    pub(in crate::engine) fn reroute(&mut self, cx: &mut Context) {
        let unfit = self.nodes.iter().filter(|node| !node.is_healthy_primary());
        let queues: Vec<_> = unfit.flat_map(|node| node.busy_queues()).collect();
        queues.into_iter().for_each(|queue| self.requeue(queue, cx));
    }

    /// Routes afresh whatever waits in `queue`.
    pub(super) fn requeue(&mut self, queue: QueueId, cx: &mut Context) {
        let (task, ids) = (Task::Requeue(queue), self.take_queued(queue));
        let is_own =
            |link| self.nodes.link(link).is_some_and(|it| it.role().purpose() != Purpose::Shared);
        match queue {
            // Its owner may close it at any step, and must then find all that it has asked.
            QueueId::Link(link) if is_own(link) => {
                ids.into_iter().for_each(|id| self.run_one(&task, id, cx))
            }
            _ => self.run(task, ids, cx),
        }
    }

    fn take_queued(&mut self, queue: QueueId) -> VecDeque<RequestId> {
        match self.nodes.queue(queue) {
            Some(_) => self.nodes.edit(queue.node()).take_queued(queue),
            None => VecDeque::new(),
        }
    }

    /// The requests that wait in `queue`, in order.
    pub(super) fn queued_in(&self, queue: QueueId) -> Vec<RequestId> {
        let ids = self.nodes.queue(queue).into_iter().flat_map(|queue| queue.ids());
        ids.filter(|&id| self.calls.is_queued(id, queue)).collect()
    }

    /// Ends a link's connection, or its dial, and deals with the requests that it had.
    pub(super) fn close(&mut self, id: LinkId, error: Error, cx: &mut Context) {
        let Some(link) = self.nodes.link(id).filter(|link| !link.is_down()) else { return };
        let mut error = error.at(self.nodes[id.node].address());
        if link.is_on_trial() {
            error = error
                .context("it was asked whether it has WAIT or WAITAOF, which a proxy may lack");
        }
        if !link.is_established() {
            return self.handle_failed_dial(id, error, cx);
        }
        let is_shared = link.role().purpose() == Purpose::Shared;
        if let LinkRole::Borrowed(call, _) = link.role()
            && let Some(call) = self.calls.get_mut(call)
        {
            call.handle_reconnect();
        }
        let mut in_flight = self.nodes.edit(id.node).disconnect(id.key, &error, cx);
        if error.kind() == ErrorKind::Protocol
            && let Some(first) = in_flight.pop_front()
        {
            self.run_one(&Task::Setback(id, Setback::Unreadable, error.clone()), first, cx);
        }
        let lost = Task::Setback(id, Setback::Lost, error.with_kind(ErrorKind::ConnectionLost));
        match is_shared {
            true => self.run(lost, in_flight, cx),
            false => in_flight.into_iter().for_each(|request| self.run_one(&lost, request, cx)),
        }
        self.requeue(QueueId::Link(id), cx);
    }

    fn handle_failed_dial(&mut self, link: LinkId, mut error: Error, cx: &mut Context) {
        if error.kind() == ErrorKind::ConnectionLost {
            error = error.with_kind(ErrorKind::Connect).context(
                "the handshake was cut short (a TLS server needs rediss://, and a proxy that \
                 hangs up on HELLO needs protocol=resp2)",
            );
        }
        let effects = self.nodes.edit(link.node).fail_dial(link.key, &error, cx);
        self.apply(effects, cx);
    }

    /// The queued requests wait for the next dial, unless that is of no use to them.
    fn handle_refused(&mut self, link: LinkId, error: Error, cx: &mut Context) {
        let Some(role) = self.nodes.link(link).map(Link::role) else { return };
        let (queue, mut ids) =
            (QueueId::Link(link), self.nodes.edit(link.node).take_bound(link.key));
        let is_importer =
            |&id: &RequestId| self.calls.state(id) == Some(State::Queued(queue, SendAs::Importer));
        let follows_ask = ids.iter().any(is_importer);
        ids.retain(|id| !is_importer(id));
        if cx.is_permanent(&error) {
            let ids = self.take_queued(queue);
            return self.run(Task::Fail(queue, error), ids, cx);
        }
        self.run(Task::Fail(queue, error.clone()), ids, cx);
        if let LinkRole::Borrowed(id, _) = role
            && self.nodes[link.node].is_reachable()
            && let Some(call) =
                self.calls.get_mut(id).filter(|it| it.borrowed_from(link.node) == Some(link))
        {
            // The server is full, so the call waits for one of the connections that there are.
            call.handle_returned(link);
            call.set_last_error(error);
            self.requeue(queue, cx);
            self.give_back(link, cx);
        } else if follows_ask || self.nodes[link.node].role() != NodeRole::Primary {
            // Their slots may be served elsewhere. No map tells of a migration that was called off.
            self.requeue(queue, cx);
        }
    }
}
