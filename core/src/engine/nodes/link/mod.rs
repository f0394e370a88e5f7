//! A link: a queue of requests, and the connection that serves it for the time being.
//!
//! The link outlives its connections. When one is lost, the queue waits for the next.

mod confirm;
mod role;
mod traffic;

use alloc::boxed::Box;
use core::{mem, time::Duration};

pub(in crate::engine) use role::LinkRole;

use super::confirmer::Confirmer;
use super::congestion::Congestion;
use super::queue::Queue;
use super::recall::Recall;
use super::session::Session;
use super::writes::Writes;
use crate::connection::{Connection, Identity, Question};
use crate::engine::context::Context;
use crate::engine::ids::{ConnectionId, RequestId};
use crate::engine::output::{Action, DialProgress};
use crate::time::doubled;
use crate::{Error, Instant, Value};

/// The first redial is immediate. After that the backoff doubles between these two.
const FIRST_REDIAL: Duration = Duration::from_millis(10);
pub(super) const MAX_REDIAL: Duration = Duration::from_millis(400);

/// A connection that lasted this long resets the backoff, even if nothing was asked of it.
const STABLE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(in crate::engine) struct Link {
    role: LinkRole,
    state: State,
    queue: Queue,
    /// How many connections in a row ended without having served a request.
    failures: u32,
    /// How far along a name's addresses its last dial started, or ended if that is known.
    offset: u32,
    /// How many addresses its dials have passed over since it was last established.
    passed_over: u32,
    /// Why the last connection or dial ended, until another is established.
    last_error: Option<Error>,
    /// The present dial has been held against the node.
    was_blamed: bool,
    usage: Usage,
}

/// What a link besides the shared one has been used for.
#[derive(Debug, Default)]
pub(super) struct Usage {
    /// When it was last lent, or given a request.
    pub(super) at: Instant,
    /// The cache may hold replies for which it gets the invalidations.
    pub(super) feeds_cache: bool,
    pub(super) writes: Writes,
}

#[derive(Debug)]
enum State {
    Down { retry_at: Instant },
    Connecting { id: ConnectionId, since: Instant, step: ConnectStep },
    Open(Box<Open>),
}

/// What a link that has no connection yet is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ConnectStep {
    Dial(DialProgress),
    Credentials,
    Handshake,
}

#[derive(Debug)]
struct Open {
    id: ConnectionId,
    dialled_at: Instant,
    connection: Connection<RequestId>,
    session: Session,
    /// What the server said of itself in this connection's handshake.
    identity: Identity,
    standing: Standing,
    /// The driver has been told to write, and has not yet found the link empty.
    write_requested: bool,
    /// When something was written with nothing in flight, for timing the round trip.
    probed_at: Option<Instant>,
    heard_at: Instant,
    congestion: Congestion,
    recall: Recall,
    /// Made for the first write that waits for replicas.
    confirmer: Option<Box<Confirmer>>,
}

/// Whether a connection still leads where it should.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Good,
    /// It may lead to a server that is no longer the primary, but there is none better yet.
    Stale,
    /// Another connection to the node fell silent at this time, and has died.
    Doubtful {
        since: Instant,
    },
    /// It takes no more requests, and closes when it has answered, or at this time.
    Retiring {
        close_at: Instant,
        urgency: Urgency,
    },
}

/// What becomes of a retiring link's blocked command if it cannot be unblocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Urgency {
    /// It may yet be answered.
    Patient,
    /// The socket's writing side is shut down.
    Urgent,
    /// That has been done.
    ShutDown,
}

/// Looking.
impl Link {
    #[inline]
    pub(in crate::engine) fn role(&self) -> LinkRole {
        self.role
    }

    #[inline]
    pub(in crate::engine) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(in crate::engine) fn last_error(&self) -> Option<&Error> {
        self.last_error.as_ref()
    }

    pub(in crate::engine) fn is_down(&self) -> bool {
        matches!(self.state, State::Down { .. })
    }

    pub(in crate::engine) fn is_established(&self) -> bool {
        self.connection().is_some_and(Connection::is_established)
    }

    /// Whether any request is queued or in flight.
    pub(in crate::engine) fn is_busy(&self) -> bool {
        self.load() > 0 || self.is_confirming()
    }

    /// The requests that are written and not yet answered, oldest first, and then those that wait to
    /// be confirmed.
    pub(in crate::engine) fn in_flight(&self) -> impl Iterator<Item = RequestId> {
        let unanswered = self.connection().into_iter().flat_map(Connection::in_flight).copied();
        unanswered.chain(self.confirmer().into_iter().flat_map(Confirmer::waiters))
    }

    #[inline]
    pub(in crate::engine) fn owes_replies(&self) -> bool {
        self.connection().is_some_and(|it| it.in_flight_count() > 0)
    }

    /// The request whose reply comes next.
    #[inline]
    pub(in crate::engine) fn head(&self) -> Option<RequestId> {
        Some(self.connection()?.next_reply()?.0)
    }

    /// Whether the server may be blocking on the first request in flight.
    pub(in crate::engine) fn is_blocked(&self) -> bool {
        self.connection().is_some_and(Connection::is_blocked)
    }

    /// Whether it has owed a reply for too long.
    pub(in crate::engine) fn is_silent(&self) -> bool {
        self.connection().is_some_and(|it| it.silent_since().is_some())
    }

    pub(super) fn accepts_requests(&self) -> bool {
        self.connection().is_some_and(Connection::accepts_requests)
    }

    /// Whether the client may have unblocked what is in flight.
    pub(in crate::engine) fn is_recalled(&self) -> bool {
        self.is_retiring() || self.recalled_at().is_some()
    }

    /// When the client last tried to unblock it, if that may yet take effect.
    pub(in crate::engine) fn recalled_at(&self) -> Option<Instant> {
        self.recall()?.since()
    }

    /// Whether the server is known to hold its command back, so that it cannot be unblocked.
    pub(in crate::engine) fn is_paused(&self) -> bool {
        self.recall().and_then(Recall::paused_until).is_some()
    }

    /// When it was last lent, or given a request. It is not kept for the shared link.
    pub(in crate::engine) fn used_at(&self) -> Instant {
        self.usage.at
    }

    #[inline]
    pub(in crate::engine) fn is_retiring(&self) -> bool {
        self.open().is_some_and(|open| matches!(open.standing, Standing::Retiring { .. }))
    }

    pub(super) fn usage(&self) -> &Usage {
        &self.usage
    }

    pub(super) fn recall(&self) -> Option<&Recall> {
        self.open().map(|open| &open.recall)
    }

    #[inline]
    pub(super) fn congestion(&self) -> Option<&Congestion> {
        self.open().map(|open| &open.congestion)
    }

    /// Whether the reply that it is delivering is a large one.
    #[inline]
    pub(super) fn has_large_head(&self) -> bool {
        self.congestion().is_some_and(Congestion::has_large_head)
    }

    /// `None` if it is down.
    pub(super) fn dialled_at(&self) -> Option<Instant> {
        self.open().map(|open| open.dialled_at).or(self.connecting().map(|(since, _)| since))
    }

    /// Whether a ping can be sent now. Inside a lease's own `MULTI`, it would be queued and shift the
    /// replies to `EXEC`.
    pub(super) fn takes_pings(&self) -> bool {
        !matches!(self.role, LinkRole::Leased { .. })
            || self.in_flight().next().is_none()
                && self.session().is_some_and(|it| !it.may_be_in_multi())
    }

    /// When its connection last delivered anything.
    pub(super) fn heard_at(&self) -> Option<Instant> {
        self.open().map(|open| open.heard_at)
    }

    /// `None` unless it is established.
    pub(super) fn standing(&self) -> Option<Standing> {
        self.open().filter(|_| self.is_established()).map(|open| open.standing)
    }

    /// `None` unless it is established.
    pub(super) fn identity(&self) -> Option<&Identity> {
        self.open().filter(|_| self.is_established()).map(|open| &open.identity)
    }

    /// The bytes queued and in flight.
    pub(super) fn load(&self) -> usize {
        self.queue.bytes() + self.connection().map_or(0, Connection::bytes_in_flight)
    }

    /// How many of a name's addresses it has tried in vain.
    pub(super) fn addresses_tried(&self) -> u32 {
        self.failures.wrapping_add(self.passed_over)
    }

    pub(super) fn forget_failures(&mut self) {
        (self.failures, self.passed_over) = (0, 0);
    }

    pub(super) fn offset(&self) -> u32 {
        self.offset
    }

    /// The socket that is open or being dialled.
    #[inline]
    pub(super) fn connection_id(&self) -> Option<ConnectionId> {
        match &self.state {
            State::Down { .. } => None,
            State::Connecting { id, .. } => Some(*id),
            State::Open(open) => Some(open.id),
        }
    }

    /// When it may be dialled again, if it is down.
    pub(super) fn retry_at(&self) -> Option<Instant> {
        if let State::Down { retry_at } = self.state { Some(retry_at) } else { None }
    }

    /// When the dial began and how far it has come, unless the link is down or established.
    pub(super) fn connecting(&self) -> Option<(Instant, ConnectStep)> {
        match &self.state {
            State::Connecting { since, step, .. } => Some((*since, *step)),
            State::Open(open) if !open.connection.is_established() => {
                Some((open.dialled_at, ConnectStep::Handshake))
            }
            State::Down { .. } | State::Open(_) => None,
        }
    }

    #[inline]
    pub(super) fn connection(&self) -> Option<&Connection<RequestId>> {
        self.open().map(|open| &open.connection)
    }

    pub(super) fn session(&self) -> Option<&Session> {
        self.open().map(|open| &open.session)
    }

    #[inline]
    fn open(&self) -> Option<&Open> {
        if let State::Open(open) = &self.state { Some(open) } else { None }
    }
}

/// The life of its connections.
impl Link {
    pub(super) fn new(role: LinkRole) -> Self {
        let state = State::Down { retry_at: Instant::ZERO };
        Self {
            role,
            state,
            queue: Queue::default(),
            failures: 0,
            offset: 0,
            passed_over: 0,
            last_error: None,
            was_blamed: false,
            usage: Usage::default(),
        }
    }

    pub(super) fn set_role(&mut self, role: LinkRole) {
        self.role = role;
    }

    pub(super) fn handle_dialling(&mut self, id: ConnectionId, offset: u32, now: Instant) {
        (self.was_blamed, self.offset) = (false, offset);
        self.state =
            State::Connecting { id, since: now, step: ConnectStep::Dial(DialProgress::Connecting) };
    }

    /// Notes that the dial has gone so many addresses further than it started.
    pub(super) fn pass_over(&mut self, count: u32) {
        self.offset = self.offset.wrapping_add(count);
        self.passed_over = self.passed_over.wrapping_add(count);
    }

    /// Notes that the dial is slow. Returns whether that is news.
    pub(super) fn handle_slow_dial(&mut self) -> bool {
        !mem::replace(&mut self.was_blamed, true)
    }

    pub(super) fn set_connect_step(&mut self, new: ConnectStep) {
        if let State::Connecting { step, .. } = &mut self.state {
            *step = new;
        }
    }

    pub(super) fn start_handshake(&mut self, connection: Connection<RequestId>) {
        let State::Connecting { id, since, .. } = self.state else { return };
        self.state = State::Open(Box::new(Open {
            id,
            dialled_at: since,
            connection,
            session: Session::default(),
            identity: Identity::default(),
            standing: Standing::Good,
            write_requested: false,
            probed_at: None,
            heard_at: since,
            congestion: Congestion::default(),
            recall: Recall::default(),
            confirmer: None,
        }));
    }

    /// Returns whether an earlier connection or dial had failed.
    pub(super) fn handle_established(&mut self, identity: Identity) -> bool {
        if let Some(open) = self.open_mut() {
            open.identity = identity;
        }
        self.queue.take_bound();
        self.passed_over = 0;
        self.last_error.take().is_some()
    }

    pub(super) fn set_standing(&mut self, standing: Standing) {
        self.open_mut().into_iter().for_each(|open| open.standing = standing);
    }

    /// Takes the answer to a question that its handshake did not ask.
    pub(super) fn learn(&mut self, question: Question, reply: &Value) {
        self.open_mut().into_iter().for_each(|open| open.identity.learn(question, reply));
    }

    pub(super) fn usage_mut(&mut self) -> &mut Usage {
        &mut self.usage
    }

    pub(super) fn recall_mut(&mut self) -> Option<&mut Recall> {
        self.open_mut().map(|open| &mut open.recall)
    }

    pub(super) fn congestion_mut(&mut self) -> Option<&mut Congestion> {
        self.open_mut().map(|open| &mut open.congestion)
    }

    /// Counts a failed connection or dial. Returns when to dial again, with exponential backoff.
    pub(super) fn record_failure(&mut self, error: &Error, cx: &mut Context) -> Instant {
        if self.is_retiring() {
            // The client chose to close it, so the next dial starts afresh.
            self.failures = 0;
            return cx.now();
        }
        if self.is_established() && self.open().is_some_and(|it| cx.now() - it.dialled_at >= STABLE)
        {
            self.failures = 0;
        }
        let backoff = self.failures.checked_sub(1).map(|n| doubled(FIRST_REDIAL, n, MAX_REDIAL));
        self.failures = self.failures.saturating_add(1);
        self.last_error = Some(error.clone());
        // The time that a failed dial took counts as part of the pause.
        let taken = self.connecting().map(|(since, _)| cx.now() - since).unwrap_or_default();
        cx.after_jittered(backoff.unwrap_or_default().saturating_sub(taken))
    }

    /// Has the driver close the socket, if there is one.
    pub(super) fn close(&mut self, retry_at: Instant, cx: &mut Context) {
        if let Some(id) = self.connection_id() {
            cx.act(Action::Close(id));
        }
        self.state = State::Down { retry_at };
    }
}
