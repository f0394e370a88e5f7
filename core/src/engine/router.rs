//! The topology, and choosing the node for a request.

use alloc::{sync::Arc, vec::Vec};

use super::context::{Context, Notice};
use super::ids::NodeId;
use super::nodes::{Effect, Node, Nodes};
use super::output::{Event, NodeRole};
use super::request::{Route, SendAs};
use crate::config::{Deployment, ReadFrom};
use crate::slot::Slot;
use crate::sorted::SortedMap;
use crate::topology::{Place, SlotMap, SlotTable, Topology};
use crate::{Address, Instant};

/// The topology, with its addresses resolved to nodes.
///
/// A method that returns `true` has changed the shards, and must be followed by
/// [`sync`](Self::sync).
#[derive(Debug, Default)]
pub(super) struct Router {
    /// `None` until discovery first succeeds. It is copied on write, so a snapshot costs nothing.
    topology: Option<Arc<Topology>>,
    sentinels: Vec<Address>,
    /// Where requests go in a cluster that has not shown its map, to learn it from the redirects.
    entry_point: Option<Address>,
    shards: Vec<ShardNodes>,
    /// Where keyless commands go. It changes only when it must, so that they stay in order.
    default_node: Option<NodeId>,
}

#[derive(Debug)]
struct ShardNodes {
    primary: NodeId,
    replicas: Vec<NodeId>,
}

/// Changing the topology.
impl Router {
    pub(super) fn set_topology(
        &mut self,
        topology: Topology,
        entry_point: Option<Address>,
    ) -> bool {
        if let (Some(Topology::Single(old)), Topology::Single(new)) = (self.topology(), &topology)
            && old == new
        {
            return false;
        }
        self.topology = Some(Arc::new(topology));
        self.entry_point = entry_point;
        true
    }

    pub(super) fn set_sentinels(&mut self, sentinels: Vec<Address>) -> bool {
        core::mem::replace(&mut self.sentinels, sentinels) != self.sentinels
    }

    /// Notes that a slot map is being asked for.
    pub(super) fn begin_refresh(&mut self) {
        self.table_mut().into_iter().for_each(SlotTable::begin_refresh);
    }

    pub(super) fn handle_map(&mut self, map: &SlotMap, nodes: &mut Nodes, now: Instant) -> bool {
        self.topology.get_or_insert_with(|| Arc::new(Topology::Cluster(SlotTable::new())));
        let Some(table) = self.table_mut() else { return false };
        let changed =
            table.handle_map(map, |it| nodes.find(it).is_some_and(|it| it.is_failing(now)));
        nodes.set_cluster_ids(table.ids());
        changed
    }

    pub(super) fn handle_moved(&mut self, slot: Slot, to: &Address, cx: &Context) -> bool {
        // A MOVED proves that this is a cluster, even if HELLO was refused.
        if let (Some(Topology::Single(shard)), Deployment::Seeds(_)) =
            (self.topology(), &cx.config().deployment)
        {
            self.set_topology(Topology::Cluster(SlotTable::new()), Some(shard.primary().clone()));
        }
        self.table_mut().is_some_and(|table| table.handle_moved(slot, to))
    }

    fn table_mut(&mut self) -> Option<&mut SlotTable> {
        match Arc::make_mut(self.topology.as_mut()?) {
            Topology::Cluster(table) => Some(table),
            Topology::Single(_) | Topology::Ring(..) => None,
        }
    }

    /// Brings the nodes in line with a topology that has changed.
    pub(super) fn sync(&mut self, nodes: &mut Nodes, cx: &mut Context) -> Vec<Effect> {
        let topology = self.topology.as_deref();
        let shards = topology.map_or(&[][..], Topology::shards);
        let mut node = |address: &Address| nodes.add(address);
        self.shards = (shards.iter())
            .map(|shard| ShardNodes {
                primary: node(shard.primary()),
                replicas: shard.replicas().iter().map(&mut node).collect(),
            })
            .collect();
        let mut roles: SortedMap<_, _> =
            self.sentinels.iter().map(|it| (node(it), NodeRole::Sentinel)).collect();
        let replicas = self.shards.iter().flat_map(|shard| &shard.replicas);
        roles.extend(replicas.map(|&id| (id, NodeRole::Replica)));
        roles.extend(self.shards.iter().map(|shard| (shard.primary, NodeRole::Primary)));
        if let Some(Topology::Cluster(table)) = topology {
            nodes.set_cluster_ids(table.ids());
            for &id in roles.keys() {
                let hostname = table.hostname(nodes[id].address());
                nodes.edit(id).set_hostname(hostname);
            }
        }
        let effects = nodes.assign_roles(&roles, cx);
        if needs_connections(cx.config().read_from) {
            roles.keys().for_each(|&id| nodes.edit(id).keep_connected());
        }
        cx.notify(Notice::Rerouted);
        if topology.is_some() {
            cx.report(|| Event::TopologyChanged { shards: shards.to_vec() });
        }
        effects
    }
}

/// Choosing nodes.
impl Router {
    #[inline]
    pub(super) fn topology(&self) -> Option<&Topology> {
        self.topology.as_deref()
    }

    pub(super) fn snapshot(&self) -> Option<Arc<Topology>> {
        self.topology.clone()
    }

    pub(super) fn sentinels(&self) -> &[Address] {
        &self.sentinels
    }

    #[inline]
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.topology(), Some(Topology::Cluster(_)))
    }

    /// Fast path of [`pick`](Self::pick), for a request that must go to its key's primary.
    #[inline]
    pub(super) fn primary(&self, place: Place) -> Option<NodeId> {
        Some(self.shard_nodes(place)?.primary)
    }

    #[inline]
    fn shard_nodes(&self, place: Place) -> Option<&ShardNodes> {
        self.shards.get(self.topology()?.shard_at(place)?)
    }

    /// Whether `node` would take a key in `slot`. Only a cluster's nodes refuse any.
    pub(super) fn may_write(&self, slot: Slot, node: NodeId) -> bool {
        !self.is_cluster() || self.primary(Place::Slot(slot)) == Some(node)
    }

    /// The node that should get a request with this route.
    pub(super) fn pick(
        &mut self,
        route: &Route,
        read_from: ReadFrom,
        nodes: &mut Nodes,
        cx: &mut Context,
    ) -> (NodeId, SendAs) {
        let shard = if let Route::At(place) = route { self.shard_nodes(*place) } else { None };
        // For a slot with no known owner, any node will redirect or say that there is none.
        let Some(shard) = shard else { return (self.any_primary(nodes, cx), SendAs::Owner) };
        match shard.reader(read_from, nodes, cx) {
            Some(node) if node != shard.primary => (node, SendAs::Replica),
            _ => (shard.primary, SendAs::Owner),
        }
    }

    /// A primary that is as healthy as any, and already connected if one is. One that refuses commands,
    /// as it does while loading, is left if there is another.
    pub(super) fn any_primary(&mut self, nodes: &mut Nodes, cx: &mut Context) -> NodeId {
        let (now, primaries) = (cx.now(), self.shards.iter().map(|shard| shard.primary));
        let is_healthy = |&id: &NodeId| nodes.get(id).is_some_and(Node::is_healthy_primary);
        let is_serving = |&id: &NodeId| !nodes[id].is_failing(now);
        let current = self.default_node.filter(is_healthy);
        self.default_node = (current.filter(is_serving))
            .or_else(|| healthiest(primaries.clone().filter(is_serving), nodes, cx))
            .or(current)
            .or_else(|| healthiest(primaries, nodes, cx));
        self.default_node.unwrap_or_else(|| {
            let seed = || cx.config().deployment.seeds().remove(0);
            nodes.find_or_add(&self.entry_point.clone().unwrap_or_else(seed), cx.now())
        })
    }

    /// A node to ask for the topology, if any seems able to answer.
    ///
    /// It is one that the client is connected to or, if `unconnected`, one that it is not. It is none
    /// of `except`.
    pub(super) fn topology_source(
        &self,
        unconnected: bool,
        except: &[Address],
        nodes: &Nodes,
        cx: &mut Context,
    ) -> Option<Address> {
        let shard_nodes = self
            .shards
            .iter()
            .flat_map(ShardNodes::all)
            .filter(|&id| !except.contains(nodes[id].address()) && !nodes[id].is_unconfirmed());
        let is_new = |&id: &NodeId| !nodes[id].is_suspect() && !nodes[id].is_connected();
        let new = cx.choose(shard_nodes.clone().filter(|id| unconnected && is_new(id)));
        // One that refuses commands may be cut off, and then has the oldest map of all.
        let now = cx.now();
        let is_well = |&id: &NodeId| nodes[id].is_connected() && !nodes[id].is_failing(now);
        let best = new.or_else(|| cx.choose(shard_nodes.clone().filter(is_well)));
        let node = &nodes[best.or_else(|| healthiest(shard_nodes, nodes, cx))?];
        (!node.is_suspect()).then(|| node.address().clone())
    }

    /// The replicas of the primaries that are suspect, or may be cut off from them; `None` if none is.
    pub(super) fn failover_candidates(&self, nodes: &Nodes) -> Option<Vec<Address>> {
        let is_doubted = |node: &Node| node.is_suspect() || node.is_unconfirmed();
        let mut failing = self.shards.iter().filter(|it| is_doubted(&nodes[it.primary])).peekable();
        failing.peek()?;
        let replicas = failing.flat_map(|shard| &shard.replicas);
        Some(replicas.map(|&id| nodes[id].address().clone()).collect())
    }
}

/// Distance and zone are learned by connecting.
fn needs_connections(read_from: ReadFrom) -> bool {
    matches!(read_from, ReadFrom::LowestLatency | ReadFrom::SameZone)
}

fn healthiest(
    among: impl Iterator<Item = NodeId> + Clone,
    nodes: &Nodes,
    cx: &mut Context,
) -> Option<NodeId> {
    let healthy = among.clone().filter(|&id| !nodes[id].is_suspect());
    let connected = healthy.clone().filter(|&id| nodes[id].is_connected());
    cx.choose(connected).or_else(|| cx.choose(healthy)).or_else(|| cx.choose(among))
}

impl ShardNodes {
    fn all(&self) -> impl Iterator<Item = NodeId> + Clone {
        [self.primary].into_iter().chain(self.replicas.iter().copied())
    }

    fn reader(&self, read_from: ReadFrom, nodes: &mut Nodes, cx: &mut Context) -> Option<NodeId> {
        if needs_connections(read_from) {
            self.all().for_each(|id| nodes.edit(id).keep_connected());
        }
        let (now, nodes) = (cx.now(), &*nodes);
        let fit = self.all().filter(|&id| nodes[id].serves_reads(now));
        match read_from {
            ReadFrom::Primary => None,
            ReadFrom::PreferReplicas => cx.choose(fit.filter(|&id| id != self.primary)),
            ReadFrom::Any => cx.choose(fit),
            ReadFrom::LowestLatency => {
                fit.filter_map(|id| Some((nodes[id].round_trip()?, id))).min().map(|(_, id)| id)
            }
            ReadFrom::SameZone => {
                let zone = cx.config().zone.as_ref()?;
                let near: smallvec::SmallVec<[NodeId; 4]> =
                    fit.filter(|&id| nodes[id].identity().zone.as_ref() == Some(zone)).collect();
                cx.choose(near.iter().copied())
            }
        }
    }
}
