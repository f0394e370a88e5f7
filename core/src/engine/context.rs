//! What the engine's state machines share, and how they tell each other things.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::network::NodeId;
use super::{Action, CallId, Event};
use crate::connection::Purpose;
use crate::{Address, Config, Instant, Value};

#[derive(Debug)]
pub(super) struct Context {
    pub(super) now: Instant,
    pub(super) config: Config,
    pub(super) rng: fastrand::Rng,
    pub(super) actions: VecDeque<Action>,
    pub(super) completions: VecDeque<CallId>,
    pub(super) notices: VecDeque<Notice>,
    pub(super) reporting: bool,
}

/// News from one state machine, which the engine passes to those concerned before it returns.
#[derive(Debug)]
pub(super) enum Notice {
    /// One of the engine's own calls has its result.
    Answered(CallId),
    /// A user's call that may have changed cached keys has its result.
    Wrote(CallId),
    Push(Address, Purpose, Vec<Value>),
    Disconnected(Address, Purpose),
    Suspect(NodeId),
    /// The topology is out of date, and the node named, if any, knows better.
    Stale(Option<Address>),
    /// Some keys have a new owner.
    Rerouted,
    /// The node's pool has a connection to spare.
    Vacancy(NodeId),
}

impl Context {
    pub(super) fn new(config: Config, seed: u64) -> Self {
        Self {
            now: Instant::ZERO,
            config,
            rng: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
            completions: VecDeque::new(),
            notices: VecDeque::new(),
            reporting: false,
        }
    }

    pub(super) fn notify(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }

    pub(super) fn report(&mut self, event: impl FnOnce() -> Event) {
        if self.reporting {
            self.actions.push_back(Action::Report(event()));
        }
    }

    /// A moment between half of `span` and all of it from now.
    pub(super) fn in_about(&mut self, span: Duration) -> Instant {
        self.now + crate::time::jitter(span, self.rng.u32(..))
    }

    /// One of `items`, at random.
    pub(super) fn choose<T>(&mut self, mut items: impl Iterator<Item = T> + Clone) -> Option<T> {
        let count = u32::try_from(items.clone().count()).ok().filter(|&count| count > 0)?;
        items.nth(self.rng.u32(..count) as usize)
    }
}
