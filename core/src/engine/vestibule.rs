//! Calls that wait for the first topology.

use alloc::{collections::VecDeque, vec::Vec};

use super::call::{CallId, Calls};
use crate::config::WhenFull;

#[derive(Debug, Default)]
pub(super) struct Vestibule {
    /// With each call's size.
    calls: VecDeque<(CallId, usize)>,
    bytes: usize,
    /// Calls that wait for nothing else, and are told of a round that fails.
    pub(super) watchers: Vec<CallId>,
}

impl Vestibule {
    /// Lets the call wait, unless there is no room and it would rather fail.
    pub(super) fn admit(&mut self, id: CallId, calls: &Calls, limit: usize) -> bool {
        while let Some(&(first, size)) = self.calls.front()
            && calls.get(first).is_none_or(|call| call.unfinished == 0)
        {
            self.calls.pop_front();
            self.bytes -= size;
        }
        let Some(call) = calls.get(id) else { return true };
        if call.policy.when_full == WhenFull::Fail
            && self.bytes > 0
            && self.bytes + call.size() > limit
        {
            return false;
        }
        self.calls.push_back((id, call.size()));
        self.bytes += call.size();
        true
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = CallId> + use<> {
        self.bytes = 0;
        core::mem::take(&mut self.calls).into_iter().map(|(id, _)| id)
    }
}
