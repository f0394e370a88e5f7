//! The dispatcher's invariants: what calls say of their requests agrees with what the nodes hold.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::{Call, Dispatcher, Owner};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, QueueId, RequestId};
use crate::engine::nodes::{Entry, LinkRole};
use crate::engine::request::State;

/// Where a request's id has been left, for something to come back to it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Queue(QueueId),
    InFlight(QueueId),
    Job,
}

impl Dispatcher {
    /// About how much there is to audit.
    pub(in crate::engine) fn size(&self) -> usize {
        self.nodes.iter().count() + self.calls.iter().map(|it| it.1.requests().len()).sum::<usize>()
    }

    /// The calls that a part of the engine has made, and not yet had back.
    pub(in crate::engine) fn calls_of(&self, owner: Owner) -> BTreeSet<CallId> {
        self.calls.iter().filter(|(_, call)| call.owner() == owner).map(|(id, _)| id).collect()
    }

    pub(in crate::engine) fn audit(&self, cx: &Context) {
        ensure!(!self.has_deferred() && !cx.has_notices(), "a step has left work undone");
        ensure!(self.jobs.is_empty() || cx.will_resume(), "a job has stopped half way");
        self.calls.audit(cx);
        self.nodes.audit(cx);
        self.audit_requests();
        for (id, call) in self.calls.iter() {
            let is_unclaimed = call.is_finished() && call.owner() != Owner::User;
            ensure!(!is_unclaimed, "a result for {:?} has not been taken", call.owner());
            self.audit_held(id, call, cx);
        }
        self.audit_loans();
    }

    /// Each request is where its call takes it to be, and each queue counts those that it has.
    fn audit_requests(&self) {
        let (mut places, mut waiting) = (BTreeSet::new(), BTreeMap::new());
        let mut found = |place, id: RequestId| places.insert((id.call, id.index, place));
        self.jobs.iter().flat_map(|job| job.ids()).for_each(|id| _ = found(Place::Job, id));
        for node in self.nodes.iter() {
            waiting.insert(QueueId::Pool(node.id()), Vec::new());
            for (id, link) in node.links() {
                waiting.insert(QueueId::Link(id), Vec::new());
                link.in_flight().for_each(|it| _ = found(Place::InFlight(QueueId::Link(id)), it));
            }
        }
        for &queue in waiting.keys() {
            let ids = self.nodes.queue(queue).into_iter().flat_map(|it| it.ids());
            ids.for_each(|id| _ = found(Place::Queue(queue), id));
        }
        for (id, call) in self.calls.iter() {
            for request @ RequestId { index, .. } in self.calls.requests_of(id) {
                let state = call.state(index);
                let (place, queue) = match state {
                    Some(State::Queued(queue, _)) => (Place::Queue(queue), queue),
                    Some(State::Sent(link, _) | State::Confirming(link, _)) => {
                        (Place::InFlight(QueueId::Link(link)), QueueId::Link(link))
                    }
                    _ => continue,
                };
                ensure!(
                    self.nodes.get(queue.node()).is_some(),
                    "{request:?} is for a node that is gone"
                );
                if place == Place::Queue(queue) {
                    let (size, repeatable) = (call.requests().size_of(index), call.is_repeatable());
                    let entries = waiting.get_mut(&queue);
                    ensure!(entries.is_some(), "{request:?} waits for a link that is gone");
                    entries
                        .into_iter()
                        .for_each(|it| it.push(Entry { id: request, size, repeatable }));
                }
                let is_found = [place, Place::Job].map(|it| places.contains(&(id, index, it)));
                ensure!(is_found.contains(&true), "{request:?} is {state:?}, and is not there");
            }
        }
        for (&queue, entries) in &waiting {
            self.nodes.queue(queue).into_iter().for_each(|it| it.audit(entries));
        }
    }

    /// Something will move a call on, unless only its deadline is left to come.
    fn audit_held(&self, id: CallId, call: &Call, cx: &Context) {
        if !call.is_running() || call.deadline() <= cx.now() {
            return;
        }
        let states = || call.indices().filter_map(|index| call.state(index));
        let is_stranded = states().any(|it| matches!(it, State::Unrouted | State::Expired(_)));
        ensure!(!is_stranded, "{id:?} has time left, and a request that is going nowhere");
        let is_moving = states().any(|it| matches!(it, State::Queued(..) | State::Sent(..)))
            || self.backoffs.iter().any(|&(_, it)| it == id);
        ensure!(is_moving || states().all(|it| it != State::Held), "{id:?} is held for ever");
    }

    /// A link is lent to a call exactly when that call has borrowed it.
    fn audit_loans(&self) {
        let mut lent = BTreeSet::new();
        for (id, link) in self.nodes.iter().flat_map(|node| node.links()) {
            if let LinkRole::Borrowed(call, _) = link.role() {
                ensure!(self.is_pending(call), "a link is still lent to {call:?}, which is over");
                lent.insert((call, id));
            }
        }
        let borrowed =
            self.calls.iter().flat_map(|(id, it)| it.borrowed().iter().map(move |&to| (id, to)));
        ensure!(lent == borrowed.collect(), "calls have borrowed other links than are lent");
    }
}
