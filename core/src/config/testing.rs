//! Settings that only the simulator and the fuzz targets use.

use super::Config;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Testing {
    /// `None` leaves it to whoever starts the engine: a simulation audits, and nothing else does.
    pub(crate) audit: Option<bool>,
    pub(crate) step_budget: Option<u32>,
}

impl Config {
    /// Has the engine check its invariants after each step, and panic if one is broken.
    #[doc(hidden)]
    pub fn audit(mut self, enabled: bool) -> Self {
        self.testing.audit = Some(enabled);
        self
    }

    /// Makes so few calls count as a crowd, which the engine deals with in several steps.
    #[doc(hidden)]
    pub fn step_budget(mut self, calls: u32) -> Self {
        self.testing.step_budget = Some(calls.max(1));
        self
    }
}
