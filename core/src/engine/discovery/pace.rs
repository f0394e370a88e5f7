//! When the topology may be read: one round at a time, rate-limited and jittered.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;

use crate::Instant;
use crate::engine::context::Context;
use crate::time::doubled;

/// The least time from one round's start to the next, unless a failover is known to be over.
const MIN_GAP: Duration = Duration::from_millis(600);

/// Clients tend to notice trouble in the same instant. This keeps them from asking in it.
const SPREAD: Duration = Duration::from_millis(30);

const FIRST_RETRY: Duration = Duration::from_millis(200);

/// How often to look while calls cannot be served. The search usually finds out sooner.
const MAX_RETRY_IN_OUTAGE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Pace {
    due: Instant,
    /// No ordinary round starts before this.
    rested_at: Instant,
    /// Rounds since all was last well.
    streak: u32,
    turn: Turn,
    running: bool,
}

/// The right to run a round, which a client's engines share.
#[derive(Clone, Debug, Default)]
pub(crate) struct Turn(Arc<AtomicBool>);

/// How things stand after a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Well,
    /// The round told the client nothing, but calls are being served.
    Uninformed,
    Outage,
}

impl Pace {
    pub(super) fn new(turn: Turn) -> Self {
        Self { due: Instant::ZERO, rested_at: Instant::ZERO, streak: 0, turn, running: false }
    }

    /// Asks for a round as soon as the rate limit allows.
    pub(super) fn want(&mut self, cx: &mut Context) {
        if self.due > self.rested_at.max(cx.now + SPREAD) {
            self.due = self.rested_at.max(cx.in_about(SPREAD));
        }
    }

    /// Asks for a round at once. The one that is running, if any, has been given up.
    pub(super) fn hurry(&mut self, now: Instant) {
        self.stop();
        self.due = now;
    }

    /// Leaves a gap after a round that was given up, whose question may only just have been sent.
    pub(super) fn rest(&mut self, cx: &mut Context) {
        self.rested_at = self.rested_at.max(cx.in_about(MIN_GAP / 2));
        self.due = self.due.max(self.rested_at);
    }

    pub(super) fn streak(&self) -> u32 {
        self.streak
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        if self.running { Instant::NEVER } else { self.due }
    }

    /// Starts a round if one is due.
    pub(super) fn begin(&mut self, cx: &mut Context) -> bool {
        if cx.now < self.poll_timeout() {
            return false;
        }
        self.running = !self.turn.0.swap(true, Ordering::AcqRel);
        if self.running {
            self.due = Instant::NEVER;
            self.rested_at = cx.in_about(MIN_GAP * cx.config.engines as u32);
        } else {
            self.due = cx.in_about(Duration::from_millis(4));
        }
        self.running
    }

    pub(super) fn end(&mut self, health: Health, cx: &mut Context) {
        self.stop();
        let interval = cx.config.refresh_interval;
        self.streak = if health == Health::Well { 0 } else { self.streak.saturating_add(1) };
        let pause = match health {
            Health::Well => interval,
            Health::Uninformed => doubled(FIRST_RETRY, self.streak, interval),
            Health::Outage => doubled(FIRST_RETRY, self.streak, interval.min(MAX_RETRY_IN_OUTAGE)),
        };
        self.due = self.due.min(cx.in_about(pause));
    }

    /// Ends a round after which there is nothing more to find out.
    pub(super) fn retire(&mut self) {
        self.stop();
        self.due = Instant::NEVER;
    }

    fn stop(&mut self) {
        if core::mem::take(&mut self.running) {
            self.turn.0.store(false, Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn a_storm_of_requests_for_a_refresh_gets_a_few_a_second() {
        let (mut pace, mut cx) = (Pace::new(Turn::default()), Context::new(Config::new([]), 1));
        let mut rounds = 0;
        for _ in 0..10_000 {
            cx.now = cx.now + Duration::from_millis(1);
            pace.want(&mut cx);
            if pace.begin(&mut cx) {
                rounds += 1;
                pace.end(Health::Well, &mut cx);
            }
        }
        assert!((16..=34).contains(&rounds), "{rounds} rounds in ten seconds");
    }

    #[test]
    fn engines_take_turns() {
        let (turn, mut cx) = (Turn::default(), Context::new(Config::new([]), 1));
        let (mut first, mut second) = (Pace::new(turn.clone()), Pace::new(turn));
        assert!(first.begin(&mut cx) && !second.begin(&mut cx));
        first.end(Health::Well, &mut cx);
        cx.now = second.poll_timeout();
        assert!(second.begin(&mut cx));
    }
}
