//! Subscriptions: keeping what the servers send in line with what subscribers want.
//!
//! Each topic has a seat on every node that it must be heard from. Whenever something changes, the
//! seats that it should have are compared with those that it has, so a lost connection, a failover
//! and a migration are all mended the same way.

mod inbox;
mod topic;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::{vec, vec::Vec};
use core::time::Duration;

pub use topic::{Gap, Message, Topic};

use self::{inbox::Inbox, topic::Kind};
use super::Action;
use super::call::{CallId, Owner};
use super::context::{Context, Notice};
use super::dispatch::Dispatcher;
use super::network::NodeRole;
use super::slab::{Slab, id};
use crate::topology::Topology;
use crate::{Address, Error, ErrorKind, Instant, Value};

id! {
    /// Names a subscriber: a set of topics, and the messages that it has not read.
    pub SubscriptionId
}

/// Lets a burst of changes be dealt with in one pass over the topics.
const SOON: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Subscriptions {
    audience: Audience,
    subscribers: Slab<SubscriptionId, Subscriber>,
    topics: BTreeMap<Topic, Entry>,
    asked: BTreeMap<CallId, Topic>,
    /// How many seats each node has. With none, its subscriber connection is closed.
    seats_at: BTreeMap<Address, usize>,
    /// Calls that end when all their topics are being heard, and the topics that are not yet.
    waiters: BTreeMap<CallId, BTreeSet<Topic>>,
    review_at: Instant,
}

#[derive(Debug, Default)]
struct Subscriber {
    topics: BTreeSet<Topic>,
    inbox: Inbox,
}

#[derive(Debug, Default)]
struct Entry {
    subscribers: Vec<SubscriptionId>,
    seats: BTreeMap<Address, Seat>,
    /// Every seat has been taken at some point, so any that is taken later ends a gap.
    established: bool,
    /// Its subscribers have been told that a server will not take it back.
    refused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Seat {
    Wanted,
    Asked(CallId),
    Taken,
}

/// Whose channels a set of subscriptions is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audience {
    DataNodes,
    Sentinels,
}

/// [`Subscriptions`], with what it needs to act.
pub(super) struct PubSub<'a> {
    pub(super) state: &'a mut Subscriptions,

    pub(super) dispatcher: &'a mut Dispatcher,
    pub(super) cx: &'a mut Context,
}

impl Subscriptions {
    pub(super) fn new(audience: Audience) -> Self {
        let (subscribers, topics, asked, seats_at, waiters) = Default::default();
        Self { audience, subscribers, topics, asked, seats_at, waiters, review_at: Instant::NEVER }
    }

    pub(super) fn open(&mut self) -> SubscriptionId {
        self.subscribers.insert(Subscriber::default())
    }

    pub(super) fn poll_message(&mut self, id: SubscriptionId) -> Option<Result<Message, Gap>> {
        self.subscribers.get_mut(id)?.inbox.pop()
    }

    #[cfg(feature = "std")]
    pub(super) fn has(&self, id: SubscriptionId, topic: &Topic) -> bool {
        self.subscribers.get(id).is_some_and(|subscriber| subscriber.topics.contains(topic))
    }

    /// Notes that topics may belong elsewhere now.
    pub(super) fn handle_change(&mut self, now: Instant) {
        if !self.topics.is_empty() {
            self.review_at = self.review_at.min(now + SOON);
        }
    }

    pub(super) fn handle_disconnected(&mut self, node: &Address, now: Instant) {
        let seats = self.topics.values_mut().filter_map(|entry| entry.seats.get_mut(node));
        seats.filter(|seat| **seat == Seat::Taken).for_each(|seat| *seat = Seat::Wanted);
        self.handle_change(now);
    }

    pub(super) fn handle_push(&mut self, node: &Address, items: &[Value], cx: &mut Context) {
        let (kind, name, pattern, channel, payload) = match items {
            [kind, Value::Bulk(name), rest @ ..] => {
                match (kind.as_bytes().unwrap_or_default(), rest) {
                    (b"message", [Value::Bulk(text)]) => {
                        (Kind::Channel, name, None, name, Some(text))
                    }
                    (b"smessage", [Value::Bulk(text)]) => {
                        (Kind::Sharded, name, None, name, Some(text))
                    }
                    (b"pmessage", [Value::Bulk(channel), Value::Bulk(text)]) => {
                        (Kind::Pattern, name, Some(name), channel, Some(text))
                    }
                    (b"sunsubscribe", _) => (Kind::Sharded, name, None, name, None),
                    _ => return,
                }
            }
            _ => return,
        };
        let Some(entry) = self.topics.get_mut(&Topic { kind, name: Ok(name.clone()) }) else {
            return;
        };
        match (entry.seats.get_mut(node), payload) {
            (Some(_), Some(payload)) => {
                let (channel, pattern, payload) =
                    (channel.clone(), pattern.cloned(), payload.clone());
                let message = Ok(Message { channel, pattern, payload });
                deliver(entry, &message, (&mut self.subscribers, self.audience), cx);
            }
            // The server ended it, which it does when the slot has moved.
            (Some(seat @ Seat::Taken), None) => {
                *seat = Seat::Wanted;
                cx.notify(Notice::Stale(None));
                self.handle_change(cx.now);
            }
            _ => {}
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.review_at
    }
}

impl PubSub<'_> {
    /// Adds topics to a subscriber. `waiter` is resolved once they are all being heard.
    pub(super) fn subscribe(
        &mut self,
        id: SubscriptionId,
        topics: Vec<Topic>,
        waiter: Option<CallId>,
    ) {
        let problem = topics.iter().find_map(|topic| topic.name.clone().err());
        let (Some(subscriber), None) = (self.state.subscribers.get_mut(id), &problem) else {
            let error = Error::invalid(problem.unwrap_or("the subscription has ended".into()));
            if let Some(waiter) = waiter {
                self.resolve(waiter, Err(error));
            }
            return;
        };
        let mut unheard = BTreeSet::new();
        for topic in topics {
            let entry = self.state.topics.entry(topic.clone()).or_default();
            if subscriber.topics.insert(topic.clone()) {
                entry.subscribers.push(id);
            }
            if !entry.is_heard() {
                unheard.insert(topic);
            }
        }
        unheard.iter().for_each(|topic| self.review(topic));
        let calls = &self.dispatcher.ledger.calls;
        self.state.waiters.retain(|&id, _| calls.get(id).is_some_and(|call| call.unfinished > 0));
        match waiter {
            Some(waiter) if unheard.is_empty() => self.resolve(waiter, Ok(())),
            Some(waiter) => drop(self.state.waiters.insert(waiter, unheard)),
            None => {}
        }
    }

    pub(super) fn unsubscribe(
        &mut self,
        id: SubscriptionId,
        topics: impl IntoIterator<Item = Topic>,
    ) {
        for topic in topics {
            if self.state.subscribers.get_mut(id).is_some_and(|it| it.topics.remove(&topic))
                && let Some(entry) = self.state.topics.get_mut(&topic)
            {
                entry.subscribers.retain(|&subscriber| subscriber != id);
                self.review(&topic);
            }
        }
    }

    pub(super) fn close(&mut self, id: SubscriptionId) {
        let topics = self.state.subscribers.get(id).map(|it| it.topics.clone());
        self.unsubscribe(id, topics.unwrap_or_default());
        self.state.subscribers.remove(id);
    }

    pub(super) fn handle_answer(&mut self, id: CallId, answer: Result<Value, Error>) {
        let Some(topic) = self.state.asked.remove(&id) else { return };
        let Some(entry) = self.state.topics.get_mut(&topic) else { return };
        let Some(seat) = entry.seats.values_mut().find(|seat| **seat == Seat::Asked(id)) else {
            return;
        };
        *seat = if answer.is_ok() { Seat::Taken } else { Seat::Wanted };
        let subscribers = (&mut self.state.subscribers, self.state.audience);
        let verdict = match answer {
            Ok(_) => {
                entry.refused = false;
                if entry.established {
                    deliver(entry, &Err(Gap::Resubscribed {}), subscribers, self.cx);
                }
                entry.established |= entry.is_heard();
                entry.is_heard().then_some(Ok(()))
            }
            Err(error) => {
                let refused = error.is_lasting()
                    || (error.kind() == ErrorKind::Server && !error.is_transient());
                if refused && entry.established && !core::mem::replace(&mut entry.refused, true) {
                    let gap = Gap::Refused { topic: topic.clone(), error: error.clone() };
                    deliver(entry, &Err(gap), subscribers, self.cx);
                }
                let at = self.cx.in_about(if refused { 10 * RETRY } else { RETRY });
                self.state.review_at = self.state.review_at.min(at);
                self.note_setback(&topic, &error);
                refused.then_some(Err(error))
            }
        };
        let Some(verdict) = verdict else { return };
        let mut ended = Vec::new();
        self.state.waiters.retain(|&waiter, unheard| {
            let ends = unheard.remove(&topic) && (unheard.is_empty() || verdict.is_err());
            ended.extend(ends.then_some(waiter));
            !ends
        });
        ended.into_iter().for_each(|waiter| self.resolve(waiter, verdict.clone()));
    }

    pub(super) fn handle_timeout(&mut self) {
        if self.state.review_at <= self.cx.now {
            self.state.review_at = Instant::NEVER;
            Vec::from_iter(self.state.topics.keys().cloned()).iter().for_each(|it| self.review(it));
        }
    }

    /// Leaves `error` with those who wait for `topic`, to explain a timeout.
    fn note_setback(&mut self, topic: &Topic, error: &Error) {
        for (&waiter, _) in self.state.waiters.iter().filter(|(_, unheard)| unheard.contains(topic))
        {
            if let Some(call) = self.dispatcher.ledger.calls.get_mut(waiter) {
                call.extra().setback = Some(error.clone());
            }
        }
    }

    fn resolve(&mut self, waiter: CallId, result: Result<(), Error>) {
        self.dispatcher.ledger.resolve(waiter, result.map(|()| Value::Null), self.cx);
    }

    /// Gives up the topic's seats that it should not have, and asks for those that it lacks.
    fn review(&mut self, topic: &Topic) {
        let Some(mut entry) = self.state.topics.remove(topic) else { return };
        let homes =
            if entry.subscribers.is_empty() { Vec::new() } else { self.homes(topic, &entry) };
        for (node, seat) in core::mem::take(&mut entry.seats) {
            match homes.contains(&node) {
                true => drop(entry.seats.insert(node, seat)),
                false => self.vacate(topic, &node, seat),
            }
        }
        for node in homes {
            let seat = entry.seats.entry(node.clone()).or_insert_with(|| {
                *self.state.seats_at.entry(node.clone()).or_default() += 1;
                Seat::Wanted
            });
            if *seat == Seat::Wanted {
                let id = self.dispatcher.ask(
                    Owner::Subscriptions(self.state.audience),
                    &node,
                    [topic.subscribe()],
                    self.cx,
                );
                self.state.asked.insert(id, topic.clone());
                *seat = Seat::Asked(id);
            }
        }
        if !entry.subscribers.is_empty() {
            self.state.topics.insert(topic.clone(), entry);
        }
    }

    fn vacate(&mut self, topic: &Topic, node: &Address, seat: Seat) {
        if let Seat::Asked(id) = seat {
            self.state.asked.remove(&id);
            self.dispatcher.cancel(id, self.cx);
        }
        let left = self.state.seats_at.get_mut(node).map_or(0, |seats| {
            *seats -= 1;
            *seats
        });
        if left == 0 {
            self.state.seats_at.remove(node);
            self.dispatcher.drop_subscriber(node, self.cx);
        } else if seat != Seat::Wanted {
            self.dispatcher.ask(
                Owner::Subscriptions(self.state.audience),
                node,
                [topic.unsubscribe()],
                self.cx,
            );
        }
    }

    /// The nodes that the topic must be heard from.
    fn homes(&mut self, topic: &Topic, entry: &Entry) -> Vec<Address> {
        let (router, network) = (&mut self.dispatcher.router, &mut self.dispatcher.ledger.network);
        let topology = match (self.state.audience, &router.topology) {
            (Audience::Sentinels, _) => return router.sentinels.clone(),
            (Audience::DataNodes, Some(topology)) => topology,
            (Audience::DataNodes, None) => return Vec::new(),
        };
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
        let will_do = |(address, seat): &(&Address, &Seat)| {
            let node = network.find(address);
            **seat != Seat::Wanted
                && node.is_some_and(|it| it.role == NodeRole::Primary && !it.suspect)
        };
        vec![match entry.seats.iter().find(will_do) {
            Some((address, _)) => address.clone(),
            None => {
                let node = router.any(network, self.cx);
                network.nodes[node].address.clone()
            }
        }]
    }
}

impl Entry {
    fn is_heard(&self) -> bool {
        !self.seats.is_empty() && self.seats.values().all(|seat| *seat == Seat::Taken)
    }
}

fn deliver(
    entry: &Entry,
    item: &Result<Message, Gap>,
    (subscribers, audience): (&mut Slab<SubscriptionId, Subscriber>, Audience),
    cx: &mut Context,
) {
    for &id in &entry.subscribers {
        let inbox = &mut subscribers[id].inbox;
        // The engine reads the sentinels' messages itself, so the driver need not hear of them.
        if inbox.is_empty() && audience == Audience::DataNodes {
            cx.actions.push_back(Action::Deliver(id));
        }
        inbox.push(item.clone(), cx.config.subscription_bytes);
    }
}
