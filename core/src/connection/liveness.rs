//! Noticing a peer that has gone quiet.

use core::time::Duration;

use crate::{Config, Instant};

/// How a connection's silence is judged.
#[derive(Debug)]
pub(super) struct Liveness {
    state: State,
    silence: Duration,
    ping_interval: Duration,
    grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The peer owes nothing.
    Idle { since: Instant },
    /// The peer owes a reply, and may take `patience` longer than usual over it.
    Waiting { since: Instant, patience: Duration },
    /// The peer may be dead, or only running a slow script.
    Suspect { abandon_at: Instant, give_up_at: Instant },
}

/// What a silence calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alarm {
    Ping,
    /// Look for a successor, and write nothing more that would be left in doubt.
    Suspect,
    /// Give new requests another connection. Some caller still waits on this one.
    Abandon,
    /// Nobody is waiting any more.
    Dead,
}

impl Liveness {
    pub(super) fn new(now: Instant, config: &Config, feeds_cache: bool) -> Self {
        let silence = config.silence_timeout;
        // Hits send nothing, and a cache is only as fresh as its link is known to be alive.
        let limit = if feeds_cache { silence } else { Duration::MAX };
        Self {
            state: State::Idle { since: now },
            silence,
            ping_interval: config.ping_interval.min(limit),
            grace: config.request_timeout,
        }
    }

    #[inline]
    pub(super) fn handle_sent(&mut self, now: Instant, patience: impl FnOnce() -> Duration) {
        if let State::Idle { .. } = self.state {
            self.state = State::Waiting { since: now, patience: patience() };
        }
    }

    /// The peer showed life. `owed` is the patience due to the next reply, if it owes one.
    pub(super) fn handle_heard(&mut self, now: Instant, owed: Option<Duration>) {
        self.state = match owed {
            Some(patience) => State::Waiting { since: now, patience },
            None => State::Idle { since: now },
        };
    }

    pub(super) fn is_suspect(&self) -> bool {
        matches!(self.state, State::Suspect { .. })
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        match self.state {
            State::Idle { since } => since + self.ping_interval,
            State::Waiting { since, patience } => since + self.silence + patience,
            State::Suspect { abandon_at, give_up_at } => abandon_at.min(give_up_at),
        }
    }

    /// `last_deadline` tells when the last of the callers in flight stops waiting.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        last_deadline: impl FnOnce() -> Instant,
    ) -> Option<Alarm> {
        if now < self.poll_timeout() {
            return None;
        }
        let (state, alarm) = match self.state {
            State::Idle { .. } => (State::Idle { since: now }, Alarm::Ping),
            State::Waiting { .. } => {
                // Even with nobody waiting, a connection is not worth losing to one hiccup.
                let give_up_at = last_deadline().max(now + self.silence);
                (State::Suspect { abandon_at: now + self.grace, give_up_at }, Alarm::Suspect)
            }
            State::Suspect { give_up_at, .. } if now < give_up_at => {
                (State::Suspect { abandon_at: Instant::NEVER, give_up_at }, Alarm::Abandon)
            }
            state @ State::Suspect { .. } => (state, Alarm::Dead),
        };
        self.state = state;
        Some(alarm)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant::ZERO + Duration::from_secs(seconds)
    }

    /// The next `count` alarms, and the second of each.
    fn alarms(patience: Option<u64>, deadline: u64, count: usize) -> Vec<(u64, Alarm)> {
        let mut liveness = Liveness::new(at(0), &Config::new([]), false);
        if let Some(patience) = patience {
            liveness.handle_sent(at(0), || Duration::from_secs(patience));
        }
        let next = |_| {
            let now = liveness.poll_timeout();
            ((now - at(0)).as_secs(), liveness.handle_timeout(now, || at(deadline)).unwrap())
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn an_idle_connection_is_pinged() {
        assert_eq!(alarms(None, 0, 1), [(15, Alarm::Ping)]);
    }

    #[test]
    fn a_suspect_is_kept_until_its_last_caller_gives_up() {
        assert_eq!(alarms(Some(0), 5, 2), [(1, Alarm::Suspect), (5, Alarm::Dead)]);
    }

    #[test]
    fn one_patient_caller_does_not_keep_the_others_on_a_silent_connection() {
        let expected = [(1, Alarm::Suspect), (6, Alarm::Abandon), (600, Alarm::Dead)];
        assert_eq!(alarms(Some(0), 600, 3), expected);
    }

    #[test]
    fn a_blocking_command_is_not_silence() {
        assert_eq!(alarms(Some(30), 35, 1), [(31, Alarm::Suspect)]);
    }
}
