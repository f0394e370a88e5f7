//! Writing a link's queue to its connection, and noting what comes back.

use alloc::vec::Vec;
use core::{mem, time::Duration};

use super::silence::Silence;
use super::{Link, LinkRole, Open, State};
use crate::Instant;
use crate::connection::{Connection, Transmit};
use crate::engine::context::Context;
use crate::engine::ids::RequestId;
use crate::engine::nodes::confirmer::Confirmer;
use crate::engine::nodes::congestion::{Findings, Head};
use crate::engine::nodes::queue::{Entry, Queue};
use crate::engine::nodes::session::Session;
use crate::engine::nodes::writer::{Rounds, Writer};
use crate::engine::output::Action;

impl Link {
    #[inline]
    pub(in crate::engine::nodes) fn queue_mut(&mut self) -> &mut Queue {
        &mut self.queue
    }

    #[inline]
    pub(in crate::engine::nodes) fn connection_mut(
        &mut self,
    ) -> Option<&mut Connection<RequestId>> {
        self.open_mut().map(|open| &mut open.connection)
    }

    pub(in crate::engine::nodes) fn session_mut(&mut self) -> Option<&mut Session> {
        self.open_mut().map(|open| &mut open.session)
    }

    #[inline]
    pub(super) fn open_mut(&mut self) -> Option<&mut Open> {
        if let State::Open(open) = &mut self.state { Some(open) } else { None }
    }

    #[inline]
    pub(in crate::engine::nodes) fn is_write_requested(&self) -> bool {
        self.open().is_some_and(|open| open.write_requested)
    }

    /// Until when the queued requests are held back to be written together, if they are.
    #[inline]
    pub(in crate::engine::nodes) fn coalesce_until(&self, now: Instant) -> Option<Instant> {
        let connection = self.connection().filter(|_| !self.queue.is_empty())?;
        connection.coalesce_until(now, self.queue.bytes())
    }

    #[inline]
    fn holds_requests(&self, now: Instant) -> bool {
        // Behind a large reply a write would be stuck. In the queue it can still go to another link.
        let spares_writes =
            self.role == LinkRole::Shared && !self.queue.is_repeatable() && self.has_large_head();
        spares_writes
            || self.is_retiring()
            || self.coalesce_until(now).is_some()
            || self.confirmer().is_some_and(Confirmer::holds_requests) && !self.is_queueing()
    }

    /// Asks the driver to write, if there is anything that may leave now.
    pub(in crate::engine::nodes) fn request_write(&mut self, cx: &mut Context) {
        let is_due = !self.queue.is_empty() && !self.holds_requests(cx.now());
        let has_round = self.next_round_at().is_some_and(|at| at <= cx.now());
        let Some(Open { id, connection, write_requested, .. }) = self.open_mut() else { return };
        let has_work = connection.has_control_commands()
            || has_round
            || (is_due && connection.accepts_requests());
        if has_work && !mem::replace(write_requested, true) {
            cx.act(Action::Write(*id));
        }
    }

    /// Fills the empty `out` with the connection's own commands, and then has `fill` add requests.
    pub(in crate::engine::nodes) fn write(
        &mut self,
        out: &mut Transmit,
        cx: &Context,
        fill: impl FnOnce(&mut Writer<'_>),
    ) {
        let is_held = self.holds_requests(cx.now());
        let has_writes = !self.queue.is_repeatable();
        let needs_check = has_writes
            && self.connection().is_some_and(Connection::is_unproven)
            && self.takes_pings();
        let needs_scratch_keys = self.needs_scratch_keys();
        let State::Open(open) = &mut self.state else { return };
        let Open { connection, session, confirmer, .. } = &mut **open;
        if needs_check {
            connection.check();
        }
        let was_idle = connection.bytes_in_flight() == 0;
        connection.begin_transmit(cx.now(), out);
        let control_bytes = out.len();
        if connection.accepts_requests() && !is_held {
            let importing = matches!(self.role, LinkRole::Leased { asking: true, .. });
            let rounds = Rounds { confirmer, needs_scratch_keys, purpose: self.role.purpose() };
            let link = (&mut self.queue, session, rounds);
            fill(&mut Writer::new(connection, link, importing, out, cx));
        }
        let has_requests = out.len() > control_bytes;
        if has_requests {
            connection.end_transmit(cx.now());
        }
        self.write_round(has_requests, out, cx.now());
        let State::Open(open) = &mut self.state else { return };
        if has_requests && has_writes {
            open.write_history.handle_write(cx.now());
        }
        open.write_requested = !out.is_empty();
        if open.write_requested && was_idle && self.role == LinkRole::Shared {
            open.probed_at = Some(cx.now());
        }
    }

    /// Takes the requests that the socket has seen nothing of out of `out`. Those for which
    /// `requeue` gives an entry go back to the head of the queue.
    pub(in crate::engine::nodes) fn retract(
        &mut self,
        now: Instant,
        out: &mut Transmit,
        requeue: impl FnMut(RequestId) -> Option<Entry>,
    ) {
        let Some(open) = self.open_mut() else { return };
        open.write_requested = true;
        if open.connection.retract_round(out) {
            open.confirmer.iter_mut().for_each(|confirmer| confirmer.handle_retracted());
        }
        let newest_first: Vec<_> = open.connection.retract(now, out);
        if !newest_first.is_empty() {
            open.session.forget_preambles();
        }
        newest_first.into_iter().filter_map(requeue).for_each(|it| self.queue.push_front(it));
    }

    /// Notes that a request was answered, so the connection was worth making.
    #[inline]
    pub(in crate::engine::nodes) fn handle_reply(&mut self) {
        self.open_mut().into_iter().for_each(|open| open.has_served = true);
    }

    /// Notes that a read of `consumed` bytes has left `head` next.
    #[inline]
    pub(in crate::engine::nodes) fn handle_read(
        &mut self,
        now: Instant,
        consumed: usize,
        head: Option<Head>,
    ) -> Findings {
        let Some(Open { connection, congestion, .. }) = self.open_mut() else {
            return Findings::default();
        };
        congestion.handle_read(
            now,
            consumed,
            head.zip(connection.next_reply().map(|(_, size)| size)),
        )
    }

    /// Notes that a read has been dealt with. Returns the round trip that it ends, if any.
    #[inline]
    pub(in crate::engine::nodes) fn handle_activity(&mut self, now: Instant) -> Option<Duration> {
        let open = self.open_mut()?;
        open.connection.handle_activity(now);
        (open.heard_at, open.silence) = (now, Silence::default());
        if open.connection.in_flight_count() == 0 {
            open.session.handle_idle();
            open.write_history.handle_idle();
        }
        open.connection.nudge(!open.session.may_be_in_multi());
        open.probed_at.take().map(|since| now - since)
    }
}

#[cfg(feature = "sim")]
impl Link {
    pub(in crate::engine::nodes) fn audit(&self, now: Instant) {
        let Some(Open { connection, write_requested, .. }) = self.open() else { return };
        connection.audit();
        // With nothing in flight, no reply would come to have the queue looked at again.
        let could_write = self.queue.front().is_some()
            && !self.queue.is_empty()
            && connection.accepts_requests()
            && !self.holds_requests(now)
            && !self.owes_replies();
        ensure!(
            *write_requested || !could_write,
            "requests wait, and the driver has not been told"
        );
    }
}
