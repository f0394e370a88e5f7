//! Typed commands.
//!
//! Users import one trait, and Rust wants a trait's methods in one block. So each family's file
//! holds its methods in a macro called `methods`, beside its options and replies, and [`Commands`]
//! expands them all. Names in those macros resolve here.

mod args;
mod keys;
mod reply;
mod strings;
mod time;

use alloc::{string::String, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

pub use self::{keys::*, strings::*, time::*};
use super::{Command, Dispatch, FromValue, ToArg, ToArgs, cmd};
use crate::Address;

/// The typed commands, for a client, a lease, a [`Pipeline`](super::Pipeline) or a
/// [`Transaction`](super::Transaction).
///
/// `Self::Output<T>` is how the receiver gives a `T`: an async client as a future of `Result<T>`,
/// a blocking one as `Result<T>`, and a pipeline or transaction as a [`Ticket<T>`](super::Ticket).
///
/// - A method has its command's name: `hgetall`, `config_get`. A twin that ends in `_with` takes
///   the command's options.
/// - A type parameter is the type to read, any [`FromValue`]: `get::<String>(key)`.
/// - A key or a value is any [`ToArg`], and a list is any [`ToArgs`]: `"a"`, `["a", "b"]`, `&keys`.
/// - A time is a [`Duration`], rounded up to whole milliseconds, or a [`Timestamp`].
///
/// A method works on Redis 7.0 and Valkey 7.2 unless it says that it needs more.
pub trait Commands: Dispatch {
    strings::methods!();
    keys::methods!();
}

impl<D: Dispatch> Commands for D {}

/// Dispatches a command whose reply needs no more than [`FromValue`].
#[inline]
fn send<D: Dispatch, T: FromValue>(to: D, command: Command) -> D::Output<T> {
    to.dispatch(command, T::from_value)
}
