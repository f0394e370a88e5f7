//! The sans-IO core of Slotwise.

#![cfg_attr(not(any(feature = "std", test)), no_std)]

extern crate alloc;

mod address;
pub mod command;
pub mod config;
mod connection;
pub mod engine;
mod error;
#[cfg(feature = "std")]
pub mod handle;
pub mod redirect;
pub mod resp;
#[cfg(feature = "sim")]
pub mod sim;
pub mod slot;
mod time;
pub mod topology;

pub use address::Address;
pub use bytes::Bytes;
#[cfg(feature = "json")]
pub use command::Json;
pub use command::{Arg, Command, Commands, FromValue, Script, ToArg, ToArgs, cmd, each};
pub use config::{Config, Options};
pub use engine::{Pipeline, Replies, Ticket, Transaction};
pub use error::{Error, ErrorKind, Outcome, Result};
pub use resp::{Protocol, Value};
pub use time::Instant;

/// What every runtime crate re-exports, listed once.
#[cfg(feature = "std")]
#[doc(hidden)]
pub mod facade {
    #[cfg(feature = "json")]
    pub use crate::Json;
    pub use crate::engine::{Gap, Message, Topic};
    pub use crate::handle::{LoadError, Nodes};
    pub use crate::resp::ServerError;
    pub use crate::slot::Slot;
    pub use crate::topology::Shard;
    pub use crate::{
        Address, Arg, Bytes, Command, Commands, Config, Error, ErrorKind, FromValue, Options,
        Outcome, Pipeline, Replies, Result, Script, Ticket, ToArg, ToArgs, Transaction, Value, cmd,
        command, config, each,
    };

    /// Counters, latencies and events.
    pub mod stats {
        pub use crate::engine::{Counters, Event, Latency, NodeStats, Role, Stats};
    }
}
