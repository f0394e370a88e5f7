//! A link that is stalled: silent, or taken up by a large reply.

use super::Link;
use crate::Instant;
use crate::connection::Purpose;
use crate::engine::nodes::pause::{PATIENCE, WriteStalls};

/// What is known of a connection's present silence.
#[derive(Debug, Default)]
pub(super) struct Silence {
    /// How often something has been done about it.
    remedies: u32,
    is_pause: bool,
}

impl Link {
    /// Whether it has owed a reply for too long.
    #[inline]
    pub(in crate::engine) fn is_silent(&self) -> bool {
        self.silent_since().is_some()
    }

    #[inline]
    pub(in crate::engine::nodes) fn silent_since(&self) -> Option<Instant> {
        self.connection()?.silent_since()
    }

    /// Whether it is silent, and the server seems to be pausing writes.
    pub(in crate::engine::nodes) fn is_paused(&self) -> bool {
        self.open().is_some_and(|open| open.silence.is_pause)
    }

    /// From when another connection may do better, if it is silent.
    pub(in crate::engine::nodes) fn replaceable_at(&self) -> Option<Instant> {
        self.silent_since().map(|since| if self.is_paused() { since + PATIENCE } else { since })
    }

    pub(in crate::engine::nodes) fn remedies(&self) -> u32 {
        self.open().map_or(0, |open| open.silence.remedies)
    }

    /// Notes that it has just fallen silent, having owed a reply since then.
    pub(in crate::engine::nodes) fn handle_silence(
        &mut self,
        stalls: &mut WriteStalls,
        times: (Instant, Instant),
    ) {
        let is_multiplexed = self.role.purpose() == Purpose::Shared;
        if let Some(open) = self.open_mut().filter(|_| is_multiplexed) {
            open.silence.is_pause =
                stalls.handle_silence(&open.write_history, open.dialled_at, times);
        }
    }

    /// Notes that something has been done about its silence.
    pub(in crate::engine::nodes) fn count_remedy(&mut self) {
        if let Some(open) = self.open_mut().filter(|it| it.connection.silent_since().is_some()) {
            open.silence.remedies += 1;
        }
    }

    /// Whether it is established, has not been heard from since then, and has been asked nothing.
    pub(in crate::engine::nodes) fn is_quiet_since(&self, since: Instant) -> bool {
        let is_idle = self.connection().is_some_and(|it| it.is_established() && it.is_idle());
        is_idle && self.heard_at() < Some(since)
    }

    /// Sends `PING`, unless a reply is due anyway.
    pub(in crate::engine::nodes) fn ping(&mut self) {
        let takes_pings = self.takes_pings();
        self.connection_mut().filter(|_| takes_pings).into_iter().for_each(|it| it.ping());
    }

    /// Has it answer a ping before it is trusted with a write.
    pub(in crate::engine::nodes) fn distrust(&mut self) {
        self.connection_mut().into_iter().for_each(|connection| connection.distrust());
    }

    /// Whether the reply that it is delivering is a large one.
    #[inline]
    pub(super) fn has_large_head(&self) -> bool {
        self.open().is_some_and(|open| open.congestion.has_large_head())
    }

    /// Whether that has lasted long enough for other calls to go round it.
    #[inline]
    pub(in crate::engine::nodes) fn is_congested(&self) -> bool {
        self.open().is_some_and(|open| open.congestion.has_lasted())
    }

    #[inline]
    pub(in crate::engine::nodes) fn congestion_due_at(&self) -> Option<Instant> {
        self.open()?.congestion.poll_timeout()
    }

    /// Returns whether it [is congested](Self::is_congested).
    pub(in crate::engine::nodes) fn check_congestion(
        &mut self,
        now: Instant,
        is_fast: bool,
    ) -> bool {
        self.open_mut().is_some_and(|open| open.congestion.handle_timeout(now, is_fast))
    }
}
