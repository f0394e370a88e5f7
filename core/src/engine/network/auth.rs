//! Credentials that a provider hands out, one fetch at a time.

use core::time::Duration;

use crate::config::Credentials;
use crate::engine::context::Context;
use crate::engine::{Action, Event};
use crate::{Config, Error, ErrorKind, Instant};

/// A provider that takes longer than this is taken to have hung, and is asked afresh.
const FETCH_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Auth {
    current: Option<Credentials>,
    state: State,
}

#[derive(Debug)]
enum State {
    /// There is no provider.
    Fixed,
    Resting {
        until: Instant,
        failure: Option<Error>,
    },
    Fetching {
        since: Instant,
    },
}

/// What a new connection should do.
pub(super) enum Greeting<'a> {
    Now(Option<&'a Credentials>),
    /// Wait for the provider, until then at most.
    Wait(Instant),
    Fail(Error),
}

impl Auth {
    pub(super) fn new(config: &Config) -> Self {
        let resting = State::Resting { until: Instant::NEVER, failure: None };
        let state = if config.has_provider() { resting } else { State::Fixed };
        Self { current: config.credentials.clone(), state }
    }

    /// Asks the provider, unless it is being asked already.
    pub(super) fn refresh(&mut self, cx: &mut Context) {
        if let State::Resting { .. } = self.state {
            self.fetch(cx);
        }
    }

    fn fetch(&mut self, cx: &mut Context) {
        self.state = State::Fetching { since: cx.now };
        cx.actions.push_back(Action::FetchCredentials);
    }

    pub(super) fn greeting(&self, cx: &Context) -> Greeting<'_> {
        match (&self.state, &self.current) {
            (State::Fetching { .. }, None) => Greeting::Wait(Instant::NEVER),
            // The old ones may well still work, and the handshake needs time too.
            (State::Fetching { since }, _) if cx.now < *since + cx.config.connect_timeout / 4 => {
                Greeting::Wait(*since + cx.config.connect_timeout / 4)
            }
            (State::Resting { failure: Some(error), .. }, None) => Greeting::Fail(error.clone()),
            (_, current) => Greeting::Now(current.as_ref()),
        }
    }

    /// Takes the provider's answer. Returns the credentials if they are new.
    pub(super) fn handle_answer(
        &mut self,
        answer: Result<Credentials, Error>,
        cx: &mut Context,
    ) -> Option<&Credentials> {
        let State::Fetching { .. } = self.state else { return None };
        let answer = answer.map_err(|error| {
            let error = error.with_kind(ErrorKind::Auth).context("the credentials provider failed");
            cx.report(|| Event::CredentialsFailed { error: error.clone() });
            error
        });
        let interval = cx.config.credentials_interval;
        let pause = if answer.is_ok() { interval } else { interval.min(Duration::from_secs(1)) };
        self.state = State::Resting { until: cx.in_about(pause), failure: answer.clone().err() };
        let new = answer.ok().filter(|new| self.current.as_ref() != Some(new))?;
        Some(self.current.insert(new))
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        match self.state {
            State::Fixed => Instant::NEVER,
            State::Resting { until, .. } => until,
            State::Fetching { since } => since + FETCH_LIMIT,
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        if self.poll_timeout() <= cx.now {
            self.fetch(cx);
        }
    }
}
