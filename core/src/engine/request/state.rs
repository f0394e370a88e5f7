//! One request, and the states that it goes through.

use core::mem;

use super::quorum::Acks;
use crate::command::{Body, Convert};
use crate::engine::ids::{LeaseId, LinkId, NodeId, QueueId};
use crate::redirect::Tried;
use crate::resp::Reply;
use crate::topology::Place;
use crate::{Address, Error, Value};

/// What goes to one node and is answered as one: a command or a transaction.
#[derive(Debug)]
pub(in crate::engine) struct Request {
    body: Body,
    route: Route,
    state: State,
    tried: Tried,
    /// Set when `state` is `Confirming` or `Done`.
    result: Option<Result<Reply, Error>>,
}

/// Which node a request is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Route {
    Any,
    At(Place),
    /// This node or none: the request is never sent again, nor kept waiting for a node that is down.
    Node(Address),
    /// This link or none, as for a `WAIT` that is to cover its writes.
    Link(LinkId),
}

impl Route {
    pub(in crate::engine) fn node(&self) -> Option<&Address> {
        if let Self::Node(address) = self { Some(address) } else { None }
    }
}

/// Which of a node's connections carries a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Via {
    Shared,
    /// One from the pool, for as long as the call lasts.
    Pool,
    /// One from the pool, which the caller keeps as a lease.
    NewLease,
    Lease(LeaseId),
    Subscriber,
}

/// Most requests are `Unrouted`, `Queued`, `Sent` and `Done`, in that order. One that is refused or
/// lost is `Held` and then `Queued` again. It can fail, and so be `Done`, from any state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum State {
    /// It is in no queue.
    Unrouted,
    Queued(QueueId, SendAs),
    Sent(LinkId, SendAs),
    /// It has run, and its reply is kept back until replicas confirm it. So many have.
    Confirming(LinkId, Acks),
    /// It is to be sent again, after a backoff and in its key's order.
    Held,
    /// Its deadline passed before it could be written to this node, and its caller is about to be told.
    Expired(NodeId),
    /// It has its result, from this node if one answered.
    Done(Option<NodeId>),
}

/// In what capacity a node is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum SendAs {
    Owner,
    /// The target of an `ASK`.
    Importer,
    Replica,
}

impl Request {
    #[inline]
    pub(in crate::engine) fn new(body: Body, route: Route) -> Self {
        Self { body, route, state: State::Unrouted, tried: Tried::default(), result: None }
    }

    /// One that has its result without having been sent.
    pub(super) fn finished(body: Body, result: Result<Reply, Error>) -> Self {
        Self { state: State::Done(None), result: Some(result), ..Self::new(body, Route::Any) }
    }

    /// One that the client will not send.
    pub(super) fn rejected(body: Body, error: Error) -> Self {
        let error = if error.command().is_some() { error } else { error.during(body.name()) };
        Self::finished(body, Err(error))
    }

    pub(super) fn with_route(self, route: Route) -> Self {
        Self { route, ..self }
    }

    pub(super) fn into_parts(self) -> (Body, Route) {
        (self.body, self.route)
    }

    #[inline]
    pub(in crate::engine) fn body(&self) -> &Body {
        &self.body
    }

    #[inline]
    pub(in crate::engine) fn route(&self) -> &Route {
        &self.route
    }

    #[inline]
    pub(in crate::engine) fn state(&self) -> State {
        self.state
    }

    pub(in crate::engine) fn tried(&self) -> Tried {
        self.tried
    }

    #[inline]
    pub(in crate::engine) fn is_done(&self) -> bool {
        matches!(self.state, State::Done(_))
    }

    /// Whether it must stay with its node or its connection.
    pub(in crate::engine) fn is_pinned(&self, via: Via) -> bool {
        matches!(via, Via::Lease(_)) || matches!(self.route, Route::Node(_) | Route::Link(_))
    }

    /// A copy of its result.
    pub(super) fn peek(&self) -> Option<Result<Value, Error>> {
        Some(self.result.clone()?.map(Reply::into_value))
    }

    pub(super) fn error(&self) -> Option<&Error> {
        self.result.as_ref()?.as_ref().err()
    }

    /// The result of a finished request. A reply is taken, and leaves null behind.
    #[inline]
    pub(super) fn take_result(&mut self) -> Result<Reply, Error> {
        match self.result.as_mut().expect("a call finishes when all its requests have") {
            Ok(reply) => Ok(mem::replace(reply, Reply::NULL)),
            Err(error) => Err(error.clone()),
        }
    }

    #[inline]
    pub(super) fn read<T>(&mut self, convert: Convert<T>) -> Result<T, Error> {
        convert(self.take_result()?.into_value())
            .map_err(|error| error.in_reading(self.body.name()))
    }
}

/// For `dispatch::Call`, which owns the requests of a call that is under way.
impl Request {
    #[inline]
    pub(super) fn set_state(&mut self, state: State) {
        self.state = state;
    }

    #[inline]
    pub(in crate::engine) fn finish(&mut self, result: Result<Value, Error>, by: Option<NodeId>) {
        (self.state, self.result) = (State::Done(by), Some(result.map(Reply::Value)));
    }

    #[inline]
    pub(super) fn succeed(&mut self, reply: Reply, by: Option<NodeId>) {
        (self.state, self.result) = (State::Done(by), Some(Ok(reply)));
    }

    pub(in crate::engine) fn keep_reply(&mut self, reply: Value, link: LinkId) {
        (self.state, self.result) =
            (State::Confirming(link, Acks::default()), Some(Ok(Reply::Value(reply))));
    }

    pub(in crate::engine) fn take_kept_reply(&mut self) -> Option<Value> {
        self.result.take()?.ok().map(Reply::into_value)
    }

    pub(in crate::engine) fn bind_to(&mut self, link: LinkId) {
        self.route = Route::Link(link);
    }

    pub(in crate::engine) fn set_tried(&mut self, tried: Tried) {
        self.tried = tried;
    }

    pub(in crate::engine) fn body_mut(&mut self) -> &mut Body {
        &mut self.body
    }
}
