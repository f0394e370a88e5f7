//! Handing each message to every subscriber of its topic, a step's budget at a time.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Bound;

use super::inbox::{Inbox, Item, size};
use super::topic::Topic;
use crate::engine::context::Context;
use crate::engine::ids::{Slab, SubscriptionId};
use crate::engine::output::Action;
use crate::sorted::SortedSet;

/// Putting this many items in one inbox takes about as long as a step spends on one of a crowd.
const ITEMS_PER_SPEND: usize = 32;

#[derive(Debug)]
pub(super) struct Subscribers {
    slab: Slab<SubscriptionId, Subscriber>,
    /// Whether the driver is told of messages. The engine reads the sentinels' itself.
    wakes_driver: bool,
    /// What has not reached all its subscribers yet, oldest first.
    backlog: VecDeque<Delivery>,
    backlog_bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Subscriber {
    pub(super) topics: SortedSet<Topic>,
    pub(super) inbox: Inbox,
}

#[derive(Debug)]
struct Delivery {
    topic: Topic,
    items: Vec<Item>,
    /// The first subscriber that they have not reached.
    from: Bound<SubscriptionId>,
}

impl Subscribers {
    pub(super) fn new(wakes_driver: bool) -> Self {
        Self { slab: Slab::default(), wakes_driver, backlog: VecDeque::new(), backlog_bytes: 0 }
    }

    pub(super) fn open(&mut self) -> SubscriptionId {
        self.slab.insert(Subscriber::default())
    }

    pub(super) fn close(&mut self, id: SubscriptionId) {
        self.slab.remove(id);
    }

    pub(super) fn get(&self, id: SubscriptionId) -> Option<&Subscriber> {
        self.slab.get(id)
    }

    pub(super) fn get_mut(&mut self, id: SubscriptionId) -> Option<&mut Subscriber> {
        self.slab.get_mut(id)
    }

    /// Gives back the memory of a crowd that has left.
    pub(super) fn shrink(&mut self) {
        self.slab.shrink();
    }

    /// Gives `items` to `ids`, who are the subscribers of `topic`, after all that came before them.
    pub(super) fn deliver(
        &mut self,
        (topic, ids): (&Topic, &SortedSet<SubscriptionId>),
        items: impl ExactSizeIterator<Item = Item> + Clone,
        cx: &mut Context,
    ) {
        let rest = match self.backlog.is_empty() {
            true => self.fan_out(ids, Bound::Unbounded, items.clone(), false, cx),
            false => Some(Bound::Unbounded),
        };
        if let Some(from) = rest {
            let items = Vec::from_iter(items);
            self.backlog_bytes += items.iter().map(size).sum::<usize>();
            self.backlog.push_back(Delivery { topic: topic.clone(), items, from });
        }
    }

    /// Goes on with the backlog. It goes over budget only to keep that within one subscriber's limit.
    pub(super) fn resume<'a>(
        &mut self,
        subscribers_of: impl Fn(&Topic) -> Option<&'a SortedSet<SubscriptionId>>,
        cx: &mut Context,
    ) {
        while let Some(mut next) = self.backlog.pop_front() {
            let is_forced = self.backlog_bytes > cx.config().subscription_bytes;
            if let Some(ids) = subscribers_of(&next.topic) {
                let has_budget = is_forced || cx.spend();
                let rest = match has_budget {
                    true => self.fan_out(ids, next.from, next.items.iter().cloned(), is_forced, cx),
                    false => Some(next.from),
                };
                if let Some(from) = rest {
                    next.from = from;
                    return self.backlog.push_front(next);
                }
            }
            self.backlog_bytes -= next.items.iter().map(size).sum::<usize>();
        }
        self.backlog.shrink_to_fit();
    }

    /// Returns where it stopped, if the budget ran out. The first subscriber costs none, since the
    /// size of a read already bounds the number of messages.
    fn fan_out(
        &mut self,
        ids: &SortedSet<SubscriptionId>,
        from: Bound<SubscriptionId>,
        items: impl ExactSizeIterator<Item = Item> + Clone,
        is_forced: bool,
        cx: &mut Context,
    ) -> Option<Bound<SubscriptionId>> {
        let (limit, cost) = (cx.config().subscription_bytes, items.len().div_ceil(ITEMS_PER_SPEND));
        for (count, &id) in ids.iter_from(from.as_ref()).enumerate() {
            if count > 0 && !is_forced && !(0..cost).all(|_| cx.spend()) {
                return Some(Bound::Included(id));
            }
            let inbox = &mut self.slab[id].inbox;
            if inbox.is_empty() && self.wakes_driver {
                cx.act(Action::Deliver(id));
            }
            items.clone().for_each(|item| inbox.push(item, limit));
        }
        None
    }
}
