//! A node's invariants.

use super::Node;
use crate::engine::context::Context;
use crate::engine::ids::{LinkId, LinkKey};
use crate::engine::nodes::budget::MAX_CONNECTIONS;
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::pool::Demand;

impl Node {
    pub(in crate::engine) fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().map(|(key, link)| (self.link_id(key), link))
    }

    pub(in crate::engine::nodes) fn audit(&self, cx: &Context) {
        let address = &self.address;
        for demand in [Demand::Brief, Demand::Blocking] {
            let lent = self.count_links(|link| link.role().demand() == Some(demand));
            ensure!(lent <= cx.config().pool.max_size, "{address} has lent {lent} links");
        }
        self.backlog.audit();
        let connections = self.connections();
        ensure!(
            connections <= MAX_CONNECTIONS,
            "{address} has {connections} multiplexed connections"
        );
        let is_timed = self.deadline(cx).is_none_or(|at| self.timer.covers(at, cx.now()));
        ensure!(is_timed, "the timer of {address} is later than one of {:?}", self.duties(cx));
        ensure!(self.links[self.shared].role() == LinkRole::Shared, "{address} has no shared link");
        self.links.iter().for_each(|(key, link)| self.audit_link(key, link, cx));
    }

    fn duties(&self, cx: &Context) -> impl core::fmt::Debug {
        let duty = |(key, link): (LinkKey, &Link)| (link.role(), self.next_duty(key, cx));
        (alloc::vec::Vec::from_iter(self.links.iter().map(duty)), self.scout_at(), self.timer)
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

        // These are worked out apart from the duties, in case one of those is missing.
        let deadline = match (link.connecting(), link.connection()) {
            (Some((since, _)), _) => Some(since + cx.config().connect_timeout),
            (None, connection) => connection.map(|it| it.poll_timeout()),
        };
        let is_timed = deadline.is_none_or(|at| self.timer().covers(at, cx.now()));
        ensure!(is_timed, "the timer of {address} is later than a deadline of its {role:?} link");
        link.audit(cx.now());
    }
}
