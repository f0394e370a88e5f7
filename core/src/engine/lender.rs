//! Lending pooled connections to calls, in the order in which they asked.

use alloc::collections::VecDeque;

use super::call::{RequestId, State};
use super::context::Context;
use super::ledger::Ledger;
use super::network::{Duty, LinkId, NodeId};
use crate::Instant;

#[derive(Debug, Default)]
pub(super) struct Lender {
    /// Requests in a lobby, by when they stop waiting for the pool.
    impatient: VecDeque<(Instant, RequestId)>,
}

impl Lender {
    /// The call's own link to `node`, or the lobby if it has to wait for one.
    pub(super) fn link_for(
        &mut self,
        id: RequestId,
        node: NodeId,
        Ledger { calls, network, .. }: &mut Ledger,
        cx: &mut Context,
    ) -> LinkId {
        if let Some(borrowed) = calls.get_mut(id.call).map(|call| &mut call.extra().borrowed) {
            if let Some(&link) = borrowed.iter().find(|&&link| network.links[link].node == node) {
                return link;
            }
            if !network.pool(node).is_awaited()
                && let Some(link) = network.pool(node).borrow(id.call, cx)
            {
                borrowed.push(link);
                return link;
            }
        }
        self.impatient.extend(cx.config.pool.max_wait.map(|limit| (cx.now + limit, id)));
        network.pool(node).lobby()
    }

    /// Lends the pool's spare connections to the calls that have waited longest.
    pub(super) fn handle_vacancy(node: NodeId, ledger: &mut Ledger, cx: &mut Context) {
        let Some(lobby) = ledger.network.nodes.get(node).and_then(|node| node.lobby) else {
            return;
        };
        while let Some(&first) = ledger.network.links[lobby].queue.ids.front() {
            if !ledger.calls.is_queued(first, lobby) {
                ledger.network.links[lobby].queue.ids.pop_front();
                continue;
            }
            let Some(link) = ledger.network.pool(node).borrow(first.call, cx) else { return };
            if let Some(call) = ledger.calls.get_mut(first.call) {
                call.extra().borrowed.push(link);
            }
            for id in ledger.requests_of(first.call) {
                if let Some(&State::Queued(at, manner)) =
                    ledger.calls.request(id).map(|it| &it.state)
                    && at == lobby
                {
                    ledger.withdraw(id);
                    ledger.enqueue(id, link, manner, cx);
                }
            }
        }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Instant {
        self.impatient.front().map_or(Instant::NEVER, |&(at, _)| at)
    }

    pub(super) fn handle_timeout(&mut self, ledger: &mut Ledger, cx: &mut Context) {
        while let Some(&(_, id)) = self.impatient.front().filter(|(at, _)| *at <= cx.now) {
            self.impatient.pop_front();
            if let Some(&State::Queued(link, _)) = ledger.calls.request(id).map(|it| &it.state)
                && ledger.network.links[link].duty == Duty::Lobby
            {
                ledger.fail(id, ledger.no_room(link), cx);
            }
        }
    }
}
