//! Dialling for a better shared link, and judging what answers.

use alloc::vec::Vec;

use super::seat::Doubt;
use super::{Effect, Node};
use crate::Instant;
use crate::connection::Identity;
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::budget::MAX_CONNECTIONS;
use crate::engine::nodes::lanes::Lane;
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::scout::{INTERVAL, Miss, Rank};
use crate::sorted::sort_by_key;

impl Node {
    /// The shared link's rank.
    pub(super) fn rank(&self) -> Rank {
        match &self.links[self.shared] {
            shared if !shared.is_established() => Rank::Dead,
            shared if shared.is_silent() => Rank::Silent,
            shared if shared.is_congested() => Rank::Congested,
            _ if self.scout.doubts() => Rank::Doubted,
            _ => Rank::Best,
        }
    }

    /// When to [`scout`](Self::scout) next.
    pub(super) fn scout_at(&self) -> Option<Instant> {
        let (shared, rank) = (&self.links[self.shared], self.rank());
        let scouts = || self.links.values().filter(|link| link.role() == LinkRole::Scout);
        let is_dialling = scouts().next().is_some();
        let at = self.scout.dial_at(rank, is_dialling)?.max(self.dials.next_at());
        let not_before = match rank {
            // One that is being refused is dialled as often by itself.
            Rank::Dead => shared.connecting().filter(|_| self.is_suspect())?.0 + INTERVAL,
            Rank::Silent => shared.replaceable_at()?,
            _ => at,
        };
        // A server that accepts and does not answer is busy, and gets one dial at a time. Beside a
        // shared link that answers, it is another of a name's servers.
        let is_busy = rank < Rank::Doubted && scouts().chain([shared]).any(Link::awaits_server);
        let has_room = is_dialling
            || self.connections() < MAX_CONNECTIONS
            || rank == Rank::Silent && self.free_link().is_some();
        (has_room && !is_busy).then_some(at.max(not_before))
    }

    /// Dials the next address. The oldest dial is left to run, in case it is only slow.
    pub(super) fn scout(&mut self, cx: &mut Context) -> Vec<Effect> {
        let mut scouts = self.links.ids(|link| link.role() == LinkRole::Scout);
        sort_by_key(&mut scouts, |&key| self.links[key].dialled_at());
        let kept = usize::from(self.is_connected() && self.connections() < MAX_CONNECTIONS);
        scouts.into_iter().skip(kept).for_each(|key| self.remove_link(key, cx));
        let step = self.scout.handle_dial(cx.now(), cx.entropy());
        if self.connections() < MAX_CONNECTIONS {
            let key = self.links.insert(Link::new(LinkRole::Scout));
            self.dial(key, step, cx);
            return Vec::new();
        }
        let Some(free) = self.free_link() else { return Vec::new() };
        self.links[free].distrust();
        self.seat(Lane::Shared, Some(free), cx)
    }

    /// Gives up the scouts' dials, if there is nothing left to look for.
    pub(super) fn rest_scouts(&mut self, cx: &mut Context) {
        if self.scout.rest(self.rank(), cx.now()) {
            let scouts = self.links.ids(|link| link.role() == LinkRole::Scout);
            scouts.into_iter().for_each(|key| self.remove_link(key, cx));
        }
    }

    /// Whether a scout that has found this server should become the shared link.
    pub(super) fn outranks_shared(&self, found: &Identity, cx: &Context) -> bool {
        let (shared, is_same) = (&self.links[self.shared], self.leads_to(found));
        let is_lost = |since| since + cx.config().request_timeout <= cx.now();
        let in_use = match self.rank() {
            _ if shared.silent_since().is_some_and(is_lost) => Rank::Dead,
            rank @ (Rank::Dead | Rank::Silent) => rank,
            // A primary that is cut off does not know that it has been replaced.
            rank if is_same == Some(false) && self.is_unconfirmed() => rank.min(Rank::Doubted),
            _ if is_same == Some(false) && !self.scout.doubts() => Rank::Best,
            rank => rank,
        };
        let is_step_down = !shared.is_on_replica() && is_same != Some(true);
        let offered = match self.is_misdirected(found) {
            // A server that is running a script will answer the shared link when that ends.
            _ if found.is_busy => Rank::Silent,
            true if is_step_down => Rank::Silent,
            true => Rank::Doubted,
            false => Rank::Best,
        };
        offered > in_use
    }

    /// Closes a scout that has found nothing better than the shared link.
    pub(super) fn dismiss_scout(
        &mut self,
        key: LinkKey,
        found: &Identity,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let miss = match self.is_misdirected(found) {
            true => Miss::Replica,
            false if found.is_busy || self.rank() < Rank::Best => Miss::Rebuff,
            false => {
                self.remove_link(key, cx);
                self.scout.end();
                return self.recheck(Doubt::Server, Instant::ZERO, cx);
            }
        };
        self.handle_miss(key, miss, cx);
        Vec::new()
    }

    pub(super) fn handle_miss(&mut self, key: LinkKey, miss: Miss, cx: &mut Context) {
        let times = (self.links[key].dialled_at().unwrap_or(cx.now()), cx.now());
        // A client may have been given a replica on purpose, and then looks for ever.
        let longest = cx.config().refresh_interval / 4;
        self.scout.handle_miss((miss, self.rank()), times, longest, cx.entropy());
        self.remove_link(key, cx);
    }
}
