//! Blocking in slices: a command that is to block for long is sent again and again, for a short time each.
//!
//! A connection that blocks for ever owes no reply, so nothing would show that its path has died or its
//! server has been replaced. Nor could it be given new credentials, or lent to another caller.

use core::time::Duration;

use crate::Instant;

/// A delay shorter than this is not worth a change to the caller's command.
const NOTICEABLE: Duration = Duration::from_millis(50);

/// Servers look for timeouts ten times a second, so a shorter slice would end no sooner.
const SHORTEST: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Slices {
    length: Duration,
    started: Instant,
    /// How long the caller asked to block for.
    total: Duration,
    /// The slice that was last begun.
    current: Option<Slice>,
    has_ended_one: bool,
}

#[derive(Clone, Copy, Debug)]
struct Slice {
    /// The server ends it no sooner.
    ends_at: Instant,
    is_last: bool,
}

/// What a command would miss between two slices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Between {
    Nothing,
    /// New entries, since it reads a stream from `$`.
    Entries,
}

impl Slices {
    pub(super) fn new(length: Duration, started: Instant, total: Duration) -> Self {
        Self { length, started, total, current: None, has_ended_one: false }
    }

    /// Begins a slice, on a connection that so many calls are taking `turns` on. Returns its length,
    /// unless the command can go as its caller gave it.
    pub(super) fn begin(&mut self, now: Instant, turns: u32, between: Between) -> Option<Duration> {
        let waited = now - self.started;
        let left = if self.total == Duration::MAX {
            self.total
        } else {
            self.total.saturating_sub(waited)
        };
        let length = (self.length / turns.max(1)).max(SHORTEST.min(self.length));
        let length = match between {
            Between::Nothing => left.min(length),
            // The server is asked what `$` stands for ahead of the first slice. That one is short, so if
            // it will not say, the wait as good as begins with the second, which is not cut.
            Between::Entries if left <= length || self.has_ended_one => left,
            Between::Entries => left.min(SHORTEST),
        };
        let is_as_given = self.current.is_none()
            && length == left
            && (waited <= NOTICEABLE || left == Duration::MAX);
        self.current = Some(Slice { ends_at: now + length, is_last: length == left });
        (!is_as_given).then_some(length)
    }

    /// Takes a null reply. Returns whether the call goes on, which it does not if its time is up, or if
    /// something else has ended the slice early, such as an operator's `CLIENT UNBLOCK`.
    pub(super) fn handle_null(&mut self, now: Instant) -> bool {
        self.has_ended_one = true;
        let is_over = self.started + self.total <= now;
        !is_over && self.current.is_some_and(|it| !it.is_last && it.ends_at <= now + NOTICEABLE)
    }

    /// When the present slice ends, if it is no longer than slices should be.
    pub(super) fn ends_at(&self, now: Instant) -> Option<Instant> {
        let is_short = |&at: &Instant| self.length < Duration::MAX && at <= now + self.length;
        self.current.map(|slice| slice.ends_at).filter(is_short)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The lengths in milliseconds of the first few slices, each of which runs to its end.
    fn lengths(total: Duration, turns: u32, between: Between) -> Vec<Option<u128>> {
        let (mut slices, mut now, mut lengths) =
            (Slices::new(SECOND, Instant::ZERO, total), Instant::ZERO, Vec::new());
        while lengths.len() < 4 {
            let length = slices.begin(now, turns, between);
            lengths.push(length.map(|it| it.as_millis()));
            now = now + length.unwrap_or(total);
            if !slices.handle_null(now) {
                break;
            }
        }
        lengths
    }

    #[test]
    fn slices_add_up_to_the_time_that_was_asked_for() {
        assert_eq!(lengths(SECOND * 5 / 2, 1, Between::Nothing), [1000, 1000, 500].map(Some));
        assert_eq!(lengths(Duration::MAX, 1, Between::Nothing), [Some(1000); 4]);
    }

    #[test]
    fn a_command_that_fits_in_one_slice_is_left_as_it_is_unless_it_was_delayed() {
        assert_eq!(lengths(SECOND, 1, Between::Entries), [None]);
        let late = Instant::ZERO + SECOND / 4;
        let length = Slices::new(SECOND, Instant::ZERO, SECOND).begin(late, 1, Between::Nothing);
        assert_eq!(length, Some(SECOND * 3 / 4));
    }

    #[test]
    fn calls_that_take_turns_share_a_slice() {
        let first = |turns| lengths(Duration::MAX, turns, Between::Nothing)[0];
        assert_eq!([4, 1000].map(first), [Some(250), Some(100)]);
    }

    #[test]
    fn a_read_from_an_unknown_end_is_not_cut_after_its_first_moment() {
        assert_eq!(lengths(3 * SECOND, 1, Between::Entries), [100, 2900].map(Some));
    }

    #[test]
    fn a_null_that_comes_early_ends_the_call() {
        let mut slices = Slices::new(SECOND, Instant::ZERO, Duration::MAX);
        slices.begin(Instant::ZERO, 1, Between::Nothing);
        assert!(!slices.handle_null(Instant::ZERO + SECOND / 2));
    }
}
