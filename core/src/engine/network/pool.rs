//! Each node's pool of exclusive connections.

use super::{Duty, Link, LinkId, Network, NodeId, NodeRole, SessionState};
use crate::Instant;
use crate::engine::CallId;
use crate::engine::context::{Context, Notice};

/// One node's pool, for the length of an operation on it.
pub(in crate::engine) struct Pool<'a> {
    pub(super) network: &'a mut Network,
    pub(super) node: NodeId,
}

impl Pool<'_> {
    /// Lends `call` a link, unless all are in use.
    pub(in crate::engine) fn borrow(&mut self, call: CallId, cx: &mut Context) -> Option<LinkId> {
        // The shared connection is what notices a dead node while this one is blocked.
        self.network.keep_connected(self.node, cx);
        let Network { nodes, links, .. } = &mut *self.network;
        let idle = &mut nodes[self.node].idle;
        let best = idle.iter().rposition(|&id| links[id].is_established());
        let id = match best.or(idle.len().checked_sub(1)) {
            Some(position) => idle.remove(position),
            None => self.grow(cx)?,
        };
        let link = &mut self.network.links[id];
        if let Duty::Idle { since } = core::mem::replace(&mut link.duty, Duty::Borrowed(call))
            && cx.now - since >= cx.config.pool.check_after
            && let Some(connection) = link.connection_mut()
        {
            connection.check();
        }
        self.top_up(cx);
        Some(id)
    }

    /// Takes back a link that no call waits on. One in an unknown state is closed.
    pub(in crate::engine) fn give_back(&mut self, id: LinkId, cx: &mut Context) {
        let awaited = self.is_awaited();
        let (node, link) = (&mut self.network.nodes[self.node], &mut self.network.links[id]);
        // Closing is the only way to stop a blocked command from taking what nobody will read.
        let reusable =
            !link.is_down() && !link.is_busy() && link.session.state == SessionState::Clean;
        if reusable && (awaited || node.idle.len() < cx.config.pool.max_idle) {
            link.duty = Duty::Idle { since: cx.now };
            link.queue.ids.clear();
            node.idle.push(id);
            self.network.wake_by(cx.now + cx.config.pool.idle_timeout);
        } else {
            self.network.remove(id, cx);
            self.top_up(cx);
        }
        if awaited {
            cx.notify(Notice::Vacancy(self.node));
        }
    }

    pub(in crate::engine) fn is_awaited(&self) -> bool {
        self.network.nodes[self.node].lobby.is_some_and(|id| self.network.links[id].is_busy())
    }

    /// The queue in which requests wait for a link.
    pub(in crate::engine) fn lobby(&mut self) -> LinkId {
        let Network { nodes, links, .. } = &mut *self.network;
        *nodes[self.node]
            .lobby
            .get_or_insert_with(|| links.insert(Link::new(self.node, Duty::Lobby)))
    }

    /// Closes the spare connections that are not worth keeping. Returns when to look again.
    pub(super) fn evict(&mut self, cx: &mut Context) -> Instant {
        let (mut wake_at, idle_timeout) = (Instant::NEVER, cx.config.pool.idle_timeout);
        for id in self.network.nodes[self.node].idle.clone() {
            let link = &self.network.links[id];
            let Duty::Idle { since } = link.duty else { continue };
            if self.network.nodes[self.node].idle.len() <= self.minimum(cx) {
                break;
            } else if link.is_down() || since + idle_timeout <= cx.now {
                self.network.remove(id, cx);
            } else {
                wake_at = wake_at.min(since + idle_timeout);
            }
        }
        wake_at
    }

    pub(super) fn top_up(&mut self, cx: &mut Context) {
        while self.network.nodes[self.node].idle.len() < self.minimum(cx)
            && let Some(id) = self.grow(cx)
        {
            self.network.nodes[self.node].idle.push(id);
            self.network.poke(id, cx);
        }
    }

    fn minimum(&self, cx: &Context) -> usize {
        if self.network.nodes[self.node].role == NodeRole::Primary {
            cx.config.pool.min_idle
        } else {
            0
        }
    }

    fn grow(&mut self, cx: &Context) -> Option<LinkId> {
        let size = &mut self.network.nodes[self.node].pool_size;
        (*size < cx.config.pool.max_size).then(|| {
            *size += 1;
            self.network.links.insert(Link::new(self.node, Duty::Idle { since: cx.now }))
        })
    }
}
