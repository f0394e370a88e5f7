//! The model of `mio`: edge-triggered events, each of which is reported to one poll.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use std::{io, mem};

pub(crate) use mio::{Interest, Token};

use super::{Instant, kernel};
use event::{Event, Source};

pub(crate) mod event {
    use super::{Registry, Token};

    pub(crate) struct Event(pub(super) Token);

    impl Event {
        pub(crate) fn token(&self) -> Token {
            self.0
        }

        pub(crate) fn is_read_closed(&self) -> bool {
            false
        }

        pub(crate) fn is_error(&self) -> bool {
            false
        }
    }

    pub(crate) trait Source {
        fn attach(&mut self, registry: &Registry, token: Token);
    }
}

pub(crate) type Events = Vec<Event>;

pub(crate) struct Poll(Registry);

impl Poll {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Registry::default()))
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.0
    }

    pub(crate) fn poll(
        &mut self,
        events: &mut Events,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        kernel::preempt();
        events.clear();
        if timeout != Some(Duration::ZERO) && kernel::is_interrupted() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let (ready, deadline) = (self.0.ready.clone(), timeout.map(|it| Instant::now() + it));
        kernel::sleep_until(deadline, move || !ready.lock().unwrap().is_empty());
        *events = mem::take(&mut self.0.ready.lock().unwrap());
        Ok(())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Registry {
    ready: Arc<Mutex<Events>>,
}

impl Registry {
    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        Ok(self.clone())
    }

    pub(crate) fn register(
        &self,
        it: &mut impl Source,
        token: Token,
        _: Interest,
    ) -> io::Result<()> {
        it.attach(self, token);
        Ok(())
    }

    pub(crate) fn deregister(&self, _: &mut impl Source) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Waker(Registry, Token);

impl Waker {
    pub(crate) fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self(registry.clone(), token))
    }

    pub(crate) fn wake(&self) -> io::Result<()> {
        kernel::preempt();
        self.0.ready.lock().unwrap().push(Event(self.1));
        kernel::notify();
        Ok(())
    }
}

/// A socket, of which the reactor sees only the events.
#[derive(Default)]
pub(crate) struct Socket(OnceLock<Waker>);

impl Socket {
    pub(crate) fn make_readable(&self) {
        self.0.get().expect("it is registered").wake().unwrap();
    }
}

impl Source for Socket {
    fn attach(&mut self, registry: &Registry, token: Token) {
        self.0 = Waker(registry.clone(), token).into();
    }
}
