use alloc::{boxed::Box, collections::VecDeque, vec::Vec};

use super::NodeId;
use crate::command::Body;
use crate::command::spec::Scope;
use crate::connection::{Connection, Purpose};
use crate::engine::CallId;
use crate::engine::call::RequestId;
use crate::engine::slab::id;
use crate::{Error, Instant, Script};

id!(pub(in crate::engine) LinkId);

/// Names a leased connection until it is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseId {
    pub(in crate::engine) link: LinkId,
    pub(in crate::engine) opened_by: CallId,
}

/// A queue of requests for one node, and the connection that serves it for the time being.
#[derive(Debug)]
pub(in crate::engine) struct Link {
    pub(in crate::engine) node: NodeId,
    pub(in crate::engine) duty: Duty,
    pub(super) phase: Phase,
    pub(in crate::engine) queue: Queue,
    pub(in crate::engine) session: Session,
    /// Counts its connections.
    pub(super) serial: u32,
    pub(super) dialled_at: Instant,
    /// How many connections in a row ended without having served a request.
    pub(in crate::engine) failures: u32,
    pub(in crate::engine) last_error: Option<Error>,
    /// The driver has been told to write, and has not yet found the link empty.
    pub(in crate::engine) writing: bool,
    /// When something was written to a quiet connection, for timing the round trip.
    pub(in crate::engine) probed_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Duty {
    Shared,
    /// It was the shared link, and is kept for the replies that it still owes.
    Draining,
    Subscriber,
    /// Only a queue, for requests that wait for the pool.
    Lobby,
    Idle {
        since: Instant,
    },
    Borrowed(CallId),
    /// `asking` if it was opened by following an `ASK`, so that each request needs `ASKING`.
    Leased {
        opened_by: CallId,
        asking: bool,
    },
}

#[derive(Debug)]
pub(super) enum Phase {
    Down { retry_at: Instant },
    Dialling,
    AwaitingCredentials,
    Open(Box<Connection<RequestId>>),
}

impl Link {
    pub(super) fn new(node: NodeId, duty: Duty) -> Self {
        Self {
            node,
            duty,
            phase: Phase::Down { retry_at: Instant::ZERO },
            queue: Queue::default(),
            session: Session::default(),
            serial: 0,
            dialled_at: Instant::ZERO,
            failures: 0,
            last_error: None,
            writing: false,
            probed_at: None,
        }
    }

    #[inline]
    pub(in crate::engine) fn connection(&self) -> Option<&Connection<RequestId>> {
        match &self.phase {
            Phase::Open(connection) => Some(connection),
            _ => None,
        }
    }

    #[inline]
    pub(in crate::engine) fn connection_mut(&mut self) -> Option<&mut Connection<RequestId>> {
        self.parts().map(|(connection, ..)| connection)
    }

    /// The connection, with what else writing to it takes.
    #[inline]
    pub(in crate::engine) fn parts(
        &mut self,
    ) -> Option<(&mut Connection<RequestId>, &mut Queue, &mut Session)> {
        match &mut self.phase {
            Phase::Open(connection) => Some((connection, &mut self.queue, &mut self.session)),
            _ => None,
        }
    }

    pub(in crate::engine) fn is_established(&self) -> bool {
        self.connection().is_some_and(Connection::is_established)
    }

    pub(in crate::engine) fn is_down(&self) -> bool {
        matches!(self.phase, Phase::Down { .. })
    }

    /// Whether any request is queued or in flight.
    pub(in crate::engine) fn is_busy(&self) -> bool {
        self.load() > 0
    }

    /// The bytes queued and in flight.
    pub(in crate::engine) fn load(&self) -> usize {
        self.queue.bytes + self.connection().map_or(0, Connection::bytes_in_flight)
    }

    pub(in crate::engine) fn purpose(&self) -> Purpose {
        match self.duty {
            Duty::Shared | Duty::Draining => Purpose::Shared,
            Duty::Subscriber => Purpose::Subscriber,
            _ => Purpose::Exclusive,
        }
    }
}

/// Requests that are not yet written. The ids of those that were withdrawn are left in it.
#[derive(Debug, Default)]
pub(in crate::engine) struct Queue {
    pub(in crate::engine) ids: VecDeque<RequestId>,
    /// How many of `ids` still wait, and their size.
    pub(in crate::engine) len: usize,
    pub(in crate::engine) bytes: usize,
}

impl Queue {
    #[inline]
    pub(in crate::engine) fn push_back(&mut self, id: RequestId, size: usize) {
        self.ids.push_back(id);
        (self.len, self.bytes) = (self.len + 1, self.bytes + size);
    }

    pub(in crate::engine) fn push_front(&mut self, id: RequestId, size: usize) {
        self.ids.push_front(id);
        (self.len, self.bytes) = (self.len + 1, self.bytes + size);
    }

    /// Accounts for a request that no longer waits.
    #[inline]
    pub(in crate::engine) fn withdraw(&mut self, size: usize) {
        (self.len, self.bytes) = (self.len - 1, self.bytes - size);
    }

    /// Drops leftover ids once they are the majority, so that a dead node's queue levels off.
    pub(in crate::engine) fn tidy(&mut self, is_waiting: impl FnMut(&RequestId) -> bool) {
        if self.ids.len() > 2 * self.len + 64 {
            self.ids.retain(is_waiting);
        }
    }
}

/// What the server remembers about a connection.
#[derive(Debug, Default)]
pub(in crate::engine) struct Session {
    pub(in crate::engine) state: SessionState,
    /// It has been sent `READONLY`.
    pub(in crate::engine) read_only: bool,
    /// The scripts that were loaded ahead of a pipeline's commands, and the pipeline.
    pub(in crate::engine) loaded: Vec<(CallId, Script)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::engine) enum SessionState {
    /// As the handshake left it, and so fit for another tenant.
    #[default]
    Clean,
    /// It watches keys, or is between `MULTI` and `EXEC`.
    Watching,
    InMulti,
    Unknown,
}

impl Session {
    /// Notes that the server answered `body`.
    pub(in crate::engine) fn handle_answered(&mut self, body: &Body, succeeded: bool) {
        use SessionState::*;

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
