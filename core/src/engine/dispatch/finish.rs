//! Giving requests their results, and telling a call's owner when it has them all.

use super::call::{Call, Owner};
use super::{Deferred, Dispatcher};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{CallId, NodeId, RequestId};
use crate::engine::nodes::{Incident, Node};
use crate::engine::request::{State, Via};
use crate::{Error, ErrorKind, Outcome, Value};

impl Dispatcher {
    /// Gives a request in flight the result that its node answered with.
    pub(super) fn finish_answered(
        &mut self,
        id: RequestId,
        result: Result<Value, Error>,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let Some(State::Sent(link, send_as)) = call.state(id.index) else { return };
        if result.as_ref().is_ok_and(Value::is_null) && call.end_slice(id.index, cx.now()) {
            return self.block_again(id, link, cx);
        }
        let waits = call.quorum().is_some();
        if call.via() == Via::NewLease {
            self.open_lease(id, link, send_as);
        }
        let result = match result {
            Ok(reply) if waits => match self.await_confirmation(id, link, reply, cx) {
                Some(reply) => Ok(reply),
                None => return,
            },
            result => result,
        };
        self.finish_request(id, result, Some(link.node), cx);
    }

    /// Unpacks the call, and fails a request wherever it stands.
    #[cold]
    pub(super) fn fail(&mut self, id: RequestId, error: Error, cx: &mut Context) {
        if let Some(State::Confirming(..)) = self.calls.state(id) {
            return self.fail_unconfirmed(id, &error, cx);
        }
        self.note_doubt(id, cx);
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let Some(request) = call.unpack().get(id.index as usize).filter(|it| !it.is_done()) else {
            return;
        };
        let (node, outcome) = match request.state() {
            State::Queued(queue, _) => (Some(queue.node()), request.tried().outcome()),
            State::Sent(link, _) => (Some(link.node), Outcome::Unknown),
            State::Expired(node) => (self.nodes.get(node).map(Node::id), request.tried().outcome()),
            _ => (None, request.tried().outcome()),
        };
        let mut error = error.with_outcome(outcome).during(request.body().name());
        if let Some(mut node) = node.map(|node| self.nodes.traffic(node)) {
            if error.kind() == ErrorKind::Timeout {
                node.count(Incident::Timeout);
            }
            if matches!(request.state(), State::Sent(..)) && !request.body().is_read() {
                node.count(Incident::UnknownOutcome);
            }
            error = error.at(node.address());
        }
        self.withdraw(id);
        self.finish_request(id, Err(error), None, cx);
    }

    /// Gives a request that is in no queue its result. `by` is the node that answered, if one did.
    pub(super) fn finish_request(
        &mut self,
        id: RequestId,
        result: Result<Value, Error>,
        by: Option<NodeId>,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        if call.finish_request(id.index, result, by) {
            self.deferred.push_back(Deferred::ReleaseHeld(id.call));
        }
        if call.has_all_results() {
            self.finish_call(id.call, cx);
        } else if call.quorum().is_some() {
            self.limit_confirmation(id.call, cx);
        }
    }

    /// Ends a call all of whose requests have their results, unless it must ask `WAIT` again.
    pub(super) fn finish_call(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id) else { return };
        if call.replan_waits(cx.now(), |node| self.nodes.get(node).map(Node::address)) {
            return self.deferred.push_back(Deferred::Route(id));
        }
        Self::announce(id, call, cx);
        self.give_back_all(id, cx);
    }

    /// Gives a call that was never started its result, unless it has one.
    pub(in crate::engine) fn resolve(
        &mut self,
        id: CallId,
        result: Result<Value, Error>,
        cx: &mut Context,
    ) {
        if let Some(call) = self.calls.get_mut(id).filter(|call| !call.is_finished()) {
            call.resolve(result);
            Self::announce(id, call, cx);
        }
    }

    #[inline]
    pub(super) fn announce(id: CallId, call: &mut Call, cx: &mut Context) {
        call.mark_finished();
        if call.owner() != Owner::User {
            return cx.notify(Notice::Answered(id));
        }
        if !call.requests().is_read_only() && cx.config().cache.is_some() {
            cx.notify(Notice::Wrote(id));
        }
        cx.complete(id);
    }
}
