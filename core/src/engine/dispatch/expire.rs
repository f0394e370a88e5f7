//! Calls that end early: at their deadline, at their caller's wish, or with the engine.

use alloc::{format, vec::Vec};

use super::{Call, Dispatcher};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, QueueId};
use crate::engine::request::{State, Via};
use crate::{Address, Error, ErrorKind, Instant};

impl Dispatcher {
    /// Some calls whose deadlines have passed, each of which must then be [expired](Self::expire).
    pub(in crate::engine) fn overdue_calls(&mut self, cx: &mut Context) -> Vec<CallId> {
        self.calls.handle_timeout(cx)
    }

    /// Makes a call end by `deadline`.
    pub(in crate::engine) fn cap_deadline(&mut self, id: CallId, deadline: Instant) {
        self.calls.cap_deadline(id, deadline);
    }

    /// Makes every call end within a request timeout, and those that wait for data within a slice.
    pub(in crate::engine) fn begin_closing(&mut self, cx: &mut Context) {
        self.is_closing = true;
        for id in Vec::from_iter(self.calls.unfinished().map(|(id, _)| id)) {
            let slice_ends_at = self.calls.get(id).and_then(|call| call.slice_ends_at(cx.now()));
            let from = slice_ends_at.unwrap_or_default().max(cx.now());
            self.calls.cap_deadline(id, from + cx.config().request_timeout);
            for id in self.calls.requests_of(id) {
                let list = self.calls.get(id.call).and_then(|call| call.requests().as_list());
                let request = list.and_then(|list| list.get(id.index as usize));
                match request.filter(|it| it.body().waits_for_data()).map(|it| it.state()) {
                    Some(State::Sent(link, _)) if slice_ends_at.is_none() => {
                        self.nodes.edit(link.node).end_blocking(link.key, cx)
                    }
                    Some(State::Sent(..) | State::Confirming(..)) | None => {}
                    Some(_) => self.fail(id, Error::closed(), cx),
                }
            }
        }
    }

    /// Fails all that is left of a call whose deadline has passed, saying what each part waited for.
    /// `no_topology` is why calls cannot be started, if they cannot.
    pub(in crate::engine) fn expire(
        &mut self,
        id: CallId,
        no_topology: Option<&Error>,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get(id).filter(|call| !call.is_finished()) else { return };
        let after = format!("timed out after {:?}", call.deadline() - call.started());
        let explain = |doing: &str, cause: Option<&Error>| match cause {
            Some(it) => {
                it.clone().with_kind(ErrorKind::Timeout).context(format!("{after} {doing}"))
            }
            None => Error::new(ErrorKind::Timeout, format!("{after} {doing}")),
        };
        let (last_error, via, written) =
            (call.last_error().cloned(), call.via(), call.was_written());
        if !call.is_running() {
            let error = explain("before it could be sent", last_error.as_ref().or(no_topology));
            return self.resolve(id, Err(error), cx);
        }
        for request in self.calls.requests_of(id) {
            let error = match self.calls.state(request) {
                None | Some(State::Done(_)) => continue,
                Some(State::Sent(..)) => explain("waiting for the reply", None),
                Some(State::Confirming(..)) => explain("waiting for that", None),
                Some(State::Queued(queue @ QueueId::Pool(_), _)) => explain(
                    "waiting for a connection",
                    Some(
                        last_error
                            .as_ref()
                            .filter(|it| it.kind() == ErrorKind::Connect)
                            .unwrap_or(&Self::no_room(queue)),
                    ),
                ),
                Some(State::Queued(QueueId::Link(link), _)) => match self.nodes.link(link) {
                    Some(link) if !link.is_established() => {
                        explain("waiting for a connection", link.last_error())
                    }
                    Some(link) if link.is_confirming() => {
                        explain("behind earlier writes that replicas had not confirmed", None)
                    }
                    _ => explain("in the node's queue", last_error.as_ref()),
                },
                Some(State::Unrouted | State::Held | State::Expired(_)) => {
                    explain("waiting to be sent", last_error.as_ref())
                }
            };
            self.fail(request, error, cx);
        }
        if let (Via::Lease(lease), true) = (via, written) {
            self.break_lease(lease, cx);
        }
    }

    /// Forgets a call, leaving nothing of it in any queue, and gives it back as it is.
    pub(in crate::engine) fn cancel(&mut self, id: CallId, cx: &mut Context) -> Option<Call> {
        for request in self.calls.requests_of(id) {
            self.note_doubt(request, cx);
            self.withdraw(request);
        }
        let mut call = self.calls.remove(id)?;
        call.take_borrowed().into_iter().for_each(|link| self.give_back(link, cx));
        if let Via::Lease(lease) = call.via()
            && call.indices().any(|index| matches!(call.state(index), Some(State::Sent(..))))
        {
            self.break_lease(lease, cx);
        }
        if let Some(lease) = call.lease() {
            self.release(lease, cx);
        }
        Some(call)
    }

    /// Forgets a call of an engine that has shut down, which holds nothing but its result.
    pub(in crate::engine) fn forget(&mut self, id: CallId) -> Option<Call> {
        self.calls.remove(id)
    }

    /// Closes the subscriber connection to a node, and cancels what was asked on it.
    pub(in crate::engine) fn close_subscriber(&mut self, node: &Address, cx: &mut Context) {
        let Some(id) = self.nodes.find(node).and_then(|node| node.subscriber_link()) else {
            return;
        };
        let in_flight = self.nodes.link(id).into_iter().flat_map(|link| link.in_flight());
        let requests: Vec<_> = in_flight.chain(self.queued_in(QueueId::Link(id))).collect();
        requests.into_iter().for_each(|request| drop(self.cancel(request.call, cx)));
        self.nodes.edit(id.node).remove_link(id.key, cx);
    }

    /// Fails every call with `error`, and closes every connection.
    pub(in crate::engine) fn shut_down(&mut self, error: &Error, cx: &mut Context) {
        // With no time left, none of them asks `WAIT` again.
        self.calls.cap_deadlines(cx.now());
        for id in Vec::from_iter(self.calls.unfinished().map(|(id, _)| id)) {
            if self.calls.get(id).is_some_and(|call| call.is_running()) {
                self.calls
                    .requests_of(id)
                    .for_each(|request| self.fail(request, error.clone(), cx));
            } else {
                self.resolve(id, Err(error.clone()), cx);
            }
        }
        self.nodes.shut_down(cx);
    }
}
