//! The search for a better shared link: whether there is one, its cursor and its pace.
//!
//! TCP's own retransmissions back off for seconds, so fresh dials find a path sooner. A host name
//! follows a failover late, and may have a replica or a dead server among its addresses.

use core::{mem, time::Duration};

use crate::Instant;
use crate::time::{doubled, jitter};

/// The longest pause while calls wait, so that a path that has come back is found within it.
pub(super) const INTERVAL: Duration = Duration::from_millis(400);

const FIRST_BACKOFF: Duration = Duration::from_millis(100);

/// The pause after a dial that a struggling server has accepted in vain.
const REBUFF: Duration = Duration::from_secs(2);

/// So many dials may find a replica before that counts as a rebuff, since a name's next address may be
/// the primary's.
const REPLICAS_PASSED_OVER: u32 = 4;

/// How good a connection is as the shared link, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Dead,
    Silent,
    /// A large reply has it to itself.
    Congested,
    /// It should lead to a primary, and may not.
    Doubted,
    Best,
}

/// Why a primary is being looked for, from the weakest reason to the strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Search {
    #[default]
    None,
    /// The address may lead elsewhere by now.
    Routine,
    /// The shared link may be on a replica.
    Doubt,
    /// The same, and a call has been refused since the last dial.
    Urgent,
}

/// How a dial has fallen short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Miss {
    Unreachable,
    Replica,
    /// A server has accepted it, and was of no use.
    Rebuff,
}

#[derive(Debug, Default)]
pub(super) struct Scout {
    search: Search,
    /// How far along a name's addresses the shared link was last found.
    offset: u32,
    /// How many dials it has made since it last rested.
    dials: u32,
    /// When it dials next if calls are waiting, and if not.
    soonest: Instant,
    due: Instant,
}

impl Scout {
    pub(super) fn offset(&self) -> u32 {
        self.offset
    }

    pub(super) fn set_offset(&mut self, offset: u32) {
        self.offset = offset;
    }

    pub(super) fn doubts(&self) -> bool {
        self.search >= Search::Doubt
    }

    pub(super) fn begin(&mut self, search: Search) {
        self.search = self.search.max(search);
    }

    /// Ends the search for a primary. Returns whether the shared link was in doubt.
    pub(super) fn end(&mut self) -> bool {
        mem::take(&mut self.search) >= Search::Doubt
    }

    /// Starts afresh if there is nothing to look for. Returns whether that is so.
    pub(super) fn rest(&mut self, shared: Rank, now: Instant) -> bool {
        let is_over = shared == Rank::Best && self.search == Search::None;
        if is_over {
            self.soonest = self.soonest.min(now + INTERVAL);
            (self.dials, self.due) = (0, self.soonest);
        }
        is_over
    }

    /// When to dial. Unless calls are waiting, a dial that is under way is awaited.
    pub(super) fn dial_at(&self, shared: Rank, is_dialling: bool) -> Option<Instant> {
        match self.search {
            _ if shared < Rank::Doubted => Some(self.soonest),
            Search::Urgent => Some(self.soonest),
            Search::Routine | Search::Doubt if !is_dialling => Some(self.due),
            _ => None,
        }
    }

    /// Notes a dial. Returns how many addresses past the one in use it should start.
    pub(super) fn handle_dial(&mut self, now: Instant, entropy: u32) -> u32 {
        self.soonest = now + jitter(INTERVAL, entropy);
        (self.due, self.search) = (self.soonest, self.search.min(Search::Doubt));
        self.dials = self.dials.wrapping_add(1);
        self.dials.wrapping_sub(1)
    }

    /// Notes that the dial which began at `since` was in vain. The backoff grows to `longest`.
    pub(super) fn handle_miss(
        &mut self,
        (miss, shared): (Miss, Rank),
        (since, now): (Instant, Instant),
        longest: Duration,
        entropy: u32,
    ) {
        let backoff = doubled(FIRST_BACKOFF, self.dials.saturating_sub(1), longest);
        self.due = now + jitter(backoff, entropy);
        let is_rebuff = match miss {
            Miss::Unreachable => false,
            Miss::Replica => self.dials > REPLICAS_PASSED_OVER,
            Miss::Rebuff => true,
        };
        self.soonest = match is_rebuff && shared < Rank::Doubted {
            true => since + jitter(REBUFF, entropy),
            false => self.soonest.min(self.due),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST: Duration = Duration::from_secs(10);

    /// Dials in vain `count` times. Returns the step of each, and the time of the last.
    fn miss(scout: &mut Scout, how: (Miss, Rank), count: usize) -> (Vec<u32>, Instant) {
        let mut now = Instant::ZERO;
        let each = |_| {
            now = scout.dial_at(how.1, false).unwrap();
            let step = scout.handle_dial(now, 1024);
            scout.handle_miss(how, (now, now), LONGEST, 1024);
            step
        };
        ((0..count).map(each).collect(), now)
    }

    #[test]
    fn each_dial_tries_the_next_address_until_it_rests() {
        let (mut scout, how) = (Scout::default(), (Miss::Unreachable, Rank::Silent));
        let (steps, now) = miss(&mut scout, how, 3);
        assert_eq!(steps, [0, 1, 2]);
        assert_eq!([Rank::Silent, Rank::Best].map(|it| scout.rest(it, now)), [false, true]);
        assert_eq!(scout.dial_at(Rank::Best, false), None);
        assert_eq!(miss(&mut scout, how, 1).0, [0]);
    }

    #[test]
    fn it_backs_off_unless_calls_are_waiting() {
        let mut scout = Scout::default();
        scout.begin(Search::Doubt);
        let (_, now) = miss(&mut scout, (Miss::Replica, Rank::Doubted), 12);
        assert!(scout.dial_at(Rank::Doubted, false).unwrap() - now > LONGEST / 2);
        assert_eq!(scout.dial_at(Rank::Doubted, true), None);
        assert!(scout.dial_at(Rank::Silent, false).unwrap() - now <= INTERVAL);
        scout.begin(Search::Urgent);
        assert!(scout.dial_at(Rank::Doubted, true).unwrap() - now <= INTERVAL);
        assert_eq!([scout.end(), scout.end()], [true, false]);
    }

    #[test]
    fn a_server_that_accepts_in_vain_is_left_alone_for_longer() {
        let pause = |how, count| {
            let mut scout = Scout::default();
            let (_, now) = miss(&mut scout, (how, Rank::Silent), count);
            scout.dial_at(Rank::Silent, false).unwrap() - now
        };
        assert!(pause(Miss::Rebuff, 1) > INTERVAL);
        assert!(pause(Miss::Replica, 4) <= INTERVAL && pause(Miss::Replica, 5) > INTERVAL);
    }
}
