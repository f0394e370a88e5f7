//! Opening, replacing and closing a node's connections.

use alloc::{collections::VecDeque, vec::Vec};
use core::mem;

use super::{Effect, Node};
use crate::config::{Credentials, Deployment};
use crate::connection::{Connection, Handshake, Peer, Purpose};
use crate::engine::context::{Context, Notice};
use crate::engine::credentials::Login;
use crate::engine::ids::{LinkId, LinkKey, QueueId, RequestId};
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole, MAX_REDIAL};
use crate::engine::output::{Dial, DialProgress, Event, NodeRole};
use crate::{Error, Instant};

impl Node {
    /// Keeps the shared connection up from now on, whether or not anything is queued.
    pub(in crate::engine) fn keep_connected(&mut self, cx: &mut Context) {
        self.in_use = true;
        self.schedule_io(self.shared, cx);
    }

    /// The link for subscriptions, made on first use.
    pub(in crate::engine) fn open_subscriber(&mut self) -> LinkId {
        let new = || self.links.insert(Link::new(LinkRole::Subscriber));
        let key = *self.subscriber.get_or_insert_with(new);
        self.link_id(key)
    }

    /// Asks the driver for whatever the link needs now: a write or a dial.
    pub(super) fn schedule_io(&mut self, key: LinkKey, cx: &mut Context) {
        let link = &mut self.links[key];
        match link.retry_at() {
            None => {
                self.write_timer.set_by(link.coalesce_until(cx.now()));
                link.request_write(cx);
            }
            Some(_) if !self.wants_connection(key, cx) => {}
            Some(retry_at) if cx.now() < retry_at => self.check_timer.set_by(retry_at),
            Some(_) => {
                let tried = self.links[key].addresses_tried();
                self.dial(key, self.offset_in_use().wrapping_add(tried), cx)
            }
        }
    }

    pub(super) fn wants_connection(&self, key: LinkKey, cx: &Context) -> bool {
        let has_work = !self.links[key].queue().is_empty();
        match self.links[key].role() {
            // Outside the topology, it is kept up only to watch over the links that are lent.
            LinkRole::Shared if self.role == NodeRole::Stranger => {
                has_work || self.links.values().any(|it| matches!(it.role(), LinkRole::Borrowed(_)))
            }
            LinkRole::Shared => has_work || self.in_use,
            LinkRole::Lane(_) | LinkRole::Subscriber | LinkRole::Borrowed(_) => has_work,
            LinkRole::Idle => self.pool.idle_count() <= cx.config().pool.min_idle,
            LinkRole::Spare
            | LinkRole::Draining
            | LinkRole::Probe
            | LinkRole::Candidate
            | LinkRole::Leased { .. } => false,
        }
    }

    /// How far along a name's addresses a dial should start, to reach the server that is in use.
    pub(super) fn offset_in_use(&self) -> u32 {
        let shared = &self.links[self.shared];
        if shared.is_established() { shared.offset() } else { self.search.offset() }
    }

    /// `offset` is how far along a name's addresses to start.
    pub(super) fn dial(&mut self, key: LinkKey, offset: u32, cx: &mut Context) {
        let (config, sentinel) = (cx.config(), self.role == NodeRole::Sentinel);
        self.in_use |= key == self.shared;
        self.check_timer.set_by(cx.now() + config.silence_timeout.min(config.connect_timeout));
        let mut dial = Dial::new(cx.shared_config(), self.address.clone(), sentinel);
        (dial.hostname, dial.failures) = (self.hostname.clone(), offset);
        let id = cx.dial(self.link_id(key), dial);
        self.links[key].handle_dialling(id, offset, cx.now());
        if key == self.shared {
            self.schedule_probe(cx);
        } else if let LinkRole::Lane(_) = self.links[key].role() {
            // Should the dial hang, this shows by then whether the node is to blame.
            self.links[self.shared].connection_mut().into_iter().for_each(Connection::ping);
            self.schedule_io(self.shared, cx);
        }
    }

    pub(in crate::engine) fn handle_dial_progress(&mut self, key: LinkKey, progress: DialProgress) {
        let link = &mut self.links[key];
        match (link.connecting(), progress) {
            (Some((_, ConnectStep::Dial(_))), DialProgress::PassedOver(count)) => {
                link.pass_over(count)
            }
            (Some((_, ConnectStep::Dial(_))), _) => {
                link.set_connect_step(ConnectStep::Dial(progress))
            }
            _ => {}
        }
    }

    /// Starts the handshake on a socket that has opened, as soon as there are credentials for it.
    pub(in crate::engine) fn handle_connected(
        &mut self,
        key: LinkKey,
        cx: &mut Context,
    ) -> Option<Effect> {
        let (peer, link) = (self.peer(cx), &mut self.links[key]);
        link.connecting().filter(|(_, step)| *step != ConnectStep::Handshake)?;
        let (config, is_sentinel) = (cx.config(), peer == Peer::Sentinel);
        let login = match &config.deployment {
            Deployment::Sentinel(sentinel) if is_sentinel => {
                Login::With(sentinel.credentials.as_ref())
            }
            _ => cx.login(),
        };
        match login {
            Login::With(credentials) => {
                let purpose = link.role().purpose();
                let as_replica = self.role == NodeRole::Replica && purpose == Purpose::Shared;
                let handshake = Handshake::new(config, credentials, purpose, peer, as_replica);
                link.start_handshake(Connection::new(cx.now(), config, purpose, handshake));
                self.schedule_io(key, cx);
            }
            Login::Wait(until) => {
                link.set_connect_step(ConnectStep::Credentials);
                self.check_timer.set_by(until);
            }
            Login::Fail(error) => return Some(Effect::Close(self.link_id(key), error)),
        }
        None
    }

    /// Lets the links that waited for the provider go on, and gives the others its `new` answer.
    pub(in crate::engine::nodes) fn handle_credentials(
        &mut self,
        new: Option<&Credentials>,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let mut effects = Vec::new();
        for key in self.links.ids(|_| self.role != NodeRole::Sentinel) {
            let link = &mut self.links[key];
            match (new, link.role()) {
                (None, _) => {}
                // Inside a lease's own MULTI, an AUTH would be queued and shift the replies to EXEC.
                (Some(_), LinkRole::Leased { .. }) => {
                    link.session_mut().into_iter().for_each(|session| session.mark_unknown())
                }
                (Some(new), _) => {
                    link.connection_mut().into_iter().for_each(|it| it.send_control(new.auth()))
                }
            }
            if let Some((_, ConnectStep::Credentials)) = link.connecting() {
                effects.extend(self.handle_connected(key, cx));
            }
            self.schedule_io(key, cx);
        }
        effects
    }

    /// Ends the link's connection or dial, and returns the requests that were in flight on it.
    pub(in crate::engine) fn disconnect(
        &mut self,
        key: LinkKey,
        error: &Error,
        cx: &mut Context,
    ) -> VecDeque<RequestId> {
        let link = &mut self.links[key];
        if let role @ (LinkRole::Candidate | LinkRole::Probe) = link.role() {
            match role {
                LinkRole::Probe => self.handle_probe_failed(key, cx),
                _ => self.handle_candidate_failed(key, cx),
            }
            return VecDeque::new();
        }
        let (was_established, in_flight) = (link.is_established(), link.in_flight().collect());
        let mut retry_at = link.record_failure(error, cx);
        if key != self.shared && !was_established && !self.is_connected() {
            // The shared link will find the node first, and then has the others dial at once.
            retry_at = retry_at.max(cx.after_jittered(MAX_REDIAL));
        }
        if key == self.shared {
            self.health.set_sync(SyncState::Unchecked);
            let (node, error) = (self.address.clone(), error.clone());
            cx.report(|| match was_established {
                true => Event::Disconnected { node, error },
                false => Event::ConnectFailed { node, error },
            });
        }
        self.close(key, retry_at, cx);
        if !was_established {
            self.suspect(cx);
        }
        self.check_timer.set_by(retry_at);
        in_flight
    }

    pub(super) fn close(&mut self, key: LinkKey, retry_at: Instant, cx: &mut Context) {
        let link = &mut self.links[key];
        let has_state = matches!(link.role(), LinkRole::Shared | LinkRole::Subscriber)
            || link.usage().feeds_cache;
        if link.is_established() && has_state {
            cx.notify(Notice::Disconnected(self.address.clone(), link.role().purpose()));
        }
        link.close(retry_at, cx);
    }

    /// Closes every connection, leaving the links down.
    pub(in crate::engine::nodes) fn close_all(&mut self, cx: &mut Context) {
        self.links.ids(|_| true).into_iter().for_each(|key| self.close(key, cx.now(), cx));
    }

    /// Forgets a link, other than the shared one, on which no call waits.
    pub(in crate::engine) fn remove_link(&mut self, key: LinkKey, cx: &mut Context) {
        self.close(key, cx.now(), cx);
        match self.links.remove(key).map(|link| link.role()) {
            Some(LinkRole::Lane(lane)) => self.lanes.set(lane, None),
            Some(role) if role.is_pooled() => self.pool.forget(key),
            _ => {}
        }
        self.subscriber.take_if(|subscriber| *subscriber == key);
    }

    /// Gives the node a new shared link.
    pub(super) fn replace_shared(&mut self, cx: &Context) -> Effect {
        let new = self.links.insert(Link::new(LinkRole::Shared));
        self.drain_shared(new, cx)
    }

    /// Makes `new` the shared link. The old one stays for what is in flight, which closing it would
    /// leave in doubt.
    pub(super) fn drain_shared(&mut self, new: LinkKey, cx: &Context) -> Effect {
        let old = mem::replace(&mut self.shared, new);
        self.health.set_sync(SyncState::Unchecked);
        self.links[old].usage_mut().feeds_cache = true;
        self.drain(old, cx)
    }

    /// Keeps a multiplexed link, which is not the shared one, only for what it has in flight.
    pub(super) fn drain(&mut self, key: LinkKey, cx: &Context) -> Effect {
        if let LinkRole::Lane(lane) = self.links[key].role() {
            self.lanes.set(lane, None);
        }
        self.links[key].set_role(LinkRole::Draining);
        self.check_timer.set_by(cx.now());
        Effect::Requeue(QueueId::Link(self.link_id(key)))
    }

    pub(super) fn suspect(&mut self, cx: &mut Context) {
        if !self.health.handle_failure(cx.now()) {
            return;
        }
        cx.report(|| Event::Suspect { node: self.address.clone() });
        cx.notify(Notice::Suspect(self.address.clone()));
        // Whichever link failed, a reply on the shared one clears the suspicion.
        if let Some(connection) = self.links[self.shared].connection_mut() {
            connection.ping();
        }
        self.keep_connected(cx);
        self.check_timer.set_by(cx.now());
    }
}
