//! One thread's worth of tasks, polled in an order that the seed picks.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::{fmt, mem, pin::Pin};

use fastrand::Rng;

use super::lock;
use crate::handle::BoxFuture;

/// The future given to `run`, which lives on its caller's stack and so has no entry of its own.
pub(super) const MAIN: usize = usize::MAX;

pub(super) struct Executor {
    tasks: Mutex<Vec<Entry>>,
    ready: Arc<Mutex<Ready>>,
}

enum Entry {
    Idle(BoxFuture<()>, Waker),
    Running,
    Ended,
}

struct Ready {
    tasks: Vec<usize>,
    rng: Rng,
}

impl Executor {
    pub(super) fn new(rng: Rng) -> Self {
        let ready = Arc::new(Mutex::new(Ready { tasks: Vec::new(), rng }));
        Self { tasks: Mutex::default(), ready }
    }

    pub(super) fn spawn(&self, future: BoxFuture<()>) {
        let mut tasks = lock(&self.tasks);
        let waker = self.waker(tasks.len());
        waker.wake_by_ref();
        tasks.push(Entry::Idle(future, waker));
    }

    pub(super) fn waker(&self, task: usize) -> Waker {
        Arc::new(Alarm { task, ready: self.ready.clone() }).into()
    }

    /// Takes any one of the tasks that have been woken.
    pub(super) fn next(&self) -> Option<usize> {
        let Ready { tasks, rng } = &mut *lock(&self.ready);
        (!tasks.is_empty()).then(|| tasks.swap_remove(rng.u32(..tasks.len() as u32) as usize))
    }

    pub(super) fn poll(&self, task: usize) {
        let mut entry = mem::replace(&mut lock(&self.tasks)[task], Entry::Running);
        if let Entry::Idle(future, waker) = &mut entry
            && future.as_mut().poll(&mut Context::from_waker(waker)).is_ready()
        {
            entry = Entry::Ended;
        }
        lock(&self.tasks)[task] = entry;
    }

    /// How many tasks have not ended.
    pub(super) fn live(&self) -> usize {
        lock(&self.tasks).iter().filter(|entry| !matches!(entry, Entry::Ended)).count()
    }

    /// Drops every task. Each holds the simulation that holds it, so nothing else would.
    pub(super) fn clear(&self) {
        while self.live() > 0 {
            let end = |entry: &mut Entry| mem::replace(entry, Entry::Ended);
            let tasks: Vec<_> = lock(&self.tasks).iter_mut().map(end).collect();
            // Outside the lock, since a destructor may spawn.
            drop(tasks);
        }
    }
}

struct Alarm {
    task: usize,
    ready: Arc<Mutex<Ready>>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let tasks = &mut lock(&self.ready).tasks;
        if !tasks.contains(&self.task) {
            tasks.push(self.task);
        }
    }
}

/// The result of a future given to [`Sim::spawn`](super::Sim::spawn), which runs on if this is
/// dropped.
pub struct Task<T>(Arc<Mutex<Handover<T>>>);

struct Handover<T> {
    result: Option<T>,
    waiter: Option<Waker>,
}

impl<T: Send + 'static> Task<T> {
    pub(super) fn spawn(on: &Executor, work: impl Future<Output = T> + Send + 'static) -> Self {
        let shared = Arc::new(Mutex::new(Handover { result: None, waiter: None }));
        let task = Self(shared.clone());
        on.spawn(Box::pin(async move {
            let done = Handover { result: Some(work.await), waiter: None };
            let before = mem::replace(&mut *lock(&shared), done);
            before.waiter.into_iter().for_each(Waker::wake);
        }));
        task
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let mut shared = lock(&self.0);
        shared.waiter = Some(cx.waker().clone());
        shared.result.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
