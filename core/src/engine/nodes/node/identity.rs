//! An address is not a server: checking that a new connection reaches the one that was meant.

use alloc::vec::Vec;
use core::{mem, time::Duration};

use super::{Effect, Membership, Node};
use crate::config::Deployment;
use crate::connection::{Identity, Mode, Peer, Stranger};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::LinkRole;
use crate::engine::output::{Event, NodeRole};
use crate::{Error, ErrorKind, cmd};

/// For how long after the deployment has named an address it is taken for a member's.
const STRANGER_GRACE: Duration = Duration::from_secs(2);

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
        if self.membership != Membership::Optional {
            if let Some(stranger) = identity.stranger {
                return Vec::from([self.reject(key, stranger, cx)]);
            }
            self.membership = Membership::Required;
        }
        if self.links[key].role() == LinkRole::Candidate
            && self.links[self.shared].is_silent()
            && !identity.replication.is_replica()
        {
            // It has found what the probes are looking for.
            self.search.handle_diverted(cx.now());
            self.links[key].set_role(LinkRole::Probe);
        }
        let role = self.links[key].role();
        if role == LinkRole::Probe && !self.is_of_use(role, &identity) {
            self.discard_probe(key, identity.replication.is_replica(), cx);
            return Vec::new();
        } else if !self.is_of_use(role, &identity) {
            self.links[key].connection_mut().into_iter().for_each(|connection| connection.reject());
            let reason = "it leads elsewhere than the connection that is in use";
            return Vec::from([Effect::Close(
                self.link_id(key),
                Error::new(ErrorKind::Connect, reason),
            )]);
        }
        self.takes_questions |= identity.takes_questions;
        let had_failed =
            self.links[key].handle_established(identity.clone()) || role == LinkRole::Probe;
        self.identity = identity;
        self.name_library(key, cx);
        let mut effects = match role {
            LinkRole::Probe => self.adopt_probe(key, cx),
            LinkRole::Spare => self.handle_spare_ready(cx),
            _ => Vec::new(),
        };
        effects.extend(self.handle_role_on(key, cx));
        self.identify_shared(cx);
        if key == self.shared {
            self.refuses_unblock = false;
            if role == LinkRole::Probe || self.is_suspect() {
                effects.extend(self.handle_path_found(cx));
            }
            effects.extend(self.retire_doubtful(cx));
            self.health.handle_reconnected();
            self.counters.reconnects += u64::from(had_failed);
            cx.report(|| Event::Connected { node: self.address.clone() });
        }
        effects
    }

    /// Notes that it has answered a command that a proxy might have hung up on.
    pub(in crate::engine) fn handle_question_answered(&mut self, cx: &mut Context) {
        if !mem::replace(&mut self.takes_questions, true) {
            self.name_library(self.shared, cx);
        }
    }

    /// Has a link say which library it belongs to, ahead of its next request and without waiting.
    fn name_library(&mut self, key: LinkKey, cx: &mut Context) {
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
            self.schedule_io(key, cx);
        }
    }

    /// Whether a link that was dialled to stand beside the shared one, or in for it, can do so.
    fn is_of_use(&self, role: LinkRole, identity: &Identity) -> bool {
        let (shared, in_use) = (&self.links[self.shared], self.links[self.shared].identity());
        let is_same = in_use.and_then(|it| it.is_same_server(identity));
        let is_replica = self.is_standalone_primary() && identity.replication.is_replica();
        let is_on_replica = in_use.is_some_and(|it| it.replication.is_replica());
        match role {
            LinkRole::Probe if in_use.is_none() => true,
            // A server that is running a script will answer the shared link when that ends.
            LinkRole::Probe => {
                shared.is_silent()
                    && !identity.is_busy
                    && (!is_replica || is_on_replica || is_same == Some(true))
            }
            LinkRole::Lane(_) | LinkRole::Spare if is_replica => {
                is_on_replica && is_same != Some(false) && !identity.replication.is_unsynced()
            }
            // The shared link cannot stand in for it, and may be the one that has strayed.
            LinkRole::Lane(lane) if lane.is_replicated() => true,
            LinkRole::Lane(_) | LinkRole::Spare => {
                is_same != Some(false) || !shared.accepts_requests()
            }
            _ => true,
        }
    }

    /// Outside a cluster a server has no lasting id, so only its kind can give it away. A seed is
    /// whatever it says it is.
    fn is_wrong_kind(&self, mode: Option<Mode>, cx: &Context) -> bool {
        let is_data = matches!(self.role, NodeRole::Primary | NodeRole::Replica);
        matches!(cx.config().deployment, Deployment::Sentinel(_) | Deployment::Ring(_))
            && is_data
            && mode.is_some_and(|mode| mode != Mode::Standalone)
    }

    fn reject(&mut self, key: LinkKey, stranger: Stranger, cx: &mut Context) -> Effect {
        self.links[key].connection_mut().into_iter().for_each(|connection| connection.reject());
        if mem::replace(&mut self.membership, Membership::Usurped) != Membership::Usurped {
            cx.report(|| Event::Stranger { node: self.address.clone() });
        }
        if let Stranger::OtherCluster(map) = stranger {
            cx.notify(Notice::OtherCluster(self.address.clone(), map));
        }
        Effect::Close(self.link_id(key), stranger_error())
    }

    /// Notes that a caller names this address. Any server there will do, unless the
    /// deployment has named it lately, or requests that were meant for a member wait here.
    pub(in crate::engine) fn allow_stranger(&mut self, cx: &Context) {
        let is_idle =
            !self.has_pool_waiters() && self.links.values().all(|it| it.queue().is_empty());
        if self.role == NodeRole::Stranger && self.member_until <= cx.now() && is_idle {
            self.membership = Membership::Optional;
        }
    }

    /// Has a seed's next request go so far along its name's addresses.
    pub(in crate::engine) fn use_address(&mut self, offset: u32, cx: &Context) -> Option<Effect> {
        let is_in_use = offset == self.search.offset();
        if self.role != NodeRole::Stranger || !self.address.is_name() || is_in_use {
            return None;
        }
        self.search.set_offset(offset);
        self.is_connected().then(|| self.replace_shared(cx))
    }

    /// Notes that the deployment names this address, so that no stranger there may get a request.
    pub(in crate::engine) fn require_member(&mut self, cx: &Context) -> Vec<Effect> {
        self.member_until = cx.now() + STRANGER_GRACE;
        if self.membership != Membership::Optional {
            return Vec::new();
        }
        self.membership = Membership::Required;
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
