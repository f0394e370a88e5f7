//! Settings, and the URLs that spell them.

mod credentials;
mod deployment;
#[cfg(feature = "serde")]
mod deserialize;
mod hooks;
mod policy;
#[cfg(feature = "sim")]
mod testing;
mod tls;
mod url;

use alloc::{string::String, sync::Arc};
use core::{fmt, ops::Deref, time::Duration};

pub use credentials::Credentials;
pub(crate) use deployment::Deployment;
pub use deployment::Sentinel;
pub(crate) use hooks::Provider;
#[cfg(feature = "std")]
pub(crate) use hooks::Resolver;
pub use policy::{Cache, Options, Pool, ReadFrom, Retry, WhenDown, WhenFull};
/// The rustls that [`Tls::rustls_0_23_config`] takes.
#[cfg(feature = "rustls-0_23")]
pub use rustls as rustls_0_23;
pub use tls::{Pem, Tls};

pub use crate::resp::{Limits, Protocol};
pub use crate::topology::{Ring, RingBuilder, RingHash, RingNaming, RingShard};
use crate::{Address, Error};

/// Where to connect, and how to behave.
///
/// Start from a URL or from one of the constructors, and chain what you want to change.
///
/// ```
/// use std::time::Duration;
/// use slotwise_core::{Config, config::ReadFrom};
///
/// let config = Config::from_url("redis://10.0.0.1:7000,10.0.0.2:7000")?
///     .request_timeout(Duration::from_millis(500))
///     .read_from(ReadFrom::PreferReplicas);
/// # Ok::<(), slotwise_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    pub(crate) deployment: Deployment,
    pub(crate) credentials: Option<Credentials>,
    pub(crate) tls: Option<Tls>,
    pub(crate) database: u32,
    pub(crate) client_name: Option<String>,
    pub(crate) lib_info: bool,
    pub(crate) protocol: Protocol,
    pub(crate) lazy: bool,

    pub(crate) connect_timeout: Duration,
    pub(crate) request_timeout: Duration,
    pub(crate) max_attempts: u32,
    pub(crate) silence_timeout: Duration,
    pub(crate) block_slice: Duration,
    pub(crate) ping_interval: Duration,
    pub(crate) refresh_interval: Duration,
    pub(crate) retry: Retry,
    pub(crate) when_down: WhenDown,
    pub(crate) read_from: ReadFrom,
    pub(crate) zone: Option<String>,
    pub(crate) wait_replicas: u32,
    pub(crate) wait_fsync: bool,

    pub(crate) queue_bytes: usize,
    pub(crate) when_full: WhenFull,
    pub(crate) subscription_bytes: usize,
    pub(crate) limits: Limits,
    pub(crate) pool: Pool,
    pub(crate) cache: Option<Cache>,
    pub(crate) engines: usize,

    pub(crate) tcp_nodelay: bool,
    pub(crate) tcp_keepalive: Option<Duration>,
    pub(crate) address_map: Option<Hook<AddressMap>>,
    #[cfg(feature = "std")]
    pub(crate) resolver: Option<Hook<Resolver>>,
    /// It takes the place of the network.
    #[cfg(feature = "mock")]
    pub(crate) opener: Option<Hook<Opener>>,
    pub(crate) provider: Option<Hook<Provider>>,
    pub(crate) credentials_interval: Duration,
    pub(crate) latency_stats: bool,
    pub(crate) trace_arguments: bool,
    #[cfg(feature = "sim")]
    pub(crate) testing: testing::Testing,
}

#[cfg(feature = "mock")]
type Opener = dyn Fn() -> crate::handle::Socket + Send + Sync;
type AddressMap = dyn Fn(&Address) -> Address + Send + Sync;

/// Declares methods that each store their argument in the field of the same name.
macro_rules! setters {
    ($($(#[$doc:meta])* $field:ident($argument:ident: $type:ty) $(= $value:expr)?;)*) => {$(
        $(#[$doc])*
        pub fn $field(mut self, $argument: $type) -> Self {
            $(let $argument = $value;)?
            self.$field = $argument;
            self
        }
    )*};
}
use setters;

impl Config {
    /// Connects to `seeds`, and finds out whether they are a cluster or a single server.
    pub fn new(seeds: impl IntoIterator<Item = Address>) -> Self {
        Self::of(Deployment::Seeds(seeds.into_iter().collect()))
    }

    /// Connects to `seeds`, which must belong to a cluster.
    pub fn cluster(seeds: impl IntoIterator<Item = Address>) -> Self {
        Self::of(Deployment::Cluster(seeds.into_iter().collect()))
    }

    /// Connects to whichever server the sentinels name as primary.
    pub fn sentinel(sentinel: Sentinel) -> Self {
        Self::of(Deployment::Sentinel(sentinel))
    }

    /// Spreads keys over independent servers.
    pub fn ring(ring: Ring) -> Self {
        Self::of(Deployment::Ring(ring))
    }

    fn of(deployment: Deployment) -> Self {
        Self {
            deployment,
            credentials: None,
            tls: None,
            database: 0,
            client_name: None,
            lib_info: true,
            protocol: Protocol::Resp3,
            lazy: false,
            connect_timeout: Duration::from_secs(2),
            request_timeout: Duration::from_secs(5),
            max_attempts: 16,
            silence_timeout: Duration::from_secs(1),
            block_slice: Duration::from_secs(1),
            ping_interval: Duration::from_secs(15),
            refresh_interval: Duration::from_secs(60),
            retry: Retry::AtMostOnce,
            when_down: WhenDown::Wait,
            read_from: ReadFrom::Primary,
            zone: None,
            wait_replicas: 0,
            wait_fsync: false,
            queue_bytes: 64 << 20,
            when_full: WhenFull::Wait,
            subscription_bytes: 8 << 20,
            limits: Limits::default(),
            pool: Pool::default(),
            cache: None,
            engines: 1,
            tcp_nodelay: true,
            tcp_keepalive: Some(Duration::from_secs(30)),
            address_map: None,
            #[cfg(feature = "std")]
            resolver: None,
            #[cfg(feature = "mock")]
            opener: None,
            provider: None,
            credentials_interval: Duration::from_secs(60),
            latency_stats: false,
            trace_arguments: false,
            #[cfg(feature = "sim")]
            testing: testing::Testing::default(),
        }
    }

    setters! {
        /// Authenticates every connection to a data node.
        credentials(credentials: Credentials) = Some(credentials);
        /// How often a credentials provider is asked, besides at each dial. The default is 60 s.
        credentials_interval(interval: Duration);
        /// Encrypts every connection to a data node. Needs the `tls` feature.
        tls(tls: Tls) = Some(tls);
        /// The database that every connection selects. The default is 0.
        database(number: u32);
        /// The name that connections show in `CLIENT LIST`.
        client_name(name: impl Into<String>) = Some(name.into());
        /// Whether connections show this library's name and version in `CLIENT LIST`, on Redis 7.2 and
        /// later and on Valkey. On by default.
        lib_info(enabled: bool);
        /// The protocol to ask for. The default is RESP3, falling back to RESP2.
        protocol(protocol: Protocol);
        /// Makes `connect` return at once, and calls wait for the servers. Off by default.
        lazy(lazy: bool);

        /// How long a dial may take, with its handshake. The default is 2 s.
        connect_timeout(timeout: Duration);
        /// How long a call may take in all: queueing, connecting, redirects and retries.
        ///
        /// A blocking command gets its own block time on top. The default is 5 s.
        request_timeout(timeout: Duration);
        /// How often a command may be sent. Waiting for a node to recover spends time, not
        /// attempts. The default is 16.
        max_attempts(attempts: u32);
        /// How long a node may owe a reply and say nothing before it is suspect. The default is 1 s.
        silence_timeout(timeout: Duration);
        /// How long a blocking command blocks on a server at a time. It is then sent again, so that a
        /// dead path or a new primary is noticed. Raise it where commands are billed. The default is 1 s.
        block_slice(slice: Duration);
        /// How long a connection may idle before it is pinged. The default is 15 s.
        ping_interval(interval: Duration);
        /// How often the topology, or each server's role, is read when nothing seems wrong. The
        /// default is 60 s.
        refresh_interval(interval: Duration);
        /// Whether a write that may have run is sent again. By default it is not.
        retry(retry: Retry);
        /// What a call does when its node is known to be down. By default it waits.
        when_down(when_down: WhenDown);
        /// Which nodes serve reads. By default, primaries only.
        read_from(read_from: ReadFrom);
        /// The availability zone that this client is in, for [`ReadFrom::SameZone`].
        zone(zone: impl Into<String>) = Some(zone.into());
        /// Makes a write succeed only once this many replicas hold it. The default is 0.
        ///
        /// Concurrent writes share one `WAIT`, on a connection apart from other calls. One that ran and
        /// was not confirmed in time fails with [`ErrorKind::Unconfirmed`](crate::ErrorKind::Unconfirmed).
        wait_replicas(replicas: u32);
        /// Makes a write succeed only once it is synced to the append-only file of the primary, and of
        /// [`wait_replicas`](Self::wait_replicas) replicas. Needs `WAITAOF`. Off by default.
        wait_fsync(enabled: bool);

        /// How many bytes of commands one node may have outstanding. The default is 64 MiB.
        ///
        /// A larger command or pipeline is let in alone.
        queue_bytes(bytes: usize);
        /// What a call does when its node's queue is full. By default it waits.
        when_full(when_full: WhenFull);
        /// How many bytes of unread messages a subscription holds before it drops the oldest.
        /// The default is 8 MiB.
        subscription_bytes(bytes: usize);
        /// How large a reply may be.
        limits(limits: Limits);
        /// The pool that leases and blocking commands take their connections from.
        pool(pool: Pool);
        /// Keeps replies to reads in memory until a server says that they changed. Needs RESP3.
        cache(cache: Cache) = Some(cache);
        /// Spreads the client over several engines, each with its own lock and connections, for
        /// machines where one would be the limit. The default is 1.
        engines(count: usize);

        /// Whether sockets send at once, without Nagle's delay. On by default.
        tcp_nodelay(nodelay: bool);
        /// How long a socket idles before the system probes it, brought within 1 s and 9 hours. The
        /// default is 30 s.
        tcp_keepalive(idle: Option<Duration>);
        /// Keeps a histogram of each node's latency for `stats`. Off by default.
        latency_stats(enabled: bool);
        /// Puts commands' keys and values in `tracing` spans. Off by default.
        trace_arguments(enabled: bool);
    }

    /// Translates each address just before it is dialled, for NAT and containers.
    ///
    /// It is applied once to every address, whether from the seeds, a slot map or a redirect.
    /// Return the argument's clone for one that needs no change.
    pub fn address_map(
        mut self,
        map: impl Fn(&Address) -> Address + Send + Sync + 'static,
    ) -> Self {
        self.address_map = Some(Hook(Arc::new(map)));
        self
    }

    /// Whether an address map or a resolver has a say in what is dialled.
    pub(crate) fn steers_dials(&self) -> bool {
        #[cfg(feature = "std")]
        if self.resolver.is_some() {
            return true;
        }
        self.address_map.is_some()
    }

    /// Checks that the settings can work together.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.deployment.validate()?;
        let must_be_positive = [
            ("connect_timeout", self.connect_timeout.is_zero()),
            ("request_timeout", self.request_timeout.is_zero()),
            ("silence_timeout", self.silence_timeout.is_zero()),
            ("block_slice", self.block_slice.is_zero()),
            ("ping_interval", self.ping_interval.is_zero()),
            ("refresh_interval", self.refresh_interval.is_zero()),
            ("credentials_interval", self.credentials_interval.is_zero()),
            ("max_attempts", self.max_attempts == 0),
            ("queue_bytes", self.queue_bytes == 0),
            ("engines", self.engines == 0),
            ("the pool's max_size", self.pool.max_size == 0),
        ];
        if let Some((name, _)) = must_be_positive.iter().find(|(_, zero)| *zero) {
            return Err(Error::config(alloc::format!("{name} must be above zero")));
        }
        let name = self.client_name.as_deref().unwrap_or_default();
        let conflicts = [
            (self.engines > 1024, "engines must be at most 1024"),
            (
                !name.bytes().all(|byte| byte.is_ascii_graphic()),
                "servers take only printable ASCII, with no spaces, as a client_name",
            ),
            (
                self.pool.min_idle > self.pool.max_idle.min(self.pool.max_size),
                "the pool's min_idle must not be above its max_idle or max_size",
            ),
            (
                self.read_from == ReadFrom::SameZone && self.zone.is_none(),
                "reading from the same zone needs `zone` to say which this client is in",
            ),
            (
                self.cache.is_some() && self.protocol == Protocol::Resp2,
                "the cache needs RESP3, which carries its invalidations",
            ),
            (
                self.cache.is_some() && self.engines > 1,
                "the cache needs a single engine, or the client could miss its own writes",
            ),
        ];
        conflicts
            .iter()
            .find(|(found, _)| *found)
            .map_or(Ok(()), |(_, why)| Err(Error::config(*why)))
    }
}

/// What `connect` accepts: a URL or a [`Config`].
#[diagnostic::on_unimplemented(message = "`{Self}` is neither a URL nor a `Config`")]
pub trait IntoConfig: sealed::Sealed {
    /// The settings that `self` stands for.
    ///
    /// # Errors
    ///
    /// If it is a URL, and malformed.
    fn into_config(self) -> Result<Config, Error>;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for super::Config {}
    impl Sealed for &str {}
    impl Sealed for super::String {}
    impl<T: super::IntoConfig + Clone> Sealed for &T {}
}

impl IntoConfig for Config {
    fn into_config(self) -> Result<Config, Error> {
        Ok(self)
    }
}

impl IntoConfig for &str {
    fn into_config(self) -> Result<Config, Error> {
        Config::from_url(self)
    }
}

impl IntoConfig for String {
    fn into_config(self) -> Result<Config, Error> {
        Config::from_url(&self)
    }
}

impl<T: IntoConfig + Clone> IntoConfig for &T {
    fn into_config(self) -> Result<Config, Error> {
        self.clone().into_config()
    }
}

/// A function of the user's, kept in a struct that derives `Clone` and `Debug`.
pub(crate) struct Hook<F: ?Sized>(pub(crate) Arc<F>);

impl<F: ?Sized> Clone for Hook<F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<F: ?Sized> Deref for Hook<F> {
    type Target = F;

    fn deref(&self) -> &F {
        &self.0
    }
}

impl<F: ?Sized> fmt::Debug for Hook<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<function>")
    }
}
