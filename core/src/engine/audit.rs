//! Checking the engine's invariants after each step, in the simulator and the fuzz target.
//!
//! Each check is an `audit` method beside the state that it is about, and panics with what is wrong.
//! None of it is compiled without the feature `sim`.

use core::mem;

use super::Engine;

/// An audit looks at every call and node. With more than this many it skips steps in proportion, or
/// a crowd would take quadratic time.
const CROWD: usize = 128;

/// When the next audit is.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    steps_to_skip: usize,
}

impl Engine {
    pub(super) fn audit(&mut self) {
        if self.cx.config().testing.audit != Some(true) || self.is_closed() {
            return;
        }
        // There is none after one that panics, since unwinding cancels calls, which takes steps.
        let steps = mem::replace(&mut self.audits.steps_to_skip, usize::MAX);
        if steps == 0 {
            self.dispatcher.audit(&self.cx);
            self.parts.audit(&self.dispatcher, &self.cx);
        }
        self.audits.steps_to_skip = steps.checked_sub(1).unwrap_or(self.dispatcher.size() / CROWD);
    }
}
