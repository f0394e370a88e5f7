//! Deciding whether the known cluster has gone, so that another behind a seed may be followed.

use alloc::vec::Vec;

use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::sorted::SortedSet;
use crate::topology::{Shard, SlotMap, Topology};

#[derive(Debug, Default)]
pub(super) struct Succession {
    /// Members that have shown another cluster's map, or none, since the last good map.
    departed: SortedSet<Address>,
    /// A seed, and its map of another cluster.
    successor: Option<(Address, SlotMap)>,
    next_member: Option<Address>,
    /// A seed has shown the known cluster since all was last well.
    is_vouched_for: bool,
}

impl Succession {
    /// Takes a map that has no node in common with the known one. Returns whether it is now in use.
    ///
    /// Seeds are the root of trust, so a cluster that is rebuilt behind one is followed. But a seed
    /// may be just one member's address, which a stranger has taken. So the known cluster must be
    /// gone too.
    pub(super) fn handle_foreign(
        &mut self,
        source: &Address,
        map: &SlotMap,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        self.handle_departed(source, dispatcher);
        if !cx.config().deployment.seeds().contains(source) {
            return false;
        }
        let shards = dispatcher.topology().map_or(&[][..], Topology::shards);
        let members = Vec::from_iter(shards.iter().flat_map(Shard::members).cloned());
        let is_gone = |node: &Address| self.departed.contains(node) || dispatcher.is_suspect(node);
        // While a seed leads to the known cluster too, silence may be only this client's path.
        let has_left =
            |node: &Address| self.departed.contains(node) || is_gone(node) && !self.is_vouched_for;
        // Without most of its primaries a cluster cannot fail over. A lone primary's replica can
        // still be promoted by hand.
        let primaries_gone = shards.iter().filter(|shard| has_left(shard.primary())).count();
        let has_no_quorum = primaries_gone > 1 && 2 * primaries_gone > shards.len();
        if members.iter().all(is_gone) || (has_no_quorum && !members.contains(source)) {
            dispatcher.replace_cluster(map, cx);
            return true;
        }
        // One that has been reset stays connected, and shows that it has gone only when it is asked.
        let primaries = shards.iter().map(Shard::primary).filter(|it| !is_gone(it));
        let next =
            cx.choose(primaries).or_else(|| cx.choose(members.iter().filter(|it| !is_gone(it))));
        self.next_member = next.cloned();
        if map.covered() > 0 {
            self.successor = Some((source.clone(), map.clone()));
        }
        members.iter().for_each(|member| dispatcher.keep_connected(member, cx));
        false
    }

    /// Looks again at the successor, if there is one. Returns whether it is now in use.
    pub(super) fn reconsider(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) -> bool {
        let successor = self.successor.take();
        successor.is_some_and(|(seed, map)| self.handle_foreign(&seed, &map, dispatcher, cx))
    }

    /// The member to ask whether it has left, ahead of any other node.
    pub(super) fn take_next_member(&mut self, dispatcher: &Dispatcher) -> Option<Address> {
        self.next_member.take().filter(|it| !dispatcher.is_suspect(it))
    }

    /// Notes that a node has shown the known cluster, `by_seed` if it was asked as one.
    pub(super) fn handle_known(&mut self, by_seed: bool) {
        self.successor = None;
        self.is_vouched_for |= by_seed;
    }

    /// Notes a map that is as complete as the one in use.
    pub(super) fn handle_good_map(&mut self) {
        *self = Self { is_vouched_for: self.is_vouched_for, ..Self::default() };
    }

    /// Notes that all is well.
    pub(super) fn handle_calm(&mut self) {
        self.is_vouched_for = false;
    }

    /// Notes that a node has shown another cluster's map, or none.
    pub(super) fn handle_departed(&mut self, node: &Address, dispatcher: &Dispatcher) {
        let shards = dispatcher.topology().map_or(&[][..], Topology::shards);
        if shards.iter().flat_map(Shard::members).any(|member| member == node) {
            self.departed.insert(node.clone());
        }
    }
}
