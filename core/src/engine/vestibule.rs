//! Calls that wait for the first topology.

use alloc::{collections::BTreeMap, vec::Vec};

use super::call::{CallId, Calls};
use crate::config::WhenFull;

#[derive(Debug, Default)]
pub(super) struct Vestibule {
    /// With each call's place in the order of arrival, and its size.
    calls: BTreeMap<CallId, (u64, usize)>,
    arrivals: u64,
    bytes: usize,
    /// Calls that wait for nothing else, and are told of a round that fails.
    pub(super) watchers: Vec<CallId>,
}

impl Vestibule {
    /// Lets the call wait, unless there is no room and it would rather fail.
    pub(super) fn admit(&mut self, id: CallId, calls: &Calls, limit: usize) -> bool {
        let Some(call) = calls.get(id) else { return true };
        if call.policy.when_full == WhenFull::Fail
            && self.bytes > 0
            && self.bytes + call.size() > limit
        {
            return false;
        }
        self.calls.insert(id, (self.arrivals, call.size()));
        self.arrivals += 1;
        self.bytes += call.size();
        true
    }

    /// Frees the room of a call that was cancelled, if it was here.
    pub(super) fn leave(&mut self, id: CallId) {
        self.bytes -= self.calls.remove(&id).map_or(0, |(_, size)| size);
    }

    /// Frees the room of the calls that have expired.
    pub(super) fn sweep(&mut self, calls: &Calls) {
        self.calls.retain(|&id, _| calls.get(id).is_some_and(|call| call.unfinished > 0));
        self.bytes = self.calls.values().map(|&(_, size)| size).sum();
    }

    /// Lets every call out, in the order in which they came.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = CallId> + use<> {
        self.bytes = 0;
        let mut calls = Vec::from_iter(core::mem::take(&mut self.calls));
        calls.sort_unstable_by_key(|&(_, (arrival, _))| arrival);
        calls.into_iter().map(|(id, _)| id)
    }
}
