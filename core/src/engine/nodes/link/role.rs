//! The uses that a link can be put to.

use crate::connection::Purpose;
use crate::engine::ids::CallId;
use crate::engine::nodes::lanes::Lane;

/// What a link is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum LinkRole {
    /// It multiplexes all ordinary calls.
    Shared,
    /// It multiplexes the calls of another lane.
    Lane(Lane),
    /// It serves no lane at present. It may still owe replies, and then serve one again.
    Spare,
    /// It is kept only for the replies that it still owes.
    Draining,
    /// It is dialled to see whether the server answers, and may become the shared link.
    Probe,
    /// It is dialled to see where the address leads by now, and may become the shared link.
    Candidate,
    Subscriber,
    /// It is in the pool.
    Idle,
    /// It is out of the pool until the call ends.
    Borrowed(CallId),
    /// `asking` if it was opened by following an `ASK`, so that each request needs `ASKING`.
    Leased {
        opened_by: CallId,
        asking: bool,
    },
}

impl LinkRole {
    /// Whether it is one of the links that are opened for lanes.
    pub(in crate::engine::nodes) fn is_extra(self) -> bool {
        matches!(self, Self::Lane(_) | Self::Spare)
    }

    pub(in crate::engine::nodes) fn is_pooled(self) -> bool {
        matches!(self, Self::Idle | Self::Borrowed(_) | Self::Leased { .. })
    }

    #[inline]
    pub(in crate::engine) fn purpose(self) -> Purpose {
        match self {
            Self::Shared
            | Self::Lane(_)
            | Self::Spare
            | Self::Draining
            | Self::Probe
            | Self::Candidate => Purpose::Shared,
            Self::Subscriber => Purpose::Subscriber,
            Self::Idle | Self::Borrowed(_) | Self::Leased { .. } => Purpose::Exclusive,
        }
    }
}
