//! Failure detection for one connection: keepalive pings, and timeouts on silence.

use core::time::Duration;

use crate::{Config, Instant};

/// A timer that is later than this was not merely rounded up by the system.
pub(crate) const STALL: Duration = Duration::from_millis(50);

/// How a connection's silence is judged.
#[derive(Debug)]
pub(super) struct Liveness {
    state: State,
    silence: Duration,
    ping_interval: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The peer owes nothing.
    Idle { since: Instant },
    /// The peer owes a reply, and may take `block_time` longer than usual over it.
    Waiting { since: Instant, block_time: Duration },
    /// The same, with one extension, since the client itself was stalled when the time was up.
    Extended { since: Instant, until: Instant },
    /// The peer may be dead, or only running a slow script.
    Suspect { since: Instant, close_at: Instant },
}

/// What a silence calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LivenessAction {
    Ping,
    /// Look for a successor, and write nothing more that would be left in doubt.
    Suspect {
        owed_since: Instant,
    },
    /// Nobody is waiting any more.
    Close,
}

impl Liveness {
    pub(super) fn new(now: Instant, config: &Config, feeds_cache: bool) -> Self {
        let silence = config.silence_timeout;
        // Cache hits send nothing, so only pings can show that invalidations still get through.
        let limit = if feeds_cache { silence } else { Duration::MAX };
        Self {
            state: State::Idle { since: now },
            silence,
            ping_interval: config.ping_interval.min(limit),
        }
    }

    #[inline]
    pub(super) fn handle_sent(&mut self, now: Instant, block_time: impl FnOnce() -> Duration) {
        if let State::Idle { .. } = self.state {
            self.state = State::Waiting { since: now, block_time: block_time() };
        }
    }

    /// The peer is alive. `owed` is the block time of the next reply, if it owes one.
    pub(super) fn handle_activity(&mut self, now: Instant, owed: Option<Duration>) {
        self.state = match owed {
            Some(block_time) => State::Waiting { since: now, block_time },
            None => State::Idle { since: now },
        };
    }

    /// When it became suspect, if it is.
    #[inline]
    pub(super) fn suspect_since(&self) -> Option<Instant> {
        match self.state {
            State::Suspect { since, .. } => Some(since),
            State::Idle { .. } | State::Waiting { .. } | State::Extended { .. } => None,
        }
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        match self.state {
            State::Idle { since } => since + self.ping_interval,
            State::Waiting { since, block_time } => since + self.silence + block_time,
            State::Extended { until, .. } => until,
            State::Suspect { close_at, .. } => close_at,
        }
    }

    /// `last_deadline` tells when the last of the callers in flight stops waiting.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        last_deadline: impl FnOnce() -> Instant,
    ) -> Option<LivenessAction> {
        if now < self.poll_timeout() {
            return None;
        }
        let (state, action) = match self.state {
            State::Idle { .. } => (State::Idle { since: now }, LivenessAction::Ping),
            // What the client did meanwhile, such as preparing a long pipeline, kept it from writing.
            State::Waiting { since, .. } if now - self.poll_timeout() > STALL => {
                let until = now + self.silence.min(now - self.poll_timeout());
                self.state = State::Extended { since, until };
                return None;
            }
            State::Waiting { since, .. } | State::Extended { since, .. } => {
                // Even with nobody waiting, one short pause should not cost the connection.
                let close_at = last_deadline().max(now + self.silence);
                (
                    State::Suspect { since: now, close_at },
                    LivenessAction::Suspect { owed_since: since },
                )
            }
            state @ State::Suspect { .. } => (state, LivenessAction::Close),
        };
        self.state = state;
        Some(action)
    }
}

#[cfg(feature = "sim")]
impl Liveness {
    pub(super) fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUSPECT: LivenessAction = LivenessAction::Suspect { owed_since: Instant::ZERO };

    fn at(seconds: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(seconds)
    }

    /// The next `count` actions, and the second of each.
    fn actions(block_time: Option<u64>, deadline: u64, count: usize) -> Vec<(u64, LivenessAction)> {
        let mut liveness = Liveness::new(at(0), &Config::new([]), false);
        if let Some(block_time) = block_time {
            liveness.handle_sent(at(0), || Duration::from_secs(block_time));
        }
        let next = |_| {
            let now = liveness.poll_timeout();
            ((now - at(0)).as_secs(), liveness.handle_timeout(now, || at(deadline)).unwrap())
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn an_idle_connection_is_pinged() {
        assert_eq!(actions(None, 0, 1), [(15, LivenessAction::Ping)]);
    }

    #[test]
    fn a_suspect_is_kept_until_its_last_caller_gives_up() {
        assert_eq!(actions(Some(0), 5, 2), [(1, SUSPECT), (5, LivenessAction::Close)]);
    }

    #[test]
    fn the_clients_own_stall_is_excused_once() {
        let mut liveness = Liveness::new(at(0), &Config::new([]), false);
        liveness.handle_sent(at(0), || Duration::ZERO);
        let actions = [3, 6].map(|late| liveness.handle_timeout(at(late), || at(9)));
        assert_eq!(actions, [None, Some(SUSPECT)]);
    }

    #[test]
    fn a_blocking_command_is_not_silence() {
        assert_eq!(actions(Some(30), 35, 1), [(31, SUSPECT)]);
    }
}
