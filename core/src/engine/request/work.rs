//! What goes into the engine. Keys are hashed and commands checked here, outside any lock.

use alloc::{borrow::Cow, vec::Vec};
use core::time::Duration;

use super::batch::{Pipeline, Transaction};
use super::list::Requests;
use super::replies::BatchId;
use super::state::{Request, State, Via};
use crate::command::Body;
use crate::engine::ids::LeaseId;
use crate::topology::Place;
use crate::{Address, Command, Options};

/// A command, pipeline or transaction, ready for [`Engine::submit`](crate::engine::Engine::submit).
/// Make one with `From`.
#[derive(Debug)]
pub struct Work(Shape);

#[derive(Debug)]
enum Shape {
    /// Fast path: most calls need no allocation. See [`Command::ordinary_slot`].
    Ordinary(Command),
    General(Prepared),
}

/// Work in the form that a call is made from.
#[derive(Debug)]
pub(in crate::engine) struct Prepared {
    pub(in crate::engine) requests: Requests,
    pub(in crate::engine) kind: Kind,
    pub(in crate::engine) via: Via,
    /// Its completion is to carry an `Observation`.
    pub(in crate::engine) observed: bool,
}

/// What a call's caller expects back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Kind {
    Commands,
    /// A pipeline or a transaction.
    Batch(BatchId),
    /// The call sends nothing, and only waits.
    Signal(Signal),
}

/// What a call with no requests waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Signal {
    /// The first topology.
    Ready,
    /// The list of every node.
    Members,
    /// The servers' confirmation of some topics.
    Subscribed,
    /// A random moment in the second half of its timeout. If `refresh`, it has the topology read
    /// again meanwhile.
    Backoff { refresh: bool },
}

impl Work {
    /// Runs the work on a leased connection. It is then never sent again, nor anywhere else.
    #[must_use]
    pub fn on_lease(self, lease: LeaseId) -> Self {
        self.via(Via::Lease(lease))
    }

    /// Runs `command` on a connection from the pool, following redirects, and keeps the one that
    /// answers as a lease: see [`Completion::lease`](crate::engine::Completion::lease).
    pub fn opening_lease(command: Command) -> Self {
        Self::from(command).via(Via::NewLease)
    }

    /// What to call it in a trace: the command's name, `MULTI` or `PIPELINE`. `None` for work that
    /// sends nothing, such as a pause between tries.
    pub fn name(&self) -> Option<&str> {
        let Prepared { requests, kind, .. } = match &self.0 {
            Shape::Ordinary(command) => return Some(command.name()),
            Shape::General(prepared) => prepared,
        };
        let only = requests.as_list().filter(|list| list.len() == 1).map(|list| list[0].body());
        match (kind, only) {
            (Kind::Signal(_), _) => None,
            (Kind::Commands, Some(Body::Command(command))) => Some(command.name()),
            (_, Some(Body::Transaction(_))) => Some("MULTI"),
            _ => Some("PIPELINE"),
        }
    }

    /// How many commands it has.
    pub fn command_count(&self) -> usize {
        match &self.0 {
            Shape::General(it) if it.requests.as_list().is_none() => it.requests.len(),
            _ => self.commands().count(),
        }
    }

    /// Its commands, in order.
    pub fn commands(&self) -> impl Iterator<Item = Cow<'_, Command>> {
        let (one, several) = match &self.0 {
            Shape::Ordinary(command) => (Some(Cow::Borrowed(command)), None),
            Shape::General(prepared) => (None, Some(prepared.requests.commands())),
        };
        one.into_iter().chain(several.into_iter().flatten())
    }

    /// Its command, if it is one [ordinary](Command::ordinary_slot) command.
    #[inline]
    pub(in crate::engine) fn as_ordinary(&self) -> Option<&Command> {
        if let Shape::Ordinary(command) = &self.0 { Some(command) } else { None }
    }

    /// The one request of [ordinary](Self::as_ordinary) work, in `state` and in the empty `list`.
    #[inline]
    pub(in crate::engine) fn into_lone(
        self,
        list: Vec<Request>,
        place: Place,
        state: State,
    ) -> Requests {
        let Shape::Ordinary(command) = self.0 else { unreachable!("the work is ordinary") };
        Requests::lone(list, command, place, state)
    }

    pub(in crate::engine) fn from_commands(commands: impl IntoIterator<Item = Command>) -> Self {
        Self::general(commands.into_iter().collect(), Kind::Commands)
    }

    pub(in crate::engine) fn signal(signal: Signal) -> Self {
        Self::general(Requests::listed(Vec::new()), Kind::Signal(signal))
    }

    /// Work that sends nothing, and ends after between half of `span` and all of it.
    pub(in crate::engine) fn backoff(span: Duration, refresh: bool) -> (Self, Options) {
        (Self::signal(Signal::Backoff { refresh }).observed(), Options::new().timeout(span))
    }

    /// Work that sends nothing, and ends when there is a topology or every seed has failed.
    pub(in crate::engine) fn ready() -> (Self, Options) {
        (Self::signal(Signal::Ready).observed(), Options::new().timeout(Duration::MAX))
    }

    fn general(requests: Requests, kind: Kind) -> Self {
        Self(Shape::General(Prepared { requests, kind, via: Via::Shared, observed: false }))
    }

    pub(in crate::engine) fn via(self, via: Via) -> Self {
        let mut prepared = self.prepare(None, Vec::new);
        prepared.requests.require_planning();
        Self(Shape::General(Prepared { via, ..prepared }))
    }

    /// Has the completion carry an `Observation`.
    pub(in crate::engine) fn observed(self) -> Self {
        Self(Shape::General(Prepared { observed: true, ..self.prepare(None, Vec::new) }))
    }

    /// `node` is where the caller wants all of it to go. `spare` gives an empty list.
    #[inline]
    pub(in crate::engine) fn prepare(
        self,
        node: Option<&Address>,
        spare: impl FnOnce() -> Vec<Request>,
    ) -> Prepared {
        let mut prepared = match self.0 {
            Shape::Ordinary(command) => {
                let mut requests = Requests::listed(spare());
                requests.push_listed(command);
                Prepared { requests, kind: Kind::Commands, via: Via::Shared, observed: false }
            }
            Shape::General(prepared) => prepared,
        };
        if let Some(node) = node {
            prepared.requests.pin_to(node);
        }
        prepared
    }
}

impl Prepared {
    /// How long servers may block on its commands, in all.
    #[inline]
    pub(in crate::engine) fn block_time(&self) -> Duration {
        let list = self.requests.as_list().filter(|_| !self.requests.is_plain());
        let times = list.into_iter().flatten().filter_map(|it| it.body().block_time());
        times.fold(Duration::ZERO, Duration::saturating_add)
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
        let (id, requests) = pipeline.into_requests();
        Self::general(requests, Kind::Batch(id))
    }
}

impl From<Transaction> for Work {
    fn from(transaction: Transaction) -> Self {
        let (id, requests) = transaction.into_requests();
        Self::general(requests, Kind::Batch(id))
    }
}
