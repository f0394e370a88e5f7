//! Lending a node's pooled links to calls.

use super::Node;
use crate::Instant;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LeaseId, LinkId, LinkKey, RequestId};
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::pool::{Checkout, Demand, Place, check_out};
use crate::engine::output::NodeRole;

impl Node {
    pub(in crate::engine) fn has_pool_waiters(&self) -> bool {
        !self.pool.waiters().is_empty()
    }

    pub(in crate::engine) fn wait_in_turn(
        &mut self,
        id: RequestId,
        demand: Demand,
        still_waits: impl Fn(RequestId) -> bool,
    ) {
        self.pool.wait_in_turn(id, demand, still_waits);
    }

    pub(in crate::engine) fn first_in_turn(
        &mut self,
        demand: Demand,
        still_waits: impl Fn(RequestId) -> bool,
    ) -> Option<RequestId> {
        self.pool.first_in_turn(demand, still_waits)
    }

    /// About how many calls take turns on each link that blocking commands have.
    pub(in crate::engine) fn turns(&self) -> u32 {
        let lent = || self.count_links(|link| link.role().demand() == Some(Demand::Blocking));
        let waiters = self.pool.waiters().len();
        1 + if waiters == 0 { 0 } else { waiters.div_ceil(lent().max(1)) as u32 }
    }

    pub(super) fn count_links(&self, counts: impl Fn(&Link) -> bool) -> usize {
        self.links.values().filter(|link| counts(link)).count()
    }

    pub(super) fn idle_count(&self) -> usize {
        self.count_links(|link| link.role() == LinkRole::Idle)
    }

    fn check_out(&self, demand: Demand, cx: &Context) -> Checkout {
        let place = |(key, link): (LinkKey, &Link)| match link.role() {
            LinkRole::Idle => Some(Place::Idle {
                key,
                is_connected: link.is_established(),
                since: link.used_at(),
            }),
            role => role.demand().map(Place::Lent),
        };
        check_out(self.links.iter().filter_map(place), demand, &cx.config().pool)
    }

    /// Whether this kind of call has all the links that it may.
    pub(in crate::engine) fn is_exhausted(&self, demand: Demand, cx: &Context) -> bool {
        self.check_out(demand, cx) == Checkout::Exhausted
    }

    /// From when this can be lent. While a server that is well refuses dials, a call waits in the pool,
    /// where a connection may come free, and not on a link that has none.
    fn lendable_at(&self, checkout: &Checkout, now: Instant) -> Option<Instant> {
        let is_full = self.is_reachable() && now < self.dials.strained_until();
        let is_waiting = |it: &Link| it.role().demand().is_some() && it.is_down() && it.is_busy();
        match *checkout {
            Checkout::Exhausted => None,
            Checkout::Reuse(key) if !self.links[key].is_down() => Some(now),
            _ if is_full && self.links.values().any(is_waiting) => {
                Some(self.dials.strained_until())
            }
            _ if is_full => self.extra_dial_at(now),
            _ => Some(now),
        }
    }

    /// When there is a link for a call that waits.
    pub(super) fn serve_pool_at(&self, cx: &Context) -> Option<Instant> {
        let demands = [Demand::Brief, Demand::Blocking].into_iter();
        let waiting = demands.filter(|&demand| self.pool.has_turns(demand));
        waiting.filter_map(|it| self.lendable_at(&self.check_out(it, cx), cx.now())).min()
    }

    /// Lends `call` a link, unless its kind has all that it may, or the server has no room for more.
    pub(in crate::engine) fn lend(
        &mut self,
        call: CallId,
        demand: Demand,
        cx: &Context,
    ) -> Option<LinkId> {
        let checkout = self.check_out(demand, cx);
        self.lendable_at(&checkout, cx.now()).filter(|&at| at <= cx.now())?;
        let key = match checkout {
            Checkout::Reuse(key) => key,
            Checkout::Open | Checkout::Exhausted => self.links.insert(Link::new(LinkRole::Idle)),
        };
        let link = &mut self.links[key];
        if cx.now() - link.used_at() >= cx.config().pool.check_after
            && let Some(connection) = link.connection_mut()
        {
            connection.check();
        }
        link.set_role(LinkRole::Borrowed(call, demand));
        // The shared link speaks for the node.
        self.keep_connected();
        Some(self.link_id(key))
    }

    /// Lets the caller keep a borrowed link after its call has ended.
    pub(in crate::engine) fn lease(
        &mut self,
        key: LinkKey,
        opened_by: CallId,
        asking: bool,
    ) -> LeaseId {
        self.links[key].set_role(LinkRole::Leased { opened_by, asking });
        LeaseId { link: self.link_id(key), opened_by }
    }

    /// Takes back a link that no call waits on. One in an unknown state is closed.
    pub(in crate::engine) fn take_back(&mut self, key: LinkKey, cx: &mut Context) {
        let is_wanted = self.has_pool_waiters() || self.idle_count() < cx.config().pool.max_idle;
        let link = &mut self.links[key];
        // Closing is the only way to stop a blocked command from taking what nobody will read.
        let is_reusable = !link.is_down()
            && !link.is_busy()
            && !link.is_retiring()
            && link.session().is_none_or(|it| it.is_clean());
        if is_reusable && is_wanted {
            link.set_role(LinkRole::Idle);
            link.handle_use(cx.now());
        } else {
            self.remove_link(key, cx);
        }
    }

    /// Adds idle links up to the pool's minimum.
    pub(super) fn fill_pool(&mut self, cx: &Context) {
        while self.min_idle(cx) > self.idle_count()
            && self.count_links(|link| link.role().is_pooled()) < cx.config().pool.max_size
        {
            let key = self.links.insert(Link::new(LinkRole::Idle));
            self.links[key].handle_use(cx.now());
        }
    }

    /// The idle link beyond the pool's minimum that is to be closed first, and when.
    pub(super) fn surplus_link(&self, cx: &Context) -> Option<(Instant, LinkKey)> {
        let close_at = |link: &Link| match link.is_down() {
            true => Instant::ZERO,
            false => link.used_at() + cx.config().pool.idle_timeout,
        };
        let idle = self.links.iter().filter(|(_, link)| link.role() == LinkRole::Idle);
        let first = idle.map(|(key, link)| (close_at(link), key)).min();
        first.filter(|_| self.idle_count() > self.min_idle(cx))
    }

    pub(super) fn min_idle(&self, cx: &Context) -> usize {
        if self.role == NodeRole::Primary { cx.config().pool.min_idle } else { 0 }
    }
}
