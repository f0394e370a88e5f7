//! Requests going into a node's queues and out to its sockets, and replies coming back.

use alloc::{collections::VecDeque, vec::Vec};

use bytes::BytesMut;

use super::Node;
use super::timers::POOL_INTERVAL;
use crate::command::Body;
use crate::connection::{Inbound, Purpose, Transmit};
use crate::engine::context::Context;
use crate::engine::ids::{LinkKey, QueueId, RequestId};
use crate::engine::nodes::congestion::{Findings, Head};
use crate::engine::nodes::link::LinkRole;
use crate::engine::nodes::queue::{Entry, Queue};
use crate::engine::nodes::writer::Writer;
use crate::engine::output::Message;
use crate::resp::Peeked;
use crate::{Error, Instant};

/// Queueing.
impl Node {
    /// `is_bound` if the request is for this very node, and cannot wait for it if a dial fails.
    pub(in crate::engine) fn enqueue(
        &mut self,
        queue: QueueId,
        entry: Entry,
        is_bound: bool,
        cx: &mut Context,
    ) {
        match queue {
            QueueId::Link(link) => {
                // An established link's queue is routed afresh before it is dialled again.
                if is_bound && !self.links[link.key].is_established() {
                    self.links[link.key].queue_mut().bind(entry.id);
                }
                self.enqueue_on(link.key, entry, cx)
            }
            QueueId::Pool(_) => {
                self.pool.waiters_mut().push_back(entry);
                self.check_timer.set_by(cx.now() + POOL_INTERVAL);
            }
        }
    }

    #[inline]
    pub(in crate::engine) fn enqueue_on(&mut self, key: LinkKey, entry: Entry, cx: &mut Context) {
        let link = &mut self.links[key];
        link.queue_mut().push_back(entry);
        if !link.is_write_requested() {
            self.schedule_io(key, cx);
        }
    }

    /// Stops counting a request of `size` bytes. `still_waits` tells which of the others do.
    pub(in crate::engine) fn withdraw(
        &mut self,
        queue: QueueId,
        size: usize,
        still_waits: impl FnMut(RequestId) -> bool,
    ) {
        let queue = self.queue_mut(queue);
        queue.withdraw(size);
        queue.compact(still_waits);
    }

    /// Takes every id out of a queue. Each request that still waits must then be withdrawn.
    pub(in crate::engine) fn take_queued(&mut self, queue: QueueId) -> VecDeque<RequestId> {
        self.queue_mut(queue).take_ids()
    }

    /// The requests that were queued as bound since the link was last established, and some that
    /// no longer wait.
    pub(in crate::engine) fn take_bound(&mut self, key: LinkKey) -> VecDeque<RequestId> {
        self.links[key].queue_mut().take_bound()
    }

    /// The request that has waited longest for the pool, of those that `still_waits`.
    pub(in crate::engine) fn first_pool_waiter(
        &mut self,
        still_waits: impl Fn(RequestId) -> bool,
    ) -> Option<RequestId> {
        let waiters = self.pool.waiters_mut();
        while !still_waits(waiters.front()?) {
            waiters.skip();
        }
        waiters.front()
    }

    fn queue_mut(&mut self, id: QueueId) -> &mut Queue {
        match id {
            QueueId::Link(link) => self.links[link.key].queue_mut(),
            QueueId::Pool(_) => self.pool.waiters_mut(),
        }
    }

    /// The bytes that take up the link's room: queued, in flight or backing off.
    pub(in crate::engine) fn load(&mut self, key: LinkKey, now: Instant) -> usize {
        self.links[key].load() + self.backlog.bytes(now)
    }

    /// Counts a refused request of `size` bytes against the node, until it comes back.
    pub(in crate::engine) fn handle_backoff(&mut self, now: Instant, until: Instant, size: usize) {
        self.backlog.add(now, until, size);
    }
}

/// Writing.
impl Node {
    /// Fills the empty `out`. `fill` adds the requests, if the connection takes any.
    pub(in crate::engine) fn write(
        &mut self,
        key: LinkKey,
        out: &mut Transmit,
        cx: &Context,
        fill: impl FnOnce(&mut Writer<'_>),
    ) {
        let link = &mut self.links[key];
        link.write(out, cx, fill);
        self.check_timer.set_by(link.connection().map(|connection| connection.poll_timeout()));
        self.write_timer.set_by(link.coalesce_until(cx.now()));
    }

    /// Takes the requests that the socket has seen nothing of out of `out`. Those for which
    /// `requeue` gives an entry go back to the head of the queue.
    pub(in crate::engine) fn retract(
        &mut self,
        key: LinkKey,
        now: Instant,
        out: &mut Transmit,
        requeue: impl FnMut(RequestId) -> Option<Entry>,
    ) {
        let link = &mut self.links[key];
        link.retract(now, out, requeue);
        self.check_timer.set_by(link.connection().map(|connection| connection.poll_timeout()));
    }
}

/// Reading.
impl Node {
    /// Decodes `input` up to the next thing that the dispatcher must know of.
    pub(in crate::engine) fn receive(
        &mut self,
        key: LinkKey,
        input: &mut BytesMut,
    ) -> Result<Option<Inbound<RequestId>>, Error> {
        let link = &mut self.links[key];
        let Some(connection) = link.connection_mut().filter(|_| !input.is_empty()) else {
            return Ok(None);
        };
        let inbound = connection.receive(input)?;
        if let Some(Inbound::Reply(..) | Inbound::Aborted(..)) = inbound {
            link.handle_reply();
            self.counters.replies += 1;
        }
        Ok(inbound)
    }

    /// Fast path of [`receive`](Self::receive): offers `accept` the small successes at the start of
    /// `input`, until it declines one. Only for multiplexed links, whose replies change no session.
    #[inline]
    pub(in crate::engine) fn receive_common(
        &mut self,
        key: LinkKey,
        input: &mut BytesMut,
        accept: impl FnMut(RequestId, Peeked<'_>) -> bool,
    ) {
        let link = &mut self.links[key];
        let is_multiplexed = link.role().purpose() == Purpose::Shared;
        let Some(connection) = link.connection_mut().filter(|_| is_multiplexed) else { return };
        let count = connection.receive_common(input, accept);
        if count > 0 {
            link.handle_reply();
            self.counters.replies += count;
        }
    }

    /// Fast path of [`receive`](Self::receive): the small messages at the start of `input`.
    #[inline]
    pub(in crate::engine) fn receive_messages(
        &self,
        key: LinkKey,
        input: &mut BytesMut,
    ) -> Vec<Message> {
        let mut messages = Vec::new();
        if let Some(connection) = self.links[key].connection() {
            connection.receive_published(input, |it| {
                messages.push(Message::copy_of(it, messages.last()));
            });
        }
        messages
    }

    /// Notes what a request on an exclusive link has done to its session. Returns whether the
    /// session may now be inside a `MULTI`.
    pub(in crate::engine) fn handle_answered(
        &mut self,
        key: LinkKey,
        body: &Body,
        succeeded: bool,
    ) -> bool {
        let Some(session) = self.links[key].session_mut() else { return false };
        session.handle_answered(body, succeeded);
        !session.is_clean()
    }

    /// Notes that the link's server has not taken all that was sent ahead of a request.
    pub(in crate::engine) fn handle_preamble_refused(&mut self, key: LinkKey) {
        self.links[key].session_mut().into_iter().for_each(|session| session.forget_preambles());
    }

    /// Notes that a read of `consumed` bytes has left `head` next. Returns whether that has just been
    /// found to be large. [`handle_activity`](Self::handle_activity) must follow.
    #[inline]
    pub(in crate::engine) fn handle_read(
        &mut self,
        key: LinkKey,
        consumed: usize,
        head: Option<Head>,
        cx: &Context,
    ) -> bool {
        let link = &mut self.links[key];
        if link.role().purpose() != Purpose::Shared {
            return false;
        }
        let Findings { is_large, is_fast } = link.handle_read(cx.now(), consumed, head);
        self.check_timer.set_by(link.congestion().and_then(|it| it.poll_timeout()));
        if is_fast {
            self.lanes.handle_fast_reply(cx.now());
        }
        is_large
    }

    /// Notes that all of a read has been received.
    pub(in crate::engine) fn handle_activity(&mut self, key: LinkKey, cx: &mut Context) {
        let was_silent = self.links[key].is_silent();
        if let Some(sample) = self.links[key].handle_activity(cx.now()) {
            self.health.record_round_trip(sample);
        }
        if was_silent || self.is_suspect() {
            self.handle_recovery(key, was_silent, cx);
        }
        let link = &self.links[key];
        let Some(connection) = link.connection() else { return };
        self.check_timer.set_by(connection.poll_timeout());
        if link.is_retiring() && link.in_flight().next().is_none() {
            self.check_timer.set_by(cx.now());
        }
        match link.role() {
            LinkRole::Draining if !link.is_busy() => self.remove_link(key, cx),
            LinkRole::Spare if !link.is_busy() => {
                self.check_timer.set_by(cx.now());
                self.schedule_io(key, cx)
            }
            _ => self.schedule_io(key, cx),
        }
    }
}
