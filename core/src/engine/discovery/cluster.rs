//! Which node of a cluster to ask for its map, and what to do with the answer.

use alloc::vec::Vec;
use core::mem;

use super::succession::Succession;
use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::topology::{SlotMap, Topology};

/// What has been heard since the last round.
#[derive(Debug, Default)]
pub(super) struct SourcePicker {
    /// The node most likely to know what changed.
    hint: Option<Address>,
    /// Nodes that have shown a useless map, or have lost their cluster, since the last good one.
    distrusted: Vec<Address>,
    /// The node that the last round asked.
    last: Option<Address>,
    refusals: Refusals,
    /// How many rounds persistent refusals have led to. They ask a seed and a new node in turn.
    second_opinions: u64,
    /// How many rounds have asked a seed, since all was last well.
    seed_rounds: u32,
    succession: Succession,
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
            self.seed_rounds = 0;
            self.succession.handle_calm();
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
        let known = self.succession.take_next_member(dispatcher).or(hint).or_else(|| {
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
            self.succession.handle_departed(source, dispatcher);
        }
        let is_good = match dispatcher.topology() {
            Some(Topology::Cluster(table)) if map.is_foreign_to(&table.ids()) => {
                self.succession.handle_foreign(source, map, dispatcher, cx)
            }
            Some(Topology::Single(_) | Topology::Ring(..)) => false,
            known => {
                let is_complete = map.covered() >= known.map_or(0, Topology::covered);
                if map.covered() > 0 {
                    let is_seed = cx.config().deployment.seeds().contains(source);
                    self.succession.handle_known(is_seed && self.seed_rounds > 0);
                }
                dispatcher.handle_slot_map(map, cx);
                is_complete
            }
        };
        let is_good = is_good || map.covered() == 0 && self.succession.reconsider(dispatcher, cx);
        if is_good {
            self.distrusted.clear();
            self.succession.handle_good_map();
        }
        is_good
    }

    /// Notes that a node has shown that it is in no cluster.
    pub(super) fn handle_departed(&mut self, node: &Address, dispatcher: &Dispatcher) {
        self.succession.handle_departed(node, dispatcher);
    }
}
