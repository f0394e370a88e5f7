//! The links of a node's lanes: choosing one, making way for small calls, and letting go.
//!
//! A call that is known to be large goes to a lane of its own. A reply that turns out to be large keeps
//! the link that it is on, which drains while the lane gets another.

use alloc::vec::Vec;

use super::{Effect, Node};
use crate::connection::is_replica;
use crate::engine::context::Context;
use crate::engine::ids::{LinkId, LinkKey};
use crate::engine::nodes::budget::MAX_FOR_LANES;
use crate::engine::nodes::lanes::{Access, Lane};
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::writes::{OffsetQuery, Offsets, SETTLE_TIME, Writes};
use crate::engine::output::NodeRole;
use crate::{Error, ErrorKind, Instant, Value, cmd};

/// Choosing.
impl Node {
    /// The link for a request that takes `lane`, and is about to be queued.
    #[inline]
    pub(in crate::engine) fn link_for(
        &mut self,
        lane: Lane,
        access: Access,
        cx: &mut Context,
    ) -> LinkId {
        if access != Access::Write {
            self.repeats.handle_read();
        }
        let key = match self.lanes.choose(lane, access, cx.now()) {
            Lane::Shared => self.shared,
            lane => self.lane_link(lane, access, cx),
        };
        self.link_id(key)
    }

    fn lane_link(&mut self, lane: Lane, access: Access, cx: &mut Context) -> LinkKey {
        let Some(key) = self.lanes.get(lane).or_else(|| self.open_lane(lane, cx)) else {
            return self.shared;
        };
        self.links[key].handle_use(cx.now());
        if access == Access::Write {
            *self.links[key].writes_mut() = Writes::Unsettled;
        }
        key
    }

    fn open_lane(&mut self, lane: Lane, cx: &mut Context) -> Option<LinkKey> {
        let is_dialled = lane.is_replicated() || self.may_dial_extra(cx.now());
        let free = self.free_link();
        let key = free
            .or_else(|| is_dialled.then(|| self.links.insert(Link::new(LinkRole::Lane(lane)))))?;
        self.seat(lane, Some(key), cx);
        // The shared link speaks for the node, and takes over if this one cannot connect.
        self.keep_connected();
        Some(key)
    }

    fn may_dial_extra(&self, now: Instant) -> bool {
        self.dials.allows_extras(now) && self.connections() < MAX_FOR_LANES
    }

    /// A link that has drained, and can serve again.
    pub(super) fn free_link(&self) -> Option<LinkKey> {
        let is_free =
            |it: &Link| it.role() == LinkRole::Draining && it.is_established() && !it.is_retiring();
        let free =
            self.links.iter().filter(|(_, it)| is_free(it) && !it.owes_replies() && !it.is_busy());
        free.min_by_key(|(_, link)| link.writes() != Writes::Settled).map(|(key, _)| key)
    }

    /// Whether the shared link can stand in for this one.
    pub(super) fn can_fall_back(&self, link: &Link) -> bool {
        matches!(link.role(), LinkRole::Lane(lane) if !lane.is_replicated())
            && self.links[self.shared].accepts_requests()
    }
}

/// Making way.
impl Node {
    /// Has small reads stay off the shared link for a while.
    pub(in crate::engine) fn keep_reads_apart(&mut self, cx: &Context) {
        self.lanes.keep_reads_apart(cx.now());
    }

    /// Whether `count` reads that are only slow may be sent again. If so, they count as sent.
    pub(in crate::engine) fn allow_repeats(&mut self, count: usize) -> bool {
        self.repeats.spend(count)
    }

    /// Gives a congested lane another link, if there is one to be had. A scout dials for the shared one.
    pub(in crate::engine) fn relieve(&mut self, lane: Lane, cx: &mut Context) -> Vec<Effect> {
        if !lane.is_large() {
            self.keep_reads_apart(cx);
        }
        let may_dial = lane != Lane::Shared && self.is_well() && self.may_dial_extra(cx.now());
        match self.free_link() {
            None if !may_dial => Vec::new(),
            free => self.seat(lane, free, cx),
        }
    }

    /// Closes a draining link that is delivering only what nobody waits for, once no `WAIT` needs it.
    pub(in crate::engine) fn handle_abandoned(
        &mut self,
        key: LinkKey,
        cx: &Context,
    ) -> Option<Effect> {
        if self.has_unsettled_writes(&self.links[key]) {
            self.settle_writes(key, cx.now());
            return None;
        }
        self.links[key].close_by(cx.now());
        let reason = "a large reply was holding up the connection";
        Some(Effect::Close(self.link_id(key), Error::new(ErrorKind::ConnectionLost, reason)))
    }
}

/// A lone `WAIT` covers only the writes of its own connection, so it goes to each that has any.
impl Node {
    /// The links besides the shared one whose writes a lone `WAIT` has to cover.
    pub(in crate::engine) fn links_with_writes(&self) -> impl Iterator<Item = LinkId> {
        let links = self.links.iter().filter(|(_, it)| it.role().is_extra() && it.has_writes());
        links.filter(|_| self.role == NodeRole::Primary).map(|(key, _)| self.link_id(key))
    }

    /// Whether the link has writes that a replica may lack, and that `WAIT` could be asked about.
    pub(super) fn has_unsettled_writes(&self, link: &Link) -> bool {
        // A proxy that would hang up on the question has no `WAIT` either.
        let has_wait = self.takes_questions && self.offset_query != OffsetQuery::Needless;
        let is_primary = self.role == NodeRole::Primary && !self.links[self.shared].is_on_replica();
        link.has_writes() && has_wait && is_primary
    }

    /// Sets about finding out whether the replicas have a link's writes, none of which is still awaited.
    pub(super) fn settle_writes(&mut self, key: LinkKey, now: Instant) {
        let shared = self.links[self.shared].connection();
        let is_asked = shared.is_some_and(|it| it.awaits("ROLE"));
        if !matches!(self.offset_query, OffsetQuery::From(at) if at <= now) {
            return;
        }
        self.offset_query = OffsetQuery::From(now + SETTLE_TIME / 4);
        if self.is_well() && !is_asked {
            let is_over = |(it, link): &(LinkKey, &Link)| {
                *it == key || link.role().is_extra() && !link.is_busy()
            };
            for key in Vec::from_iter(self.links.iter().filter(is_over).map(|(key, _)| key)) {
                self.links[key].writes_mut().end();
            }
            self.send_control(cmd("ROLE"));
        }
    }

    /// Takes the reply to `ROLE`; `None` for an error.
    pub(super) fn handle_offsets(&mut self, reply: Option<&Value>, now: Instant) {
        if let Some(offsets) = reply.and_then(Offsets::from_role) {
            self.links.values_mut().for_each(|it| it.writes_mut().handle_offsets(now, offsets));
        } else if reply.is_none_or(|role| !is_replica(role)) {
            self.offset_query = OffsetQuery::Refused;
            self.send_control(cmd("WAIT").args([0, 0]));
        }
    }
}
