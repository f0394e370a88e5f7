//! Requests going into a node's queues and out to its sockets, and replies coming back.

use alloc::{collections::VecDeque, vec::Vec};

use bytes::BytesMut;

use super::Node;
use crate::command::Body;
use crate::connection::{Inbound, Purpose, Transmit};
use crate::engine::context::Context;
use crate::engine::ids::{LinkKey, QueueId, RequestId};
use crate::engine::nodes::congestion::{Findings, Head};
use crate::engine::nodes::link::LinkRole;
use crate::engine::nodes::queue::{Entry, Queue};
use crate::engine::nodes::writer::Writer;
use crate::engine::output::{Event, Message};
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
            }
        }
    }

    #[inline]
    pub(in crate::engine) fn enqueue_on(&mut self, key: LinkKey, entry: Entry, cx: &mut Context) {
        let link = &mut self.links[key];
        link.queue_mut().push_back(entry);
        if link.is_write_requested() {
            return;
        }
        match link.is_down() && link.queue().len() == 1 {
            true => self.reconcile(cx),
            false => self.reconcile_link(key, cx),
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
        self.links[key].write(out, cx, fill);
        self.advance_timer(key, cx);
    }

    /// Takes the requests that the socket has seen nothing of out of `out`. Those for which
    /// `requeue` gives an entry go back to the head of the queue.
    pub(in crate::engine) fn retract(
        &mut self,
        key: LinkKey,
        out: &mut Transmit,
        cx: &Context,
        requeue: impl FnMut(RequestId) -> Option<Entry>,
    ) {
        self.links[key].retract(cx.now(), out, requeue);
        self.advance_timer(key, cx);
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
        cx: &mut Context,
    ) -> bool {
        let link = &mut self.links[key];
        if link.role().purpose() != Purpose::Shared {
            return false;
        }
        let was_congested = link.is_congested();
        let Findings { is_large, is_fast } = link.handle_read(cx.now(), consumed, head);
        if was_congested && !link.is_congested() {
            self.reconcile(cx);
        }
        if is_fast {
            self.lanes.handle_fast_reply(cx.now());
        }
        is_large
    }

    /// Notes that all of a read has been received.
    pub(in crate::engine) fn handle_activity(&mut self, key: LinkKey, cx: &mut Context) {
        let link = &mut self.links[key];
        let (was_silent, was_open) = (link.is_silent(), link.accepts_requests());
        if let Some(sample) = link.handle_activity(cx.now()) {
            self.health.record_round_trip(sample);
        }
        let is_free = link.role() == LinkRole::Draining && !link.owes_replies();
        if was_open && !is_free && !self.is_suspect() {
            return self.reconcile_link(key, cx);
        }
        // The shared link's dial may be lost, and only suspicion brings scouts to take its place.
        let is_dialling = self.links[self.shared].connecting().is_some();
        if self.links[key].is_established() && !is_dialling && self.health.handle_activity() {
            cx.report(|| Event::Recovered { node: self.address.clone() });
        }
        if was_silent && key == self.shared {
            self.handle_path_found(cx);
        }
        self.reconcile(cx);
    }
}
