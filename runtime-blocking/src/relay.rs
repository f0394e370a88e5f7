//! Waking a crowd of threads.
//!
//! The thread at the reactor has run for longest, so each thread that it wakes takes its core from
//! it: two context switches for each reply. Threads that wake each other mostly cost one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::{self, Thread};

use crate::lock;

thread_local! {
    /// Whether this thread is gathering, and whom it has gathered.
    static GATHERED: RefCell<(bool, Vec<Thread>)> = const { RefCell::new((false, Vec::new())) };
}

/// Threads that are due to be unparked.
#[derive(Default)]
pub(crate) struct Relay(Mutex<VecDeque<Thread>>);

/// Unparks `thread` now, or when this thread's [`Relay::gather`] ends.
pub(crate) fn unpark(thread: &Thread) {
    let gathered = GATHERED.try_with(|gathered| {
        let (gathering, threads) = &mut *gathered.borrow_mut();
        gathering.then(|| threads.push(thread.clone()))
    });
    if gathered != Ok(Some(())) {
        thread.unpark();
    }
}

impl Relay {
    /// Runs `work`, and then unparks the threads that it woke, with their help if they can give it.
    pub(crate) fn gather<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Flush<'a>(&'a Relay);

        impl Drop for Flush<'_> {
            fn drop(&mut self) {
                let count = GATHERED.try_with(|gathered| {
                    let (gathering, threads) = &mut *gathered.borrow_mut();
                    let count = threads.len();
                    *gathering = false;
                    if count > 0 {
                        lock(&self.0.0).extend(threads.drain(..));
                    }
                    count
                });
                if count.is_ok_and(|count| count > 0) && self.0.pass_on() {
                    thread::yield_now();
                    while self.0.pass_on() {}
                }
            }
        }

        let _ = GATHERED.try_with(|gathered| gathered.borrow_mut().0 = true);
        let _flush = Flush(self);
        work()
    }

    /// Unparks the next thread that is due. Returns whether there may be more.
    pub(crate) fn pass_on(&self) -> bool {
        let mut due = lock(&self.0);
        let (next, more) = (due.pop_front(), !due.is_empty());
        drop(due);
        if let Some(next) = next {
            next.unpark();
        }
        more
    }
}
