//! Who serves what. The fleet has the true layout; each node has the last that it heard of.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use super::NodeId;
use crate::slot::Slot;

/// Every node has an IP address of its own, so all can share a port.
pub(crate) const PORT: u16 = 6379;
/// The name under which the sentinels know their primary.
pub(crate) const SERVICE: &str = "mymaster";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Cluster,
    /// One primary, with whatever replicas and sentinels it has.
    Standalone,
}

/// A primary and its replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardId(pub(crate) usize);

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) mode: Mode,
    pub(super) version: u64,
    /// The highest config epoch that there has been.
    pub(super) epoch: u64,
    /// By node.
    pub(super) members: Vec<Member>,
    /// By shard.
    pub(super) primaries: Vec<NodeId>,
    /// The first slot of each run of slots with one owner, in order. A node that was reset has none.
    pub(super) runs: Vec<(u16, ShardId)>,
    /// The slots being migrated, each with its destination.
    pub(crate) moves: Vec<(Slot, ShardId)>,
}

#[derive(Clone)]
pub(super) struct Member {
    pub(super) ip: IpAddr,
    /// `None` for a sentinel.
    pub(super) shard: Option<ShardId>,
    pub(super) standing: Standing,
    /// It is a replica that restarted with no data, and has not synced.
    pub(super) empty: bool,
    /// How many restarts the sentinels have seen.
    pub(super) boots: u64,
    /// The epoch at which it last claimed slots.
    pub(super) epoch: u64,
    /// It has been replaced, and has not told its peers that it knows. They still call it a primary.
    pub(super) is_listed_as_primary: bool,
}

impl Member {
    pub(super) fn new(ip: IpAddr, shard: Option<ShardId>) -> Self {
        Self {
            ip,
            shard,
            standing: Standing::Good,
            empty: false,
            boots: 0,
            epoch: 0,
            is_listed_as_primary: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Good,
    Failed,
    Removed,
}

impl Layout {
    /// The nodes that have not been removed.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeId> {
        let all = (0..self.members.len()).map(NodeId);
        all.filter(|node| self.members[node.0].standing != Standing::Removed)
    }

    pub(crate) fn sentinels(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|&node| self.shard(node).is_none())
    }

    pub(crate) fn has_sentinels(&self) -> bool {
        self.mode == Mode::Standalone && self.sentinels().next().is_some()
    }

    pub(crate) fn primaries(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|&node| self.is_primary(node))
    }

    /// The primaries that have slots.
    pub(crate) fn owners(&self) -> BTreeSet<NodeId> {
        self.runs.iter().map(|&(_, shard)| self.primary(shard)).collect()
    }

    pub(crate) fn replicas(&self, primary: NodeId) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(move |&node| node != primary && self.leader(node) == Some(primary))
    }

    pub(crate) fn address(&self, node: NodeId) -> SocketAddr {
        SocketAddr::new(self.members[node.0].ip, PORT)
    }

    pub(crate) fn shard(&self, node: NodeId) -> Option<ShardId> {
        self.members[node.0].shard
    }

    pub(crate) fn primary(&self, shard: ShardId) -> NodeId {
        self.primaries[shard.0]
    }

    /// The primary of `node`'s shard, which may be `node`.
    pub(crate) fn leader(&self, node: NodeId) -> Option<NodeId> {
        self.shard(node).map(|shard| self.primary(shard))
    }

    pub(crate) fn is_primary(&self, node: NodeId) -> bool {
        self.leader(node) == Some(node) && self.members[node.0].standing != Standing::Removed
    }

    pub(super) fn has_failed(&self, node: NodeId) -> bool {
        self.members[node.0].standing == Standing::Failed
    }

    pub(crate) fn owner(&self, slot: Slot) -> ShardId {
        self.runs[self.runs.partition_point(|&(first, _)| first <= slot.get()) - 1].1
    }

    pub(crate) fn destination(&self, slot: Slot) -> Option<ShardId> {
        self.moves.iter().find(|(moving, _)| *moving == slot).map(|&(_, to)| to)
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = (RangeInclusive<u16>, ShardId)> {
        let ends = self.runs.iter().skip(1).map(|&(first, _)| first).chain([Slot::COUNT]);
        self.runs.iter().zip(ends).map(|(&(first, shard), end)| (first..=end - 1, shard))
    }

    /// Gives `node` an epoch above all others, so that its claims win.
    pub(super) fn raise_epoch(&mut self, node: NodeId) {
        self.epoch += 1;
        self.members[node.0].epoch = self.epoch;
    }

    pub(super) fn assign(&mut self, slot: Slot, to: ShardId) {
        let next = Slot::new(slot.get() + 1).map(|next| (next.get(), self.owner(next)));
        self.runs.retain(|&(first, _)| first != slot.get() && first != slot.get() + 1);
        self.runs.extend([(slot.get(), to)].into_iter().chain(next));
        self.runs.sort_unstable();
        self.runs.dedup_by_key(|&mut (_, shard)| shard);
        self.moves.retain(|(moving, _)| *moving != slot);
        if self.members[self.primary(to).0].epoch < self.epoch {
            self.raise_epoch(self.primary(to));
        }
    }

    /// Gives all of one shard's slots to another.
    pub(super) fn merge(&mut self, from: ShardId, to: ShardId) {
        self.runs.iter_mut().filter(|run| run.1 == from).for_each(|run| run.1 = to);
        self.runs.dedup_by_key(|&mut (_, shard)| shard);
    }
}
