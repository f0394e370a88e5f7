//! Passing an engine's events to whoever listens.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::{fmt, future::poll_fn, mem};

use futures_core::Stream;

use super::lock;
use crate::engine::Event;

/// Enough for every connection of a large cluster to drop and come back.
const BACKLOG: usize = 4096;

/// A stream of a client's [`Event`]s, from when it was asked for until the client closes.
#[must_use = "events are lost unless they are read"]
pub struct Events(Arc<Mutex<Backlog>>);

#[derive(Default)]
struct Backlog {
    events: VecDeque<Event>,
    missed: u64,
    closed: bool,
    reader: Option<Waker>,
}

impl Events {
    /// The next event; `None` once the client has closed.
    pub async fn next(&mut self) -> Option<Event> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }
}

impl Stream for Events {
    type Item = Event;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        let mut backlog = lock(&self.0);
        if backlog.missed > 0 {
            return Poll::Ready(Some(Event::Lagged { missed: mem::take(&mut backlog.missed) }));
        }
        match backlog.events.pop_front() {
            None if !backlog.closed => {
                backlog.reader = Some(cx.waker().clone());
                Poll::Pending
            }
            event => Poll::Ready(event),
        }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

/// `None` once the client has closed.
pub(super) struct Listeners(Mutex<Option<Vec<Weak<Mutex<Backlog>>>>>);

impl Listeners {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Some(Vec::new())))
    }

    pub(super) fn listen(&self) -> Events {
        let mut listeners = lock(&self.0);
        let backlog =
            Arc::new(Mutex::new(Backlog { closed: listeners.is_none(), ..Backlog::default() }));
        if let Some(listeners) = &mut *listeners {
            listeners.retain(|listener| listener.strong_count() > 0);
            listeners.push(Arc::downgrade(&backlog));
        }
        Events(backlog)
    }

    pub(super) fn send(&self, event: &Event) {
        let listeners = lock(&self.0).clone();
        tell(listeners, |backlog| {
            if backlog.events.len() == BACKLOG {
                backlog.events.pop_front();
                backlog.missed += 1;
            }
            backlog.events.push_back(event.clone());
        });
    }

    pub(super) fn close(&self) {
        let listeners = lock(&self.0).take();
        tell(listeners, |backlog| backlog.closed = true);
    }
}

fn tell(listeners: Option<Vec<Weak<Mutex<Backlog>>>>, change: impl Fn(&mut Backlog)) {
    for listener in listeners.iter().flatten().filter_map(Weak::upgrade) {
        let mut backlog = lock(&listener);
        change(&mut backlog);
        let reader = backlog.reader.take();
        drop(backlog);
        if let Some(reader) = reader {
            reader.wake();
        }
    }
}
