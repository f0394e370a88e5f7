//! Running users' code away from the driver, which it might otherwise stall or bring down.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::{io, pin::pin};

use super::{Runtime, lock};

/// Runs `work` on a task of its own. Dropping the returned future stops it.
///
/// # Errors
///
/// If the task cannot be started, or panics.
pub async fn isolate<T: Send + 'static>(
    runtime: &dyn Runtime,
    work: impl Future<Output = T> + Send + 'static,
) -> io::Result<T> {
    let shared = Arc::new(Mutex::new(State { result: None, ended: false, wakers: [None, None] }));
    let (caller, worker) = (End { shared: shared.clone(), side: 0 }, End { shared, side: 1 });
    runtime.spawn(Box::pin(async move {
        let mut work = pin!(work);
        let result = poll_fn(|cx| match worker.poll_ended(cx.waker()) {
            Poll::Ready(()) => Poll::Ready(None),
            Poll::Pending => work.as_mut().poll(cx).map(Some),
        });
        let result = result.await;
        lock(&worker.shared).result = result;
    }))?;
    poll_fn(|cx| caller.poll_ended(cx.waker())).await;
    lock(&caller.shared).result.take().ok_or_else(|| io::Error::other("it panicked"))
}

struct State<T> {
    result: Option<T>,
    ended: bool,
    wakers: [Option<Waker>; 2],
}

/// One of two parties, each of which is woken when the other goes away.
struct End<T> {
    shared: Arc<Mutex<State<T>>>,
    side: usize,
}

impl<T> End<T> {
    fn poll_ended(&self, waker: &Waker) -> Poll<()> {
        let mut state = lock(&self.shared);
        state.wakers[self.side] = Some(waker.clone());
        if state.ended { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl<T> Drop for End<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.shared);
        state.ended = true;
        let other = state.wakers[1 - self.side].take();
        drop(state);
        if let Some(other) = other {
            other.wake();
        }
    }
}
