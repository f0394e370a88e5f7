//! Which node of a cluster to ask for its map, and what to do with the answer.

use core::mem;

use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::topology::{SlotMap, SlotTable, Topology};

/// What has been heard since the last round.
#[derive(Debug, Default)]
pub(super) struct Leads {
    /// The node most likely to know what changed.
    pub(super) hint: Option<Address>,
    doubt: Doubt,
    /// How many rounds persistent doubt has led to. They ask a seed and a new node in turn.
    second_opinions: u64,
}

/// Whether nodes refuse commands without naming a better node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Doubt {
    #[default]
    None,
    Raised,
    /// A round has looked into it.
    Checked,
    /// Refusals go on, so the nodes that the client talks to may be cut off from the rest.
    Persistent,
}

impl Leads {
    pub(super) fn handle_stale(&mut self, hint: Option<Address>) {
        self.doubt = match (self.doubt, &hint) {
            (Doubt::None, None) => Doubt::Raised,
            (Doubt::Checked, None) => Doubt::Persistent,
            (doubt, _) => doubt,
        };
        self.hint = hint.or(self.hint.take());
    }

    /// Whom to ask, after `streak` rounds that have not put things right.
    pub(super) fn source(
        &mut self,
        streak: u32,
        dispatcher: &Dispatcher,
        cx: &mut Context,
    ) -> Option<Address> {
        let (router, network) = (&dispatcher.router, &dispatcher.ledger.network);
        // Every known address may be out of date, while a seed's name leads to the cluster still.
        let mut seeds_turn = streak % 3 == 2;
        let hint = self.hint.take().filter(|hint| !network.is_suspect(hint));
        let doubt = mem::take(&mut self.doubt);
        if matches!(doubt, Doubt::Raised | Doubt::Persistent) {
            self.doubt = Doubt::Checked;
        }
        let afresh = doubt == Doubt::Persistent;
        if afresh {
            self.second_opinions += 1;
            seeds_turn = self.second_opinions % 2 == 1;
        }
        let mut seeds = cx.config.deployment.seeds();
        if seeds.iter().all(|seed| network.is_suspect(seed)) {
            seeds_turn = false;
        } else {
            seeds.retain(|seed| !network.is_suspect(seed));
        }
        let known = hint.or_else(|| router.informant(afresh, network, cx).filter(|_| !seeds_turn));
        known.or_else(|| cx.choose(seeds.iter()).cloned())
    }
}

/// Returns whether the map was as complete as what the client had.
pub(super) fn adopt(map: &SlotMap, dispatcher: &mut Dispatcher, cx: &mut Context) -> bool {
    let topology =
        dispatcher.router.topology.get_or_insert_with(|| Topology::Cluster(SlotTable::new()));
    let Topology::Cluster(table) = topology else { return false };
    let complete = map.covered() >= table.covered();
    match table.handle_map(map, |node| dispatcher.ledger.network.is_suspect(node)) {
        true => dispatcher.sync(cx),
        // Redirects may have got there first.
        false => dispatcher.reroute(cx),
    }
    complete
}
