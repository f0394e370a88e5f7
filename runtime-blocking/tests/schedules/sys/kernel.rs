//! The sleeping threads and the clock of one schedule.
//!
//! Shuttle runs a schedule's threads in turn on one real thread. So a real thread-local is shared by
//! them all, and code that only uses `std` is one atomic step, as a system call's work is.
//!
//! Time stands still unless a scenario moves it. Otherwise the background thread's next tick would
//! rescue a stranded caller, and hide the fault.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::ops::Add;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use shuttle::rand::{Rng, thread_rng};

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static THREADS: Cell<usize> = const { Cell::new(0) };
    static WAKE_CALLS: Cell<usize> = const { Cell::new(0) };
    static SLEEPERS: RefCell<Vec<Sleeper>> = const { RefCell::new(Vec::new()) };
    static SETTLER: RefCell<Option<Waker>> = const { RefCell::new(None) };
}

struct Sleeper {
    is_due: Rc<dyn Fn() -> bool>,
    waker: Waker,
}

pub(crate) fn reset() {
    NOW.set(Duration::ZERO);
    THREADS.set(0);
    WAKE_CALLS.set(0);
    SLEEPERS.take();
    SETTLER.take();
}

/// Lets the checker run another thread first.
pub(crate) fn preempt() {
    shuttle::thread::sleep(Duration::ZERO);
}

/// A number below `bound` that is part of the schedule.
pub(crate) fn choose(bound: usize) -> usize {
    thread_rng().gen_range(0..bound)
}

/// Whether a system call should return early, as it does after a signal.
pub(crate) fn is_interrupted() -> bool {
    choose(16) == 0
}

/// Sleeps until `condition` holds or `deadline` passes. Whoever changes the condition calls [`notify`].
pub(crate) fn sleep_until(deadline: Option<Instant>, condition: impl Fn() -> bool + 'static) {
    let is_due = Rc::new(move || condition() || deadline.is_some_and(|at| at <= Instant::now()));
    shuttle::future::block_on(poll_fn(|cx| {
        if is_due() {
            return Poll::Ready(());
        }
        SLEEPERS.with_borrow_mut(|sleepers| {
            sleepers.retain(|it| !std::ptr::addr_eq(Rc::as_ptr(&it.is_due), Rc::as_ptr(&is_due)));
            sleepers.push(Sleeper { is_due: is_due.clone(), waker: cx.waker().clone() });
        });
        notify();
        Poll::Pending
    }));
}

/// Wakes the sleepers that are due.
pub(crate) fn notify() {
    let due: Vec<_> =
        SLEEPERS.with_borrow_mut(|it| it.extract_if(.., |it| (it.is_due)()).collect());
    due.into_iter().for_each(|it| it.waker.wake());
    if is_settled()
        && let Some(settler) = SETTLER.take()
    {
        settler.wake();
    }
}

/// On the scenario's own thread, waits until every other thread sleeps or has ended.
pub(crate) fn settle() {
    shuttle::future::block_on(poll_fn(|cx| {
        if is_settled() {
            return Poll::Ready(());
        }
        SETTLER.set(Some(cx.waker().clone()));
        Poll::Pending
    }));
}

fn is_settled() -> bool {
    SLEEPERS.with_borrow(Vec::len) == threads()
}

/// The threads that have been spawned and have not ended.
pub(crate) fn threads() -> usize {
    THREADS.get()
}

pub(super) fn add_thread() {
    THREADS.set(threads() + 1);
}

pub(super) fn remove_thread() {
    THREADS.set(threads() - 1);
    notify();
}

/// The system calls that have been made to wake followers.
pub(crate) fn wake_calls() -> usize {
    WAKE_CALLS.get()
}

pub(super) fn count_wake_call() {
    WAKE_CALLS.set(wake_calls() + 1);
}

pub(crate) fn advance(time: Duration) {
    preempt();
    NOW.set(NOW.get() + time);
    notify();
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(pub(super) Duration);

impl Instant {
    pub(crate) fn now() -> Self {
        Self(NOW.get())
    }

    pub(crate) fn checked_add(self, time: Duration) -> Option<Self> {
        self.0.checked_add(time).filter(|it| it.as_secs() < i64::MAX as u64).map(Self)
    }

    pub(crate) fn saturating_duration_since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0 + time)
    }
}
