//! The bytes that a node has refused for now, which will be back.

use alloc::collections::BTreeMap;

use crate::Instant;

/// They are in no queue meanwhile, but they take up the node's room all the same.
#[derive(Debug, Default)]
pub(in crate::engine) struct Backlog {
    by_return: BTreeMap<Instant, usize>,
    bytes: usize,
}

impl Backlog {
    pub(in crate::engine) fn add(&mut self, now: Instant, until: Instant, size: usize) {
        self.bytes = self.bytes(now) + size;
        *self.by_return.entry(until).or_default() += size;
    }

    #[inline]
    pub(in crate::engine) fn bytes(&mut self, now: Instant) -> usize {
        while let Some(due) = self.by_return.first_entry().filter(|it| *it.key() <= now) {
            self.bytes -= due.remove();
        }
        self.bytes
    }
}
