//! Host names, and which node an address leads to.
//!
//! Names give a second address of each node, which is never handed on. Clients must trust their
//! seeds, so none could be blamed for following a name to a stranger.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{Env, Fleet, Mode, NodeId, Request};
use crate::Value;

/// The name that resolves to every node, or to every sentinel if there are any.
pub(crate) const SEED_HOST: &str = "seed.sim";
/// Outside a cluster, the name that resolves to the primary.
pub(crate) const PRIMARY_HOST: &str = "primary.sim";
/// Turns 10.0.0.1 into 10.128.0.1.
const SECOND_ADDRESS_BIT: u32 = 1 << 23;

impl Fleet {
    pub(crate) fn resolve(&self, host: &str, now: Duration) -> Vec<IpAddr> {
        let (layout, watched) = (&self.layout, self.layout.has_sentinels());
        let is_named = |&node: &NodeId| match host {
            SEED_HOST => !watched || layout.shard(node).is_none(),
            PRIMARY_HOST => layout.mode == Mode::Standalone && node == self.named_primary(now),
            _ => host == format!("{node}.sim"),
        };
        let named = layout.nodes().filter(is_named);
        named.map(|node| second_address(layout.address(node).ip())).chain(host.parse()).collect()
    }

    /// The node that a redirect names, unless that has left the address.
    pub(crate) fn redirect_target(&self, request: &Request) -> Option<NodeId> {
        let Value::Error(error) = &request.answer.as_ref()?.reply else { return None };
        self.at(error.to_string().rsplit(' ').next()?.parse::<SocketAddr>().ok()?.ip())
            .filter(|&node| !self.server(node).stranger)
    }

    /// The node that had `ip` last.
    pub(super) fn at(&self, ip: IpAddr) -> Option<NodeId> {
        (0..self.servers.len()).rev().map(NodeId).find(|&node| {
            let own = self.layout.address(node).ip();
            ip == own || ip == second_address(own) && !self.server(node).stranger
        })
    }

    /// Keeps the primary's name where it is for a while, through a change of role.
    pub(super) fn delay_name(&mut self, env: &Env) {
        let now = env.clock.now();
        if self.layout.mode == Mode::Standalone {
            self.stale_name = Some((self.named_primary(now), now + env.conditions.dns_lag));
        }
    }

    fn named_primary(&self, now: Duration) -> NodeId {
        let stale = self.stale_name.filter(|&(_, until)| now < until);
        stale.map_or(self.layout.primaries[0], |(node, _)| node)
    }
}

fn second_address(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() | SECOND_ADDRESS_BIT).into(),
        IpAddr::V6(_) => unreachable!("model nodes have IPv4 addresses"),
    }
}
