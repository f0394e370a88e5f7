//! Getting calls past a link that is silent, or that is taken up by a large reply.

use alloc::vec::Vec;

use super::jobs::Task;
use super::{Call, Dispatcher};
use crate::engine::context::Context;
use crate::engine::ids::{LinkId, RequestId};
use crate::engine::nodes::{Lane, LinkRole};
use crate::redirect::Setback;
use crate::{Error, ErrorKind};

impl Dispatcher {
    /// Repeats the reads that are stalled on a link. A call that also writes stays whole, to keep its
    /// order.
    pub(super) fn repeat_reads(&mut self, id: LinkId, cx: &mut Context) {
        let Some(link) = self.nodes.link(id) else { return };
        let is_silent = link.is_silent();
        let served = link.head().filter(|_| !is_silent).map(|head| head.call);
        // What is addressed to a node is answered by one process, so it moves whole or not at all.
        let may_move = |call: &Call| {
            let requests = call.requests();
            let is_whole = || {
                (call.indices().next_back().into_iter().chain([0])).all(|it| requests.is_sent(it))
            };
            requests.is_read_only()
                && (is_silent || !call.was_resent())
                && (!requests.is_addressed(0) || is_whole())
        };
        let is_stalled = |it: &RequestId| {
            Some(it.call) != served
                && self.calls.is_sent_on(*it, id)
                && self.calls.get(it.call).is_some_and(may_move)
        };
        let mut stalled = Vec::from_iter(link.in_flight().filter(is_stalled));
        if !is_silent {
            // Those that were sent nearest a large reply are the likeliest to be large too, so go last.
            let (node, calls) =
                (self.nodes.edit(id.node), stalled.chunk_by(|a, b| a.call == b.call));
            stalled =
                calls.rev().filter(|it| node.allow_repeats(it.len())).flatten().copied().collect();
        }
        let setback = if is_silent { Setback::Stalled } else { Setback::HeldUp };
        let error = Error::new(ErrorKind::ConnectionLost, "its connection was stalled");
        self.run(Task::Setback(id, setback, error), stalled.into(), cx);
    }

    /// Keeps a large reply from holding up the calls that it need not.
    pub(super) fn handle_congested(&mut self, id: LinkId, cx: &mut Context) {
        let Some((link, head)) = self.nodes.link(id).and_then(|link| Some((link, link.head()?)))
        else {
            return;
        };
        let is_awaited = |request: RequestId| {
            self.calls.is_sent_on(request, id) || self.calls.is_confirming_on(request, id)
        };
        let effects = match link.role() {
            LinkRole::Lane(lane) if lane.is_large() && is_awaited(head) => return,
            LinkRole::Lane(lane) => self.nodes.edit(id.node).relieve(lane, cx),
            LinkRole::Shared => self.nodes.edit(id.node).relieve(Lane::Shared, cx),
            LinkRole::Draining if link.queue().is_empty() && !link.in_flight().any(is_awaited) => {
                Vec::from_iter(self.nodes.edit(id.node).handle_abandoned(id.key, cx))
            }
            _ => return,
        };
        self.apply(effects, cx);
    }
}
