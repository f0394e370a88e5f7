//! Each server and all its connections: dialling, identity, role, health and the pool.
//!
//! Requests are known here only by id. When something must become of them, a node returns an
//! [`Effect`], and the dispatcher applies it.

mod backlog;
mod budget;
mod confirmer;
mod congestion;
mod fence;
mod health;
mod lanes;
mod link;
mod membership;
mod node;
mod pause;
mod pool;
mod queue;
mod scout;
mod session;
mod writer;
mod writes;

use alloc::{sync::Arc, vec::Vec};
use core::ops::{Deref, DerefMut, Index};

pub(super) use confirmer::{RoundEnd, Trial, Waiter};
pub(super) use congestion::Head;
pub(super) use fence::Fence;
pub(super) use lanes::{Access, LANE_IDLE, LARGE_CALL, Lane};
pub(super) use link::{Link, LinkRole};
pub(super) use node::{Effect, Incident, Node, replaced_error};
pub(super) use pool::Demand;
pub(super) use queue::{Entry, Queue};
pub(super) use session::Needs;
pub(super) use writer::Writer;

use super::context::Context;
use super::ids::{ConnectionId, LeaseId, LinkId, NodeId, QueueId, Slab};
use super::output::{Counters, NodeRole, Stats};
use crate::config::Credentials;
use crate::sorted::{SortedMap, SortedSet};
use crate::time::Timer;
use crate::topology::NodeIds;
use crate::{Address, Instant};

/// Every node that the client knows of.
#[derive(Debug, Default)]
pub(super) struct Nodes {
    nodes: Slab<NodeId, Node>,
    by_address: SortedMap<Address, NodeId>,
    /// The members' ids, once the deployment is known to be a cluster.
    cluster_ids: Option<Arc<NodeIds>>,
    /// The nodes that have been edited, and not [reconciled](Self::reconcile) since.
    changed: SortedSet<NodeId>,
    /// No node needs attention earlier.
    timer: Timer,
    /// The counters of nodes that are gone, so that totals never fall.
    departed: Counters,
}

/// A node that is carrying traffic. Dropping this passes on any timer that it has set.
pub(super) struct NodeMut<'a> {
    node: &'a mut Node,
    timer: &'a mut Timer,
}

/// Looking.
impl Nodes {
    pub(super) fn get(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id)
    }

    pub(super) fn find(&self, address: &Address) -> Option<&Node> {
        self.by_address.get(address).map(|&id| &self.nodes[id])
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    pub(super) fn is_suspect(&self, address: &Address) -> bool {
        self.find(address).is_some_and(Node::is_suspect)
    }

    #[inline]
    pub(super) fn link(&self, id: LinkId) -> Option<&Link> {
        self.nodes.get(id.node)?.link(id.key)
    }

    pub(super) fn queue(&self, id: QueueId) -> Option<&Queue> {
        self.nodes.get(id.node())?.queue(id)
    }

    /// The link whose present connection `id` is.
    #[inline]
    pub(super) fn link_of(&self, id: ConnectionId) -> Option<LinkId> {
        (self.link(id.link)?.connection_id() == Some(id)).then_some(id.link)
    }

    /// The link behind a lease that has not been released.
    pub(super) fn leased(&self, lease: LeaseId) -> Option<&Link> {
        self.link(lease.link).filter(|link| match link.role() {
            LinkRole::Leased { opened_by, .. } => opened_by == lease.opened_by,
            _ => false,
        })
    }

    pub(super) fn stats(&self) -> Stats {
        let nodes = Vec::from_iter(self.by_address.values().map(|&id| self.nodes[id].stats()));
        let mut total = self.departed;
        nodes.iter().for_each(|node| total.add(&node.counters));
        Stats { nodes, total, ..Stats::default() }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timer.get()
    }
}

/// Changing.
impl Nodes {
    /// A node to be changed in any way. [`reconcile`](Self::reconcile) must follow.
    pub(super) fn edit(&mut self, id: NodeId) -> &mut Node {
        self.changed.insert(id);
        &mut self.nodes[id]
    }

    /// Fast path of [`edit`](Self::edit), for counting, queueing, writing and reading. Those reconcile
    /// what they touch by themselves.
    #[inline]
    pub(super) fn traffic(&mut self, id: NodeId) -> NodeMut<'_> {
        NodeMut { node: &mut self.nodes[id], timer: &mut self.timer }
    }

    #[inline]
    pub(super) fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Has each node that was edited ask for the dials, the writes and the timer that it now needs.
    pub(super) fn reconcile(&mut self, cx: &mut Context) {
        while let Some(id) = self.changed.pop_first() {
            self.traffic(id).reconcile(cx);
        }
    }

    /// The node at `address`, which is kept for a while even if it is not in the topology.
    pub(super) fn find_or_add(&mut self, address: &Address, now: Instant) -> NodeId {
        let id = self.add(address);
        if self.nodes[id].role() == NodeRole::Stranger {
            self.edit(id).keep(now);
        }
        id
    }

    /// The node at `address`, for one that is about to be [given a role](Self::assign_roles).
    pub(super) fn add(&mut self, address: &Address) -> NodeId {
        if let Some(&id) = self.by_address.get(address) {
            return id;
        }
        let id =
            self.nodes.insert_with(|id| Node::new(id, address.clone(), self.cluster_ids.clone()));
        self.by_address.insert(address.clone(), id);
        id
    }

    /// Has every new connection show that it leads to a member of the cluster with these ids.
    pub(super) fn set_cluster_ids(&mut self, ids: NodeIds) {
        if self.cluster_ids.as_deref() != Some(&ids) {
            let ids = &*self.cluster_ids.insert(Arc::new(ids));
            self.nodes.values_mut().for_each(|node| node.set_cluster_ids(ids.clone()));
        }
    }

    /// Gives each node its role. Those left out become strangers.
    pub(super) fn assign_roles(
        &mut self,
        roles: &SortedMap<NodeId, NodeRole>,
        cx: &mut Context,
    ) -> Vec<Effect> {
        self.edit_all(|node| {
            node.set_role(roles.get(&node.id()).copied().unwrap_or(NodeRole::Stranger), cx)
        })
    }

    /// Notes that the provider has answered, with `new` credentials or not.
    pub(super) fn handle_credentials(&mut self, new: Option<&Credentials>) {
        self.edit_all(|node| {
            new.into_iter().for_each(|new| node.handle_credentials(new));
            Vec::new()
        });
    }

    /// Has every connection prove itself before its next write, since the process has been stopped.
    pub(super) fn handle_gap(&mut self, cx: &mut Context) -> Vec<Effect> {
        self.edit_all(|node| node.handle_gap(cx))
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) -> Vec<Effect> {
        let (now, mut effects) = (cx.now(), Vec::new());
        if !self.timer.fire(now) {
            return effects;
        }
        for id in self.nodes.ids(|node| node.unused_at().is_some_and(|at| at <= now)) {
            let Some(mut node) = self.nodes.remove(id) else { continue };
            node.close_all(cx);
            self.changed.remove(&id);
            self.by_address.remove(node.address());
            self.departed.add(node.counters());
        }
        for node in self.nodes.values_mut() {
            if node.timer().get().is_some_and(|at| at <= now) {
                self.changed.insert(node.id());
                effects.extend(node.handle_timeout(cx));
            } else {
                self.timer = self.timer.min(node.timer());
            }
        }
        effects
    }

    /// Closes every connection, for an engine that will take no more steps.
    pub(super) fn shut_down(&mut self, cx: &mut Context) {
        self.nodes.values_mut().for_each(|node| node.close_all(cx));
    }

    fn edit_all(&mut self, change: impl FnMut(&mut Node) -> Vec<Effect>) -> Vec<Effect> {
        self.changed.extend(self.nodes.values().map(Node::id));
        self.nodes.values_mut().flat_map(change).collect()
    }
}

impl Index<NodeId> for Nodes {
    type Output = Node;

    #[inline]
    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }
}

impl Deref for NodeMut<'_> {
    type Target = Node;

    #[inline]
    fn deref(&self) -> &Node {
        self.node
    }
}

impl DerefMut for NodeMut<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Node {
        self.node
    }
}

impl Drop for NodeMut<'_> {
    #[inline]
    fn drop(&mut self) {
        *self.timer = self.timer.min(self.node.timer());
    }
}

#[cfg(feature = "sim")]
impl Nodes {
    pub(super) fn audit(&self, cx: &Context) {
        ensure!(self.by_address.len() == self.iter().count(), "an address has no node");
        for node in self.iter() {
            let address = node.address();
            ensure!(self.by_address.get(address) == Some(&node.id()), "{address} cannot be found");
            let is_timed = node.timer().get().is_none_or(|at| self.timer.covers(at, cx.now()));
            ensure!(is_timed, "the timer of {address} would be missed");
            node.audit(cx);
        }
    }
}
