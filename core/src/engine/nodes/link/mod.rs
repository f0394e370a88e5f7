//! A link: a queue of requests, and the connection that serves it for the time being.
//!
//! The link outlives its connections. When one is lost, the queue waits for the next.

mod confirm;
mod role;
mod silence;
mod traffic;

use alloc::boxed::Box;

pub(in crate::engine) use role::LinkRole;

use super::budget::STABLE;
use super::confirmer::Confirmer;
use super::congestion::Congestion;
use super::pause::WriteHistory;
use super::queue::Queue;
use super::session::Session;
use super::writes::Writes;
use crate::config::Credentials;
use crate::connection::{Connection, Identity, Question};
use crate::engine::context::Context;
use crate::engine::ids::{ConnectionId, RequestId};
use crate::engine::output::{Action, DialProgress};
use crate::{Error, Instant, Value};

#[derive(Debug)]
pub(in crate::engine) struct Link {
    role: LinkRole,
    state: State,
    queue: Queue,
    /// How far along a name's addresses its last dial started, or ended if that is known.
    offset: u32,
    /// How many addresses have failed it since it was last established.
    addresses_tried: u32,
    /// Why it has no connection, if one has failed.
    last_error: Option<Error>,
    /// When it was last lent, or given a request. It is not kept for the shared link.
    used_at: Instant,
    writes: Writes,
}

#[derive(Debug)]
enum State {
    Down,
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
    /// It is retiring: it takes no more requests, and closes when it has answered, or at this time.
    close_at: Option<Instant>,
    /// It has answered a request, so it was worth making.
    has_served: bool,
    write_history: WriteHistory,
    silence: silence::Silence,
    /// The driver has been told to write, and has not yet found the link empty.
    write_requested: bool,
    /// When something was written with nothing in flight, for timing the round trip.
    probed_at: Option<Instant>,
    heard_at: Instant,
    congestion: Congestion,
    /// Made for the first write that waits for replicas.
    confirmer: Option<Box<Confirmer>>,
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
        matches!(self.state, State::Down)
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

    pub(super) fn accepts_requests(&self) -> bool {
        self.connection().is_some_and(Connection::accepts_requests)
    }

    pub(in crate::engine) fn used_at(&self) -> Instant {
        self.used_at
    }

    #[inline]
    pub(in crate::engine) fn is_retiring(&self) -> bool {
        self.close_at().is_some()
    }

    #[inline]
    pub(super) fn close_at(&self) -> Option<Instant> {
        self.open()?.close_at
    }

    pub(super) fn writes(&self) -> Writes {
        self.writes
    }

    /// Whether it is here to stay, and has writes that a replica may lack.
    pub(super) fn has_writes(&self) -> bool {
        self.writes != Writes::Settled && self.is_established() && !self.is_retiring()
    }

    pub(super) fn is_on_replica(&self) -> bool {
        self.identity().is_some_and(|it| it.replication.is_replica())
    }

    /// `None` if it is down.
    pub(super) fn dialled_at(&self) -> Option<Instant> {
        self.open().map(|open| open.dialled_at).or(self.connecting().map(|(since, _)| since))
    }

    /// Whether a ping can be sent now. Inside a lease's own `MULTI`, it would be queued and shift the
    /// replies to `EXEC`.
    pub(super) fn takes_pings(&self) -> bool {
        self.session().is_some_and(|it| !it.may_be_in_multi())
    }

    /// When its connection last delivered anything.
    pub(super) fn heard_at(&self) -> Option<Instant> {
        self.open().map(|open| open.heard_at)
    }

    /// `None` unless it is established.
    pub(super) fn identity(&self) -> Option<&Identity> {
        self.open().filter(|_| self.is_established()).map(|open| &open.identity)
    }

    /// The bytes queued and in flight.
    pub(super) fn load(&self) -> usize {
        self.queue.bytes() + self.connection().map_or(0, Connection::bytes_in_flight)
    }

    pub(super) fn addresses_tried(&self) -> u32 {
        self.addresses_tried
    }

    pub(super) fn offset(&self) -> u32 {
        self.offset
    }

    /// The socket that is open or being dialled.
    #[inline]
    pub(super) fn connection_id(&self) -> Option<ConnectionId> {
        match &self.state {
            State::Down => None,
            State::Connecting { id, .. } => Some(*id),
            State::Open(open) => Some(open.id),
        }
    }

    /// Whether its dial has got further than a packet that may be lost, and is not over.
    pub(super) fn awaits_server(&self) -> bool {
        let connecting = ConnectStep::Dial(DialProgress::Connecting);
        self.connecting().is_some_and(|(_, step)| step != connecting)
    }

    /// When its connection was dialled, if that has been of no use so far.
    pub(super) fn futile_since(&self, now: Instant) -> Option<Instant> {
        let open = self.open().filter(|it| !it.has_served && it.close_at.is_none())?;
        Some(open.dialled_at).filter(|&at| now < at + STABLE)
    }

    /// When the dial began and how far it has come, unless the link is down or established.
    #[inline]
    pub(super) fn connecting(&self) -> Option<(Instant, ConnectStep)> {
        match &self.state {
            State::Connecting { since, step, .. } => Some((*since, *step)),
            State::Open(open) if !open.connection.is_established() => {
                Some((open.dialled_at, ConnectStep::Handshake))
            }
            State::Down | State::Open(_) => None,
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
        let (queue, offset, addresses_tried, last_error, used_at, writes) = Default::default();
        let state = State::Down;
        Self { role, state, queue, offset, addresses_tried, last_error, used_at, writes }
    }

    pub(super) fn set_role(&mut self, role: LinkRole) {
        self.role = role;
    }

    pub(super) fn handle_use(&mut self, now: Instant) {
        self.used_at = now;
    }

    pub(super) fn writes_mut(&mut self) -> &mut Writes {
        &mut self.writes
    }

    pub(super) fn handle_dialling(&mut self, id: ConnectionId, offset: u32, now: Instant) {
        let step = ConnectStep::Dial(DialProgress::Connecting);
        (self.state, self.offset) = (State::Connecting { id, since: now, step }, offset);
    }

    pub(super) fn handle_dial_progress(&mut self, progress: DialProgress) {
        let State::Connecting { step: ConnectStep::Dial(step), .. } = &mut self.state else {
            return;
        };
        if let DialProgress::PassedOver(count) = progress {
            self.offset = self.offset.wrapping_add(count);
            self.addresses_tried = self.addresses_tried.wrapping_add(count);
        } else {
            *step = progress;
        }
    }

    pub(super) fn await_credentials(&mut self) {
        if let State::Connecting { step, .. } = &mut self.state {
            *step = ConnectStep::Credentials;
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
            close_at: None,
            has_served: false,
            write_history: WriteHistory::default(),
            silence: silence::Silence::default(),
            write_requested: false,
            probed_at: None,
            heard_at: since,
            congestion: Congestion::default(),
            confirmer: None,
        }));
    }

    /// Returns whether an earlier connection or dial had failed.
    pub(super) fn handle_established(&mut self, identity: Identity) -> bool {
        if let Some(open) = self.open_mut() {
            open.identity = identity;
        }
        self.queue.take_bound();
        self.addresses_tried = 0;
        self.last_error.take().is_some()
    }

    /// Takes the answer to a question that its handshake did not ask.
    pub(super) fn learn(&mut self, question: Question, reply: &Value) {
        self.open_mut().into_iter().for_each(|open| open.identity.learn(question, reply));
    }

    /// Has its connection use new credentials. A lease that cannot is not used again.
    pub(super) fn authenticate(&mut self, credentials: &Credentials) {
        let is_leased = matches!(self.role, LinkRole::Leased { .. });
        match self.open_mut() {
            Some(Open { session, .. }) if is_leased && !session.takes_auth() => {
                session.mark_unknown()
            }
            Some(Open { connection, .. }) => connection.send_control(credentials.auth()),
            None => {}
        }
    }

    /// Has its connection take no more requests, and close when it has answered or by `at`.
    pub(super) fn close_by(&mut self, at: Instant) {
        if let Some(Open { close_at, .. }) = self.open_mut() {
            *close_at = Some(close_at.map_or(at, |earlier| earlier.min(at)));
        }
    }

    /// Notes why its connection or dial is ending, unless that was the client's own choice.
    pub(super) fn record_failure(&mut self, error: &Error) {
        if !self.is_retiring() {
            self.addresses_tried = self.addresses_tried.wrapping_add(1);
            self.explain_wait(error);
        }
    }

    /// Leaves `error` as the reason why its requests are not being written.
    pub(super) fn explain_wait(&mut self, error: &Error) {
        self.last_error = Some(error.clone());
    }

    /// Gives up any dial, so that the next goes to the address that is in use.
    pub(super) fn start_afresh(&mut self, cx: &mut Context) {
        self.addresses_tried = 0;
        self.close(cx);
    }

    /// Has the driver close the socket, if there is one.
    pub(super) fn close(&mut self, cx: &mut Context) {
        if let Some(id) = self.connection_id() {
            cx.act(Action::Close(id));
        }
        self.state = State::Down;
    }
}
