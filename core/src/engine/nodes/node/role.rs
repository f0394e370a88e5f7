//! A server's role does not last: what a change of it means for each kind of link.
//!
//! When any link shows that the address may no longer lead to a primary, the links stay in use while
//! a scout redials it. Once that finds a primary it becomes the shared link, and the others follow.

use alloc::vec::Vec;
use core::mem;

use super::seat::replaced_error;
use super::{Effect, Node};
use crate::connection::{Identity, Replication};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{LinkKey, QueueId};
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::link::LinkRole;
use crate::engine::nodes::scout::Search;
use crate::engine::output::NodeRole;

/// What the topology says.
impl Node {
    pub(in crate::engine::nodes) fn set_role(
        &mut self,
        role: NodeRole,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let was = mem::replace(&mut self.role, role);
        let (was_primary, is_primary) = (was == NodeRole::Primary, role == NodeRole::Primary);
        self.health.handle_role(was_primary, is_primary);
        let mut effects = match (was, role) {
            (NodeRole::Stranger, NodeRole::Stranger) => Vec::new(),
            _ => self.require_member(cx),
        };
        if was != role {
            self.health.set_sync(SyncState::Unchecked);
            // Their handshakes were for the other role.
            let is_stale = was == NodeRole::Replica || role == NodeRole::Replica;
            let extras = self.links.ids(|link| is_stale && link.role().is_extra());
            effects.extend(extras.into_iter().flat_map(|key| self.retire(key, cx)));
        }
        let shared = &self.links[self.shared];
        if is_primary && shared.session().is_some_and(|it| it.is_read_only()) {
            // Were it demoted again, this connection would serve stale reads instead of redirecting.
            effects.extend(self.retire(self.shared, cx));
        } else if was == NodeRole::Stranger
            && shared.is_on_replica()
            && self.is_standalone_primary()
        {
            self.search_for_primary(Search::Doubt, cx);
        }
        if was_primary && !is_primary {
            effects.extend(self.handle_demotion(cx));
        }
        effects
    }

    /// Another node has taken its place, which this one may not know yet. Subscriptions follow the
    /// topology by themselves.
    fn handle_demotion(&mut self, cx: &mut Context) -> Vec<Effect> {
        self.scout.end();
        let mut effects = self.end_confirmations();
        for key in self.links.ids(|_| true) {
            match self.links[key].role() {
                // A lease is a promise to talk to a primary.
                LinkRole::Leased { .. } => {
                    effects.push(Effect::Close(self.link_id(key), replaced_error()))
                }
                LinkRole::Borrowed(..) => effects.extend(self.retire(key, cx)),
                _ => {}
            }
        }
        effects
    }

    /// Whether no handshake has shown if it has its primary's data.
    pub(in crate::engine) fn is_unchecked(&self) -> bool {
        self.health.sync() == SyncState::Unchecked
    }

    /// Has reads wait for a connection whose handshake checks that.
    pub(in crate::engine) fn check_replica(&mut self, cx: &mut Context) -> Vec<Effect> {
        self.retire(self.shared, cx)
    }
}

/// What the server says.
impl Node {
    /// Looks for the primary, if a new connection has found a replica or a second primary.
    pub(super) fn compare_with_shared(
        &mut self,
        role: LinkRole,
        found: &Identity,
        cx: &mut Context,
    ) {
        let is_elsewhere = self.leads_to(found) == Some(false);
        if self.is_misdirected(found) {
            self.search_for_primary(if is_elsewhere { Search::Routine } else { Search::Doubt }, cx);
        } else if is_elsewhere && self.is_standalone_primary() && role.is_extra() {
            self.search_for_primary(Search::Doubt, cx);
        }
    }

    /// Acts on the role in a new connection's handshake.
    pub(super) fn handle_role_on(&mut self, key: LinkKey, cx: &mut Context) -> Option<Effect> {
        let (state, role) = (self.identity.replication.clone(), self.links[key].role());
        let is_lane = matches!(role, LinkRole::Lane(_));
        let mut is_unfit = false;
        if self.role == NodeRole::Replica && (key == self.shared || is_lane) {
            if self.identity.was_checked_as_replica {
                self.handle_replica_state(&state, cx);
            }
            is_unfit = self.health.sync() != SyncState::Synced;
        } else if self.is_misdirected(&self.identity) {
            is_unfit = state.is_unsynced();
            // Another of a name's replicas does not vouch for the one that takes the reads.
            if key == self.shared || is_unfit {
                self.handle_replica_state(&state, cx);
            }
        }
        is_unfit.then(|| Effect::Requeue(QueueId::Link(self.link_id(key))))
    }

    /// Takes the answer to a periodic check.
    pub(in crate::engine) fn handle_replication(&mut self, state: &Replication, cx: &mut Context) {
        let is_checked =
            self.role == NodeRole::Replica && self.health.sync() != SyncState::Unchecked;
        if is_checked || self.is_standalone_primary() {
            self.handle_replica_state(state, cx);
        }
        if state.is_replica() && self.is_standalone_primary() {
            self.search_for_primary(Search::Doubt, cx);
        }
    }

    fn handle_replica_state(&mut self, state: &Replication, cx: &mut Context) {
        // In a cluster, one that is no replica any more would redirect.
        let is_detached =
            self.role == NodeRole::Replica && state.is_primary() && self.cluster_ids.is_none();
        if state.is_unsynced() || is_detached {
            self.health.set_sync(SyncState::Unsynced);
            cx.notify(Notice::Unsynced);
        } else {
            self.health.set_sync(SyncState::Synced);
        }
    }

    /// Notes a refusal which shows that the address should lead to another server by now.
    pub(in crate::engine) fn redial(&mut self, cx: &mut Context) {
        if self.role == NodeRole::Primary {
            self.search_for_primary(Search::Urgent, cx);
        }
    }

    fn search_for_primary(&mut self, search: Search, cx: &mut Context) {
        self.scout.begin(search);
        cx.notify(Notice::Stale(None));
    }

    /// Whether it is a primary outside a cluster, so that nothing but its address says which server
    /// that is.
    pub(super) fn is_standalone_primary(&self) -> bool {
        self.role == NodeRole::Primary && self.cluster_ids.is_none()
    }
}
