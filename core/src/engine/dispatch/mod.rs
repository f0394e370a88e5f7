//! Getting each request to a node that will answer it, and its result back to its call.
//!
//! The [`Dispatcher`] owns the calls, the nodes and the router, and nothing else can change them.
//! Its methods are grouped by the step of a request's life:
//!
//! | file | step |
//! |---|---|
//! | `send` | planning a call, and queueing each request for a node |
//! | `direct` | the fast path of that, for one small command |
//! | `lend` | waiting for a pooled connection; leases |
//! | `write` | from a queue to a socket |
//! | `receive` | from a socket to a result |
//! | `confirm` | holding a write's result back until replicas have it |
//! | `retry` | refusals and lost connections, as `redirect::decide` rules |
//! | `links` | the same for a whole queue or connection |
//! | `bypass` | getting calls past a silent link or a large reply |
//! | `expire` | deadlines, cancelling and shutting down |
//! | `jobs` | any of those for a crowd of calls, spread over several steps |
//! | `finish` | results, and telling a call's owner |
//! | `topology` | what the other parts may see and set of the router |

#[cfg(feature = "sim")]
mod audit;
mod bypass;
mod call;
mod calls;
mod confirm;
mod direct;
mod expire;
mod finish;
mod jobs;
mod large_replies;
mod lend;
mod links;
mod receive;
mod retry;
mod send;
mod topology;
mod write;

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

pub(super) use call::{Call, Owner};

use self::calls::Calls;
use self::jobs::Job;
use self::large_replies::LargeReplies;
use super::context::Context;
use super::ids::{CallId, NodeId, RequestId};
use super::nodes::Nodes;
use super::output::Stats;
use super::request::{Completion, Observation, ServerIdentity, Via, Work};
use super::router::Router;
use crate::command::KnownScripts;
use crate::config::{WhenDown, WhenFull};
use crate::sorted::SortedSet;
use crate::time::earliest;
use crate::{Address, Command, Error, Instant, Options};

/// Room for more deferred work than this is given back after a burst.
const KEPT_DEFERRED: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Dispatcher {
    calls: Calls,
    nodes: Nodes,
    router: Router,
    /// Calls whose held requests are backing off.
    backoffs: SortedSet<(Instant, CallId)>,
    /// Requests that wait for a pool, by when they give up.
    pool_deadlines: VecDeque<(Instant, RequestId)>,
    deferred: VecDeque<Deferred>,
    jobs: VecDeque<Job>,
    scripts: KnownScripts,
    large_replies: LargeReplies,
    /// The engine is closing, so nothing may wait for data.
    is_closing: bool,
}

/// Work that is left until the present event has been dealt with in full.
#[derive(Debug)]
enum Deferred {
    /// The call has new requests.
    Route(CallId),
    /// Some of the call's held requests may be free to go.
    ReleaseHeld(CallId),
    /// The node's pool has room for a waiter.
    ServePool(NodeId),
}

impl Dispatcher {
    /// Makes a call of `work`, without starting it. Its deadline counts from `now`.
    #[inline]
    pub(super) fn register(
        &mut self,
        work: Work,
        owner: Owner,
        now: Instant,
        options: &Options,
        cx: &Context,
    ) -> CallId {
        let work = work.prepare(options.node.as_ref(), || self.calls.spare_list());
        self.calls.insert(Call::new(work, owner, now, options, cx.config()))
    }

    /// Starts one of the engine's own calls. A `Notice::Answered` tells of its result.
    pub(super) fn submit(
        &mut self,
        work: Work,
        owner: Owner,
        options: &Options,
        cx: &mut Context,
    ) -> CallId {
        let id = self.register(work, owner, cx.now(), options, cx);
        self.start(id, cx);
        id
    }

    /// Like [`submit`](Self::submit), for commands that go to one node as they are.
    pub(super) fn ask(
        &mut self,
        owner: Owner,
        node: &Address,
        commands: impl IntoIterator<Item = Command>,
        cx: &mut Context,
    ) -> CallId {
        let (mut work, mut timeout) = (Work::from_commands(commands), answer_time(cx));
        match owner {
            // It is answered, or its connection ends. A second copy would be confirmed as well.
            Owner::Subscriptions | Owner::Announcements => {
                (work, timeout) = (work.via(Via::Subscriber), Duration::MAX)
            }
            // A proxy may hang up on a question, which must not cost the shared connection.
            Owner::Monitor if !self.nodes.find(node).is_some_and(|it| it.takes_questions()) => {
                work = work.via(Via::Pool)
            }
            _ => {}
        }
        let options = Options::new()
            .node(node.clone())
            .timeout(timeout)
            .when_full(WhenFull::Wait)
            .when_down(WhenDown::Wait);
        let id = self.register(work, owner, cx.now(), &options, cx);
        self.route_all(id, cx);
        id
    }

    #[inline]
    pub(super) fn call(&self, id: CallId) -> Option<&Call> {
        self.calls.get(id)
    }

    /// Whether the call exists and has no result yet.
    pub(super) fn is_pending(&self, id: CallId) -> bool {
        self.call(id).is_some_and(|call| !call.is_finished())
    }

    pub(super) fn pending_user_calls(&self) -> Vec<CallId> {
        let calls = self.calls.unfinished().filter(|(_, call)| call.owner() == Owner::User);
        calls.map(|(id, _)| id).collect()
    }

    /// Changes the commands of a call that has not started.
    pub(super) fn edit_commands(&mut self, id: CallId, edit: impl FnMut(&mut Command)) {
        if let Some(call) = self.calls.get_mut(id) {
            call.edit_commands(edit);
        }
    }

    /// Leaves `error` with a call, as the explanation should it time out.
    pub(super) fn set_last_error(&mut self, id: CallId, error: &Error) {
        if let Some(call) = self.calls.get_mut(id) {
            call.set_last_error(error.clone());
        }
    }

    /// The node that answered all of a call's requests, if one did.
    pub(super) fn answered_by(&self, id: CallId) -> Option<&Address> {
        Some(self.nodes.get(self.call(id)?.requests().answered_by()?)?.address())
    }

    /// Forgets a finished call, and gives its result.
    #[inline]
    pub(super) fn take(&mut self, id: CallId, cx: &Context) -> Option<Completion> {
        let mut call = self.calls.remove(id)?;
        if cx.takes_fast_paths()
            && let Some((completion, list)) = call.take_ordinary()
        {
            self.calls.recycle(list);
            return Some(completion);
        }
        Some(call.into_completion(|call| Observation {
            topology: self.router.snapshot(),
            server: (call.requests().answered_by().and_then(|node| self.nodes.get(node))).map(
                |node| ServerIdentity::new(node.address().clone(), node.counters().reconnects),
            ),
            request_timeout: cx.config().request_timeout,
            when_down: call.policy().when_down,
        }))
    }

    /// Has every connection prove itself before its next write, since the process has been stopped.
    pub(super) fn handle_gap(&mut self, cx: &mut Context) {
        let effects = self.nodes.handle_gap(cx);
        self.apply(effects, cx);
    }

    pub(super) fn stats(&self) -> Stats {
        self.nodes.stats()
    }

    #[inline]
    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty() || self.nodes.has_changed()
    }

    /// Does the next piece of deferred work.
    pub(super) fn run_deferred(&mut self, cx: &mut Context) {
        match self.deferred.pop_front() {
            Some(Deferred::Route(call)) => self.route_all(call, cx),
            Some(Deferred::ReleaseHeld(call)) => self.release_held(call, cx),
            Some(Deferred::ServePool(node)) => self.serve_pool_waiters(node, cx),
            None => self.nodes.reconcile(cx),
        }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.calls.poll_timeout(),
            self.nodes.poll_timeout(),
            self.backoffs.first().map(|&(at, _)| at),
            self.pool_deadlines.front().map(|&(at, _)| at),
        ])
    }

    /// Runs every timer but that of the calls' [deadlines](Self::overdue_calls).
    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.end_backoffs(cx);
        self.expire_pool_waiters(cx);
        self.deferred.shrink_to(KEPT_DEFERRED);
        self.large_replies.handle_timeout(cx.now());
        // A node's timers can remove it, while a job still has requests of its.
        if self.resume_jobs(cx) {
            let effects = self.nodes.handle_timeout(cx);
            self.apply(effects, cx);
        }
    }
}

/// How long the engine waits for the answer to a command of its own. That is longer than a dial, whose
/// own error says more than a timeout would.
fn answer_time(cx: &Context) -> Duration {
    cx.config().connect_timeout.saturating_mul(3) / 2
}
