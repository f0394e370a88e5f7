//! What comes out of the engine. Replies are merged and read here, outside any lock.

use alloc::vec::Vec;

use super::Replies;
use super::batch::BatchId;
use super::call::{Call, Request, Route, State};
use super::network::LeaseId;
use crate::command::{Body, Convert};
use crate::{Command, Error, ErrorKind, Value};

/// A finished call, from [`Engine::take`](super::Engine::take).
#[derive(Debug)]
pub struct Completion(Shape);

#[derive(Debug)]
enum Shape {
    /// An ordinary command's name and result.
    Ordinary(&'static str, Result<Value, Error>),
    General(Call),
}

impl Completion {
    /// Wraps `call`, and hands its list to `recycle` if there is no need to keep it.
    #[inline(always)]
    pub(super) fn new(mut call: Call, recycle: impl FnOnce(Vec<Request>)) -> Self {
        if let ([request], None, None) = (&mut call.requests[..], call.batch, &call.extra)
            && let Body::Command(command) = &request.body
            && let Some(name) = command.ordinary_name()
        {
            let result = request.take_result();
            recycle(call.requests);
            return Self(Shape::Ordinary(name, result));
        }
        Self(Shape::General(call))
    }

    /// The reply to a command.
    ///
    /// # Errors
    ///
    /// The command's error. An error reply is an `Err`, never a [`Value::Error`].
    pub fn into_value(self) -> Result<Value, Error> {
        self.read(Ok)
    }

    /// The replies to a pipeline or a transaction.
    ///
    /// # Errors
    ///
    /// If none of a pipeline was sent, or if a transaction did not commit or may not have.
    pub fn into_replies(self) -> Result<Replies, Error> {
        let mut call = match self.0 {
            Shape::General(call) => call,
            Shape::Ordinary(name, result) => {
                return Ok(Replies::new(
                    BatchId::next(),
                    alloc::vec![answered(crate::cmd(name), result)],
                ));
            }
        };
        let (batch, written) = (call.batch.unwrap_or_else(BatchId::next), call.written);
        if let Some(packed) = call.packed {
            return Ok(Replies::packed(batch, packed));
        }
        if let [request @ Request { body: Body::Transaction(_), .. }] = &mut call.requests[..] {
            let exec = request.take_result()?;
            return exec_replies(request.body.commands(), exec).map(|it| Replies::new(batch, it));
        }
        let requests = call.into_merged();
        let is_own_fault = |error: &Error| {
            matches!(error.kind(), ErrorKind::InvalidCommand | ErrorKind::CrossSlot)
        };
        if !written
            && let Some(error) =
                requests.iter().filter_map(Request::error).find(|it| !is_own_fault(it))
        {
            return Err(error.clone());
        }
        Ok(Replies::new(batch, requests))
    }

    /// The lease that [`Work::opening_lease`](super::Work::opening_lease) got, if a server answered
    /// it, even with an error. It must be given to [`Engine::release`](super::Engine::release).
    pub fn lease(&self) -> Option<LeaseId> {
        match &self.0 {
            Shape::Ordinary(..) => None,
            Shape::General(call) => call.extra.as_ref()?.lease,
        }
    }

    #[cfg(feature = "tracing")]
    pub(crate) fn first_error(&self) -> Option<&Error> {
        match &self.0 {
            Shape::Ordinary(_, result) => result.as_ref().err(),
            Shape::General(call) => call.requests.iter().find_map(Request::error),
        }
    }

    /// The reply to a command, as a `T`.
    #[inline(always)]
    pub(crate) fn read<T>(self, convert: Convert<T>) -> Result<T, Error> {
        match self.0 {
            Shape::Ordinary(name, result) => {
                convert(result?).map_err(|error| error.in_reading(name))
            }
            Shape::General(call) => match call.into_merged().last_mut() {
                Some(request) => request.read(convert),
                None => convert(Value::Null),
            },
        }
    }
}

impl Call {
    /// One finished request for each of the caller's commands.
    fn into_merged(mut self) -> Vec<Request> {
        self.unpacked();
        let Some(extra) = self.extra.filter(|extra| !extra.groups.is_empty()) else {
            return self.requests;
        };
        let (mut requests, mut merged, mut next) = (self.requests.into_iter(), Vec::new(), 0);
        for group in extra.groups {
            merged.extend(requests.by_ref().take(group.parts.start - next));
            let parts = requests.by_ref().take(group.parts.len());
            let result = group.merge(parts.map(|mut part| part.take_result()).collect());
            next = group.parts.end;
            merged.push(answered(group.command, result));
        }
        merged.extend(requests);
        merged
    }

    /// The results of one of the engine's own calls.
    pub(super) fn into_results(self) -> impl Iterator<Item = Result<Value, Error>> {
        self.into_merged().into_iter().map(|mut request| request.take_result())
    }

    /// The result of one of the engine's own calls that was one command.
    pub(super) fn into_result(self) -> Result<Value, Error> {
        self.into_results().next().unwrap_or(Ok(Value::Null))
    }
}

fn answered(command: Command, result: Result<Value, Error>) -> Request {
    Request { state: State::Done(result, None), ..Request::new(Body::Command(command), Route::Any) }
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
        value => answered(command.bare(), Ok(value)),
    };
    Ok(commands.iter().zip(values).map(reply).collect())
}
