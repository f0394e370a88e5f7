use alloc::{string::String, vec::Vec};
use core::time::Duration;

use super::LinkId;
use super::backlog::Backlog;
use crate::connection::Identity;
use crate::engine::slab::id;
use crate::engine::stats::{Counters, Latency};
use crate::{Address, Instant};

id!(pub(in crate::engine) NodeId);

/// A node's part in the deployment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NodeRole {
    /// It takes writes for some keys.
    Primary,
    /// It copies a primary.
    Replica,
    /// It watches the others.
    Sentinel,
    /// It is not in the topology: a seed, the target of an `ASK`, or a node that has left.
    Stranger,
}

/// One server, and what the client has learned of it.
#[derive(Debug)]
pub(in crate::engine) struct Node {
    pub(in crate::engine) address: Address,
    pub(in crate::engine) role: NodeRole,
    pub(in crate::engine) hostname: Option<String>,
    pub(in crate::engine) identity: Identity,
    pub(in crate::engine) round_trip: Option<Duration>,
    pub(in crate::engine) backlog: Backlog,
    pub(in crate::engine) counters: Counters,
    pub(in crate::engine) latency: Latency,

    pub(in crate::engine) shared: LinkId,
    pub(super) subscriber: Option<LinkId>,
    /// Where requests wait for the pool to have a connection.
    pub(in crate::engine) lobby: Option<LinkId>,
    /// The pool's spare connections, the longest idle first.
    pub(super) idle: Vec<LinkId>,
    pub(super) pool_size: usize,

    /// It has refused a dial or gone silent, and has not been heard from since.
    pub(in crate::engine) suspect: bool,
    /// It was a primary when its present connections were made, and is not now.
    pub(super) deposed: bool,
    /// It has been needed, so its shared connection is kept up from now on.
    pub(super) in_use: bool,
    /// Until then, reads go elsewhere.
    pub(in crate::engine) avoid_until: Instant,
    /// Until then, it is kept even as a stranger.
    pub(super) keep_until: Instant,
    /// Until then, a working connection is not replaced again.
    pub(super) redial_after: Instant,
}

impl Node {
    pub(super) fn new(address: Address, shared: LinkId) -> Self {
        Self {
            address,
            role: NodeRole::Stranger,
            hostname: None,
            identity: Identity::default(),
            round_trip: None,
            backlog: Backlog::default(),
            counters: Counters::default(),
            latency: Latency::default(),
            shared,
            subscriber: None,
            lobby: None,
            idle: Vec::new(),
            pool_size: 0,
            suspect: false,
            deposed: false,
            in_use: false,
            avoid_until: Instant::ZERO,
            keep_until: Instant::ZERO,
            redial_after: Instant::ZERO,
        }
    }

    #[inline]
    pub(in crate::engine) fn is_fit(&self, now: Instant) -> bool {
        !self.suspect && self.avoid_until <= now
    }

    pub(super) fn record_round_trip(&mut self, sample: Duration) {
        // A reply is sometimes late and never early, so good news counts for more than bad.
        self.round_trip = Some(match self.round_trip {
            Some(old) if sample < old => (old + sample) / 2,
            Some(old) => old + (sample - old) / 16,
            None => sample,
        });
    }
}
