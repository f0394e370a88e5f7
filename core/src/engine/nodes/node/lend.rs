//! Lending a node's pooled links to calls.

use super::Node;
use crate::Instant;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LeaseId, LinkId, LinkKey, RequestId};
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::pool::Checkout;
use crate::engine::output::NodeRole;

impl Node {
    pub(in crate::engine) fn has_pool_waiters(&self) -> bool {
        !self.pool.waiters().is_empty()
    }

    /// The links that calls have borrowed, and that the server may be blocking on.
    pub(in crate::engine) fn blocked_links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        let links = self.links.iter().map(|(key, link)| (self.link_id(key), link));
        links.filter(|(_, link)| matches!(link.role(), LinkRole::Borrowed(_)) && link.is_blocked())
    }

    /// Notes that a request which will not block is about to wait for the pool.
    pub(in crate::engine) fn add_brief_waiter(&mut self, id: RequestId) {
        self.pool.add_brief_waiter(id);
    }

    /// The first of the waiters that will not block, and about how many there are.
    pub(in crate::engine) fn brief_waiters(
        &mut self,
        still_waits: impl Fn(RequestId) -> bool,
    ) -> Option<(RequestId, usize)> {
        self.pool.brief_waiters(still_waits)
    }

    /// How many requests wait for the pool, if the blocked commands have had their turn.
    pub(in crate::engine) fn poll_pool_turn(&mut self, now: Instant) -> Option<usize> {
        (self.has_pool_waiters() && self.pool.poll_turn(now)).then(|| self.pool.waiters().len())
    }

    /// Lends `call` a link, unless all are in use. `uncounted` of those do not count.
    pub(in crate::engine) fn lend(
        &mut self,
        call: CallId,
        uncounted: usize,
        cx: &mut Context,
    ) -> Option<LinkId> {
        let is_connected = |key| self.links[key].is_established();
        let key = match self.pool.check_out(cx.now(), &cx.config().pool, uncounted, is_connected) {
            Checkout::Exhausted => return None,
            Checkout::Open => self.links.insert(Link::new(LinkRole::Idle)),
            Checkout::Reuse { link, stale } => {
                if stale && let Some(connection) = self.links[link].connection_mut() {
                    connection.check();
                }
                link
            }
        };
        self.links[key].set_role(LinkRole::Borrowed(call));
        self.links[key].usage_mut().at = cx.now();
        // The shared connection is what notices a dead node while this one is blocked.
        self.keep_connected(cx);
        self.fill_pool(cx);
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
        let link = &mut self.links[key];
        // Closing is the only way to stop a blocked command from taking what nobody will read.
        let is_reusable = !link.is_down()
            && !link.is_busy()
            && !link.is_recalled()
            && link.session().is_none_or(|it| it.is_clean());
        if is_reusable && self.pool.check_in(cx.now(), &cx.config().pool, key) {
            link.set_role(LinkRole::Idle);
            self.check_timer.set_by(cx.now() + cx.config().pool.idle_timeout);
        } else {
            self.remove_link(key, cx);
            self.fill_pool(cx);
        }
    }

    /// Opens idle links up to the pool's minimum.
    pub(super) fn fill_pool(&mut self, cx: &mut Context) {
        while self.pool.idle_count() < self.min_idle(cx) && self.pool.grow(&cx.config().pool) {
            let key = self.links.insert(Link::new(LinkRole::Idle));
            self.pool.check_in(cx.now(), &cx.config().pool, key);
            self.schedule_io(key, cx);
        }
    }

    /// Closes the idle links that are not worth keeping.
    pub(super) fn trim_pool(&mut self, cx: &mut Context) {
        let is_down = |key| self.links[key].is_down();
        let (expired, next) =
            self.pool.expired(cx.now(), &cx.config().pool, self.min_idle(cx), is_down);
        expired.into_iter().for_each(|key| self.remove_link(key, cx));
        self.check_timer.set_by(next);
    }

    fn min_idle(&self, cx: &Context) -> usize {
        if self.role == NodeRole::Primary { cx.config().pool.min_idle } else { 0 }
    }
}
