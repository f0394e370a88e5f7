//! The leader/followers pattern: the threads that wait for replies also do the IO.
//!
//! A caller that has to wait takes the reactor if it is free, and runs it for everyone as the
//! leader. Other callers sleep as followers, until their results come or the leader leaves. So a
//! lone caller pays for no context switch, and concurrent callers share writes. A background thread
//! does the IO between calls.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{fmt, io, mem};

use slotwise_core::handle::BoxFuture;

use super::followers::{Follower, Followers, batch_wakes};
use crate::lock;
use crate::reactor::{Reactor, Registry};
use crate::sys::thread::{self, Thread};
use crate::sys::{AtomicBool, Instant, Mutex, MutexGuard, thread_local};

/// How often the background thread checks whether calls have stopped. Pushes and timers wait for up
/// to two ticks after the last call, and a shorter tick would take more CPU from busy callers.
const TICK: Duration = Duration::from_millis(5);

/// For this many ticks without a caller (a second), the background thread only polls the reactor,
/// and leaves it free. After that it leads without a break, so that an idle client does not keep
/// waking. Taking over from it makes a call to a local server about 15% slower. The model
/// checker waits for fewer, since it would pass through them all in each schedule.
const IDLE_TICKS: u32 = if cfg!(test) { 3 } else { 200 };

/// The threads that share one engine's reactor.
pub(crate) struct LeaderFollower {
    registry: Arc<Registry>,
    state: Mutex<State>,
}

struct State {
    /// `None` while a leader has it.
    reactor: Option<Box<Reactor>>,
    followers: Followers,
    /// The background thread, while it is parked until the leader leaves.
    standby: Option<Thread>,
    /// Whether a caller has waited since the last tick.
    had_caller: bool,
}

impl LeaderFollower {
    pub(crate) fn new() -> io::Result<Self> {
        let reactor = Box::new(Reactor::new()?);
        let registry = reactor.registry().clone();
        let state = State {
            reactor: Some(reactor),
            followers: Followers::default(),
            standby: None,
            had_caller: true,
        };
        Ok(Self { registry, state: Mutex::new(state) })
    }

    pub(crate) fn registry(&self) -> Arc<Registry> {
        self.registry.clone()
    }

    /// Installs the driver and starts the background thread, which ends when the driver does.
    pub(crate) fn start(self: Arc<Self>, driver: BoxFuture<()>) -> io::Result<()> {
        lock(&self.state).reactor.as_mut().expect("no call has been made yet").set_driver(driver);
        thread::Builder::new()
            .name("slotwise".into())
            .spawn(move || self.run_background())
            .map(drop)
    }

    #[inline]
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        poll_until(future, None, |waker| self.wait(waker, None)).expect("there is no deadline")
    }

    /// Returns `None` if `timeout` passes first.
    pub(crate) fn block_on_timeout<F: Future>(
        &self,
        future: F,
        timeout: Duration,
    ) -> Option<F::Output> {
        let deadline = Instant::now().checked_add(timeout);
        poll_until(future, deadline, |waker| self.wait(waker, deadline))
    }

    /// Leads or follows until `waker` is woken or `deadline` passes.
    fn wait(&self, waker: &ThreadWaker, deadline: Option<Instant>) {
        let mut state = lock(&self.state);
        while waker.should_wait(deadline) {
            // Set only by a caller that waits. Cache hits do no IO, so a loop of them must not keep
            // the background thread from leading.
            state.had_caller = true;
            if let Some(reactor) = state.reactor.take() {
                drop(state);
                let mut leader = Leader::new(self, waker, reactor);
                leader.poll_driver();
                while waker.should_wait(deadline) {
                    leader.reactor().wait(deadline, || !waker.is_woken());
                    leader.poll_driver();
                }
                return;
            }
            let follower = state.followers.add();
            drop(state);
            waker.set_role(Role::Follower(follower.clone()));
            if !waker.is_woken() {
                follower.sleep(deadline);
            }
            waker.set_role(Role::Bystander);
            state = lock(&self.state);
            state.followers.remove(follower);
        }
        // This thread may have been chosen as the next leader, just as its own wait ended.
        promote_follower(state);
    }

    fn run_background(&self) {
        let (waker, mut idle_ticks) = (ThreadWaker::new(), 0);
        loop {
            let mut state = lock(&self.state);
            if state.reactor.as_ref().is_some_and(|reactor| !reactor.has_driver()) {
                return;
            } else if mem::take(&mut state.had_caller) {
                drop(state);
                idle_ticks = 0;
            } else if let Some(reactor) = state.reactor.take() {
                drop(state);
                idle_ticks = IDLE_TICKS.min(idle_ticks + 1);
                self.lead_between_calls(Leader::new(self, &waker, reactor), idle_ticks);
            } else {
                // The leader is in a long wait, as a subscriber is, and does all the IO meanwhile.
                state.standby = Some(thread::current());
                drop(state);
                thread::park();
            }
            thread::sleep(TICK);
        }
    }

    /// Leads until a caller comes. Before [`IDLE_TICKS`], it also stops when it runs out of work.
    fn lead_between_calls(&self, mut leader: Leader<'_>, idle_ticks: u32) {
        let no_caller = || !lock(&self.state).had_caller;
        let mut deadline = (idle_ticks < IDLE_TICKS).then(Instant::now);
        while leader.reactor().has_driver() && no_caller() {
            leader.reactor().wait(deadline, no_caller);
            if !leader.poll_driver() && deadline.is_some() {
                return;
            }
            // More is likely to follow, as in a handshake, and should not wait for the next tick.
            deadline = deadline.map(|_| Instant::now() + TICK);
        }
    }
}

impl fmt::Debug for LeaderFollower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LeaderFollower").finish_non_exhaustive()
    }
}

/// A thread's hold on the reactor. Dropping it hands the reactor on, even if the driver panicked.
struct Leader<'a> {
    shared: &'a LeaderFollower,
    waker: &'a ThreadWaker,
    /// An `Option` so that `drop` can move it out.
    reactor: Option<Box<Reactor>>,
}

impl<'a> Leader<'a> {
    fn new(shared: &'a LeaderFollower, waker: &'a ThreadWaker, reactor: Box<Reactor>) -> Self {
        waker.set_role(Role::Leader(shared.registry()));
        Self { shared, waker, reactor: Some(reactor) }
    }

    fn reactor(&mut self) -> &mut Reactor {
        self.reactor.as_mut().expect("it is taken only in `drop`")
    }

    fn poll_driver(&mut self) -> bool {
        batch_wakes(|| self.reactor().poll_driver())
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.waker.set_role(Role::Bystander);
        let mut state = lock(&self.shared.state);
        state.reactor = self.reactor.take();
        let standby = state.standby.take();
        promote_follower(state);
        standby.inspect(Thread::unpark);
    }
}

/// If the reactor is free, wakes a follower that still needs it.
fn promote_follower(state: MutexGuard<'_, State>) {
    let next = state.reactor.as_ref().and_then(|_| state.followers.find_sleeping());
    // It may leave before this reaches it. Then it has promoted another, as any follower does.
    drop(state);
    next.iter().for_each(Follower::wake);
}

/// Waits for a future without ever leading. Returns `None` if `timeout` passes first.
pub(crate) fn park_on<F: Future>(future: F, timeout: Duration) -> Option<F::Output> {
    let deadline = Instant::now().checked_add(timeout);
    poll_until(future, deadline, |_| park_until(deadline))
}

fn park_until(deadline: Option<Instant>) {
    match deadline {
        Some(at) => thread::park_timeout(at.saturating_duration_since(Instant::now())),
        None => thread::park(),
    }
}

/// Polls `future` on this thread, and calls `wait` while it is pending, until `deadline`.
#[inline]
fn poll_until<F: Future>(
    future: F,
    deadline: Option<Instant>,
    wait: impl Fn(&ThreadWaker),
) -> Option<F::Output> {
    thread_local!(static WAKER: Cell<Option<Arc<ThreadWaker>>> = const { Cell::new(None) });

    // It is taken out, since a hook may make a call of its own while this one waits. A call from
    // another thread-local's destructor may find it gone.
    let thread_waker = WAKER.try_with(Cell::take).ok().flatten().unwrap_or_else(ThreadWaker::new);
    let (waker, mut future) = (Waker::from(thread_waker.clone()), pin!(future));
    let output = loop {
        thread_waker.woken.store(false, SeqCst);
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            break Some(output);
        }
        while thread_waker.should_wait(deadline) {
            wait(&thread_waker);
        }
        if !thread_waker.is_woken() {
            break None;
        }
    };
    let _ = WAKER.try_with(|it| it.set(Some(thread_waker)));
    output
}

/// Wakes a thread that waits for a future.
struct ThreadWaker {
    thread: Thread,
    woken: AtomicBool,
    role: Mutex<Role>,
}

/// What a thread does while it waits, which decides how it is woken.
enum Role {
    /// It parks, or is not waiting yet.
    Bystander,
    Follower(Follower),
    Leader(Arc<Registry>),
}

impl ThreadWaker {
    fn new() -> Arc<Self> {
        let role = Mutex::new(Role::Bystander);
        Arc::new(Self { thread: thread::current(), woken: false.into(), role })
    }

    /// Look at [`is_woken`](Self::is_woken) between this and sleeping.
    fn set_role(&self, role: Role) {
        *lock(&self.role) = role;
    }

    fn is_woken(&self) -> bool {
        self.woken.load(SeqCst)
    }

    fn should_wait(&self, deadline: Option<Instant>) -> bool {
        !self.is_woken() && deadline.is_none_or(|at| Instant::now() < at)
    }
}

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, SeqCst);
        match &*lock(&self.role) {
            Role::Bystander => self.thread.unpark(),
            Role::Follower(follower) => follower.wake(),
            Role::Leader(registry) => registry.interrupt(),
        }
    }
}

#[cfg(test)]
crate::sys::unit_tests!(
    mod tests {
        use std::future::poll_fn;

        use super::*;

        /// An address map runs on the leader's thread, and may call another client.
        #[test]
        fn a_call_made_while_a_thread_waits_does_not_take_its_wake() {
            let mut polls = 0;
            let outer = poll_fn(|_| {
                polls += 1;
                if polls == 1 { Poll::Pending } else { Poll::Ready(()) }
            });
            poll_until(outer, None, |waker| {
                waker.woken.store(true, SeqCst);
                assert_eq!(park_on(async { 7 }, Duration::MAX), Some(7));
                assert!(waker.is_woken());
            });
            assert_eq!(polls, 2);
        }
    }
);
