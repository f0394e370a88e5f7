//! Ranges of a sorted set's members.

use alloc::format;
use core::ops::{Bound, RangeBounds};

use super::args::{Kept, Options};
use crate::{Command, ToArg};

/// Some of a sorted set's members: `ZRange::scores(10.0..).rev().limit(0, 3)`.
#[derive(Clone, Debug)]
#[must_use]
pub struct ZRange {
    bounds: [Kept; 2],
    /// What the bounds are of, unless they are ranks.
    by: Option<&'static str>,
    rev: bool,
    limit: Option<[u64; 2]>,
}

impl ZRange {
    /// Every member.
    pub fn all() -> Self {
        Self::scores(..)
    }

    /// From rank `first` to `last`, both included. The first member is 0 and the last is -1.
    pub fn ranks(first: i64, last: i64) -> Self {
        Self { bounds: [first, last].map(Kept::new), by: None, rev: false, limit: None }
    }

    /// Those with a score in `scores`, such as `1.0..5.0` or `..=0.0` (`BYSCORE`).
    pub fn scores(scores: impl RangeBounds<f64>) -> Self {
        Self { bounds: score_bounds(scores), by: Some("BYSCORE"), rev: false, limit: None }
    }

    /// Those in `members`, such as `"a".."c"`, in a set where all have one score (`BYLEX`).
    pub fn members<M: ToArg>(members: impl RangeBounds<M>) -> Self {
        Self { bounds: member_bounds(members), by: Some("BYLEX"), rev: false, limit: None }
    }

    /// Puts the highest first (`REV`). Ranks then count from the highest; other ranges are still
    /// written from low to high.
    pub fn rev(mut self) -> Self {
        self.rev = true;
        self
    }

    /// Skips `offset` members, and gives at most `count` (`LIMIT`). Not for a range of ranks.
    pub fn limit(mut self, offset: u64, count: u64) -> Self {
        self.limit = Some([offset, count]);
        self
    }
}

impl Options for ZRange {
    fn append(mut self, command: Command) -> Command {
        if self.rev && self.by.is_some() {
            self.bounds.reverse();
        }
        command.args(self.bounds).args(self.by).flag("REV", self.rev).limit(self.limit)
    }
}

pub(super) fn score_bounds(scores: impl RangeBounds<f64>) -> [Kept; 2] {
    [(scores.start_bound(), "-inf"), (scores.end_bound(), "+inf")].map(|bound| match bound {
        (Bound::Included(score), _) => Kept::new(score),
        (Bound::Excluded(score), _) => Kept::new(format!("({score}")),
        (Bound::Unbounded, infinity) => Kept::new(infinity),
    })
}

pub(super) fn member_bounds<M: ToArg>(members: impl RangeBounds<M>) -> [Kept; 2] {
    [(members.start_bound(), "-"), (members.end_bound(), "+")].map(|bound| match bound {
        (Bound::Included(member), _) => Kept::new(member).after(b'['),
        (Bound::Excluded(member), _) => Kept::new(member).after(b'('),
        (Bound::Unbounded, infinity) => Kept::new(infinity),
    })
}
