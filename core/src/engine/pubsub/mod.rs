//! Subscriptions: keeping what the servers send in line with what subscribers want.
//!
//! A topic is subscribed on every node that it must be heard from. Whenever something changes, those
//! nodes are reconciled with the ones that it is on, so a lost connection, a failover and a migration
//! are all mended the same way.

mod delivery;
mod inbox;
mod topic;
mod waiters;

use alloc::{vec, vec::Vec};
use core::{iter, ops::Bound, time::Duration};

pub use topic::{Gap, Topic};

use self::{delivery::Subscribers, topic::Kind, waiters::Waiters};
use super::context::{Context, Notice};
use super::dispatch::{Dispatcher, Owner};
use super::ids::{CallId, SubscriptionId};
use super::output::{Event, Message};
use crate::config::WhenDown;
use crate::sorted::{SortedMap, SortedSet};
use crate::time::{Timer, earliest};
use crate::topology::Topology;
use crate::{Address, Error, ErrorKind, Instant, Value};

/// Lets a burst of changes be dealt with in one pass over the topics.
const SOON: Duration = Duration::from_millis(10);

/// The pause after a failed `SUBSCRIBE`, and a tenth of that after one that was refused.
const RETRY: Duration = Duration::from_millis(100);

/// How soon after subscribers have left their memory is given back.
const SHRINK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Subscriptions {
    owner: Owner,
    subscribers: Subscribers,
    topics: SortedMap<Topic, Entry>,
    asked: SortedMap<CallId, Topic>,
    /// The nodes that have topics. With none left, a node's subscriber connection is closed.
    sources: SortedMap<Address, Source>,
    waiters: Waiters,
    /// When every topic is next to be reconciled.
    timer: Timer,
    /// Where such a pass has got to, if one is under way.
    pass: Option<Bound<Topic>>,
    shrink_timer: Timer,
}

#[derive(Debug, Default)]
struct Source {
    topics: usize,
    /// How many of its connections have been lost. Counting them voids every confirmation at once.
    losses: u64,
}

#[derive(Debug, Default)]
struct Entry {
    subscribers: SortedSet<SubscriptionId>,
    nodes: SortedMap<Address, Status>,
    /// Every node has confirmed it at some point, so any later confirmation ends a gap.
    established: bool,
    /// Its subscribers have been told that a server will not take it back.
    refused: bool,
}

/// Where a topic stands on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Needed,
    Asked(CallId),
    /// After this many [losses](Source::losses).
    Confirmed(u64),
}

/// Subscribers and their messages.
impl Subscriptions {
    /// `owner` is [`Owner::Subscriptions`] or [`Owner::Announcements`].
    pub(super) fn new(owner: Owner) -> Self {
        let subscribers = Subscribers::new(owner == Owner::Subscriptions);
        let (topics, asked, sources, waiters, timer, pass, shrink_timer) = Default::default();
        Self { owner, subscribers, topics, asked, sources, waiters, timer, pass, shrink_timer }
    }

    pub(super) fn open(&mut self) -> SubscriptionId {
        self.subscribers.open()
    }

    pub(super) fn poll_message(&mut self, id: SubscriptionId) -> Option<Result<Message, Gap>> {
        self.subscribers.get_mut(id)?.inbox.pop()
    }

    pub(super) fn has(&self, id: SubscriptionId, topic: &Topic) -> bool {
        self.subscribers.get(id).is_some_and(|subscriber| subscriber.topics.contains(topic))
    }

    /// Notes that topics may belong elsewhere now.
    pub(super) fn handle_change(&mut self, now: Instant) {
        if !self.topics.is_empty() {
            self.timer.set_by(now + SOON);
        }
    }

    pub(super) fn handle_disconnected(&mut self, node: &Address, now: Instant) {
        self.sources.get_mut(node).into_iter().for_each(|source| source.losses += 1);
        self.handle_change(now);
    }

    /// Notes that a call was cancelled, or has expired.
    pub(super) fn handle_gone(&mut self, call: CallId) {
        self.waiters.remove(call);
    }

    pub(super) fn handle_push(&mut self, node: &Address, items: &[Value], cx: &mut Context) {
        if let Some(message) = Message::from_push(items) {
            return self.handle_messages(node, &[message], cx);
        }
        // The server ends a sharded subscription when the slot has moved.
        if let [kind, Value::Bulk(name), ..] = items
            && kind.as_bytes() == Some(b"sunsubscribe")
            && let Some(entry) = self.topics.get_mut(&Topic::sharded(name))
            && let Some(status @ Status::Confirmed(_)) = entry.nodes.get_mut(node)
        {
            *status = Status::Needed;
            cx.notify(Notice::Stale(None));
            self.handle_change(cx.now());
        }
    }

    pub(super) fn handle_messages(
        &mut self,
        node: &Address,
        messages: &[Message],
        cx: &mut Context,
    ) {
        for run in messages.chunk_by(Message::has_topic_of) {
            let topic = Topic::of(&run[0]);
            let Some(entry) = self.topics.get_mut(&topic) else { continue };
            let Some(&status) = entry.nodes.get(node) else { continue };
            // These are of an earlier subscription, and belong to the gap that is yet to be reported.
            if entry.established && !matches!(status, Status::Confirmed(_)) {
                continue;
            }
            let items = run.iter().cloned().map(Ok);
            self.subscribers.deliver((&topic, &entry.subscribers), items, cx);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.timer.get().filter(|_| self.pass.is_none()), self.shrink_timer.get()])
    }
}

/// Keeping the servers in line.
impl Subscriptions {
    /// Adds topics to a subscriber. `waiter` is resolved once they are all being heard.
    pub(super) fn subscribe(
        &mut self,
        id: SubscriptionId,
        topics: Vec<Topic>,
        waiter: Option<CallId>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if waiter.is_some_and(|waiter| !dispatcher.is_pending(waiter)) {
            return;
        }
        let problem = topics.iter().find_map(|topic| topic.name.clone().err());
        let (Some(subscriber), None) = (self.subscribers.get_mut(id), &problem) else {
            let error = Error::invalid(problem.unwrap_or("the subscription has ended".into()));
            if let Some(waiter) = waiter {
                dispatcher.resolve(waiter, Err(error), cx);
            }
            return;
        };
        let mut unconfirmed = SortedSet::new();
        for topic in topics {
            let entry = self.topics.entry(topic.clone()).or_default();
            if subscriber.topics.insert(topic.clone()) {
                entry.subscribers.insert(id);
            }
            entry.void_lost(&self.sources);
            if !entry.is_confirmed() {
                unconfirmed.insert(topic);
            }
        }
        unconfirmed.iter().for_each(|topic| self.reconcile(topic, dispatcher, cx));
        match waiter {
            Some(waiter) if unconfirmed.is_empty() => {
                dispatcher.resolve(waiter, Ok(Value::Null), cx)
            }
            Some(waiter) => self.waiters.insert(waiter, unconfirmed),
            None => {}
        }
    }

    pub(super) fn unsubscribe(
        &mut self,
        id: SubscriptionId,
        topics: impl IntoIterator<Item = Topic>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        for topic in topics {
            if self.subscribers.get_mut(id).is_some_and(|it| it.topics.remove(&topic))
                && let Some(entry) = self.topics.get_mut(&topic)
            {
                entry.subscribers.remove(&id);
                self.reconcile(&topic, dispatcher, cx);
            }
        }
    }

    pub(super) fn close(
        &mut self,
        id: SubscriptionId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let topics = self.subscribers.get(id).map(|it| it.topics.clone());
        self.unsubscribe(id, topics.unwrap_or_default(), dispatcher, cx);
        self.subscribers.close(id);
        self.shrink_timer.set_by(cx.now() + SHRINK_INTERVAL);
    }

    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        answer: Result<Value, Error>,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some(topic) = self.asked.remove(&id) else {
            // It was an `UNSUBSCRIBE`. The messages that still come are dropped.
            if let Err(error) = answer
                && let (ErrorKind::Server, Some(node)) = (error.kind(), error.node().cloned())
            {
                cx.report(|| Event::CommandRefused { node, error });
            }
            return;
        };
        let Some(entry) = self.topics.get_mut(&topic) else { return };
        entry.void_lost(&self.sources);
        let Some((node, status)) =
            entry.nodes.iter_mut().find(|(_, status)| **status == Status::Asked(id))
        else {
            return;
        };
        let source = self.sources.get(node).filter(|_| answer.is_ok());
        *status = source.map_or(Status::Needed, |source| Status::Confirmed(source.losses));
        match answer {
            Ok(_) => {
                entry.refused = false;
                if entry.established {
                    self.subscribers.deliver(
                        (&topic, &entry.subscribers),
                        iter::once(Err(Gap::Resubscribed {}.into())),
                        cx,
                    );
                }
                if entry.is_confirmed() {
                    entry.established = true;
                    dispatcher.resolve_all(
                        self.waiters.handle_confirmed(&topic),
                        Ok(Value::Null),
                        cx,
                    );
                }
            }
            Err(error) => {
                let refused = !error.is_transient()
                    && (error.is_lasting() || error.kind() == ErrorKind::Server);
                if refused && entry.established && !core::mem::replace(&mut entry.refused, true) {
                    let gap = Gap::Refused { topic: topic.clone(), error: error.clone() };
                    self.subscribers.deliver(
                        (&topic, &entry.subscribers),
                        iter::once(Err(gap.into())),
                        cx,
                    );
                }
                let at = cx.after_jittered(if refused { 10 * RETRY } else { RETRY });
                self.timer.set_by(at);
                self.tell_waiters(&topic, error, refused, dispatcher, cx);
            }
        }
    }

    /// Fails those who wait for `topic`, if it was refused or they do not wait for a node that is down.
    /// The others keep `error` to explain a timeout.
    fn tell_waiters(
        &mut self,
        topic: &Topic,
        error: Error,
        refused: bool,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let fails = |&id: &CallId| {
            let is_impatient =
                dispatcher.call(id).is_some_and(|it| it.policy().when_down == WhenDown::Fail);
            refused || is_impatient && error.kind() == ErrorKind::Connect
        };
        let (failed, waiting): (Vec<_>, _) = self.waiters.on(topic).into_iter().partition(fails);
        waiting.into_iter().for_each(|id| dispatcher.set_last_error(id, &error));
        failed.iter().for_each(|&id| self.waiters.remove(id));
        dispatcher.resolve_all(failed, Err(error), cx);
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if self.shrink_timer.fire(cx.now()) {
            self.subscribers.shrink();
        }
        if self.pass.is_none() && self.timer.fire(cx.now()) {
            self.pass = Some(Bound::Unbounded);
        }
        while let Some(from) = self.pass.take()
            && let Some(next) = self.topic_from(from.as_ref())
        {
            if !cx.spend() {
                self.pass = Some(from);
                break;
            }
            self.reconcile(&next, dispatcher, cx);
            self.pass = Some(Bound::Excluded(next));
        }
        self.subscribers.resume(|topic| self.topics.get(topic).map(|it| &it.subscribers), cx);
    }

    fn topic_from(&self, start: Bound<&Topic>) -> Option<Topic> {
        self.topics.iter_from(start).next().map(|(topic, _)| topic.clone())
    }

    /// Unsubscribes the topic where it should not be, and subscribes it where it should.
    fn reconcile(&mut self, topic: &Topic, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(mut entry) = self.topics.remove(topic) else { return };
        entry.void_lost(&self.sources);
        let targets = if entry.subscribers.is_empty() {
            Vec::new()
        } else {
            self.targets(topic, &entry, dispatcher, cx)
        };
        for (node, status) in core::mem::take(&mut entry.nodes) {
            match targets.contains(&node) {
                true => drop(entry.nodes.insert(node, status)),
                false => self.leave(topic, &node, status, dispatcher, cx),
            }
        }
        for node in targets {
            let status = entry.nodes.entry(node.clone()).or_insert_with(|| {
                self.sources.entry(node.clone()).or_default().topics += 1;
                Status::Needed
            });
            if *status == Status::Needed {
                let id = dispatcher.ask(self.owner, &node, [topic.subscribe()], cx);
                self.asked.insert(id, topic.clone());
                *status = Status::Asked(id);
            }
        }
        if !entry.subscribers.is_empty() {
            self.topics.insert(topic.clone(), entry);
        }
    }

    fn leave(
        &mut self,
        topic: &Topic,
        node: &Address,
        status: Status,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if let Status::Asked(id) = status {
            self.asked.remove(&id);
            dispatcher.cancel(id, cx);
        }
        let left = self.sources.get_mut(node).map_or(0, |source| {
            source.topics -= 1;
            source.topics
        });
        if left == 0 {
            self.sources.remove(node);
            dispatcher.close_subscriber(node, cx);
        } else if status != Status::Needed {
            dispatcher.ask(self.owner, node, [topic.unsubscribe()], cx);
        }
    }

    /// The nodes that the topic must be heard from.
    fn targets(
        &self,
        topic: &Topic,
        entry: &Entry,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Vec<Address> {
        if self.owner == Owner::Announcements {
            return dispatcher.sentinels().to_vec();
        }
        let Some(topology) = dispatcher.topology() else { return Vec::new() };
        // A ring's servers pass nothing on, so there a channel lives where a key would.
        let ring = matches!(topology, Topology::Ring(..));
        if topic.is_node_local() || (ring && topic.kind == Kind::Pattern) {
            return topology.shards().iter().map(|shard| shard.primary().clone()).collect();
        }
        if (ring || topic.kind == Kind::Sharded)
            && let Some(owner) = topology.primary_at(topology.place(topic.name()))
        {
            return vec![owner.clone()];
        }
        let will_do = |(address, status): &(&Address, &Status)| {
            **status != Status::Needed
                && dispatcher.node(address).is_some_and(|it| it.is_healthy_primary())
        };
        let present = entry.nodes.iter().find(will_do).map(|(address, _)| address.clone());
        vec![present.unwrap_or_else(|| dispatcher.any_primary(cx))]
    }
}

impl Entry {
    /// Takes back the confirmations that came on connections which have been lost since.
    fn void_lost(&mut self, sources: &SortedMap<Address, Source>) {
        for (node, status) in self.nodes.iter_mut() {
            if matches!(*status, Status::Confirmed(then) if sources.get(node).is_none_or(|it| it.losses != then))
            {
                *status = Status::Needed;
            }
        }
    }

    fn is_confirmed(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.values().all(|it| matches!(it, Status::Confirmed(_)))
    }
}

#[cfg(feature = "sim")]
impl Subscriptions {
    pub(super) fn audit(&self, dispatcher: &Dispatcher, cx: &Context) {
        ensure!(self.pass.is_none() || cx.will_resume(), "a pass over the topics has stopped");
        let is_coming = self.pass.is_some() || self.timer.get().is_some();
        let mut topics = SortedMap::<&Address, usize>::new();
        for (topic, entry) in self.topics.iter() {
            let is_wanted = entry.subscribers.iter().all(|&id| self.has(id, topic));
            ensure!(is_wanted && !entry.subscribers.is_empty(), "{topic:?} is kept for nobody");
            for (node, &status) in entry.nodes.iter() {
                *topics.entry(node).or_default() += 1;
                let losses = self.sources.get(node).map(|source| source.losses);
                let is_in_hand = match status {
                    Status::Asked(id) => self.asked.contains_key(&id) && dispatcher.is_pending(id),
                    Status::Confirmed(then) if losses == Some(then) => {
                        dispatcher.node(node).is_some_and(|it| it.subscriber_link().is_some())
                    }
                    Status::Confirmed(_) | Status::Needed => is_coming,
                };
                ensure!(is_in_hand, "{topic:?} is {status:?} on {node}, and would stay unheard");
            }
        }
        let counted = self.sources.iter().map(|(node, source)| (node, source.topics));
        ensure!(
            counted.eq(topics.iter().map(|(&node, &count)| (node, count))),
            "topics are miscounted"
        );
        let is_live = self.asked.keys().all(|&id| dispatcher.is_pending(id));
        ensure!(is_live, "a confirmation is awaited that will not come");
    }
}
