//! What goes into the engine. Keys are hashed and commands checked here, outside any lock.

#[cfg(feature = "tracing")]
use alloc::borrow::Cow;
use alloc::{boxed::Box, vec, vec::Vec};
use core::time::Duration;

use super::batch::{BatchId, Form};
use super::call::{Call, Calls, Owner, Policy, Request, Route, Via};
use super::context::Context;
use super::network::LeaseId;
use super::packed::Packed;
use super::{CallId, Pipeline, Transaction};
use crate::command::Body;
use crate::slot::Slot;
use crate::topology::Place;
use crate::{Command, Instant, Options};

/// A command, pipeline or transaction, ready for [`Engine::submit`](super::Engine::submit). Make
/// one with `From`.
#[derive(Debug)]
pub struct Work(Shape);

#[derive(Debug)]
enum Shape {
    /// Most calls, which need no allocation: see [`Command::ordinary_slot`].
    Ordinary(Command),
    Packed(Box<Packed>, BatchId),
    General(Requests, Option<BatchId>, Via),
}

/// Requests, and what is true of them all.
#[derive(Debug)]
pub(super) struct Requests {
    pub(super) list: Vec<Request>,
    reads_only: bool,
    plain: bool,
}

impl Work {
    /// Runs the work on a leased connection. It is then never sent again, nor anywhere else.
    #[must_use]
    pub fn on_lease(self, lease: LeaseId) -> Self {
        self.via(Via::Lease(lease))
    }

    /// Runs `command` on a connection from the pool, following redirects, and keeps the one that
    /// answers as a lease: see [`Completion::lease`](super::Completion::lease).
    pub fn opening_lease(command: Command) -> Self {
        Self::from(command).via(Via::NewLease)
    }

    pub(super) fn via(self, via: Via) -> Self {
        let (requests, batch) = match self.0 {
            Shape::Ordinary(command) => (Requests::from_iter([command]), None),
            Shape::Packed(packed, batch) => (Requests::from(*packed), Some(batch)),
            Shape::General(requests, batch, _) => (requests, batch),
        };
        Self(Shape::General(Requests { plain: false, ..requests }, batch, via))
    }

    pub(super) fn from_commands(commands: impl IntoIterator<Item = Command>) -> Self {
        Self(Shape::General(commands.into_iter().collect(), None, Via::Shared))
    }

    /// What a trace calls it.
    #[cfg(feature = "tracing")]
    pub(crate) fn name(&self) -> &str {
        match &self.0 {
            Shape::Ordinary(command) => command.name(),
            Shape::Packed(..) => "PIPELINE",
            Shape::General(Requests { list, .. }, batch, _) => match (&list[..], batch) {
                ([Request { body: Body::Command(command), .. }], None) => command.name(),
                ([Request { body: Body::Transaction(_), .. }], _) => "MULTI",
                _ => "PIPELINE",
            },
        }
    }

    /// How many commands it has.
    #[cfg(feature = "tracing")]
    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Shape::Ordinary(_) => 1,
            Shape::Packed(packed, _) => packed.len(),
            Shape::General(..) => self.commands().count(),
        }
    }

    #[cfg(feature = "tracing")]
    pub(crate) fn commands(&self) -> Box<dyn Iterator<Item = Cow<'_, Command>> + '_> {
        match &self.0 {
            Shape::Ordinary(command) => Box::new([Cow::Borrowed(command)].into_iter()),
            Shape::Packed(packed, _) => {
                Box::new((0..packed.len()).map(|index| Cow::Owned(packed.command(index))))
            }
            Shape::General(Requests { list, .. }, ..) => {
                Box::new(list.iter().flat_map(|it| it.body.commands()).map(Cow::Borrowed))
            }
        }
    }

    /// Whether losing its connection would only have it sent again.
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn is_repeatable(&self, options: &Options) -> bool {
        options.node.is_none()
            && match &self.0 {
                Shape::Ordinary(command) => command.spec().is_read(),
                Shape::Packed(packed, _) => !packed.writes,
                Shape::General(requests, ..) => requests.reads_only && requests.plain,
            }
    }

    /// Makes the work one of `calls`, which began at `now`.
    #[inline(always)]
    pub(super) fn enter(
        self,
        calls: &mut Calls,
        owner: Owner,
        now: Instant,
        options: &Options,
        cx: &Context,
    ) -> CallId {
        let mut packed = None;
        let (Requests { mut list, reads_only, mut plain }, batch, via) = match self.0 {
            Shape::Ordinary(command) => {
                let mut requests = Requests::in_list(calls.spare_list());
                requests.push(command);
                (requests, None, Via::Shared)
            }
            Shape::Packed(it, batch) if options.node.is_some() => {
                (Requests::from(*it), Some(batch), Via::Shared)
            }
            Shape::Packed(it, batch) => {
                let reads_only = !packed.insert(it).writes;
                (Requests { list: Vec::new(), reads_only, plain: true }, Some(batch), Via::Shared)
            }
            Shape::General(requests, batch, via) => (requests, batch, via),
        };
        if let Some(node) = &options.node {
            list.iter_mut().for_each(|request| request.route = Route::Node(node.clone()));
            plain = false;
        }
        let deadline = now + options.timeout.unwrap_or(cx.config.request_timeout);
        calls.insert(Call {
            deadline: if plain { deadline } else { deadline + block_time(&list) },
            requests: list,
            packed,
            // Counted properly when the call starts. Until then even an empty one is not done.
            unfinished: 1,
            batch,
            owner,
            via,
            policy: Policy::new(&cx.config, options),
            started: now,
            reads_only,
            plain,
            written: false,
            extra: None,
        })
    }
}

fn block_time(requests: &[Request]) -> Duration {
    let times = requests.iter().filter_map(|request| request.body.block_time());
    times.fold(Duration::ZERO, Duration::saturating_add)
}

impl Requests {
    #[inline]
    pub(super) fn in_list(list: Vec<Request>) -> Self {
        Self { list, reads_only: true, plain: true }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, command: Command) {
        match command.ordinary_slot() {
            Some(slot) => {
                self.reads_only &= command.spec().is_read();
                self.list.push(Request::new(Body::Command(command), Route::At(Place::Slot(slot))));
            }
            None => self.push_body(Body::Command(command)),
        }
    }

    fn push_body(&mut self, body: Body) {
        let (mut slot, mut problem) = (None, None);
        for command in body.commands() {
            self.reads_only &= command.spec().is_read();
            self.plain &= command.known_spec().is_some_and(|spec| spec.is_plain());
            command.for_each_routing_key(|key| {
                let of_key = Slot::of(key);
                self.plain &= *slot.get_or_insert(of_key) == of_key;
            });
            if let Err(error) = command.validate() {
                problem.get_or_insert(error.during(command.name()));
            }
        }
        let mut request =
            Request::new(body, slot.map_or(Route::Any, |it| Route::At(Place::Slot(it))));
        if let Some(error) = problem {
            request.refuse(error);
        }
        self.list.push(request);
    }
}

impl From<Packed> for Requests {
    fn from(packed: Packed) -> Self {
        Self { reads_only: !packed.writes, plain: true, list: packed.unpack() }
    }
}

impl FromIterator<Command> for Requests {
    fn from_iter<I: IntoIterator<Item = Command>>(commands: I) -> Self {
        let commands = commands.into_iter();
        let mut requests = Self::in_list(Vec::with_capacity(commands.size_hint().0));
        commands.for_each(|command| requests.push(command));
        requests
    }
}

impl From<Command> for Work {
    #[inline]
    fn from(command: Command) -> Self {
        match command.ordinary_slot() {
            Some(_) => Self(Shape::Ordinary(command)),
            None => Self::from_commands([command]),
        }
    }
}

impl From<Pipeline> for Work {
    fn from(pipeline: Pipeline) -> Self {
        Self(match pipeline.commands {
            Form::Packed(packed) => Shape::Packed(packed, pipeline.id),
            Form::Listed(requests) => Shape::General(requests, Some(pipeline.id), Via::Shared),
        })
    }
}

impl From<Transaction> for Work {
    fn from(Transaction { id, mut commands }: Transaction) -> Self {
        // A missing script would fail after the rest had committed.
        commands.iter_mut().for_each(Command::inline_script);
        let mut requests = Requests { list: vec![], reads_only: false, plain: true };
        requests.push_body(Body::Transaction(commands.into()));
        Self(Shape::General(requests, Some(id), Via::Shared))
    }
}
