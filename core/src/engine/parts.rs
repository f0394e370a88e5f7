//! The state machines above the dispatcher, and the passing of notices between them.
//!
//! None of them knows of another. What one must learn from another goes through here.

use alloc::{collections::VecDeque, vec::Vec};

use super::cache::Cache;
use super::command_info::CommandInfo;
use super::context::{Context, Notice};
use super::discovery::{Discovery, RefreshLock};
use super::dispatch::{Call, Dispatcher, Owner};
use super::ids::{CallId, SubscriptionId};
use super::members::MemberLookup;
use super::monitor::Monitor;
use super::output::Stats;
use super::pubsub::{Subscriptions, Topic};
use super::request::{Kind, Signal, Via};
use super::startup::StartupQueue;
use crate::config::{Deployment, WhenDown};
use crate::connection::Purpose;
use crate::time::earliest;
use crate::{Address, Instant};

#[derive(Debug)]
pub(super) struct Parts {
    startup: StartupQueue,
    discovery: Discovery,
    monitor: Monitor,
    members: MemberLookup,
    command_info: CommandInfo,
    cache: Option<Cache>,
    subscriptions: Subscriptions,
    /// The engine's own subscriptions to its sentinels.
    announcements: Subscriptions,
    /// Their one subscriber.
    listener: SubscriptionId,
    /// Users' calls that have waited for something, and may now start.
    released: VecDeque<CallId>,
}

impl Parts {
    pub(super) fn new(lock: RefreshLock, dispatcher: &mut Dispatcher, cx: &mut Context) -> Self {
        let mut announcements = Subscriptions::new(Owner::Announcements);
        let listener = announcements.open();
        if let Deployment::Sentinel(_) = cx.config().deployment {
            let topics = Discovery::CHANNELS.map(Topic::channel).into();
            announcements.subscribe(listener, topics, None, dispatcher, cx);
        }
        Self {
            startup: StartupQueue::default(),
            discovery: Discovery::new(lock),
            monitor: Monitor::default(),
            members: MemberLookup::default(),
            command_info: CommandInfo::default(),
            cache: cx.config().cache.as_ref().map(Cache::new),
            subscriptions: Subscriptions::new(Owner::Subscriptions),
            announcements,
            listener,
            released: VecDeque::new(),
        }
    }

    pub(super) fn refresh_lock(&self) -> RefreshLock {
        self.discovery.lock()
    }

    pub(super) fn subscriptions(&self) -> &Subscriptions {
        &self.subscriptions
    }

    pub(super) fn subscriptions_mut(&mut self) -> &mut Subscriptions {
        &mut self.subscriptions
    }

    pub(super) fn add_stats(&self, stats: &mut Stats) {
        stats.refreshes = self.discovery.rounds();
        self.cache.iter().for_each(|cache| cache.add_stats(stats));
    }

    /// Takes a user's call as far as it can go: to a node, unless it must first wait for the
    /// topology, a lookup or the cache.
    #[inline]
    pub(super) fn start(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(call) = dispatcher.call(id).filter(|call| !call.is_finished()) else { return };
        match call.kind() {
            Kind::Signal(Signal::Ready) => self.startup.watch(id, dispatcher, cx),
            Kind::Signal(Signal::Backoff { refresh }) => {
                dispatcher.cap_deadline(id, cx.after_jittered(call.deadline() - call.started()));
                if refresh {
                    self.discovery.handle_stale(None, dispatcher, cx);
                }
            }
            Kind::Commands | Kind::Batch(_)
                if call.requests().is_plain() && dispatcher.topology().is_some() =>
            {
                self.serve(id, dispatcher, cx)
            }
            _ => self.prepare(id, dispatcher, cx),
        }
    }

    /// The rest of [`start`](Self::start), for a call that may have to wait for something first.
    fn prepare(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(call) = dispatcher.call(id) else { return };
        if call.policy().when_down == WhenDown::Fail
            && !matches!(call.via(), Via::Lease(_))
            && let Some(error) = self.discovery.failure().cloned().or_else(|| dispatcher.outage())
        {
            return dispatcher.resolve(id, Err(error), cx);
        }
        match call.kind() {
            Kind::Signal(Signal::Subscribed) if dispatcher.topology().is_none() => {
                self.startup.note_patience(id, dispatcher)
            }
            Kind::Signal(Signal::Subscribed) => {}
            _ if dispatcher.topology().is_none() => self.startup.push(id, dispatcher, cx),
            Kind::Signal(Signal::Members) => self.members.start(id, dispatcher, cx),
            _ if !self.command_info.describe(id, dispatcher, cx) => {}
            _ if dispatcher.call(id).is_some_and(Call::fans_out) => {
                self.members.start(id, dispatcher, cx)
            }
            _ => self.serve(id, dispatcher, cx),
        }
    }

    #[inline]
    fn serve(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if !self.cache.as_mut().is_some_and(|cache| cache.serve(id, dispatcher, cx)) {
            dispatcher.start(id, cx);
        }
    }

    /// Starts calls that have been waiting, as many as this step may.
    fn release(&mut self, calls: Vec<CallId>, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.released.extend(calls);
        while let Some(&id) = self.released.front() {
            if !cx.spend() {
                return;
            }
            self.released.pop_front();
            self.start(id, dispatcher, cx);
        }
        self.released.shrink_to_fit();
    }

    /// Forgets a user's call, wherever it waits, and gives it back.
    pub(super) fn cancel(
        &mut self,
        id: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Option<Call> {
        self.handle_write(id, dispatcher);
        let call = dispatcher.cancel(id, cx);
        self.handle_gone(id, dispatcher, cx);
        call
    }

    /// Tells the parts that a call no longer waits for anything.
    fn handle_gone(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.startup.handle_gone(id);
        self.subscriptions.handle_gone(id);
        self.cache.iter_mut().for_each(|cache| cache.handle_gone(id, dispatcher, cx));
    }

    /// Notes that the process has been stopped, so that no connection vouches for anything.
    pub(super) fn handle_gap(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        self.cache.iter_mut().for_each(Cache::clear);
        dispatcher.handle_gap(cx);
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.discovery.poll_timeout(),
            self.monitor.poll_timeout(),
            self.members.poll_timeout(),
            self.subscriptions.poll_timeout(),
            self.announcements.poll_timeout(),
        ])
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        cx.handle_timeout();
        self.expire_calls(dispatcher, cx);
        dispatcher.handle_timeout(cx);
        self.release(Vec::new(), dispatcher, cx);
        self.settle(dispatcher, cx);
        self.discovery.handle_timeout(dispatcher, cx);
        self.monitor.handle_timeout(dispatcher, cx);
        self.members.handle_timeout(dispatcher, cx);
        self.subscriptions.handle_timeout(dispatcher, cx);
        self.announcements.handle_timeout(dispatcher, cx);
    }

    fn expire_calls(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let overdue = dispatcher.overdue_calls(cx).into_iter();
        let is_own = |&id: &CallId| dispatcher.call(id).is_some_and(|it| it.owner() != Owner::User);
        // The engine's own go first, since they can tell the callers who wait on them the cause.
        let batches: [Vec<_>; 2] = overdue.partition(is_own).into();
        for batch in batches {
            for id in batch {
                dispatcher.expire(id, self.discovery.failure(), cx);
                self.handle_gone(id, dispatcher, cx);
            }
            self.settle(dispatcher, cx);
        }
    }

    /// Passes on notices, and runs deferred work, until there is none of either.
    #[inline]
    pub(super) fn settle(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        while cx.has_notices() || dispatcher.has_deferred() {
            match cx.poll_notice() {
                Some(notice) => self.handle_notice(notice, dispatcher, cx),
                None => dispatcher.run_deferred(cx),
            }
        }
    }

    fn handle_notice(&mut self, notice: Notice, dispatcher: &mut Dispatcher, cx: &mut Context) {
        match notice {
            Notice::Answered(id) => self.handle_answer(id, dispatcher, cx),
            Notice::Wrote(id) => self.handle_write(id, dispatcher),
            Notice::Push(node, Purpose::Subscriber, items) => {
                self.listening_to(&node, dispatcher).handle_push(&node, &items, cx)
            }
            Notice::Messages(node, messages) => {
                self.listening_to(&node, dispatcher).handle_messages(&node, &messages, cx)
            }
            Notice::Push(node, _, items) => {
                self.cache.iter_mut().for_each(|cache| cache.handle_push(&node, &items))
            }
            Notice::Unsubscribed(node) => {
                self.subscriptions.handle_disconnected(&node, cx.now());
                self.announcements.handle_disconnected(&node, cx.now());
            }
            Notice::Fetched(id, link) => {
                self.cache.iter_mut().for_each(|cache| cache.handle_fetched(id, link))
            }
            Notice::Untracked(link) => {
                self.cache.iter_mut().for_each(|cache| cache.handle_untracked(link))
            }
            Notice::Suspect(node) => {
                self.cache.iter_mut().for_each(|cache| cache.handle_lost_contact(&node));
                self.subscriptions.handle_change(cx.now());
                self.discovery.handle_suspect(&node, dispatcher, cx);
                self.members.handle_suspect(&node, dispatcher, cx);
                dispatcher.reroute(cx);
            }
            Notice::Unconfirmed => self.discovery.handle_unconfirmed(dispatcher, cx),
            Notice::OtherCluster(node, map) => {
                self.discovery.handle_other_cluster(&node, &map, dispatcher, cx)
            }
            Notice::Unsynced => self.monitor.handle_unsynced(cx),
            Notice::Stale(hint) => self.discovery.handle_stale(hint, dispatcher, cx),
            Notice::Rerouted => {
                self.subscriptions.handle_change(cx.now());
                self.announcements.handle_change(cx.now());
                if dispatcher.topology().is_some() {
                    self.monitor.start(dispatcher, cx);
                    let waiting = self.startup.handle_ready(dispatcher, cx);
                    self.release(waiting, dispatcher, cx);
                }
            }
        }
        while let Some(item) = self.announcements.poll_message(self.listener) {
            let message = item.as_ref().ok().map(|it| (it.channel(), &it.payload()[..]));
            self.discovery.handle_announcement(message, dispatcher, cx);
        }
    }

    fn listening_to(&mut self, node: &Address, dispatcher: &Dispatcher) -> &mut Subscriptions {
        match dispatcher.sentinels().contains(node) {
            true => &mut self.announcements,
            false => &mut self.subscriptions,
        }
    }

    /// Gives the result of one of the engine's own calls to the part that made it.
    fn handle_answer(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(owner) = dispatcher.call(id).map(|call| call.owner()) else { return };
        if let (Owner::Cache, Some(cache)) = (owner, &mut self.cache) {
            return cache.handle_answer(id, dispatcher, cx);
        }
        let Some(answer) = dispatcher.take(id, cx) else { return };
        match owner {
            Owner::User | Owner::Cache => {}
            Owner::Discovery => {
                if self.discovery.handle_answer(id, answer, dispatcher, cx)
                    && let Some(error) = self.discovery.failure()
                {
                    let failed = self.startup.handle_failure(error, cx);
                    failed.iter().for_each(|&id| self.subscriptions.handle_gone(id));
                    dispatcher.resolve_all(failed, Err(error.clone()), cx);
                }
            }
            Owner::Monitor => {
                if let Some(node) = self.monitor.handle_answer(id, answer, dispatcher, cx) {
                    self.discovery.distrust(node);
                }
            }
            Owner::Members => self.members.handle_answer(id, answer, dispatcher, cx),
            Owner::Subscriptions => {
                self.monitor.handle_subscribed(dispatcher, cx);
                self.subscriptions.handle_answer(id, answer.into_value(), dispatcher, cx)
            }
            Owner::Announcements => {
                self.announcements.handle_answer(id, answer.into_value(), dispatcher, cx)
            }
            Owner::CommandInfo => {
                let waiting =
                    self.command_info.handle_answer(id, answer.into_value(), dispatcher, cx);
                self.release(waiting, dispatcher, cx);
            }
        }
    }

    fn handle_write(&mut self, id: CallId, dispatcher: &Dispatcher) {
        if let (Some(cache), Some(call)) = (&mut self.cache, dispatcher.call(id)) {
            cache.handle_write(call);
        }
    }
}

#[cfg(feature = "sim")]
impl Parts {
    pub(super) fn audit(&self, dispatcher: &Dispatcher, cx: &Context) {
        ensure!(self.released.is_empty() || cx.will_resume(), "calls wait to be started");
        self.startup.audit(dispatcher);
        self.discovery.audit(dispatcher, cx);
        self.monitor.audit(dispatcher);
        self.members.audit(dispatcher);
        self.cache.iter().for_each(|cache| cache.audit(dispatcher));
        self.subscriptions.audit(dispatcher, cx);
        self.announcements.audit(dispatcher, cx);
    }
}
