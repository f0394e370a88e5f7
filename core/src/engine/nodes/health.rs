//! Whether a node can be relied on, going by all of its connections.

use core::{mem, time::Duration};

use crate::Instant;

/// Long enough for the refresh that a refusal asks for to begin and end.
const REFUSAL_MEMORY: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Health {
    /// It has refused a dial or gone silent, and has not been heard from since.
    suspect: bool,
    /// It was a primary when its present connections were made, and is not now.
    demoted: bool,
    /// Until then, reads go elsewhere.
    avoid_until: Instant,
    /// Until then, it counts as one that refuses its own slots.
    refuses_until: Instant,
    /// Until then, it counts as one whose replicas do not confirm its writes.
    unconfirmed_until: Option<Instant>,
    sync: SyncState,
    round_trip: Option<Duration>,
}

/// Whether a replica has its primary's data, going by the present shared connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum SyncState {
    #[default]
    Unchecked,
    Synced,
    Unsynced,
}

impl Health {
    #[inline]
    pub(super) fn is_suspect(&self) -> bool {
        self.suspect
    }

    /// Whether it is silent and has a successor, so that no reply is worth waiting for.
    pub(super) fn is_superseded(&self) -> bool {
        self.suspect && self.demoted
    }

    pub(super) fn unconfirmed_until(&self) -> Option<Instant> {
        self.unconfirmed_until
    }

    pub(super) fn set_unconfirmed_until(&mut self, until: Option<Instant>) {
        self.unconfirmed_until = until;
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.unconfirmed_until.take_if(|until| *until <= now);
    }

    #[inline]
    pub(super) fn serves_reads(&self, now: Instant) -> bool {
        !self.suspect && self.avoid_until <= now && self.sync != SyncState::Unsynced
    }

    #[inline]
    pub(super) fn sync(&self) -> SyncState {
        self.sync
    }

    pub(super) fn set_sync(&mut self, sync: SyncState) {
        self.sync = sync;
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// Notes a failed dial or a silence. Returns whether the node has just become suspect.
    pub(super) fn handle_failure(&mut self) -> bool {
        !mem::replace(&mut self.suspect, true)
    }

    /// Notes bytes on an established connection. Returns whether the node has just recovered.
    #[inline]
    pub(super) fn handle_activity(&mut self) -> bool {
        mem::take(&mut self.suspect)
    }

    pub(super) fn handle_role(&mut self, was_primary: bool, is_primary: bool) {
        self.demoted = !is_primary && (self.demoted || was_primary);
    }

    /// Notes a new shared connection, which was made with the node's present role in mind.
    pub(super) fn handle_reconnected(&mut self) {
        self.demoted = false;
    }

    pub(super) fn handle_refusal(&mut self, now: Instant) {
        self.refuses_until = now + REFUSAL_MEMORY;
    }

    pub(super) fn is_refusing(&self, now: Instant) -> bool {
        now < self.refuses_until
    }

    pub(super) fn avoid_until(&mut self, until: Instant) {
        self.avoid_until = until;
    }

    /// A moving average that falls fast and rises slowly, since noise only ever adds delay.
    pub(super) fn record_round_trip(&mut self, sample: Duration) {
        self.round_trip = Some(match self.round_trip {
            Some(old) if sample < old => (old + sample) / 2,
            Some(old) => old + (sample - old) / 16,
            None => sample,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suspicion_and_recovery_are_each_reported_once() {
        let mut health = Health::default();
        assert_eq!([health.handle_failure(), health.handle_failure()], [true, false]);
        assert!(!health.serves_reads(Instant::ZERO));
        assert_eq!([health.handle_activity(), health.handle_activity()], [true, false]);
        assert!(health.serves_reads(Instant::ZERO));
    }

    #[test]
    fn only_a_silent_node_that_was_demoted_is_superseded() {
        let mut health = Health::default();
        health.handle_failure();
        health.handle_role(false, false);
        assert!(!health.is_superseded());
        health.handle_role(true, false);
        health.handle_role(false, false);
        assert!(health.is_superseded());
        health.handle_role(false, true);
        assert!(!health.is_superseded());
    }

    #[test]
    fn a_replica_serves_reads_unless_it_is_known_to_be_unsynced() {
        let serves = |sync| Health { sync, ..Health::default() }.serves_reads(Instant::ZERO);
        assert_eq!(
            [SyncState::Unchecked, SyncState::Synced, SyncState::Unsynced].map(serves),
            [true, true, false]
        );
    }

    #[test]
    fn an_avoided_replica_serves_reads_again_in_time() {
        let (mut health, later) = (Health::default(), Instant::ZERO + Duration::from_secs(2));
        health.avoid_until(later);
        assert_eq!([Instant::ZERO, later].map(|at| health.serves_reads(at)), [false, true]);
    }

    #[test]
    fn one_slow_reply_hardly_moves_the_round_trip_and_one_fast_reply_does() {
        let after = |samples: [u64; 2]| {
            let mut health = Health::default();
            samples
                .map(Duration::from_millis)
                .into_iter()
                .for_each(|it| health.record_round_trip(it));
            health.round_trip().unwrap().as_millis()
        };
        assert_eq!((after([2, 34]), after([34, 2])), (4, 18));
    }
}
