//! Building commands, knowing what they touch, and reading their replies.
//!
//! Typed commands are the methods of [`Commands`]; their options and replies are the other types
//! here. [`cmd`] builds any command at all.

mod arg;

mod body;
mod build;
mod convert;
mod encoded;
#[cfg(feature = "json")]
mod json;
mod script;
pub(crate) mod spec;
mod table;
mod typed;

pub use arg::{Arg, Each, ToArg, ToArgs, each};

pub(crate) use body::Body;
pub(crate) use build::Sink;
pub use build::{Command, cmd};
pub use convert::FromValue;
#[cfg(feature = "json")]
pub use json::Json;
pub use script::Script;
pub use typed::*;

use crate::{Error, Value};

/// Reads a reply as a `T`.
pub(crate) type Convert<T> = fn(Value) -> Result<T, Error>;

/// Something that typed commands can be given to: a client, a lease, a pipeline or a transaction.
///
/// This is the seam between [`Commands`] and the runtime crates. It is not part of the stable API.
#[doc(hidden)]
pub trait Dispatch: Sized {
    /// What a command that replies with a `T` gives back: a future, a result or a ticket.
    type Output<T>;

    /// Takes a command, and the function that will read its reply.
    fn dispatch<T>(self, command: Command, convert: Convert<T>) -> Self::Output<T>;
}
