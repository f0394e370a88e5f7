//! The whole client, less its IO: submit, route, wait, retry, refresh, complete.
//!
//! Most programs use a runtime crate, which drives an [`Engine`] for them. This module is for
//! putting one in an event loop of your own.

mod batch;
mod cache;
mod call;
mod catalog;
mod completion;
mod context;
mod discovery;
mod dispatch;
mod io;
mod lanes;
mod ledger;
mod lender;
mod merge;
mod network;
mod packed;
mod plan;
mod pubsub;
mod router;
pub(crate) mod slab;
mod stats;
mod verdict;
mod vestibule;
mod wait;
mod wire;
mod work;

use alloc::vec::Vec;
use core::{fmt, mem};

pub use batch::{Pipeline, Replies, Ticket, Transaction};
use bytes::BytesMut;
pub use call::CallId;
pub use completion::Completion;
pub(crate) use discovery::Turn;
pub use io::{Action, ConnectionId, Dial};
pub use network::{LeaseId, NodeRole};
pub use pubsub::{Gap, Message, SubscriptionId, Topic};
pub use stats::{Counters, Event, Latency, NodeStats, Stats};
pub use work::Work;

use self::call::Owner;
use self::context::{Context, Notice};
use self::lender::Lender;
use self::pubsub::{Audience, PubSub, Subscriptions};
use self::{cache::Cache, catalog::Catalog, discovery::Discovery};
use self::{dispatch::Dispatcher, vestibule::Vestibule};
use crate::config::{Credentials, Deployment};
use crate::connection::Purpose;
pub use crate::connection::Transmit;
use crate::topology::{Shard, Topology};
use crate::{Config, Error, ErrorKind, Instant, Options, Value, cmd};

/// A Redis client as a state machine. It opens no socket, reads no clock and starts no thread.
///
/// Its methods come in three families:
///
/// - **Callers** [`submit`](Self::submit) work, then [`take`](Self::take) or
///   [`cancel`](Self::cancel) it.
/// - **Facts** come in through `handle_*`: a connection opened or ended, bytes were read, a write
///   blocked, time passed.
/// - **Work** goes out through `poll_*`: things to do with sockets, bytes to write, calls that have
///   finished, and the next deadline.
///
/// A driver runs this loop:
///
/// ```text
/// engine.handle_timeout(now)
/// while let Some(action) = engine.poll_action()    // dial, close, or note a wish to write
/// while engine.poll_transmit(now, id, &mut out)    // write; if it blocks, handle_blocked
/// while let Some(call) = engine.poll_completion()  // engine.take(call)
/// wait for a socket or for engine.poll_timeout()   // then handle_bytes, handle_closed, ...
/// ```
///
/// The methods may be called in any order, and with ids that are out of date. The `event_loop`
/// example is a whole driver.
pub struct Engine {
    cx: Context,
    dispatcher: Dispatcher,
    discovery: Discovery,
    vestibule: Vestibule,
    catalog: Catalog,
    cache: Option<Cache>,
    subscriptions: Subscriptions,
    /// The engine's own subscriptions to its sentinels, and their subscriber.
    announcements: (Subscriptions, SubscriptionId),
    life: Life,
    /// What calls fail with once the engine is no longer open.
    farewell: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Life {
    Open,
    /// Calls that were submitted are being let finish.
    Closing,
    Closed,
}

impl Engine {
    /// An engine that starts to look for its servers at the first `handle_timeout`.
    ///
    /// `seed` is its only source of randomness. Give each client a different one.
    ///
    /// # Errors
    ///
    /// If the settings contradict each other, or hold an address map or a resolver. The driver
    /// does its own dialling, so those would be ignored.
    pub fn new(config: Config, seed: u64) -> Result<Self, Error> {
        if config.steers_dials() {
            return Err(Error::config("a bare engine's driver maps and resolves addresses itself"));
        }
        Self::sharing(config, seed, Turn::default())
    }

    /// An engine that refreshes in `turn` with the others of its client.
    pub(crate) fn sharing(config: Config, seed: u64, turn: Turn) -> Result<Self, Error> {
        config.validate()?;
        let mut announcements = Subscriptions::new(Audience::Sentinels);
        let listener = announcements.open();
        let mut engine = Self {
            dispatcher: Dispatcher::new(&config),
            discovery: Discovery::new(turn),
            vestibule: Vestibule::default(),
            catalog: Catalog::default(),
            cache: config.cache.clone().map(Cache::new),
            subscriptions: Subscriptions::new(Audience::DataNodes),
            announcements: (announcements, listener),
            life: Life::Open,
            farewell: Error::closed(),
            cx: Context::new(config, seed),
        };
        if let Deployment::Sentinel(_) = engine.cx.config.deployment {
            engine.pubsub(Audience::Sentinels).subscribe(
                listener,
                Discovery::topics().into(),
                None,
            );
        }
        Ok(engine)
    }

    /// Starts a command, a pipeline or a transaction.
    #[inline]
    pub fn submit(&mut self, now: Instant, work: impl Into<Work>, options: &Options) -> CallId {
        self.submit_work(now, work.into(), options)
    }

    fn submit_work(&mut self, now: Instant, work: Work, options: &Options) -> CallId {
        let (id, open) = self.register(now, work, options);
        if open {
            self.advance(id);
        }
        self.settle();
        id
    }

    /// Starts a call that ends when the engine knows its servers, or has tried every seed in vain.
    pub fn ready(&mut self, now: Instant) -> CallId {
        let patient = Options::new().timeout(core::time::Duration::MAX);
        let (id, open) = self.register(now, cmd("PING").into(), &patient);
        match self.dispatcher.router.topology {
            Some(_) => self.dispatcher.ledger.resolve(id, Ok(Value::Null), &mut self.cx),
            None => self.vestibule.watchers.extend(open.then_some(id)),
        }
        id
    }

    /// The result of a call, if it has one. The call is then forgotten.
    pub fn take(&mut self, call: CallId) -> Option<Completion> {
        if !self.claim(call) {
            return None;
        }
        let calls = &mut self.dispatcher.ledger.calls;
        Some(Completion::new(calls.remove(call)?, |list| calls.recycle(list)))
    }

    /// Whether [`take`](Self::take) has a result for the call.
    #[inline]
    pub fn is_finished(&self, call: CallId) -> bool {
        self.dispatcher
            .ledger
            .calls
            .get(call)
            .is_some_and(|it| it.unfinished == 0 && it.owner == Owner::User)
    }

    /// Like [`is_finished`](Self::is_finished), for a caller who then needs no completion to say so.
    #[inline]
    pub(crate) fn claim(&mut self, call: CallId) -> bool {
        let finished = self.is_finished(call);
        if finished && self.cx.completions.back() == Some(&call) {
            self.cx.completions.pop_back();
        }
        finished
    }

    /// Reads the topology again, as soon as the rate limit allows.
    pub fn refresh(&mut self, now: Instant) {
        self.step(now, |engine| engine.cx.notify(Notice::Stale(None)));
    }

    /// Forgets a call. What of it is not yet written never will be.
    pub fn cancel(&mut self, now: Instant, call: CallId) {
        if let Some(cancelled) =
            self.dispatcher.ledger.calls.get(call).filter(|it| it.owner == Owner::User)
        {
            if let Some(cache) = self.cache.as_mut() {
                cache.handle_write(cancelled);
            }
            self.vestibule.leave(call);
            self.step(now, |Self { dispatcher, cache, cx, .. }| {
                dispatcher.cancel(call, cx);
                if let Some(cache) = cache.as_mut() {
                    cache.handle_cancel(call, dispatcher, cx);
                }
            });
            // A closed engine takes no steps, but it holds results still.
            self.dispatcher.ledger.calls.remove(call);
        }
    }

    /// Gives a leased connection back to its pool.
    pub fn release(&mut self, now: Instant, lease: LeaseId) {
        self.step(now, |engine| engine.dispatcher.release(lease, &mut engine.cx));
    }

    /// A new subscriber, with no topics.
    pub fn open_subscription(&mut self) -> SubscriptionId {
        self.subscriptions.open()
    }

    /// Adds topics to a subscriber, and starts a call that ends when they are all being heard.
    ///
    /// The topics stay whatever becomes of that call.
    pub fn subscribe(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        topics: Vec<Topic>,
        options: &Options,
    ) -> CallId {
        let (call, _) = self.register(now, cmd("SUBSCRIBE").into(), options);
        self.step(now, |engine| {
            engine.pubsub(Audience::DataNodes).subscribe(id, topics, Some(call))
        });
        call
    }

    /// Takes topics from a subscriber.
    pub fn unsubscribe(&mut self, now: Instant, id: SubscriptionId, topics: Vec<Topic>) {
        self.step(now, |engine| engine.pubsub(Audience::DataNodes).unsubscribe(id, topics));
    }

    /// Ends a subscriber, and drops what it has not read.
    pub fn close_subscription(&mut self, now: Instant, id: SubscriptionId) {
        self.step(now, |engine| engine.pubsub(Audience::DataNodes).close(id));
    }

    /// Refuses new calls, lets the others finish, then closes every connection and asks to
    /// [`Stop`](Action::Stop). A call that could block for ever gets one request timeout more.
    pub fn close(&mut self, now: Instant) {
        if self.life == Life::Open {
            self.life = Life::Closing;
            self.dispatcher.ledger.calls.cap_deadlines(now + self.cx.config.request_timeout);
            self.step(now, |_| {});
        }
    }

    /// Fails every call and closes every connection, at once.
    pub fn abort(&mut self) {
        if mem::replace(&mut self.life, Life::Closed) == Life::Closed {
            return;
        }
        let (ledger, cx) = (&mut self.dispatcher.ledger, &mut self.cx);
        for call in Vec::from_iter(ledger.calls.pending().map(|(id, _)| id)) {
            ledger.abort(call, &self.farewell, cx);
        }
        ledger.network.shut_down(cx);
        cx.notices.clear();
        cx.actions.retain(|action| !matches!(action, Action::Dial(..) | Action::FetchCredentials));
        cx.actions.push_back(Action::Stop);
    }

    /// The dial that [`Action::Dial`] asked for succeeded.
    pub fn handle_connected(&mut self, now: Instant, connection: ConnectionId) {
        self.on_link(now, connection, |dispatcher, link, cx| {
            let order = dispatcher.ledger.network.handle_connected(link, cx);
            dispatcher.obey(order, cx);
        });
    }

    /// A dial failed, or a connection ended. The engine answers with an [`Action::Close`].
    pub fn handle_closed(&mut self, now: Instant, connection: ConnectionId, error: Error) {
        self.on_link(now, connection, |dispatcher, link, cx| dispatcher.close(link, error, cx));
    }

    /// Bytes were appended to `input`. Keep what the engine leaves in it, and append to that.
    pub fn handle_bytes(&mut self, now: Instant, connection: ConnectionId, input: &mut BytesMut) {
        if !input.is_empty() {
            self.on_link(now, connection, |dispatcher, link, cx| {
                dispatcher.handle_bytes(link, input, cx)
            });
        }
    }

    /// The socket would not take all of `out`, because it is full or has failed.
    ///
    /// The engine takes back the commands that it saw nothing of, so that they are not written
    /// late, nor thought to have been. When the socket has room, write what is left and go back to
    /// [`poll_transmit`](Self::poll_transmit).
    pub fn handle_blocked(&mut self, now: Instant, connection: ConnectionId, out: &mut Transmit) {
        if out.stamp == Some(connection.stamp()) {
            self.on_link(now, connection, |dispatcher, link, cx| {
                dispatcher.handle_blocked(link, out, cx)
            });
        }
    }

    /// The provider answered [`Action::FetchCredentials`].
    pub fn handle_credentials(&mut self, now: Instant, answer: Result<Credentials, Error>) {
        self.step(now, |Self { dispatcher, cx, .. }| {
            let orders = dispatcher.ledger.network.handle_credentials(answer, cx);
            dispatcher.obey(orders, cx);
        });
    }

    /// Time has passed. It does no harm to say so early.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|at| at <= now.max(self.cx.now)) {
            self.step(now, |engine| {
                engine.cx.completions.shrink_to(1024);
                engine.expire();
                engine.dispatcher.handle_timeout(&mut engine.cx);
                engine.vestibule.sweep(&engine.dispatcher.ledger.calls);
                engine.settle();
                if engine.life != Life::Closed {
                    if let Some(cache) = &mut engine.cache {
                        cache.handle_timeout(&mut engine.dispatcher, &mut engine.cx);
                    }
                    engine.discovery.handle_timeout(&mut engine.dispatcher, &mut engine.cx);
                    engine.pubsub(Audience::DataNodes).handle_timeout();
                    engine.pubsub(Audience::Sentinels).handle_timeout();
                }
            });
        }
    }

    /// The next thing for the driver to do.
    #[inline]
    pub fn poll_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// Fills `out`, if it is empty, with what the connection should write. Returns whether it now
    /// holds anything. Write it at once: from here on, its commands may have run.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        out: &mut Transmit,
    ) -> bool {
        if out.is_empty() {
            out.stamp = Some(connection.stamp());
            self.on_link(now, connection, |dispatcher, link, cx| {
                dispatcher.poll_transmit(link, out, cx)
            });
        }
        !out.is_empty()
    }

    /// The next call that has got its result. It may have been taken or cancelled since.
    #[inline]
    pub fn poll_completion(&mut self) -> Option<CallId> {
        self.cx.completions.pop_front()
    }

    /// A subscriber's next message, or word of a gap.
    pub fn poll_message(&mut self, id: SubscriptionId) -> Option<Result<Message, Gap>> {
        self.subscriptions.poll_message(id)
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Any call may bring it forward.
    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        let subscriptions =
            self.subscriptions.poll_timeout().min(self.announcements.0.poll_timeout());
        let at =
            self.dispatcher.poll_timeout().min(self.discovery.poll_timeout()).min(subscriptions);
        (at != Instant::NEVER && self.life != Life::Closed).then_some(at)
    }

    /// Whether `poll_action` or `poll_completion` has anything.
    #[inline]
    pub fn has_output(&self) -> bool {
        !self.cx.actions.is_empty() || !self.cx.completions.is_empty()
    }

    /// Whether the engine has stopped for good.
    pub fn is_closed(&self) -> bool {
        self.life == Life::Closed
    }

    /// The deployment's shards; none until the first are found.
    pub fn shards(&self) -> &[Shard] {
        self.dispatcher.router.topology.as_ref().map_or(&[], Topology::shards)
    }

    /// Turns [`Action::Report`] on or off.
    pub fn report_events(&mut self, enabled: bool) {
        self.cx.reporting = enabled;
    }

    /// A snapshot of the engine's state and counters.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::of(&self.dispatcher.ledger.network);
        stats.refreshes = self.discovery.rounds;
        if let Some(cache) = &self.cache {
            (stats.cache_hits, stats.cache_misses, stats.cache_bytes) =
                (cache.hits, cache.misses, cache.bytes);
        }
        stats
    }

    /// Enters a user's call. Returns whether it may go ahead.
    #[inline]
    fn register(&mut self, now: Instant, work: Work, options: &Options) -> (CallId, bool) {
        self.cx.now = self.cx.now.max(now);
        let ledger = &mut self.dispatcher.ledger;
        let id = work.enter(&mut ledger.calls, Owner::User, now, options, &self.cx);
        if self.life != Life::Open {
            ledger.resolve(id, Err(self.farewell.clone()), &mut self.cx);
        }
        (id, self.life == Life::Open)
    }

    /// Takes a call as far as it can go: to a node, unless it must first wait for the topology, a
    /// lookup or the cache.
    #[inline]
    fn advance(&mut self, id: CallId) {
        let Self { dispatcher, cx, .. } = self;
        let Some(call) = dispatcher.ledger.calls.get(id).filter(|call| call.unfinished > 0) else {
            return;
        };
        if dispatcher.router.topology.is_none() {
            if !self.vestibule.admit(id, &dispatcher.ledger.calls, cx.config.queue_bytes) {
                let error = Error::new(
                    ErrorKind::QueueFull,
                    "too much is waiting for the first connection",
                );
                dispatcher.ledger.resolve(id, Err(error), cx);
            }
        } else if (call.plain || self.catalog.describe(id, dispatcher, cx))
            && !self.cache.as_mut().is_some_and(|cache| cache.serve(id, dispatcher, cx))
        {
            dispatcher.start(id, cx);
        }
    }

    /// Ends the calls whose deadlines have passed.
    fn expire(&mut self) {
        let calls = &mut self.dispatcher.ledger.calls;
        let expired = calls.handle_timeout(self.cx.now).into_iter();
        let is_own = |&id: &CallId| calls.get(id).is_some_and(|call| call.owner != Owner::User);
        // The engine's own go first, since they can tell the callers who wait on them the cause.
        let batches: [Vec<_>; 2] = expired.partition(is_own).into();
        for batch in batches {
            for id in batch {
                self.dispatcher.expire(id, self.discovery.failure(), &mut self.cx);
            }
            self.settle();
        }
    }

    /// Runs `change` at `now`, and everything that follows from it.
    #[inline]
    fn step(&mut self, now: Instant, change: impl FnOnce(&mut Self)) {
        self.cx.now = self.cx.now.max(now);
        if self.life != Life::Closed {
            change(self);
            self.settle();
        }
    }

    #[inline]
    fn on_link(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        change: impl FnOnce(&mut Dispatcher, network::LinkId, &mut Context),
    ) {
        if let Some(link) = self.dispatcher.ledger.network.resolve(connection) {
            self.step(now, |engine| change(&mut engine.dispatcher, link, &mut engine.cx));
        }
    }

    /// Passes notices between the state machines until none has anything more to say.
    #[inline]
    fn settle(&mut self) {
        if !self.cx.notices.is_empty() || self.dispatcher.can_resume() || self.life == Life::Closing
        {
            self.pass_notices();
        }
    }

    fn pass_notices(&mut self) {
        while self.life != Life::Closed {
            match self.cx.notices.pop_front() {
                Some(notice) => self.handle_notice(notice),
                None if self.dispatcher.resume(&mut self.cx) => {}
                None => break,
            }
        }
        if self.life == Life::Closing
            && !self.dispatcher.ledger.calls.pending().any(|(_, it)| it.owner == Owner::User)
        {
            self.abort();
        }
    }

    fn handle_notice(&mut self, notice: Notice) {
        let Self { dispatcher, cx, discovery, subscriptions, cache, .. } = self;
        let (announcements, listener) = (&mut self.announcements.0, self.announcements.1);
        match notice {
            Notice::Answered(id) => self.handle_answer(id),
            Notice::Wrote(id) => {
                if let (Some(cache), Some(call)) = (cache, dispatcher.ledger.calls.get(id)) {
                    cache.handle_write(call);
                }
            }
            Notice::Push(node, Purpose::Subscriber, items)
                if dispatcher.router.sentinels.contains(&node) =>
            {
                announcements.handle_push(&node, &items, cx);
            }
            Notice::Push(node, Purpose::Subscriber, items) => {
                subscriptions.handle_push(&node, &items, cx)
            }
            Notice::Push(node, _, items) => {
                if let Some(cache) = cache {
                    cache.handle_push(&node, &items);
                }
            }
            Notice::Disconnected(node, Purpose::Subscriber) => {
                subscriptions.handle_disconnected(&node, cx.now);
                announcements.handle_disconnected(&node, cx.now);
            }
            Notice::Disconnected(node, _) => {
                if let Some(cache) = cache {
                    cache.forget_node(&node);
                }
            }
            Notice::Suspect(node) => {
                let Some(node) = dispatcher.ledger.network.nodes.get(node) else { return };
                if let Some(cache) = cache.as_mut() {
                    cache.forget_node(&node.address);
                }
                subscriptions.handle_change(cx.now);
                discovery.handle_suspect(&node.address.clone(), dispatcher, cx);
                dispatcher.reroute(cx);
            }
            Notice::Stale(hint) => discovery.handle_stale(hint, dispatcher, cx),
            Notice::Rerouted => {
                subscriptions.handle_change(cx.now);
                announcements.handle_change(cx.now);
                if dispatcher.router.topology.is_some() {
                    self.open_vestibule(Ok(()));
                }
            }
            Notice::Vacancy(node) => Lender::handle_vacancy(node, &mut dispatcher.ledger, cx),
        }
        while let Some(item) = self.announcements.0.poll_message(listener) {
            let text = item.as_ref().ok().map(|message| &message.payload()[..]);
            self.discovery.handle_announcement(text, &mut self.dispatcher, &mut self.cx);
        }
    }

    fn handle_answer(&mut self, id: CallId) {
        let Self { dispatcher, cx, .. } = self;
        let Some(answer) = dispatcher.ledger.calls.remove(id) else { return };
        match answer.owner {
            Owner::User => {}
            Owner::Discovery => {
                if self.discovery.handle_answer((id, answer), dispatcher, cx)
                    && let Some(error) = self.discovery.failure()
                {
                    self.open_vestibule(Err(error.clone()));
                }
            }
            Owner::Subscriptions(audience) => {
                self.pubsub(audience).handle_answer(id, answer.into_result());
            }
            Owner::Catalog => {
                for waiter in self.catalog.handle_answer(id, answer.into_result(), dispatcher, cx) {
                    self.advance(waiter);
                }
            }
            Owner::Cache => {
                if let Some(cache) = &mut self.cache {
                    cache.handle_answer(id, answer, dispatcher, cx);
                }
            }
        }
    }

    /// Tells those who wait for the topology how a round went.
    fn open_vestibule(&mut self, result: Result<(), Error>) {
        let (ledger, cx) = (&mut self.dispatcher.ledger, &mut self.cx);
        for watcher in mem::take(&mut self.vestibule.watchers) {
            ledger.resolve(watcher, result.clone().map(|()| Value::Null), cx);
        }
        match result {
            Ok(()) => self.vestibule.drain().for_each(|call| self.advance(call)),
            Err(error) if error.is_lasting() && !cx.config.has_provider() => {
                self.vestibule
                    .drain()
                    .for_each(|call| ledger.resolve(call, Err(error.clone()), cx));
            }
            Err(_) => {}
        }
    }

    fn pubsub(&mut self, audience: Audience) -> PubSub<'_> {
        let state = match audience {
            Audience::DataNodes => &mut self.subscriptions,
            Audience::Sentinels => &mut self.announcements.0,
        };
        PubSub { state, dispatcher: &mut self.dispatcher, cx: &mut self.cx }
    }
}

/// What the handle's scans, subscriptions and spans need besides.
#[cfg(feature = "std")]
impl Engine {
    /// Like [`abort`](Self::abort), with `reason` in every error, unless it has closed already.
    pub(crate) fn abort_because(&mut self, reason: &'static str) {
        if self.life != Life::Closed {
            self.farewell = Error::new(ErrorKind::Closed, reason);
            self.abort();
        }
    }

    /// How many calls have been submitted and not yet taken.
    pub(crate) fn calls(&self) -> usize {
        self.dispatcher.ledger.calls.len()
    }

    pub(crate) fn topology(&self) -> Option<&Topology> {
        self.dispatcher.router.topology.as_ref()
    }

    pub(crate) fn is_subscribed(&self, id: SubscriptionId, topic: &Topic) -> bool {
        self.subscriptions.has(id, topic)
    }

    /// The server that answered a finished call, if just one did.
    pub(crate) fn witness(&self, call: CallId) -> Option<Witness> {
        let node = self.dispatcher.ledger.answered_by(call)?;
        Some(Witness { address: node.address.clone(), reconnects: node.counters.reconnects })
    }

    /// Starts a call that does nothing but time out, after about `span`.
    pub(crate) fn pause(&mut self, now: Instant, span: core::time::Duration) -> CallId {
        let span = crate::time::jitter(span, self.cx.rng.u32(..));
        self.register(now, cmd("PING").into(), &Options::new().timeout(span)).0
    }
}

/// A server, told apart from any process that had its address before a lost connection.
#[cfg(feature = "std")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Witness {
    pub(crate) address: crate::Address,
    reconnects: u64,
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("life", &self.life)
            .field("shards", &self.shards())
            .finish_non_exhaustive()
    }
}
