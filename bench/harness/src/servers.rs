//! The deployment that a job runs against.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// How to reach a deployment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Servers {
    /// Each primary and its last slot. Clients are told only of the first.
    pub primaries: Vec<(SocketAddr, u16)>,
    pub is_cluster: bool,
    /// The authority to trust, if they speak TLS.
    pub ca: Option<String>,
    /// Whether to turn the client-side cache on.
    pub cache: bool,
    /// How many replicas Slotwise's writes wait for.
    pub wait_replicas: u32,
    /// Whether redis-rs and fred, which leave Nagle's algorithm on, should turn it off.
    pub nodelay: bool,
}

impl Servers {
    pub fn seed(&self) -> SocketAddr {
        self.primaries[0].0
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.ca.is_some() { "rediss" } else { "redis" }, self.seed())
    }
}
