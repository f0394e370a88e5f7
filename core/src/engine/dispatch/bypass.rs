//! Getting calls past a link that is silent, or that is taken up by a large reply.

use alloc::vec::Vec;
use core::time::Duration;

use super::call::Weight;
use super::jobs::Task;
use super::{Call, Dispatcher};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LinkId, NodeId, RequestId};
use crate::engine::nodes::{Lane, LinkRole};
use crate::redirect::Setback;
use crate::{Error, ErrorKind};

/// Calls that begin within this time of each other are often parts of one job, and of a like size.
const TOGETHER: Duration = Duration::from_millis(5);

/// A small read that goes one by one waits a round trip for each that is ahead of it.
const MAX_ONE_BY_ONE: usize = 4;

impl Dispatcher {
    /// Repeats the reads that are stalled on a link which has been set aside. A call that also writes
    /// stays whole, to keep its order.
    pub(super) fn repeat_reads(&mut self, id: LinkId, cx: &mut Context) {
        let Some(link) = self.nodes.link(id) else { return };
        let served = link.head().filter(|_| !link.is_silent()).map(|head| head.call);
        // What is addressed to a node is answered by one process, so it moves whole or not at all.
        let may_move = |call: &Call| {
            let requests = call.requests();
            let is_whole = || {
                (call.indices().next_back().into_iter().chain([0])).all(|it| requests.is_sent(it))
            };
            requests.is_read_only() && (!requests.is_addressed(0) || is_whole())
        };
        let is_stalled = |it: &RequestId| {
            Some(it.call) != served && self.calls.get(it.call).is_some_and(may_move)
        };
        let mut stalled = Vec::from_iter(link.in_flight().filter(is_stalled));
        let setback = if link.is_silent() { Setback::Stalled } else { Setback::HeldUp };
        if let Some(large) = served {
            self.single_out(&stalled, large, id.node);
            // Those that were sent nearest a large reply are the likeliest to be large too, so go last.
            stalled = stalled.chunk_by(|a, b| a.call == b.call).rev().flatten().copied().collect();
        }
        let error = Error::new(ErrorKind::ConnectionLost, "its connection was stalled");
        self.run(Task::Setback(id, setback, error), stalled.into(), cx);
    }

    /// Has the first few of the `held_up` reads go one by one, if they began together with `large`.
    ///
    /// A server builds all the replies that it has been asked for before it sends any, and serves nobody
    /// meanwhile. Repeated together, large reads would stall it for them all, and again as each is found.
    fn single_out(&mut self, held_up: &[RequestId], large: CallId, node: NodeId) {
        let Some(began) = self.calls.get(large).map(Call::started) else { return };
        let is_companion = |call: &Call| {
            let apart = call.started().max(began) - call.started().min(began);
            apart <= TOGETHER && call.requests().len() == 1 && !call.requests().is_addressed(0)
        };
        let room = MAX_ONE_BY_ONE.saturating_sub(self.nodes[node].requests_in(Lane::OneByOne));
        let mut nearest = Vec::from_iter(held_up.iter().take(room).map(|it| it.call));
        nearest.retain(|&id| self.calls.get(id).is_some_and(is_companion));
        // A lone one is as well off behind the others, and needs no further connection there.
        if nearest.len() < 2 {
            return;
        }
        for id in nearest {
            self.calls.get_mut(id).into_iter().for_each(|call| call.weigh(Weight::PerhapsLarge));
        }
    }

    /// Keeps a large reply from holding up the calls that it need not.
    pub(super) fn handle_congested(&mut self, id: LinkId, cx: &mut Context) {
        let Some((link, head)) = self.nodes.link(id).and_then(|link| Some((link, link.head()?)))
        else {
            return;
        };
        let is_awaited = |&request: &RequestId| {
            self.calls.is_sent_on(request, id) || self.calls.is_confirming_on(request, id)
        };
        let others_wait = || {
            !link.queue().is_empty()
                || link.in_flight().any(|it| it.call != head.call && is_awaited(&it))
        };
        let effects = match link.role() {
            LinkRole::Lane(lane) if lane.is_large() && is_awaited(&head) => return,
            LinkRole::Shared | LinkRole::Lane(_) => {
                let others_wait = others_wait();
                self.nodes.edit(id.node).relieve(id.key, others_wait, cx)
            }
            LinkRole::Spare | LinkRole::Draining
                if link.queue().is_empty() && !link.in_flight().any(|it| is_awaited(&it)) =>
            {
                Vec::from_iter(self.nodes.edit(id.node).handle_abandoned(id.key, cx))
            }
            _ => return,
        };
        self.apply(effects, cx);
    }
}
