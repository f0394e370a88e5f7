//! An event loop on `mio` with a single task, the engine's driver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{future::poll_fn, io};

use slotwise_core::handle::BoxFuture;

use crate::lock;
use crate::sys::mio::event::{Event, Source};
use crate::sys::mio::{self, Events, Interest, Token};
use crate::sys::{AtomicBool, AtomicUsize, Instant, Mutex};

/// The token of the `mio::Waker`. Sockets and timers count up from it.
const INTERRUPT: Token = Token(0);

/// More sockets than are usually ready at once. Any others are reported by the next wait.
const EVENTS: usize = 64;

/// The part of the event loop that only the leader uses.
pub(crate) struct Reactor {
    poll: mio::Poll,
    events: Events,
    registry: Arc<Registry>,
    waker: Waker,
    /// `None` before it is installed and after it has ended.
    driver: Option<BoxFuture<()>>,
}

/// The part that sockets, timers and other threads share. It is also the driver's waker.
pub(crate) struct Registry {
    mio: mio::Registry,
    interrupt: mio::Waker,
    /// Whether the leader is in `mio::Poll::poll` or about to be. If not, waking it is free.
    waiting: AtomicBool,
    driver_woken: AtomicBool,
    next_token: AtomicUsize,
    sockets: Mutex<BTreeMap<Token, (Arc<Readiness>, Waker)>>,
    timers: Mutex<BTreeMap<(Instant, Token), Waker>>,
}

/// What is known of a socket without asking the system.
#[derive(Default)]
pub(crate) struct Readiness {
    /// A read has emptied it, and there has been no event since.
    is_drained: AtomicBool,
    /// Its end has been reported, which happens only once.
    is_closed: AtomicBool,
}

impl Readiness {
    /// Notes a read that left room in its buffer. Only on Unix is more then sure to bring an event.
    pub(crate) fn handle_short_read(&self) {
        self.is_drained.store(cfg!(unix) && !self.is_closed.load(Relaxed), Relaxed);
    }

    /// Whether a read would find nothing. It says so once for each short read.
    pub(crate) fn take_drained(&self) -> bool {
        self.is_drained.swap(false, Relaxed)
    }

    fn handle_event(&self, event: &Event) {
        self.is_drained.store(false, Relaxed);
        if event.is_read_closed() || event.is_error() {
            self.is_closed.store(true, Relaxed);
        }
    }
}

impl Reactor {
    pub(crate) fn new() -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        let registry = Arc::new(Registry {
            mio: poll.registry().try_clone()?,
            interrupt: mio::Waker::new(poll.registry(), INTERRUPT)?,
            waiting: AtomicBool::new(false),
            driver_woken: AtomicBool::new(true),
            next_token: AtomicUsize::new(INTERRUPT.0 + 1),
            sockets: Mutex::default(),
            timers: Mutex::default(),
        });
        let (events, waker) = (Events::with_capacity(EVENTS), registry.clone().into());
        Ok(Self { poll, events, registry, waker, driver: None })
    }

    pub(crate) fn registry(&self) -> &Arc<Registry> {
        &self.registry
    }

    pub(crate) fn set_driver(&mut self, driver: BoxFuture<()>) {
        self.driver = Some(driver);
    }

    pub(crate) fn has_driver(&self) -> bool {
        self.driver.is_some()
    }

    /// Polls the driver, if it has been woken. Returns whether it had.
    pub(crate) fn poll_driver(&mut self) -> bool {
        let woken = self.registry.driver_woken.swap(false, SeqCst);
        // Moved out so that a panic in it drops it, which fails every call instead of hanging them.
        if woken
            && let Some(mut driver) = self.driver.take()
            && driver.as_mut().poll(&mut Context::from_waker(&self.waker)).is_pending()
        {
            self.driver = Some(driver);
        }
        woken
    }

    /// Waits for a socket, a timer, an interrupt or `deadline`, and wakes whatever is ready.
    pub(crate) fn wait(&mut self, deadline: Option<Instant>, may_block: impl Fn() -> bool) {
        let registry = &*self.registry;
        let next_timer = lock(&registry.timers).first_key_value().map(|((at, _), _)| *at);
        let until = deadline.into_iter().chain(next_timer).min();
        // Set before the checks, so that a wake either is seen by them or interrupts the wait.
        registry.waiting.store(true, SeqCst);
        let timeout = if !registry.driver_woken.load(SeqCst) && may_block() {
            until.map(|at| at.saturating_duration_since(Instant::now()))
        } else {
            Some(Duration::ZERO)
        };
        // It fails only when a signal interrupts it, which is just an early return.
        let _ = self.poll.poll(&mut self.events, timeout);
        registry.waiting.store(false, SeqCst);

        for event in &self.events {
            if let Some((readiness, waker)) = lock(&registry.sockets).get(&event.token()) {
                readiness.handle_event(event);
                waker.wake_by_ref();
            }
        }
        let (mut timers, now) = (lock(&registry.timers), Instant::now());
        while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
        }
    }
}

impl Registry {
    /// Ends the leader's [`Reactor::wait`], if it is in one.
    pub(crate) fn interrupt(&self) {
        if self.waiting.swap(false, SeqCst) {
            let _ = self.interrupt.wake();
        }
    }

    pub(crate) fn register(&self, socket: &mut impl Source) -> io::Result<(Token, Arc<Readiness>)> {
        let (token, readiness) = (self.new_token(), Arc::<Readiness>::default());
        self.mio.register(socket, token, Interest::READABLE | Interest::WRITABLE)?;
        lock(&self.sockets).insert(token, (readiness.clone(), Waker::noop().clone()));
        Ok((token, readiness))
    }

    pub(crate) fn deregister(&self, socket: &mut impl Source, token: Token) {
        let _ = self.mio.deregister(socket);
        lock(&self.sockets).remove(&token);
    }

    /// Sets the waker for a socket's events.
    pub(crate) fn set_waker(&self, token: Token, waker: &Waker) {
        lock(&self.sockets).get_mut(&token).into_iter().for_each(|(_, it)| it.clone_from(waker));
    }

    pub(crate) async fn sleep_until(self: Arc<Self>, deadline: Instant) {
        struct Timer<'a>(&'a Registry, (Instant, Token));

        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                lock(&self.0.timers).remove(&self.1);
            }
        }

        let timer = Timer(&self, (deadline, self.new_token()));
        poll_fn(|cx| {
            if deadline <= Instant::now() {
                return Poll::Ready(());
            }
            lock(&self.timers).insert(timer.1, cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    fn new_token(&self) -> Token {
        Token(self.next_token.fetch_add(1, SeqCst))
    }
}

impl Wake for Registry {
    fn wake(self: Arc<Self>) {
        self.driver_woken.store(true, SeqCst);
        self.interrupt();
    }
}
