//! Lanes: the links besides the shared one that keep large calls from holding up small ones.

use core::time::Duration;

use crate::Instant;
use crate::engine::ids::LinkKey;
use crate::engine::request::Quorum;
use crate::sorted::SortedMap;

/// From this many bytes on, a call or its replies count as large. That is 2.6 ms at 200 Mbit/s.
pub(in crate::engine) const LARGE_CALL: usize = 64 * 1024;

/// How long a link besides the shared one is kept unused, and how long a lesson about traffic lasts.
pub(in crate::engine) const LANE_IDLE: Duration = Duration::from_secs(10);

/// How long one quick large reply speaks for the path. It has to bridge the gap to the next.
const FAST_MEMORY: Duration = Duration::from_millis(250);

/// Which of a node's multiplexed links carries a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Lane {
    Shared,
    /// Small reads, while some are turning out to have large replies, and reads whose connection was
    /// lost. Reads can be repeated, so this link can be given up at any time, at no risk to a write.
    Reads,
    LargeReads,
    LargeWrites,
    /// Writes that wait for this quorum. Its `WAIT`s block the link, so no other call may share it.
    Replicated(Quorum),
    LargeReplicated(Quorum),
}

impl Lane {
    pub(super) fn is_replicated(self) -> bool {
        matches!(self, Self::Replicated(_) | Self::LargeReplicated(_))
    }

    pub(in crate::engine) fn is_large(self) -> bool {
        matches!(self, Self::LargeReads | Self::LargeWrites | Self::LargeReplicated(_))
    }
}

/// What a request does, as far as the choice of a lane goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Access {
    Read,
    /// A read that is never sent again.
    PinnedRead,
    Write,
}

impl Access {
    #[inline]
    pub(in crate::engine) fn of(reads: bool) -> Self {
        if reads { Self::Read } else { Self::Write }
    }
}

/// The link of each lane but the shared one.
#[derive(Debug, Default)]
pub(super) struct Lanes {
    links: SortedMap<Lane, LinkKey>,
    /// Until then, small reads go to [`Lane::Reads`].
    reads_apart_until: Instant,
    /// Until then, the path to the node counts as fast.
    fast_until: Instant,
}

impl Lanes {
    /// The lane for a call that would otherwise take `lane`.
    #[inline]
    pub(super) fn choose(&self, lane: Lane, access: Access, now: Instant) -> Lane {
        match lane {
            Lane::Shared if now < self.reads_apart_until && access == Access::Read => Lane::Reads,
            lane => lane,
        }
    }

    pub(super) fn get(&self, lane: Lane) -> Option<LinkKey> {
        self.links.get(&lane).copied()
    }

    pub(super) fn replace(&mut self, lane: Lane, link: Option<LinkKey>) -> Option<LinkKey> {
        match link {
            Some(link) => self.links.insert(lane, link),
            None => self.links.remove(&lane),
        }
    }

    pub(super) fn keep_reads_apart(&mut self, now: Instant) {
        self.reads_apart_until = now + LANE_IDLE;
    }

    pub(super) fn is_fast(&self, now: Instant) -> bool {
        now < self.fast_until
    }

    pub(super) fn handle_fast_reply(&mut self, now: Instant) {
        self.fast_until = now + FAST_MEMORY;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_reads_that_can_move_are_kept_apart_and_only_for_a_while() {
        let (mut lanes, now) = (Lanes::default(), Instant::ZERO);
        lanes.keep_reads_apart(now);
        let chosen = [Access::Read, Access::PinnedRead, Access::Write];
        let chosen = chosen.map(|access| lanes.choose(Lane::Shared, access, now));
        assert_eq!(chosen, [Lane::Reads, Lane::Shared, Lane::Shared]);
        assert_eq!(lanes.choose(Lane::LargeReads, Access::Read, now), Lane::LargeReads);
        assert_eq!(lanes.choose(Lane::Shared, Access::Read, now + LANE_IDLE), Lane::Shared);
    }
}
