//! Every call, and the one timer that stands for all their deadlines.

use alloc::vec::Vec;
use core::time::Duration;

use super::call::Call;
use crate::Instant;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LinkId, QueueId, RequestId, Slab};
use crate::engine::request::{Request, State};
use crate::time::Timer;

/// A sweep of this many calls is too quick to be worth rationing.
const CHEAP_SWEEP: usize = 1024;

/// The pause between sweeps for each call beyond that: many times what looking at one costs.
const SWEEP_PAUSE_PER_CALL: Duration = Duration::from_nanos(200);

/// How soon after a burst its memory is given back, however far off its deadlines are.
const SHRINK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Calls {
    slab: Slab<CallId, Call>,
    /// No deadline is earlier. Most calls end long before theirs, so it is not kept exact: that
    /// makes a deadline cost one comparison, and an occasional sweep.
    sweep_timer: Timer,
    sweep: Option<Sweep>,
    /// The emptied lists of ordinary calls, so that the next such calls allocate nothing.
    spare: Vec<Vec<Request>>,
}

/// A sweep that is under way.
#[derive(Debug, Default)]
struct Sweep {
    position: usize,
    /// The earliest deadline that it has passed over.
    next: Timer,
}

impl Calls {
    #[inline]
    pub(super) fn spare_list(&mut self) -> Vec<Request> {
        self.spare.pop().unwrap_or_else(|| Vec::with_capacity(1))
    }

    #[inline]
    pub(super) fn recycle(&mut self, mut list: Vec<Request>) {
        // Some calls bring a list of their own, so more can come back than were taken.
        if self.spare.len() < self.slab.span() {
            list.clear();
            self.spare.push(list);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, call: Call) -> CallId {
        self.sweep_timer.set_by(call.deadline());
        if self.slab.span() == CHEAP_SWEEP {
            self.sweep_timer.set_by(call.started() + SHRINK_INTERVAL);
        }
        self.slab.insert(call)
    }

    #[inline]
    pub(super) fn get(&self, id: CallId) -> Option<&Call> {
        self.slab.get(id)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: CallId) -> Option<&mut Call> {
        self.slab.get_mut(id)
    }

    #[inline]
    pub(super) fn remove(&mut self, id: CallId) -> Option<Call> {
        self.slab.remove(id)
    }

    /// `None` if the call is gone.
    pub(super) fn state(&self, id: RequestId) -> Option<State> {
        self.get(id.call)?.state(id.index)
    }

    /// Whether an id that was found in `queue` stands for a request that still waits there.
    pub(super) fn is_queued(&self, id: RequestId, queue: QueueId) -> bool {
        matches!(self.state(id), Some(State::Queued(at, _)) if at == queue)
    }

    /// Whether an id that is in flight on `link` stands for a request that waits for its reply there.
    #[inline]
    pub(super) fn is_sent_on(&self, id: RequestId, link: LinkId) -> bool {
        matches!(self.state(id), Some(State::Sent(on, _)) if on == link)
    }

    /// Whether an id stands for a write that waits to be confirmed on `link`.
    pub(super) fn is_confirming_on(&self, id: RequestId, link: LinkId) -> bool {
        matches!(self.state(id), Some(State::Confirming(on, _)) if on == link)
    }

    /// The ids of a call's requests.
    pub(super) fn requests_of(&self, call: CallId) -> impl Iterator<Item = RequestId> + use<> {
        self.get(call).map_or(0..0, Call::indices).map(move |index| RequestId { call, index })
    }

    pub(super) fn unfinished(&self) -> impl Iterator<Item = (CallId, &Call)> {
        self.slab.iter().filter(|(_, call)| !call.is_finished())
    }

    pub(super) fn cap_deadline(&mut self, id: CallId, deadline: Instant) {
        self.slab.get_mut(id).into_iter().for_each(|call| call.cap_deadline(deadline));
        self.sweep_timer.set_by(deadline);
    }

    /// Makes every call end by `deadline`.
    pub(super) fn cap_deadlines(&mut self, deadline: Instant) {
        self.slab.values_mut().for_each(|call| call.cap_deadline(deadline));
        self.sweep_timer.set_by(deadline);
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.sweep_timer.get()
    }

    /// Some of the calls whose deadline has passed: as many as this step has the budget to find.
    pub(super) fn handle_timeout(&mut self, cx: &mut Context) -> Vec<CallId> {
        let (now, mut overdue) = (cx.now(), Vec::new());
        let begun = self.sweep.take().or_else(|| self.sweep_timer.fire(now).then(Sweep::default));
        let Some(mut sweep) = begun else { return overdue };
        while sweep.position < self.slab.span() {
            if !cx.spend() {
                self.sweep = Some(sweep);
                return overdue;
            }
            match self.slab.at(sweep.position).filter(|(_, call)| !call.is_finished()) {
                Some((id, call)) if call.deadline() <= now => overdue.push(id),
                Some((_, call)) => sweep.next.set_by(call.deadline()),
                None => {}
            }
            sweep.position += 1;
        }
        self.slab.shrink();
        self.spare.truncate(self.slab.span());
        self.spare.shrink_to(self.slab.span());
        let excess = self.slab.span().saturating_sub(CHEAP_SWEEP) as u32;
        sweep.next.set_by((excess > 0).then(|| now + SHRINK_INTERVAL));
        self.sweep_timer
            .set_by(sweep.next.get().map(|at| at.max(now + SWEEP_PAUSE_PER_CALL * excess)));
        overdue
    }
}

#[cfg(feature = "sim")]
impl Calls {
    pub(super) fn iter(&self) -> impl Iterator<Item = (CallId, &Call)> {
        self.slab.iter()
    }

    pub(super) fn audit(&self, cx: &Context) {
        ensure!(self.sweep.is_none() || cx.will_resume(), "a sweep has stopped half way");
        // Sweeps of a crowd are rationed, and one that is under way has yet to set the timer.
        let is_exact = self.sweep.is_none() && self.slab.span() <= CHEAP_SWEEP;
        for (id, call) in self.unfinished() {
            let is_timed = self.sweep_timer.covers(call.deadline(), cx.now());
            ensure!(is_timed || !is_exact, "{id:?} would outlast its deadline");
            call.audit();
        }
    }
}
