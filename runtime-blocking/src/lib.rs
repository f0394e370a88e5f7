//! A blocking Redis and Valkey client, with no async runtime beneath it.
//!
//! ```no_run
//! use slotwise_blocking::{Bytes, Client, Commands, Pipeline, Value, cmd};
//!
//! let client = Client::connect("redis://127.0.0.1:7000")?; // a cluster or a single server
//! client.set("greeting", "hello")?;
//! let hits = client.incr("hits")?;
//! let text = client.get::<String>("greeting")?;
//! let raw: Value = client.call(cmd("STRLEN").arg("greeting"))?;
//!
//! let mut batch = Pipeline::new(); // any mix of slots
//! let a = batch.incr("a");
//! let b = batch.call::<Option<Bytes>>(cmd("GET").arg("b"));
//! let mut replies = client.run(batch)?;
//! let (a, b) = (replies.take(a)?, replies.take(b)?);
//! # Ok::<(), slotwise_blocking::Error>(())
//! ```
//!
//! Share one [`Client`] between threads: their calls are pipelined together, so it needs no pool. A
//! lone caller does its own IO. One background thread looks after the connections between calls.
//!
//! Typed commands are the methods of [`Commands`]. Settings are in [`Config`]. An [`Error`] says
//! whether its command ran, and a write that may have is never sent again.
//!
//! The features `tls`, `serde`, `json`, `tracing`, `mock`, `uuid`, `chrono`, `time` and `jiff` are off
//! by default, as are `json-module`, `search`, `time-series` and `probabilistic` for
//! [modules](command::modules).

mod client;
mod followers;
mod fork;
mod futex;
mod handles;
mod leader_follower;
mod reactor;
mod runtime;
mod sys;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use client::Client;
pub use handles::{Events, Lease, Scan, Subscription};
pub use slotwise_core::facade::*;

/// Ignores poisoning: no user code runs under these locks, and no update is left half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
