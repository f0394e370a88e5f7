//! Opening, swapping and closing the links of a node's lanes.
//!
//! A call that is known to be large goes to a lane of its own. A reply that turns out to be large keeps
//! the link that it is on, which is *set aside* as a spare, and another spare takes over the lane.

use alloc::vec::Vec;

use super::{Effect, Node};
use crate::connection::{Purpose, is_replica};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{LinkId, LinkKey, QueueId};
use crate::engine::nodes::lanes::{LANE_IDLE, Lane};
use crate::engine::nodes::link::{Link, LinkRole, Standing};
use crate::engine::nodes::writes::{OffsetQuery, Offsets, SETTLE_TIME, Writes};
use crate::engine::output::NodeRole;
use crate::{Error, ErrorKind, Value, cmd};

/// Enough for a few callers who each read large values that were never seen before. With more of them,
/// a large reply is cut off, and read again in the lane for such.
const MAX_SPARES: usize = 5;

/// Choosing.
impl Node {
    /// The link for a call that takes `lane`. `reads` if it only reads, and `is_pinned` if it is never
    /// sent again.
    #[inline]
    pub(in crate::engine) fn link_for(
        &mut self,
        lane: Lane,
        reads: bool,
        is_pinned: bool,
        cx: &mut Context,
    ) -> LinkId {
        let key = match self.lanes.choose(lane, reads && !is_pinned, cx.now()) {
            Lane::Shared => self.shared,
            lane => self.lane_link(lane, reads, cx),
        };
        self.link_id(key)
    }

    fn lane_link(&mut self, lane: Lane, reads: bool, cx: &mut Context) -> LinkKey {
        let Some(key) = self.lanes.get(lane).or_else(|| self.open_lane(lane, cx)) else {
            return self.shared;
        };
        let usage = self.links[key].usage_mut();
        usage.at = cx.now();
        match reads {
            true => usage.feeds_cache = true,
            false => usage.writes = Writes::Unsettled,
        }
        key
    }

    fn open_lane(&mut self, lane: Lane, cx: &mut Context) -> Option<LinkKey> {
        let spare =
            self.ready_spare().or_else(|| self.spares(|it| it.connecting().is_some()).next());
        let is_available = self.lanes.is_available(cx.now()) || lane.is_replicated();
        let key = spare
            .or_else(|| is_available.then(|| self.links.insert(Link::new(LinkRole::Spare))))?;
        self.links[key].set_role(LinkRole::Lane(lane));
        self.lanes.set(lane, Some(key));
        self.check_timer.set_by(cx.now() + LANE_IDLE);
        // The shared link speaks for the node, and takes over if this one cannot connect.
        self.keep_connected(cx);
        Some(key)
    }

    /// How many requests are queued or in flight in a lane besides the shared one.
    pub(in crate::engine) fn requests_in(&self, lane: Lane) -> usize {
        let link = self.lanes.get(lane).map(|key| &self.links[key]);
        link.map_or(0, |link| link.queue().len() + link.in_flight().count())
    }

    /// The links besides the shared one whose writes a lone `WAIT` has to cover.
    pub(in crate::engine) fn links_with_writes(&self) -> impl Iterator<Item = LinkId> {
        let has_writes = |link: &Link| {
            link.role().is_extra()
                && link.is_established()
                && link.usage().writes != Writes::Settled
        };
        self.links
            .iter()
            .filter(move |(_, link)| has_writes(link))
            .map(|(key, _)| self.link_id(key))
    }

    fn spares(&self, is_wanted: impl Fn(&Link) -> bool) -> impl Iterator<Item = LinkKey> {
        let spares =
            self.links.iter().filter(move |(_, it)| it.role() == LinkRole::Spare && is_wanted(it));
        spares.map(|(key, _)| key)
    }

    /// A spare that owes nothing, and leads where the shared link does.
    fn ready_spare(&self) -> Option<LinkKey> {
        let standings = [Some(Standing::Good), self.links[self.shared].standing()];
        let is_ready = |it: &Link| {
            it.accepts_requests() && !it.is_busy() && standings.contains(&it.standing())
        };
        self.spares(is_ready).min_by_key(|&key| self.links[key].usage().writes != Writes::Settled)
    }
}

/// Making way.
impl Node {
    /// Notes that a read keeps costing its connection, so that others may too.
    pub(in crate::engine) fn keep_reads_apart(&mut self, cx: &Context) {
        self.lanes.keep_reads_apart(cx.now());
    }

    /// Gives a congested link's lane another link, as soon as there is one. `others_wait` if the large
    /// reply is holding up any call.
    pub(in crate::engine) fn relieve(
        &mut self,
        key: LinkKey,
        others_wait: bool,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let role = self.links[key].role();
        let lane = if let LinkRole::Lane(lane) = role { lane } else { Lane::Shared };
        if !lane.is_large() {
            self.keep_reads_apart(cx);
        }
        // Writes depend on the shared link, and the reads that leave it need one too. Any of those that
        // wait may turn out to be large in its turn.
        let (wanted, limit) =
            if lane == Lane::Shared { (2, MAX_SPARES + 2) } else { (1, MAX_SPARES) };
        let wanted = if others_wait { wanted + 2 } else { wanted };
        if let Some(spare) = self.ready_spare() {
            let effects = self.set_aside(key, cx);
            self.links[spare].set_role(role);
            self.links[spare].usage_mut().at = cx.now();
            match lane {
                Lane::Shared => self.shared = spare,
                lane => self.lanes.set(lane, Some(spare)),
            }
            self.dial_spares(wanted, MAX_SPARES, cx);
            return effects;
        }
        if !self.is_connected() {
            // The node takes no new connection, and the shared link is finding out when it does.
            return Vec::new();
        }
        let link = &self.links[key];
        let may_cut = lane != Lane::Shared
            && others_wait
            && link.usage().writes == Writes::Settled
            && link.congestion().is_some_and(|it| it.has_lasted(cx.now()));
        if self.dial_spares(wanted, limit, cx) || !may_cut || !self.lanes.is_available(cx.now()) {
            return Vec::new();
        }
        self.set_aside(key, cx);
        Vec::from([self.cut(key)])
    }

    /// Dials until `wanted` spares are free or on their way. Returns whether any is on its way.
    fn dial_spares(&mut self, wanted: usize, limit: usize, cx: &mut Context) -> bool {
        let is_free = |it: &Link| !it.is_down() && !it.is_busy() && !it.is_silent();
        while self.lanes.is_available(cx.now())
            && self.spares(is_free).count() < wanted
            && self.spares(|_| true).count() < limit
        {
            let key = self.links.insert(Link::new(LinkRole::Spare));
            self.links[key].usage_mut().at = cx.now();
            self.dial(key, self.offset_in_use(), cx);
        }
        self.spares(|it| it.connecting().is_some()).next().is_some()
    }

    /// Has the congested links looked at again, now that a spare can take over.
    pub(super) fn handle_spare_ready(&mut self, cx: &Context) -> Vec<Effect> {
        self.links.values_mut().filter_map(Link::congestion_mut).for_each(|it| it.hurry());
        self.check_timer.set_by(cx.now());
        Vec::new()
    }

    /// Takes a link out of its lane. If that is the shared one, it must be given another.
    pub(super) fn set_aside(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let (id, link) = (self.link_id(key), &mut self.links[key]);
        let (role, usage) = (link.role(), link.usage_mut());
        if role == LinkRole::Shared {
            usage.at = cx.now();
            usage.writes =
                if self.role == NodeRole::Primary { Writes::Unsettled } else { Writes::Settled };
        }
        // Its invalidations would come late, or never.
        if core::mem::take(&mut usage.feeds_cache) || role == LinkRole::Shared {
            cx.notify(Notice::Disconnected(self.address.clone(), Purpose::Shared));
        }
        if let LinkRole::Lane(lane) = role {
            self.lanes.set(lane, None);
        }
        link.set_role(LinkRole::Spare);
        self.check_timer.set_by(cx.now());
        Vec::from([Effect::Bypass(id), Effect::Requeue(QueueId::Link(id))])
    }

    /// Has the shared link do without an extra one that cannot connect, if the node is otherwise well.
    pub(in crate::engine) fn give_up_extra(
        &mut self,
        key: LinkKey,
        cx: &mut Context,
    ) -> Option<Effect> {
        let role = self.links[key].role();
        let is_well = self.links[self.shared].accepts_requests();
        let is_needed = matches!(role, LinkRole::Lane(lane) if lane.is_replicated());
        if !role.is_extra() || is_needed || !(is_well || role == LinkRole::Spare) {
            return None;
        }
        if is_well {
            self.lanes.handle_unavailable(cx.now());
        }
        self.close(key, cx.now(), cx);
        Some(self.drain(key, cx))
    }
}

/// Closing.
impl Node {
    /// Closes a spare that is delivering only what nobody waits for, as soon as no `WAIT` needs it.
    pub(in crate::engine) fn handle_abandoned(
        &mut self,
        key: LinkKey,
        cx: &mut Context,
    ) -> Option<Effect> {
        self.settle_writes(key, cx).then(|| self.cut(key))
    }

    fn cut(&self, key: LinkKey) -> Effect {
        let reason = "a large reply was holding up the connection";
        Effect::Close(self.link_id(key), Error::new(ErrorKind::ConnectionLost, reason))
    }

    /// Closes an extra link that has been idle for long. Returns whether it is gone.
    pub(super) fn check_extra(&mut self, key: LinkKey, cx: &mut Context) -> bool {
        let link = &self.links[key];
        let (is_spare, idle_at) = (link.role() == LinkRole::Spare, link.used_at() + LANE_IDLE);
        if !link.role().is_extra() || link.is_busy() {
            return false;
        }
        let is_idle = idle_at <= cx.now();
        self.check_timer.set_by((!is_idle).then_some(idle_at));
        // A spare's writes are settled early, so that it can be cut off when it next serves reads.
        let is_down = link.is_down();
        let is_settled = !is_down && (is_idle || is_spare) && self.settle_writes(key, cx);
        // A lane's link is kept while it is down, for the sake of its backoff.
        let is_unwanted = if is_down { is_idle || is_spare } else { is_idle && is_settled };
        if is_unwanted {
            self.remove_link(key, cx);
        }
        is_unwanted
    }

    /// Whether the replicas have all that was written on a link, none of whose writes is still awaited.
    /// If that is not known, it sets about finding out.
    fn settle_writes(&mut self, key: LinkKey, cx: &mut Context) -> bool {
        // A proxy that would hang up on the question has no `WAIT` either.
        let is_on_replica =
            self.links[self.shared].identity().is_some_and(|it| it.replication.is_replica());
        let has_wait = self.takes_questions && self.role == NodeRole::Primary && !is_on_replica;
        let writes = &mut self.links[key].usage_mut().writes;
        if !has_wait || *writes == Writes::Settled {
            return true;
        }
        let OffsetQuery::From(ask_at) = self.offset_query else {
            return self.offset_query == OffsetQuery::Needless;
        };
        if cx.now() < ask_at {
            self.check_timer.set_by(ask_at);
        } else if self.links[self.shared]
            .connection()
            .is_some_and(|it| it.accepts_requests() && !it.awaits("ROLE"))
        {
            let writes = &mut self.links[key].usage_mut().writes;
            *writes = if *writes == Writes::Unsettled { Writes::Ended } else { *writes };
            self.offset_query = OffsetQuery::From(cx.now() + SETTLE_TIME / 4);
            self.send_control(cmd("ROLE"), cx);
        }
        self.check_timer.set_by(cx.now() + SETTLE_TIME / 4);
        false
    }

    /// Takes the reply to `ROLE`; `None` for an error.
    pub(super) fn handle_offsets(&mut self, reply: Option<&Value>, cx: &mut Context) {
        if let Some(offsets) = reply.and_then(Offsets::from_role) {
            self.links
                .values_mut()
                .for_each(|it| it.usage_mut().writes.handle_offsets(cx.now(), offsets));
        } else if reply.is_none_or(|role| !is_replica(role)) {
            self.offset_query = OffsetQuery::Refused;
            self.send_control(cmd("WAIT").args([0, 0]), cx);
        }
    }

    /// Notes that the server has refused `WAIT`.
    pub(super) fn handle_no_wait(&mut self, cx: &Context) {
        self.offset_query = OffsetQuery::Needless;
        self.check_timer.set_by(cx.now());
    }
}
