//! Planning a call, and queueing each of its requests for a node.

use alloc::vec::Vec;
use core::time::Duration;

use super::Dispatcher;
use super::call::{Owner, Weight};
use crate::config::{ReadFrom, WhenDown, WhenFull};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LinkId, NodeId, QueueId, RequestId};
use crate::engine::nodes::{Access, Entry, LARGE_CALL, Lane, Node};
use crate::engine::output::NodeRole;
use crate::engine::request::{Kind, Planner, Route, SendAs, Signal, State, Via};
use crate::redirect::Target;
use crate::sorted::SortedMap;
use crate::topology::{Members, Topology};
use crate::{Address, Error, ErrorKind, Value};

/// How often a read looks whether the only server that it can go to has its data.
const UNSYNCED_RETRY: Duration = Duration::from_millis(100);

impl Dispatcher {
    /// Plans a call, and gives each of its requests to a node. There must be a topology.
    #[inline]
    pub(in crate::engine) fn start(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get(id).filter(|call| !call.is_finished()) else { return };
        // Work is routed by slot as it is built, which a ring has no use for.
        let is_ring = matches!(self.router.topology(), Some(Topology::Ring(..)));
        if !call.requests().is_plain() || is_ring {
            self.plan(id, None, cx);
        }
        self.route_all(id, cx);
    }

    /// Like [`start`](Self::start), for a call that concerns every one of `members`.
    pub(super) fn start_among(&mut self, id: CallId, members: &Members, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id).filter(|call| !call.is_finished()) else { return };
        if call.kind() == Kind::Signal(Signal::Members) {
            call.set_members(members.clone());
            return self.resolve(id, Ok(Value::Null), cx);
        }
        call.set_planned_on(self.router.snapshot());
        self.plan(id, Some(members), cx);
        self.route_all(id, cx);
    }

    /// Like [`start_among`](Self::start_among), where the topology has all the nodes that can be known.
    pub(super) fn start_with_known_nodes(&mut self, id: CallId, cx: &mut Context) {
        match (self.calls.get(id).map(|call| call.kind()), self.router.topology()) {
            (Some(Kind::Signal(_)), Some(it)) => {
                self.start_among(id, &Members::of(it.shards().iter()), cx)
            }
            _ => {
                if let Some(call) = self.calls.get_mut(id).filter(|call| call.fans_out()) {
                    call.set_planned_on(self.router.snapshot());
                }
                self.start(id, cx)
            }
        }
    }

    /// The node at an address that the deployment has named, where no stranger may get a request.
    pub(in crate::engine) fn find_member(&mut self, address: &Address, cx: &mut Context) -> NodeId {
        let node = self.nodes.find_or_add(address, cx.now());
        let effects = self.nodes.edit(node).require_member(cx);
        self.apply(effects, cx);
        node
    }

    fn plan(&mut self, id: CallId, members: Option<&Members>, cx: &mut Context) {
        let (Some(call), Some(topology)) = (self.calls.get_mut(id), self.router.topology()) else {
            return;
        };
        if call.owner() == Owner::User {
            for address in call.unpack().iter().filter_map(|it| it.route().node()) {
                if let Some(node) = self.nodes.find(address).map(Node::id) {
                    self.nodes.edit(node).allow_stranger(cx);
                }
            }
        }
        let leased = match call.via() {
            Via::Lease(it) => self.nodes.leased(it).map(|_| self.nodes[it.link.node].address()),
            _ => None,
        };
        call.unpack()
            .iter()
            .flat_map(|it| it.body().commands())
            .for_each(|it| self.scripts.note(it));
        let mut writers = Vec::new();
        if call.has_wait() {
            for node in self.nodes.iter() {
                writers.extend(node.links_with_writes().map(|link| (node.address().clone(), link)));
            }
        }
        let entropy = cx.entropy();
        let planner =
            Planner::new(topology, leased, members, cx.config(), entropy).with_writers(&writers);
        if !(cx.takes_fast_paths() && call.plan_packed(&planner)) {
            call.plan(&planner);
        }
    }

    pub(super) fn route_all(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get_mut(id) else { return };
        call.start();
        if call.has_all_results() {
            return self.finish_call(id, cx);
        }
        if !call.requests().is_read_only() && cx.config().cache.is_some() {
            // The cache has to see which keys are written.
            call.unpack();
        }
        if call.quorum().is_some() {
            call.plan_confirmation();
        }
        let requests = call.requests();
        let is_large =
            requests.size() >= LARGE_CALL || self.large_replies.contains(cx.now(), requests);
        if is_large {
            call.weigh(Weight::Large);
        }
        let (count, fails_fast) = (call.indices().end, call.policy().when_full == WhenFull::Fail);
        let (routed, is_over_limit) = self.route_to_primaries(id, cx);
        for index in routed..count {
            self.route(RequestId { call: id, index }, &Target::Owner, cx);
        }
        if fails_fast && (is_over_limit || routed < count) {
            self.shed(id, cx);
        }
    }

    /// Fast path of [`route`](Self::route): queues a new call's requests on the multiplexed links of
    /// their keys' primaries, up to the first that needs more. It leaves a packed call packed.
    ///
    /// Returns how many it queued, and whether a call that fails fast has overfilled a link.
    #[inline]
    fn route_to_primaries(&mut self, id: CallId, cx: &mut Context) -> (u32, bool) {
        let Some(call) = self.calls.get_mut(id) else { return (0, false) };
        let (policy, repeatable) = (*call.policy(), call.is_repeatable());
        let (lane, reads) = (call.lane(), call.requests().is_read_only());
        let may_use_replicas = reads && policy.read_from != ReadFrom::Primary;
        // A `WAIT` has a lane of its own, whatever its call's is.
        let has_wait = !matches!(lane, Lane::Shared) && call.has_wait();
        if call.via() != Via::Shared || may_use_replicas || has_wait || !cx.takes_fast_paths() {
            return (0, false);
        }
        let mut is_over_limit = false;
        for index in call.indices() {
            let Some((place, size)) = call.requests().place_and_size(index) else {
                return (index, is_over_limit);
            };
            let Some(primary) = self.router.primary(place) else { return (index, is_over_limit) };
            let mut node = self.nodes.traffic(primary);
            if node.is_unsynced() || policy.when_down == WhenDown::Fail && node.is_down() {
                return (index, is_over_limit);
            }
            let entry = Entry { id: RequestId { call: id, index }, size, repeatable };
            let link = node.link_for(lane, Access::of(reads), cx);
            node.enqueue_on(link.key, entry, cx);
            call.mark_queued(index, QueueId::Link(link), SendAs::Owner);
            is_over_limit |= policy.when_full == WhenFull::Fail
                && node.load(link.key, cx.now()) > cx.config().queue_bytes;
        }
        (call.indices().end, is_over_limit)
    }

    /// The address that a request is going to, if that was the deployment's word and not a caller's.
    fn member_named(&mut self, id: RequestId, to: &Target) -> Option<Address> {
        if let Target::Asking(address) | Target::Node(address) = to {
            return Some(address.clone());
        }
        let call = self.calls.get_mut(id.call)?;
        let is_own =
            call.was_fanned_out() || !matches!(call.owner(), Owner::User | Owner::Discovery);
        call.unpack().get(id.index as usize)?.route().node().filter(|_| is_own).cloned()
    }

    /// Unpacks the call, and queues a request that is in no queue for the node that `to` stands for.
    pub(super) fn route(&mut self, id: RequestId, to: &Target, cx: &mut Context) {
        if let Some(address) = self.member_named(id, to) {
            self.find_member(&address, cx);
        }
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let (via, owner, lane) = (call.via(), call.owner(), call.lane());
        let (reads, when_down) = (call.requests().is_read_only(), call.policy().when_down);
        let may_use_replicas = reads && via == Via::Shared;
        let read_from = if may_use_replicas { call.policy().read_from } else { ReadFrom::Primary };
        let Some(request) = call.unpack().get(id.index as usize).filter(|it| !it.is_done()) else {
            return;
        };
        if self.is_closing && request.body().waits_for_data() {
            return self.fail(id, Error::closed(), cx);
        }
        let (nodes, now) = (&mut self.nodes, cx.now());
        let (node, send_as) = match (via, to, request.route()) {
            (Via::Lease(lease), ..) => return self.route_to_lease(id, lease, cx),
            (.., &Route::Link(link)) => return self.route_to_link(id, link, cx),
            (_, Target::Asking(address), _) => (nodes.find_or_add(address, now), SendAs::Importer),
            (_, Target::Node(address), _) => (nodes.find_or_add(address, now), SendAs::Owner),
            (_, Target::Owner, Route::Node(address)) => {
                let node = nodes.find_or_add(address, now);
                let reads = owner == Owner::User && nodes[node].role() == NodeRole::Replica;
                (node, if reads { SendAs::Replica } else { SendAs::Owner })
            }
            (_, Target::Owner, route) if request.body().is_primary_only() => {
                self.router.pick(route, ReadFrom::Primary, nodes, cx)
            }
            (_, Target::Owner, route) => self.router.pick(route, read_from, nodes, cx),
        };
        if when_down == WhenDown::Fail && nodes[node].is_down() {
            let error = nodes[node].down_error();
            return self.fail(id, error, cx);
        }
        let place = if let Route::At(place) = *request.route() { Some(place) } else { None };
        let reads_data =
            || request.body().is_read() && (place.is_some() || request.body().surveys_keys());
        if send_as == SendAs::Owner && nodes[node].is_unsynced() && reads_data() {
            // The primary's address leads to a replica that would say that no key exists.
            let error = Error::new(ErrorKind::Connect, "it is a replica that has not synced yet");
            let error = error.at(nodes[node].address());
            if when_down == WhenDown::Fail {
                return self.fail(id, error, cx);
            }
            call.set_last_error(error);
            return self.hold(id, to.clone(), now + UNSYNCED_RETRY);
        }
        if place.is_some_and(|place| call.has_strayed(id.index, place, nodes[node].address())) {
            let reason = "slots or roles moved while it was on its way to every node; try again";
            return self.fail(id, Error::new(ErrorKind::Redirect, reason), cx);
        }
        let request = &call.unpack()[id.index as usize];
        let (is_pinned, lane) =
            (request.is_pinned(via), if request.body().is_wait() { Lane::Shared } else { lane });
        let is_chosen_replica = send_as == SendAs::Replica && !is_pinned;
        let is_unchecked = is_chosen_replica && nodes[node].is_unchecked();
        let replaced = is_unchecked.then(|| nodes.edit(node).check_replica(cx));
        let access = if reads && is_pinned { Access::PinnedRead } else { Access::of(reads) };
        let queue = match via {
            Via::Pool | Via::NewLease => self.borrow_or_wait(id, node, cx),
            Via::Subscriber => QueueId::Link(nodes.edit(node).open_subscriber()),
            Via::Shared | Via::Lease(_) => {
                QueueId::Link(nodes.traffic(node).link_for(lane, access, cx))
            }
        };
        self.enqueue(id, queue, send_as, cx);
        self.apply(replaced.unwrap_or_default(), cx);
    }

    fn route_to_link(&mut self, id: RequestId, link: LinkId, cx: &mut Context) {
        if self.nodes.link(link).is_some_and(|link| link.is_established()) {
            return self.enqueue(id, QueueId::Link(link), SendAs::Owner, cx);
        }
        let reason = "the connection that wrote is gone, so nothing can vouch for it";
        self.fail(id, Error::new(ErrorKind::ConnectionLost, reason), cx);
    }

    /// Puts a request that is in no queue into `queue`.
    pub(super) fn enqueue(
        &mut self,
        id: RequestId,
        queue: QueueId,
        send_as: SendAs,
        cx: &mut Context,
    ) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        call.begin_slice(id.index, cx.now(), || self.nodes[queue.node()].turns());
        call.mark_queued(id.index, queue, send_as);
        let (size, repeatable) = (call.requests().size_of(id.index), call.is_repeatable());
        let needs_node = send_as == SendAs::Importer || call.requests().is_addressed(id.index);
        self.nodes.traffic(queue.node()).enqueue(
            queue,
            Entry { id, size, repeatable },
            needs_node,
            cx,
        );
    }

    /// Takes a request out of the queue that it is in, if any.
    pub(super) fn withdraw(&mut self, id: RequestId) {
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let Some(State::Queued(queue, _)) = call.state(id.index) else { return };
        call.mark_withdrawn(id.index);
        let size = call.requests().size_of(id.index);
        self.nodes.edit(queue.node()).withdraw(queue, size, |id| self.calls.is_queued(id, queue));
    }

    /// Load shedding: fails those of a new call's requests that found no room.
    fn shed(&mut self, id: CallId, cx: &mut Context) {
        let Some(call) = self.calls.get(id) else { return };
        let mut own_bytes = SortedMap::<QueueId, usize>::new();
        for index in call.indices() {
            if let Some(State::Queued(queue, _)) = call.state(index) {
                *own_bytes.entry(queue).or_default() += call.requests().size_of(index);
            }
        }
        let demand = call.demand();
        own_bytes.retain(|&queue, &mut own| match queue {
            QueueId::Pool(node) => self.nodes[node].is_exhausted(demand, cx),
            // A call that is over the limit by itself is let in alone.
            QueueId::Link(link) => {
                let load = self.nodes.traffic(link.node).load(link.key, cx.now());
                load > own.max(cx.config().queue_bytes)
            }
        });
        for request in self.calls.requests_of(id) {
            if let Some(State::Queued(queue, _)) = self.calls.state(request)
                && own_bytes.contains_key(&queue)
            {
                self.fail(request, Self::no_room(queue), cx);
            }
        }
    }

    pub(super) fn no_room(queue: QueueId) -> Error {
        match queue {
            QueueId::Pool(_) => Error::new(
                ErrorKind::PoolExhausted,
                "every pooled connection is in use; see `Pool::max_size`, and the server's `maxclients`",
            ),
            QueueId::Link(_) => Error::new(
                ErrorKind::QueueFull,
                "the node's queue is full; see `Config::queue_bytes`",
            ),
        }
    }
}
