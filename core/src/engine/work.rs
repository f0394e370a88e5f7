//! What goes into the engine, and what comes out.
//!
//! Both are plain data, so that hashing, checking and merging happen outside any lock.

use alloc::{borrow::Cow, vec::Vec};
use core::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::call::{Call, Owner, Policy, Request, Route, State, Via};
use super::network::LeaseId;
use crate::command::spec::{Block, Scope, Spread};
use crate::command::{BatchId, Body, Reply};
use crate::slot::Slot;
use crate::topology::Place;
use crate::{
    Address, Command, Config, Error, ErrorKind, Instant, Options, Pipeline, Replies, Transaction,
    Value,
};

/// A command, pipeline or transaction, checked and hashed, ready for
/// [`Engine::submit`](super::Engine::submit). Make one with `From`.
#[derive(Debug)]
pub struct Work {
    requests: SmallVec<[Request; 1]>,
    batch: Option<BatchId>,
    summary: Summary,
    pub(super) via: Via,
}

/// What is true of all of a call's requests.
#[derive(Clone, Copy, Debug)]
struct Summary {
    reads_only: bool,
    plain: bool,
    block_time: Duration,
}

impl Work {
    /// Runs the work on a leased connection. It is then never sent again, nor anywhere else.
    #[must_use]
    pub fn on_lease(mut self, lease: LeaseId) -> Self {
        self.summary.plain = false;
        Self { via: Via::Lease(lease), ..self }
    }

    /// Runs `command` on a connection from the pool, following redirects, and keeps the one that
    /// answers as a lease: see [`Completion::lease`].
    pub fn opening_lease(command: Command) -> Self {
        let mut work = Self::from(command);
        work.summary.plain = false;
        Self { via: Via::NewLease, ..work }
    }

    pub(super) fn from_commands(commands: impl IntoIterator<Item = Command>) -> Self {
        let mut summary = Summary::EMPTY;
        let requests = commands.into_iter().map(|it| summary.add(Body::Command(it)));
        let requests = SmallVec::from_vec(requests.collect());
        Self { requests, batch: None, summary, via: Via::Shared }
    }

    /// What a trace calls it.
    #[cfg(feature = "tracing")]
    pub(crate) fn name(&self) -> &str {
        match (&self.requests[..], self.batch) {
            ([Request { body: Body::Command(command), .. }], None) => command.name(),
            ([Request { body: Body::Transaction(_), .. }], _) => "MULTI",
            _ => "PIPELINE",
        }
    }

    #[cfg(feature = "tracing")]
    pub(crate) fn commands(&self) -> impl Iterator<Item = &Command> {
        self.requests.iter().flat_map(|request| request.body.commands())
    }

    #[inline]
    pub(super) fn into_call(
        self,
        owner: Owner,
        now: Instant,
        config: &Config,
        options: &Options,
    ) -> Call {
        let Self { mut requests, batch, summary, via } = self;
        if let Some(node) = &options.node {
            requests.iter_mut().for_each(|request| request.route = Route::Node(node.clone()));
        }
        Call {
            // Counted properly when the call starts. Until then even an empty one is not done.
            unfinished: 1,
            requests,
            batch,
            owner,
            via,
            policy: Policy::new(config, options),
            started: now,
            deadline: now + options.timeout.unwrap_or(config.request_timeout) + summary.block_time,
            reads_only: summary.reads_only,
            plain: summary.plain && options.node.is_none(),
            written: false,
            extra: None,
        }
    }
}

impl Summary {
    const EMPTY: Self = Self { reads_only: true, plain: true, block_time: Duration::ZERO };

    #[inline]
    fn add(&mut self, body: Body) -> Request {
        let (mut slot, mut problem) = (None, None);
        for command in body.commands() {
            let spec = command.spec();
            self.reads_only &= spec.is_read();
            self.plain &= command.known_spec().is_some()
                && matches!(spec.spread, Spread::One | Spread::Split { .. })
                && (spec.scope, spec.block) == (Scope::Shared, Block::Never);
            command.for_each_routing_key(|key| {
                let of_key = Slot::of(key);
                self.plain &= *slot.get_or_insert(of_key) == of_key;
            });
            if let Err(error) = command.validate() {
                problem.get_or_insert(error.during(command.name()));
            }
        }
        if !self.plain {
            self.block_time = self.block_time.saturating_add(body.block_time().unwrap_or_default());
        }
        let mut request =
            Request::new(body, slot.map_or(Route::Any, |s| Route::At(Place::Slot(s))));
        if let Some(error) = problem {
            request.refuse(error);
        }
        request
    }
}

impl From<Command> for Work {
    #[inline]
    fn from(command: Command) -> Self {
        let mut summary = Summary::EMPTY;
        let requests = SmallVec::from_buf([summary.add(Body::Command(command))]);
        Self { requests, batch: None, summary, via: Via::Shared }
    }
}

impl From<Pipeline> for Work {
    fn from(Pipeline(batch): Pipeline) -> Self {
        Self { batch: Some(batch.id), ..Self::from_commands(batch.commands) }
    }
}

impl From<Transaction> for Work {
    fn from(Transaction(mut batch): Transaction) -> Self {
        // A missing script would fail after the rest had committed.
        batch.commands.iter_mut().for_each(Command::inline_script);
        let mut summary = Summary { reads_only: false, ..Summary::EMPTY };
        let requests = smallvec![summary.add(Body::Transaction(batch.commands.into()))];
        Self { requests, batch: Some(batch.id), summary, via: Via::Shared }
    }
}

/// A finished call, from [`Engine::take`](super::Engine::take).
#[derive(Debug)]
pub struct Completion(pub(super) Call);

impl Completion {
    /// The reply to a command.
    ///
    /// # Errors
    ///
    /// The command's error. An error reply is an `Err`, never a [`Value::Error`].
    #[inline]
    pub fn into_value(self) -> Result<Value, Error> {
        self.into_reply().result
    }

    /// The replies to a pipeline or a transaction.
    ///
    /// # Errors
    ///
    /// If none of a pipeline was sent, or if a transaction did not commit or may not have.
    pub fn into_replies(mut self) -> Result<Replies, Error> {
        let batch = self.0.batch.unwrap_or_else(BatchId::next);
        if let [Request { body: Body::Transaction(commands), state, .. }] = &mut self.0.requests[..]
        {
            return exec_replies(commands, take_result(state)?).map(|it| Replies::new(batch, it));
        }
        let written = self.0.written;
        let replies = self.into_list();
        if !written {
            let errors = replies.iter().filter_map(|reply| reply.result.as_ref().err());
            let is_own_fault = |error: &&Error| {
                matches!(error.kind(), ErrorKind::InvalidCommand | ErrorKind::CrossSlot)
            };
            if let Some(error) = errors.into_iter().find(|error| !is_own_fault(error)) {
                return Err(error.clone());
            }
        }
        Ok(Replies::new(batch, replies))
    }

    /// The lease that [`Work::opening_lease`] got, if a server answered it, even with an error.
    ///
    /// It must be given to [`Engine::release`](super::Engine::release).
    pub fn lease(&self) -> Option<LeaseId> {
        self.0.extra.as_ref()?.lease
    }

    #[cfg(feature = "tracing")]
    pub(crate) fn first_error(&self) -> Option<&Error> {
        self.0.requests.iter().find_map(|request| match &request.state {
            State::Done(result, _) => result.as_ref().err(),
            _ => None,
        })
    }

    #[inline]
    pub(crate) fn into_reply(mut self) -> Reply {
        match (&mut self.0.requests[..], &self.0.extra) {
            ([request], None) => reply(request),
            _ => {
                self.into_list().pop().unwrap_or(Reply { name: "".into(), result: Ok(Value::Null) })
            }
        }
    }

    /// One reply for each of the caller's commands.
    pub(super) fn into_list(mut self) -> Vec<Reply> {
        let groups = self.0.extra.take().map(|extra| extra.groups).unwrap_or_default();
        let (requests, mut next) = (&mut self.0.requests, 0);
        let mut replies = Vec::with_capacity(requests.len());
        for group in groups {
            replies.extend(requests[next..group.parts.start].iter_mut().map(reply));
            next = group.parts.end;
            let parts = requests[group.parts.clone()].iter_mut();
            replies.push(group.merge(parts.map(|part| take_result(&mut part.state)).collect()));
        }
        replies.extend(requests[next..].iter_mut().map(reply));
        replies
    }

    /// The node that the engine's own question was put to.
    pub(super) fn addressee(&self) -> Option<&Address> {
        match &self.0.requests.first()?.route {
            Route::Node(address) => Some(address),
            _ => None,
        }
    }
}

#[inline]
fn reply(request: &mut Request) -> Reply {
    let name = match &request.body {
        Body::Command(command) => command.lasting_name(),
        Body::Transaction(_) => Cow::Borrowed("EXEC"),
    };
    Reply { name, result: take_result(&mut request.state) }
}

#[inline]
fn take_result(state: &mut State) -> Result<Value, Error> {
    match core::mem::replace(state, State::Parked) {
        State::Done(result, _) => result,
        _ => unreachable!("a call completes when all its requests have"),
    }
}

fn exec_replies(commands: &[Command], exec: Value) -> Result<Vec<Reply>, Error> {
    let values = match exec {
        Value::Array(values) if values.len() == commands.len() => values,
        Value::Null => {
            return Err(Error::new(ErrorKind::Conflict, "a watched key changed").during("EXEC"));
        }
        _ => return Err(Error::conversion("expected a reply for each command").during("EXEC")),
    };
    let reply = |(command, value): (&Command, Value)| Reply {
        name: command.lasting_name(),
        result: match value {
            Value::Error(error) => Err(command.error(error)),
            value => Ok(value),
        },
    };
    Ok(commands.iter().zip(values).map(reply).collect())
}
