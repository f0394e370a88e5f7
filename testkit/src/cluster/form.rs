//! Forming a cluster and changing its membership.

use std::sync::Mutex;
use std::time::Duration;

use super::{Cluster, SLOTS, view};
use crate::builder::{Options, Role};
use crate::{Builder, PATIENCE, Server, Standalone, lock, wait_until};

/// The part of a [`Builder`] that is particular to a cluster.
#[derive(Clone, Debug)]
pub struct ClusterShape {
    primaries: usize,
    replicas: usize,
    node_timeout: Duration,
    each: fn(usize, Builder) -> Builder,
}

impl ClusterShape {
    pub(super) fn new(primaries: usize, replicas: usize) -> Self {
        assert!(primaries > 0, "a cluster needs a primary");
        Self {
            primaries,
            replicas,
            node_timeout: Duration::from_millis(1500),
            each: |_, node| node,
        }
    }
}

impl Builder<ClusterShape> {
    /// Sets `cluster-node-timeout`, which is otherwise 1.5 s.
    pub fn node_timeout(mut self, timeout: Duration) -> Self {
        self.shape.node_timeout = timeout;
        self
    }

    /// Makes nodes give this host name, not their address, in redirects and slot maps.
    pub fn announce_hostname(self, name: &str) -> Self {
        self.config(format!("cluster-announce-hostname {name}"))
            .config("cluster-preferred-endpoint-type hostname")
    }

    /// Adjusts each node's options, given its index.
    pub fn each(mut self, adjust: fn(usize, Builder) -> Builder) -> Self {
        self.shape.each = adjust;
        self
    }

    /// Starts the cluster and waits until it has [settled](Cluster::wait_until_settled).
    pub fn start(self) -> Cluster {
        let ClusterShape { primaries, replicas, .. } = self.shape;
        let nodes: Vec<_> = (0..primaries * (1 + replicas)).map(|i| self.spawn_node(i)).collect();
        for (index, node) in nodes.iter().enumerate() {
            node.wait_until_ready();
            // Distinct epochs spare the nodes rounds of resolving collisions.
            node.run(format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if index < primaries {
                let bound = |index| index * usize::from(SLOTS) / primaries;
                node.run(format!(
                    "CLUSTER ADDSLOTSRANGE {} {}",
                    bound(index),
                    bound(index + 1) - 1
                ));
            }
            // A node gives up an introduction after this long, which TLS on a busy machine can take.
            set_node_timeout(node, PATIENCE);
            meet(node, &nodes[..index]);
        }
        wait_until("the nodes know each other", || {
            nodes.iter().all(|node| view::members(node).len() == nodes.len())
        });
        nodes.iter().for_each(|node| set_node_timeout(node, self.shape.node_timeout));
        let pairs = || nodes[primaries..].iter().zip(nodes[..primaries].iter().cycle());
        pairs().for_each(|(replica, primary)| replicate(replica, primary));
        for (replica, primary) in pairs() {
            replica.wait_for_primary_link();
            advance_offset(primary);
        }
        let cluster = Cluster { nodes: Mutex::new(nodes), builder: self };
        cluster.wait_until_settled();
        cluster.reset_stats();
        cluster
    }

    fn spawn_node(&self, index: usize) -> Server {
        let mut options = Options { role: Role::ClusterNode, ..self.options.clone() };
        let timeout = self.shape.node_timeout.as_millis();
        options.lines.insert(0, format!("cluster-node-timeout {timeout}"));
        Server::spawn((self.shape.each)(index, Builder { options, shape: Standalone }).options)
    }
}

/// Membership.
impl Cluster {
    /// Adds a primary that owns no slots.
    pub fn add_node(&self) -> Server {
        let node = self.join();
        self.wait_until_settled();
        node
    }

    /// Adds a replica of `primary`.
    pub fn add_replica(&self, primary: &Server) -> Server {
        let node = self.join();
        replicate(&node, primary);
        node.wait_for_primary_link();
        advance_offset(primary);
        self.wait_until_settled();
        node
    }

    fn join(&self) -> Server {
        let node = self.builder.spawn_node(self.nodes().len());
        node.wait_until_ready();
        meet(&node, &self.live_nodes());
        lock(&self.nodes).push(node.clone());
        node
    }

    /// Ends `node`, which must have no slots or replicas, and has the others forget it.
    #[track_caller]
    pub fn remove_node(&self, node: &Server) {
        assert!(self.slots_of(node).is_empty(), "{node:?} still owns slots");
        node.kill();
        lock(&self.nodes).retain(|other| other != node);
        for other in self.live_nodes() {
            // Newer servers spread the news themselves, so this one may know it already.
            for member in view::members(&other).iter().filter(|m| m.bus_port == node.bus_port()) {
                let _ = other.try_call(["CLUSTER", "FORGET", &member.id]);
            }
        }
        self.wait_until_settled();
    }
}

/// Introduces `node` to each of `others`, which is quicker than leaving it to gossip.
fn meet(node: &Server, others: &[Server]) {
    for other in others {
        let addr = other.addr();
        node.run(format!("CLUSTER MEET {} {} {}", addr.ip(), addr.port(), other.bus_port()));
    }
}

fn set_node_timeout(node: &Server, timeout: Duration) {
    node.run(format!("CONFIG SET cluster-node-timeout {}", timeout.as_millis()));
}

fn replicate(replica: &Server, primary: &Server) {
    let id = view::id(primary);
    wait_until(&format!("{replica:?} knows {primary:?}"), || {
        view::members(replica).iter().any(|member| member.id == id)
    });
    replica.call(["CLUSTER", "REPLICATE", &id]);
}

/// Replicates something harmless: `CLUSTER SLOTS` leaves out a replica whose offset is zero.
fn advance_offset(primary: &Server) {
    primary.call(["DEBUG", "REPLICATE", "PING"]);
}
