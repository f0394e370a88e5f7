//! Watching a suspect primary's replicas for the one that is promoted.
//!
//! A dead primary sends no redirect. `ROLE` costs a server next to nothing, so a thousand clients
//! can ask it ten times a second, where as many slot maps would hurt.

use core::time::Duration;

use crate::connection::is_primary;
use crate::engine::context::Context;
use crate::engine::dispatch::{Dispatcher, Owner};
use crate::engine::ids::CallId;
use crate::sorted::{SortedMap, SortedSet};
use crate::time::Timer;
use crate::{Address, Error, Instant, Value, cmd};

/// With jitter, about twelve probes a second.
const INTERVAL: Duration = Duration::from_millis(110);

#[derive(Debug, Default)]
pub(super) struct FailoverProbe {
    timer: Timer,
    probes: SortedMap<Address, CallId>,
    /// Those that have said that they are primaries. Each may start one refresh at once.
    promoted: SortedSet<Address>,
}

impl FailoverProbe {
    pub(super) fn begin(&mut self, now: Instant) {
        self.timer.set_by(now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timer.get()
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if !self.timer.fire(cx.now()) {
            return;
        }
        let Some(candidates) = dispatcher.failover_candidates() else {
            return self.promoted.clear();
        };
        self.timer.set_by(cx.after_jittered(INTERVAL));
        self.promoted.retain(|node| candidates.contains(node));
        for candidate in candidates {
            self.probes
                .entry(candidate.clone())
                .or_insert_with(|| dispatcher.ask(Owner::Discovery, &candidate, [cmd("ROLE")], cx));
        }
    }

    /// The node that the call is probing, if it is a probe.
    pub(super) fn target_of(&self, id: CallId) -> Option<Address> {
        self.probes.iter().find(|(_, probe)| **probe == id).map(|(node, _)| node.clone())
    }

    pub(super) fn handle_answer(&mut self, node: &Address, role: Result<Value, Error>) -> Probed {
        self.probes.remove(node);
        match role.is_ok_and(|role| is_primary(&role)) {
            true if self.promoted.insert(node.clone()) => Probed::JustPromoted,
            true => Probed::StillPrimary,
            false => Probed::NotPrimary,
        }
    }
}

/// What a probe found.
pub(super) enum Probed {
    NotPrimary,
    JustPromoted,
    StillPrimary,
}

#[cfg(feature = "sim")]
impl FailoverProbe {
    pub(super) fn awaited(&self) -> impl Iterator<Item = CallId> {
        self.probes.values().copied()
    }
}
