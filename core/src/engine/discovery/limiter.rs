//! When the topology may be read: one round at a time, rate-limited and jittered.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;

use crate::Instant;
use crate::engine::context::Context;
use crate::time::{Timer, doubled};

/// The least time from one round's start to the next, unless a failover is known to be over.
const MIN_GAP: Duration = Duration::from_millis(600);

/// Clients tend to notice trouble in the same instant. This keeps them from asking in it.
const SPREAD: Duration = Duration::from_millis(30);

/// The backoff after a round that did not put things right starts here.
const FIRST_RETRY: Duration = Duration::from_millis(200);

/// How often to look while calls cannot be served. The failover probe usually finds out sooner.
const MAX_RETRY_IN_OUTAGE: Duration = Duration::from_secs(2);

/// How soon an engine looks again while another of its client is refreshing: about a round trip.
const LOCK_RETRY: Duration = Duration::from_millis(4);

#[derive(Debug)]
pub(super) struct RefreshLimiter {
    /// When the next round starts, if one is to.
    due: Timer,
    /// No ordinary round starts before this.
    not_before: Instant,
    /// Rounds since all was last well.
    failed_rounds: u32,
    lock: RefreshLock,
    running: bool,
}

/// The right to run a round, which a client's engines share.
#[derive(Clone, Debug, Default)]
pub(in crate::engine) struct RefreshLock(Arc<AtomicBool>);

/// How things stand after a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RoundResult {
    Healthy,
    /// The round told the client nothing, but calls are being served.
    Uninformed,
    Outage,
}

impl RefreshLimiter {
    pub(super) fn new(lock: RefreshLock) -> Self {
        let due = Timer::at(Instant::ZERO);
        Self { due, not_before: Instant::ZERO, failed_rounds: 0, lock, running: false }
    }

    pub(super) fn lock(&self) -> RefreshLock {
        self.lock.clone()
    }

    /// Asks for a round as soon as the rate limit allows.
    pub(super) fn request(&mut self, cx: &mut Context) {
        if self.due.get().is_none_or(|due| due > self.not_before.max(cx.now() + SPREAD)) {
            self.due = Timer::at(self.not_before.max(cx.after_jittered(SPREAD)));
        }
    }

    /// Asks for a round at once. The one that is running, if any, has been given up.
    pub(super) fn refresh_now(&mut self, now: Instant) {
        self.unlock();
        self.due = Timer::at(now);
    }

    /// Leaves a gap after a round that was given up, whose query may only just have been sent.
    pub(super) fn pause_after_abandoned(&mut self, cx: &mut Context) {
        self.not_before = self.not_before.max(cx.after_jittered(MIN_GAP / 2));
        if let Some(due) = self.due.get() {
            self.due = Timer::at(due.max(self.not_before));
        }
    }

    pub(super) fn failed_rounds(&self) -> u32 {
        self.failed_rounds
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.due.get().filter(|_| !self.running)
    }

    /// Starts a round if one is due.
    pub(super) fn begin(&mut self, cx: &mut Context) -> bool {
        if self.running || !self.due.fire(cx.now()) {
            return false;
        }
        self.running = !self.lock.0.swap(true, Ordering::AcqRel);
        if self.running {
            self.not_before = cx.after_jittered(MIN_GAP * cx.config().engines as u32);
        } else {
            self.due.set_by(cx.after_jittered(LOCK_RETRY));
        }
        self.running
    }

    pub(super) fn end(&mut self, result: RoundResult, cx: &mut Context) {
        self.unlock();
        let interval = cx.config().refresh_interval;
        self.failed_rounds =
            if result == RoundResult::Healthy { 0 } else { self.failed_rounds.saturating_add(1) };
        let pause = match result {
            RoundResult::Healthy => interval,
            RoundResult::Uninformed => doubled(FIRST_RETRY, self.failed_rounds, interval),
            RoundResult::Outage => {
                doubled(FIRST_RETRY, self.failed_rounds, interval.min(MAX_RETRY_IN_OUTAGE))
            }
        };
        self.due.set_by(cx.after_jittered(pause));
    }

    /// Ends a round after which there is nothing more to find out.
    pub(super) fn stop_refreshing(&mut self) {
        self.unlock();
        self.due = Timer::default();
    }

    fn unlock(&mut self) {
        if core::mem::take(&mut self.running) {
            self.lock.0.store(false, Ordering::Release);
        }
    }
}

impl Drop for RefreshLimiter {
    /// An engine that is dropped in the middle of a round must not stop the others from refreshing.
    fn drop(&mut self) {
        self.unlock();
    }
}

#[cfg(feature = "sim")]
impl RefreshLimiter {
    pub(super) fn is_running(&self) -> bool {
        self.running
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn a_storm_of_requests_for_a_refresh_gets_a_few_a_second() {
        let (mut limiter, mut cx) =
            (RefreshLimiter::new(RefreshLock::default()), Context::new(Config::new([]).into(), 1));
        let mut rounds = 0;
        for _ in 0..10_000 {
            cx.begin_step(cx.now() + Duration::from_millis(1));
            limiter.request(&mut cx);
            if limiter.begin(&mut cx) {
                rounds += 1;
                limiter.end(RoundResult::Healthy, &mut cx);
            }
        }
        assert!((16..=34).contains(&rounds), "{rounds} rounds in ten seconds");
    }

    #[test]
    fn engines_take_turns() {
        let (lock, mut cx) = (RefreshLock::default(), Context::new(Config::new([]).into(), 1));
        let (mut first, mut second) =
            (RefreshLimiter::new(lock.clone()), RefreshLimiter::new(lock));
        assert!(first.begin(&mut cx) && !second.begin(&mut cx));
        first.end(RoundResult::Healthy, &mut cx);
        cx.begin_step(second.poll_timeout().unwrap());
        assert!(second.begin(&mut cx));
    }
}
