//! What a server remembers about one connection.

use alloc::vec::Vec;
use core::mem;

use crate::command::Body;
use crate::command::spec::Scope;
use crate::engine::ids::CallId;
use crate::{Command, Script, cmd};

#[derive(Debug, Default)]
pub(super) struct Session {
    state: State,
    /// The server queues what it is sent, whatever else has been done to the session.
    is_queueing: bool,
    /// A caller's own `MULTI` has been written, and is not known to be over.
    may_be_in_multi: bool,
    /// It has been sent `READONLY`.
    read_only: bool,
    /// The scripts that were loaded ahead of a pipeline's commands, and the pipeline.
    loaded: Vec<(CallId, Script)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    /// As the handshake left it, and so fit for another caller.
    #[default]
    Clean,
    Watching,
    /// Between `MULTI` and `EXEC`.
    InMulti,
    Unknown,
}

/// What a request needs its connection to have been told.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::engine) struct Needs<'a> {
    /// A script to load once for this call.
    pub(in crate::engine) script: Option<(CallId, &'a Script)>,
    pub(in crate::engine) read_only: bool,
    pub(in crate::engine) asking: bool,
    /// A blocking read, for which to find out what each `$` stands for.
    pub(in crate::engine) stream_read: Option<&'a Command>,
}

impl Session {
    pub(super) fn is_clean(&self) -> bool {
        self.state == State::Clean
    }

    /// Whether an `AUTH` would neither be queued in a caller's `MULTI`, nor undo a caller's own.
    pub(super) fn takes_auth(&self) -> bool {
        !self.may_be_in_multi && self.state != State::Unknown
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub(super) fn is_in_multi(&self) -> bool {
        self.state == State::InMulti
    }

    /// Whether a command of the client's own could be queued, and shift the replies to `EXEC`.
    pub(super) fn may_be_in_multi(&self) -> bool {
        self.may_be_in_multi
    }

    pub(super) fn handle_written(&mut self, body: &Body) {
        self.may_be_in_multi |= matches!(body, Body::Command(it) if it.name() == "MULTI");
    }

    /// Notes that all that was written has been answered.
    pub(super) fn handle_idle(&mut self) {
        self.may_be_in_multi = self.is_queueing;
    }

    pub(super) fn is_queueing(&self) -> bool {
        self.is_queueing
    }

    /// Keeps the connection from being reused.
    pub(super) fn mark_unknown(&mut self) {
        self.state = State::Unknown;
    }

    /// The commands that must go just ahead of a request.
    pub(super) fn preamble(&mut self, needs: Needs<'_>) -> Vec<Command> {
        let mut preamble = Vec::new();
        if let Some((call, script)) = needs.script {
            self.loaded.retain(|(by, _)| *by == call);
            if !self.loaded.iter().any(|(_, loaded)| loaded.sha1() == script.sha1()) {
                self.loaded.push((call, script.clone()));
                preamble.push(script.load());
            }
        }
        if needs.read_only && !mem::replace(&mut self.read_only, true) {
            preamble.push(cmd("READONLY"));
        }
        let asking = || needs.asking.then(|| cmd("ASKING"));
        let stream_read = needs.stream_read.filter(|_| !self.may_be_in_multi);
        for (stream, _) in stream_read.map(Command::streams_from_end).unwrap_or_default() {
            preamble.extend(asking().into_iter().chain([Command::last_entry_of(stream)]));
        }
        preamble.extend(asking());
        preamble
    }

    /// Notes that some preambles may never have been written.
    pub(super) fn forget_preambles(&mut self) {
        self.read_only = false;
        self.loaded.clear();
    }

    /// Notes that the server answered `body`.
    pub(super) fn handle_answered(&mut self, body: &Body, succeeded: bool) {
        use State::*;

        match body.name() {
            "MULTI" => self.is_queueing |= succeeded,
            "EXEC" => self.is_queueing = false,
            "DISCARD" | "RESET" => self.is_queueing &= !succeeded,
            _ => {}
        }
        self.state = match (self.state, body) {
            (Clean | Watching, Body::Transaction(_)) if succeeded => Clean,
            (_, Body::Transaction(_)) => Unknown,
            (state, Body::Command(command)) if command.spec().scope == Scope::Shared => state,
            (state, Body::Command(command)) => match (state, command.name(), succeeded) {
                (Clean | Watching, "WATCH", true) => Watching,
                (Clean | Watching, "WATCH", false) => state,
                (Clean | Watching, "MULTI", _) => InMulti,
                (Clean | Watching, "UNWATCH", true) | (InMulti, "EXEC" | "DISCARD", true) => Clean,
                _ => Unknown,
            },
        };
    }
}
