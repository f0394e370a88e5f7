//! A link's part in confirming writes.

use super::{Link, Open};
use crate::Instant;
use crate::connection::Transmit;
use crate::engine::nodes::confirmer::Confirmer;
use crate::engine::nodes::session::Session;
use crate::engine::nodes::writer::takes_round;

impl Link {
    /// Whether the server has been asked if it can confirm writes, and is yet to answer.
    pub(in crate::engine) fn is_on_trial(&self) -> bool {
        self.confirmer().is_some_and(Confirmer::is_on_trial)
    }

    pub(in crate::engine) fn is_confirming(&self) -> bool {
        self.confirmer().is_some_and(Confirmer::has_waiters)
    }

    /// Whether writes wait for a round that a caller's own `MULTI` would only queue.
    pub(in crate::engine) fn cannot_confirm(&self) -> bool {
        let is_answered = || self.connection().is_none_or(|it| it.in_flight().next().is_none());
        self.is_confirming() && self.is_queueing() && self.queue.is_empty() && is_answered()
    }

    /// Whether only a write moves the mark that `WAIT` waits for.
    pub(in crate::engine::nodes) fn needs_scratch_keys(&self) -> bool {
        self.open().and_then(|open| open.identity.version).is_none_or(|version| version >= (7, 2))
    }

    /// When a round may be written, if one is wanted and can be.
    #[inline]
    pub(in crate::engine::nodes) fn next_round_at(&self) -> Option<Instant> {
        let open = self.open()?;
        let at = open.confirmer.as_ref()?.next_round_at()?;
        takes_round(self.role.purpose(), &open.connection, &open.session).then_some(at)
    }

    /// Notes that the server has been replaced. Returns whether to give up the writes that wait.
    pub(in crate::engine::nodes) fn handle_demotion(&mut self) -> bool {
        self.open_mut().and_then(|it| it.confirmer.as_mut()).is_some_and(|it| it.handle_demotion())
    }

    pub(in crate::engine::nodes) fn confirmer_mut(&mut self) -> Option<&mut Confirmer> {
        Some(self.open_mut()?.confirmer.get_or_insert_default())
    }

    #[inline]
    pub(super) fn confirmer(&self) -> Option<&Confirmer> {
        self.open()?.confirmer.as_deref()
    }

    /// Whether it is inside a caller's own `MULTI`.
    pub(in crate::engine) fn is_queueing(&self) -> bool {
        self.session().is_some_and(Session::is_queueing)
    }

    /// Ends `out` with a round, unless more of the batch will follow the requests that it has.
    #[inline]
    pub(super) fn write_round(&mut self, has_requests: bool, out: &mut Transmit, now: Instant) {
        let has_more = has_requests && !self.queue.is_empty();
        if self.next_round_at().is_some()
            && let Some(Open { connection, confirmer: Some(confirmer), .. }) = self.open_mut()
            && !(has_more && confirmer.has_open_batch())
            && let Some((commands, times)) = confirmer.begin_round(now, connection.deadlines())
        {
            connection.send_round(now, &commands, times, out);
        }
    }
}
