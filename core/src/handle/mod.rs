//! The lock, wakers and futures that all runtimes share.

mod dial;
pub(crate) mod hooks;
mod runtime;
mod task;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
mod tls;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use runtime::{BoxFuture, Runtime, Socket, TcpOptions, Transport};

/// No user code runs under these locks, so poison could only pass on a panic of our own.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
