//! The dials that a driver has under way, from the address map to an open socket.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::dial::{Accepted, Dialer};
use super::lookups::{Answer, Lookups};
use super::shared_engine::SharedEngine;
use super::{BoxFuture, Socket, lock};
use crate::engine::{ConnectionId, Dial, DialProgress};
use crate::sorted::SortedMap;
use crate::{Address, Error, ErrorKind};

pub(super) struct Dials {
    shared: Arc<SharedEngine>,
    dialer: Arc<Dialer>,
    stages: SortedMap<ConnectionId, Stage>,
    lookups: Lookups<ConnectionId>,
}

enum Stage {
    Resolving(Dial, Address),
    Connecting { socket: BoxFuture<Result<Socket, Error>>, accepted: Accepted },
}

impl Dials {
    pub(super) fn new(shared: Arc<SharedEngine>, dialer: Arc<Dialer>) -> Self {
        Self { lookups: Lookups::new(dialer.timeout()), stages: SortedMap::new(), shared, dialer }
    }

    pub(super) fn start(&mut self, id: ConnectionId, dial: Dial) {
        let (target, addresses) = match catch_unwind(AssertUnwindSafe(|| self.dialer.target(&dial)))
        {
            Ok(target) if target.is_name() => {
                let (dialer, runtime) = (self.dialer.clone(), self.shared.runtime().clone());
                let look_up = || guarded(dialer.resolve(runtime, target.clone()));
                let known = self.lookups.request(self.shared.now(), &target, id, look_up);
                (target, known.map(Ok))
            }
            Ok(target) => (target, Some(Ok(Vec::new()))),
            Err(_) => (dial.address.clone(), Some(Err(panicked()))),
        };
        match addresses {
            Some(addresses) => self.connect(id, (dial, target), addresses),
            None => {
                self.stages.insert(id, Stage::Resolving(dial, target));
                self.report(id, DialProgress::Resolving);
            }
        }
    }

    fn connect(&mut self, id: ConnectionId, to: (Dial, Address), addresses: Answer) {
        let (runtime, accepted) = (self.shared.runtime().clone(), Accepted::default());
        let socket = guarded(self.dialer.clone().dial(runtime, to, addresses, accepted.clone()));
        self.stages.insert(id, Stage::Connecting { socket, accepted });
    }

    pub(super) fn cancel(&mut self, id: ConnectionId) {
        if let Some(Stage::Resolving(..)) = self.stages.remove(&id) {
            self.lookups.retain(|&waiter| waiter != id);
        }
    }

    /// The dials whose names have just been looked up, which must now be [polled](Self::poll).
    #[inline]
    pub(super) fn poll_lookups(&mut self, cx: &mut Context<'_>) -> Vec<ConnectionId> {
        if self.lookups.is_empty() {
            return Vec::new();
        }
        let mut resolved = Vec::new();
        for (id, addresses) in self.lookups.poll(self.shared.now(), cx) {
            if let Some(Stage::Resolving(dial, target)) = self.stages.remove(&id) {
                self.connect(id, (dial, target), addresses);
                self.report(id, DialProgress::Connecting);
                resolved.push(id);
            }
        }
        resolved
    }

    pub(super) fn poll(
        &mut self,
        id: ConnectionId,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Socket, Error>> {
        let Some(Stage::Connecting { socket, accepted }) = self.stages.get_mut(&id) else {
            return Poll::Pending;
        };
        let result = socket.as_mut().poll(cx);
        let accepted = lock(accepted).take();
        if let Some(count @ 1..) = accepted {
            self.report(id, DialProgress::PassedOver(count));
        }
        if result.is_ready() {
            self.stages.remove(&id);
        } else if accepted.is_some() {
            self.report(id, DialProgress::Accepted);
        }
        result
    }

    fn report(&self, id: ConnectionId, progress: DialProgress) {
        self.shared.lock().engine.handle_dial_progress(self.shared.now(), id, progress);
    }
}

/// A dial runs the user's hooks, and a panic in one is only that dial's failure.
fn guarded<T>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> BoxFuture<Result<T, Error>> {
    let mut work = Box::pin(work);
    Box::pin(poll_fn(move |cx| {
        let polled = catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(cx)));
        polled.unwrap_or_else(|_| Poll::Ready(Err(panicked())))
    }))
}

fn panicked() -> Error {
    Error::new(ErrorKind::Connect, "the dial panicked")
}
