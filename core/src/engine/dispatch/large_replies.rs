//! The calls whose replies have lately been large, so that the next one like them is known to be.

use crate::Instant;
use crate::command::Sink;
use crate::engine::nodes::LANE_IDLE;
use crate::engine::request::{Requests, WireForm};
use crate::sorted::SortedMap;

/// A bound on memory. A call that has been dropped from it is found to be large again.
const MAX_CALLS: usize = 4096;

/// How many of a call's requests, and how many of their bytes, tell it from others.
const SAMPLED_REQUESTS: usize = 8;
const SAMPLED_BYTES: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct LargeReplies {
    /// Until when each fingerprint counts.
    calls: SortedMap<u64, Instant>,
    /// The latest of those.
    until: Instant,
}

impl LargeReplies {
    pub(super) fn insert(&mut self, now: Instant, requests: &Requests) {
        if self.calls.len() >= MAX_CALLS {
            self.calls.clear();
        }
        self.until = now + LANE_IDLE;
        self.calls.insert(fingerprint(requests), self.until);
    }

    #[inline]
    pub(super) fn is_empty(&self, now: Instant) -> bool {
        self.until <= now
    }

    #[inline]
    pub(super) fn contains(&self, now: Instant, requests: &Requests) -> bool {
        !self.is_empty(now)
            && self.calls.get(&fingerprint(requests)).is_some_and(|&until| now < until)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.until <= now {
            self.calls.clear();
        }
    }
}

fn fingerprint(requests: &Requests) -> u64 {
    let mut hash =
        Fnv { state: 0xcbf2_9ce4_8422_2325 ^ requests.len() as u64, room: SAMPLED_BYTES };
    for index in (0..requests.len() as u32).take(SAMPLED_REQUESTS) {
        match requests.wire_form(index) {
            WireForm::Encoded(command) => hash.copy(command),
            WireForm::Body(body) => {
                body.commands().iter().take(SAMPLED_REQUESTS).for_each(|it| it.write_to(&mut hash))
            }
        }
    }
    hash.state
}

/// FNV-1a, of as many bytes as it has room for. A collision costs only a small call's place in a lane.
struct Fnv {
    state: u64,
    room: usize,
}

impl Sink for Fnv {
    fn copy(&mut self, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(self.room)];
        self.room -= bytes.len();
        let mix = |state: u64, &byte: &u8| (state ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        self.state = bytes.iter().fold(self.state, mix);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cmd;

    #[test]
    fn only_the_same_call_is_known_to_be_large_and_only_for_a_while() {
        let get = |key| Requests::from_iter([cmd("GET").arg(key)]);
        let (mut large, now) = (LargeReplies::default(), Instant::ZERO);
        large.insert(now, &get("a"));
        large.insert(now + LANE_IDLE / 2, &get("b"));
        let known = |at| ["a", "b", "c"].map(|key| large.contains(at, &get(key)));
        assert_eq!(
            [known(now), known(now + LANE_IDLE)],
            [[true, true, false], [false, true, false]]
        );
    }
}
