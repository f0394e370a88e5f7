//! Keeping encrypted writes from getting ever smaller.
//!
//! Callers that have their replies call again, to every node, so each write splits the last. A
//! server that falls behind reads several plain writes as one, and mends that. Under TLS it reads and
//! answers one at a time, until it does little else. So a few writes may be unanswered, and the
//! requests after those wait to leave together.

use core::time::Duration;

use crate::Instant;

/// Enough that a server always has the next one at hand.
const WRITES: usize = 4;

/// The most that it adds to a call, where replies are slow because the server is far.
const LONGEST: Duration = Duration::from_millis(1);

/// What fills a TLS record, and so gains nothing from company.
const FULL: usize = 16 * 1024;

#[derive(Debug, Default)]
pub(super) struct Cork {
    answered: u64,
    /// What `answered` will be when each of the latest writes has been, oldest first.
    ends: [u64; WRITES],
    written_at: Instant,
}

impl Cork {
    /// A write is leaving, after which `owed` replies are due.
    pub(super) fn handle_write(&mut self, now: Instant, owed: usize) {
        self.ends.rotate_left(1);
        (self.ends[WRITES - 1], self.written_at) = (self.answered + owed as u64, now);
    }

    #[inline]
    pub(super) fn handle_reply(&mut self) {
        self.answered += 1;
    }

    /// Until when `queued` bytes should wait for a reply to make way, if they should.
    #[inline]
    pub(super) fn holds(&self, now: Instant, queued: usize) -> Option<Instant> {
        let is_behind = self.answered < self.ends[0] && queued < FULL;
        is_behind.then(|| self.written_at + LONGEST).filter(|&until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Instant = Instant::ZERO;

    /// With every write unanswered, and two requests in each.
    fn after(writes: usize) -> Cork {
        let mut cork = Cork::default();
        (1..=writes).for_each(|write| cork.handle_write(NOW, 2 * write));
        cork
    }

    #[test]
    fn a_few_writes_leave_at_once_and_the_next_waits_for_the_first_to_be_answered() {
        assert_eq!(after(WRITES - 1).holds(NOW, 1), None);
        let mut cork = after(WRITES);
        cork.handle_reply();
        assert_eq!(cork.holds(NOW, 1), Some(NOW + LONGEST));
        cork.handle_reply();
        assert_eq!(cork.holds(NOW, 1), None);
    }

    #[test]
    fn nothing_waits_long_or_once_it_is_large() {
        assert_eq!(after(WRITES).holds(NOW + LONGEST, 1), None);
        assert_eq!(after(WRITES).holds(NOW, FULL), None);
    }
}
