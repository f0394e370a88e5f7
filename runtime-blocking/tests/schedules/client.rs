//! The least that gives the real executor work: calls, a driver that carries them, and a server.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use shuttle::thread::ThreadId;

use super::leader_follower::LeaderFollower;
use crate::lock;
use crate::sys::mio::Socket;
use crate::sys::thread::{self, JoinHandle, Planned};
use crate::sys::{Mutex, kernel};

/// No shorter than the background thread's tick.
pub(super) const TICK: Duration = Duration::from_millis(5);

/// A call's number, which its reply repeats.
pub(super) type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Reply(Id),
    Closed,
}

/// A one-shot channel.
#[derive(Clone, Default)]
pub(super) struct Slot(Arc<Mutex<(Option<Outcome>, Option<Waker>)>>);

impl Slot {
    pub(super) fn fill(&self, outcome: Outcome) {
        let (_, waker) = mem::replace(&mut *lock(&self.0), (Some(outcome), None));
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(super) async fn outcome(self) -> Outcome {
        poll_fn(|cx| {
            let (outcome, waker) = &mut *lock(&self.0);
            *waker = Some(cx.waker().clone());
            outcome.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

/// What other threads leave for the driver.
#[derive(Default)]
struct Inbox {
    calls: Vec<(Id, Slot)>,
    waker: Option<Waker>,
    is_closed: bool,
}

/// The connection. Its lock is `std`'s, since a read or a write is one step.
#[derive(Default)]
struct Wire {
    written: Vec<Id>,
    unread: Vec<Id>,
    /// The thread that read each reply.
    readers: BTreeMap<Id, ThreadId>,
    /// Reading it makes the driver panic.
    poison: Option<Id>,
    is_driver_running: bool,
}

#[derive(Clone)]
pub(super) struct Client {
    pub(super) executor: Arc<LeaderFollower>,
    inbox: Arc<Mutex<Inbox>>,
    wire: Arc<std::sync::Mutex<Wire>>,
    socket: Arc<Socket>,
}

impl Client {
    pub(super) fn start() -> Self {
        let (executor, mut socket) = (Arc::new(LeaderFollower::new().unwrap()), Socket::default());
        let registry = executor.registry();
        let (token, _) = registry.register(&mut socket).unwrap();
        let client =
            Self { executor, inbox: Arc::default(), wire: Arc::default(), socket: socket.into() };
        let mut driver = Driver {
            inbox: client.inbox.clone(),
            wire: client.wire.clone(),
            in_flight: BTreeMap::new(),
        };
        let driver = poll_fn(move |cx| {
            registry.set_waker(token, cx.waker());
            driver.poll(cx)
        });
        client.executor.clone().start(Box::pin(driver)).unwrap();
        client
    }

    /// Queues a call without waiting for it.
    pub(super) fn send(&self, id: Id) -> Slot {
        let (slot, mut inbox) = (Slot::default(), lock(&self.inbox));
        if inbox.is_closed {
            slot.fill(Outcome::Closed);
        } else {
            inbox.calls.push((id, slot.clone()));
            wake_driver(inbox);
        }
        slot
    }

    /// Makes a call on a new thread.
    pub(super) fn call(&self, id: Id) -> Caller<Outcome> {
        self.spawn(move |client| client.executor.block_on(client.send(id).outcome()))
    }

    /// Makes a call that is left leading, since nobody else has the reactor.
    pub(super) fn lead(&self, id: Id) -> Caller<Outcome> {
        let leader = self.call(id);
        kernel::settle();
        leader
    }

    pub(super) fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> T + Send + 'static,
    ) -> Caller<T> {
        let client = self.clone();
        Caller(thread::spawn(move || work(client)))
    }

    /// As the server, waits for these calls and answers them in one packet.
    pub(super) fn answer(&self, ids: &[Id]) {
        let (wire, awaited) = (self.wire.clone(), ids.to_vec());
        kernel::sleep_until(None, move || {
            awaited.iter().all(|id| wire.lock().unwrap().written.contains(id))
        });
        self.push(ids);
    }

    /// As the server, sends messages whether or not they were asked for.
    pub(super) fn push(&self, ids: &[Id]) {
        kernel::preempt();
        self.wire.lock().unwrap().unread.extend(ids);
        self.socket.make_readable();
    }

    pub(super) fn panic_on_reading(&self, id: Id) {
        self.wire.lock().unwrap().poison = Some(id);
    }

    pub(super) fn reader_of(&self, id: Id) -> Option<ThreadId> {
        self.wire.lock().unwrap().readers.get(&id).copied()
    }

    /// Tells the driver to end, as dropping the last handle does.
    pub(super) fn close(&self) {
        let mut inbox = lock(&self.inbox);
        inbox.is_closed = true;
        wake_driver(inbox);
    }

    /// Closes it, and checks that the background thread ends and leaves nothing behind.
    pub(super) fn finish(self) {
        self.close();
        // One tick forgets the last caller, one ends the driver, and one sees that it has ended.
        pass_ticks(3);
        assert_eq!(kernel::threads(), 0, "a thread outlived the client");
        assert_eq!(Arc::strong_count(&self.inbox), 1, "the driver outlived the client");
    }
}

fn wake_driver(mut inbox: crate::sys::MutexGuard<'_, Inbox>) {
    let waker = inbox.waker.take();
    drop(inbox);
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// Lets the other threads do all that they can, before and after each tick.
pub(super) fn pass_ticks(count: usize) {
    kernel::settle();
    for _ in 0..count {
        kernel::advance(TICK);
        kernel::settle();
    }
}

pub(super) struct Caller<T>(JoinHandle<Result<T, Planned>>);

impl<T> Caller<T> {
    pub(super) fn id(&self) -> ThreadId {
        self.0.thread().id()
    }

    pub(super) fn try_join(self) -> Result<T, Planned> {
        self.0.join().unwrap()
    }

    pub(super) fn join(self) -> T {
        self.try_join().unwrap()
    }
}

struct Driver {
    inbox: Arc<Mutex<Inbox>>,
    wire: Arc<std::sync::Mutex<Wire>>,
    in_flight: BTreeMap<Id, Slot>,
}

impl Driver {
    fn poll(&mut self, cx: &Context<'_>) -> Poll<()> {
        let was_running = mem::replace(&mut self.wire.lock().unwrap().is_driver_running, true);
        assert!(!was_running, "two threads lead at once");

        let mut inbox = lock(&self.inbox);
        if inbox.is_closed {
            return Poll::Ready(());
        }
        inbox.waker = Some(cx.waker().clone());
        let calls = mem::take(&mut inbox.calls);
        drop(inbox);
        self.wire.lock().unwrap().written.extend(calls.iter().map(|(id, _)| id));
        self.in_flight.extend(calls);
        kernel::notify();

        kernel::preempt();
        let replies = mem::take(&mut self.wire.lock().unwrap().unread);
        for id in replies {
            self.wire.lock().unwrap().readers.insert(id, shuttle::thread::current().id());
            if self.wire.lock().unwrap().poison == Some(id) {
                // Unlike `panic!`, this skips the hook in which shuttle reports a failure.
                resume_unwind(Box::new(Planned));
            }
            if let Some(slot) = self.in_flight.remove(&id) {
                slot.fill(Outcome::Reply(id));
            }
        }
        self.wire.lock().unwrap().is_driver_running = false;
        Poll::Pending
    }
}

impl Drop for Driver {
    /// Fails every call, as dropping the real driver does.
    fn drop(&mut self) {
        let closed = Inbox { is_closed: true, ..Inbox::default() };
        let queued = mem::replace(&mut *lock(&self.inbox), closed).calls;
        for (_, slot) in mem::take(&mut self.in_flight).into_iter().chain(queued) {
            slot.fill(Outcome::Closed);
        }
    }
}
