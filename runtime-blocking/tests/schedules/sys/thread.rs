//! The model of `std::thread`.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

pub(crate) use shuttle::thread::JoinHandle;

use super::{Instant, kernel};

/// The payload of a panic that a scenario asked for. It ends its thread. Any other fails the test.
#[derive(Debug, PartialEq)]
pub(crate) struct Planned;

pub(crate) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<Result<T, Planned>> {
    kernel::add_thread();
    shuttle::thread::spawn(|| {
        let result = catch_unwind(AssertUnwindSafe(work))
            .map_err(|panic| *panic.downcast().unwrap_or_else(|other| resume_unwind(other)));
        kernel::remove_thread();
        result
    })
}

pub(crate) struct Builder;

impl Builder {
    pub(crate) fn new() -> Self {
        Self
    }

    pub(crate) fn name(self, _: String) -> Self {
        self
    }

    pub(crate) fn spawn(self, work: impl FnOnce() + Send + 'static) -> io::Result<impl Sized> {
        Ok(spawn(work))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Thread {
    is_unparked: Arc<AtomicBool>,
}

impl Thread {
    pub(crate) fn unpark(&self) {
        kernel::preempt();
        self.is_unparked.store(true, SeqCst);
        kernel::notify();
    }
}

pub(crate) fn current() -> Thread {
    shuttle::thread_local!(static CURRENT: Thread = Thread::default());
    CURRENT.with(Thread::clone)
}

pub(crate) fn park() {
    park_timeout(Duration::MAX);
}

pub(crate) fn park_timeout(timeout: Duration) {
    kernel::preempt();
    if !kernel::is_interrupted() {
        let (thread, deadline) = (current(), Instant::now().checked_add(timeout));
        kernel::sleep_until(deadline, move || thread.is_unparked.load(SeqCst));
        current().is_unparked.store(false, SeqCst);
    }
}

pub(crate) fn sleep(time: Duration) {
    kernel::sleep_until(Some(Instant::now() + time), || false);
}

pub(crate) struct LocalKey<T: 'static>(pub(crate) &'static shuttle::thread::LocalKey<T>);

impl<T> LocalKey<T> {
    pub(crate) fn try_with<R>(&self, access: impl FnOnce(&T) -> R) -> Result<R, ()> {
        self.0.try_with(access).map_err(drop)
    }
}
