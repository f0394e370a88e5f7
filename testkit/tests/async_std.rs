//! The suite, on async-std.

mod awaiting;
mod suite;

use awaiting as runtime;
use slotwise_async_std as slotwise;

/// async-std's executor is global, so there is nothing to enter.
fn enter() -> impl Sized {}
