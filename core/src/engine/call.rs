//! Calls, and the requests that they are made of.
//!
//! A call owns its commands and their results. Queues and FIFOs hold only [`RequestId`]s, so a
//! call that is cancelled frees everything at once, and leaves ids that lead nowhere.

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use super::batch::BatchId;

use super::lanes::Lanes;
use super::merge::Group;
use super::network::{LeaseId, LinkId, NodeId};
use super::packed::Packed;
use super::pubsub::Audience;
use super::slab::{Slab, id};
use crate::command::{Body, Convert};
use crate::config::{ReadFrom, Retry, WhenFull};
use crate::redirect::{Target, Tried};
use crate::topology::Place;
use crate::{Address, Command, Config, Error, Instant, Options, Value};

id! {
    /// Names a call from its submission until it is taken or cancelled.
    pub CallId
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RequestId {
    pub(super) call: CallId,
    pub(super) index: u32,
}

/// What one caller waits for: a command, a pipeline or a transaction.
#[derive(Debug)]
pub(super) struct Call {
    /// Empty while the call is `packed`.
    pub(super) requests: Vec<Request>,
    pub(super) packed: Option<Box<Packed>>,
    pub(super) unfinished: usize,
    pub(super) batch: Option<BatchId>,
    pub(super) owner: Owner,
    pub(super) via: Via,
    pub(super) policy: Policy,
    pub(super) started: Instant,
    pub(super) deadline: Instant,
    pub(super) reads_only: bool,
    /// Each request is a known command on one slot at most, which neither blocks nor fans out.
    pub(super) plain: bool,
    pub(super) written: bool,
    pub(super) extra: Option<Box<Extra>>,
}

/// What a call needs only off the straight path.
#[derive(Debug, Default)]
pub(super) struct Extra {
    /// The caller's commands that became several requests.
    pub(super) groups: Vec<Group>,
    /// Made when the first request has to be sent again.
    pub(super) lanes: Option<Lanes>,
    /// The latest reason for sending again, to explain a timeout.
    pub(super) setback: Option<Error>,
    /// The connections that it has from pools, one for each node at most.
    pub(super) borrowed: Vec<LinkId>,
    /// One of those was lost, and with it the server's memory of what it wrote.
    pub(super) reconnected: bool,
    pub(super) lease: Option<LeaseId>,
}

/// Who is told of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    User,
    Discovery,
    Subscriptions(Audience),
    Catalog,
    Cache,
}

/// Which of a node's connections carries a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Via {
    Shared,
    /// One from the pool, for as long as the call lasts.
    Pool,
    /// One from the pool, which the caller keeps as a lease.
    NewLease,
    Lease(LeaseId),
    Subscriber,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Policy {
    pub(super) max_attempts: u32,
    pub(super) retry: Retry,
    pub(super) read_from: ReadFrom,
    pub(super) when_full: WhenFull,
    pub(super) use_cache: bool,
}

impl Policy {
    #[inline]
    pub(super) fn new(config: &Config, options: &Options) -> Self {
        Self {
            max_attempts: options.max_attempts.unwrap_or(config.max_attempts),
            retry: options.retry.unwrap_or(config.retry),
            read_from: options.read_from.unwrap_or(config.read_from),
            when_full: options.when_full.unwrap_or(config.when_full),
            use_cache: options.bypass_cache != Some(true),
        }
    }
}

/// What goes to one node and is answered as one.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) body: Body,
    pub(super) route: Route,
    pub(super) state: State,
    pub(super) tried: Tried,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Any,
    At(Place),
    /// This node or none: the request is never sent again, nor kept waiting for a node that is down.
    Node(Address),
}

#[derive(Debug)]
pub(super) enum State {
    /// Not yet given to a node.
    Parked,
    Queued(LinkId, Manner),
    Sent(LinkId, Manner),
    /// To be sent again, no sooner than the instant, and in its turn.
    Held(Target, Instant),
    /// The result, and the node that gave it, if one did.
    Done(Result<Value, Error>, Option<NodeId>),
}

impl State {
    /// Moves on from `Parked`, `Queued` or `Sent`. They own nothing, and not looking for something
    /// to drop lets the next state be built in place.
    #[inline(always)]
    pub(super) fn advance(&mut self, next: Self) {
        debug_assert!(matches!(self, Self::Parked | Self::Queued(..) | Self::Sent(..)));
        core::mem::forget(core::mem::replace(self, next));
    }
}

/// In what capacity a node is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Owner,
    Importer,
    Replica,
}

impl Request {
    #[inline]
    pub(super) fn new(body: Body, route: Route) -> Self {
        Self { body, route, state: State::Parked, tried: Tried::default() }
    }

    #[inline]
    pub(super) fn is_done(&self) -> bool {
        matches!(self.state, State::Done(..))
    }

    /// Whether it must stay with its node or its connection, and so is never sent again.
    pub(super) fn is_pinned(&self, via: Via) -> bool {
        matches!(via, Via::Lease(_)) || matches!(self.route, Route::Node(_))
    }

    /// Whether it is queued for a node that an `ASK` named.
    pub(super) fn awaits_importer(&self) -> bool {
        matches!(self.state, State::Queued(_, Manner::Importer))
    }

    pub(super) fn result(&self) -> Option<&Result<Value, Error>> {
        match &self.state {
            State::Done(result, _) => Some(result),
            _ => None,
        }
    }

    pub(super) fn error(&self) -> Option<&Error> {
        self.result()?.as_ref().err()
    }

    /// The result of a finished request. A reply is taken, and leaves null behind.
    #[inline(always)]
    pub(super) fn take_result(&mut self) -> Result<Value, Error> {
        match &mut self.state {
            State::Done(Ok(value), _) => Ok(core::mem::take(value)),
            State::Done(Err(error), _) => Err(error.clone()),
            _ => unreachable!("a call completes when all its requests have"),
        }
    }

    #[inline(always)]
    pub(super) fn read<T>(&mut self, convert: Convert<T>) -> Result<T, Error> {
        convert(self.take_result()?).map_err(|error| error.in_reading(self.body.name()))
    }

    /// Fails a request that was never given to a node.
    pub(super) fn refuse(&mut self, error: Error) {
        let error = if error.command().is_some() { error } else { error.during(self.body.name()) };
        self.state = State::Done(Err(error), None);
    }
}

impl Call {
    /// Makes sure that it has its `requests`.
    #[inline]
    pub(super) fn unpacked(&mut self) -> &mut Self {
        if let Some(packed) = self.packed.take() {
            self.requests = packed.unpack();
        }
        self
    }

    /// Whether a request that holds a place in a FIFO still wants its reply.
    #[inline(always)]
    pub(super) fn awaits(&self, index: u32) -> bool {
        let is_sent = |request: &Request| matches!(request.state, State::Sent(..));
        self.packed.is_some() || self.requests.get(index as usize).is_some_and(is_sent)
    }

    pub(super) fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    #[inline]
    pub(super) fn lanes(&self) -> Option<&Lanes> {
        self.extra.as_ref()?.lanes.as_ref()
    }

    /// Whether any of its requests has been given to a node and has no result yet.
    pub(super) fn is_under_way(&self) -> bool {
        self.requests
            .iter()
            .any(|request| !matches!(request.state, State::Parked | State::Done(..)))
    }

    /// The node that the engine's own question was put to.
    pub(super) fn addressee(&self) -> Option<&Address> {
        match &self.requests.first()?.route {
            Route::Node(address) => Some(address),
            _ => None,
        }
    }

    /// The command, if the call is just one.
    pub(super) fn only_command(&self) -> Option<&Command> {
        match (&self.requests[..], self.batch) {
            ([Request { body: Body::Command(command), .. }], None) => Some(command),
            _ => None,
        }
    }

    pub(super) fn commands(&self) -> impl Iterator<Item = &Command> {
        self.requests.iter().flat_map(|request| request.body.commands())
    }

    pub(super) fn size(&self) -> usize {
        self.packed
            .as_ref()
            .map_or_else(|| self.commands().map(Command::size).sum(), |it| it.size())
    }
}

/// Every call, and the one timer that stands for all their deadlines.
#[derive(Debug)]
pub(super) struct Calls {
    slab: Slab<CallId, Call>,
    /// No deadline is earlier. Most calls end long before theirs, so it is not kept exact: that
    /// makes a deadline cost one comparison, and an occasional sweep.
    sweep_at: Instant,
    /// The emptied lists of ordinary calls, so that the next such calls allocate nothing.
    spare: Vec<Vec<Request>>,
}

impl Calls {
    pub(super) fn new() -> Self {
        Self { slab: Slab::default(), sweep_at: Instant::NEVER, spare: Vec::new() }
    }

    #[inline]
    pub(super) fn spare_list(&mut self) -> Vec<Request> {
        self.spare.pop().unwrap_or_else(|| Vec::with_capacity(1))
    }

    #[inline]
    pub(super) fn recycle(&mut self, mut list: Vec<Request>) {
        list.clear();
        self.spare.push(list);
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, call: Call) -> CallId {
        self.sweep_at = self.sweep_at.min(call.deadline);
        self.slab.insert(call)
    }

    /// The call, which may be packed.
    #[inline]
    pub(super) fn get(&self, id: CallId) -> Option<&Call> {
        self.slab.get(id)
    }

    /// The call, with its requests.
    #[inline]
    pub(super) fn get_mut(&mut self, id: CallId) -> Option<&mut Call> {
        self.slab.get_mut(id).map(Call::unpacked)
    }

    /// For the straight path, which leaves a packed call so.
    #[inline]
    pub(super) fn get_as_is(&mut self, id: CallId) -> Option<&mut Call> {
        self.slab.get_mut(id)
    }

    #[inline]
    pub(super) fn remove(&mut self, id: CallId) -> Option<Call> {
        self.slab.remove(id)
    }

    pub(super) fn request(&mut self, id: RequestId) -> Option<&Request> {
        self.get_mut(id.call)?.requests.get(id.index as usize)
    }

    /// Whether an id in `link`'s queue stands for a request that waits there, and is no leftover.
    pub(super) fn is_queued(&self, id: RequestId, link: LinkId) -> bool {
        let is_here = |it: &Request| matches!(it.state, State::Queued(at, _) if at == link);
        self.get(id.call).is_some_and(|call| {
            call.packed.is_some() || call.requests.get(id.index as usize).is_some_and(is_here)
        })
    }

    /// How many calls there are.
    #[cfg(feature = "std")]
    pub(super) fn len(&self) -> usize {
        self.slab.len()
    }

    /// The calls that have no result yet.
    pub(super) fn pending(&self) -> impl Iterator<Item = (CallId, &Call)> {
        self.slab.iter().filter(|(_, call)| call.unfinished > 0)
    }

    /// Makes every call end by `deadline`.
    pub(super) fn cap_deadlines(&mut self, deadline: Instant) {
        for id in self.slab.ids(|call| call.deadline > deadline) {
            self.slab[id].deadline = deadline;
        }
        self.sweep_at = self.sweep_at.min(deadline);
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Instant {
        self.sweep_at
    }

    /// The calls whose deadline has passed.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> Vec<CallId> {
        if now < self.sweep_at {
            return Vec::new();
        }
        self.slab.shrink();
        self.spare.truncate(self.slab.span());
        self.spare.shrink_to(self.slab.span());
        // A sweep looks at every slot, so with thousands of calls, sweeps are spaced by their cost.
        let pause = Duration::from_nanos(200 * self.slab.span().saturating_sub(1024) as u64);
        let deadlines = self.pending().map(|(_, call)| call.deadline);
        let next = deadlines.filter(|&deadline| deadline > now).min();
        self.sweep_at = next.map_or(Instant::NEVER, |next| next.max(now + pause));
        self.slab.ids(|call| call.unfinished > 0 && call.deadline <= now)
    }
}
