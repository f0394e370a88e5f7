//! The suite, on Tokio.

mod awaiting;
mod suite;

use std::sync::LazyLock;

use awaiting as runtime;
use slotwise_tokio as slotwise;
use tokio::runtime::{Builder, Runtime};

/// Makes the runtime current for as long as the guard lives.
fn enter() -> impl Sized {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
    });
    RUNTIME.enter()
}
