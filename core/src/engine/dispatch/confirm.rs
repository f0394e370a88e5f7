//! Holding a write's result back until replicas have confirmed it.

use alloc::vec::Vec;

use super::jobs::Task;
use super::{Deferred, Dispatcher};
use crate::command::Body;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LinkId, NodeId, QueueId, RequestId};
use crate::engine::nodes::{Fence, Incident, RoundEnd, Trial, Waiter};
use crate::engine::request::{Acks, State};
use crate::engine::router::Router;
use crate::redirect::Repair;
use crate::{Error, ErrorKind, Value};

/// One write.
impl Dispatcher {
    /// Has a request in flight wait for a round, if it has to. Otherwise it gives its `reply` back.
    pub(super) fn await_confirmation(
        &mut self,
        id: RequestId,
        link: LinkId,
        reply: Value,
        cx: &mut Context,
    ) -> Option<Value> {
        let Some(call) = self.calls.get_mut(id.call) else { return Some(reply) };
        let Some((quorum, request)) = call.quorum_of(id.index) else { return Some(reply) };
        let (body, mut node) = (request.body(), self.nodes.traffic(link.node));
        if !has_effect(body, &reply) || node.link(link.key).is_some_and(|it| it.is_queueing()) {
            return Some(reply);
        }
        let fence = node.fence_need(link.key, quorum, body.waits_for_data());
        let waiter = Waiter { id, quorum, deadline: call.deadline(), fence };
        node.await_confirmation(link.key, waiter, || {
            fence_for([body], link.node, &self.router, cx.entropy())
        });
        drop(node);
        if call.mark_confirming(id.index, reply, link, cx.now()) {
            self.deferred.push_back(Deferred::ReleaseHeld(id.call));
        }
        self.limit_confirmation(id.call, cx);
        None
    }

    pub(super) fn limit_confirmation(&mut self, id: CallId, cx: &Context) {
        if let Some(deadline) = self.calls.get(id).and_then(|it| it.confirmation_deadline(cx.now()))
        {
            self.calls.cap_deadline(id, deadline);
        }
    }

    /// Gives a write that waits for a round its reply.
    pub(super) fn confirm(&mut self, id: RequestId, link: LinkId, acks: Acks, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let reply = call.end_confirming(id.index, acks, cx.now()).unwrap_or_default();
        self.nodes.traffic(link.node).count(Incident::Confirmed);
        self.finish_request(id, Ok(reply), Some(link.node), cx);
    }

    /// Fails a write that waits for a round. It has run, so it is never sent again.
    pub(super) fn fail_unconfirmed(&mut self, id: RequestId, cause: &Error, cx: &mut Context) {
        self.note_doubt(id, cx);
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let (Some(State::Confirming(link, acks)), Some(quorum)) =
            (call.state(id.index), call.quorum())
        else {
            return;
        };
        let error = quorum.missed(acks, call.end_confirming(id.index, acks, cx.now()), cause);
        let node = self.nodes.edit(link.node);
        node.count(Incident::Unconfirmed);
        let error = error.during(call.unpack()[id.index as usize].body().name()).at(node.address());
        self.finish_request(id, Err(error), Some(link.node), cx);
    }

    /// Notes that a request is being given up or sent again, if it may have run without its quorum.
    pub(super) fn note_doubt(&mut self, id: RequestId, cx: &Context) {
        if let Some((quorum, request)) =
            self.calls.get(id.call).and_then(|it| it.quorum_of(id.index))
            && let State::Sent(link, _) | State::Confirming(link, _) = request.state()
        {
            self.nodes.edit(link.node).handle_doubt(quorum, cx);
        }
    }
}

/// All the writes of a link.
impl Dispatcher {
    pub(super) fn handle_round(&mut self, link: LinkId, replies: &[Value], cx: &mut Context) {
        let end = self.nodes.edit(link.node).handle_round(link.key, replies, cx);
        match end {
            RoundEnd::Nothing => {}
            RoundEnd::Confirmed { waiters, acks, .. } => {
                self.run(Task::Confirm(link, acks), waiters.iter().map(|it| it.id).collect(), cx)
            }
            RoundEnd::Short { waiters, acks, is_deposed, .. } => {
                self.note_acks(link, &waiters, acks);
                if is_deposed {
                    self.handle_deposed(link, cx);
                }
            }
            RoundEnd::Failed { waiters, error } => {
                let has_lapsed = error.code() == Some("NOAUTH");
                self.give_up(link, waiters, error, cx);
                if has_lapsed && self.nodes.link(link).is_some() {
                    self.repair(Repair::Reconnect, link, cx);
                }
            }
            RoundEnd::Unfenced { fence, error } => {
                let owns = |slot| self.router.may_write(slot, link.node);
                let next = fence.retry(error.code().unwrap_or_default(), owns, cx.entropy());
                if next.is_none() {
                    self.report_refusal(link, error.clone(), cx);
                }
                let lost = self.nodes.edit(link.node).replace_fence(link.key, next);
                self.give_up(link, lost, error, cx);
            }
            RoundEnd::Unsupported { trial, error } => self.refuse(link, trial, error, cx),
        }
        if self.nodes.link(link).is_some() {
            let is_gone = |it: &Waiter| !self.calls.is_confirming_on(it.id, link);
            self.nodes.edit(link.node).remove_waiters(link.key, is_gone);
        }
    }

    fn note_acks(&mut self, link: LinkId, waiters: &[Waiter], acks: Acks) {
        for &Waiter { id, .. } in waiters {
            if self.calls.is_confirming_on(id, link) {
                self.calls
                    .get_mut(id.call)
                    .into_iter()
                    .for_each(|it| it.note_acks(id.index, link, acks));
            }
        }
    }

    pub(super) fn handle_deposed(&mut self, link: LinkId, cx: &mut Context) {
        if self.nodes.link(link).is_some() {
            self.give_up_all(link, "another primary has taken its place", cx);
        }
    }

    /// Fails the writes that a lease's own `MULTI` keeps from being confirmed.
    pub(super) fn check_confirmable(&mut self, link: LinkId, cx: &mut Context) {
        if self.nodes.link(link).is_some_and(|link| link.cannot_confirm()) {
            self.give_up_all(link, "the `MULTI` behind it would only queue a `WAIT`", cx);
        }
    }

    fn give_up_all(&mut self, link: LinkId, reason: &'static str, cx: &mut Context) {
        let waiters = self.nodes.edit(link.node).remove_waiters(link.key, |_| true);
        self.give_up(link, waiters, Error::new(ErrorKind::Unconfirmed, reason), cx);
    }

    fn give_up(&mut self, link: LinkId, waiters: Vec<Waiter>, cause: Error, cx: &mut Context) {
        self.run(Task::Unconfirm(link, cause), waiters.iter().map(|it| it.id).collect(), cx);
    }

    /// Fails the calls in the link's queue that the server could not confirm, before they are written.
    fn refuse(&mut self, link: LinkId, trial: Trial, error: Error, cx: &mut Context) {
        let queue = QueueId::Link(link);
        let mut ids = self.queued_in(queue);
        ids.retain(|id| {
            self.calls.get(id.call).is_some_and(|it| it.quorum() == Some(trial.quorum))
        });
        let error = match trial.quorum.needs_fsync() {
            true => error.context(
                "it was not sent, since `wait_fsync` needs WAITAOF (Redis 7.2 or Valkey), permission \
                 to run it, and `appendonly yes`",
            ),
            false => error.context(
                "it was not sent, since `wait_replicas` needs WAIT, and permission to run it",
            ),
        };
        self.run(Task::Fail(queue, error.with_kind(ErrorKind::Config)), ids.into(), cx);
    }
}

/// A fence on `node`, named after the first key of `bodies`.
pub(super) fn fence_for<'a>(
    bodies: impl IntoIterator<Item = &'a Body>,
    node: NodeId,
    router: &Router,
    entropy: u32,
) -> Fence {
    let key = bodies.into_iter().flat_map(Body::commands).find_map(|it| it.keys().next());
    Fence::near(key.unwrap_or_default(), |slot| router.may_write(slot, node), entropy)
}

/// A pop that has timed out, and a transaction whose watched key has changed, have done nothing.
fn has_effect(body: &Body, reply: &Value) -> bool {
    !reply.is_null() || !(body.waits_for_data() || body.name() == "EXEC")
}
