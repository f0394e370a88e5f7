//! One server: what is known of it, and every connection to it.
//!
//! Whatever one link shows about the server is recorded here, and applied to all of them. A change
//! only edits this state. [`Node::reconcile`] then derives the dials, the writes and the timer from it.

#[cfg(feature = "sim")]
mod audit;
mod confirm;
mod connect;
mod control;
mod duties;
mod identity;
mod lanes;
mod lend;
mod role;
mod scouting;
mod seat;
#[cfg(test)]
mod tests;
mod timers;
mod traffic;

use alloc::{string::String, sync::Arc};
use core::time::Duration;

pub(in crate::engine) use self::seat::replaced_error;
use super::backlog::Backlog;
use super::budget::{DialBudget, RetryBudget};
use super::health::{Health, SyncState};
use super::lanes::Lanes;
use super::link::{Link, LinkRole};
use super::membership::Membership;
use super::pause::WriteStalls;
use super::pool::Pool;
use super::queue::Queue;
use super::scout::Scout;
use super::writes::OffsetQuery;
use crate::connection::Identity;
use crate::engine::ids::{LinkId, LinkKey, NodeId, QueueId, Slab};
use crate::engine::output::{Counters, Latency, NodeRole, NodeStats};
use crate::engine::request::Quorum;
use crate::sorted::SortedMap;
use crate::time::Timer;
use crate::topology::NodeIds;
use crate::{Address, Error, ErrorKind, Instant, Outcome};

/// How long a node outside the topology is kept. Long enough that a migration's target is not
/// redialled between one `ASK` and the next.
const KEEP_STRANGER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(in crate::engine) struct Node {
    id: NodeId,
    address: Address,
    /// The host name that it announces besides.
    hostname: Option<String>,
    role: NodeRole,
    identity: Identity,
    /// The members' ids, if it is meant to be a node of a cluster.
    cluster_ids: Option<Arc<NodeIds>>,
    membership: Membership,
    /// It has shown that a command which it does not know does not make it hang up.
    takes_questions: bool,
    health: Health,
    write_stalls: WriteStalls,
    scout: Scout,
    dials: DialBudget,
    repeats: RetryBudget,
    offset_query: OffsetQuery,
    /// When a write last went unconfirmed, for each quorum that has not been met behind a fence since.
    doubts: SortedMap<Quorum, Instant>,

    /// Every link, of every kind.
    links: Slab<LinkKey, Link>,
    shared: LinkKey,
    lanes: Lanes,
    subscriber: Option<LinkKey>,
    pool: Pool,
    backlog: Backlog,

    /// It has been needed, so its shared connection is kept up from now on.
    in_use: bool,
    /// Until then, it is kept even if it is not in the topology.
    keep_until: Instant,
    /// Nothing is due earlier.
    timer: Timer,

    counters: Counters,
    latency: Latency,
}

/// What a node needs the dispatcher to do, since only that knows what the requests are.
#[derive(Debug)]
pub(in crate::engine) enum Effect {
    Close(LinkId, Error),
    /// Close it now if all that is in flight only reads, since that can be sent again.
    CloseIfReading(LinkId, Error),
    /// A dial that the link waited for has failed.
    Refused(LinkId, Error),
    /// Route what waits in this queue afresh.
    Requeue(QueueId),
    /// The link is stalled. Repeat the reads in flight on it elsewhere.
    Bypass(LinkId),
    /// A large reply has had the link to itself for a while.
    Congested(LinkId),
    /// The pooled link closes once it has answered. End what would keep it from that.
    Retired(LinkId),
    /// The writes that wait on the link will not be confirmed, since the node has been replaced.
    Deposed(LinkId),
    /// Requests still wait for the pool.
    ServePool(NodeId),
}

/// What can happen to a request, for a node's counters.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) enum Incident {
    Redirect,
    Retry,
    Timeout,
    UnknownOutcome,
    Confirmed,
    Unconfirmed,
}

/// Looking.
impl Node {
    pub(in crate::engine) fn id(&self) -> NodeId {
        self.id
    }

    pub(in crate::engine) fn address(&self) -> &Address {
        &self.address
    }

    #[inline]
    pub(in crate::engine) fn role(&self) -> NodeRole {
        self.role
    }

    /// What it said of itself in the latest handshake.
    pub(in crate::engine) fn identity(&self) -> &Identity {
        &self.identity
    }

    #[inline]
    pub(in crate::engine) fn is_suspect(&self) -> bool {
        self.health.is_suspect()
    }

    /// Whether a call to it would have to wait for it to come back. A node outside the topology is
    /// dialled only for a call, so it never counts as down.
    #[inline]
    pub(in crate::engine) fn is_down(&self) -> bool {
        self.is_suspect()
            && self.role != NodeRole::Stranger
            && !self.links[self.shared].accepts_requests()
            && !self.links[self.shared].is_paused()
    }

    pub(in crate::engine) fn is_reachable(&self) -> bool {
        !self.is_suspect() && self.is_connected()
    }

    /// Whether the shared link shows the server to be in service.
    fn is_well(&self) -> bool {
        !self.is_suspect() && self.links[self.shared].accepts_requests()
    }

    /// Whether it is of no use as the owner of a slot, so that any map's word is as good.
    pub(in crate::engine) fn is_failing(&self, now: Instant) -> bool {
        self.is_suspect() || self.health.is_refusing(now)
    }

    /// What a call that does not wait for it is told.
    pub(in crate::engine) fn down_error(&self) -> Error {
        let cause = match self.links[self.shared].last_error() {
            Some(error) => error.clone().with_kind(ErrorKind::Connect),
            None => Error::new(ErrorKind::Connect, "it does not answer"),
        };
        cause.context("the node is down").at(&self.address).with_outcome(Outcome::NotExecuted)
    }

    #[inline]
    pub(in crate::engine) fn is_healthy_primary(&self) -> bool {
        self.role == NodeRole::Primary && !self.is_suspect()
    }

    #[inline]
    pub(in crate::engine) fn serves_reads(&self, now: Instant) -> bool {
        self.health.serves_reads(now)
    }

    #[inline]
    pub(in crate::engine) fn is_unsynced(&self) -> bool {
        self.health.sync() == SyncState::Unsynced
    }

    pub(in crate::engine) fn takes_questions(&self) -> bool {
        self.takes_questions
    }

    pub(in crate::engine) fn is_connected(&self) -> bool {
        self.links[self.shared].is_established()
    }

    pub(in crate::engine) fn round_trip(&self) -> Option<Duration> {
        self.health.round_trip()
    }

    pub(in crate::engine) fn counters(&self) -> &Counters {
        &self.counters
    }

    pub(in crate::engine) fn subscriber_link(&self) -> Option<LinkId> {
        self.subscriber.map(|key| self.link_id(key))
    }

    /// The queues in which requests wait.
    pub(in crate::engine) fn busy_queues(&self) -> impl Iterator<Item = QueueId> {
        let links = self.links.iter().filter(|(_, link)| !link.queue().is_empty());
        let links = links.map(|(key, _)| QueueId::Link(self.link_id(key)));
        links.chain(self.has_pool_waiters().then_some(QueueId::Pool(self.id)))
    }

    #[inline]
    pub(in crate::engine) fn link(&self, key: LinkKey) -> Option<&Link> {
        self.links.get(key)
    }

    pub(super) fn queue(&self, id: QueueId) -> Option<&Queue> {
        match id {
            QueueId::Link(link) => self.link(link.key).map(Link::queue),
            QueueId::Pool(_) => Some(self.pool.waiters()),
        }
    }

    pub(super) fn stats(&self) -> NodeStats {
        let count = |each: fn(&Link) -> usize| self.links.values().map(each).sum::<usize>();
        NodeStats {
            address: self.address.clone(),
            role: self.role,
            suspect: self.is_suspect(),
            connections: count(|link| link.is_established().into()),
            leased: count(|it| (it.role().is_pooled() && it.role() != LinkRole::Idle).into()),
            in_flight: count(|link| link.in_flight().count()),
            queued: count(|link| link.queue().len()) + self.pool.waiters().len(),
            round_trip: self.round_trip(),
            counters: self.counters,
            latency: self.latency.clone(),
        }
    }

    #[inline]
    pub(super) fn timer(&self) -> Timer {
        self.timer
    }

    #[inline]
    fn link_id(&self, key: LinkKey) -> LinkId {
        LinkId { node: self.id, key }
    }
}

/// What is learned about it.
impl Node {
    pub(super) fn new(id: NodeId, address: Address, cluster_ids: Option<Arc<NodeIds>>) -> Self {
        let mut links = Slab::with_capacity(1);
        Self {
            id,
            address,
            hostname: None,
            role: NodeRole::Stranger,
            identity: Identity::default(),
            cluster_ids,
            membership: Membership::default(),
            takes_questions: false,
            health: Health::default(),
            write_stalls: WriteStalls::default(),
            scout: Scout::default(),
            dials: DialBudget::default(),
            repeats: RetryBudget::default(),
            offset_query: OffsetQuery::From(Instant::ZERO),
            doubts: SortedMap::new(),
            shared: links.insert(Link::new(LinkRole::Shared)),
            links,
            lanes: Lanes::default(),
            subscriber: None,
            pool: Pool::default(),
            backlog: Backlog::default(),
            in_use: false,
            keep_until: Instant::ZERO,
            timer: Timer::default(),
            counters: Counters::default(),
            latency: Latency::default(),
        }
    }

    /// Keeps the node for a while, even if it is not in the topology.
    pub(super) fn keep(&mut self, now: Instant) {
        self.keep_until = now + KEEP_STRANGER;
    }

    pub(in crate::engine) fn set_hostname(&mut self, hostname: Option<&str>) {
        self.hostname = hostname.map(String::from);
    }

    pub(super) fn set_cluster_ids(&mut self, ids: Arc<NodeIds>) {
        self.cluster_ids = Some(ids);
    }

    /// Notes that it has refused a command without naming a better node, as with `CLUSTERDOWN`.
    pub(in crate::engine) fn handle_refusal(&mut self, now: Instant) {
        self.health.handle_refusal(now);
    }

    /// Sends it no reads until then.
    pub(in crate::engine) fn avoid_until(&mut self, until: Instant) {
        self.health.avoid_until(until);
    }

    pub(in crate::engine) fn count(&mut self, incident: Incident) {
        *match incident {
            Incident::Redirect => &mut self.counters.redirects,
            Incident::Retry => &mut self.counters.retries,
            Incident::Timeout => &mut self.counters.timeouts,
            Incident::UnknownOutcome => &mut self.counters.unknown_outcomes,
            Incident::Confirmed => &mut self.counters.confirmed_writes,
            Incident::Unconfirmed => &mut self.counters.unconfirmed_writes,
        } += 1;
    }

    pub(in crate::engine) fn record_latency(&mut self, latency: Duration) {
        self.latency.record(latency);
    }
}
