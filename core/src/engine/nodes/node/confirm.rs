//! What a node makes of the confirmations of its writes, and of their lack.

use alloc::vec::Vec;
use core::time::Duration;

use super::{Effect, Node};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::LinkKey;
use crate::engine::nodes::confirmer::{FenceNeed, RoundEnd, Waiter};
use crate::engine::nodes::fence::Fence;
use crate::engine::nodes::scout::Search;
use crate::engine::output::NodeRole;
use crate::engine::request::Quorum;
use crate::redirect::Refusal;
use crate::{Error, Value};

/// For how long after a round has fallen short the client looks for a successor.
const SEARCH_TIME: Duration = Duration::from_secs(5);

impl Node {
    /// Whether its replicas have lately failed to confirm, so that it may be cut off from them.
    pub(in crate::engine) fn is_unconfirmed(&self) -> bool {
        self.health.unconfirmed_until().is_some()
    }

    /// Notes that a write may have run without being confirmed, and so may be repeated.
    pub(in crate::engine) fn handle_doubt(&mut self, quorum: Quorum, cx: &Context) {
        self.doubts.insert(quorum, cx.now());
    }

    /// Whether a write on this link needs a fence. `may_block` if the server may have blocked on it.
    pub(in crate::engine) fn fence_need(
        &self,
        key: LinkKey,
        quorum: Quorum,
        may_block: bool,
    ) -> FenceNeed {
        if may_block {
            FenceNeed::Required
        } else if self.links[key].needs_scratch_keys() && self.doubts.contains_key(&quorum) {
            FenceNeed::Wanted
        } else {
            FenceNeed::None
        }
    }

    /// Has a write that was just answered wait for a round. `fence` makes one if it is needed.
    pub(in crate::engine) fn await_confirmation(
        &mut self,
        key: LinkKey,
        waiter: Waiter,
        fence: impl FnOnce() -> Fence,
    ) {
        let needs_key = self.links[key].needs_scratch_keys();
        if let Some(confirmer) = self.links[key].confirmer_mut() {
            confirmer.push(waiter, || if needs_key { fence() } else { Fence::keyless() });
        }
    }

    /// Stops confirming the writes for which `leaves` holds, and returns them.
    pub(in crate::engine) fn remove_waiters(
        &mut self,
        key: LinkKey,
        leaves: impl Fn(&Waiter) -> bool,
    ) -> Vec<Waiter> {
        self.links[key].confirmer_mut().map(|it| it.remove(leaves)).unwrap_or_default()
    }

    /// Gives the link's next round another fence, or none. Returns the writes that cannot do without.
    pub(in crate::engine) fn replace_fence(
        &mut self,
        key: LinkKey,
        fence: Option<Fence>,
    ) -> Vec<Waiter> {
        let Some(confirmer) = self.links[key].confirmer_mut() else { return Vec::new() };
        let Some(fence) = fence else {
            self.doubts.clear();
            return confirmer.drop_fence();
        };
        confirmer.set_fence(fence);
        Vec::new()
    }

    pub(in crate::engine) fn handle_round(
        &mut self,
        key: LinkKey,
        replies: &[Value],
        cx: &mut Context,
    ) -> RoundEnd {
        let Some(confirmer) = self.links[key].confirmer_mut() else { return RoundEnd::Nothing };
        let (end, taken) = confirmer.handle_replies(cx.now(), replies);
        self.counters.confirmations += u64::from(taken.is_some());
        self.counters.confirmation_time += taken.unwrap_or_default();
        match &end {
            RoundEnd::Confirmed { waiters, fenced_at, .. } if !waiters.is_empty() => {
                self.health.set_unconfirmed_until(None);
                let is_settled = |quorum: &Quorum, raised| {
                    *quorum == waiters[0].quorum && fenced_at.is_some_and(|at| raised < at)
                };
                self.doubts.retain(|quorum, &mut raised| !is_settled(quorum, raised));
            }
            RoundEnd::Failed { error, .. } if self.is_demotion(error) => {
                self.handle_unconfirmed(cx);
                self.redial(cx);
            }
            RoundEnd::Short { is_overdue: true, .. } | RoundEnd::Failed { .. } => {
                self.handle_unconfirmed(cx)
            }
            _ => {}
        }
        end
    }

    fn is_demotion(&self, error: &Error) -> bool {
        let refusal = error.server_error().and_then(|it| Refusal::parse(it, &self.address));
        refusal == Some(Refusal::Unblocked)
    }

    /// Notes that another has taken its place, so that its replicas will confirm nothing more.
    pub(super) fn end_confirmations(&mut self) -> Vec<Effect> {
        self.health.set_unconfirmed_until(None);
        let mut vain = self.links.ids(|_| true);
        vain.retain(|&key| self.links[key].handle_demotion());
        vain.into_iter().map(|key| Effect::Deposed(self.link_id(key))).collect()
    }

    /// Starts the search for a promoted replica.
    fn handle_unconfirmed(&mut self, cx: &mut Context) {
        if self.role != NodeRole::Primary {
            return;
        }
        if !self.is_unconfirmed() {
            cx.notify(Notice::Unconfirmed);
        }
        self.health.set_unconfirmed_until(Some(cx.now() + SEARCH_TIME));
        if self.is_standalone_primary() {
            // Its name may lead to the successor by now.
            self.scout.begin(Search::Routine);
        }
    }
}
