//! What a node does as time passes: dial timeouts, pings, silence and clearing up.

use alloc::{format, vec::Vec};
use core::time::Duration;

use super::{Effect, Node};
use crate::connection::{LivenessAction, Purpose};
use crate::engine::context::Context;
use crate::engine::ids::{LinkKey, QueueId};
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole};
use crate::engine::output::{DialProgress, NodeRole};
use crate::time::Timer;
use crate::{Error, ErrorKind, Instant};

/// How long a node outside the topology is kept. Long enough that a migration's target is not
/// redialled between one `ASK` and the next.
const KEEP_STRANGER: Duration = Duration::from_secs(2);

/// How often a full pool is looked at, for blocked commands that could make way.
pub(super) const POOL_INTERVAL: Duration = Duration::from_millis(100);

impl Node {
    #[inline]
    pub(in crate::engine::nodes) fn timer(&self) -> Timer {
        self.check_timer.min(self.write_timer)
    }

    /// Keeps the node for a while, even if it is not in the topology.
    pub(in crate::engine::nodes) fn keep(&mut self, now: Instant) {
        if self.role == NodeRole::Stranger {
            self.keep_until = now + KEEP_STRANGER;
            self.check_timer.set_by(self.keep_until);
        }
    }

    /// Whether it is outside the topology, and nothing has needed it for a while.
    pub(in crate::engine::nodes) fn is_unused(&self, now: Instant) -> bool {
        let is_needed = |link: &Link| {
            link.is_busy()
                || link.role().purpose() != Purpose::Shared && link.role() != LinkRole::Idle
        };
        self.role == NodeRole::Stranger
            && self.keep_until <= now
            && !self.has_pool_waiters()
            && !self.links.values().any(is_needed)
    }

    pub(in crate::engine::nodes) fn handle_timeout(&mut self, cx: &mut Context) -> Vec<Effect> {
        if self.write_timer.fire(cx.now()) {
            let waiting = self.links.ids(|link| !link.queue().is_empty());
            waiting.into_iter().for_each(|key| self.schedule_io(key, cx));
        }
        if !self.check_timer.fire(cx.now()) {
            return Vec::new();
        }
        if self.role == NodeRole::Stranger {
            self.check_timer.set_by(self.keep_until.max(cx.now() + KEEP_STRANGER / 4));
        }
        self.backlog.expire(cx.now());
        self.pool.shrink();
        self.trim_pool(cx);
        self.check_search(cx);
        self.check_confirmations(cx);
        self.check_missed_recalls(cx);
        let mut effects = self.retire_doubtful(cx);
        for key in self.links.ids(|_| true) {
            self.check_link(key, &mut effects, cx);
        }
        self.check_probes(cx);
        if self.has_pool_waiters() {
            self.check_timer.set_by(cx.now() + POOL_INTERVAL);
            effects.push(Effect::ServePool(self.id));
        }
        effects
    }

    fn check_link(&mut self, key: LinkKey, effects: &mut Vec<Effect>, cx: &mut Context) {
        let link = &mut self.links[key];
        link.queue_mut().shrink();
        if link.role() == LinkRole::Draining && !link.is_busy() {
            return self.remove_link(key, cx);
        } else if self.check_extra(key, cx) {
            return;
        }
        effects.extend(self.check_paused(key, cx));
        let effect = match self.links[key].connecting() {
            Some((since, step)) => self.check_dial(key, since, step, cx),
            None if self.links[key].is_down() => None,
            None => (self.check_recall(key, cx))
                .or_else(|| self.check_retiring(key, cx))
                .or_else(|| self.check_connection(key, cx))
                .or_else(|| self.check_congestion(key, cx)),
        };
        match effect {
            Some(effect) => effects.push(effect),
            None => effects.extend(self.check_silent(key, cx)),
        }
        self.schedule_io(key, cx);
    }

    fn check_congestion(&mut self, key: LinkKey, cx: &Context) -> Option<Effect> {
        let (id, link) = (self.link_id(key), &mut self.links[key]);
        let is_flowing = link.role().purpose() == Purpose::Shared && !link.is_silent();
        let congestion = link.congestion_mut().filter(|_| is_flowing)?;
        let is_due = congestion.handle_timeout(cx.now(), self.lanes.is_fast(cx.now()));
        self.check_timer.set_by(congestion.poll_timeout());
        is_due.then_some(Effect::Congested(id))
    }

    fn check_dial(
        &mut self,
        key: LinkKey,
        since: Instant,
        step: ConnectStep,
        cx: &mut Context,
    ) -> Option<Effect> {
        let (now, limit) = (cx.now(), cx.config().connect_timeout);
        let (suspect_at, give_up_at) = (since + cx.config().silence_timeout, since + limit);
        if give_up_at <= now {
            let (kind, what) = match step {
                ConnectStep::Dial(DialProgress::Resolving) => {
                    (ErrorKind::Connect, "the DNS lookup of its name did not finish")
                }
                ConnectStep::Dial(DialProgress::Connecting) => {
                    (ErrorKind::Connect, "no connection was made")
                }
                ConnectStep::Credentials => {
                    (ErrorKind::Auth, "the credentials provider did not answer")
                }
                ConnectStep::Dial(_) | ConnectStep::Handshake => {
                    (ErrorKind::Connect, "the server accepted, but did not answer")
                }
            };
            let error = Error::new(kind, format!("{what} within {limit:?}"));
            return Some(Effect::Close(self.link_id(key), error));
        }
        self.check_timer.set_by(if now < suspect_at {
            suspect_at.min(give_up_at)
        } else {
            give_up_at
        });
        if step == ConnectStep::Credentials {
            return self.handle_connected(key, cx);
        }
        // The links in use speak for the node, since a candidate may lead elsewhere.
        if now < suspect_at
            || matches!(self.links[key].role(), LinkRole::Candidate | LinkRole::Probe)
        {
            return None;
        }
        let fallback = self.give_up_extra(key, cx);
        // Once the shared link has cleared the node, another link's dial says no more of it.
        if fallback.is_none() && self.links[key].handle_slow_dial() {
            self.suspect(cx);
        }
        fallback
    }

    fn check_connection(&mut self, key: LinkKey, cx: &mut Context) -> Option<Effect> {
        let id = self.link_id(key);
        let close = |reason| Some(Effect::Close(id, Error::new(ErrorKind::ConnectionLost, reason)));
        if self.health.is_superseded() {
            return close("the node fell silent, and another has taken its place");
        }
        let (role, has_large_head) = (self.links[key].role(), self.links[key].has_large_head());
        let connection = self.links[key].connection_mut()?;
        let action = connection.handle_timeout(cx.now());
        if action != Some(LivenessAction::Close) {
            self.check_timer.set_by(connection.poll_timeout());
        }
        match (action?, role) {
            // A lease may be inside a MULTI of its own.
            (LivenessAction::Ping, LinkRole::Leased { .. }) => {}
            (LivenessAction::Ping, _) => connection.ping(),
            (LivenessAction::Suspect, LinkRole::Spare) if !has_large_head => {}
            // Some other link has raised the suspicion, and calls that do not wait must now be told.
            (LivenessAction::Suspect, LinkRole::Shared) if self.health.is_suspect() => {
                return Some(Effect::Requeue(QueueId::Link(id)));
            }
            (LivenessAction::Suspect, _) => self.suspect(cx),
            (LivenessAction::Replace, LinkRole::Shared) => return Some(self.replace_shared(cx)),
            (LivenessAction::Replace, LinkRole::Lane(_)) => return Some(self.drain(key, cx)),
            (LivenessAction::Replace, _) => {}
            (LivenessAction::Close, _) => {
                if role.purpose() == Purpose::Shared {
                    self.handle_path_lost(key, cx);
                }
                return close("the node fell silent");
            }
        }
        None
    }
}
