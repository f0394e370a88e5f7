//! The whole client, less its IO: submit, route, wait, retry, refresh, complete.
//!
//! Most programs use a runtime crate, which drives an [`Engine`] for them. This module is for
//! putting one in an event loop of your own.

// Each module uses only those above it.
mod ids;

mod output;

mod credentials;

mod context;

mod request;

mod nodes;

mod router;

mod dispatch;

mod cache;
mod command_info;
mod discovery;
mod members;
mod monitor;
mod pubsub;
mod startup;

mod parts;

#[cfg(feature = "sim")]
mod audit;

// These two run outside the engine, and use only `ids` and `request`.
mod check_and_set;
mod scan;

#[cfg(test)]
mod tests;

use alloc::{sync::Arc, vec::Vec};
use core::{fmt, mem, time::Duration};

use bytes::BytesMut;
pub use check_and_set::{CheckAndSet, CheckAndSetStep};
pub use ids::{CallId, ConnectionId, LeaseId, SubscriptionId};
pub use output::{
    Action, Counters, Dial, DialProgress, Event, Latency, Message, NodeRole, NodeStats, Stats,
};
pub use pubsub::{Gap, Topic};
pub use request::{Completion, Confirmation, Pipeline, Replies, Ticket, Transaction, Work};
pub use scan::{ScanStep, Scanner};

use self::context::{Context, Notice};
use self::discovery::RefreshLock;
use self::dispatch::{Call, Dispatcher, Owner};
use self::parts::Parts;
use self::request::Signal;
use crate::config::Credentials;
use crate::connection::STALL;
pub use crate::connection::Transmit;
use crate::time::earliest;
use crate::topology::{Shard, Topology};
use crate::{Address, Config, Error, Instant, Options};

/// A timer that is later than this shows that the process was stopped, as a serverless function is.
const GAP: Duration = Duration::from_millis(500);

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
/// if engine.poll_stall(now)                        // read every socket
/// engine.handle_timeout(now)
/// while let Some(action) = engine.poll_action()    // dial, close, or note a wish to write
/// while engine.poll_transmit(now, id, &mut out)    // write; if it blocks, handle_blocked
/// while let Some(call) = engine.poll_completion()  // engine.take(call)
/// wait for a socket or for engine.poll_timeout()   // then handle_bytes, handle_closed, ...
/// ```
///
/// No method takes long, however many calls there are. What concerns a crowd of them is done in several
/// steps, and `poll_timeout` is due at once until it is over.
///
/// The methods may be called in any order, and with ids that are out of date. The `event_loop`
/// example is a whole driver, and the one in `handle` uses nothing that is not offered here.
///
/// What takes several calls in turn is a state machine of its own: [`CheckAndSet`] and [`Scanner`].
pub struct Engine {
    cx: Context,
    dispatcher: Dispatcher,
    parts: Parts,
    state: State,
    /// The overdue deadline that [`poll_stall`](Self::poll_stall) last reported.
    reported_stall: Option<Instant>,
    #[cfg(feature = "sim")]
    audits: audit::Schedule,
}

#[derive(Debug)]
enum State {
    Open,
    /// These calls are being let finish.
    Closing(Vec<CallId>),
    /// Calls fail with this.
    Closed(Error),
}

/// What a cancelled call held, from [`Engine::withdraw`]. There is nothing to do with it but drop it.
#[derive(Debug)]
pub struct Withdrawn {
    _call: Option<Call>,
}

/// Setting up and shutting down.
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
        config.validate()?;
        Ok(Self::with_lock(Arc::new(config), seed, RefreshLock::default()))
    }

    /// A new engine with this one's settings, for spreading one client over several threads.
    ///
    /// Siblings share nothing but a turn at reading the topology, so that together they refresh one
    /// at a time. Say how many there will be with [`Config::engines`].
    pub fn sibling(&self, seed: u64) -> Self {
        let mut sibling =
            Self::with_lock(self.cx.shared_config().clone(), seed, self.parts.refresh_lock());
        if self.cx.rotates_credentials() {
            sibling.rotate_credentials();
        }
        sibling
    }

    fn with_lock(config: Arc<Config>, seed: u64, lock: RefreshLock) -> Self {
        let (mut cx, mut dispatcher) = (Context::new(config, seed), Dispatcher::default());
        let parts = Parts::new(lock, &mut dispatcher, &mut cx);
        Self {
            cx,
            dispatcher,
            parts,
            state: State::Open,
            reported_stall: None,
            #[cfg(feature = "sim")]
            audits: audit::Schedule::default(),
        }
    }

    /// Turns [`Action::FetchCredentials`] on, for a driver that gets rotating credentials itself.
    ///
    /// The engine then asks as it would ask a [provider](Config::credentials_provider).
    pub fn rotate_credentials(&mut self) {
        self.cx.rotate_credentials();
    }

    /// Turns [`Action::Report`] on or off.
    pub fn report_events(&mut self, enabled: bool) {
        self.cx.report_events(enabled);
    }

    /// Refuses new calls, lets the others finish, then closes every connection and asks to
    /// [`Stop`](Action::Stop). A blocking command is ended at once, and fails unless it has been served.
    pub fn close(&mut self, now: Instant) {
        if let State::Open = self.state {
            self.state = State::Closing(self.dispatcher.pending_user_calls());
            self.step(now, |it| it.dispatcher.begin_closing(&mut it.cx));
        }
    }

    /// Fails every call and closes every connection, at once.
    pub fn abort(&mut self) {
        self.abort_with(Error::closed());
    }

    /// Like [`abort`](Self::abort), with `error` for every call, now and later. It does nothing to
    /// an engine that has closed.
    pub fn abort_with(&mut self, error: Error) {
        if !self.is_closed() {
            self.state = State::Closed(error.clone());
            self.dispatcher.shut_down(&error, &mut self.cx);
            self.cx.stop();
        }
    }

    /// Whether the engine has stopped for good.
    #[inline]
    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed(_))
    }
}

/// Calls.
impl Engine {
    /// Starts a command, a pipeline or a transaction.
    #[inline]
    pub fn submit(&mut self, now: Instant, work: impl Into<Work>, options: &Options) -> CallId {
        self.submit_work(now, work.into(), options)
    }

    fn submit_work(&mut self, now: Instant, work: Work, options: &Options) -> CallId {
        self.begin_step(now);
        let Self { cx, dispatcher, state, .. } = self;
        let command = work.as_ordinary().filter(|_| matches!(state, State::Open));
        let id = match command.and_then(|it| dispatcher.direct_route(it, options, cx)) {
            Some(route) => dispatcher.submit_direct(work, route, now, cx),
            None => self.start(now, work, options),
        };
        self.settle();
        id
    }

    #[inline(never)]
    fn start(&mut self, now: Instant, work: Work, options: &Options) -> CallId {
        let Self { cx, dispatcher, parts, state, .. } = self;
        let id = dispatcher.register(work, Owner::User, now, options, cx);
        match state {
            State::Open => parts.start(id, dispatcher, cx),
            State::Closing(_) => dispatcher.resolve(id, Err(Error::closed()), cx),
            State::Closed(error) => dispatcher.resolve(id, Err(error.clone()), cx),
        }
        id
    }

    /// Starts a call that ends when the engine knows its servers, or has tried every seed in vain.
    pub fn ready(&mut self, now: Instant) -> CallId {
        let (work, options) = Work::ready();
        self.submit_work(now, work, &options)
    }

    /// Starts a call that finds every node of the deployment: see [`Completion::into_nodes`].
    ///
    /// A cluster is asked afresh, so unlike [`shards`](Self::shards) this has nodes that have only just
    /// joined, and those that own no slot.
    pub fn list_nodes(&mut self, now: Instant, options: &Options) -> CallId {
        self.submit_work(now, Work::signal(Signal::Members), options)
    }

    /// Whether [`take`](Self::take) has a result for the call.
    #[inline]
    pub fn is_finished(&self, call: CallId) -> bool {
        self.dispatcher.call(call).is_some_and(|it| it.is_finished() && it.owner() == Owner::User)
    }

    /// The node that answered a finished call, if one node answered all of it.
    pub fn answered_by(&self, call: CallId) -> Option<&Address> {
        self.dispatcher.answered_by(call).filter(|_| self.is_finished(call))
    }

    /// The result of a call, if it has one. The call is then forgotten.
    pub fn take(&mut self, call: CallId) -> Option<Completion> {
        if !self.is_finished(call) {
            return None;
        }
        self.cx.retract_completion(call);
        self.dispatcher.take(call, &self.cx)
    }

    /// Forgets a call. What of it is not yet written never will be.
    pub fn cancel(&mut self, now: Instant, call: CallId) {
        self.withdraw(now, call);
    }

    /// Like [`cancel`](Self::cancel), for an engine behind a lock. Drop the result after unlocking: a
    /// long pipeline takes a while to free, and a large argument's owner can run any code.
    pub fn withdraw(&mut self, now: Instant, call: CallId) -> Withdrawn {
        let mut held = None;
        match self.dispatcher.call(call).map(|it| it.owner()) {
            Some(Owner::User) if self.is_closed() => held = self.dispatcher.forget(call),
            Some(Owner::User) => {
                self.step(now, |it| held = it.parts.cancel(call, &mut it.dispatcher, &mut it.cx))
            }
            _ => {}
        }
        Withdrawn { _call: held }
    }

    /// Gives a leased connection back to its pool.
    pub fn release(&mut self, now: Instant, lease: LeaseId) {
        self.step(now, |it| it.dispatcher.release(lease, &mut it.cx));
    }

    /// Reads the topology again, as soon as the rate limit allows.
    pub fn refresh(&mut self, now: Instant) {
        self.step(now, |it| it.cx.notify(Notice::Stale(None)));
    }

    /// The deployment's shards; none until the first are found.
    pub fn shards(&self) -> &[Shard] {
        self.dispatcher.topology().map_or(&[], Topology::shards)
    }

    /// A snapshot of the engine's state and counters.
    pub fn stats(&self) -> Stats {
        let mut stats = self.dispatcher.stats();
        self.parts.add_stats(&mut stats);
        stats
    }
}

/// Subscriptions.
impl Engine {
    /// A new subscriber, with no topics.
    pub fn open_subscription(&mut self) -> SubscriptionId {
        self.parts.subscriptions_mut().open()
    }

    /// Adds topics to a subscriber, and starts a call that ends when they are all being heard.
    ///
    /// The topics stay whatever becomes of that call, unless it fails at once.
    pub fn subscribe(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        topics: Vec<Topic>,
        options: &Options,
    ) -> CallId {
        let call = self.submit_work(now, Work::signal(Signal::Subscribed), options);
        self.step(now, |Self { parts, dispatcher, cx, .. }| {
            parts.subscriptions_mut().subscribe(id, topics, Some(call), dispatcher, cx)
        });
        call
    }

    /// Whether a subscriber has a topic, be it confirmed yet or not.
    pub fn is_subscribed(&self, id: SubscriptionId, topic: &Topic) -> bool {
        self.parts.subscriptions().has(id, topic)
    }

    /// Takes topics from a subscriber.
    pub fn unsubscribe(&mut self, now: Instant, id: SubscriptionId, topics: Vec<Topic>) {
        self.step(now, |Self { parts, dispatcher, cx, .. }| {
            parts.subscriptions_mut().unsubscribe(id, topics, dispatcher, cx)
        });
    }

    /// Ends a subscriber, and drops what it has not read.
    pub fn close_subscription(&mut self, now: Instant, id: SubscriptionId) {
        self.step(now, |it| it.parts.subscriptions_mut().close(id, &mut it.dispatcher, &mut it.cx));
    }
}

/// Facts, from the driver.
impl Engine {
    /// The dial that [`Action::Dial`] asked for succeeded.
    pub fn handle_connected(&mut self, now: Instant, connection: ConnectionId) {
        self.step(now, |it| it.dispatcher.handle_connected(connection, &mut it.cx));
    }

    /// A dial has come this far. A driver that resolves names or speaks TLS should say so: errors then
    /// name the step that was slow, and a server that is only busy is not dialled again and again.
    pub fn handle_dial_progress(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        progress: DialProgress,
    ) {
        self.step(now, |it| it.dispatcher.handle_dial_progress(connection, progress));
    }

    /// A dial failed, or a connection ended. The engine answers with an [`Action::Close`].
    pub fn handle_closed(&mut self, now: Instant, connection: ConnectionId, error: Error) {
        self.step(now, |it| it.dispatcher.handle_closed(connection, error, &mut it.cx));
    }

    /// Bytes were appended to `input`. Keep what the engine leaves in it, and append to that.
    pub fn handle_bytes(&mut self, now: Instant, connection: ConnectionId, input: &mut BytesMut) {
        if !input.is_empty() {
            self.step(now, |it| it.dispatcher.handle_bytes(connection, input, &mut it.cx));
        }
    }

    /// The socket would not take all of `out`, because it is full or has failed.
    ///
    /// The engine takes back the commands that it saw nothing of, so that they are not written
    /// late, nor thought to have been. When the socket has room, write what is left and go back to
    /// [`poll_transmit`](Self::poll_transmit).
    pub fn handle_blocked(&mut self, now: Instant, connection: ConnectionId, out: &mut Transmit) {
        if out.belongs_to(connection.serial) {
            self.step(now, |it| it.dispatcher.handle_blocked(connection, out, &mut it.cx));
        }
    }

    /// The provider answered [`Action::FetchCredentials`].
    pub fn handle_credentials(&mut self, now: Instant, answer: Result<Credentials, Error>) {
        self.step(now, |Self { dispatcher, cx, .. }| {
            let new = cx.handle_credentials(answer);
            dispatcher.handle_credentials(new.as_ref());
        });
    }

    /// Time has passed. It does no harm to say so early.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|at| at <= now.max(self.cx.now())) {
            self.step(now, |it| it.parts.handle_timeout(&mut it.dispatcher, &mut it.cx));
        }
    }
}

/// Work, for the driver.
impl Engine {
    /// The next thing for the driver to do.
    #[inline]
    pub fn poll_action(&mut self) -> Option<Action> {
        self.cx.poll_action()
    }

    /// Whether to read the socket before the next [`poll_transmit`](Self::poll_transmit), even if it
    /// has not been reported readable. Each call that is submitted can change the answer.
    ///
    /// That read finds a connection that the server has closed, before a write is put in doubt on
    /// it. When all that is queued could be sent again, the system call is spared.
    #[inline]
    pub fn should_read_first(&self, connection: ConnectionId) -> bool {
        self.dispatcher.has_unrepeatable(connection)
    }

    /// Whether to let the callers that are ready to run do so, before acting on the connection's
    /// [`Action::Write`].
    ///
    /// The server is still at work on earlier requests, and what those callers submit then shares
    /// one system call. Never wait for callers that are not ready.
    #[inline]
    pub fn should_gather(&self, connection: ConnectionId) -> bool {
        self.dispatcher.is_behind(connection)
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
            out.assign_to(connection.serial);
            self.step(now, |it| it.dispatcher.poll_transmit(connection, out, &mut it.cx));
        }
        !out.is_empty()
    }

    /// The next call that has got its result. It may have been taken or cancelled since.
    #[inline]
    pub fn poll_completion(&mut self) -> Option<CallId> {
        self.cx.poll_completion()
    }

    /// A subscriber's next message, or word of a gap.
    pub fn poll_message(&mut self, id: SubscriptionId) -> Option<Result<Message, Gap>> {
        self.parts.subscriptions_mut().poll_message(id)
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Any call may bring it forward.
    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers =
            [self.cx.poll_timeout(), self.dispatcher.poll_timeout(), self.parts.poll_timeout()];
        earliest(timers).filter(|_| !self.is_closed())
    }

    /// Whether the process seems to have been stopped or starved. If so, read every socket, be it
    /// reported readable or not, before [`handle_timeout`](Self::handle_timeout).
    ///
    /// Otherwise replies that came in the meantime could be taken for silence. Each stall is
    /// reported once.
    #[inline]
    pub fn poll_stall(&mut self, now: Instant) -> bool {
        let overdue = self.poll_timeout().filter(|&due| due + STALL < now);
        overdue.is_some() && mem::replace(&mut self.reported_stall, overdue) != overdue
    }

    /// Whether `poll_action` or `poll_completion` has anything.
    #[inline]
    pub fn has_output(&self) -> bool {
        self.cx.has_output()
    }
}

impl Engine {
    /// Runs `change` at `now`, and everything that follows from it.
    #[inline]
    fn step(&mut self, now: Instant, change: impl FnOnce(&mut Self)) {
        self.begin_step(now);
        if !self.is_closed() {
            change(self);
            self.settle();
        }
    }

    #[inline]
    fn begin_step(&mut self, now: Instant) {
        let may_have_stopped = self.cx.now() + GAP < now;
        self.cx.begin_step(now);
        if may_have_stopped {
            self.check_for_gap();
        }
    }

    /// It comes before anything else, since a caller can reach the engine before its driver does.
    #[cold]
    fn check_for_gap(&mut self) {
        if self.poll_timeout().is_some_and(|due| due + GAP < self.cx.now()) {
            self.parts.handle_gap(&mut self.dispatcher, &mut self.cx);
        }
    }

    #[inline]
    fn settle(&mut self) {
        if self.is_closed() {
            return self.cx.discard_notices();
        }
        self.parts.settle(&mut self.dispatcher, &mut self.cx);
        if let State::Closing(_) = self.state {
            self.stop_if_finished();
        }
        #[cfg(feature = "sim")]
        self.audit();
    }

    #[cold]
    fn stop_if_finished(&mut self) {
        let State::Closing(calls) = &mut self.state else { return };
        while calls.pop_if(|call| !self.dispatcher.is_pending(*call)).is_some() {}
        if calls.is_empty() {
            self.abort();
        }
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("state", &self.state)
            .field("shards", &self.shards())
            .finish_non_exhaustive()
    }
}
