//! All that a driver needs to open a connection.

use alloc::{string::String, sync::Arc, vec, vec::Vec};
use core::panic::AssertUnwindSafe;
use core::{fmt, time::Duration};

use crate::config::Tls;
use crate::{Address, Config};

/// What Linux takes as the time before keepalive probes start.
const MIN_KEEPALIVE: Duration = Duration::from_secs(1);
const MAX_KEEPALIVE: Duration = Duration::from_secs(32_767);

/// A dead path is given up a minute after the first probe. Fewer probes could all be lost by chance.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 6;

/// How far a dial has come, for [`Engine::handle_dial_progress`](crate::engine::Engine::handle_dial_progress).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DialProgress {
    /// The host name is being looked up.
    Resolving,
    /// The server has not accepted the connection yet. Every dial starts so.
    Connecting,
    /// It has, and TLS is being negotiated.
    Accepted,
    /// So many of the name's addresses, from the one that [`Dial::failures`] chose, were passed over
    /// for one that accepted. The node's other connections then start there.
    PassedOver(u32),
}

/// A request to open a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dial {
    /// The node's address, as configured or announced.
    pub address: Address,
    /// The host name that the node announces besides, which its certificate is likely to hold.
    pub hostname: Option<String>,
    /// Whether the connection must be encrypted. A driver without TLS has to fail the dial.
    pub tls: bool,
    /// Whether the node is a sentinel, which has TLS settings of its own.
    pub sentinel: bool,
    /// How many connections to it have failed in a row, or have led to a replica. If its name has
    /// several addresses, start that far along the list, so that one which is no use is passed over.
    pub failures: u32,
    /// Whether to set `TCP_NODELAY`.
    pub tcp_nodelay: bool,
    /// How long the socket idles before keepalive probes start; `None` for no probes.
    pub tcp_keepalive: Option<Duration>,
    /// The time between keepalive probes.
    pub tcp_keepalive_interval: Duration,
    /// How many unanswered keepalive probes end the connection.
    pub tcp_keepalive_probes: u32,
    settings: Settings,
}

impl Dial {
    pub(crate) fn new(config: &Arc<Config>, address: Address, sentinel: bool) -> Self {
        Self {
            address,
            hostname: None,
            tls: config.tls_for(sentinel).is_some(),
            sentinel,
            failures: 0,
            tcp_nodelay: config.tcp_nodelay,
            tcp_keepalive: config
                .tcp_keepalive
                .map(|idle| idle.clamp(MIN_KEEPALIVE, MAX_KEEPALIVE)),
            tcp_keepalive_interval: KEEPALIVE_INTERVAL,
            tcp_keepalive_probes: KEEPALIVE_PROBES,
            settings: Settings(AssertUnwindSafe(config.clone())),
        }
    }

    /// Whom to trust and which certificate to present, if the connection must be encrypted.
    ///
    /// An engine gives the same settings for all its data nodes, and the same for all its sentinels.
    pub fn tls_settings(&self) -> Option<&Tls> {
        self.settings.0.tls_for(self.sentinel)
    }

    /// The names of which the node's certificate must hold one, the likeliest first.
    ///
    /// It runs [`Tls::server_name_map`], if one was given.
    pub fn server_names(&self) -> Vec<String> {
        let Some(tls) = self.tls_settings() else { return Vec::new() };
        let mapped = tls.name_map.as_ref().and_then(|map| map(&self.address));
        if let Some(name) = mapped.or_else(|| tls.server_name.clone()) {
            return vec![name];
        }
        let seeds = self.settings.0.deployment.seeds();
        let mut candidates: Vec<_> =
            self.hostname.as_deref().into_iter().chain(self.address.host()).collect();
        // Whoever holds a seed's certificate is trusted already to say where the nodes are. An
        // address that the user gave must have a certificate of its own.
        if self.address.host().is_some()
            && !self.address.is_name()
            && !seeds.contains(&self.address)
        {
            candidates.extend(seeds.iter().filter(|seed| seed.is_name()).filter_map(Address::host));
        }
        let mut names: Vec<String> = Vec::new();
        for name in candidates {
            if !names.iter().any(|known| known == name) {
                names.push(name.into());
            }
        }
        names
    }
}

/// The engine's settings. They hold functions, so they play no part in comparing or printing a dial.
struct Settings(AssertUnwindSafe<Arc<Config>>);

impl Clone for Settings {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.0.0.clone()))
    }
}

impl PartialEq for Settings {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Settings {}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
