//! From a link's queue to its socket.

use alloc::vec::Vec;
use core::time::Duration;

use super::call::Call;
use super::confirm::fence_for;
use super::{Dispatcher, answer_time};
use crate::command::Body;
use crate::connection::{Outbound, Transmit};
use crate::engine::context::Context;
use crate::engine::ids::{ConnectionId, LinkId, QueueId, RequestId};
use crate::engine::nodes::{Entry, LinkRole, Needs, Writer};
use crate::engine::request::{Quorum, Request, SendAs, State, Via, WireForm};
use crate::engine::router::Router;

impl Dispatcher {
    /// Whether a write that is queued for the connection would fail if it turned out to be closed.
    pub(in crate::engine) fn has_unrepeatable(&self, connection: ConnectionId) -> bool {
        self.nodes.link(connection.link).is_some_and(|link| !link.queue().is_repeatable())
    }

    /// Whether the connection has requests unanswered.
    pub(in crate::engine) fn is_behind(&self, connection: ConnectionId) -> bool {
        self.nodes.link(connection.link).is_some_and(|link| link.owes_replies())
    }

    /// Fills the empty `out` from the connection's queue.
    pub(in crate::engine) fn poll_transmit(
        &mut self,
        connection: ConnectionId,
        out: &mut Transmit,
        cx: &mut Context,
    ) {
        let Some(link) = self.nodes.link_of(connection) else { return };
        let (is_cluster, mut passed_over) = (self.router.is_cluster(), Vec::new());
        self.nodes.traffic(link.node).write(link.key, out, cx, |writer| {
            while let Some(id) = writer.front() {
                let Some(call) = self.calls.get_mut(id.call) else {
                    writer.skip();
                    continue;
                };
                if write_packed(writer, id, link, call, cx)
                    || write_ordinary(writer, id, link, call, cx)
                {
                    continue;
                }
                let send_as = match call.state(id.index) {
                    Some(State::Queued(QueueId::Link(at), send_as)) if at == link => send_as,
                    _ => {
                        writer.skip();
                        continue;
                    }
                };
                let form = call.requests().wire_form(id.index);
                if !writer.has_room(form.size())
                    || writer.in_flight() >= call.max_in_flight(id.index)
                {
                    break;
                } else if call.is_behind_held(id.index) {
                    writer.skip();
                    passed_over.push(id);
                } else if call.deadline() <= cx.now() {
                    // The sweep will tell the caller. What matters here is that it is never written.
                    writer.discard(form.size());
                    call.mark_expired(id.index, link.node);
                } else if let Some(quorum) = call.quorum()
                    && !can_confirm(writer, quorum, (call, link), &self.router)
                {
                    break;
                } else {
                    if let Some((quorum, _)) = call.quorum_of(id.index) {
                        writer.confirm_next(quorum, form.size());
                    }
                    write_request(writer, id, (call, form), send_as, is_cluster, cx);
                    call.mark_sent(id.index, link, send_as);
                }
            }
        });
        passed_over.into_iter().for_each(|id| self.handle_unsent(id, cx));
    }

    /// Puts the requests that the socket has seen nothing of back at the head of the queue, where
    /// they can still expire, be cancelled or go to another node.
    pub(in crate::engine) fn handle_blocked(
        &mut self,
        connection: ConnectionId,
        out: &mut Transmit,
        cx: &mut Context,
    ) {
        let Some(link) = self.nodes.link_of(connection) else { return };
        let queue = QueueId::Link(link);
        self.nodes.traffic(link.node).retract(link.key, out, cx, |id| {
            let call = self.calls.get_mut(id.call)?;
            let State::Sent(_, send_as) = call.state(id.index)? else { return None };
            call.mark_queued(id.index, queue, send_as);
            let (size, repeatable) = (call.requests().size_of(id.index), call.is_repeatable());
            Some(Entry { id, size, repeatable })
        });
        if self.nodes.link(link).is_some_and(|link| link.role() == LinkRole::Draining) {
            self.requeue(queue, cx);
        }
    }
}

/// Whether the server has shown that it can confirm the call's writes. If not, it is asked.
fn can_confirm(
    writer: &mut Writer<'_>,
    quorum: Quorum,
    (call, link): (&Call, LinkId),
    router: &Router,
) -> bool {
    let fence = || {
        let bodies = call.requests().as_list().unwrap_or_default().iter().map(Request::body);
        let blocking = bodies.filter(|body| body.waits_for_data()).take(1);
        fence_for(blocking, link.node, router, 0)
    };
    writer.can_confirm(quorum, call.deadline(), call.waits_for_data().then_some(fence))
}

/// Fast path of the loop in `poll_transmit`: writes a packed call's commands, from `first` on, for as
/// long as nothing stands in their way. Returns whether it wrote any.
#[inline]
fn write_packed(
    writer: &mut Writer<'_>,
    first: RequestId,
    link: LinkId,
    call: &mut Call,
    cx: &Context,
) -> bool {
    let (deadline, mut next) = (call.deadline(), Some(first));
    while let Some(id) = next.filter(|it| it.call == first.call && cx.now() < deadline)
        && let Some(command) = call.requests().packed_for(id.index, link)
        && writer.has_room(command.len())
    {
        writer.write_encoded(id, command, deadline);
        call.mark_sent(id.index, link, SendAs::Owner);
        next = writer.front();
    }
    next != Some(first)
}

/// The same, for an ordinary command of a call that has met no setback.
#[inline]
fn write_ordinary(
    writer: &mut Writer<'_>,
    id: RequestId,
    link: LinkId,
    call: &mut Call,
    cx: &Context,
) -> bool {
    let is_direct = call.is_simple() && call.via() == Via::Shared && cx.takes_fast_paths();
    let request = call.requests().as_list().and_then(|list| list.get(id.index as usize));
    let is_queued = |it: &&Request| it.state() == State::Queued(QueueId::Link(link), SendAs::Owner);
    let Some(Body::Command(command)) = request.filter(is_queued).map(Request::body) else {
        return false;
    };
    let is_ordinary = is_direct && command.ordinary_slot().is_some();
    if !is_ordinary || !writer.has_room(command.size()) || call.deadline() <= cx.now() {
        return false;
    }
    writer.write_command(id, command, call.deadline());
    call.mark_sent(id.index, link, SendAs::Owner);
    true
}

fn write_request(
    writer: &mut Writer<'_>,
    id: RequestId,
    (call, form): (&Call, WireForm<'_>),
    send_as: SendAs,
    is_cluster: bool,
    cx: &Context,
) {
    match form {
        // Only `route_to_primaries` leaves a call packed, so this one needs no preamble.
        WireForm::Encoded(command) => writer.write_encoded(id, command, call.deadline()),
        WireForm::Body(body) => {
            let script = match body {
                // Finding out from NOSCRIPT would be too late: the commands behind would have run.
                Body::Command(command) if call.requests().len() > 1 => command.script(),
                _ => None,
            };
            let needs = Needs {
                script: script.map(|script| (id.call, script)),
                read_only: send_as == SendAs::Replica && is_cluster,
                asking: send_as == SendAs::Importer,
                stream_read: body.commands().first().filter(|_| body.block_time().is_some()),
            };
            let block_time = match body.block_time() {
                // It blocks, and does not say for how long.
                Some(Duration::ZERO) => call.deadline() - cx.now(),
                time => time.unwrap_or_default(),
            };
            // The call has no deadline, and must not keep a dead connection open for ever.
            let is_subscribing = call.via() == Via::Subscriber;
            let deadline =
                if is_subscribing { cx.now() + answer_time(cx) } else { call.deadline() };
            writer.write(Outbound { owner: id, body, deadline, block_time }, needs);
        }
    }
}
