//! The sans-IO core of Slotwise, a Redis and Valkey client.
//!
//! Applications depend on `slotwise-tokio`, `slotwise-async-std` or `slotwise-blocking`, which
//! re-export what they need from here. This crate is for the rest:
//!
//! | to | use |
//! |---|---|
//! | run the client on another executor | `handle::Runtime` (feature `std`) |
//! | drive it from an event loop of your own | [`engine::Engine`] |
//! | unit-test code with no server | `mock` (feature `mock`) |
//! | test code against seeded failovers in virtual time | `sim` (feature `sim`) |
//! | build something else on the protocol | [`resp`], [`slot`], [`topology`] and [`redirect`], each alone |
//!
//! Without its default features the crate is `no_std`: it can open no socket and read no clock. So
//! a whole exchange fits in a test, with the test as the server.
//!
//! ```
//! use bytes::BytesMut;
//! use slotwise_core::engine::{Action, Engine, Transmit};
//! use slotwise_core::{Config, Instant, Options, Value, cmd};
//!
//! let (now, mut out) = (Instant::ZERO, Transmit::new());
//! let mut engine = Engine::new(Config::from_url("redis://db.example")?, 7)?;
//! let call = engine.submit(now, cmd("INCR").arg("hits"), &Options::new());
//!
//! engine.handle_timeout(now);
//! let Some(Action::Dial(connection, dial)) = engine.poll_action() else { panic!() };
//! assert_eq!(dial.address.to_string(), "db.example:6379");
//! engine.handle_connected(now, connection);
//!
//! // It says HELLO, asks whether this is a cluster, and then sends the command.
//! for reply in ["%0\r\n", "-ERR cluster support disabled\r\n", ":1\r\n"] {
//!     assert!(engine.poll_transmit(now, connection, &mut out));
//!     out.advance(out.len());
//!     engine.handle_bytes(now, connection, &mut BytesMut::from(reply));
//! }
//! assert_eq!(engine.take(call).unwrap().into_value()?, Value::Int(1));
//! # Ok::<(), slotwise_core::Error>(())
//! ```

#![cfg_attr(not(any(feature = "std", test)), no_std)]

extern crate alloc;

/// Panics unless one of the engine's invariants holds. The search knows it by its first word.
#[cfg(feature = "sim")]
macro_rules! ensure {
    ($holds:expr, $($otherwise:tt)+) => {
        assert!($holds, "audit: {}", format_args!($($otherwise)+))
    };
}

mod address;
pub mod command;
pub mod config;
mod connection;
pub mod engine;
mod error;
#[cfg(any(feature = "mock", feature = "sim"))]
mod glob;
#[cfg(feature = "std")]
pub mod handle;
#[cfg(feature = "mock")]
pub mod mock;
pub mod redirect;
pub mod resp;
#[cfg(feature = "sim")]
pub mod sim;
pub mod slot;
mod sorted;
mod time;
pub mod topology;

pub use address::Address;
pub use bytes::{Bytes, BytesMut};
#[cfg(feature = "serde")]
pub use command::Fields;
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
    #[cfg(feature = "serde")]
    pub use crate::Fields;
    #[cfg(feature = "json")]
    pub use crate::Json;
    pub use crate::engine::{Gap, Message, Topic};
    pub use crate::handle::{LoadError, Nodes};
    #[cfg(feature = "mock")]
    pub use crate::mock;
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
        pub use crate::engine::{Counters, Event, Latency, NodeRole, NodeStats, Stats};
    }
}
