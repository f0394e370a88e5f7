//! Requests that did not get their answer. `redirect::decide` rules, and this carries it out.

use alloc::format;

use super::call::{Owner, Preamble, Weight};
use super::{Deferred, Dispatcher};
use crate::command::Body;
use crate::config::{Retry, WhenDown};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{CallId, LinkId, QueueId, RequestId};
use crate::engine::nodes::{Incident, LinkRole};
use crate::engine::request::{SendAs, State, Via};
use crate::redirect::{Attempt, Decision, Next, Refusal, Repair, Setback, Target, decide};
use crate::{Error, ErrorKind, Instant, Outcome};

/// One request.
impl Dispatcher {
    /// Unpacks the call, asks what follows a setback to a request that is queued or in flight, and
    /// records the attempt. It also gives the error for the request's `ASKING`, if that was refused.
    fn decide(
        &mut self,
        id: RequestId,
        setback: &Setback,
        entropy: u32,
        cx: &Context,
    ) -> Option<(Decision, Option<Error>)> {
        let call = self.calls.get_mut(id.call)?;
        let (node, send_as) = match call.state(id.index)? {
            State::Queued(queue, send_as) => (queue.node(), send_as),
            State::Sent(link, send_as) => (link.node, send_as),
            _ => return None,
        };
        let (policy, via, deadline) = (*call.policy(), call.via(), call.deadline());
        // What the engine itself has addressed can go to the same node again, over a new connection.
        let is_question =
            matches!(call.owner(), Owner::Discovery | Owner::Members | Owner::Monitor);
        let asks_again =
            (is_question || call.was_fanned_out()) && *setback == Setback::Refused(Refusal::NoAuth);
        let preamble = call.take_preamble(id.index);
        let request = &call.unpack()[id.index as usize];
        // A transaction neither blocks nor stops half way.
        let command =
            if let Body::Command(command) = request.body() { Some(command) } else { None };
        let would_skip = !matches!(preamble, Some(Preamble::NotBlocked))
            && command.is_some_and(|it| !it.streams_from_end().is_empty());
        let may_have_acted = command.is_some_and(|command| match setback {
            Setback::Refused(Refusal::ReadOnly) => self.scripts.may_act_on_a_replica(command),
            Setback::Refused(Refusal::Unblocked) => command.may_act_before_blocking(),
            _ => false,
        });
        let may_repeat = policy.retry == Retry::AtLeastOnce || request.body().is_idempotent();
        let attempt = Attempt {
            node: self.nodes[node].address(),
            on_replica: send_as == SendAs::Replica,
            asking: send_as == SendAs::Importer,
            repeatable: may_repeat && !would_skip && !request.body().is_wait(),
            restartable: !may_have_acted && !would_skip,
            asking_refused: matches!(preamble, Some(Preamble::AskingRefused(_))),
            read_only: request.body().is_read(),
            pinned: request.is_pinned(via) && !asks_again,
            fails_when_down: policy.when_down == WhenDown::Fail,
            tried: request.tried(),
            max_attempts: policy.max_attempts,
            deadline,
        };
        let decision = decide(setback, &attempt, cx.now(), entropy);
        call.record_attempt(
            id.index,
            decision.tried,
            *setback == Setback::Refused(Refusal::NoScript),
        );
        Some((
            decision,
            if let Some(Preamble::AskingRefused(error)) = preamble { Some(error) } else { None },
        ))
    }

    /// Deals with a request in flight that was refused, or whose connection has ended.
    #[cold]
    pub(super) fn handle_setback(
        &mut self,
        id: RequestId,
        setback: Setback,
        error: Error,
        cx: &mut Context,
    ) {
        let Some(State::Sent(link, _)) = self.calls.state(id) else { return };
        let Some((decision, asking_error)) = self.decide(id, &setback, cx.entropy(), cx) else {
            return;
        };
        if matches!(setback, Setback::Lost | Setback::Unreadable) {
            self.note_doubt(id, cx);
        }
        let Some(call) = self.calls.get_mut(id.call).filter(|_| decision.next != Next::Wait) else {
            return;
        };
        let (max_attempts, node) = (call.policy().max_attempts, self.nodes.edit(link.node));
        if setback == Setback::Lost
            && call.via() == Via::Shared
            && call.unpack()[id.index as usize].body().is_read()
        {
            // Its reply may be what ended the connection, so it stays away from writes.
            call.weigh(Weight::Unsure);
            if decision.tried.max_in_flight() < usize::MAX {
                node.keep_reads_apart(cx);
            }
        }
        let body = call.unpack()[id.index as usize].body();
        if let Some(incident) = incident(&setback, &decision.next, body.is_read()) {
            node.count(incident);
        }
        if let Some(span) = decision.avoid_for {
            node.avoid_until(cx.now() + span);
        }
        if let Next::Resend { after, .. } = decision.next
            && !after.is_zero()
        {
            node.handle_backoff(cx.now(), cx.now() + after, body.size());
        }
        let error = if error.command().is_some() { error } else { error.during(body.name()) };
        let error = error.at(node.address()).with_outcome(decision.tried.outcome());

        match decision.next {
            Next::Resend { to, after } => {
                call.set_last_error(error);
                self.hold(id, to, cx.now() + after);
            }
            Next::Wait => {}
            Next::Fail { outcome, .. } if self.is_closing && body.waits_for_data() => {
                let error = Error::closed().during(body.name()).at(self.nodes[link.node].address());
                self.finish_request(id, Err(error.with_outcome(outcome)), None, cx);
            }
            Next::Fail { kind, outcome, transient } => {
                let is_stream_read =
                    body.commands().iter().any(|it| !it.streams_from_end().is_empty());
                let error = match error.with_kind(kind).with_outcome(outcome) {
                    error if is_stream_read && outcome == Outcome::Unknown => {
                        error.context("sent again from `$`, it could skip entries")
                    }
                    error if transient => error.transient(),
                    error if kind == ErrorKind::Redirect => {
                        error.context(format!("still redirected after {max_attempts} attempts"))
                    }
                    error => error,
                };
                let error = match asking_error.filter(|_| kind == ErrorKind::Server) {
                    Some(cause) => {
                        let cause =
                            cause.context("the key's slot is migrating, and cannot be followed");
                        cause.at(self.nodes[link.node].address()).with_outcome(outcome)
                    }
                    None => error,
                };
                self.finish_request(id, Err(error), None, cx);
            }
        }
        self.repair(decision.repair, link, cx);
        if decision.close_connection && matches!(setback, Setback::Refused(_)) {
            let reason = "the server has changed role, and ends the connections that were blocked";
            self.close(link, Error::new(ErrorKind::ConnectionLost, reason), cx);
        }
    }

    /// Takes a request out of a queue that will not serve it, to be routed afresh.
    pub(super) fn handle_unsent(&mut self, id: RequestId, cx: &mut Context) {
        let Some(State::Queued(queue, _)) = self.calls.state(id) else { return };
        // Nothing was sent, so there is no backoff to jitter.
        let Some((decision, _)) = self.decide(id, &Setback::Unsent, 0, cx) else { return };
        self.withdraw(id);
        let Some(call) = self.calls.get_mut(id.call) else { return };
        // A `WAIT` stays with the writes that it is to cover.
        if let QueueId::Link(link) = queue
            && self.nodes.link(link).is_some_and(|it| {
                it.role() == LinkRole::Draining && !it.is_retiring() && it.is_established()
            })
            && call.unpack()[id.index as usize].body().is_wait()
        {
            call.bind(id.index, link);
        }
        let via = call.via();
        // The rest of its call may be in flight on a link that has been replaced.
        let has_one_way = call.unpack()[id.index as usize].is_pinned(via)
            && (via != Via::Shared || !call.was_written());
        match decision.next {
            // It has only one place to go, so it cannot be overtaken there.
            Next::Resend { to, .. } if has_one_way && !call.is_behind_held(id.index) => {
                self.route(id, &to, cx)
            }
            Next::Resend { to, after } => self.hold(id, to, cx.now() + after),
            // Its deadline has passed, and the sweep will say what it was waiting for.
            Next::Fail { .. } | Next::Wait => call.mark_expired(id.index, queue.node()),
        }
    }

    /// Sets a request aside, to be sent again no sooner than `until` and in its key's order.
    pub(super) fn hold(&mut self, id: RequestId, to: Target, until: Instant) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        if call.hold(id.index, to, until, self.router.topology()) {
            self.deferred.push_back(Deferred::ReleaseHeld(id.call));
        }
    }

    /// Sends those of a call's held requests whose turn has come.
    pub(super) fn release_held(&mut self, call: CallId, cx: &mut Context) {
        let Some(held) = self.calls.get_mut(call).filter(|it| cx.now() < it.deadline()) else {
            return;
        };
        let release = held.release_held(cx.now(), self.router.topology());
        self.backoffs.extend(release.wake_at.map(|at| (at, call)));
        for (index, to) in release.resend {
            self.route(RequestId { call, index }, &to, cx);
        }
        for index in release.overtaken {
            let reason = "it had to be sent again, and would then have run out of order with \
                          another of the pipeline's commands on its key";
            self.fail(RequestId { call, index }, Error::new(ErrorKind::OutOfOrder, reason), cx);
        }
    }

    pub(super) fn end_backoffs(&mut self, cx: &mut Context) {
        // One that begins in this loop ends later than now.
        while let Some(&(_, id)) = self.backoffs.first().filter(|(at, _)| *at <= cx.now())
            && cx.spend()
        {
            self.backoffs.pop_first();
            if let Some(call) = self.calls.get_mut(id) {
                call.handle_backoff_over();
                self.release_held(id, cx);
            }
        }
    }

    pub(super) fn repair(&mut self, repair: Repair, link: LinkId, cx: &mut Context) {
        match repair {
            Repair::None | Repair::Avoid => {}
            Repair::Refresh => {
                self.nodes.edit(link.node).handle_refusal(cx.now());
                cx.notify(Notice::Stale(None));
            }
            Repair::Patch(slot, to) => {
                if self.router.handle_moved(slot, &to, cx) {
                    self.sync_nodes(cx);
                }
                cx.notify(Notice::Rerouted);
                cx.notify(Notice::Stale(Some(to)));
            }
            Repair::Redial => {
                // The client is moving it already.
                if !self.nodes.link(link).is_some_and(|link| link.is_retiring()) {
                    self.nodes.edit(link.node).redial(cx);
                }
                cx.notify(Notice::Stale(None));
            }
            Repair::Reconnect => {
                let effects = self.nodes.edit(link.node).handle_auth_lost(link.key, cx);
                self.apply(effects, cx);
            }
        }
    }
}

/// What a setback counts as in the node's statistics.
fn incident(setback: &Setback, next: &Next, is_read: bool) -> Option<Incident> {
    match (setback, next) {
        (Setback::Refused(Refusal::Moved { .. } | Refusal::Ask { .. }), _) => {
            Some(Incident::Redirect)
        }
        (_, Next::Resend { .. }) => Some(Incident::Retry),
        (Setback::Lost | Setback::Unreadable, _) if !is_read => Some(Incident::UnknownOutcome),
        _ => None,
    }
}
