//! Commands that travel together, and their replies.

use alloc::{boxed::Box, vec::Vec};
use core::num::NonZeroUsize;
use core::sync::atomic::{AtomicUsize, Ordering};
use core::{fmt, mem};

use super::call::Request;
use super::packed::Packed;
use super::work::Requests;
use crate::command::{Convert, Dispatch};
use crate::{Command, Error, FromValue, Outcome, Value};

/// Commands that are sent together, to however many nodes own their keys.
///
/// Each has its own result. Commands on one key run in the order given, through any redirect;
/// commands on different keys may run in any order. For all or nothing, use a [`Transaction`].
#[must_use = "a pipeline does nothing until it is given to `run`"]
pub struct Pipeline {
    pub(super) id: BatchId,
    /// What goes through the engine and comes back as the [`Replies`].
    pub(super) commands: Form<Requests>,
}

/// A batch is packed for as long as all its commands allow.
pub(super) enum Form<T> {
    Packed(Box<Packed>),
    Listed(T),
}

impl Pipeline {
    /// An empty one with room for `commands` commands.
    pub fn with_capacity(commands: usize) -> Self {
        let commands = Form::Packed(Box::new(Packed::with_capacity(commands)));
        Self { id: BatchId::next(), commands }
    }

    /// Adds a command without a ticket. [`Replies`] has its result all the same.
    #[inline]
    pub fn push(&mut self, command: Command) {
        if let Form::Packed(packed) = &mut self.commands
            && packed.try_push(&command)
        {
            return;
        }
        self.push_listed(command);
    }

    fn push_listed(&mut self, command: Command) {
        if let Form::Packed(packed) = &mut self.commands {
            self.commands = Form::Listed(mem::take(&mut **packed).into());
        }
        if let Form::Listed(requests) = &mut self.commands {
            requests.push(command);
        }
    }

    /// How many commands it holds.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.commands {
            Form::Packed(packed) => packed.len(),
            Form::Listed(requests) => requests.list.len(),
        }
    }
}

/// Commands on one slot that run as a unit, between `MULTI` and `EXEC`.
///
/// No other client's command runs among them. A server does not roll back: if one fails as it
/// runs, the others still take effect.
#[must_use = "a transaction does nothing until it is given to `exec`"]
pub struct Transaction {
    pub(super) id: BatchId,
    pub(super) commands: Vec<Command>,
}

impl Transaction {
    /// An empty one with room for `commands` commands.
    pub fn with_capacity(commands: usize) -> Self {
        Self { id: BatchId::next(), commands: Vec::with_capacity(commands) }
    }

    /// Adds a command without a ticket. [`Replies`] has its result all the same.
    pub fn push(&mut self, command: Command) {
        self.commands.push(command);
    }

    /// How many commands it holds.
    pub fn len(&self) -> usize {
        self.commands.len()
    }
}

/// Tells batches apart, so that a ticket never reads another batch's reply. It decides nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BatchId(NonZeroUsize);

impl BatchId {
    pub(super) fn next() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NonZeroUsize::MIN.saturating_add(NEXT.fetch_add(1, Ordering::Relaxed)))
    }
}

macro_rules! batch {
    ($name:ident) => {
        impl $name {
            /// An empty one.
            pub fn new() -> Self {
                Self::with_capacity(0)
            }

            /// Adds any command, whose reply will be read as a `T`.
            #[inline]
            pub fn call<T: FromValue>(&mut self, command: Command) -> Ticket<T> {
                self.dispatch(command, T::from_value)
            }

            /// Whether it holds no command.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }
        }

        impl Dispatch for &mut $name {
            type Output<T> = Ticket<T>;

            #[inline]
            fn dispatch<T>(self, command: Command, convert: Convert<T>) -> Ticket<T> {
                let index = self.len();
                self.push(command);
                Ticket { batch: self.id, index, convert }
            }
        }

        impl Default for $name {
            fn default() -> Self {
                Self::new()
            }
        }

        impl Extend<Command> for $name {
            fn extend<I: IntoIterator<Item = Command>>(&mut self, commands: I) {
                commands.into_iter().for_each(|command| self.push(command));
            }
        }

        impl FromIterator<Command> for $name {
            fn from_iter<I: IntoIterator<Item = Command>>(commands: I) -> Self {
                let commands = commands.into_iter();
                let mut batch = Self::with_capacity(commands.size_hint().0);
                batch.extend(commands);
                batch
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).field("len", &self.len()).finish_non_exhaustive()
            }
        }
    };
}
batch!(Pipeline);
batch!(Transaction);

/// A claim on one command's reply. Give it to [`Replies::take`].
pub struct Ticket<T> {
    batch: BatchId,
    index: usize,
    convert: Convert<T>,
}

impl<T> fmt::Debug for Ticket<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ticket").field(&self.index).finish()
    }
}

/// The result of each command of a [`Pipeline`] or a [`Transaction`].
#[must_use = "each command has its own result; `take` them, or `check` that none failed"]
pub struct Replies {
    batch: BatchId,
    /// If it is packed, every command succeeded.
    results: Form<Vec<Request>>,
}

impl Replies {
    pub(super) fn new(batch: BatchId, requests: Vec<Request>) -> Self {
        Self { batch, results: Form::Listed(requests) }
    }

    pub(super) fn packed(batch: BatchId, packed: Box<Packed>) -> Self {
        Self { batch, results: Form::Packed(packed) }
    }

    /// The result of the command that `ticket` stands for.
    ///
    /// # Errors
    ///
    /// That command's error, or a conversion error if its reply is not a `T`. A ticket from another
    /// pipeline or transaction is an error too.
    #[inline]
    pub fn take<T>(&mut self, ticket: Ticket<T>) -> Result<T, Error> {
        let Ticket { batch, index, convert } = ticket;
        if batch != self.batch || index >= self.len() {
            let error = Error::invalid("the ticket belongs to another pipeline or transaction");
            return Err(error.with_outcome(Outcome::Unknown));
        }
        match &mut self.results {
            Form::Packed(packed) => packed
                .take(index, convert)
                .map_err(|error| error.in_reading(packed.command(index).name())),
            Form::Listed(requests) => requests[index].read(convert),
        }
    }

    /// Checks that no command failed.
    ///
    /// # Errors
    ///
    /// The error of the first that did.
    pub fn check(&self) -> Result<(), Error> {
        let Form::Listed(requests) = &self.results else { return Ok(()) };
        requests.iter().find_map(Request::error).cloned().map_or(Ok(()), Err)
    }

    /// Every result, in the order of the commands. A reply that was taken reads as null.
    pub fn into_results(mut self) -> impl ExactSizeIterator<Item = Result<Value, Error>> {
        (0..self.len()).map(move |index| match &mut self.results {
            Form::Packed(packed) => packed.take(index, Ok),
            Form::Listed(requests) => requests[index].take_result(),
        })
    }

    /// How many commands there were.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.results {
            Form::Packed(packed) => packed.len(),
            Form::Listed(requests) => requests.len(),
        }
    }

    /// Whether there were no commands.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl fmt::Debug for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = f.debug_list();
        match &self.results {
            Form::Packed(it) => list.entries((0..it.len()).map(|at| Ok::<_, Error>(it.reply(at)))),
            Form::Listed(requests) => list.entries(requests.iter().filter_map(Request::result)),
        };
        list.finish()
    }
}
