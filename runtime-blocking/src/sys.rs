//! Everything through which the threads that share a reactor affect each other.
//!
//! `tests/schedules` compiles `leader_follower`, `followers`, `futex` and `reactor` again, against a `sys`
//! whose threads a model checker schedules. So those modules must take these items from here: the
//! checker cannot see a lock or an atomic that comes straight from `std`.

#[cfg(any(test, not(target_os = "linux")))]
pub(crate) use std::sync::Condvar;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
pub(crate) use std::sync::{Mutex, MutexGuard};
pub(crate) use std::time::Instant;
pub(crate) use std::{thread, thread_local};

pub(crate) use ::mio;
#[cfg(target_os = "linux")]
pub(crate) use ::rustix;

/// Marks tests that need real threads, so that `tests/schedules` can leave them out.
#[cfg(test)]
macro_rules! unit_tests {
    ($tests:item) => {
        $tests
    };
}
#[cfg(test)]
pub(crate) use unit_tests;
