//! Choosing the node for a request.

use alloc::{collections::BTreeMap, string::String, vec::Vec};

use super::Event;
use super::call::{Manner, Route};
use super::context::{Context, Notice};
use super::network::{Network, Node, NodeId, NodeRole, Order};
use crate::Address;
use crate::config::{Deployment, ReadFrom};
use crate::slot::Slot;
use crate::topology::{Place, SlotTable, Topology};

/// The topology, with its addresses resolved to nodes.
#[derive(Debug, Default)]
pub(super) struct Router {
    /// `None` until discovery first succeeds.
    pub(super) topology: Option<Topology>,
    pub(super) sentinels: Vec<Address>,
    /// A node of a cluster that has not shown its map, from whose redirects the map can be learned.
    pub(super) guide: Option<Address>,
    shards: Vec<Members>,
    /// Where keyless commands go. It changes only when it must, so that they stay in order.
    favourite: Option<NodeId>,
}

#[derive(Debug)]
struct Members {
    primary: NodeId,
    replicas: Vec<NodeId>,
}

impl Router {
    /// Brings the network in line with a topology that has changed.
    pub(super) fn sync(&mut self, network: &mut Network, cx: &mut Context) -> Vec<Order> {
        let shards = self.topology.as_ref().map_or(&[][..], Topology::shards);
        let mut node = |address: &Address| network.node_at(address);
        self.shards = (shards.iter())
            .map(|shard| Members {
                primary: node(shard.primary()),
                replicas: shard.replicas().iter().map(&mut node).collect(),
            })
            .collect();
        let mut roles: BTreeMap<_, _> =
            self.sentinels.iter().map(|it| (node(it), NodeRole::Sentinel)).collect();
        roles.extend(
            self.shards.iter().flat_map(|it| &it.replicas).map(|&id| (id, NodeRole::Replica)),
        );
        roles.extend(self.shards.iter().map(|shard| (shard.primary, NodeRole::Primary)));
        if let Some(Topology::Cluster(table)) = &self.topology {
            for &id in roles.keys() {
                let node = &mut network.nodes[id];
                node.hostname = table.hostname(&node.address).map(String::from);
            }
        }
        let orders = network.cast(&roles, cx);
        if matches!(cx.config.read_from, ReadFrom::LowestLatency | ReadFrom::SameZone) {
            roles.keys().for_each(|&id| network.keep_connected(id, cx));
        }
        cx.notify(Notice::Rerouted);
        if self.topology.is_some() {
            cx.report(|| Event::TopologyChanged { shards: shards.to_vec() });
        }
        orders
    }

    /// Takes in a `MOVED`. Returns whether the router needs a [`sync`](Self::sync).
    pub(super) fn handle_moved(&mut self, slot: Slot, to: &Address, cx: &Context) -> bool {
        // A server that would not say what it is has just given itself away.
        if let (Some(Topology::Single(shard)), Deployment::Seeds(_)) =
            (&self.topology, &cx.config.deployment)
        {
            self.guide = Some(shard.primary().clone());
            self.topology = Some(Topology::Cluster(SlotTable::new()));
        }
        match &mut self.topology {
            Some(Topology::Cluster(table)) => table.handle_moved(slot, to),
            _ => false,
        }
    }

    #[inline]
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.topology, Some(Topology::Cluster(_)))
    }

    #[inline]
    pub(super) fn primary(&self, place: Place) -> Option<NodeId> {
        Some(self.shards.get(self.topology.as_ref()?.shard_at(place)?)?.primary)
    }

    /// The node that should get a request with this route.
    pub(super) fn pick(
        &mut self,
        route: &Route,
        read_from: ReadFrom,
        network: &mut Network,
        cx: &mut Context,
    ) -> (NodeId, Manner) {
        let shard = match (route, &self.topology) {
            (Route::At(place), Some(topology)) => topology.shard_at(*place),
            _ => None,
        };
        // For a slot with no known owner, any node will redirect or say that there is none.
        let Some(shard) = shard.and_then(|index| self.shards.get(index)) else {
            return (self.any(network, cx), Manner::Owner);
        };
        if read_from != ReadFrom::Primary
            && let Some(node) =
                shard.reader(read_from, network, cx).filter(|&it| it != shard.primary)
        {
            return (node, Manner::Replica);
        }
        (shard.primary, Manner::Owner)
    }

    /// A primary that is as healthy as any, and already connected if one is.
    pub(super) fn any(&mut self, network: &mut Network, cx: &mut Context) -> NodeId {
        let is_good = |node: &Node| node.role == NodeRole::Primary && !node.suspect;
        if let Some(id) = self.favourite.filter(|&id| network.nodes.get(id).is_some_and(is_good)) {
            return id;
        }
        let primaries = self.shards.iter().map(|shard| shard.primary);
        self.favourite = healthiest(primaries, network, cx);
        self.favourite.unwrap_or_else(|| {
            let guide =
                self.guide.clone().unwrap_or_else(|| cx.config.deployment.seeds().remove(0));
            network.visit(&guide, cx)
        })
    }

    /// A node to ask for the topology, if any seems able to answer.
    ///
    /// It is one that the client is connected to or, `afresh`, one that it is not.
    pub(super) fn informant(
        &self,
        afresh: bool,
        network: &Network,
        cx: &mut Context,
    ) -> Option<Address> {
        let members = self.shards.iter().flat_map(Members::all);
        let is_fresh = |node: &Node| !node.suspect && !network.links[node.shared].is_established();
        let fresh = cx.choose(members.clone().filter(|&id| afresh && is_fresh(&network.nodes[id])));
        let node = &network.nodes[fresh.or_else(|| healthiest(members, network, cx))?];
        (!node.suspect).then(|| node.address.clone())
    }

    /// The replicas of the primaries that are suspect; `None` if none is.
    pub(super) fn heirs(&self, network: &Network) -> Option<Vec<Address>> {
        let mut orphaned =
            self.shards.iter().filter(|it| network.nodes[it.primary].suspect).peekable();
        orphaned.peek()?;
        let replicas = orphaned.flat_map(|shard| &shard.replicas);
        Some(replicas.map(|&id| network.nodes[id].address.clone()).collect())
    }
}

fn healthiest(
    nodes: impl Iterator<Item = NodeId> + Clone,
    network: &Network,
    cx: &mut Context,
) -> Option<NodeId> {
    let healthy = nodes.clone().filter(|&id| !network.nodes[id].suspect);
    let connected =
        healthy.clone().filter(|&id| network.links[network.nodes[id].shared].is_established());
    cx.choose(connected).or_else(|| cx.choose(healthy)).or_else(|| cx.choose(nodes))
}

impl Members {
    fn all(&self) -> impl Iterator<Item = NodeId> + Clone {
        [self.primary].into_iter().chain(self.replicas.iter().copied())
    }

    fn reader(
        &self,
        read_from: ReadFrom,
        network: &mut Network,
        cx: &mut Context,
    ) -> Option<NodeId> {
        if matches!(read_from, ReadFrom::LowestLatency | ReadFrom::SameZone) {
            // Distance and zone are learned by connecting.
            self.all().for_each(|id| network.keep_connected(id, cx));
        }
        let (now, nodes) = (cx.now, &network.nodes);
        let fit = self.all().filter(|&id| nodes[id].is_fit(now));
        match read_from {
            ReadFrom::Primary => None,
            ReadFrom::PreferReplicas => cx.choose(fit.filter(|&id| id != self.primary)),
            ReadFrom::Any => cx.choose(fit),
            ReadFrom::LowestLatency => {
                fit.filter_map(|id| Some((nodes[id].round_trip?, id))).min().map(|(_, id)| id)
            }
            ReadFrom::SameZone => {
                let zone = cx.config.zone.as_ref()?;
                let near: smallvec::SmallVec<[NodeId; 4]> =
                    fit.filter(|&id| nodes[id].identity.zone.as_ref() == Some(zone)).collect();
                cx.choose(near.iter().copied())
            }
        }
    }
}
