//! The sans-IO core of Slotwise.

#![cfg_attr(not(any(feature = "std", test)), no_std)]
#![allow(dead_code, unused_imports)]

extern crate alloc;

mod address;
pub mod command;
pub mod config;
pub mod engine;
mod error;
#[cfg(feature = "std")]
pub mod handle;
pub mod resp;
pub mod slot;
mod time;
pub mod topology;

pub use address::Address;
pub use bytes::Bytes;
#[cfg(feature = "json")]
pub use command::Json;
pub use command::{
    Arg, Command, Commands, FromValue, Pipeline, Replies, Script, Ticket, ToArg, ToArgs,
    Transaction, cmd, each,
};
pub use config::{Config, Options};
pub use error::{Error, ErrorKind, Outcome, Result};
pub use resp::{Protocol, Value};
pub use time::Instant;
