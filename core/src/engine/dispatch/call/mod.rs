//! One call, and every change to the state of its requests.
//!
//! A call owns its commands and their results. Queues and FIFOs hold only ids, so a call that is
//! cancelled frees everything at once, and leaves ids that lead nowhere.

mod blocking;
mod confirm;
mod fan_out;
mod policy;
mod pooled;
mod slices;

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::{mem, time::Duration};

pub(super) use policy::Policy;

use self::confirm::Confirming;
use crate::command::Body;
use crate::config::ReadFrom;
use crate::engine::ids::{LeaseId, LinkId, NodeId, QueueId};
use crate::engine::nodes::Lane;
use crate::engine::request::{
    Completion, Finished, Group, KeyOrder, Kind, Observation, Planned, Planner, Prepared, Quorum,
    Release, Request, Requests, Route, SendAs, State, Via, replan_waits,
};
use crate::redirect::{Target, Tried};
use crate::resp::Peeked;
use crate::sorted::{SortedMap, SortedSet};
use crate::topology::{Members, Topology};
use crate::{Address, Command, Config, Error, Instant, Options, Value};

/// What one caller waits for: a command, a pipeline or a transaction.
#[derive(Debug)]
pub(in crate::engine) struct Call {
    requests: Requests,
    progress: Progress,
    kind: Kind,
    owner: Owner,
    via: Via,
    weight: Weight,
    policy: Policy,
    started: Instant,
    deadline: Instant,
    written: bool,
    observed: bool,
    extra: Option<Box<Extra>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Progress {
    /// None of its requests has been routed.
    Waiting,
    Running {
        unfinished: u32,
    },
    Finished,
}

/// How much a call could hold up the others on its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Weight {
    Small,
    /// A read whose connection was lost, perhaps because of its reply.
    Unsure,
    Large,
}

/// What a call needs only off the fast paths.
#[derive(Debug, Default)]
struct Extra {
    /// The caller's commands that became several requests.
    groups: Vec<Group>,
    /// Made when the first request has to be sent again.
    key_order: Option<Box<KeyOrder>>,
    /// The latest reason for trying again, to explain a timeout.
    last_error: Option<Error>,
    /// The links that it has from pools, one for each node at most.
    borrowed: Vec<LinkId>,
    /// A server may sit on one of its requests until data comes.
    waits_for_data: bool,
    block_slice: Duration,
    /// For its last request, if only that blocks.
    slices: Option<slices::Slices>,
    /// A borrowed link lost its connection, and with it the server's record of what it wrote.
    reconnected: bool,
    lease: Option<(LeaseId, Address)>,
    /// What came of the commands ahead of each request in flight, where that matters.
    preambles: SortedMap<u32, Preamble>,
    /// The requests that a `MULTI` of the caller's own has only queued.
    queued: Vec<u32>,
    confirming: Confirming,
    members: Option<Box<Members>>,
    /// The topology by which a command for every node was split.
    planned_on: Option<Arc<Topology>>,
    /// An error of the whole call.
    failure: Option<Error>,
}

/// How a request's preamble went wrong.
#[derive(Debug)]
pub(super) enum Preamble {
    /// The server refused `ASKING`, so a redirect will only come again.
    AskingRefused(Error),
    /// The server refused a read of the same stream, so the request has not blocked.
    NotBlocked,
}

/// Who is told of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Owner {
    User,
    Discovery,
    Monitor,
    Members,
    /// Users' subscriptions.
    Subscriptions,
    /// The engine's own subscriptions to its sentinels.
    Announcements,
    CommandInfo,
    Cache,
}

/// Looking.
impl Call {
    #[inline]
    pub(in crate::engine) fn requests(&self) -> &Requests {
        &self.requests
    }

    #[inline]
    pub(in crate::engine) fn owner(&self) -> Owner {
        self.owner
    }

    #[inline]
    pub(in crate::engine) fn kind(&self) -> Kind {
        self.kind
    }

    #[inline]
    pub(in crate::engine) fn via(&self) -> Via {
        self.via
    }

    #[inline]
    pub(in crate::engine) fn policy(&self) -> &Policy {
        &self.policy
    }

    pub(in crate::engine) fn started(&self) -> Instant {
        self.started
    }

    #[inline]
    pub(in crate::engine) fn deadline(&self) -> Instant {
        self.deadline
    }

    #[inline]
    pub(in crate::engine) fn is_finished(&self) -> bool {
        self.progress == Progress::Finished
    }

    /// Whether any of its requests had to be sent again.
    pub(super) fn was_resent(&self) -> bool {
        self.key_order().is_some()
    }

    /// The command and its route, if the call is just one that can be sent.
    pub(in crate::engine) fn only_command(&self) -> Option<(&Command, &Route)> {
        let ([request], Kind::Commands) = (self.requests.as_list()?, self.kind) else {
            return None;
        };
        let Body::Command(command) = request.body() else { return None };
        (!request.is_done()).then_some((command, request.route()))
    }

    #[inline]
    pub(super) fn lane(&self) -> Lane {
        match (self.weight, self.quorum()) {
            (Weight::Large, Some(quorum)) => Lane::LargeReplicated(quorum),
            (_, Some(quorum)) => Lane::Replicated(quorum),
            (Weight::Small, None) => Lane::Shared,
            (Weight::Unsure, None) => Lane::Reads,
            (Weight::Large, None) if self.requests.is_read_only() => Lane::LargeReads,
            (Weight::Large, None) => Lane::LargeWrites,
        }
    }

    pub(super) fn has_wait(&self) -> bool {
        self.requests.as_list().is_some_and(|list| list.iter().any(|it| it.body().is_wait()))
    }

    /// How many commands may be in flight on a connection when this request is written to it.
    #[inline]
    pub(super) fn max_in_flight(&self, index: u32) -> usize {
        let list = self.requests.as_list().filter(|_| !self.is_simple());
        list.map_or(usize::MAX, |list| list[index as usize].tried().max_in_flight())
    }

    pub(super) fn is_running(&self) -> bool {
        matches!(self.progress, Progress::Running { .. })
    }

    /// Whether it is running, and every request has its result.
    #[inline]
    pub(super) fn has_all_results(&self) -> bool {
        self.progress == Progress::Running { unfinished: 0 }
    }

    /// Whether it needs nothing that only the general paths do.
    #[inline]
    pub(super) fn is_simple(&self) -> bool {
        // A setback unpacks a call, so all that a packed one can have is the group that it is.
        self.extra.is_none() || self.requests.as_list().is_none() && self.quorum().is_none()
    }

    /// Whether losing a connection would only have its requests sent again.
    #[inline]
    pub(super) fn is_repeatable(&self) -> bool {
        self.requests.is_read_only() && self.requests.is_plain()
    }

    #[inline]
    pub(super) fn indices(&self) -> core::ops::Range<u32> {
        0..self.requests.len() as u32
    }

    #[inline]
    pub(super) fn state(&self, index: u32) -> Option<State> {
        self.requests.state(index)
    }

    pub(super) fn was_written(&self) -> bool {
        self.written
    }

    pub(super) fn last_error(&self) -> Option<&Error> {
        self.extra.as_ref()?.last_error.as_ref()
    }

    /// Whether writing this request would overtake one that is held.
    #[inline]
    pub(super) fn is_behind_held(&self, index: u32) -> bool {
        self.key_order().is_some_and(|order| order.is_behind_held(index))
    }

    #[inline]
    fn key_order(&self) -> Option<&KeyOrder> {
        self.extra.as_ref()?.key_order.as_deref()
    }
}

/// From submission to start.
impl Call {
    #[inline]
    pub(super) fn new(
        work: Prepared,
        owner: Owner,
        now: Instant,
        options: &Options,
        config: &Config,
    ) -> Self {
        let timeout = options.timeout.unwrap_or(config.request_timeout);
        let quorum = Quorum::of(options, config)
            .filter(|_| owner == Owner::User && !work.requests.is_read_only());
        let confirming = quorum.map(|quorum| Confirming::new(quorum, timeout));
        let block_time = work.block_time();
        let mut call = Self {
            deadline: now + timeout + block_time,
            requests: work.requests,
            progress: Progress::Waiting,
            kind: work.kind,
            owner,
            via: work.via,
            weight: Weight::Small,
            policy: Policy::of(options, config),
            started: now,
            written: false,
            observed: work.observed,
            extra: confirming.map(|confirming| Box::new(Extra { confirming, ..Extra::default() })),
        };
        if !block_time.is_zero() {
            call.set_block_slice(options.block_slice.unwrap_or(config.block_slice));
        }
        call
    }

    /// Fast path of [`new`](Self::new) and [`start`](Self::start), for a user's one request that has
    /// been routed already and waits for no replica.
    #[inline]
    pub(super) fn running(
        requests: Requests,
        policy: Policy,
        now: Instant,
        timeout: Duration,
    ) -> Self {
        Self {
            requests,
            progress: Progress::Running { unfinished: 1 },
            kind: Kind::Commands,
            owner: Owner::User,
            via: Via::Shared,
            weight: Weight::Small,
            policy,
            started: now,
            deadline: now + timeout,
            written: false,
            observed: false,
            extra: None,
        }
    }

    /// Gives the call a `Request` for each command, if it is a packed pipeline.
    pub(super) fn unpack(&mut self) -> &[Request] {
        self.requests.unpack()
    }

    /// Unpacks the call, for changing the commands that are yet to be sent.
    pub(super) fn edit_commands(&mut self, edit: impl FnMut(&mut Command)) {
        let unfinished = self.requests.unpack().iter_mut().filter(|request| !request.is_done());
        unfinished.flat_map(|request| request.body_mut().commands_mut()).for_each(edit);
    }

    /// Fast path of [`plan`](Self::plan), for a lone command that is split. Returns whether it applied.
    pub(super) fn plan_packed(&mut self, planner: &Planner<'_>) -> bool {
        let group = planner.plan_packed(&mut self.requests, self.via);
        group.map(|group| self.extra().groups.push(group)).is_some()
    }

    pub(super) fn plan(&mut self, planner: &Planner<'_>) {
        let list = self.requests.unpack();
        let Planned { requests, groups, via, primaries_only, failure } =
            planner.plan(mem::take(list), self.via);
        (*list, self.via) = (requests, via);
        if primaries_only {
            self.policy.read_from = ReadFrom::Primary;
        }
        if via != Via::Shared {
            self.plan_blocking();
        }
        if !groups.is_empty() {
            self.observed |= groups.iter().any(Group::needs_owners);
            self.extra().groups = groups;
        }
        if let Some(error) = failure {
            self.resolve(Err(error.clone()));
            self.extra().failure = Some(error);
        }
    }

    #[inline]
    pub(super) fn start(&mut self) {
        self.progress = Progress::Running { unfinished: self.requests.count_unfinished() as u32 };
    }

    /// Has its requests take the lane for this weight at least, when they are next routed.
    #[inline]
    pub(super) fn weigh(&mut self, weight: Weight) {
        self.weight = self.weight.max(weight);
    }

    pub(super) fn cap_deadline(&mut self, deadline: Instant) {
        self.deadline = self.deadline.min(deadline);
    }

    pub(super) fn set_last_error(&mut self, error: Error) {
        self.extra().last_error = Some(error);
    }

    fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }
}

/// Moving a request on. The dispatcher keeps the queues in step.
impl Call {
    #[inline]
    pub(super) fn mark_queued(&mut self, index: u32, queue: QueueId, send_as: SendAs) {
        self.requests.set_state(index, State::Queued(queue, send_as));
    }

    /// Unpacks the call, and ties a request to one link.
    pub(super) fn bind(&mut self, index: u32, link: LinkId) {
        self.requests.unpack()[index as usize].bind_to(link);
    }

    pub(super) fn mark_withdrawn(&mut self, index: u32) {
        self.requests.set_state(index, State::Unrouted);
    }

    #[inline]
    pub(super) fn mark_sent(&mut self, index: u32, link: LinkId, send_as: SendAs) {
        self.requests.set_state(index, State::Sent(link, send_as));
        self.written = true;
    }

    pub(super) fn mark_expired(&mut self, index: u32, node: NodeId) {
        self.requests.set_state(index, State::Expired(node));
    }

    /// Notes that the server has queued a request for the caller's own `EXEC`.
    pub(super) fn note_queued(&mut self, index: u32) {
        self.extra().queued.push(index);
    }

    /// Unpacks the call, and fixes where a stream read starts, in case it has to be sent again.
    pub(super) fn pin_stream(&mut self, index: u32, query: &Command, reply: &Value) {
        if let Body::Command(command) = self.requests.unpack()[index as usize].body_mut() {
            command.pin_stream(query, reply);
        }
    }

    pub(super) fn note_preamble(&mut self, index: u32, preamble: Preamble) {
        self.extra().preambles.entry(index).or_insert(preamble);
    }

    pub(super) fn take_preamble(&mut self, index: u32) -> Option<Preamble> {
        self.extra.as_mut()?.preambles.remove(&index)
    }

    /// Unpacks the call, and records what `redirect::decide` made of a request's last attempt.
    pub(super) fn record_attempt(&mut self, index: u32, tried: Tried, needs_source: bool) {
        let request = &mut self.requests.unpack()[index as usize];
        request.set_tried(tried);
        if let (true, Body::Command(command)) = (needs_source, request.body_mut()) {
            command.inline_script();
        }
    }

    /// Unpacks the call, and holds a request until `until` at least. Returns whether that newly
    /// calls for [`release_held`](Self::release_held).
    pub(super) fn hold(
        &mut self,
        index: u32,
        to: Target,
        until: Instant,
        topology: Option<&Topology>,
    ) -> bool {
        self.requests.set_state(index, State::Held);
        let (requests, extra) = (self.requests.unpack(), self.extra.get_or_insert_default());
        extra
            .key_order
            .get_or_insert_with(|| KeyOrder::new(requests, topology).into())
            .hold(index, to, until)
    }

    /// What may become of the held requests now.
    pub(super) fn release_held(&mut self, now: Instant, topology: Option<&Topology>) -> Release {
        let order = self.extra.as_mut().and_then(|extra| extra.key_order.as_mut());
        match (order, self.requests.as_list()) {
            (Some(order), Some(requests)) => order.release(requests, topology, now),
            _ => Release::default(),
        }
    }

    /// Has the next [`release_held`](Self::release_held) look at the requests that were backing off.
    pub(super) fn handle_backoff_over(&mut self) {
        self.key_order_mut().into_iter().for_each(KeyOrder::handle_timeout);
    }

    /// Gives a request its result. A failure unpacks the call. `by` is the node that answered, if
    /// one did. Returns whether that newly calls for [`release_held`](Self::release_held).
    pub(super) fn finish_request(
        &mut self,
        index: u32,
        result: Result<Value, Error>,
        by: Option<NodeId>,
    ) -> bool {
        match (result, by) {
            (Ok(reply), Some(by)) => self.requests.succeed(index, reply, by),
            (result, by) => self.requests.unpack()[index as usize].finish(result, by),
        }
        self.count_result();
        self.key_order_mut().is_some_and(|order| order.mark_dirty(index))
    }

    /// Fast path of [`finish_request`](Self::finish_request), for a [simple](Self::is_simple) call.
    #[inline]
    pub(super) fn finish_request_common(&mut self, index: u32, reply: Peeked<'_>, by: NodeId) {
        self.requests.succeed_common(index, reply, by);
        self.count_result();
    }

    #[inline]
    fn count_result(&mut self) {
        if let Progress::Running { unfinished } = &mut self.progress {
            *unfinished -= 1;
        }
    }

    fn key_order_mut(&mut self) -> Option<&mut KeyOrder> {
        self.extra.as_mut()?.key_order.as_deref_mut()
    }
}

/// Finishing.
impl Call {
    /// Gives the call new `WAIT`s if its writes went elsewhere than planned. Returns whether there
    /// are any to send.
    pub(super) fn replan_waits<'a>(
        &mut self,
        now: Instant,
        address_of: impl Fn(NodeId) -> Option<&'a Address>,
    ) -> bool {
        let Some(extra) = &mut self.extra else { return false };
        let was_disturbed = extra.key_order.is_some() || extra.reconnected;
        let has_wait = self.via == Via::Pool && extra.groups.iter().any(Group::is_wait);
        if !was_disturbed || !has_wait || self.deadline <= now {
            return false;
        }
        let requests = self.requests.unpack();
        let writes = requests.iter().filter(|request| request.body().changes_data());
        let writers = SortedSet::from_iter(writes.filter_map(|request| match request.state() {
            State::Done(by) => address_of(by?),
            _ => None,
        }));
        if writers.is_empty() {
            return false;
        }
        extra.key_order = None;
        replan_waits(requests, &mut extra.groups, &writers, mem::take(&mut extra.reconnected));
        self.start();
        !self.has_all_results()
    }

    /// Gives every request of a call that never started the same result.
    pub(super) fn resolve(&mut self, result: Result<Value, Error>) {
        for request in self.requests.unpack().iter_mut().filter(|request| !request.is_done()) {
            let named = |error: Error| match error.command() {
                Some(_) => error,
                None => error.during(request.body().name()),
            };
            request.finish(result.clone().map_err(named), None);
        }
        if let (Kind::Signal(_), Err(error)) = (self.kind, result) {
            self.extra().failure = Some(error);
        }
    }

    #[inline]
    pub(super) fn mark_finished(&mut self) {
        self.progress = Progress::Finished;
    }

    pub(super) fn into_completion(self, observe: impl FnOnce(&Self) -> Observation) -> Completion {
        let observation = self.observed.then(|| observe(&self).into());
        let Extra { groups, lease, queued, confirming, members, failure, .. } =
            self.extra.map(|it| *it).unwrap_or_default();
        let Self { requests, kind, written, .. } = self;
        Completion::new(Finished {
            requests,
            kind,
            written,
            groups,
            lease,
            queued,
            members,
            failure,
            confirmation: confirming.summary(),
            observation,
        })
    }

    /// Fast path of [`into_completion`](Self::into_completion), for one ordinary command. It gives
    /// the call's list back too, for another to use.
    #[inline]
    pub(super) fn take_ordinary(&mut self) -> Option<(Completion, Vec<Request>)> {
        let is_one = self.kind == Kind::Commands && self.extra.is_none() && !self.observed;
        let list = is_one.then(|| self.requests.unpack())?;
        Some((Completion::of_ordinary(list, self.written)?, mem::take(list)))
    }
}

#[cfg(feature = "sim")]
impl Call {
    pub(super) fn audit(&self) {
        let Progress::Running { unfinished } = self.progress else { return };
        let is_open = |&index: &u32| !matches!(self.state(index), Some(State::Done(_)));
        let actual = self.indices().filter(is_open).count();
        ensure!(actual > 0, "a call has all its results, and its owner has not been told");
        ensure!(actual == unfinished as usize, "a call awaits {actual} results, not {unfinished}");
    }

    pub(super) fn borrowed(&self) -> &[LinkId] {
        self.extra.as_ref().map_or(&[], |extra| &extra.borrowed)
    }
}
