//! A server's role does not last: what a change of it means for each kind of link.
//!
//! When any link shows that the address no longer leads to a primary, all of them are *stale*. They
//! stay in use while a candidate link redials the address. Once that finds a primary it becomes the
//! shared link, and the others are *retired*: each finishes what it has in flight, and reconnects.

use alloc::vec::Vec;
use core::mem;

use super::retire::moved_error;
use super::{Effect, Node};
use crate::connection::Replication;
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{LinkKey, QueueId};
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::link::{Link, LinkRole, Standing};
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
            effects.extend(extras.into_iter().map(|key| self.drain(key, cx)));
        }
        let shared = &self.links[self.shared];
        if is_primary && shared.session().is_some_and(|it| it.is_read_only()) {
            // Were it demoted again, this connection would serve stale reads instead of redirecting.
            effects.push(self.replace_shared(cx));
        } else if was == NodeRole::Stranger
            && shared.identity().is_some_and(|it| it.replication.is_replica())
        {
            self.handle_replica_seen(cx);
        }
        if was_primary && !is_primary {
            effects.extend(self.handle_demotion(cx));
        }
        self.fill_pool(cx);
        self.check_timer.set_by(cx.now());
        effects
    }

    /// Another node has taken its place, which this one may not know yet. Subscriptions follow the
    /// topology by themselves.
    fn handle_demotion(&mut self, cx: &mut Context) -> Vec<Effect> {
        self.search.stop();
        let mut effects = self.end_confirmations();
        for key in self.links.ids(|_| true) {
            match self.links[key].role() {
                LinkRole::Candidate => self.remove_link(key, cx),
                // A lease is a promise to talk to a primary.
                LinkRole::Leased { .. } => {
                    effects.push(Effect::Close(self.link_id(key), moved_error()))
                }
                LinkRole::Borrowed(_) => effects.extend(self.retire(key, cx)),
                _ => self.links[key].set_standing(Standing::Good),
            }
        }
        effects
    }

    /// Makes sure that reads go only to a connection whose handshake has checked the replica.
    pub(in crate::engine) fn prepare_for_reads(&mut self, cx: &Context) -> Option<Effect> {
        let is_unchecked = self.health.sync() == SyncState::Unchecked && self.is_connected();
        is_unchecked.then(|| self.replace_shared(cx))
    }
}

/// What the server says.
impl Node {
    /// Acts on the role in a new connection's handshake.
    pub(super) fn handle_role_on(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let (state, link) = (self.identity.replication.clone(), self.links[key].role());
        match (self.role, link) {
            (NodeRole::Replica, LinkRole::Shared | LinkRole::Lane(_) | LinkRole::Spare) => {
                if self.identity.was_checked_as_replica {
                    self.handle_replica_state(&state, cx);
                }
                let is_fit = self.health.sync() == SyncState::Synced;
                Vec::from_iter((!is_fit).then(|| Effect::Requeue(QueueId::Link(self.link_id(key)))))
            }
            (_, LinkRole::Candidate) if self.is_standalone_primary() && state.is_replica() => {
                self.handle_candidate_failed(key, cx);
                Vec::new()
            }
            (_, LinkRole::Candidate) => self.adopt_candidate(key, cx),
            _ if !self.is_standalone_primary() => Vec::new(),
            _ if state.is_replica() => {
                // That does not show where the older links lead, unless it is to the same server.
                let is_same =
                    |it: &Link| it.identity().and_then(|it| it.is_same_server(&self.identity));
                let doubtful = self.links.ids(|link| is_same(link) != Some(false));
                self.search_for_primary(doubtful, false, cx);
                // Another of a name's replicas does not vouch for the one that takes the reads.
                if link == LinkRole::Shared || state.is_unsynced() {
                    self.handle_replica_state(&state, cx);
                }
                Vec::from_iter(
                    state.is_unsynced().then(|| Effect::Requeue(QueueId::Link(self.link_id(key)))),
                )
            }
            (_, LinkRole::Shared) => self.follow_shared(cx),
            (_, LinkRole::Lane(_)) => {
                let shared = self.links[self.shared].identity();
                if shared.and_then(|it| it.is_same_server(&self.identity)) == Some(false) {
                    self.search_for_primary(Vec::from([self.shared]), false, cx);
                }
                Vec::new()
            }
            _ => Vec::new(),
        }
    }

    /// Takes the answer to a periodic check.
    pub(in crate::engine) fn handle_replication(&mut self, state: &Replication, cx: &mut Context) {
        let is_checked =
            self.role == NodeRole::Replica && self.health.sync() != SyncState::Unchecked;
        if is_checked || self.is_standalone_primary() {
            self.handle_replica_state(state, cx);
        }
        if state.is_replica() {
            self.handle_replica_seen(cx);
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

    fn handle_replica_seen(&mut self, cx: &mut Context) {
        if self.is_standalone_primary() {
            self.search_for_primary(self.links.ids(|_| true), false, cx);
        }
    }

    /// Notes a refusal which shows that the address should lead to another server by now.
    pub(in crate::engine) fn redial(&mut self, cx: &mut Context) {
        // In a cluster, the server redirects subscriptions and leases itself.
        let is_concerned = |link: &Link| {
            self.cluster_ids.is_none()
                || !matches!(link.role(), LinkRole::Subscriber | LinkRole::Leased { .. })
        };
        if self.role == NodeRole::Primary {
            self.search_for_primary(self.links.ids(is_concerned), true, cx);
        }
    }

    /// Notes that a link is no longer authenticated. The idle ones are unlikely to be.
    pub(in crate::engine) fn handle_auth_lost(
        &mut self,
        key: LinkKey,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let mut lapsed = self.links.ids(|link| link.role() == LinkRole::Idle);
        lapsed.extend(self.links.get(key).filter(|it| it.role() != LinkRole::Idle).map(|_| key));
        lapsed.into_iter().filter_map(|key| self.retire(key, cx)).collect()
    }

    /// Whether it is a primary outside a cluster, so that nothing but its address says which server
    /// that is.
    pub(super) fn is_standalone_primary(&self) -> bool {
        self.role == NodeRole::Primary && self.cluster_ids.is_none()
    }
}

/// Looking for the primary.
impl Node {
    fn search_for_primary(&mut self, stale: Vec<LinkKey>, urgent: bool, cx: &mut Context) {
        for key in stale {
            if self.links[key].standing() == Some(Standing::Good) {
                self.links[key].set_standing(Standing::Stale);
            }
        }
        self.search.begin(cx.now(), urgent);
        self.check_timer.set_by(self.search.poll_timeout());
        cx.notify(Notice::Stale(None));
    }

    pub(super) fn check_search(&mut self, cx: &mut Context) {
        if let Some(offset) = self.search.poll_dial(cx.now()) {
            let key = self.links.insert(Link::new(LinkRole::Candidate));
            self.dial(key, offset, cx);
        }
        self.check_timer.set_by(self.search.poll_timeout());
    }

    pub(super) fn handle_candidate_failed(&mut self, key: LinkKey, cx: &mut Context) {
        self.remove_link(key, cx);
        // A client may have been given a replica on purpose, and then looks for ever.
        let longest = cx.config().refresh_interval / 4;
        self.search.handle_miss(cx.now(), longest, cx.entropy());
        self.check_timer.set_by(self.search.poll_timeout());
    }

    fn adopt_candidate(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        self.search.handle_found(cx.now(), self.links[key].offset());
        let others = self.links.ids(|it| it.role() == LinkRole::Candidate && !it.is_established());
        others.into_iter().for_each(|other| self.remove_link(other, cx));
        let found = self.links[key].identity();
        let is_elsewhere = |link: &Link| link.identity()?.is_same_server(found?).map(|it| !it);
        // A primary that is cut off does not know that it has been replaced.
        let is_successor =
            self.is_unconfirmed() && self.links.values().any(|it| is_elsewhere(it) == Some(true));
        let shared = &self.links[self.shared];
        if shared.standing() == Some(Standing::Good) && !is_successor {
            self.remove_link(key, cx);
            return self.follow_shared(cx);
        }
        self.links[key].set_role(LinkRole::Shared);
        let mut effects = Vec::from([self.drain_shared(key, cx)]);
        effects.extend(self.follow_shared(cx));
        // The old shared link would have shown it if their path were dead.
        let blocked = self.blocked_links().filter(|(_, link)| !link.is_retiring());
        effects.extend(blocked.map(|(id, _)| Effect::Recall(id)));
        effects
    }

    /// Retires the links that do not lead to the same server as the shared link, which is good.
    fn follow_shared(&mut self, cx: &mut Context) -> Vec<Effect> {
        let Some(shared) = self.links[self.shared].identity().cloned() else { return Vec::new() };
        let mut effects = Vec::new();
        for key in self.links.ids(|link| link.is_established() && !link.is_retiring()) {
            let link = &mut self.links[key];
            let is_stale = link.standing() == Some(Standing::Stale);
            // A demotion would have unblocked it, so a blocked write is left unless it is known to be
            // elsewhere.
            let is_blocked = link.connection().is_some_and(|it| it.is_blocked());
            let was_replica = link.identity().is_some_and(|it| it.replication.is_replica());
            match link.identity().and_then(|it| it.is_same_server(&shared)) {
                Some(false) => effects.extend(self.retire(key, cx)),
                None if is_stale && (was_replica || !is_blocked) => {
                    effects.extend(self.retire(key, cx))
                }
                _ if is_stale => link.set_standing(Standing::Good),
                _ => {}
            }
        }
        effects
    }
}
