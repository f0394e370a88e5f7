//! What the other parts may see and set of the topology and the nodes.

use alloc::vec::Vec;

use super::Dispatcher;
use crate::connection::Replication;
use crate::engine::context::Context;
use crate::engine::nodes::Node;
use crate::engine::output::NodeRole;
use crate::topology::{SlotMap, SlotTable, Topology};
use crate::{Address, Error};

impl Dispatcher {
    /// `None` until discovery first succeeds.
    #[inline]
    pub(in crate::engine) fn topology(&self) -> Option<&Topology> {
        self.router.topology()
    }

    pub(in crate::engine) fn is_cluster(&self) -> bool {
        self.router.is_cluster()
    }

    pub(in crate::engine) fn sentinels(&self) -> &[Address] {
        self.router.sentinels()
    }

    pub(in crate::engine) fn node(&self, address: &Address) -> Option<&Node> {
        self.nodes.find(address)
    }

    pub(in crate::engine) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter()
    }

    /// Dials a node if it is not connected, so that it turns suspect unless it is there.
    pub(in crate::engine) fn keep_connected(&mut self, address: &Address, cx: &Context) {
        let node = self.nodes.find_or_add(address, cx.now());
        self.nodes.edit(node).keep_connected();
    }

    /// Has a seed's next request go so far along its name's addresses.
    pub(in crate::engine) fn use_address(&mut self, seed: &Address, offset: u32, cx: &mut Context) {
        let node = self.nodes.find_or_add(seed, cx.now());
        let effect = self.nodes.edit(node).use_address(offset, cx);
        self.apply(effect, cx);
    }

    /// Takes what a node has said of its role, outside any handshake.
    pub(in crate::engine) fn handle_replication(
        &mut self,
        address: &Address,
        state: &Replication,
        cx: &mut Context,
    ) {
        if let Some(node) = self.nodes.find(address).map(Node::id) {
            self.nodes.edit(node).handle_replication(state, cx);
        }
    }

    pub(in crate::engine) fn is_suspect(&self, address: &Address) -> bool {
        self.nodes.is_suspect(address)
    }

    /// Why no call can be served, if every node is down.
    pub(in crate::engine) fn outage(&self) -> Option<Error> {
        let mut nodes = self
            .nodes
            .iter()
            .filter(|it| matches!(it.role(), NodeRole::Primary | NodeRole::Replica));
        let first = nodes.next().filter(|it| it.is_down())?;
        nodes.all(Node::is_down).then(|| first.down_error())
    }

    /// Where keyless commands go.
    pub(in crate::engine) fn any_primary(&mut self, cx: &mut Context) -> Address {
        let node = self.router.any_primary(&mut self.nodes, cx);
        self.nodes[node].address().clone()
    }

    /// A node to ask for the topology: one that the client is connected to or, if `unconnected`,
    /// one that it is not. It is none of `except`.
    pub(in crate::engine) fn topology_source(
        &self,
        unconnected: bool,
        except: &[Address],
        cx: &mut Context,
    ) -> Option<Address> {
        self.router.topology_source(unconnected, except, &self.nodes, cx)
    }

    /// The replicas of the primaries that are suspect, or may be cut off from them; `None` if none is.
    pub(in crate::engine) fn failover_candidates(&self) -> Option<Vec<Address>> {
        self.router.failover_candidates(&self.nodes)
    }

    /// Replaces the topology. Requests go to `entry_point` while it has no shards.
    pub(in crate::engine) fn set_topology(
        &mut self,
        topology: Topology,
        entry_point: Option<Address>,
        cx: &mut Context,
    ) {
        if self.router.set_topology(topology, entry_point) {
            self.sync_nodes(cx);
        }
    }

    pub(in crate::engine) fn set_sentinels(&mut self, sentinels: Vec<Address>, cx: &mut Context) {
        if self.router.set_sentinels(sentinels) {
            self.sync_nodes(cx);
        }
    }

    /// Notes that a slot map is being asked for, so that it cannot undo a later redirect.
    pub(in crate::engine) fn begin_refresh(&mut self) {
        self.router.begin_refresh();
    }

    pub(in crate::engine) fn handle_slot_map(&mut self, map: &SlotMap, cx: &mut Context) {
        match self.router.handle_map(map, &mut self.nodes, cx.now()) {
            true => self.sync_nodes(cx),
            // Redirects may have changed the table first, and left requests queued behind.
            false => self.reroute(cx),
        }
    }

    /// Forgets the cluster that was known, and follows the one that `map` describes.
    pub(in crate::engine) fn replace_cluster(&mut self, map: &SlotMap, cx: &mut Context) {
        let mut table = SlotTable::new();
        table.handle_map(map, |_| false);
        self.set_topology(Topology::Cluster(table), None, cx);
    }

    /// Acts on a change to the router's shards.
    pub(super) fn sync_nodes(&mut self, cx: &mut Context) {
        let effects = self.router.sync(&mut self.nodes, cx);
        self.apply(effects, cx);
        self.reroute(cx);
    }
}
