//! A node's connection pool: whose turn it is, and which link they get. The node opens and closes the links.

use alloc::collections::VecDeque;

use super::queue::Queue;
use crate::engine::ids::{LinkKey, RequestId};
use crate::{Instant, config};

/// What a call wants a link for. Each kind has a budget of its own, so neither can starve the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Demand {
    /// A lease, or a call that does not wait for data.
    Brief,
    Blocking,
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// The requests that wait for a link.
    waiters: Queue,
    /// For each kind of demand, one request of each call that waits, and some that no longer do.
    turns: [VecDeque<RequestId>; 2],
}

/// A pooled link, as far as the choice among them goes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Place {
    Lent(Demand),
    Idle { key: LinkKey, is_connected: bool, since: Instant },
}

/// What a pool has for a caller.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Checkout {
    Reuse(LinkKey),
    /// There is room for a new link.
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

    /// Gives a request that is about to wait the last turn of its kind.
    pub(super) fn wait_in_turn(
        &mut self,
        id: RequestId,
        demand: Demand,
        still_waits: impl Fn(RequestId) -> bool,
    ) {
        let turns = &mut self.turns[demand as usize];
        if turns.len() > 2 * self.waiters.len() + 64 {
            turns.retain(|&id| still_waits(id));
        }
        if turns.back().is_none_or(|&last| last.call != id.call || !still_waits(last)) {
            turns.push_back(id);
        }
    }

    /// The request of this kind that has waited longest.
    pub(super) fn first_in_turn(
        &mut self,
        demand: Demand,
        still_waits: impl Fn(RequestId) -> bool,
    ) -> Option<RequestId> {
        let turns = &mut self.turns[demand as usize];
        while !still_waits(*turns.front()?) {
            turns.pop_front();
        }
        turns.front().copied()
    }

    /// Whether any call of this kind may be waiting.
    pub(super) fn has_turns(&self, demand: Demand) -> bool {
        !self.waiters.is_empty() && !self.turns[demand as usize].is_empty()
    }

    /// Gives back the memory of a crowd of waiters that has gone.
    pub(super) fn shrink(&mut self) {
        self.waiters.shrink();
        if self.waiters.is_empty() {
            self.turns = Default::default();
        }
    }
}

/// Prefers the connected link that was used last, so that the others can time out.
pub(super) fn check_out(
    places: impl Iterator<Item = Place>,
    demand: Demand,
    limits: &config::Pool,
) -> Checkout {
    let (mut lent, mut best) = (0, None);
    for place in places {
        match place {
            Place::Lent(other) => lent += usize::from(other == demand),
            Place::Idle { key, is_connected, since } => {
                best = best.max(Some((is_connected, since, key)))
            }
        }
    }
    match best {
        _ if lent >= limits.max_size => Checkout::Exhausted,
        Some((.., key)) => Checkout::Reuse(key),
        None => Checkout::Open,
    }
}

#[cfg(test)]
mod tests {
    use core::time::Duration;

    use super::*;
    use crate::engine::ids::distinct;

    fn idle(key: LinkKey, is_connected: bool, second: u64) -> Place {
        Place::Idle { key, is_connected, since: Instant::ZERO + Duration::from_secs(second) }
    }

    #[test]
    fn each_kind_of_demand_has_a_budget_of_its_own() {
        let (limits, pops) = (config::Pool::new().max_size(2), [Place::Lent(Demand::Blocking); 2]);
        let outcomes =
            [Demand::Blocking, Demand::Brief].map(|it| check_out(pops.into_iter(), it, &limits));
        assert_eq!(outcomes, [Checkout::Exhausted, Checkout::Open]);
    }

    #[test]
    fn the_newest_connected_link_is_reused() {
        let [a, b, c] = distinct();
        let places = [idle(a, true, 1), idle(b, true, 0), idle(c, false, 2)];
        assert_eq!(
            check_out(places.into_iter(), Demand::Brief, &config::Pool::new()),
            Checkout::Reuse(a)
        );
    }

    #[test]
    fn turns_go_in_order_within_each_kind_and_skip_those_who_have_left() {
        let (mut pool, [pop, gone, lease]) =
            (Pool::default(), distinct().map(|call| RequestId { call, index: 0 }));
        pool.wait_in_turn(pop, Demand::Blocking, |_| true);
        [gone, lease].into_iter().for_each(|id| pool.wait_in_turn(id, Demand::Brief, |_| true));
        let firsts =
            [Demand::Brief, Demand::Blocking].map(|it| pool.first_in_turn(it, |id| id != gone));
        assert_eq!(firsts, [Some(lease), Some(pop)]);
    }
}
