//! Carrying out a node's duties when their time has come.

use alloc::{format, vec::Vec};
use core::time::Duration;

use super::duties::Duty;
use super::seat::replaced_error;
use super::{Effect, Node};
use crate::connection::{LivenessAction, Purpose};
use crate::engine::context::Context;
use crate::engine::ids::{LinkKey, QueueId};
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole};
use crate::engine::output::DialProgress;
use crate::{Error, ErrorKind, Instant, cmd};

/// For how long a slice may be silent while the node cannot be reached. Until then the connection may
/// come back, and bring an element that the server has handed over.
const SLICE_LIMIT: Duration = Duration::from_secs(15);

impl Node {
    /// Does each link's first duty, if it is due. [`reconcile`](Self::reconcile) must follow.
    pub(in crate::engine::nodes) fn handle_timeout(&mut self, cx: &mut Context) -> Vec<Effect> {
        let (now, mut effects) = (cx.now(), Vec::new());
        self.backlog.expire(now);
        self.health.expire(now);
        self.pool.shrink();
        while let Some((_, key)) = self.surplus_link(cx).filter(|&(at, _)| at <= now) {
            self.remove_link(key, cx);
        }
        for key in self.links.ids(|_| true) {
            let Some(link) = self.links.get_mut(key) else { continue };
            link.queue_mut().shrink();
            if let Some((_, duty)) = self.next_duty(key, cx).filter(|&(at, _)| at <= now) {
                effects.extend(self.perform(key, duty, cx));
            }
        }
        if self.scout_at().is_some_and(|at| at <= now) {
            effects.extend(self.scout(cx));
        }
        if self.serve_pool_at(cx).is_some_and(|at| at <= now) {
            effects.push(Effect::ServePool(self.id));
        }
        effects
    }

    fn perform(&mut self, key: LinkKey, duty: Duty, cx: &mut Context) -> Vec<Effect> {
        let id = self.link_id(key);
        let close = |error| Vec::from([Effect::Close(id, error)]);
        match duty {
            Duty::FailDial(step) => return close(dial_timeout(step, cx.config().connect_timeout)),
            Duty::FallBack => return close(dial_timeout(CONNECTING, cx.config().silence_timeout)),
            Duty::Suspect => self.suspect(cx),
            Duty::PingShared => self.links[self.shared].ping(),
            Duty::LogIn => return Vec::from_iter(self.handle_connected(key, cx)),
            Duty::CheckLiveness => return self.check_liveness(key, cx),
            Duty::CheckCongestion => {
                let is_due =
                    self.links[key].check_congestion(cx.now(), self.lanes.is_fast(cx.now()));
                return Vec::from_iter(is_due.then_some(Effect::Congested(id)));
            }
            Duty::Bypass => return self.bypass(key, cx),
            Duty::CheckSlice => self.check_slice(key, cx.now()),
            Duty::Close => return close(replaced_error()),
            Duty::Abandon => {
                return close(lost("the node fell silent, and another has taken its place"));
            }
            Duty::Settle => self.settle_writes(key, cx.now()),
            Duty::Remove => self.remove_link(key, cx),
        }
        Vec::new()
    }

    fn check_liveness(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let (id, link, mut effects) = (self.link_id(key), &mut self.links[key], Vec::new());
        match link.connection_mut().and_then(|it| it.handle_timeout(cx.now())) {
            None => {}
            Some(LivenessAction::Ping) => link.ping(),
            Some(LivenessAction::Suspect { owed_since }) => {
                link.handle_silence(&mut self.write_stalls, (owed_since, cx.now()));
                // If another link has raised the suspicion, calls that do not wait must now be told.
                if key == self.shared && self.is_suspect() {
                    effects.push(Effect::Requeue(QueueId::Link(id)));
                }
                self.suspect(cx);
            }
            Some(LivenessAction::Close) => {
                let since =
                    link.silent_since().filter(|_| link.role().purpose() == Purpose::Shared);
                // One that blocks beyond a slice owes no reply, so nothing else would show it to be dead.
                let is_endless = |it: &Link| {
                    it.role().is_pooled()
                        && it.is_blocked()
                        && !it.is_silent()
                        && it.heard_at() < since
                };
                for other in self.links.ids(is_endless) {
                    effects.extend(self.retire(other, cx));
                }
                effects.push(Effect::Close(id, lost("the node fell silent")));
            }
        }
        effects
    }

    /// Moves what can be moved off a silent link.
    fn bypass(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let (id, link) = (self.link_id(key), &mut self.links[key]);
        link.count_remedy();
        match link.role() {
            LinkRole::Lane(lane) => self.seat(lane, None, cx),
            LinkRole::Shared => {
                self.keep_reads_apart(cx);
                Vec::from([Effect::Bypass(id), Effect::Requeue(QueueId::Link(id))])
            }
            LinkRole::Draining => Vec::from([Effect::Bypass(id)]),
            _ => Vec::from([Effect::CloseIfReading(id, lost("the connection fell silent"))]),
        }
    }

    /// Gives up on a slice that is long overdue, unless the server says that a pause holds it back.
    fn check_slice(&mut self, key: LinkKey, now: Instant) {
        let (is_well, link) = (self.is_well(), &self.links[key]);
        let same = link.identity().filter(|it| self.leads_to(it) == Some(true));
        let is_lost = link.silent_since().is_some_and(|since| since + SLICE_LIMIT <= now);
        match same.and_then(|it| it.client_id) {
            Some(number) if is_well => {
                self.send_control(cmd("CLIENT").args(["LIST", "ID"]).arg(number))
            }
            _ if is_well || is_lost && !self.is_connected() => self.links[key].close_by(now),
            _ => {}
        }
        self.links[key].count_remedy();
    }
}

const CONNECTING: ConnectStep = ConnectStep::Dial(DialProgress::Connecting);

fn lost(reason: &'static str) -> Error {
    Error::new(ErrorKind::ConnectionLost, reason)
}

fn dial_timeout(step: ConnectStep, limit: Duration) -> Error {
    let (kind, what) = match step {
        ConnectStep::Dial(DialProgress::Resolving) => {
            (ErrorKind::Connect, "the DNS lookup of its name did not finish")
        }
        CONNECTING => (ErrorKind::Connect, "no connection was made"),
        ConnectStep::Credentials => (ErrorKind::Auth, "the credentials provider did not answer"),
        ConnectStep::Dial(_) | ConnectStep::Handshake => {
            (ErrorKind::Connect, "the server accepted, but did not answer")
        }
    };
    Error::new(kind, format!("{what} within {limit:?}"))
}
