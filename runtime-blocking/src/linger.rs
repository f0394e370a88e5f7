//! When a thread may wait for its reply in `read` itself.
//!
//! That is a system call cheaper than asking the reactor, and a tenth of a round trip to a near
//! server. But nothing can interrupt it, and no other socket is heard meanwhile. So it is kept for a
//! thread that has had the client to itself for a run of calls, each with one prompt reply.

use std::thread::ThreadId;
use std::time::{Duration, Instant};

use crate::reactor::UNATTENDED;

/// The sockets' own timeout, after which the thread goes to the reactor after all.
pub(crate) const TIMEOUT: Duration = Duration::from_millis(1);

/// What a system with a slow tick may make of [`TIMEOUT`].
const AT_WORST: Duration = Duration::from_millis(20);

/// Long enough that threads which share a client seldom find one of them lingering.
const RUN: u32 = 32;

#[derive(Default)]
pub(crate) struct Linger {
    thread: Option<ThreadId>,
    /// How many calls in a row that thread has made undisturbed.
    run: u32,
    /// When the reactor is next due to look at every socket and timer.
    until: Option<Instant>,
}

impl Linger {
    pub(crate) fn handle_turn(&mut self, thread: ThreadId) {
        let is_same = self.thread.replace(thread) == Some(thread);
        self.run = if is_same { self.run.saturating_add(1) } else { 0 };
    }

    /// Another thread is waiting, or one read was not enough.
    pub(crate) fn handle_setback(&mut self) {
        self.run = 0;
    }

    /// The reactor has looked at every socket.
    pub(crate) fn handle_look(&mut self, now: Instant, next_timer: Option<Instant>) {
        let until = now + UNATTENDED;
        self.until = next_timer.is_none_or(|at| until + AT_WORST < at).then_some(until);
    }

    pub(crate) fn is_allowed(&self) -> bool {
        // On Windows, a read that times out spoils the socket.
        cfg!(unix) && self.run >= RUN && self.until.is_some_and(|until| Instant::now() < until)
    }
}
