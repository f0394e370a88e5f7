//! Whether the server at an address must belong to the deployment, and whether it does.

use core::{mem, time::Duration};

use crate::Instant;

/// For how long after the deployment has named an address it is taken for a member's.
const GRACE: Duration = Duration::from_secs(2);

/// At first any server will do, as for a seed or a node that a caller has named.
#[derive(Debug, Default)]
pub(super) struct Membership {
    /// A member is required, and stays so until then at least.
    required_until: Option<Instant>,
    /// The latest handshake found a stranger.
    is_usurped: bool,
}

impl Membership {
    pub(super) fn is_required(&self) -> bool {
        self.required_until.is_some()
    }

    /// Notes that the deployment names the address. Returns whether any server would have done.
    pub(super) fn require(&mut self, now: Instant) -> bool {
        self.required_until.replace(now + GRACE).is_none()
    }

    /// Lets any server do, unless the deployment has named the address lately.
    pub(super) fn waive(&mut self, now: Instant) {
        if self.required_until.is_some_and(|until| until <= now) {
            *self = Self::default();
        }
    }

    /// Notes whether a handshake has found a stranger. Returns whether the last one had.
    pub(super) fn set_usurped(&mut self, is_usurped: bool) -> bool {
        mem::replace(&mut self.is_usurped, is_usurped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_is_required_for_a_while_after_it_was_last_named() {
        let (mut membership, now) = (Membership::default(), Instant::ZERO);
        assert_eq!([now, now + GRACE].map(|at| membership.require(at)), [true, false]);
        let is_required = [now + GRACE, now + 2 * GRACE].map(|at| {
            membership.waive(at);
            membership.is_required()
        });
        assert_eq!(is_required, [true, false]);
    }
}
