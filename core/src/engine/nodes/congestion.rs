//! Noticing head-of-line blocking: one call's replies have had a connection to themselves for long.

use core::time::Duration;

use super::lanes::LARGE_CALL;
use crate::Instant;
use crate::engine::ids::CallId;

/// A large reply that is over sooner than this holds others up less than moving them would.
const HOLD: Duration = Duration::from_millis(10);

/// The same, on a fast path. There the server takes as long to build a large reply as to send it, so
/// repeating the reads behind one, which may be large too, costs more than it saves.
const FAST_HOLD: Duration = Duration::from_millis(100);

/// A path is fast if it delivers a reply of this size at this many bytes a microsecond.
const FAST_SAMPLE: u64 = 1 << 20;
const FAST_RATE: u64 = 150;

/// How often a link that stays congested is looked at again.
const INTERVAL: Duration = Duration::from_millis(20);

/// Whose replies a connection is delivering.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Head {
    Call(CallId),
    /// Those that nobody waits for, which count together.
    Abandoned,
}

/// What a read has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Findings {
    /// The next reply has just been found to be large.
    pub(super) is_large: bool,
    /// The last one was, and came quickly.
    pub(super) is_fast: bool,
}

#[derive(Debug, Default)]
pub(super) struct Congestion {
    head: Option<Head>,
    /// How much has been read since the head came first.
    bytes: u64,
    /// How large it is known to be.
    size: u64,
    /// When the head was found to be large, and when to look next.
    large: Option<(Instant, Instant)>,
    has_lasted: bool,
}

impl Congestion {
    /// Notes that `consumed` bytes were read. What is due next is the head's, and is known to have so
    /// many bytes.
    #[inline]
    pub(super) fn handle_read(
        &mut self,
        now: Instant,
        consumed: usize,
        next: Option<(Head, u64)>,
    ) -> Findings {
        let (head, mut is_fast) = (next.map(|(head, _)| head), false);
        if head == self.head {
            self.bytes += consumed as u64;
        } else {
            let was_quick = |(since, _): (Instant, _)| {
                (now - since).as_micros() <= u128::from(self.size / FAST_RATE)
            };
            is_fast = self.size >= FAST_SAMPLE && self.large.is_some_and(was_quick);
            *self = Self { head, ..Self::default() };
        }
        self.size = next.map_or(0, |(_, announced)| self.bytes + announced);
        let is_large = self.size >= LARGE_CALL as u64 && self.large.is_none();
        if is_large {
            self.large = Some((now, now + HOLD));
        }
        Findings { is_large, is_fast }
    }

    #[inline]
    pub(super) fn has_large_head(&self) -> bool {
        self.large.is_some()
    }

    /// Whether it has been found to be time to do something about it.
    pub(super) fn has_lasted(&self) -> bool {
        self.has_lasted
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.large.map(|(_, at)| at)
    }

    /// Whether it is time to do something about it.
    pub(super) fn handle_timeout(&mut self, now: Instant, is_fast: bool) -> bool {
        let Some((since, at)) = self.large.as_mut().filter(|(_, at)| *at <= now) else {
            return false;
        };
        *at = now + INTERVAL;
        self.has_lasted |= !is_fast || *since + FAST_HOLD <= now;
        self.has_lasted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::ids::distinct;

    const NOW: Instant = Instant::ZERO;

    #[test]
    fn a_head_is_large_by_its_header_or_by_what_has_come() {
        let (mut congestion, [a, b]) = (Congestion::default(), distinct().map(Head::Call));
        let mut read = |consumed, head, announced| {
            congestion.handle_read(NOW, consumed, Some((head, announced))).is_large
        };
        assert_eq!([read(9, a, 1 << 20), read(9, a, 1 << 20)], [true, false]);
        assert_eq!(
            [read(1 << 20, b, 0), read(40_000, b, 0), read(40_000, b, 0)],
            [false, false, true]
        );
    }

    #[test]
    fn large_replies_that_each_pass_quickly_are_no_congestion() {
        let (mut congestion, mut now) = (Congestion::default(), NOW);
        for head in distinct::<_, 4>().map(Head::Call) {
            congestion.handle_read(now, 0, Some((head, 1 << 20)));
            now = now + HOLD / 2;
            assert!(!congestion.handle_timeout(now, false));
        }
        assert!(congestion.handle_timeout(now + HOLD, false));
    }

    #[test]
    fn a_fast_path_is_recognised_and_given_longer() {
        let (mut congestion, [a, b, c]) = (Congestion::default(), distinct().map(Head::Call));
        let mut read = |millis, head| {
            congestion
                .handle_read(NOW + Duration::from_millis(millis), 0, Some((head, 8 << 20)))
                .is_fast
        };
        assert_eq!([read(0, a), read(300, b), read(320, c)], [false, false, true]);
        let is_due =
            |span| congestion.handle_timeout(NOW + Duration::from_millis(320) + span, true);
        assert_eq!([HOLD, FAST_HOLD].map(is_due), [false, true]);
    }
}
