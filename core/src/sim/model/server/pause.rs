//! `CLIENT PAUSE`: commands that a server has read, and holds back.

use std::time::Duration;

use bytes::Bytes;

use super::super::{Env, Event, RequestId};
use super::Server;
use super::execute::Turn;
use super::table::{Class, Spec};

/// Which commands a pause holds back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PauseScope {
    /// Those that may send something to replicas.
    Writes,
    All,
}

#[derive(Clone, Copy)]
pub(super) struct Pause {
    scope: PauseScope,
    until: Duration,
}

impl Server {
    /// A pause that overlaps another has the wider scope and the later end of the two.
    pub(crate) fn pause(&mut self, env: &Env, scope: PauseScope, span: Duration) {
        let (now, until) = (env.clock.now(), env.clock.now().saturating_add(span));
        let old = self.pause.filter(|_| self.is_paused(now)).unwrap_or(Pause { scope, until });
        self.pause = Some(Pause { scope: scope.max(old.scope), until: until.max(old.until) });
    }

    pub(crate) fn is_paused(&self, now: Duration) -> bool {
        self.pause.is_some_and(|pause| now < pause.until)
    }
}

impl Turn<'_> {
    /// The session's next command, unless it is blocked or paused.
    pub(super) fn next_request(&mut self) -> Option<RequestId> {
        if self.session.blocked.is_some()
            || self.session.paused.is_some() && self.book_end_of_pause()
        {
            return None;
        }
        self.session.paused.take().or_else(|| self.net.next_request(self.session.link))
    }

    /// Whether a pause holds back a command that would otherwise run, or be queued.
    pub(super) fn must_pause(&self, spec: Spec, args: &[Bytes]) -> bool {
        let replicates = |spec: Spec, name: &[u8]| {
            spec.writes()
                || name.ends_with(b"PUBLISH")
                || spec.class == Class::Script && !name.ends_with(b"_RO")
        };
        let queued =
            self.session.multi.iter().filter(|_| args[0] == "EXEC").flat_map(|it| &it.queued);
        let mut names = queued.map(|request| &self.env.log.requests[request.0].args[0]);
        self.server.is_paused(self.env.clock.now())
            && (self.server.pause.is_some_and(|pause| pause.scope == PauseScope::All)
                || replicates(spec, &args[0])
                || names.any(|name| Spec::find(name).is_some_and(|spec| replicates(spec, name))))
    }

    /// Has the session served again when the pause ends. Returns whether there is one.
    fn book_end_of_pause(&mut self) -> bool {
        let now = self.env.clock.now();
        let Some(pause) = self.server.pause.filter(|pause| now < pause.until) else { return false };
        self.env.clock.after(pause.until - now, Event::Serve(self.session.link));
        true
    }
}
