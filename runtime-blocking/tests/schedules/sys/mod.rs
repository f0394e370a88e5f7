//! The model of `src/sys.rs`. Locks and atomics are shuttle's. Whatever sleeps is built on [`kernel`],
//! since shuttle has no timeouts.

pub(crate) mod kernel;
pub(crate) mod mio;
#[cfg(target_os = "linux")]
pub(crate) mod rustix;
pub(crate) mod thread;

use std::sync::Arc;
use std::sync::atomic::{self, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use kernel::Instant;
pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
pub(crate) use shuttle::sync::{Mutex, MutexGuard};

/// Like shuttle's, but with the error that `std` has, which can be compared.
macro_rules! model_thread_local {
    ($(#[$meta:meta])* static $name:ident: $type:ty = const $value:block $(;)?) => {
        $(#[$meta])*
        static $name: $crate::sys::thread::LocalKey<$type> = {
            shuttle::thread_local!(static KEY: $type = $value);
            $crate::sys::thread::LocalKey(&KEY)
        };
    };
}
pub(crate) use model_thread_local as thread_local;

/// The crate's unit tests need real threads, so they are left out.
macro_rules! unit_tests {
    ($tests:item) => {};
}
pub(crate) use unit_tests;

#[derive(Default)]
pub(crate) struct Condvar {
    notifications: Arc<atomic::AtomicUsize>,
}

/// Stands for the guard that `std` returns, which the futex drops at once.
pub(crate) struct Woken;

impl Condvar {
    pub(crate) fn wait(&self, guard: MutexGuard<'_, ()>) -> Woken {
        self.wait_timeout(guard, Duration::MAX)
    }

    pub(crate) fn wait_timeout(&self, guard: MutexGuard<'_, ()>, timeout: Duration) -> Woken {
        kernel::preempt();
        let (count, deadline) = (self.notifications.clone(), Instant::now().checked_add(timeout));
        let seen = count.load(SeqCst);
        drop(guard);
        if !kernel::is_interrupted() {
            kernel::sleep_until(deadline, move || count.load(SeqCst) != seen);
        }
        Woken
    }

    pub(crate) fn notify_all(&self) {
        kernel::preempt();
        self.notifications.fetch_add(1, SeqCst);
        kernel::count_wake_call();
        kernel::notify();
    }
}
