//! What a node may be asked for on top of its callers' commands: dials, connections and repeated reads.

use core::time::Duration;

use super::lanes::LANE_IDLE;
use crate::Instant;
use crate::time::{doubled, jitter};

/// How many multiplexed connections a node may have, in any state.
pub(super) const MAX_CONNECTIONS: usize = 12;

/// No lane dials from this many on, so that the shared link can still be replaced.
pub(super) const MAX_FOR_LANES: usize = MAX_CONNECTIONS - 2;

/// The first redial is immediate. After that the backoff doubles between these two.
const FIRST_REDIAL: Duration = Duration::from_millis(10);
const MAX_REDIAL: Duration = Duration::from_millis(400);

/// So long without a failure ends a run of them.
pub(super) const STABLE: Duration = Duration::from_secs(1);

/// One backoff for all of a node's dials, whichever link wants them.
#[derive(Debug, Default)]
pub(super) struct DialBudget {
    failures: u32,
    failed_at: Instant,
    next_at: Instant,
    /// When a dial last failed, unless the shared link has connected since.
    refused_at: Option<Instant>,
}

impl DialBudget {
    /// No dial begins earlier.
    pub(super) fn next_at(&self) -> Instant {
        self.next_at
    }

    /// Until then, only one link dials at a time.
    pub(super) fn strained_until(&self) -> Instant {
        self.refused_at.map_or(Instant::ZERO, |at| at + STABLE)
    }

    /// Whether to dial for a link that the node can do without.
    pub(super) fn allows_extras(&self, now: Instant) -> bool {
        self.refused_at.is_none_or(|at| at + LANE_IDLE <= now)
    }

    pub(super) fn handle_failed_dial(&mut self, dialled_at: Instant, now: Instant, entropy: u32) {
        self.refused_at = Some(now);
        self.back_off(dialled_at, now, entropy);
    }

    /// Notes a dial that was in vain. Dials that were under way together count as one.
    pub(super) fn back_off(&mut self, dialled_at: Instant, now: Instant, entropy: u32) {
        if now - self.failed_at >= STABLE {
            self.failures = 0;
        }
        if self.failures == 0 || dialled_at >= self.failed_at {
            let pause = self.failures.checked_sub(1).map(|n| doubled(FIRST_REDIAL, n, MAX_REDIAL));
            // The time that the dial took counts as part of the pause.
            let pause = pause.unwrap_or_default().saturating_sub(now - dialled_at);
            self.next_at = now + jitter(pause, entropy);
            self.failures = self.failures.saturating_add(1);
        }
        self.failed_at = now;
    }

    /// Lets the next dial begin at once.
    pub(super) fn hurry(&mut self) {
        self.next_at = Instant::ZERO;
    }

    /// Lets every link dial at once, since the server is back.
    pub(super) fn handle_recovery(&mut self) {
        (self.next_at, self.refused_at) = (Instant::ZERO, None);
    }
}

/// A token bucket for repeating reads that are only slow: a handful, and a tenth of all reads.
#[derive(Debug, Default)]
pub(super) struct RetryBudget {
    /// How many reads it takes to fill the bucket again.
    owed: usize,
}

impl RetryBudget {
    const MAX_BURST: usize = 10;
    const READS_PER_REPEAT: usize = 10;

    #[inline]
    pub(super) fn handle_read(&mut self) {
        self.owed = self.owed.saturating_sub(1);
    }

    /// Takes the tokens for `count` repeats, if there are so many.
    pub(super) fn spend(&mut self, count: usize) -> bool {
        let is_covered = self.owed.div_ceil(Self::READS_PER_REPEAT) + count <= Self::MAX_BURST;
        if is_covered {
            self.owed += count * Self::READS_PER_REPEAT;
        }
        is_covered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has each dial refused as soon as it may begin. Returns when the last was.
    fn refuse(budget: &mut DialBudget, count: usize) -> Instant {
        for _ in 0..count {
            let now = budget.next_at();
            budget.handle_failed_dial(now, now, 1024);
        }
        budget.failed_at
    }

    #[test]
    fn the_first_redial_is_immediate_and_the_backoff_is_capped() {
        let mut budget = DialBudget::default();
        assert_eq!(refuse(&mut budget, 1), budget.next_at());
        let now = refuse(&mut budget, 30);
        assert!((MAX_REDIAL / 2..=MAX_REDIAL).contains(&(budget.next_at() - now)));
    }

    #[test]
    fn dials_that_fail_together_count_as_one() {
        let (mut budget, now) = (DialBudget::default(), Instant::ZERO + Duration::from_millis(1));
        (0..20).for_each(|_| budget.handle_failed_dial(Instant::ZERO, now, 1024));
        assert_eq!(budget.next_at(), now);
    }

    #[test]
    fn a_refusal_limits_dials_until_the_server_is_back() {
        let mut budget = DialBudget::default();
        let now = refuse(&mut budget, 5);
        budget.hurry();
        assert!(budget.next_at() <= now && now < budget.strained_until());
        assert_eq!([now, now + LANE_IDLE].map(|at| budget.allows_extras(at)), [false, true]);
        budget.handle_recovery();
        assert!(budget.strained_until() <= now && budget.allows_extras(now));
    }

    #[test]
    fn repeats_are_a_handful_and_then_one_for_ten_reads() {
        let mut budget = RetryBudget::default();
        (0..1000).for_each(|_| budget.handle_read());
        assert_eq!([11, 6, 4, 1].map(|count| budget.spend(count)), [false, true, true, false]);
        let mut repeats_after = |reads| {
            (0..reads).for_each(|_| budget.handle_read());
            budget.spend(1)
        };
        assert_eq!([9, 1, 0].map(&mut repeats_after), [false, true, false]);
    }
}
