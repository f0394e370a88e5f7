//! What comes out of the engine. Replies are merged and read here, outside any lock.

use alloc::{boxed::Box, vec, vec::Vec};

use super::list::Requests;
use super::merge::Group;
use super::observation::Observation;
use super::quorum::Confirmation;
use super::replies::{BatchId, Replies, read_queued};
use super::state::{Request, Route};
use super::work::{Kind, Signal};
use crate::command::{Body, Convert};
use crate::engine::ids::LeaseId;
use crate::engine::output::NodeRole;
use crate::resp::{Flat, Reply};
use crate::topology::Members;
use crate::{Address, Command, Error, ErrorKind, FromValue, Value, cmd};

/// A finished call, from [`Engine::take`](crate::engine::Engine::take).
#[derive(Debug)]
pub struct Completion(Shape);

#[derive(Debug)]
enum Shape {
    /// Fast path: an ordinary command's name and result.
    Ordinary(&'static str, Result<Reply, Error>),
    /// Boxed, so that the other is cheap to move.
    General(Box<Finished>),
}

/// What is left of a call whose requests all have their results.
#[derive(Debug)]
pub(in crate::engine) struct Finished {
    pub(in crate::engine) requests: Requests,
    pub(in crate::engine) kind: Kind,
    /// Whether any of it was written.
    pub(in crate::engine) written: bool,
    pub(in crate::engine) groups: Vec<Group>,
    pub(in crate::engine) lease: Option<(LeaseId, Address)>,
    /// The requests that a `MULTI` of the caller's own has only queued.
    pub(in crate::engine) queued: Vec<u32>,
    pub(in crate::engine) members: Option<Box<Members>>,
    /// An error of the whole call.
    pub(in crate::engine) failure: Option<Error>,
    pub(in crate::engine) confirmation: Option<Confirmation>,
    pub(in crate::engine) observation: Option<Box<Observation>>,
}

impl Completion {
    pub(in crate::engine) fn new(mut finished: Finished) -> Self {
        if finished.kind == Kind::Signal(Signal::Subscribed) {
            finished.failure = finished.failure.map(|error| error.during("SUBSCRIBE"));
        }
        Self(Shape::General(Box::new(finished)))
    }

    /// Fast path of [`new`](Self::new), for one ordinary command. It leaves the list to be reused.
    #[inline]
    pub(in crate::engine) fn of_ordinary(list: &mut [Request], written: bool) -> Option<Self> {
        let [request] = list else { return None };
        if !written && request.error().is_some() {
            return None;
        }
        let Body::Command(command) = request.body() else { return None };
        Some(Self(Shape::Ordinary(command.ordinary_name()?, request.take_result())))
    }

    /// The reply to a command.
    ///
    /// # Errors
    ///
    /// The command's error. An error reply is an `Err`, never a [`Value::Error`].
    pub fn into_value(self) -> Result<Value, Error> {
        self.read(Ok)
    }

    /// The reply to a command, as `convert` reads it: `completion.read(i64::from_value)`.
    ///
    /// # Errors
    ///
    /// The command's error, or else the conversion's, which then names the command.
    #[inline]
    pub fn read<T>(self, convert: Convert<T>) -> Result<T, Error> {
        self.read_reply(|reply| convert(reply.into_value()))
    }

    /// The reply to a command, as a `T`. For a long list or a map, it is quicker than [`read`](Self::read).
    ///
    /// # Errors
    ///
    /// As for `read`.
    #[inline]
    pub fn read_as<T: FromValue>(self) -> Result<T, Error> {
        self.read_reply(|reply| match reply {
            Reply::Value(value) => T::from_value(value),
            Reply::Flat(bytes) => T::from_flat(Flat::from_bytes(&bytes)),
        })
    }

    #[inline]
    fn read_reply<T>(self, convert: impl FnOnce(Reply) -> Result<T, Error>) -> Result<T, Error> {
        let mut last;
        let (reply, name) = match self.0 {
            Shape::Ordinary(name, result) => (result?, name),
            Shape::General(finished) => {
                last = finished.into_last()?;
                (last.take_result()?, last.body().name())
            }
        };
        convert(reply).map_err(|error| error.in_reading(name))
    }

    /// Like [`read`](Self::read), as typed commands do it.
    ///
    /// # Errors
    ///
    /// Also if the command came after a raw `MULTI` on a lease and was only queued, unless `T` is `()`.
    pub fn read_result<T>(self, convert: Convert<T>) -> Result<T, Error> {
        match self.general().filter(|finished| !finished.queued.is_empty()) {
            Some(_) => read_queued(convert, |convert| self.read(convert)),
            None => self.read(convert),
        }
    }

    /// The nodes that [`Engine::list_nodes`](crate::engine::Engine::list_nodes) found, primaries first.
    ///
    /// # Errors
    ///
    /// If they could not be found within the deadline.
    pub fn into_nodes(self) -> Result<Vec<(Address, NodeRole)>, Error> {
        let members = self.general().and_then(|it| it.members.clone()).unwrap_or_default();
        let primaries = members.primaries().map(|it| (it.clone(), NodeRole::Primary));
        let replicas = members.replicas.iter().map(|it| (it.clone(), NodeRole::Replica));
        self.into_value().map(|_| primaries.chain(replicas).collect())
    }

    /// The replies to a pipeline or a transaction.
    ///
    /// # Errors
    ///
    /// If none of a pipeline was sent, or if a transaction did not commit or may not have.
    pub fn into_replies(self) -> Result<Replies, Error> {
        let finished = match self.0 {
            Shape::General(finished) => finished,
            Shape::Ordinary(name, result) => {
                let results = Requests::listed(vec![answered(cmd(name), result)]);
                return Ok(Replies::new(BatchId::next(), results));
            }
        };
        let batch = if let Kind::Batch(id) = finished.kind { id } else { BatchId::next() };
        let (written, queued) = (finished.written, finished.queued.clone());
        let mut results = finished.into_merged()?;
        if let Some([only]) = results.as_list()
            && let Body::Transaction(_) = only.body()
        {
            let exec = results.read(0, Ok)?;
            let each = exec_replies(results.into_list()[0].body().commands(), exec)?;
            return Ok(Replies::new(batch, Requests::listed(each)));
        }
        let is_own_fault = |error: &Error| {
            matches!(error.kind(), ErrorKind::InvalidCommand | ErrorKind::CrossSlot)
        };
        if !written && let Some(error) = results.errors().find(|error| !is_own_fault(error)) {
            return Err(error.clone());
        }
        Ok(Replies::new(batch, results).with_queued(queued))
    }

    /// The lease that [`Work::opening_lease`](crate::engine::Work::opening_lease) got, if a server
    /// answered it, even with an error. It must be given to
    /// [`Engine::release`](crate::engine::Engine::release).
    pub fn lease(&self) -> Option<LeaseId> {
        Some(self.general()?.lease.as_ref()?.0)
    }

    /// The node that the [`lease`](Self::lease) is connected to.
    pub fn lease_node(&self) -> Option<&Address> {
        Some(&self.general()?.lease.as_ref()?.1)
    }

    /// The first error that any node gave, or that any command met, for traces and metrics.
    pub fn first_error(&self) -> Option<&Error> {
        match &self.0 {
            Shape::Ordinary(_, result) => result.as_ref().err(),
            Shape::General(it) => it.failure.as_ref().or_else(|| it.requests.errors().next()),
        }
    }

    /// How its writes were confirmed, if any waited for that, for traces and metrics.
    pub fn confirmation(&self) -> Option<Confirmation> {
        self.general()?.confirmation
    }

    /// What the engine knew when the call ended, if its work asked for that.
    pub(in crate::engine) fn observation(&self) -> Observation {
        self.general().and_then(|it| it.observation.as_deref().cloned()).unwrap_or_default()
    }

    /// Each command's result, for the engine's own calls.
    pub(in crate::engine) fn into_results(self) -> Vec<Result<Value, Error>> {
        let merged = match self.0 {
            Shape::Ordinary(_, result) => return vec![result.map(Reply::into_value)],
            Shape::General(finished) => finished.into_merged(),
        };
        match merged {
            Ok(mut results) => (0..results.len()).map(|index| results.read(index, Ok)).collect(),
            Err(error) => vec![Err(error)],
        }
    }

    fn general(&self) -> Option<&Finished> {
        match &self.0 {
            Shape::Ordinary(..) => None,
            Shape::General(finished) => Some(finished),
        }
    }
}

impl Finished {
    /// The caller's last command, with its result.
    fn into_last(self) -> Result<Request, Error> {
        let mut results = self.into_merged()?;
        Ok(match (results.len().checked_sub(1), results.as_packed_mut()) {
            (None, _) => answered(cmd("PIPELINE"), Ok(Reply::NULL)),
            (Some(last), Some(packed)) => {
                answered(packed.command(last), Ok(packed.take(last, Reply::Value)))
            }
            (Some(last), None) => results.into_list().swap_remove(last),
        })
    }

    /// One finished request for each of the caller's commands.
    fn into_merged(mut self) -> Result<Requests, Error> {
        if let Some(error) = self.failure {
            return Err(error);
        }
        if self.groups.is_empty() {
            return Ok(self.requests);
        }
        if let Some(parts) = self.requests.as_packed_mut()
            && let Some(group) = self.groups.pop()
        {
            let result = group.merge_packed(parts);
            return Ok(Requests::listed(vec![answered(group.into_command(), result)]));
        }
        let (mut requests, mut merged) = (self.requests.into_list().into_iter(), Vec::new());
        let topology = self.observation.as_ref().and_then(|it| it.topology.as_deref());
        let mut next = 0;
        for group in self.groups {
            let parts = group.parts();
            merged.extend(requests.by_ref().take(parts.start - next));
            let mut own = Vec::from_iter(requests.by_ref().take(parts.len()));
            let results =
                own.iter_mut().map(|it| it.take_result().map(Reply::into_value)).collect();
            let owns = |nth: usize, key: &[u8]| match (own[nth].route(), topology) {
                (&Route::At(place), Some(it)) => it.shard_at(place) == it.shard_at(it.place(key)),
                _ => false,
            };
            let result = group.merge(results, &owns).map(Reply::Value);
            merged.push(answered(group.into_command(), result));
            next = parts.end;
        }
        merged.extend(requests);
        Ok(Requests::listed(merged))
    }
}

fn answered(command: Command, result: Result<Reply, Error>) -> Request {
    Request::finished(Body::Command(command), result)
}

fn exec_replies(commands: &[Command], exec: Value) -> Result<Vec<Request>, Error> {
    let values = match exec {
        Value::Array(values) if values.len() == commands.len() => values,
        Value::Null => {
            return Err(Error::new(ErrorKind::Conflict, "a watched key changed").during("EXEC"));
        }
        _ => return Err(Error::conversion("expected a reply for each command").during("EXEC")),
    };
    let reply = |(command, value): (&Command, Value)| match value {
        Value::Error(error) => answered(command.bare(), Err(command.error(error))),
        value => answered(command.bare(), Ok(Reply::Value(value))),
    };
    Ok(commands.iter().zip(values).map(reply).collect())
}
