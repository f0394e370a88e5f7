//! Telling a dead path from a busy server, which takes a second connection.
//!
//! While the shared link is silent or cannot connect, *probes* are dialled at short intervals, since
//! TCP's own retransmissions back off for seconds. One that is accepted shows that the path works, and
//! no more are dialled while it waits for its answer, so a busy server is not swamped. One that is
//! answered becomes the shared link.

use alloc::vec::Vec;
use core::time::Duration;

use super::{Effect, Node};
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole, Standing};
use crate::engine::output::{DialProgress, Event, NodeRole};
use crate::sorted::sort_by_key;
use crate::{Error, ErrorKind, Instant};

/// With jitter, a path that has come back is found within 400 ms.
const PROBE_INTERVAL: Duration = Duration::from_millis(400);

/// The pause after a probe that a server answered, but that was of no use.
const USELESS_PAUSE: Duration = Duration::from_secs(2);

/// There is no such pause after the first few that find a replica, since a name's next address may be
/// the primary's.
const REPLICAS_PASSED_OVER: u32 = 4;

/// A server that pauses every write gets no more connections than this for it.
const MAX_SILENT_LINKS: usize = 8;

/// The longest that TCP is given to deliver a reply that an outage has held up.
const MAX_RETRANSMIT_WAIT: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(super) struct Probing {
    /// No probe is dialled earlier.
    next_at: Instant,
    /// How many have been, so that each starts at another of a name's addresses.
    count: u32,
    /// How many have found a replica.
    replicas: u32,
}

/// Probing.
impl Node {
    /// Notes that a dial has begun, so that the next probe is an interval away.
    pub(super) fn schedule_probe(&mut self, cx: &mut Context) {
        if self.is_suspect() {
            self.probing.next_at = cx.after_jittered(PROBE_INTERVAL);
            self.check_timer.set_by(self.probing.next_at);
        }
    }

    pub(super) fn check_probes(&mut self, cx: &mut Context) {
        let (shared, mut probes) =
            (&self.links[self.shared], self.links.ids(|it| it.role() == LinkRole::Probe));
        if !shared.is_silent() && (shared.is_established() || !self.is_suspect()) {
            self.probing = Probing::default();
            return probes.into_iter().for_each(|key| self.remove_link(key, cx));
        }
        let awaits_server =
            |link: &Link| link.connecting().is_some_and(|(_, step)| step != CONNECTING);
        let is_crowded = shared.is_silent()
            && self
                .links
                .values()
                .filter(|it| it.role() == LinkRole::Spare && it.is_silent())
                .count()
                >= MAX_SILENT_LINKS;
        if shared.is_down() {
            // It is being refused, and is dialled as often by itself.
            return;
        } else if cx.now() < self.probing.next_at {
            return self.check_timer.set_by(self.probing.next_at);
        } else if is_crowded
            || awaits_server(shared)
            || probes.iter().any(|&key| awaits_server(&self.links[key]))
        {
            return self.check_timer.set_by(cx.now() + PROBE_INTERVAL / 2);
        }
        // The oldest dial is left to run, in case the round trip is longer than the interval.
        sort_by_key(&mut probes, |&key| self.links[key].connecting().map(|(since, _)| since));
        let kept = usize::from(shared.is_established());
        probes.into_iter().skip(kept).for_each(|key| self.remove_link(key, cx));
        let key = self.links.insert(Link::new(LinkRole::Probe));
        self.dial(key, self.offset_in_use().wrapping_add(self.probing.count), cx);
        self.probing.next_at = cx.after_jittered(PROBE_INTERVAL);
        self.probing.count = self.probing.count.wrapping_add(1);
        self.check_timer.set_by(self.probing.next_at);
    }

    pub(super) fn handle_probe_failed(&mut self, key: LinkKey, cx: &mut Context) {
        if let Some((since, ConnectStep::Handshake)) = self.links[key].connecting() {
            self.probing.next_at = since + USELESS_PAUSE;
        }
        self.remove_link(key, cx);
        self.check_timer.set_by(self.probing.next_at.max(cx.now()));
    }

    /// Drops a probe that has been answered, but cannot be the shared link.
    pub(super) fn discard_probe(&mut self, key: LinkKey, found_replica: bool, cx: &mut Context) {
        self.probing.replicas = self.probing.replicas.saturating_add(found_replica.into());
        let is_early = found_replica && self.probing.replicas <= REPLICAS_PASSED_OVER;
        self.probing.next_at = if is_early { cx.now() } else { cx.after_jittered(USELESS_PAUSE) };
        self.remove_link(key, cx);
        self.check_timer.set_by(cx.now());
    }

    /// Makes a probe that has been answered the shared link.
    pub(super) fn adopt_probe(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let old = self.shared;
        self.links[key].set_role(LinkRole::Shared);
        if !self.links[old].is_established() {
            self.close(old, cx.now(), cx);
            return Vec::from([self.drain_shared(key, cx)]);
        }
        self.shared = key;
        self.set_aside(old, cx)
    }

    /// Notes that there is a new shared connection after a failure, which may have hit the other links too.
    pub(super) fn handle_path_found(&mut self, cx: &mut Context) -> Vec<Effect> {
        let (found_at, mut effects) = (self.links[self.shared].dialled_at(), Vec::new());
        self.hurry_dials(cx);
        let is_older = |link: &Link| link.is_established() && link.dialled_at() < found_at;
        for key in self.links.ids(|link| is_older(link) && !link.is_retiring()) {
            let link = &self.links[key];
            match link.role() {
                // These owe no reply that would show them to be dead.
                LinkRole::Idle => effects.extend(self.retire(key, cx)),
                LinkRole::Borrowed(_) if link.is_blocked() => {
                    effects.push(Effect::Recall(self.link_id(key)))
                }
                _ if link.in_flight().next().is_none() && !link.is_silent() => self.prove(key, cx),
                _ => {}
            }
        }
        self.check_timer.set_by(cx.now());
        effects
    }

    /// Notes that a link has delivered something, after its own silence or while the node is suspect.
    #[cold]
    pub(super) fn handle_recovery(&mut self, key: LinkKey, was_silent: bool, cx: &mut Context) {
        // The shared link's dial may be lost, and only suspicion brings probes to take its place.
        let is_dialling = self.links[self.shared].connecting().is_some();
        if self.links[key].is_established() && !is_dialling && self.health.handle_activity() {
            cx.report(|| Event::Recovered { node: self.address.clone() });
            // Any link that is still silent now stands out.
            self.check_timer.set_by(cx.now());
        }
        if was_silent && key == self.shared {
            self.hurry_dials(cx);
        }
    }

    /// Has the links that are stuck dial again at once, now that the path works. They need not sit out
    /// a retransmission timer, a backoff, or the silence of another of a name's servers.
    fn hurry_dials(&mut self, cx: &mut Context) {
        let offset = self.offset_in_use();
        let is_stuck = |link: &Link| match link.connecting() {
            Some((_, CONNECTING)) => true,
            Some((_, ConnectStep::Handshake)) => link.offset() != offset && self.address.is_name(),
            Some(_) => false,
            None => link.is_down(),
        };
        let is_needed = |link: &Link| {
            matches!(link.role(), LinkRole::Lane(_) | LinkRole::Subscriber | LinkRole::Borrowed(_))
        };
        for key in self.links.ids(|it| is_needed(it) && is_stuck(it)) {
            self.links[key].forget_failures();
            self.close(key, cx.now(), cx);
            self.schedule_io(key, cx);
        }
    }
}

/// The links besides the shared one.
impl Node {
    /// Moves what can be moved off a link that is silent, while the shared one shows the server to be well.
    pub(super) fn check_silent(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let is_well = !self.is_suspect() && self.links[self.shared].accepts_requests();
        match self.links[key].role() {
            _ if !is_well || !self.links[key].is_silent() => Vec::new(),
            LinkRole::Lane(_) => self.set_aside(key, cx),
            // It was set aside to finish a large reply, which has stopped part way.
            LinkRole::Spare if self.links[key].has_large_head() => {
                Vec::from([Effect::Bypass(self.link_id(key))])
            }
            LinkRole::Idle | LinkRole::Borrowed(_) => {
                let error = Error::new(ErrorKind::ConnectionLost, "the connection fell silent");
                Vec::from([Effect::CloseIfReading(self.link_id(key), error)])
            }
            _ => Vec::new(),
        }
    }

    /// Notes that a multiplexed link has been given up for its silence. A blocked link owes no reply, so
    /// nothing else would show that its path is dead too.
    pub(super) fn handle_path_lost(&mut self, key: LinkKey, cx: &mut Context) {
        let Some(since) = self.links[key].connection().and_then(|it| it.silent_since()) else {
            return;
        };
        let pooled = |it: &Link| matches!(it.role(), LinkRole::Borrowed(_) | LinkRole::Idle);
        let is_doubtful =
            |it: &Link| it.is_established() && !it.is_retiring() && it.heard_at() < Some(since);
        for key in self.links.ids(|it| pooled(it) && is_doubtful(it)) {
            self.links[key].set_standing(Standing::Doubtful { since });
        }
        if key != self.shared {
            self.check_timer.set_by(cx.now());
        }
    }

    /// Retires the links that may be dead, once a new shared link has shown that the server is not.
    /// Only a primary is waited for, since no failover would end the wait for any other.
    pub(super) fn retire_doubtful(&mut self, cx: &mut Context) -> Vec<Effect> {
        let is_due = self.links[self.shared].accepts_requests() || self.role != NodeRole::Primary;
        let mut effects = Vec::new();
        for key in self.links.ids(|_| is_due) {
            let standing = self.links.get(key).and_then(Link::standing);
            let Some(Standing::Doubtful { since }) = standing else { continue };
            // One that cannot be unblocked has been answered, and TCP backs off for as long as the
            // outage has lasted before it sends that again.
            let outage = if self.can_recall(key) { cx.now() - since } else { Duration::ZERO };
            let time = outage.min(MAX_RETRANSMIT_WAIT) + cx.config().connect_timeout;
            effects.extend(self.retire_by(key, cx.now() + time, cx));
        }
        effects
    }

    /// Notes that the process has been stopped, long enough for the network to have forgotten it.
    pub(in crate::engine::nodes) fn handle_gap(&mut self) {
        self.links.values_mut().filter_map(Link::connection_mut).for_each(|it| it.distrust());
    }

    /// Has a link answer a ping before it is given another request.
    fn prove(&mut self, key: LinkKey, cx: &mut Context) {
        let link = &mut self.links[key];
        if link.takes_pings()
            && let Some(connection) = link.connection_mut()
        {
            connection.check();
            self.schedule_io(key, cx);
        }
    }
}

const CONNECTING: ConnectStep = ConnectStep::Dial(DialProgress::Connecting);
