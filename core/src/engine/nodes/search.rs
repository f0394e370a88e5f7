//! Redialling an address until it leads to a primary again, with exponential backoff.
//!
//! A host name follows a failover late, and may have a replica among its addresses.

use core::time::Duration;

use crate::Instant;
use crate::time::{Timer, doubled, jitter};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);

/// The longest pause while calls are being refused.
const URGENT_BACKOFF: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
pub(super) struct PrimarySearch {
    state: State,
    /// How many dials this search has made.
    dials: u32,
    /// When the last dial ended, in this search or an earlier one.
    last_dial: Option<Instant>,
    /// How far along a name's addresses the primary was last found.
    offset: u32,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Idle,
    Waiting(Timer),
    /// Since then.
    Dialling(Instant),
}

impl PrimarySearch {
    /// How far along a name's addresses an ordinary dial should start.
    pub(super) fn offset(&self) -> u32 {
        self.offset
    }

    pub(super) fn set_offset(&mut self, offset: u32) {
        self.offset = offset;
    }

    /// Starts a search, unless there is one. If `urgent`, calls are waiting for it.
    pub(super) fn begin(&mut self, now: Instant, urgent: bool) {
        let soonest = self.last_dial.map_or(now, |last| now.max(last + URGENT_BACKOFF));
        match &mut self.state {
            State::Idle => (self.state, self.dials) = (State::Waiting(Timer::at(soonest)), 0),
            State::Waiting(timer) if urgent => timer.set_by(soonest),
            // One of a name's servers may be frozen. Its dial goes on, in case it is only slow.
            &mut State::Dialling(since) if urgent && since + URGENT_BACKOFF <= now => {
                self.state = State::Waiting(Timer::at(now))
            }
            State::Waiting(_) | State::Dialling(_) => {}
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        if let State::Waiting(timer) = self.state { timer.get() } else { None }
    }

    /// If a dial is due, how far along a name's addresses it should start.
    pub(super) fn poll_dial(&mut self, now: Instant) -> Option<u32> {
        self.poll_timeout().filter(|&at| at <= now)?;
        let offset = self.offset.wrapping_add(self.dials);
        (self.state, self.dials) = (State::Dialling(now), self.dials.wrapping_add(1));
        Some(offset)
    }

    /// Notes that the dial failed or found a replica. The backoff grows to `longest`.
    pub(super) fn handle_miss(&mut self, now: Instant, longest: Duration, entropy: u32) {
        let backoff = doubled(FIRST_BACKOFF, self.dials.saturating_sub(1), longest);
        self.last_dial = Some(now);
        self.state = State::Waiting(Timer::at(now + jitter(backoff, entropy)));
    }

    /// Notes that the dial has been put to another use, so that the next is due at once.
    pub(super) fn handle_diverted(&mut self, now: Instant) {
        (self.state, self.last_dial) = (State::Waiting(Timer::at(now)), Some(now));
    }

    /// Notes that the dial which started at `offset` has found a primary.
    pub(super) fn handle_found(&mut self, now: Instant, offset: u32) {
        (self.state, self.last_dial, self.offset) = (State::Idle, Some(now), offset);
    }

    pub(super) fn stop(&mut self) {
        self.state = State::Idle;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: Duration = Duration::from_secs(10);

    /// Dials in vain `count` times. Returns the offset of each, and the time of the last.
    fn miss(search: &mut PrimarySearch, count: usize) -> (Vec<u32>, Instant) {
        let mut now = Instant::ZERO;
        let each = |_| {
            now = search.poll_timeout().unwrap();
            search.poll_dial(now).inspect(|_| search.handle_miss(now, LONGEST, 1024)).unwrap()
        };
        ((0..count).map(each).collect(), now)
    }

    #[test]
    fn each_dial_tries_the_next_address_and_the_one_that_works_is_kept() {
        let mut search = PrimarySearch::default();
        search.begin(Instant::ZERO, false);
        assert_eq!(miss(&mut search, 3).0, [0, 1, 2]);
        search.handle_found(Instant::ZERO, 3);
        assert_eq!((search.offset(), search.poll_timeout()), (3, None));
    }

    #[test]
    fn it_backs_off_unless_calls_are_waiting() {
        let mut search = PrimarySearch::default();
        search.begin(Instant::ZERO, false);
        let (_, now) = miss(&mut search, 12);
        search.begin(now, false);
        assert!(search.poll_timeout().unwrap() - now > LONGEST / 2);
        search.begin(now, true);
        assert_eq!(search.poll_timeout(), Some(now + URGENT_BACKOFF));
    }
}
