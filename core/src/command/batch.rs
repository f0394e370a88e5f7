//! Commands that travel together, and their replies.

use alloc::{borrow::Cow, vec::Vec};
use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::{Command, Convert, Dispatch, FromValue};
use crate::{Error, Value};

/// Commands that are sent together, to however many nodes own their keys.
///
/// Each has its own result. Commands on one key run in the order given, through any redirect;
/// commands on different keys may run in any order. For all or nothing, use a [`Transaction`].
#[derive(Debug, Default)]
#[must_use = "a pipeline does nothing until it is given to `run`"]
pub struct Pipeline(pub(crate) Batch);

/// Commands on one slot that run as a unit, between `MULTI` and `EXEC`.
///
/// No other client's command runs among them. A server does not roll back: if one fails as it
/// runs, the others still take effect.
#[derive(Debug, Default)]
#[must_use = "a transaction does nothing until it is given to `exec`"]
pub struct Transaction(pub(crate) Batch);

#[derive(Debug)]
pub(crate) struct Batch {
    pub(crate) id: BatchId,
    pub(crate) commands: Vec<Command>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { id: BatchId::next(), commands: Vec::new() }
    }
}

/// Tells batches apart, so that a ticket never reads another batch's reply. It decides nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BatchId(usize);

impl BatchId {
    pub(crate) fn next() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

macro_rules! batch {
    ($name:ident) => {
        impl $name {
            /// An empty one.
            pub fn new() -> Self {
                Self::default()
            }

            /// An empty one with room for `commands` commands.
            pub fn with_capacity(commands: usize) -> Self {
                Self(Batch { commands: Vec::with_capacity(commands), ..Batch::default() })
            }

            /// Adds any command, whose reply will be read as a `T`.
            #[inline]
            pub fn call<T: FromValue>(&mut self, command: Command) -> Ticket<T> {
                self.dispatch(command, T::from_value)
            }

            /// Adds a command without a ticket. [`Replies`] has its result all the same.
            #[inline]
            pub fn push(&mut self, command: Command) {
                self.0.commands.push(command);
            }

            /// How many commands it holds.
            pub fn len(&self) -> usize {
                self.0.commands.len()
            }

            /// Whether it holds no command.
            pub fn is_empty(&self) -> bool {
                self.0.commands.is_empty()
            }
        }

        impl Dispatch for &mut $name {
            type Output<T> = Ticket<T>;

            #[inline]
            fn dispatch<T>(self, command: Command, convert: Convert<T>) -> Ticket<T> {
                let index = self.len();
                self.push(command);
                Ticket { batch: self.0.id, index, convert }
            }
        }

        impl Extend<Command> for $name {
            fn extend<I: IntoIterator<Item = Command>>(&mut self, commands: I) {
                self.0.commands.extend(commands);
            }
        }

        impl FromIterator<Command> for $name {
            fn from_iter<I: IntoIterator<Item = Command>>(commands: I) -> Self {
                Self(Batch { commands: commands.into_iter().collect(), ..Batch::default() })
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
#[derive(Debug)]
#[must_use = "each command has its own result; `take` them, or `check` that none failed"]
pub struct Replies {
    batch: BatchId,
    replies: Vec<Reply>,
}

/// One command's result, with its name in case reading the result fails.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) name: Cow<'static, str>,
    pub(crate) result: Result<Value, Error>,
}

#[cfg(feature = "std")]
impl Reply {
    #[inline]
    pub(crate) fn read<T>(self, convert: Convert<T>) -> Result<T, Error> {
        convert(self.result?).map_err(|error| error.during(&self.name))
    }
}

impl Replies {
    pub(crate) fn new(batch: BatchId, replies: Vec<Reply>) -> Self {
        Self { batch, replies }
    }

    /// The result of the command that `ticket` stands for.
    ///
    /// # Errors
    ///
    /// That command's error, or a conversion error if its reply is not a `T`. A ticket from another
    /// pipeline or transaction is an error too.
    #[inline]
    pub fn take<T>(&mut self, ticket: Ticket<T>) -> Result<T, Error> {
        match self.replies.get_mut(ticket.index).filter(|_| ticket.batch == self.batch) {
            Some(Reply { name, result: Ok(value) }) => {
                (ticket.convert)(core::mem::take(value)).map_err(|error| error.during(name))
            }
            Some(Reply { result: Err(error), .. }) => Err(error.clone()),
            None => Err(Error::invalid("the ticket belongs to another pipeline or transaction")),
        }
    }

    /// Checks that no command failed.
    ///
    /// # Errors
    ///
    /// The error of the first that did.
    pub fn check(&self) -> Result<(), Error> {
        let failure = self.replies.iter().find_map(|reply| reply.result.as_ref().err());
        failure.cloned().map_or(Ok(()), Err)
    }

    /// Every result, in the order of the commands. A reply that was taken reads as null.
    pub fn into_results(self) -> impl ExactSizeIterator<Item = Result<Value, Error>> {
        self.replies.into_iter().map(|reply| reply.result)
    }

    /// How many commands there were.
    pub fn len(&self) -> usize {
        self.replies.len()
    }

    /// Whether there were no commands.
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }
}
