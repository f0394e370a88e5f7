//! What a node has to do next, and when. All of it is derived from its state, and so is its timer.

use core::time::Duration;

use super::Node;
use crate::Instant;
use crate::engine::context::Context;
use crate::engine::credentials::Login;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::budget::MAX_FOR_LANES;
use crate::engine::nodes::lanes::LANE_IDLE;
use crate::engine::nodes::link::{ConnectStep, Link, LinkRole};
use crate::engine::nodes::writes::OffsetQuery;
use crate::engine::output::NodeRole;
use crate::time::{Timer, earliest};

/// How often a silent slice is looked into. That is time for TCP to retransmit its reply.
const SLICE_GRACE: Duration = Duration::from_millis(1500);

/// The time of a duty that is due already.
const AT_ONCE: Instant = Instant::ZERO;

/// What a link needs done to it. Each changes the state that it was derived from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Duty {
    /// Its dial has run out of time.
    FailDial(ConnectStep),
    /// Its dial is slow, and the shared link can stand in.
    FallBack,
    /// Its dial is slow, and no shared link speaks for the node.
    Suspect,
    /// Its dial is slow, and the shared link is to show whether the node is to blame.
    PingShared,
    /// It has waited for credentials for long enough.
    LogIn,
    /// It is to be pinged, found silent or given up.
    CheckLiveness,
    CheckCongestion,
    /// It is silent, and calls can go round it.
    Bypass,
    /// It is silent, and a blocking command on it should have ended.
    CheckSlice,
    /// It is retiring, and has answered or run out of time.
    Close,
    /// The node is silent, and has a successor.
    Abandon,
    /// It is idle, and kept only for a lone `WAIT`.
    Settle,
    Remove,
}

/// The earliest of some duties.
#[derive(Default)]
struct Agenda(Option<(Instant, Duty)>);

impl Agenda {
    #[inline]
    fn add(&mut self, at: Option<Instant>, duty: Duty) {
        if let Some(at) = at.filter(|&at| self.0.is_none_or(|(first, _)| at < first)) {
            self.0 = Some((at, duty));
        }
    }
}

/// Acting on changes.
impl Node {
    /// Follows any change: asks the driver for what it can do now, and sets the timer afresh.
    pub(in crate::engine::nodes) fn reconcile(&mut self, cx: &mut Context) {
        self.rest_scouts(cx);
        self.fill_pool(cx);
        let others = self.links.ids(|link| link.role() != LinkRole::Shared);
        for key in others.into_iter().chain([self.shared]) {
            self.dial_if_due(key, cx);
        }
        self.links.values_mut().for_each(|link| link.request_write(cx));
        self.timer = Timer::default();
        self.timer.set_by(self.deadline(cx).map(|at| at.max(cx.now())));
    }

    /// Fast path of [`reconcile`](Self::reconcile), after traffic that concerns only this link.
    #[inline]
    pub(super) fn reconcile_link(&mut self, key: LinkKey, cx: &mut Context) {
        self.links[key].request_write(cx);
        self.advance_timer(key, cx);
    }

    /// The same, where the driver is writing already.
    #[inline]
    pub(super) fn advance_timer(&mut self, key: LinkKey, cx: &Context) {
        let deadline = earliest([self.link_deadline(key, cx), self.unused_at()]);
        self.timer.set_by(deadline.map(|at| at.max(cx.now())));
    }
}

/// Deriving.
impl Node {
    pub(super) fn deadline(&self, cx: &Context) -> Option<Instant> {
        earliest([
            self.links.iter().filter_map(|(key, _)| self.link_deadline(key, cx)).min(),
            self.scout_at(),
            self.serve_pool_at(cx),
            self.surplus_link(cx).map(|(at, _)| at),
            self.health.unconfirmed_until(),
            self.unused_at(),
        ])
    }

    #[inline]
    fn link_deadline(&self, key: LinkKey, cx: &Context) -> Option<Instant> {
        let link = &self.links[key];
        earliest([
            self.next_duty(key, cx).map(|(at, _)| at),
            link.is_down().then(|| self.dial_at(key, cx)).flatten(),
            link.coalesce_until(cx.now()),
            link.next_round_at().filter(|&at| cx.now() < at),
        ])
    }

    /// When it is to be forgotten, if it is outside the topology and nothing needs it.
    #[inline]
    pub(in crate::engine::nodes) fn unused_at(&self) -> Option<Instant> {
        let is_needed = |link: &Link| {
            link.is_busy() || link.role() == LinkRole::Subscriber || link.role().demand().is_some()
        };
        let is_unused = self.role == NodeRole::Stranger
            && !self.has_pool_waiters()
            && !self.links.values().any(is_needed);
        is_unused.then_some(self.keep_until)
    }

    #[inline]
    pub(super) fn next_duty(&self, key: LinkKey, cx: &Context) -> Option<(Instant, Duty)> {
        let (link, mut agenda) = (&self.links[key], Agenda::default());
        if let Some((since, step)) = link.connecting() {
            self.plan_dial(link, (since, step), &mut agenda, cx);
        } else if let Some(connection) = link.connection() {
            agenda.add(self.health.is_superseded().then_some(AT_ONCE), Duty::Abandon);
            let is_done = |_: &Instant| link.in_flight().next().is_none();
            agenda.add(
                link.close_at().map(|at| if is_done(&at) { AT_ONCE } else { at }),
                Duty::Close,
            );
            agenda.add(Some(connection.poll_timeout()), Duty::CheckLiveness);
            match connection.silent_since() {
                Some(since) => self.plan_silence(link, since, &mut agenda),
                None => agenda.add(link.congestion_due_at(), Duty::CheckCongestion),
            }
        }
        if link.role().is_extra() && !link.is_busy() {
            self.plan_removal(link, &mut agenda);
        }
        agenda.0
    }

    fn plan_dial(
        &self,
        link: &Link,
        (since, step): (Instant, ConnectStep),
        agenda: &mut Agenda,
        cx: &Context,
    ) {
        agenda.add(Some(since + cx.config().connect_timeout), Duty::FailDial(step));
        let slow_at = since + cx.config().silence_timeout;
        agenda.add(self.can_fall_back(link).then_some(slow_at), Duty::FallBack);
        // A scout may lead elsewhere.
        let speaks = link.role() != LinkRole::Scout && !self.is_connected() && !self.is_suspect();
        agenda.add(speaks.then_some(slow_at), Duty::Suspect);
        let is_quiet = self.links[self.shared].is_quiet_since(since);
        agenda.add(is_quiet.then(|| since + cx.config().silence_timeout / 2), Duty::PingShared);
        if step == ConnectStep::Credentials {
            let at = if let Login::Wait(until) = cx.login() { until } else { Some(AT_ONCE) };
            agenda.add(at, Duty::LogIn);
        }
    }

    #[cold]
    fn plan_silence(&self, link: &Link, since: Instant, agenda: &mut Agenda) {
        let (is_well, remedies) = (self.is_well(), link.remedies());
        let bypass_at = match link.role() {
            // Otherwise that is up to the scout.
            LinkRole::Shared => (link.is_paused() && remedies == 0).then_some(since),
            LinkRole::Lane(lane) => {
                let has_way = !lane.is_replicated() || self.connections() < MAX_FOR_LANES;
                link.replaceable_at().filter(|_| is_well && has_way)
            }
            LinkRole::Subscriber => None,
            _ => (is_well && remedies == 0).then_some(since),
        };
        agenda.add(bypass_at, Duty::Bypass);
        if link.role().is_pooled() && link.is_blocked() {
            agenda.add(Some(since + SLICE_GRACE * remedies.max(1)), Duty::CheckSlice);
        }
    }

    fn plan_removal(&self, link: &Link, agenda: &mut Agenda) {
        let idle_at = if self.is_crowded() { AT_ONCE } else { link.used_at() + LANE_IDLE };
        match self.offset_query {
            _ if link.is_down() => agenda.add(Some(AT_ONCE), Duty::Remove),
            _ if !self.has_unsettled_writes(link) => agenda.add(Some(idle_at), Duty::Remove),
            OffsetQuery::From(ask_at) => agenda.add(Some(idle_at.max(ask_at)), Duty::Settle),
            OffsetQuery::Refused | OffsetQuery::Needless => {}
        }
    }
}
