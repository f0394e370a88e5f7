//! Which node of a cluster to ask for its map, and what to do with the answer.

use alloc::vec::Vec;
use core::mem;

use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::sorted::SortedSet;
use crate::topology::{Shard, SlotMap, Topology};

/// What has been heard since the last round.
#[derive(Debug, Default)]
pub(super) struct SourcePicker {
    /// The node most likely to know what changed.
    hint: Option<Address>,
    /// Nodes that have shown a useless map, or have lost their cluster, since the last good one.
    distrusted: Vec<Address>,
    /// Members that have shown another cluster's map, or none, since then.
    departed: SortedSet<Address>,
    /// A seed's map of another cluster, which is followed once enough of them have.
    successor: Option<(Address, SlotMap)>,
    /// The node that the last round asked.
    last: Option<Address>,
    refusals: Refusals,
    /// How many rounds persistent refusals have led to. They ask a seed and a new node in turn.
    second_opinions: u64,
    /// How many rounds have asked a seed, since all was last well.
    seed_rounds: u32,
    /// A seed has shown the known cluster since then.
    is_vouched_for: bool,
}

/// Whether nodes refuse commands without naming a better node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Refusals {
    #[default]
    None,
    Seen,
    /// A round has looked into it.
    Checked,
    /// Refusals go on, so the nodes that the client talks to may be cut off from the rest.
    Persistent,
}

impl SourcePicker {
    pub(super) fn handle_stale(&mut self, hint: Option<Address>) {
        self.refusals = match (self.refusals, &hint) {
            (Refusals::None, None) => Refusals::Seen,
            (Refusals::Checked, None) => Refusals::Persistent,
            (refusals, _) => refusals,
        };
        self.hint = hint.or(self.hint.take());
    }

    /// Has the next round ask this node, if one is given.
    pub(super) fn set_hint(&mut self, hint: Option<Address>) {
        self.hint = hint;
    }

    pub(super) fn distrust(&mut self, node: Address) {
        if !self.distrusted.contains(&node) {
            self.distrusted.push(node);
        }
    }

    /// Whom to ask, after `failed_rounds` rounds that have not put things right.
    pub(super) fn pick(
        &mut self,
        failed_rounds: u32,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Option<Address> {
        // Every known address may be out of date, while a seed's name leads to the cluster still.
        let mut seeds_turn = failed_rounds % 3 == 2;
        let hint = self
            .hint
            .take()
            .filter(|it| !dispatcher.is_suspect(it) && !self.distrusted.contains(it));
        let refusals = mem::take(&mut self.refusals);
        if matches!(refusals, Refusals::Seen | Refusals::Persistent) {
            self.refusals = Refusals::Checked;
        }
        let unconnected = refusals == Refusals::Persistent;
        if unconnected {
            self.second_opinions += 1;
            seeds_turn = self.second_opinions % 2 == 1;
        }
        if failed_rounds == 0 && !unconnected && self.distrusted.is_empty() {
            (self.seed_rounds, self.is_vouched_for) = (0, false);
        }
        let mut seeds = cx.config().deployment.seeds();
        if seeds.iter().all(|seed| dispatcher.is_suspect(seed)) {
            seeds_turn = false;
        } else {
            seeds.retain(|seed| !dispatcher.is_suspect(seed));
        }
        // A node that is cut off from its peers names itself for ever, so one is not asked twice
        // running where there is another.
        let avoided = Vec::from_iter(self.distrusted.iter().cloned().chain(self.last.take()));
        let mut member = |except: &[Address]| dispatcher.topology_source(unconnected, except, cx);
        let known = hint.or_else(|| {
            member(&avoided).or_else(|| member(&self.distrusted)).filter(|_| !seeds_turn)
        });
        if known.is_none() && !seeds_turn {
            self.distrusted.clear();
        }
        self.last = known.or_else(|| self.pick_seed(&seeds, dispatcher, cx));
        self.last.clone()
    }

    /// Any of a seed's addresses may lead to a node that is cut off or has left, so each round tries the next.
    fn pick_seed(
        &mut self,
        seeds: &[Address],
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Option<Address> {
        let seed = cx.choose(seeds.iter())?;
        if dispatcher.topology().is_some_and(|it| it.covered() > 0) {
            dispatcher.use_address(seed, self.seed_rounds, cx);
            self.seed_rounds = self.seed_rounds.wrapping_add(1);
        }
        Some(seed.clone())
    }
}

/// What to do with an answer.
impl SourcePicker {
    /// Takes a map from `source`. Returns whether it was as complete as what the client had.
    pub(super) fn adopt(
        &mut self,
        source: &Address,
        map: &SlotMap,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        if map.covered() == 0 {
            self.handle_departed(source, dispatcher);
        }
        let is_good = match dispatcher.topology() {
            Some(Topology::Cluster(table)) if map.is_foreign_to(&table.ids()) => {
                self.adopt_foreign(source, map, dispatcher, cx)
            }
            Some(Topology::Single(_) | Topology::Ring(..)) => false,
            known => {
                let is_complete = map.covered() >= known.map_or(0, Topology::covered);
                if map.covered() > 0 {
                    self.successor = None;
                    self.is_vouched_for |=
                        self.seed_rounds > 0 && cx.config().deployment.seeds().contains(source);
                }
                dispatcher.handle_slot_map(map, cx);
                is_complete
            }
        };
        let is_good = is_good
            || (self.successor.take_if(|_| map.covered() == 0))
                .is_some_and(|(seed, map)| self.adopt_foreign(&seed, &map, dispatcher, cx));
        if is_good {
            (self.distrusted, self.departed, self.successor) = Default::default();
        }
        is_good
    }

    /// Takes a map that has no node in common with the known one. Returns whether it is now in use.
    ///
    /// Seeds are the root of trust, so a cluster that is rebuilt behind one is followed. But a seed
    /// may be just one member's address, which a stranger has taken. So the known cluster must be
    /// gone too.
    fn adopt_foreign(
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
        self.hint = next.cloned();
        if map.covered() > 0 {
            self.successor = Some((source.clone(), map.clone()));
        }
        members.iter().for_each(|member| dispatcher.keep_connected(member, cx));
        false
    }

    /// Notes that a node has shown another cluster's map, or none.
    pub(super) fn handle_departed(&mut self, node: &Address, dispatcher: &Dispatcher) {
        let shards = dispatcher.topology().map_or(&[][..], Topology::shards);
        if shards.iter().flat_map(Shard::members).any(|member| member == node) {
            self.departed.insert(node.clone());
        }
    }
}
