//! Opening and closing a node's connections, within its budgets.

use alloc::{collections::VecDeque, vec::Vec};

use super::{Effect, Node};
use crate::config::{Credentials, Deployment};
use crate::connection::{Connection, Handshake, Peer, Purpose};
use crate::engine::context::{Context, Notice};
use crate::engine::credentials::Login;
use crate::engine::ids::{LinkId, LinkKey, RequestId};
use crate::engine::nodes::budget::{MAX_CONNECTIONS, MAX_FOR_LANES};
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole};
use crate::engine::nodes::scout::Miss;
use crate::engine::output::{Dial, DialProgress, Event, NodeRole};
use crate::{Error, Instant};

/// Budgets.
impl Node {
    /// How many multiplexed connections it has, in any state. The shared link always counts.
    pub(super) fn connections(&self) -> usize {
        let counts = |it: &Link| it.role() == LinkRole::Shared || !it.is_down();
        self.count_links(|link| link.role().purpose() == Purpose::Shared && counts(link))
    }

    /// Whether idle connections should make room.
    pub(super) fn is_crowded(&self) -> bool {
        let waits = |it: &Link| matches!(it.role(), LinkRole::Lane(_)) && it.is_down();
        let limit = if self.links.values().any(waits) { MAX_FOR_LANES } else { MAX_CONNECTIONS };
        self.connections() >= limit
    }

    /// When a link that is down is to be dialled, if it is.
    pub(super) fn dial_at(&self, key: LinkKey, cx: &Context) -> Option<Instant> {
        let has_work = !self.links[key].queue().is_empty();
        let is_wanted = match self.links[key].role() {
            LinkRole::Shared => {
                // Outside the topology, it is kept up only to watch over the links that are in use.
                let is_watching = || self.links.values().any(Link::is_busy);
                let is_kept = self.in_use && (self.role != NodeRole::Stranger || is_watching());
                return (has_work || is_kept).then(|| self.dials.next_at());
            }
            LinkRole::Lane(_) => has_work && self.connections() < MAX_FOR_LANES,
            LinkRole::Subscriber | LinkRole::Borrowed(..) => has_work,
            LinkRole::Idle => self.idle_count() <= self.min_idle(cx),
            LinkRole::Draining | LinkRole::Scout | LinkRole::Leased { .. } => false,
        };
        is_wanted.then(|| self.extra_dial_at(cx.now())).flatten()
    }

    /// When a link besides the shared one may be dialled. After a failure that one finds the node first.
    pub(super) fn extra_dial_at(&self, now: Instant) -> Option<Instant> {
        let (at, strained_until) = (self.dials.next_at(), self.dials.strained_until());
        let is_dialling = || self.links.values().any(|link| link.connecting().is_some());
        match self.is_connected() {
            false if self.is_suspect() => None,
            is_connected if now < strained_until && (!is_connected || is_dialling()) => {
                Some(at.max(strained_until))
            }
            _ => Some(at),
        }
    }
}

/// Opening.
impl Node {
    /// Keeps the shared connection up from now on, whether or not anything is queued.
    pub(in crate::engine) fn keep_connected(&mut self) {
        self.in_use = true;
    }

    /// The link for subscriptions, made on first use.
    pub(in crate::engine) fn open_subscriber(&mut self) -> LinkId {
        let new = || self.links.insert(Link::new(LinkRole::Subscriber));
        let key = *self.subscriber.get_or_insert_with(new);
        self.link_id(key)
    }

    pub(super) fn dial_if_due(&mut self, key: LinkKey, cx: &mut Context) {
        let link = &self.links[key];
        if link.is_down() && self.dial_at(key, cx).is_some_and(|at| at <= cx.now()) {
            self.dial(key, link.addresses_tried(), cx);
        }
    }

    /// How far along a name's addresses a dial should start, to reach the server that is in use.
    fn offset_in_use(&self) -> u32 {
        if self.is_connected() { self.links[self.shared].offset() } else { self.scout.offset() }
    }

    /// Starts so many of a name's addresses past the one in use.
    pub(super) fn dial(&mut self, key: LinkKey, skipped: u32, cx: &mut Context) {
        let (offset, sentinel) = (self.offset_in_use(), self.role == NodeRole::Sentinel);
        let offset = offset.wrapping_add(skipped);
        let mut dial = Dial::new(cx.shared_config(), self.address.clone(), sentinel);
        (dial.hostname, dial.failures) = (self.hostname.clone(), offset);
        let id = cx.dial(self.link_id(key), dial);
        self.links[key].handle_dialling(id, offset, cx.now());
        match self.links[key].role() {
            LinkRole::Shared => self.in_use = true,
            // Should the dial hang, this shows by then whether the shared link can stand in.
            LinkRole::Lane(_) => self.links[self.shared].ping(),
            _ => {}
        }
    }

    pub(in crate::engine) fn handle_dial_progress(&mut self, key: LinkKey, progress: DialProgress) {
        self.links[key].handle_dial_progress(progress);
    }

    /// Starts the handshake on a socket that has opened, as soon as there are credentials for it.
    pub(in crate::engine) fn handle_connected(
        &mut self,
        key: LinkKey,
        cx: &Context,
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
            }
            Login::Wait(_) => link.await_credentials(),
            Login::Fail(error) => return Some(Effect::Close(self.link_id(key), error)),
        }
        None
    }

    /// Gives the connections the provider's new answer.
    pub(in crate::engine::nodes) fn handle_credentials(&mut self, new: &Credentials) {
        if self.role != NodeRole::Sentinel {
            self.links.values_mut().for_each(|link| link.authenticate(new));
        }
    }

    /// Has the links that are stuck dial again at once, now that the path works. They need not sit out
    /// a retransmission timer, a backoff, or the silence of another of a name's servers.
    pub(super) fn handle_path_found(&mut self, cx: &mut Context) {
        self.dials.handle_recovery();
        let (offset, is_name) = (self.offset_in_use(), self.address.is_name());
        let is_stuck = |link: &Link| match link.connecting() {
            Some((_, ConnectStep::Handshake)) => is_name && link.offset() != offset,
            Some(_) => !link.awaits_server(),
            None => link.is_down(),
        };
        for link in self.links.values_mut().filter(|it| it.role() != LinkRole::Scout) {
            if is_stuck(link) {
                link.start_afresh(cx);
            }
        }
    }
}

/// Closing.
impl Node {
    /// Ends a link's established connection, and returns the requests that were in flight on it.
    pub(in crate::engine) fn disconnect(
        &mut self,
        key: LinkKey,
        error: &Error,
        cx: &mut Context,
    ) -> VecDeque<RequestId> {
        let link = &mut self.links[key];
        let in_flight = link.in_flight().collect();
        match link.futile_since(cx.now()) {
            Some(since) => self.dials.back_off(since, cx.now(), cx.entropy()),
            None if key == self.shared => self.dials.hurry(),
            None => {}
        }
        link.record_failure(error);
        if key == self.shared {
            self.health.set_sync(SyncState::Unchecked);
            cx.report(|| Event::Disconnected { node: self.address.clone(), error: error.clone() });
        }
        self.close(key, cx);
        in_flight
    }

    /// Ends a link's dial. Its queue waits for the next, unless an effect says otherwise.
    pub(in crate::engine) fn fail_dial(
        &mut self,
        key: LinkKey,
        error: &Error,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let (id, link) = (self.link_id(key), &self.links[key]);
        let (role, can_fall_back) = (link.role(), self.can_fall_back(link));
        let Some((since, step)) = link.connecting() else { return Vec::new() };
        self.dials.handle_failed_dial(since, cx.now(), cx.entropy());
        if role == LinkRole::Scout {
            let miss =
                if step == ConnectStep::Handshake { Miss::Rebuff } else { Miss::Unreachable };
            self.handle_miss(key, miss, cx);
            return Vec::new();
        }
        self.links[key].record_failure(error);
        self.close(key, cx);
        if let (LinkRole::Lane(lane), true) = (role, can_fall_back) {
            return self.seat(lane, None, cx);
        } else if key == self.shared {
            cx.report(|| Event::ConnectFailed { node: self.address.clone(), error: error.clone() });
        }
        // A server that is full says nothing against a shared link that works.
        match self.is_connected() {
            true => self.links[self.shared].ping(),
            false => self.suspect(cx),
        }
        // The links that wait for their turn would have met the same.
        let is_alike = |it: &Link| key == self.shared || it.role().purpose() == role.purpose();
        let waiting = self.links.ids(|link| link.is_down() && link.is_busy() && is_alike(link));
        waiting.iter().for_each(|&key| self.links[key].explain_wait(error));
        let refused = |key| Effect::Refused(LinkId { key, ..id }, error.clone());
        waiting.into_iter().map(refused).collect()
    }

    fn close(&mut self, key: LinkKey, cx: &mut Context) {
        let (id, link) = (self.link_id(key), &mut self.links[key]);
        match link.role() {
            _ if !link.is_established() => {}
            LinkRole::Subscriber => cx.notify(Notice::Unsubscribed(self.address.clone())),
            LinkRole::Shared | LinkRole::Lane(_) => cx.notify(Notice::Untracked(id)),
            _ => {}
        }
        link.close(cx);
    }

    /// Closes every connection, leaving the links down.
    pub(in crate::engine::nodes) fn close_all(&mut self, cx: &mut Context) {
        self.links.ids(|_| true).into_iter().for_each(|key| self.close(key, cx));
    }

    /// Forgets a link, other than the shared one, on which no call waits.
    pub(in crate::engine) fn remove_link(&mut self, key: LinkKey, cx: &mut Context) {
        if let LinkRole::Lane(lane) = self.links[key].role() {
            self.seat(lane, None, cx);
        }
        self.close(key, cx);
        self.links.remove(key);
        self.subscriber.take_if(|subscriber| *subscriber == key);
    }

    pub(super) fn suspect(&mut self, cx: &mut Context) {
        if self.health.handle_failure() {
            cx.report(|| Event::Suspect { node: self.address.clone() });
            cx.notify(Notice::Suspect(self.address.clone()));
            // Whichever link failed, a reply on the shared one clears the suspicion.
            self.links[self.shared].ping();
            self.keep_connected();
        }
    }
}
