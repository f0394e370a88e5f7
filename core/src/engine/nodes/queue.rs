//! Requests that are not yet written.

use alloc::collections::VecDeque;

use crate::engine::ids::RequestId;

/// A FIFO with lazy deletion: a request that is withdrawn leaves its id behind, for the reader to
/// skip. The counts are of those that still wait.
#[derive(Debug, Default)]
pub(in crate::engine) struct Queue {
    ids: VecDeque<RequestId>,
    /// Those among them that are for this very node, and cannot wait for it if a dial fails.
    bound: VecDeque<RequestId>,
    len: usize,
    bytes: usize,
    /// Whether every request since it was last empty could be sent again if its connection failed.
    repeatable: bool,
}

/// A request, as much as a queue knows of it.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Entry {
    pub(in crate::engine) id: RequestId,
    pub(in crate::engine) size: usize,
    /// Whether losing its connection would only have it sent again.
    pub(in crate::engine) repeatable: bool,
}

impl Queue {
    #[inline]
    pub(in crate::engine) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The ids, oldest first, with those of withdrawn requests among them.
    pub(in crate::engine) fn ids(&self) -> impl Iterator<Item = RequestId> {
        self.ids.iter().copied()
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(in crate::engine) fn is_repeatable(&self) -> bool {
        self.is_empty() || self.repeatable
    }

    #[inline]
    pub(super) fn push_back(&mut self, entry: Entry) {
        self.ids.push_back(entry.id);
        self.count(entry);
    }

    /// Notes that a request will not outlast a failed dial.
    pub(super) fn bind(&mut self, id: RequestId) {
        self.bound.push_back(id);
    }

    /// The ids that were [bound](Self::bind), with those of withdrawn requests among them.
    pub(super) fn take_bound(&mut self) -> VecDeque<RequestId> {
        core::mem::take(&mut self.bound)
    }

    pub(super) fn push_front(&mut self, entry: Entry) {
        self.ids.push_front(entry.id);
        self.count(entry);
    }

    #[inline]
    fn count(&mut self, entry: Entry) {
        self.repeatable = self.is_repeatable() && entry.repeatable;
        (self.len, self.bytes) = (self.len + 1, self.bytes + entry.size);
    }

    #[inline]
    pub(super) fn front(&self) -> Option<RequestId> {
        self.ids.front().copied()
    }

    /// Drops the first id. If its request still waits, [`withdraw`](Self::withdraw) that too.
    #[inline]
    pub(super) fn skip(&mut self) {
        self.ids.pop_front();
    }

    /// Stops counting a request of `size` bytes.
    #[inline]
    pub(super) fn withdraw(&mut self, size: usize) {
        (self.len, self.bytes) = (self.len - 1, self.bytes - size);
    }

    /// Drops withdrawn ids once they are the majority, so that a dead node's queue levels off.
    pub(super) fn compact(&mut self, mut still_waits: impl FnMut(RequestId) -> bool) {
        if self.is_empty() {
            self.ids.clear();
        } else if self.ids.len() > 2 * self.len + 64 {
            self.ids.retain(|&id| still_waits(id));
        }
    }

    /// Takes out every id. The requests count until each is withdrawn.
    pub(super) fn take_ids(&mut self) -> VecDeque<RequestId> {
        self.bound.clear();
        core::mem::take(&mut self.ids)
    }

    /// Gives back the memory of a burst that is over.
    pub(super) fn shrink(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
        self.ids.shrink_to(8 * self.ids.len());
    }
}

#[cfg(feature = "sim")]
impl Queue {
    /// `waiting` has each request that its call takes to be here.
    pub(in crate::engine) fn audit(&self, waiting: &[Entry]) {
        let actual = (waiting.len(), waiting.iter().map(|entry| entry.size).sum());
        let counted = (self.len, self.bytes);
        ensure!(
            actual == counted,
            "a queue has {actual:?} requests and bytes, and counts {counted:?}"
        );
        let is_repeatable = waiting.iter().all(|entry| entry.repeatable);
        ensure!(is_repeatable || !self.repeatable, "a queue overlooks a write");
    }
}
