//! The bytes of requests that a node has refused, and that are backing off.

use crate::Instant;
use crate::sorted::SortedMap;

/// They are in no queue meanwhile, but they take up the node's room all the same.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    by_return: SortedMap<Instant, usize>,
    bytes: usize,
}

impl Backlog {
    pub(super) fn add(&mut self, now: Instant, until: Instant, size: usize) {
        self.expire(now);
        self.bytes += size;
        *self.by_return.entry(until).or_default() += size;
    }

    pub(super) fn bytes(&mut self, now: Instant) -> usize {
        self.expire(now);
        self.bytes
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some((_, &bytes)) = self.by_return.first_key_value().filter(|it| *it.0 <= now) {
            self.bytes -= bytes;
            self.by_return.pop_first();
        }
    }
}

#[cfg(feature = "sim")]
impl Backlog {
    pub(super) fn audit(&self) {
        ensure!(self.bytes == self.by_return.values().sum::<usize>(), "a backlog is miscounted");
    }
}
