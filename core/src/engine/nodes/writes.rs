//! Whether a lone `WAIT` still needs a connection, which it does for the writes that were made on it.
//!
//! It stops needing it when every replica has passed the offset that the primary had after those writes.

use core::time::Duration;

use crate::{Instant, Value};

/// Replicas report their offsets, and an append-only file is synced, once a second.
pub(super) const SETTLE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Writes {
    /// There are none that a replica may lack.
    #[default]
    Settled,
    Unsettled,
    /// There will be no more, and the primary is being asked for its offset.
    Ended,
    /// They are all before this offset.
    Before {
        offset: i64,
        asked_at: Instant,
    },
}

/// Whether a node can be asked for its replicas' offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OffsetQuery {
    /// From this time on.
    From(Instant),
    /// It has refused `ROLE`, so writes never settle.
    Refused,
    /// It has refused `WAIT` too, so they need not.
    Needless,
}

/// What a primary says in its reply to `ROLE`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offsets {
    primary: i64,
    /// That of the replica which lags most.
    replicas: Option<i64>,
}

impl Offsets {
    pub(super) fn from_role(reply: &Value) -> Option<Self> {
        let [_, primary, replicas] = reply.as_slice()? else { return None };
        let offset = |replica: &Value| replica.as_slice()?.get(2)?.as_str()?.parse().ok();
        let replicas = replicas.as_slice()?.iter().map(|it| offset(it).unwrap_or(-1)).min();
        Some(Self { primary: primary.as_int()?, replicas })
    }
}

impl Writes {
    /// Notes that there will be no more.
    pub(super) fn end(&mut self) {
        if *self == Self::Unsettled {
            *self = Self::Ended;
        }
    }

    /// Takes the offsets, which were asked for after the writes had [ended](Self::Ended).
    pub(super) fn handle_offsets(&mut self, now: Instant, offsets: Offsets) {
        match *self {
            Self::Ended => *self = Self::Before { offset: offsets.primary, asked_at: now },
            Self::Before { offset, asked_at }
                if asked_at + SETTLE_TIME <= now
                    && offsets.replicas.is_none_or(|it| it >= offset) =>
            {
                *self = Self::Settled
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_settle_when_every_replica_has_passed_their_offset() {
        let (mut writes, mut now) = (Writes::Ended, Instant::ZERO);
        let mut is_settled = |primary, replicas| {
            now = now + SETTLE_TIME;
            writes.handle_offsets(now, Offsets { primary, replicas });
            writes == Writes::Settled
        };
        let steps = [(50, Some(50)), (80, Some(49)), (90, Some(50))];
        assert_eq!(
            steps.map(|(primary, replicas)| is_settled(primary, replicas)),
            [false, false, true]
        );
    }
}
