//! The task that does what an engine asks. It decides nothing.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{io, mem, time::Duration};

use super::connection::{Connection, PollMode};
use super::dial::Dialer;
use super::dialling::Dials;
use super::events::Listeners;
use super::ready_list::ReadyList;
use super::shared_engine::SharedEngine;
use super::{BoxFuture, isolate};
use crate::config::{Credentials, Hook, Provider};
use crate::engine::{Action, ConnectionId};
use crate::sorted::SortedMap;
use crate::{Error, ErrorKind, Instant};

/// How many rounds one poll may run before the executor's other tasks have their turn.
const ROUNDS: usize = 8;

/// One poll wakes half of the callers at most, unless that is fewer than this. The servers then work
/// on what that half asks next while the other half runs. Waking all at once would leave the client
/// and the servers idle in turn.
const MIN_WAKE_BATCH: usize = 64;

/// Nor does it wake more than this, since it holds the lock while it looks for them.
const MAX_WAKE_BATCH: usize = 2048;

/// Room for more actions than this is given back when the timer next fires.
const KEPT_ACTIONS: usize = 1024;

/// How often at most the sockets' buffers are given back.
const SHRINK_INTERVAL: Duration = Duration::from_millis(250);

/// Enough that a pipeline's replies come in a few reads, and little enough to stay in cache.
const READ_BYTES: usize = 64 * 1024;

pub(super) struct Driver {
    shared: Arc<SharedEngine>,
    dials: Dials,
    provider: Option<Hook<Provider>>,
    listeners: Arc<Listeners>,

    connections: SortedMap<ConnectionId, Entry>,
    ready: Arc<ReadyList>,
    timer: Option<(Instant, BoxFuture<()>)>,
    fetch: Option<BoxFuture<Result<Credentials, Error>>>,

    progress: Progress,
    /// The last poll ended by letting the executor's other tasks run.
    has_yielded: bool,
    shrink_at: Instant,

    // Kept between rounds for their allocations.
    scratch: Box<[u8]>,
    actions: Vec<Action>,
    due: Vec<(ConnectionId, PollMode)>,
}

/// What one poll has found so far.
#[derive(Default)]
struct Progress {
    woken_callers: usize,
    /// It has left work to the next.
    has_more: bool,
    /// The engine would have a write wait for the tasks that are ready to run.
    should_gather: bool,
}

impl Progress {
    /// Whether to queue behind the executor's other tasks, instead of sleeping.
    ///
    /// Callers that were woken together tend to call again. Woken by the first of them, the driver
    /// could run next, and write for each alone.
    fn should_come_back(&self) -> bool {
        self.has_more || self.woken_callers > 1
    }
}

/// A connection, or the dial for it.
struct Entry {
    waker: Waker,
    /// `None` while it is being dialled.
    connection: Option<Connection>,
}

impl Driver {
    pub(super) fn new(
        shared: Arc<SharedEngine>,
        dialer: Arc<Dialer>,
        provider: Option<Hook<Provider>>,
        listeners: Arc<Listeners>,
    ) -> Self {
        let (connections, ready, timer, fetch, actions, due) = Default::default();
        let scratch = vec![0; READ_BYTES].into();
        Self {
            dials: Dials::new(shared.clone(), dialer),
            shared,
            provider,
            listeners,
            connections,
            ready,
            timer,
            fetch,
            progress: Progress::default(),
            has_yielded: false,
            shrink_at: Instant::ZERO,
            scratch,
            actions,
            due,
        }
    }

    /// Takes all that the engine has to say, and wakes those that it concerns. Returns its next deadline.
    fn drain(&mut self, now: Instant, waker: &Waker) -> Option<Instant> {
        let mut state = self.shared.lock();
        if state.engine.poll_stall(now) {
            self.due.extend(self.connections.keys().map(|&id| (id, PollMode::ReadAndWrite)));
        } else {
            state.engine.handle_timeout(now);
        }
        while let Some(action) = state.engine.poll_action() {
            match action {
                Action::Deliver(id) => state.waiters.handle_message(id),
                Action::Write(id) => {
                    self.progress.should_gather |= state.engine.should_gather(id);
                    self.due.push((id, PollMode::WriteOnly));
                    self.actions.push(action);
                }
                action => self.actions.push(action),
            }
        }
        let quota = state.waiters.calls().div_ceil(2).clamp(MIN_WAKE_BATCH, MAX_WAKE_BATCH);
        while self.progress.woken_callers < quota
            && let Some(call) = state.engine.poll_completion()
        {
            state.waiters.handle_finished(call);
            self.progress.woken_callers += 1;
        }
        let deadline = state.engine.poll_timeout();
        // A runtime's timer would round a deadline that has passed up to its next tick.
        self.progress.has_more =
            state.engine.has_output() || deadline.is_some_and(|at| at <= self.shared.now());
        // With more to do, the driver will be back before it sleeps, and need not be woken.
        let sleeps = self.actions.is_empty() && !self.progress.should_come_back();
        let _displaced = state.set_driver(sleeps.then(|| (waker.clone(), deadline)));
        loop {
            let (due, is_last) = (state.waiters.take_due(), !state.waiters.has_due());
            drop(state);
            due.wake();
            if is_last {
                return deadline;
            }
            state = self.shared.lock();
        }
    }

    /// Is ready if the engine has stopped.
    fn act(&mut self) -> Poll<()> {
        for action in self.actions.drain(..) {
            match action {
                Action::Dial(id, dial) => {
                    self.dials.start(id, dial);
                    self.connections
                        .insert(id, Entry { waker: self.ready.waker(id), connection: None });
                    self.due.push((id, PollMode::ReadAndWrite));
                }
                Action::Write(id) => {
                    if let Some(Entry { connection: Some(connection), .. }) =
                        self.connections.get_mut(&id)
                    {
                        connection.request_write();
                    }
                }
                Action::Shutdown(id) => {
                    if let Some(Entry { connection: Some(connection), waker }) =
                        self.connections.get_mut(&id)
                    {
                        connection.shut_down(&mut Context::from_waker(waker));
                    }
                }
                Action::Close(id) => {
                    self.dials.cancel(id);
                    close(self.connections.remove(&id), &self.shared);
                }
                Action::FetchCredentials => {
                    self.fetch = self.provider.clone().map(|it| fetch(it, &self.shared))
                }
                Action::Report(event) => self.listeners.send(&event),
                Action::Deliver(_) => {}
                Action::Stop => return Poll::Ready(()),
            }
        }
        Poll::Pending
    }

    fn poll_connections(&mut self) {
        let mut due = mem::take(&mut self.due);
        self.ready.drain(|id| due.push((id, PollMode::ReadAndWrite)));
        due.sort_unstable();
        due.dedup_by_key(|(id, _)| *id);
        due.drain(..).for_each(|(id, mode)| self.poll_connection(id, mode));
        self.due = due;
    }

    fn poll_connection(&mut self, id: ConnectionId, mode: PollMode) {
        let Some(Entry { waker, connection }) = self.connections.get_mut(&id) else { return };
        let cx = &mut Context::from_waker(waker);
        let error = match connection {
            Some(connection) => match connection.poll(mode, &self.shared, &mut self.scratch, cx) {
                Poll::Pending => return,
                Poll::Ready(error) => connection_error(error),
            },
            None => match self.dials.poll(id, cx) {
                Poll::Pending => return,
                Poll::Ready(Ok(socket)) => {
                    *connection = Some(Connection::new(id, socket));
                    waker.wake_by_ref();
                    let now = self.shared.now();
                    return self.shared.lock().engine.handle_connected(now, id);
                }
                Poll::Ready(Err(error)) => error,
            },
        };
        close(self.connections.remove(&id), &self.shared);
        let now = self.shared.now();
        self.shared.lock().engine.handle_closed(now, id, error);
    }

    /// Returns whether the provider has answered.
    fn poll_fetch(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(Poll::Ready(answer)) = self.fetch.as_mut().map(|it| it.as_mut().poll(cx)) else {
            return false;
        };
        self.fetch = None;
        let now = self.shared.now();
        self.shared.lock().engine.handle_credentials(now, answer);
        true
    }

    /// Returns whether the timer has fired. One that is set too early is left: it does no harm.
    fn poll_timer(&mut self, deadline: Option<Instant>, cx: &mut Context<'_>) -> bool {
        if let Some(at) = deadline.filter(|at| self.timer.as_ref().is_none_or(|(set, _)| at < set))
        {
            self.timer = self
                .shared
                .on_clock(at)
                .map(|on_clock| (at, self.shared.runtime().sleep_until(on_clock)));
        }
        let fired = self.timer.take_if(|(_, sleep)| sleep.as_mut().poll(cx).is_ready()).is_some();
        if fired {
            self.shrink();
        }
        fired
    }

    /// Gives back the memory of a burst that is over.
    fn shrink(&mut self) {
        self.actions.shrink_to(KEPT_ACTIONS);
        self.shared.lock().waiters.shrink();
        let now = self.shared.now();
        if self.shrink_at <= now {
            self.shrink_at = now + SHRINK_INTERVAL;
            let connections = self.connections.values_mut().filter_map(|it| it.connection.as_mut());
            connections.for_each(Connection::shrink);
        }
    }
}

impl Future for Driver {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        let has_yielded = mem::take(&mut this.has_yielded);
        this.progress = Progress::default();
        for _ in 0..ROUNDS {
            // Sockets come before timers, or a reply that has arrived could be taken for silence.
            let now = this.shared.now();
            this.due.extend(
                this.dials.poll_lookups(cx).into_iter().map(|id| (id, PollMode::ReadAndWrite)),
            );
            this.poll_connections();
            let deadline = this.drain(now, cx.waker());
            let acted = !this.actions.is_empty() || !this.due.is_empty();
            if this.act().is_ready() {
                return Poll::Ready(());
            }
            if this.progress.should_gather && this.progress.woken_callers == 0 && !has_yielded {
                break;
            }
            let busy = this.poll_fetch(cx) || acted || this.poll_timer(deadline, cx);
            if !busy && this.progress.should_come_back() {
                break;
            }
            if !busy && this.ready.sleep(cx.waker()) {
                return Poll::Pending;
            }
        }
        this.has_yielded = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for Driver {
    /// However the task ends, even with its runtime, nobody is left waiting.
    fn drop(&mut self) {
        close(mem::take(&mut self.connections).into_values(), &self.shared);
        let mut state = self.shared.lock();
        let reason = "the client's IO task panicked, or its runtime shut down; \
                      connect again, on a runtime that outlives the client";
        let _ = catch_unwind(AssertUnwindSafe(|| {
            state.engine.abort_with(Error::new(ErrorKind::Closed, reason))
        }));
        let wakers = state.waiters.close();
        let _displaced = state.set_driver(None);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        self.listeners.close();
    }
}

fn close(entries: impl IntoIterator<Item = Entry>, shared: &SharedEngine) {
    entries.into_iter().filter_map(|entry| entry.connection).for_each(|it| it.close(shared));
}

fn fetch(provider: Hook<Provider>, shared: &SharedEngine) -> BoxFuture<Result<Credentials, Error>> {
    let runtime = shared.runtime().clone();
    Box::pin(async move {
        let answer = isolate(&*runtime, async move { provider().await }).await;
        answer
            .unwrap_or_else(|error| Err(error.to_string()))
            .map_err(|why| Error::new(ErrorKind::Auth, why))
    })
}

fn connection_error(error: io::Error) -> Error {
    let error = match error.downcast::<Error>() {
        // TLS has put its own faults in words already.
        Ok(explained) => return explained,
        Err(error) => error,
    };
    let message = match error.kind() {
        io::ErrorKind::UnexpectedEof => "the server closed the connection".into(),
        _ => format!("the connection failed: {error}"),
    };
    Error::new(ErrorKind::ConnectionLost, message).with_source(error)
}
