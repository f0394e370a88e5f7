//! The uses that a link can be put to.

use crate::connection::Purpose;
use crate::engine::ids::CallId;
use crate::engine::nodes::lanes::Lane;
use crate::engine::nodes::pool::Demand;

/// What a link is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum LinkRole {
    /// It multiplexes all ordinary calls.
    Shared,
    /// It multiplexes the calls of another lane.
    Lane(Lane),
    /// It has lost its lane, and answers what it owes. Unless it is retiring, it may then get another.
    Draining,
    /// It is dialled to see what answers, and may become the shared link.
    Scout,
    Subscriber,
    /// It is in the pool.
    Idle,
    /// It is out of the pool until the call ends.
    Borrowed(CallId, Demand),
    /// `asking` if it was opened by following an `ASK`, so that each request needs `ASKING`.
    Leased {
        opened_by: CallId,
        asking: bool,
    },
}

impl LinkRole {
    pub(in crate::engine::nodes) fn serving(lane: Lane) -> Self {
        if lane == Lane::Shared { Self::Shared } else { Self::Lane(lane) }
    }

    /// Whether it carries multiplexed calls beside the shared link.
    #[inline]
    pub(in crate::engine::nodes) fn is_extra(self) -> bool {
        matches!(self, Self::Lane(_) | Self::Draining)
    }

    pub(in crate::engine::nodes) fn is_pooled(self) -> bool {
        matches!(self, Self::Idle | Self::Borrowed(..) | Self::Leased { .. })
    }

    /// Which of the pool's budgets it counts against, if it is lent.
    pub(in crate::engine::nodes) fn demand(self) -> Option<Demand> {
        match self {
            Self::Borrowed(_, demand) => Some(demand),
            Self::Leased { .. } => Some(Demand::Brief),
            _ => None,
        }
    }

    #[inline]
    pub(in crate::engine) fn purpose(self) -> Purpose {
        match self {
            Self::Shared | Self::Lane(_) | Self::Draining | Self::Scout => Purpose::Shared,
            Self::Subscriber => Purpose::Subscriber,
            Self::Idle | Self::Borrowed(..) | Self::Leased { .. } => Purpose::Exclusive,
        }
    }
}
