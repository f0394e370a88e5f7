//! Moving requests from a link's queue into one write.

use alloc::boxed::Box;

use super::confirmer::{Confirmer, Trial};
use super::fence::Fence;
use super::queue::Queue;
use super::session::{Needs, Session};
use crate::command::Sink;
use crate::connection::{Connection, Outbound, Purpose, Transmit};
use crate::engine::context::Context;
use crate::engine::ids::RequestId;
use crate::engine::request::Quorum;
use crate::{Command, Instant};

/// About what a socket takes at once. More would only be copied out and taken back.
const TRANSMIT_BYTES: usize = 256 * 1024;

/// A link while it is being filled. Look at the [`front`](Self::front) request, and then write it,
/// [`skip`](Self::skip) it, [`discard`](Self::discard) it or stop.
pub(in crate::engine) struct Writer<'a> {
    connection: &'a mut Connection<RequestId>,
    queue: &'a mut Queue,
    session: &'a mut Session,
    rounds: Rounds<'a>,
    out: &'a mut Transmit,
    now: Instant,
    max_in_flight: usize,
    /// The link is a lease that was opened by following an `ASK`.
    importing: bool,
}

/// What a writer needs for writes that are to be confirmed.
pub(super) struct Rounds<'a> {
    pub(super) confirmer: &'a mut Option<Box<Confirmer>>,
    pub(super) needs_scratch_keys: bool,
    pub(super) purpose: Purpose,
}

/// Whether a round can be written now. On an exclusive link, what is in flight may open a `MULTI`.
pub(super) fn takes_round(
    purpose: Purpose,
    connection: &Connection<RequestId>,
    session: &Session,
) -> bool {
    purpose == Purpose::Shared || connection.in_flight().next().is_none() && !session.is_queueing()
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        connection: &'a mut Connection<RequestId>,
        (queue, session, rounds): (&'a mut Queue, &'a mut Session, Rounds<'a>),
        importing: bool,
        out: &'a mut Transmit,
        cx: &Context,
    ) -> Self {
        let (now, max_in_flight) = (cx.now(), cx.config().queue_bytes);
        Self { connection, queue, session, rounds, out, now, max_in_flight, importing }
    }

    /// The next id in the queue, unless the write is long enough. It may have been withdrawn.
    #[inline]
    pub(in crate::engine) fn front(&self) -> Option<RequestId> {
        self.queue.front().filter(|_| self.out.len() < TRANSMIT_BYTES)
    }

    /// Backpressure: whether `size` more bytes may be in flight. A larger request goes alone.
    #[inline]
    pub(in crate::engine) fn has_room(&self, size: usize) -> bool {
        let in_flight = self.connection.bytes_in_flight();
        in_flight == 0 || in_flight + size <= self.max_in_flight
    }

    /// How many commands are in flight.
    pub(in crate::engine) fn in_flight(&self) -> usize {
        self.connection.in_flight_count()
    }

    /// Passes over the front id, whose request has been withdrawn or is about to be.
    #[inline]
    pub(in crate::engine) fn skip(&mut self) {
        self.queue.skip();
    }

    /// Takes the front request out of the queue.
    #[inline]
    pub(in crate::engine) fn discard(&mut self, size: usize) {
        self.queue.skip();
        self.queue.withdraw(size);
    }

    /// Writes the front request, behind the commands that prepare for it.
    pub(in crate::engine) fn write(
        &mut self,
        request: Outbound<'_, RequestId>,
        mut needs: Needs<'_>,
    ) {
        self.discard(request.body.size());
        // Inside a MULTI, the ASKING before it still holds.
        needs.asking |= self.importing && !self.session.is_in_multi();
        let preamble = self.session.preamble(needs);
        self.session.handle_written(request.body);
        self.connection.send(self.now, preamble, request, self.out);
    }

    /// Fast path of [`write`](Self::write), for an ordinary command on a multiplexed link.
    #[inline(always)]
    pub(in crate::engine) fn write_command(
        &mut self,
        id: RequestId,
        command: &Command,
        deadline: Instant,
    ) {
        let size = command.size();
        self.discard(size);
        command.write_to(self.out);
        self.connection.handle_sent(self.now, id, size, deadline);
    }

    /// The same, for a packed command.
    #[inline(always)]
    pub(in crate::engine) fn write_encoded(
        &mut self,
        id: RequestId,
        command: &[u8],
        deadline: Instant,
    ) {
        self.discard(command.len());
        self.out.copy(command);
        self.connection.handle_sent(self.now, id, command.len(), deadline);
    }
}

/// Writes that are to be confirmed.
impl Writer<'_> {
    /// Whether a call that needs `quorum` may be written. If not, the server is first asked whether it
    /// can confirm it. `fence` makes one, for a call that may block.
    pub(in crate::engine) fn can_confirm(
        &mut self,
        quorum: Quorum,
        deadline: Instant,
        fence: Option<impl FnOnce() -> Fence>,
    ) -> bool {
        let fence = fence.filter(|_| self.rounds.needs_scratch_keys);
        let confirmer = self.rounds.confirmer.get_or_insert_default();
        let trial = Trial { quorum, is_fenced: fence.is_some() };
        if confirmer.has_passed(trial) || self.session.is_queueing() {
            return true;
        }
        if takes_round(self.rounds.purpose, self.connection, self.session) {
            let fence = fence.map(|make| make());
            let (commands, times) = confirmer.begin_trial(self.now, quorum, fence, deadline);
            self.connection.send_round(self.now, &commands, times, self.out);
        }
        false
    }

    /// Notes that a write of `size` bytes has been written, so that its `WAIT` leaves with it.
    pub(in crate::engine) fn confirm_next(&mut self, quorum: Quorum, size: usize) {
        if self.rounds.purpose == Purpose::Shared {
            self.rounds.confirmer.get_or_insert_default().handle_written(quorum, size);
        }
    }
}
