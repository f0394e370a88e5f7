//! Virtual time, and what is due in it.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;

use super::network::Direction;
use super::server::{Change, Message};
use super::{LinkId, NodeId};

/// A moment. Any two are ordered, even if no time passed between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    pub(crate) time: Duration,
    step: u64,
}

pub(crate) enum Event {
    Wake(Waker),
    /// A link's bytes, up to this offset, reach the far end unless something is in the way.
    Arrive(LinkId, Direction, u64),
    /// A link's retransmission timer fires.
    Retransmit(LinkId, Direction),
    /// The client's keepalive gives up on a link.
    TimeOut(LinkId),
    /// A server looks at a link again.
    Serve(LinkId),
    /// A primary's change, with its replication offset, reaches the replicas.
    Replicate(NodeId, u64, Change),
    /// A message published on this node reaches the others.
    Relay(NodeId, Message),
    Expire(NodeId, Bytes),
    /// The nodes gossip, notice failures and hold elections.
    Review,
}

#[derive(Default)]
pub(crate) struct Clock {
    now: Duration,
    steps: u64,
    agenda: BTreeMap<Stamp, Event>,
}

impl Clock {
    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    pub(crate) fn stamp(&mut self) -> Stamp {
        self.stamp_at(self.now)
    }

    pub(crate) fn stamp_at(&mut self, time: Duration) -> Stamp {
        self.steps += 1;
        Stamp { time, step: self.steps }
    }

    /// Schedules `event`, in place of any other with this stamp.
    pub(crate) fn book(&mut self, at: Stamp, event: Event) {
        self.agenda.insert(at, event);
    }

    pub(crate) fn cancel(&mut self, booking: Stamp) {
        self.agenda.remove(&booking);
    }

    pub(super) fn after(&mut self, delay: Duration, event: Event) {
        let at = self.stamp_at(self.now.saturating_add(delay));
        self.book(at, event);
    }

    pub(super) fn is_due_by(&self, time: Duration) -> bool {
        self.agenda.first_key_value().is_some_and(|(at, _)| at.time <= time)
    }

    /// Jumps to `time`, before which nothing is due.
    pub(super) fn pass_until(&mut self, time: Duration) {
        self.now = time;
    }

    /// Jumps to the next event.
    pub(super) fn advance(&mut self) -> Option<Event> {
        let (at, event) = self.agenda.pop_first()?;
        self.now = at.time;
        Some(event)
    }
}
