//! The bookkeeping of one node's connection pool. The node opens and closes the links.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::queue::Queue;
use crate::engine::ids::{LinkKey, RequestId};
use crate::{Instant, config};

/// How long blocked commands keep their links while others of their kind wait for one.
const TURN: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// The spare links and when each was last used, the longest idle first.
    idle: Vec<(LinkKey, Instant)>,
    /// How many links it has, idle or in use.
    size: usize,
    /// Requests that wait for a link.
    waiters: Queue,
    /// One for each call among those that will not block, and some that no longer wait.
    brief_waiters: VecDeque<RequestId>,
    /// When the blocked commands' turn began, if anyone waits.
    turn_since: Option<Instant>,
}

/// What a pool has for a caller.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Checkout {
    /// `stale` if it has idled long enough to need a ping first.
    Reuse {
        link: LinkKey,
        stale: bool,
    },
    /// There is room for a new link, which is now counted.
    Open,
    Exhausted,
}

impl Pool {
    pub(super) fn waiters(&self) -> &Queue {
        &self.waiters
    }

    pub(super) fn waiters_mut(&mut self) -> &mut Queue {
        &mut self.waiters
    }

    pub(super) fn idle_count(&self) -> usize {
        self.idle.len()
    }

    /// Notes that a request which will not block is about to wait.
    pub(super) fn add_brief_waiter(&mut self, id: RequestId) {
        if self.brief_waiters.back().is_none_or(|last| last.call != id.call) {
            self.brief_waiters.push_back(id);
        }
    }

    /// The first of the brief waiters that `still_waits`, and about how many there are.
    pub(super) fn brief_waiters(
        &mut self,
        still_waits: impl Fn(RequestId) -> bool,
    ) -> Option<(RequestId, usize)> {
        while !still_waits(*self.brief_waiters.front()?) {
            self.brief_waiters.pop_front();
        }
        Some((self.brief_waiters[0], self.brief_waiters.len()))
    }

    /// Whether the blocked commands should now make way for all that wait.
    pub(super) fn poll_turn(&mut self, now: Instant) -> bool {
        let is_over = *self.turn_since.get_or_insert(now) + TURN <= now;
        if is_over {
            self.turn_since = Some(now);
        }
        is_over
    }

    /// Gives back the memory of a crowd of waiters that has gone.
    pub(super) fn shrink(&mut self) {
        self.waiters.shrink();
        if self.waiters.is_empty() {
            (self.brief_waiters, self.turn_since) = Default::default();
        }
    }

    /// Prefers the link that was used last, so that the others can time out. `uncounted` of those in
    /// use do not count against its size.
    pub(super) fn check_out(
        &mut self,
        now: Instant,
        limits: &config::Pool,
        uncounted: usize,
        is_connected: impl Fn(LinkKey) -> bool,
    ) -> Checkout {
        if self.size - self.idle.len()
            >= limits.max_size.saturating_add(uncounted.min(limits.max_size))
        {
            return Checkout::Exhausted;
        }
        let connected = self.idle.iter().rposition(|&(link, _)| is_connected(link));
        if let Some(position) = connected.or(self.idle.len().checked_sub(1)) {
            let (link, since) = self.idle.remove(position);
            return Checkout::Reuse { link, stale: now - since >= limits.check_after };
        }
        self.size += 1;
        Checkout::Open
    }

    /// Takes a link back. Returns `false` if there are idle ones enough, and it should be closed.
    pub(super) fn check_in(&mut self, now: Instant, limits: &config::Pool, link: LinkKey) -> bool {
        let is_wanted = !self.waiters.is_empty() || self.idle.len() < limits.max_idle;
        if is_wanted {
            self.idle.push((link, now));
        }
        is_wanted
    }

    /// Counts one more link, unless the pool is full.
    pub(super) fn grow(&mut self, limits: &config::Pool) -> bool {
        let has_room = self.size < limits.max_size;
        self.size += usize::from(has_room);
        has_room
    }

    /// Stops counting a link that was closed, idle or not.
    pub(super) fn forget(&mut self, link: LinkKey) {
        self.idle.retain(|&(idle, _)| idle != link);
        self.size -= 1;
    }

    /// The idle links to close, leaving `minimum`, and when to look again.
    pub(super) fn expired(
        &self,
        now: Instant,
        limits: &config::Pool,
        minimum: usize,
        is_down: impl Fn(LinkKey) -> bool,
    ) -> (Vec<LinkKey>, Option<Instant>) {
        let (mut expired, mut next) = (Vec::new(), None);
        for &(link, since) in &self.idle {
            if self.idle.len() - expired.len() <= minimum {
                break;
            } else if is_down(link) || since + limits.idle_timeout <= now {
                expired.push(link);
            } else {
                next.get_or_insert(since + limits.idle_timeout);
            }
        }
        (expired, next)
    }
}

#[cfg(feature = "sim")]
impl Pool {
    /// The node has these `idle` links, and so many that are lent.
    pub(super) fn audit(&self, idle: &[LinkKey], lent: usize, limits: &config::Pool) {
        let (size, actual) = (self.size, idle.len() + lent);
        ensure!(size == actual, "a pool has {actual} links, and counts {size}");
        ensure!(lent <= limits.max_size.saturating_mul(2), "a pool has lent {lent} links");
        let is_listed = |key: &LinkKey| self.idle.iter().any(|(listed, _)| listed == key);
        let is_exact = idle.len() == self.idle.len() && idle.iter().all(is_listed);
        ensure!(is_exact, "a pool lists other links as idle than those that are");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::ids::distinct;
    use crate::engine::nodes::queue::Entry;

    fn at(seconds: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(seconds)
    }

    /// A pool with three idle links, returned at seconds 0, 1 and 2.
    fn three_idle(limits: &config::Pool) -> (Pool, [LinkKey; 3]) {
        let (mut pool, links) = (Pool::default(), distinct());
        for (second, link) in (0..).zip(links) {
            assert!(pool.grow(limits) && pool.check_in(at(second), limits, link));
        }
        (pool, links)
    }

    #[test]
    fn it_opens_links_up_to_its_size_and_again_when_one_is_closed() {
        let (mut pool, limits) = (Pool::default(), config::Pool::new().max_size(2));
        let mut check_out = || pool.check_out(at(0), &limits, 0, |_| true);
        let outcomes = [check_out(), check_out(), check_out()];
        assert_eq!(outcomes, [Checkout::Open, Checkout::Open, Checkout::Exhausted]);
        pool.forget(distinct::<_, 1>()[0]);
        assert_eq!(pool.check_out(at(0), &limits, 0, |_| true), Checkout::Open);
    }

    #[test]
    fn links_that_are_not_counted_leave_room_up_to_twice_its_size() {
        let (mut pool, limits) = (Pool::default(), config::Pool::new().max_size(1));
        let opens =
            [0, 0, 1, 2].map(|it| pool.check_out(at(0), &limits, it, |_| true) == Checkout::Open);
        assert_eq!(opens, [true, false, true, false]);
    }

    #[test]
    fn the_newest_connected_link_is_reused_and_an_old_one_is_checked_first() {
        let limits = config::Pool::new();
        let (mut pool, [a, b, c]) = three_idle(&limits);
        let mut check_out = || pool.check_out(at(2), &limits, 0, |link| link != b);
        assert_eq!(check_out(), Checkout::Reuse { link: c, stale: false });
        assert_eq!(check_out(), Checkout::Reuse { link: a, stale: true });
        assert_eq!(check_out(), Checkout::Reuse { link: b, stale: true });
    }

    #[test]
    fn a_link_beyond_max_idle_is_kept_only_for_a_waiter() {
        let (mut pool, limits) = (Pool::default(), config::Pool::new().max_idle(0));
        let ([link], [call]) = (distinct(), distinct());
        assert!(!pool.check_in(at(0), &limits, link));
        let id = RequestId { call, index: 0 };
        pool.waiters_mut().push_back(Entry { id, size: 1, repeatable: false });
        assert!(pool.check_in(at(0), &limits, link));
    }

    #[test]
    fn links_expire_when_idle_or_down_but_the_minimum_stays() {
        let limits = config::Pool::new().idle_timeout(Duration::from_secs(10));
        let (pool, [a, b, c]) = three_idle(&limits);
        assert_eq!(pool.expired(at(10), &limits, 0, |it| it == c), (vec![a, c], Some(at(11))));
        assert_eq!(pool.expired(at(99), &limits, 1, |_| false), (vec![a, b], None));
    }
}
