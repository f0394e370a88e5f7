//! What every part of the engine is handed: the time, the settings, randomness, and the queues
//! through which it speaks to the driver and to the other parts.

use alloc::{boxed::Box, collections::VecDeque, sync::Arc, vec::Vec};
use core::time::Duration;

use super::credentials::{CredentialsCache, Login};
use super::ids::{CallId, ConnectionId, LinkId};
use super::output::{Action, Dial, Event, Message};
use crate::config::Credentials;
use crate::connection::Purpose;
use crate::time::{Timer, earliest};
use crate::topology::SlotMap;
use crate::{Address, Config, Error, ErrorKind, Instant, Value};

/// Room for more output than this is given back after a burst.
const KEPT_OUTPUT: usize = 1024;

/// How many calls, topics or subscribers one step may deal with, when something concerns a crowd of
/// them. That takes about a millisecond, and the driver's lock is released between steps.
const STEP_BUDGET: u32 = 1024;

#[derive(Debug)]
pub(super) struct Context {
    now: Instant,
    config: Arc<Config>,
    credentials: CredentialsCache,
    rng: fastrand::Rng,
    dials: u64,
    actions: VecDeque<Action>,
    completions: VecDeque<CallId>,
    notices: VecDeque<Notice>,
    /// What is left of this step's [`STEP_BUDGET`].
    budget: u32,
    /// Due when a step has left work for the next.
    resume: Timer,
    reports_events: bool,
    #[cfg(test)]
    general_paths_only: bool,
}

/// News from one part, which the engine passes to those concerned before it returns.
#[derive(Debug)]
pub(super) enum Notice {
    /// One of the engine's own calls has its result.
    Answered(CallId),
    /// A user's call that may have changed cached keys has its result.
    Wrote(CallId),
    Push(Address, Purpose, Vec<Value>),
    /// Fast path of `Push`: a run of small messages.
    Messages(Address, Vec<Message>),
    /// The node's subscriber connection is lost.
    Unsubscribed(Address),
    /// The cache's fetch has been answered on this link, which therefore gets its invalidations.
    Fetched(CallId, LinkId),
    /// The link's invalidations would come late from now on, or never.
    Untracked(LinkId),
    Suspect(Address),
    /// A primary's replicas have stopped confirming its writes.
    Unconfirmed,
    /// A member's address leads to a node of the cluster that this map describes.
    OtherCluster(Address, Box<SlotMap>),
    /// A replica cannot serve reads yet.
    Unsynced,
    /// The topology is out of date, and the node named, if any, knows better.
    Stale(Option<Address>),
    /// Some keys have a new owner.
    Rerouted,
}

impl Context {
    pub(super) fn new(config: Arc<Config>, seed: u64) -> Self {
        Self {
            now: Instant::ZERO,
            credentials: CredentialsCache::new(&config),
            config,
            rng: fastrand::Rng::with_seed(seed),
            dials: 0,
            actions: VecDeque::new(),
            completions: VecDeque::new(),
            notices: VecDeque::new(),
            budget: STEP_BUDGET,
            resume: Timer::default(),
            reports_events: false,
            #[cfg(test)]
            general_paths_only: false,
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Instant {
        self.now
    }

    /// Time never goes back, even if threads that read the clock reach the engine out of order.
    #[inline]
    pub(super) fn begin_step(&mut self, now: Instant) {
        (self.now, self.budget) = (self.now.max(now), STEP_BUDGET);
        #[cfg(feature = "sim")]
        if let Some(budget) = self.config.testing.step_budget {
            self.budget = budget;
        }
    }

    /// Whether this step may deal with one more of a crowd. If not, keep the rest for
    /// `handle_timeout`, which is then due at once.
    pub(super) fn spend(&mut self) -> bool {
        let has_budget = self.budget > 0;
        self.budget -= u32::from(has_budget);
        self.resume.set_by((!has_budget).then_some(self.now));
        has_budget
    }

    #[inline]
    pub(super) fn config(&self) -> &Config {
        &self.config
    }

    pub(super) fn shared_config(&self) -> &Arc<Config> {
        &self.config
    }

    /// Always, except in the tests that compare the fast paths with the general ones.
    #[inline]
    pub(super) fn takes_fast_paths(&self) -> bool {
        #[cfg(test)]
        return !self.general_paths_only;
        #[cfg(not(test))]
        true
    }

    #[cfg(test)]
    pub(super) fn disable_fast_paths(&mut self) {
        self.general_paths_only = true;
    }

    pub(super) fn handle_timeout(&mut self) {
        if !self.resume.fire(self.now) {
            self.completions.shrink_to(KEPT_OUTPUT);
            self.actions.shrink_to(KEPT_OUTPUT);
            self.notices.shrink_to(KEPT_OUTPUT);
        }
        if self.credentials.handle_timeout(self.now) {
            self.act(Action::FetchCredentials);
        }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.credentials.poll_timeout(), self.resume.get()])
    }
}

/// Randomness.
impl Context {
    pub(super) fn entropy(&mut self) -> u32 {
        self.rng.u32(..)
    }

    /// A moment between half of `span` and all of it from now.
    pub(super) fn after_jittered(&mut self, span: Duration) -> Instant {
        self.now + crate::time::jitter(span, self.entropy())
    }

    /// One of `items`, at random.
    pub(super) fn choose<T>(&mut self, mut items: impl Iterator<Item = T> + Clone) -> Option<T> {
        let count = u32::try_from(items.clone().count()).ok().filter(|&count| count > 0)?;
        items.nth(self.rng.u32(..count) as usize)
    }
}

/// Credentials.
impl Context {
    pub(super) fn rotate_credentials(&mut self) {
        self.credentials.rotate();
    }

    pub(super) fn rotates_credentials(&self) -> bool {
        self.credentials.rotates()
    }

    pub(super) fn login(&self) -> Login<'_> {
        self.credentials.login(self.now)
    }

    /// Takes the provider's answer. Returns the credentials if they are new.
    pub(super) fn handle_credentials(
        &mut self,
        answer: Result<Credentials, Error>,
    ) -> Option<Credentials> {
        if !self.credentials.is_fetching() {
            return None;
        }
        let answer = answer.map_err(|error| {
            let error = error.with_kind(ErrorKind::Auth).context("the credentials provider failed");
            self.report(|| Event::CredentialsFailed { error: error.clone() });
            error
        });
        let entropy = self.entropy();
        self.credentials.handle_answer(self.now, answer, entropy).cloned()
    }

    /// Whether every later dial would meet `error` too, so that calls need not wait for one.
    pub(super) fn is_permanent(&self, error: &Error) -> bool {
        error.is_lasting() && !self.credentials.rotates()
    }
}

/// Output, and notices.
impl Context {
    #[inline]
    pub(super) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    /// Asks for a connection, and for fresh credentials to use on it.
    pub(super) fn dial(&mut self, link: LinkId, dial: Dial) -> ConnectionId {
        if !dial.sentinel && self.credentials.handle_dial(self.now) {
            self.act(Action::FetchCredentials);
        }
        self.dials += 1;
        let id = ConnectionId { link, serial: self.dials };
        self.act(Action::Dial(id, dial));
        id
    }

    pub(super) fn report(&mut self, event: impl FnOnce() -> Event) {
        if self.reports_events {
            self.act(Action::Report(event()));
        }
    }

    pub(super) fn report_events(&mut self, enabled: bool) {
        self.reports_events = enabled;
    }

    /// Drops what is pointless once the engine has closed, and tells the driver to stop.
    pub(super) fn stop(&mut self) {
        self.discard_notices();
        self.actions.retain(|it| !matches!(it, Action::Dial(..) | Action::FetchCredentials));
        self.act(Action::Stop);
    }

    #[inline]
    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    #[inline]
    pub(super) fn complete(&mut self, call: CallId) {
        self.completions.push_back(call);
    }

    /// Takes back the completion of a call that was taken at once, so that it wakes no driver.
    #[inline]
    pub(super) fn retract_completion(&mut self, call: CallId) {
        if self.completions.back() == Some(&call) {
            self.completions.pop_back();
        }
    }

    #[inline]
    pub(super) fn poll_completion(&mut self) -> Option<CallId> {
        self.completions.pop_front()
    }

    #[inline]
    pub(super) fn has_output(&self) -> bool {
        !self.actions.is_empty() || !self.completions.is_empty()
    }

    pub(super) fn notify(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }

    #[inline]
    pub(super) fn has_notices(&self) -> bool {
        !self.notices.is_empty()
    }

    pub(super) fn discard_notices(&mut self) {
        self.notices.clear();
    }

    pub(super) fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }
}

#[cfg(feature = "sim")]
impl Context {
    /// Whether a step has left work for the next, which is then due at once.
    pub(super) fn will_resume(&self) -> bool {
        self.resume.get().is_some()
    }
}
