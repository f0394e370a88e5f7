//! The record of where every request stands, from its submission to its result.
//!
//! A request changes state only here, which keeps three things in step: its own state, the queue
//! that counts it, and the call that waits for it.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::{format, vec::Vec};
use core::mem;

use bytes::{Buf, BytesMut};

use super::call::{Call, CallId, Calls, Manner, Owner, RequestId, State, Via};
use super::context::{Context, Notice};
use super::lanes::Lanes;
use super::network::{Duty, LeaseId, LinkId, Network, NodeId};
use super::wait;
use crate::redirect::Target;

use crate::topology::Topology;
use crate::{Config, Error, ErrorKind, Instant, Outcome, Value};

#[derive(Debug)]
pub(super) struct Ledger {
    pub(super) calls: Calls,
    pub(super) network: Network,
    /// Calls with held requests that may be free to go.
    pub(super) stirred: VecDeque<CallId>,
    /// Calls with new requests that no node has been given.
    pub(super) reopened: Vec<CallId>,
}

impl Ledger {
    pub(super) fn new(config: &Config) -> Self {
        let (stirred, reopened) = Default::default();
        Self { calls: Calls::new(), network: Network::new(config), stirred, reopened }
    }

    /// Puts a request that is in no queue into `link`'s.
    pub(super) fn enqueue(
        &mut self,
        id: RequestId,
        link: LinkId,
        manner: Manner,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let request = &mut call.requests[id.index as usize];
        request.state = State::Queued(link, manner);
        self.network.enqueue(link, id, request.body.size(), cx);
    }

    /// The requests that wait in `link`'s queue, in order.
    pub(super) fn queued_on(&self, link: LinkId) -> Vec<RequestId> {
        let ids = self.network.links.get(link).into_iter().flat_map(|link| &link.queue.ids);
        ids.copied().filter(|&id| self.calls.is_queued(id, link)).collect()
    }

    /// Takes a request out of the queue that it is in, if any.
    pub(super) fn withdraw(&mut self, id: RequestId) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let request = &mut call.requests[id.index as usize];
        if let State::Queued(link, _) = request.state {
            request.state = State::Parked;
            let queue = &mut self.network.links[link].queue;
            queue.withdraw(request.body.size());
            queue.tidy(|&id| self.calls.is_queued(id, link));
        }
    }

    /// Sets a request aside, to be sent again no sooner than `until` and in its turn.
    pub(super) fn hold(
        &mut self,
        id: RequestId,
        to: Target,
        until: Instant,
        topology: Option<&Topology>,
    ) {
        self.withdraw(id);
        let Some(Call { requests, extra, .. }) = self.calls.get_mut(id.call) else { return };
        requests[id.index as usize].state = State::Held(to, until);
        let lanes = &mut extra.get_or_insert_default().lanes;
        let lanes = lanes.get_or_insert_with(|| Lanes::new(requests, topology));
        lanes.handle_held(id.index);
        if lanes.stir(id.index) {
            self.stirred.push_back(id.call);
        }
    }

    /// Gives a request that is in no queue its result. `by` is the node that answered, if one did.
    pub(super) fn conclude(
        &mut self,
        id: RequestId,
        result: Result<Value, Error>,
        by: Option<NodeId>,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_as_is(id.call) else { return };
        call.unfinished -= 1;
        match (&mut call.packed, result, by) {
            (Some(packed), Ok(value), Some(by)) => {
                packed.handle_value(id.index as usize, value, by)
            }
            (_, result, _) => {
                let state = &mut call.unpacked().requests[id.index as usize].state;
                let answered_on = match mem::replace(state, State::Done(result, by)) {
                    State::Sent(link, manner) if by.is_some() => Some((link, manner)),
                    _ => None,
                };
                if call.extra.is_some() {
                    return self.conclude_uncommon(id, answered_on, cx);
                }
            }
        }
        if call.unfinished == 0 {
            announce(id.call, call, cx);
        }
    }

    /// The straight path: concludes a run of small successes on a shared link, for calls that
    /// have met no setback. It stops at anything else.
    pub(super) fn conclude_common(&mut self, id: LinkId, input: &mut BytesMut, cx: &mut Context) {
        let link = self.network.links.get_mut(id).filter(|link| matches!(link.duty, Duty::Shared));
        let Some(link) = link.filter(|_| !cx.config.latency_stats) else { return };
        let (node, mut rest, mut count) = (link.node, &input[..], 0);
        let Some(connection) = link.connection_mut() else { return };
        while let Some(&RequestId { call: id, index }) = connection.next_owner()
            && let Some(call) = self.calls.get_as_is(id)
            && (call.extra.is_none() && call.awaits(index))
            && let Some(reply) = connection.receive_common(&mut rest)
        {
            match &mut call.packed {
                Some(packed) => packed.handle_common(index as usize, reply, node),
                None => {
                    let state = &mut call.requests[index as usize].state;
                    state.advance(State::Done(Ok(reply.to_value()), Some(node)));
                }
            }
            (call.unfinished, count) = (call.unfinished - 1, count + 1);
            if call.unfinished == 0 {
                announce(id, call, cx);
            }
        }
        if count > 0 {
            input.advance(input.len() - rest.len());
            link.failures = 0;
            self.network.nodes[node].counters.replies += count;
        }
    }

    fn conclude_uncommon(
        &mut self,
        id: RequestId,
        answered_on: Option<(LinkId, Manner)>,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        if call.extra().lanes.as_mut().is_some_and(|lanes| lanes.stir(id.index)) {
            self.stirred.push_back(id.call);
        }
        if let (Via::NewLease, Some((link, manner))) = (call.via, answered_on) {
            let asking = manner == Manner::Importer;
            self.network.links[link].duty = Duty::Leased { opened_by: id.call, asking };
            call.extra().borrowed.retain(|&borrowed| borrowed != link);
            call.extra().lease = Some(LeaseId { link, opened_by: id.call });
        }
        if call.unfinished == 0 {
            self.complete(id.call, cx);
        }
    }

    /// Fails a request wherever it stands.
    #[cold]
    pub(super) fn fail(&mut self, id: RequestId, error: Error, cx: &mut Context) {
        let Some(request) = self.calls.request(id).filter(|request| !request.is_done()) else {
            return;
        };
        let in_flight = matches!(request.state, State::Sent(..));
        let outcome = if in_flight { Outcome::Unknown } else { request.tried.outcome() };
        let mut error = error.with_outcome(outcome).during(request.body.name());
        if let State::Queued(link, _) | State::Sent(link, _) = request.state {
            let node = &mut self.network.nodes[self.network.links[link].node];
            node.counters.timeouts += u64::from(error.kind() == ErrorKind::Timeout);
            node.counters.unknown_outcomes += u64::from(in_flight && !request.body.is_read());
            error = error.at(&node.address);
        }
        self.withdraw(id);
        self.conclude(id, Err(error), None, cx);
    }

    /// Gives a call that was never started its result.
    pub(super) fn resolve(&mut self, id: CallId, result: Result<Value, Error>, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id).filter(|call| call.unfinished > 0) else { return };
        for request in call.requests.iter_mut().filter(|request| !request.is_done()) {
            match &result {
                Ok(value) => request.state = State::Done(Ok(value.clone()), None),
                Err(error) => request.refuse(error.clone()),
            }
        }
        call.unfinished = 0;
        announce(id, call, cx);
    }

    /// Wraps up a call all of whose requests have their results.
    pub(super) fn complete(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id) else { return };
        if wait::reopen(call, &self.network, cx.now) {
            return self.reopened.push(id);
        }
        announce(id, call, cx);
        let borrowed = call.extra.as_mut().map(|extra| mem::take(&mut extra.borrowed));
        borrowed.into_iter().flatten().for_each(|link| self.give_back(link, cx));
    }

    pub(super) fn give_back(&mut self, link: LinkId, cx: &mut Context) {
        let node = self.network.links[link].node;
        self.network.pool(node).give_back(link, cx);
    }

    /// The link behind a lease that has not been released.
    pub(super) fn leased(&self, lease: LeaseId) -> Option<LinkId> {
        let duty = self.network.links.get(lease.link)?.duty;
        matches!(duty, Duty::Leased { opened_by, .. } if opened_by == lease.opened_by)
            .then_some(lease.link)
    }

    /// The node that answered all of a call's requests, if one did.
    #[cfg(feature = "std")]
    pub(super) fn answered_by(&self, call: CallId) -> Option<&super::network::Node> {
        let call = self.calls.get(call)?;
        if let Some(packed) = &call.packed {
            return self.network.nodes.get(packed.answered_by()?);
        }
        let mut nodes = call.requests.iter().map(|request| match request.state {
            State::Done(_, by) => by,
            _ => None,
        });
        let first = nodes.next()??;
        nodes.all(|node| node == Some(first)).then(|| self.network.nodes.get(first))?
    }

    /// The ids of a call's requests.
    #[inline]
    pub(super) fn requests_of(&mut self, call: CallId) -> impl Iterator<Item = RequestId> + use<> {
        let count = self.calls.get_mut(call).map_or(0, |call| call.requests.len() as u32);
        (0..count).map(move |index| RequestId { call, index })
    }

    /// Fails those of a new call's requests that found their node's queue full.
    pub(super) fn shed(&mut self, call: CallId, cx: &mut Context) {
        let queued = |ledger: &mut Self, id| {
            let request = ledger.calls.request(id)?;
            let State::Queued(link, _) = request.state else { return None };
            Some((link, request.body.size()))
        };
        let mut own = BTreeMap::<LinkId, usize>::new();
        for (link, size) in self.requests_of(call).filter_map(|id| queued(self, id)) {
            *own.entry(link).or_default() += size;
        }
        own.retain(|&link, &mut own| {
            self.network.links[link].duty == Duty::Lobby
                || self.network.load(link, cx.now) > own.max(cx.config.queue_bytes)
        });
        for id in self.requests_of(call).take_while(|_| !own.is_empty()) {
            if let Some((link, _)) = queued(self, id).filter(|(link, _)| own.contains_key(link)) {
                self.fail(id, self.no_room(link), cx);
            }
        }
    }

    pub(super) fn no_room(&self, link: LinkId) -> Error {
        match self.network.links[link].duty {
            Duty::Lobby => Error::new(
                ErrorKind::PoolExhausted,
                "every pooled connection is in use; see `Pool::max_size`",
            ),
            _ => Error::new(
                ErrorKind::QueueFull,
                "the node's queue is full; see `Config::queue_bytes`",
            ),
        }
    }

    /// Fails all that is left of a call whose deadline has passed, saying what each part waited for.
    pub(super) fn expire(&mut self, call: CallId, unstarted: Option<&Error>, cx: &mut Context) {
        let Some(expired) = self.calls.get_mut(call).filter(|it| it.unfinished > 0) else { return };
        let after = format!("timed out after {:?}", expired.deadline - expired.started);
        let setback = expired.extra.as_ref().and_then(|extra| extra.setback.clone());
        let explain = |doing: &str, cause: Option<&Error>| match cause {
            Some(cause) => {
                cause.clone().with_kind(ErrorKind::Timeout).context(format!("{after} {doing}"))
            }
            None => Error::new(ErrorKind::Timeout, format!("{after} {doing}")),
        };
        if !expired.is_under_way() {
            let error = explain("before it could be sent", setback.as_ref().or(unstarted));
            return self.resolve(call, Err(error), cx);
        }
        for id in self.requests_of(call) {
            let error = match self.calls.request(id).map(|request| &request.state) {
                None | Some(State::Done(..)) => continue,
                Some(State::Sent(..)) => explain("waiting for the reply", None),
                Some(&State::Queued(link, _)) => match &self.network.links[link] {
                    it if it.duty == Duty::Lobby => {
                        explain("waiting for a connection", Some(&self.no_room(link)))
                    }
                    it if it.is_established() => explain("in the node's queue", setback.as_ref()),
                    it => explain("waiting for a connection", it.last_error.as_ref()),
                },
                Some(State::Parked | State::Held(..)) => {
                    explain("waiting to be sent", setback.as_ref())
                }
            };
            self.fail(id, error, cx);
        }
    }

    /// Fails all that is left of a call with `error`.
    pub(super) fn abort(&mut self, id: CallId, error: &Error, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id) else { return };
        call.deadline = cx.now;
        if !call.is_under_way() {
            return self.resolve(id, Err(error.clone()), cx);
        }
        self.requests_of(id).for_each(|request| self.fail(request, error.clone(), cx));
    }

    /// Forgets a call, leaving nothing of it in any queue.
    pub(super) fn discard(&mut self, id: CallId, cx: &mut Context) -> Option<Call> {
        self.requests_of(id).for_each(|request| self.withdraw(request));
        let mut call = self.calls.remove(id)?;
        let borrowed = call.extra.as_mut().map(|extra| mem::take(&mut extra.borrowed));
        borrowed.into_iter().flatten().for_each(|link| self.give_back(link, cx));
        Some(call)
    }
}

#[inline]
fn announce(id: CallId, call: &Call, cx: &mut Context) {
    if call.owner != Owner::User {
        return cx.notify(Notice::Answered(id));
    }
    if !call.reads_only && cx.config.cache.is_some() {
        cx.notify(Notice::Wrote(id));
    }
    cx.completions.push_back(id);
}
