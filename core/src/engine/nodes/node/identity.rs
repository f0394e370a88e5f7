//! An address is not a server: checking that a new connection reaches the one that was meant.

use alloc::vec::Vec;
use core::mem;

use super::seat::Doubt;
use super::{Effect, Node};
use crate::config::Deployment;
use crate::connection::{Identity, Mode, Peer, Stranger};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::LinkKey;
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::lanes::Lane;
use crate::engine::nodes::link::LinkRole;
use crate::engine::nodes::scout::Rank;
use crate::engine::output::{Event, NodeRole};
use crate::{Error, ErrorKind, Instant, cmd};

impl Node {
    /// What a new connection's handshake should expect.
    pub(super) fn peer(&self, cx: &Context) -> Peer {
        match (&cx.config().deployment, self.role, &self.cluster_ids) {
            (Deployment::Sentinel(_), NodeRole::Sentinel, _) => Peer::Sentinel,
            (Deployment::Sentinel(_), NodeRole::Primary, _) => Peer::NamedPrimary,
            (Deployment::Sentinel(_), ..) => Peer::Server,
            (.., Some(ids)) => Peer::ClusterNode(ids.clone(), self.address.clone()),
            _ if self.takes_questions => Peer::Server,
            _ => Peer::Unknown,
        }
    }

    /// Notes that a link's handshake has succeeded. No request has been written to it yet.
    pub(in crate::engine) fn handle_established(
        &mut self,
        key: LinkKey,
        mut identity: Identity,
        cx: &mut Context,
    ) -> Vec<Effect> {
        if self.is_wrong_kind(identity.mode, cx) {
            identity.stranger = Some(Stranger::Unrelated);
        }
        if self.membership.is_required() {
            if let Some(stranger) = identity.stranger {
                return self.handle_stranger(key, stranger, cx);
            }
            self.membership.set_usurped(false);
        }
        let role = self.links[key].role();
        if role == LinkRole::Scout && !self.outranks_shared(&identity, cx) {
            return self.dismiss_scout(key, &identity, cx);
        }
        if !self.can_serve(role, &identity) {
            if self.is_misdirected(&identity) {
                self.compare_with_shared(role, &identity, cx);
            }
            let reason = "it leads elsewhere than the connection that is in use";
            return self.reject(key, Error::new(ErrorKind::Connect, reason));
        }
        let (rank, is_elsewhere) = (self.rank(), self.leads_to(&identity) == Some(false));
        let mut had_failed = self.links[key].handle_established(identity.clone());
        self.takes_questions |= identity.takes_questions;
        self.identity = identity.clone();
        self.dials.hurry();
        self.name_library(key, cx);

        let mut effects = Vec::new();
        if role == LinkRole::Scout {
            effects = self.seat(Lane::Shared, Some(key), cx);
            self.health.set_sync(SyncState::Unchecked);
            had_failed = rank <= Rank::Silent || is_elsewhere;
        }
        self.compare_with_shared(role, &identity, cx);
        effects.extend(self.handle_role_on(key, cx));
        self.identify_shared();
        // Making way for a large reply says nothing of the server, or of the other links.
        if key == self.shared && (rank != Rank::Congested || self.scout.doubts()) {
            self.counters.reconnects += u64::from(had_failed);
            effects.extend(self.handle_new_shared(role == LinkRole::Scout, cx));
        }
        effects
    }

    /// Takes the shared link's new connection as the measure of the others.
    fn handle_new_shared(&mut self, was_scout: bool, cx: &mut Context) -> Vec<Effect> {
        let shared = &self.links[self.shared];
        let (offset, dialled_at) = (shared.offset(), shared.dialled_at().unwrap_or_default());
        let doubt = match self.is_misdirected(&self.identity) {
            true => Doubt::Path,
            false if self.scout.end() => Doubt::Role,
            false if self.is_standalone_primary() => Doubt::Server,
            false => Doubt::Path,
        };
        if was_scout {
            self.scout.set_offset(offset);
        }
        let has_failed = was_scout || self.is_suspect();
        if has_failed {
            self.handle_path_found(cx);
        }
        self.health.handle_reconnected();
        cx.report(|| Event::Connected { node: self.address.clone() });
        self.recheck(doubt, if has_failed { dialled_at } else { Instant::ZERO }, cx)
    }

    /// Whether the shared link leads to this server, if that can be told.
    pub(super) fn leads_to(&self, server: &Identity) -> Option<bool> {
        self.links[self.shared].identity()?.is_same_server(server)
    }

    /// Whether this server is a replica where a primary was meant.
    pub(super) fn is_misdirected(&self, server: &Identity) -> bool {
        self.is_standalone_primary() && server.replication.is_replica()
    }

    /// Notes that it has answered a command that a proxy might have hung up on.
    pub(in crate::engine) fn handle_question_answered(&mut self, cx: &Context) {
        if !mem::replace(&mut self.takes_questions, true) {
            self.name_library(self.shared, cx);
        }
    }

    /// Has a link say which library it belongs to, ahead of its next request and without waiting.
    fn name_library(&mut self, key: LinkKey, cx: &Context) {
        let link = &mut self.links[key];
        // Under RESP2, the first connection does not ask for the version.
        let has_command = |it: &Identity| it.version.map_or(!it.takes_questions, |it| it >= (7, 2));
        let is_wanted = cx.config().lib_info
            && self.takes_questions
            && link.identity().is_some_and(has_command);
        if let Some(connection) =
            link.connection_mut().filter(|it| is_wanted && it.is_established())
        {
            for field in [("LIB-NAME", "slotwise"), ("LIB-VER", env!("CARGO_PKG_VERSION"))] {
                connection.send_control(cmd("CLIENT").arg("SETINFO").args(field));
            }
        }
    }

    /// Whether a lane's new link can stand beside the shared one.
    fn can_serve(&self, role: LinkRole, found: &Identity) -> bool {
        let LinkRole::Lane(lane) = role else { return true };
        let (shared, is_elsewhere) =
            (&self.links[self.shared], self.leads_to(found) == Some(false));
        if self.is_misdirected(found) {
            return shared.is_on_replica() && !is_elsewhere && !found.replication.is_unsynced();
        }
        // Where the shared link cannot stand in, it may be the one that has strayed.
        !is_elsewhere || lane.is_replicated() || !shared.accepts_requests()
    }

    /// Outside a cluster a server has no lasting id, so only its kind can give it away. A seed is
    /// whatever it says it is.
    fn is_wrong_kind(&self, mode: Option<Mode>, cx: &Context) -> bool {
        let is_data = matches!(self.role, NodeRole::Primary | NodeRole::Replica);
        matches!(cx.config().deployment, Deployment::Sentinel(_) | Deployment::Ring(_))
            && is_data
            && mode.is_some_and(|mode| mode != Mode::Standalone)
    }

    fn handle_stranger(
        &mut self,
        key: LinkKey,
        stranger: Stranger,
        cx: &mut Context,
    ) -> Vec<Effect> {
        if !self.membership.set_usurped(true) {
            cx.report(|| Event::Stranger { node: self.address.clone() });
        }
        if let Stranger::OtherCluster(map) = stranger {
            cx.notify(Notice::OtherCluster(self.address.clone(), map));
        }
        self.reject(key, stranger_error())
    }

    /// Makes a failed dial of a handshake that has succeeded.
    fn reject(&mut self, key: LinkKey, error: Error) -> Vec<Effect> {
        self.links[key].connection_mut().into_iter().for_each(|connection| connection.reject());
        Vec::from([Effect::Close(self.link_id(key), error)])
    }

    /// Notes that a caller names this address. Any server there will do, unless the
    /// deployment has named it lately, or requests that were meant for a member wait here.
    pub(in crate::engine) fn allow_stranger(&mut self, cx: &Context) {
        let is_idle =
            !self.has_pool_waiters() && self.links.values().all(|it| it.queue().is_empty());
        if self.role == NodeRole::Stranger && is_idle {
            self.membership.waive(cx.now());
        }
    }

    /// Has a seed's next request go so far along its name's addresses.
    pub(in crate::engine) fn use_address(&mut self, offset: u32, cx: &mut Context) -> Vec<Effect> {
        let is_in_use = offset == self.scout.offset();
        if self.role != NodeRole::Stranger || !self.address.is_name() || is_in_use {
            return Vec::new();
        }
        self.scout.set_offset(offset);
        self.retire(self.shared, cx)
    }

    /// Notes that the deployment names this address, so that no stranger there may get a request.
    pub(in crate::engine) fn require_member(&mut self, cx: &Context) -> Vec<Effect> {
        if !self.membership.require(cx.now()) {
            return Vec::new();
        }
        let foreign =
            self.links.ids(|link| link.identity().is_some_and(|it| it.stranger.is_some()));
        foreign.into_iter().map(|key| Effect::Close(self.link_id(key), stranger_error())).collect()
    }
}

fn stranger_error() -> Error {
    Error::new(
        ErrorKind::Connect,
        "the address leads to a server that is not part of this deployment",
    )
}
