//! Watching a suspect primary's replicas for the one that is promoted.
//!
//! A dead primary sends no redirect. `ROLE` costs a server next to nothing, so a thousand clients
//! can ask it ten times a second, where as many slot maps would hurt.

use alloc::collections::{BTreeMap, BTreeSet};
use core::time::Duration;

use crate::connection::is_primary;
use crate::engine::call::{CallId, Owner};
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::{Address, Error, Instant, Value, cmd};

const INTERVAL: Duration = Duration::from_millis(110);

#[derive(Debug)]
pub(super) struct Search {
    next_at: Instant,
    probes: BTreeMap<Address, CallId>,
    /// Those that have said that they are primaries. Each may hurry one refresh.
    claimants: BTreeSet<Address>,
}

impl Search {
    pub(super) fn new() -> Self {
        Self { next_at: Instant::NEVER, probes: BTreeMap::new(), claimants: BTreeSet::new() }
    }

    pub(super) fn begin(&mut self, now: Instant) {
        self.next_at = self.next_at.min(now);
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.next_at
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if cx.now < self.next_at {
            return;
        }
        let Some(heirs) = dispatcher.router.heirs(&dispatcher.ledger.network) else {
            self.next_at = Instant::NEVER;
            return self.claimants.clear();
        };
        self.next_at = cx.in_about(INTERVAL);
        self.claimants.retain(|claimant| heirs.contains(claimant));
        for heir in heirs {
            self.probes.entry(heir).or_insert_with_key(|heir| {
                dispatcher.ask(Owner::Discovery, heir, [cmd("ROLE")], cx)
            });
        }
    }

    pub(super) fn is_probe(&self, node: &Address, id: CallId) -> bool {
        self.probes.get(node) == Some(&id)
    }

    /// Takes a probe's answer. If the node is a primary, returns whether that is news.
    pub(super) fn handle_answer(
        &mut self,
        node: &Address,
        role: Result<Value, Error>,
    ) -> Option<bool> {
        self.probes.remove(node);
        role.is_ok_and(|role| is_primary(&role)).then(|| self.claimants.insert(node.clone()))
    }
}
