//! One connection: the handshake, the reply FIFO, pushes and liveness.
//!
//! Whatever is written takes a place in the FIFO, and keeps it until its reply comes, whether or
//! not anyone still waits. That is what gives every caller its own reply.

mod coalesce;
mod handshake;
mod identity;
mod liveness;
mod transmit;
mod unblock;

use alloc::string::ToString;
use alloc::{boxed::Box, collections::VecDeque, format, vec::Vec};
use core::{mem, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
pub(crate) use handshake::{Handshake, Peer, Purpose, not_primary};
pub(crate) use identity::{
    Identity, Mode, Question, Replication, Stranger, is_primary, is_replica,
};
pub(crate) use liveness::{LivenessAction, STALL};
pub use transmit::Transmit;

use self::{coalesce::Coalescer, handshake::Progress, liveness::Liveness, unblock::Unblocking};
use crate::command::{Body, Sink};
use crate::resp::{DecodeError, Decoder, Peeked, Published, ServerError};
use crate::{Command, Config, Error, ErrorKind, Instant, Value, cmd};

/// A connection whose requests belong to `T`s.
#[derive(Debug)]
pub(crate) struct Connection<T> {
    purpose: Purpose,
    phase: Phase,
    decoder: Decoder,
    liveness: Liveness,
    unblocking: Unblocking,
    /// Only under TLS.
    coalescer: Option<Coalescer>,
    fifo: VecDeque<InFlight<T>>,
    bytes_in_flight: usize,
    /// The connection's own commands, such as `PING` and `AUTH`, which go ahead of the next request.
    control: Vec<Command>,
    /// Those that must wait for the handshake, which takes every reply as its own.
    after_handshake: Vec<Command>,
    /// What went wrong in the transaction whose replies are coming in.
    abort: Option<TransactionError>,
    /// How long the socket's unwritten remainder was when it last blocked.
    unwritten: usize,
    /// A command that may have blocked has been answered since the last [nudge](Self::nudge).
    has_unblocked: bool,
}

#[derive(Debug)]
enum Phase {
    Handshake(Box<Handshake>),
    /// Requests wait until all that is in flight has been answered.
    Checking,
    Ready,
    /// It takes requests, but the network may have forgotten it.
    Unproven,
    /// The handshake has shown that it leads to the wrong server.
    Rejected,
}

/// A place in the FIFO.
#[derive(Debug)]
struct InFlight<T> {
    /// `None` for a control command, or a round.
    owner: Option<T>,
    size: usize,
    deadline: Instant,
    /// `None` if one prompt reply is all that it gets.
    shape: Option<Box<ReplyShape>>,
}

/// How a request is answered, if not by one prompt reply.
#[derive(Debug)]
struct ReplyShape {
    block_time: Duration,
    /// The commands whose replies come first.
    preamble: VecDeque<Command>,
    expects: Expects,
}

impl<T> InFlight<T> {
    fn block_time(&self) -> Duration {
        self.shape.as_ref().map_or(Duration::ZERO, |it| it.block_time)
    }

    fn is_round(&self) -> bool {
        self.shape.as_ref().is_some_and(|it| matches!(it.expects, Expects::Round { .. }))
    }
}

#[derive(Debug)]
enum Expects {
    Reply,
    /// The reply to this control command.
    Control(Command),
    /// Replies to the `count` commands of a [round](Connection::send_round).
    Round {
        count: usize,
        replies: Vec<Value>,
    },
    /// Replies to `MULTI`, to each of `queued` commands and to `EXEC`, of which `seen` have come.
    Transaction {
        queued: u32,
        seen: u32,
    },
    /// The kind and the name that a change of subscription is confirmed by.
    Confirmation([Bytes; 2]),
}

/// A request to be written.
pub(crate) struct Outbound<'a, T> {
    pub(crate) owner: T,
    pub(crate) body: &'a Body,
    pub(crate) deadline: Instant,
    /// How long the server may block on it.
    pub(crate) block_time: Duration,
}

/// Something that a connection received.
#[derive(Debug)]
pub(crate) enum Inbound<T> {
    /// The handshake is over. It did without a command that was refused, if there is an error.
    Ready(Box<Identity>, Option<Error>),
    /// The reply to one of the commands that were sent ahead of a request.
    Preamble(T, Command, Value),
    /// The reply to a control command.
    Control(Command, Result<Value, Error>),
    /// The replies to a [round](Connection::send_round).
    Round(Vec<Value>),
    Reply(T, Value),
    /// A transaction failed before `EXEC`.
    Aborted(T, TransactionError),
    Push(Vec<Value>),
}

#[derive(Debug)]
pub(crate) enum TransactionError {
    /// The server would not queue the command at this index, so none of them ran.
    Rejected(usize, ServerError),
    /// The server refused `MULTI` itself, so the commands may have run one by one, unless it
    /// refused each of them in the same way.
    NoMulti { reply: ServerError, all_refused: bool },
}

impl<T: Copy> Connection<T> {
    pub(crate) fn new(
        now: Instant,
        config: &Config,
        purpose: Purpose,
        (handshake, control): (Handshake, Vec<Command>),
    ) -> Self {
        let encrypted = handshake.is_encrypted();
        Self {
            purpose,
            phase: Phase::Handshake(Box::new(handshake)),
            decoder: Decoder::new(config.limits).without_attributes(),
            liveness: Liveness::new(
                now,
                config,
                purpose == Purpose::Shared && config.cache.is_some(),
            ),
            unblocking: Unblocking::Believed,
            coalescer: encrypted.then(Coalescer::default),
            fifo: VecDeque::new(),
            bytes_in_flight: 0,
            control,
            after_handshake: Vec::new(),
            abort: None,
            unwritten: 0,
            has_unblocked: false,
        }
    }

    /// Whether the handshake is over.
    pub(crate) fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Checking | Phase::Ready | Phase::Unproven)
    }

    /// Takes back the success of the handshake, before any request is written.
    pub(crate) fn reject(&mut self) {
        self.phase = Phase::Rejected;
    }

    /// Whether the peer has been heard from lately enough to be given a request.
    #[inline]
    pub(crate) fn accepts_requests(&self) -> bool {
        matches!(self.phase, Phase::Ready | Phase::Unproven) && self.silent_since().is_none()
    }

    /// When it was found to have owed a reply for too long, unless the peer has spoken since.
    #[inline]
    pub(crate) fn silent_since(&self) -> Option<Instant> {
        self.liveness.suspect_since()
    }

    /// How many requests and control commands are in flight.
    #[inline]
    pub(crate) fn in_flight_count(&self) -> usize {
        self.fifo.len()
    }

    /// The owner of the reply that comes next, and how large that is known to be.
    #[inline]
    pub(crate) fn next_reply(&self) -> Option<(T, u64)> {
        Some((self.fifo.front()?.owner?, self.decoder.announced()))
    }

    /// Whether it owes no reply, and has no command of its own to send.
    pub(crate) fn is_idle(&self) -> bool {
        self.fifo.is_empty() && self.control.is_empty()
    }

    pub(crate) fn has_control_commands(&self) -> bool {
        !self.control.is_empty()
    }

    /// Whether a control command of this name is yet to be answered.
    pub(crate) fn awaits(&self, name: &str) -> bool {
        let sent = self.fifo.iter().filter_map(|sent| match &sent.shape.as_ref()?.expects {
            Expects::Control(command) => Some(command),
            _ => None,
        });
        self.control.iter().chain(sent).any(|command| command.name() == name)
    }

    /// The owners of the requests in flight, oldest first.
    pub(crate) fn in_flight(&self) -> impl Iterator<Item = &T> {
        self.fifo.iter().filter_map(|sent| sent.owner.as_ref())
    }

    /// When each request in flight is given up.
    pub(crate) fn deadlines(&self) -> impl Iterator<Item = Instant> {
        self.fifo.iter().filter(|sent| sent.owner.is_some()).map(|sent| sent.deadline)
    }

    /// Whether the server may be blocking on the first request in flight.
    pub(crate) fn is_blocked(&self) -> bool {
        // The replies to control commands ahead of it may only have been lost.
        let first = self.fifo.iter().find(|sent| sent.owner.is_some() || sent.is_round());
        first.is_some_and(|first| first.owner.is_some() && !first.block_time().is_zero())
    }

    #[inline]
    pub(crate) fn bytes_in_flight(&self) -> usize {
        self.bytes_in_flight
    }

    /// Sends a command that belongs to no request.
    pub(crate) fn send_control(&mut self, command: Command) {
        match self.phase {
            Phase::Handshake(_) => self.after_handshake.push(command),
            _ => self.control.push(command),
        }
    }

    /// Sends `PING`, unless a reply is due anyway.
    pub(crate) fn ping(&mut self) {
        if self.is_established() && self.is_idle() {
            self.send_control(cmd("PING"));
        }
    }

    /// Sends `PING` if requests were behind a command that blocked. Valkey 9.1 leaves one that came in
    /// several reads meanwhile unparsed, until more bytes come.
    #[inline]
    pub(crate) fn nudge(&mut self, takes_pings: bool) {
        if mem::take(&mut self.has_unblocked) && takes_pings && self.in_flight().next().is_some() {
            self.send_control(cmd("PING"));
        }
    }

    /// Takes no request until the peer has shown that it is still there.
    pub(crate) fn check(&mut self) {
        if let Phase::Ready | Phase::Unproven = self.phase {
            self.send_control(cmd("PING"));
            self.phase = Phase::Checking;
        }
    }

    /// Notes that it needs a [check](Self::check) before it is trusted with a write.
    pub(crate) fn distrust(&mut self) {
        if let Phase::Ready = self.phase {
            self.phase = Phase::Unproven;
        }
    }

    #[inline]
    pub(crate) fn is_unproven(&self) -> bool {
        matches!(self.phase, Phase::Unproven)
    }

    /// Starts filling the empty `out`, with the connection's own commands.
    pub(crate) fn begin_transmit(&mut self, now: Instant, out: &mut Transmit) {
        out.reset();
        self.unwritten = 0;
        for command in mem::take(&mut self.control) {
            command.write_to(out);
            let (block_time, preamble) = Default::default();
            let shape =
                Box::new(ReplyShape { block_time, preamble, expects: Expects::Control(command) });
            self.push(now, InFlight { owner: None, size: 0, deadline: now, shape: Some(shape) });
        }
    }

    /// Notes that the transmit that was begun is leaving, with requests in it.
    pub(crate) fn end_transmit(&mut self, now: Instant) {
        if let Some(coalescer) = &mut self.coalescer {
            coalescer.handle_write(now, self.fifo.len());
        }
    }

    /// Until when `queued` bytes of requests should wait to be coalesced, if they should.
    #[inline]
    pub(crate) fn coalesce_until(&self, now: Instant, queued: usize) -> Option<Instant> {
        self.coalescer.as_ref()?.hold_until(now, queued)
    }

    /// Fast path of [`send`](Self::send), for a command that needs no preamble and does not block.
    /// The caller has put its `size` bytes in the transmit.
    #[inline]
    pub(crate) fn handle_sent(&mut self, now: Instant, owner: T, size: usize, deadline: Instant) {
        self.push(now, InFlight { owner: Some(owner), size, deadline, shape: None });
    }

    /// Writes a request to `out`, and gives it a place in the FIFO.
    ///
    /// The `preamble` prepares for it, as `ASKING` does.
    pub(crate) fn send(
        &mut self,
        now: Instant,
        preamble: Vec<Command>,
        request: Outbound<'_, T>,
        out: &mut Transmit,
    ) {
        let before = out.len();
        preamble.iter().for_each(|command| command.write_to(out));
        let expects = match request.body {
            Body::Command(command) => {
                command.write_to(out);
                if self.purpose == Purpose::Subscriber {
                    confirmation(command)
                } else {
                    Expects::Reply
                }
            }
            Body::Transaction(commands) => {
                out.copy(b"*1\r\n$5\r\nMULTI\r\n");
                commands.iter().for_each(|command| command.write_to(out));
                out.copy(b"*1\r\n$4\r\nEXEC\r\n");
                Expects::Transaction { queued: commands.len() as u32, seen: 0 }
            }
        };
        let Outbound { owner, deadline, block_time, .. } = request;
        let (size, preamble) = (out.len() - before, VecDeque::from(preamble));
        let is_plain =
            block_time.is_zero() && preamble.is_empty() && matches!(expects, Expects::Reply);
        let shape = (!is_plain).then(|| Box::new(ReplyShape { block_time, preamble, expects }));
        self.push(now, InFlight { owner: Some(owner), size, deadline, shape });
    }

    /// Writes commands that belong to no request and are answered as one, behind the requests in `out`.
    pub(crate) fn send_round(
        &mut self,
        now: Instant,
        commands: &[Command],
        (block_time, deadline): (Duration, Instant),
        out: &mut Transmit,
    ) {
        let before = out.len();
        commands.iter().for_each(|command| command.write_to(out));
        let expects = Expects::Round { count: commands.len(), replies: Vec::new() };
        let shape = Some(Box::new(ReplyShape { block_time, preamble: VecDeque::new(), expects }));
        self.push(now, InFlight { owner: None, size: out.len() - before, deadline, shape });
    }

    /// Takes a round that the socket has seen nothing of back out of `out`. Returns whether it did.
    pub(crate) fn retract_round(&mut self, out: &mut Transmit) -> bool {
        let last = self.fifo.back().filter(|last| last.is_round() && last.size <= out.len());
        let Some(size) = last.map(|last| last.size) else { return false };
        out.retract(size);
        self.bytes_in_flight -= size;
        self.fifo.pop_back().is_some()
    }

    #[inline]
    fn push(&mut self, now: Instant, sent: InFlight<T>) {
        self.liveness.handle_sent(now, || sent.block_time());
        self.bytes_in_flight += sent.size;
        self.fifo.push_back(sent);
    }

    /// Takes the requests that the socket has seen nothing of back out of `out`, newest first.
    pub(crate) fn retract(&mut self, now: Instant, out: &mut Transmit) -> Vec<T> {
        let mut owners = Vec::new();
        while let Some(last) = self.fifo.back().filter(|s| s.owner.is_some() && s.size <= out.len())
        {
            out.retract(last.size);
            self.bytes_in_flight -= last.size;
            owners.extend(self.fifo.pop_back().and_then(|sent| sent.owner));
        }
        // If the socket drains, the peer is reading, so a long upload counts as activity. It does
        // not if an earlier request is unanswered: the peer has all of that one.
        let progressed = out.len() < mem::replace(&mut self.unwritten, out.len());
        if (progressed && self.fifo.len() == 1) || self.fifo.is_empty() {
            self.handle_activity(now);
        }
        owners
    }

    /// Fast path of [`receive`](Self::receive): offers `accept` each small success at the start of
    /// `input`, until it declines one. Returns how many it took.
    #[inline]
    pub(crate) fn receive_common(
        &mut self,
        input: &mut BytesMut,
        mut accept: impl FnMut(T, Peeked<'_>) -> bool,
    ) -> u64 {
        let (mut rest, mut count) = (&input[..], 0);
        while let Some(&InFlight { owner: Some(owner), shape: None, .. }) = self.fifo.front()
            && let Some((reply, used)) = self.decoder.peek_reply(rest)
            && accept(owner, reply)
        {
            (rest, count) = (&rest[used..], count + 1);
            self.pop();
        }
        input.advance(input.len() - rest.len());
        count
    }

    /// Fast path of [`receive`](Self::receive): gives `take` each small message at the start of `input`.
    #[inline]
    pub(crate) fn receive_published(
        &self,
        input: &mut BytesMut,
        mut take: impl FnMut(Published<'_>),
    ) {
        if self.purpose != Purpose::Subscriber || !self.is_established() {
            return;
        }
        let mut rest = &input[..];
        while let Some((message, used)) = self.decoder.peek_published(rest) {
            take(message);
            rest = &rest[used..];
        }
        input.advance(input.len() - rest.len());
    }

    /// Decodes `input` up to the next thing that the owner must know of.
    pub(crate) fn receive(&mut self, input: &mut BytesMut) -> Result<Option<Inbound<T>>, Error> {
        loop {
            let inbound = match self.decoder.decode(input) {
                Ok(None) => return Ok(None),
                Ok(Some(frame)) if self.purpose == Purpose::Subscriber && self.is_established() => {
                    self.handle_subscriber_frame(frame)
                }
                Ok(Some(Value::Push(items))) => Some(Inbound::Push(items)),
                Ok(Some(reply)) => self.handle_reply(reply)?,
                Err(error) => return Err(self.explain(error)),
            };
            if inbound.is_some() {
                return Ok(inbound);
            }
        }
    }

    fn handle_reply(&mut self, reply: Value) -> Result<Option<Inbound<T>>, Error> {
        if let Phase::Handshake(handshake) = &mut self.phase {
            // A server that refuses a client sends the error unasked, so look at it before the FIFO.
            let progress = handshake.handle_reply(reply)?;
            self.fifo.pop_front().ok_or_else(|| unexpected_reply(&Value::Null))?;
            match progress {
                Progress::Pending => {}
                Progress::Send(command) => self.control.push(command),
                Progress::Done(identity, refused) => {
                    self.phase = Phase::Ready;
                    if identity.may_run_unblocked() {
                        self.unblocking = Unblocking::Doubted;
                    }
                    self.control.append(&mut self.after_handshake);
                    return Ok(Some(Inbound::Ready(Box::new(identity), refused)));
                }
            }
            return Ok(None);
        }
        let sent = self.fifo.front_mut().ok_or_else(|| unexpected_reply(&reply))?;
        let mut shape = sent.shape.as_deref_mut();
        if let Some(command) = shape.as_mut().and_then(|shape| shape.preamble.pop_front()) {
            return Ok(sent.owner.map(|owner| Inbound::Preamble(owner, command, reply)));
        }
        if let Some(ReplyShape { expects: Expects::Round { count, replies }, .. }) = shape {
            replies.push(reply);
            let round = (replies.len() == *count).then(|| Inbound::Round(mem::take(replies)));
            return Ok(round.inspect(|_| _ = self.pop()));
        }
        if let Some(ReplyShape { expects: Expects::Transaction { queued, seen }, .. }) = shape {
            if seen <= queued {
                match (&mut self.abort, reply, seen.checked_sub(1)) {
                    (None, Value::Error(reply), None) => {
                        self.abort = Some(TransactionError::NoMulti { reply, all_refused: true });
                    }
                    (None, Value::Error(reply), Some(index)) => {
                        self.abort = Some(TransactionError::Rejected(index as usize, reply));
                    }
                    (Some(TransactionError::NoMulti { reply: first, all_refused }), reply, _) => {
                        *all_refused &= matches!(reply, Value::Error(it) if it == *first);
                    }
                    _ => {}
                }
                *seen += 1;
                return Ok(None);
            }
            // A proxy may run the rest all the same, in which case the reply to EXEC stands.
            if let (Some(abort), Value::Error(_)) = (self.abort.take(), &reply) {
                return Ok(self.pop().map(|owner| Inbound::Aborted(owner, abort)));
            }
        }
        Ok(self.answer_checked(reply))
    }

    /// Gives `reply` to the first in the FIFO.
    fn answer(&mut self, reply: Value) -> Option<Inbound<T>> {
        let expects = self.fifo.front()?.shape.as_ref().map(|shape| &shape.expects);
        let inbound = match (expects, reply) {
            (Some(Expects::Control(command)), Value::Error(error)) => {
                Some(Inbound::Control(command.clone(), Err(command.error(error))))
            }
            (Some(Expects::Control(command)), reply) => {
                Some(Inbound::Control(command.clone(), Ok(reply)))
            }
            (_, reply) => self.fifo.front()?.owner.map(|owner| Inbound::Reply(owner, reply)),
        };
        self.pop();
        inbound
    }

    /// A subscriber's frames are told apart by content, since RESP2 does not mark pushes and a
    /// server may end a subscription unasked.
    fn handle_subscriber_frame(&mut self, frame: Value) -> Option<Inbound<T>> {
        let words = frame.as_slice().unwrap_or_default();
        let word = |index: usize| words.get(index).and_then(Value::as_bytes);
        let is_push = word(0).is_some_and(|kind| kind != b"pong");
        let answers = match self.fifo.front().map(|sent| sent.shape.as_ref().map(|it| &it.expects))
        {
            None => false,
            Some(_) if matches!(frame, Value::Error(_)) => true,
            Some(Some(Expects::Confirmation(expected))) => {
                word(0).is_some_and(|kind| kind.eq_ignore_ascii_case(&expected[0]))
                    && word(1) == Some(&expected[1])
            }
            Some(_) => !is_push,
        };
        match frame {
            reply if answers => self.answer(reply),
            Value::Push(items) | Value::Array(items) if is_push => Some(Inbound::Push(items)),
            _ => None,
        }
    }

    #[inline]
    fn pop(&mut self) -> Option<T> {
        let sent = self.fifo.pop_front()?;
        if let Some(coalescer) = &mut self.coalescer {
            coalescer.handle_reply();
        }
        self.bytes_in_flight -= sent.size;
        self.has_unblocked |= !sent.block_time().is_zero();
        sent.owner
    }

    #[cold]
    fn explain(&self, error: DecodeError) -> Error {
        let reason = match (&self.phase, error) {
            // The first byte of a TLS alert or handshake record.
            (Phase::Handshake(_), DecodeError::UnexpectedByte(0x15 | 0x16)) => {
                "the server speaks TLS; connect with rediss://".into()
            }
            (Phase::Handshake(_), _) => format!("this is not a Redis or Valkey server ({error})"),
            _ => error.to_string(),
        };
        Error::new(ErrorKind::Protocol, reason)
    }

    /// Notes that the peer is alive. Call it once a read has been [received](Self::receive).
    pub(crate) fn handle_activity(&mut self, now: Instant) {
        self.liveness.handle_activity(now, self.fifo.front().map(InFlight::block_time));
        if matches!(self.phase, Phase::Checking) && self.is_idle() {
            self.phase = Phase::Ready;
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        self.liveness.poll_timeout()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) -> Option<LivenessAction> {
        self.fifo.shrink_to(16.max(8 * self.fifo.len()));
        let deadlines = self.fifo.iter().map(|sent| sent.deadline);
        self.liveness.handle_timeout(now, || deadlines.max().unwrap_or(now))
    }
}

fn confirmation(command: &Command) -> Expects {
    let mut parts = command.parts().map(Bytes::copy_from_slice);
    Expects::Confirmation([(); 2].map(|()| parts.next().unwrap_or_default()))
}

#[cold]
fn unexpected_reply(reply: &Value) -> Error {
    match reply {
        Value::Error(error) => Error::server(error.clone())
            .with_kind(ErrorKind::ConnectionLost)
            .context("the server gave up on the connection"),
        _ => Error::new(ErrorKind::Protocol, "the server sent a reply that nothing asked for"),
    }
}

#[cfg(feature = "sim")]
impl<T: Copy> Connection<T> {
    pub(crate) fn audit(&self) {
        let bytes: usize = self.fifo.iter().map(|sent| sent.size).sum();
        ensure!(bytes == self.bytes_in_flight, "{bytes} bytes are in flight, and miscounted");
        let is_idle = self.liveness.is_idle();
        ensure!(
            self.fifo.is_empty() || !is_idle,
            "a reply is owed, and no silence would be noticed"
        );
        let has_requests = self.in_flight().next().is_some();
        ensure!(self.is_established() || !has_requests, "a request went ahead of the handshake");
    }
}
