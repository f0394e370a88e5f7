//! Telling a server that pauses writes from a flow that was dropped.
//!
//! Each leaves a write unanswered while a new connection works. The first time, the connection is
//! replaced. If its successor is stuck on its very first write, a third would fare no better.

use core::time::Duration;

use crate::Instant;

/// For how long a link that seems to be paused is kept, in case it is dead after all.
pub(super) const PATIENCE: Duration = Duration::from_secs(4);

/// Writes that stall within this time of each other may be held by one pause.
const MEMORY: Duration = Duration::from_secs(10);

/// Time for the replies that are ahead of a write.
const SLACK: Duration = Duration::from_millis(250);

/// How one connection's writes have fared.
#[derive(Debug, Default)]
pub(super) struct WriteHistory {
    /// When it was first given a write since it last owed nothing.
    pending_since: Option<Instant>,
    has_answered: bool,
}

impl WriteHistory {
    #[inline]
    pub(super) fn handle_write(&mut self, now: Instant) {
        self.pending_since.get_or_insert(now);
    }

    #[inline]
    pub(super) fn handle_idle(&mut self) {
        self.has_answered |= self.pending_since.take().is_some();
    }
}

/// When a node's latest run of stalled writes began, and when it was last added to.
#[derive(Debug, Default)]
pub(super) struct WriteStalls(Option<(Instant, Instant)>);

impl WriteStalls {
    /// Notes that a connection has owed a reply for too long. Returns whether it seems to be paused.
    pub(super) fn handle_silence(
        &mut self,
        writes: &WriteHistory,
        dialled_at: Instant,
        (owed_since, now): (Instant, Instant),
    ) -> bool {
        let Some(written_at) = writes.pending_since else { return false };
        let began = self.0.filter(|&(_, last)| now < last + MEMORY).map(|(began, _)| began);
        self.0 = Some((began.unwrap_or(now), now));
        let is_first =
            !writes.has_answered && (written_at..=written_at + SLACK).contains(&owed_since);
        is_first && began.is_some_and(|began| began <= dialled_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(seconds)
    }

    /// A connection is dialled, answers so many writes, and is stuck on the next.
    fn stall(stalls: &mut WriteStalls, dialled: u64, answered: usize, written: u64) -> bool {
        let mut writes = WriteHistory::default();
        for _ in 0..answered {
            writes.handle_write(at(dialled));
            writes.handle_idle();
        }
        writes.handle_write(at(written));
        stalls.handle_silence(&writes, at(dialled), (at(written), at(written + 1)))
    }

    #[test]
    fn only_a_successor_that_is_stuck_on_its_first_write_seems_paused() {
        let second = |dialled, answered, written| {
            let mut stalls = WriteStalls::default();
            assert!(!stall(&mut stalls, 0, 0, 1));
            stall(&mut stalls, dialled, answered, written)
        };
        assert!(second(2, 0, 3));
        assert!(!second(2, 1, 3), "it has answered a write");
        assert!(!second(1, 0, 3), "the same fault may have hit it");
        assert!(!second(2, 0, 30), "the first stall is long past");
    }
}
