use core::time::Duration;

use super::setters;
use crate::Address;

/// What happens to a write whose connection is lost after it was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Retry {
    /// It fails with [`Outcome::Unknown`](crate::Outcome::Unknown).
    #[default]
    AtMostOnce,
    /// It is sent again, and so may run twice.
    AtLeastOnce,
}

/// Which nodes serve reads.
///
/// Replicas lag, so a read from one may miss a write that has just succeeded. Writes,
/// transactions and pipelines that hold a write always go to the primary, and so does a read when
/// no replica is fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReadFrom {
    /// The primary.
    #[default]
    Primary,
    /// The replicas, at random.
    PreferReplicas,
    /// The primary and the replicas, at random.
    Any,
    /// The node with the shortest round trip.
    LowestLatency,
    /// A node that reports the [`zone`](super::Config::zone) that this client is in.
    SameZone,
}

/// What a call does when its node's queue is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WhenFull {
    /// It waits for room, within its deadline.
    #[default]
    Wait,
    /// It fails at once with [`ErrorKind::QueueFull`](crate::ErrorKind::QueueFull).
    Fail,
}

/// What a call does when its node is known to be down.
///
/// A node is down from when a dial fails, or a reply has been owed for
/// [`silence_timeout`](super::Config::silence_timeout), until it answers again. The client goes on
/// dialling it either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WhenDown {
    /// It waits for the node or its successor, within its deadline.
    #[default]
    Wait,
    /// It fails at once with [`ErrorKind::Connect`](crate::ErrorKind::Connect), unsent. Nor does it
    /// wait out `CLUSTERDOWN`, `LOADING` or `MASTERDOWN`.
    Fail,
}

/// Settings for some calls only. Those left unset come from the [`Config`](super::Config).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    pub(crate) timeout: Option<Duration>,
    pub(crate) block_slice: Option<Duration>,
    pub(crate) retry: Option<Retry>,
    pub(crate) max_attempts: Option<u32>,
    pub(crate) read_from: Option<ReadFrom>,
    pub(crate) when_full: Option<WhenFull>,
    pub(crate) when_down: Option<WhenDown>,
    pub(crate) wait_replicas: Option<u32>,
    pub(crate) wait_fsync: Option<bool>,
    pub(crate) node: Option<Address>,
    pub(crate) bypass_cache: Option<bool>,
}

impl Options {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// In place of [`Config::request_timeout`](super::Config::request_timeout).
        timeout(timeout: Duration) = Some(timeout);
        /// In place of [`Config::block_slice`](super::Config::block_slice).
        block_slice(slice: Duration) = Some(slice);
        /// In place of [`Config::retry`](super::Config::retry).
        retry(retry: Retry) = Some(retry);
        /// In place of [`Config::max_attempts`](super::Config::max_attempts).
        max_attempts(attempts: u32) = Some(attempts);
        /// In place of [`Config::read_from`](super::Config::read_from).
        read_from(read_from: ReadFrom) = Some(read_from);
        /// In place of [`Config::when_full`](super::Config::when_full).
        when_full(when_full: WhenFull) = Some(when_full);
        /// In place of [`Config::when_down`](super::Config::when_down).
        when_down(when_down: WhenDown) = Some(when_down);
        /// In place of [`Config::wait_replicas`](super::Config::wait_replicas).
        wait_replicas(replicas: u32) = Some(replicas);
        /// In place of [`Config::wait_fsync`](super::Config::wait_fsync).
        wait_fsync(enabled: bool) = Some(enabled);
        /// Sends commands to this node as they are: nothing is split, and no redirect is followed.
        node(node: Address) = Some(node);
        /// Asks the server even if the cache holds the reply.
        bypass_cache(bypass: bool) = Some(bypass);
    }

    /// These options, with `base` filling in those that are unset.
    #[cfg(feature = "std")]
    pub(crate) fn or(self, base: &Self) -> Self {
        Self {
            timeout: self.timeout.or(base.timeout),
            block_slice: self.block_slice.or(base.block_slice),
            retry: self.retry.or(base.retry),
            max_attempts: self.max_attempts.or(base.max_attempts),
            read_from: self.read_from.or(base.read_from),
            when_full: self.when_full.or(base.when_full),
            when_down: self.when_down.or(base.when_down),
            wait_replicas: self.wait_replicas.or(base.wait_replicas),
            wait_fsync: self.wait_fsync.or(base.wait_fsync),
            node: self.node.or_else(|| base.node.clone()),
            bypass_cache: self.bypass_cache.or(base.bypass_cache),
        }
    }
}

/// Each node's pool of exclusive connections, which serves leases and blocking commands.
#[derive(Clone, Debug)]
#[must_use]
pub struct Pool {
    pub(crate) max_size: usize,
    pub(crate) min_idle: usize,
    pub(crate) max_idle: usize,
    pub(crate) max_wait: Option<Duration>,
    pub(crate) idle_timeout: Duration,
    pub(crate) check_after: Duration,
}

impl Pool {
    /// The default pool.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// How many connections blocking commands may use at once. Leases and other calls have as many
        /// again, so that neither kind can starve the other. The default is 256.
        max_size(connections: usize);
        /// How many idle connections it keeps ready on each primary. The default is 0.
        min_idle(connections: usize);
        /// How many idle connections it keeps at most. The default is 64.
        max_idle(connections: usize);
        /// How long a call waits when all are in use. By default, until its deadline.
        max_wait(limit: Duration) = Some(limit);
        /// How long a connection may idle before it is closed. The default is 60 s.
        idle_timeout(timeout: Duration);
        /// How long a connection may idle and still be reused without a ping. The default is 1 s.
        check_after(idle: Duration);
    }
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            max_size: 256,
            min_idle: 0,
            max_idle: 64,
            max_wait: None,
            idle_timeout: Duration::from_secs(60),
            check_after: Duration::from_secs(1),
        }
    }
}

/// The bounds of the client-side cache, for [`Config::cache`](super::Config::cache).
#[derive(Clone, Debug)]
#[must_use]
pub struct Cache {
    pub(crate) max_bytes: usize,
    pub(crate) max_age: Duration,
}

impl Cache {
    /// A cache with the default bounds.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// How much memory its entries may take. The default is 64 MiB.
        max_bytes(bytes: usize);
        /// How long an entry may be served. The default is 5 minutes.
        max_age(age: Duration);
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self { max_bytes: 64 << 20, max_age: Duration::from_secs(300) }
    }
}
