//! A node's invariants.

use alloc::vec::Vec;

use super::Node;
use crate::engine::context::Context;
use crate::engine::ids::{LinkId, LinkKey};
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::output::NodeRole;

impl Node {
    pub(in crate::engine) fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().map(|(key, link)| (self.link_id(key), link))
    }

    pub(in crate::engine::nodes) fn audit(&self, cx: &Context) {
        let address = &self.address;
        let idle = Vec::from_iter(self.links.ids(|link| link.role() == LinkRole::Idle));
        let pooled = self.links.values().filter(|link| link.role().is_pooled()).count();
        self.pool.audit(&idle, pooled - idle.len(), &cx.config().pool);
        self.backlog.audit();
        let is_cleared_up = self.role != NodeRole::Stranger || self.timer().get().is_some();
        ensure!(is_cleared_up, "{address} is outside the topology, and would be kept for ever");
        ensure!(self.links[self.shared].role() == LinkRole::Shared, "{address} has no shared link");
        self.links.iter().for_each(|(key, link)| self.audit_link(key, link, cx));
    }

    fn audit_link(&self, key: LinkKey, link: &Link, cx: &Context) {
        let (address, role) = (&self.address, link.role());
        let seat = match role {
            LinkRole::Shared => Some(self.shared),
            LinkRole::Lane(lane) => self.lanes.get(lane),
            LinkRole::Subscriber => self.subscriber,
            _ => Some(key),
        };
        ensure!(seat == Some(key), "{address} has lost track of a link that is {role:?}");

        let deadline = match (link.retry_at(), link.connecting(), link.connection()) {
            (Some(retry_at), ..) => Some(retry_at).filter(|_| self.wants_connection(key, cx)),
            (_, Some((since, _)), _) => Some(since + cx.config().connect_timeout),
            (.., connection) => connection.map(|it| it.poll_timeout()),
        };
        let is_timed = deadline.is_none_or(|at| self.timer().covers(at, cx.now()));
        ensure!(is_timed, "the timer of {address} is later than a deadline of its {role:?} link");
        link.audit(cx.now());
    }
}
