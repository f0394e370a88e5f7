//! Replacing links, without putting what they have in flight in doubt.

use alloc::vec::Vec;
use core::{mem, time::Duration};

use super::{Effect, Node};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{LinkKey, QueueId};
use crate::engine::nodes::health::SyncState;
use crate::engine::nodes::lanes::Lane;
use crate::engine::nodes::link::{Link, LinkRole};
use crate::engine::nodes::writes::Writes;
use crate::engine::output::Action;
use crate::{Error, ErrorKind, Instant};

/// How long a server is given to hang up, once the client has shut down its side.
const SHUTDOWN_TIME: Duration = Duration::from_millis(250);

/// What is in doubt about a node's links. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    /// Whether they can still be trusted with a write.
    Lapse,
    /// Whether they work at all.
    Path,
    /// Whether they lead where the shared link does.
    Server,
    /// Whether they lead to a primary, as only the shared link is known to.
    Role,
}

impl Node {
    /// Gives a lane another link, or leaves it to get one when it next needs it. The old one drains.
    pub(super) fn seat(
        &mut self,
        lane: Lane,
        new: Option<LinkKey>,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let old = match lane {
            Lane::Shared => {
                let new = new.unwrap_or_else(|| self.links.insert(Link::new(LinkRole::Shared)));
                Some(mem::replace(&mut self.shared, new))
            }
            lane => self.lanes.replace(lane, new),
        };
        new.into_iter().for_each(|new| self.links[new].set_role(LinkRole::serving(lane)));
        let Some(old) = old else { return Vec::new() };

        let (id, link) = (self.link_id(old), &mut self.links[old]);
        link.set_role(LinkRole::Draining);
        link.handle_use(cx.now());
        if lane == Lane::Shared {
            *link.writes_mut() = Writes::Unsettled;
        }
        if !link.is_established() {
            link.close(cx);
        }
        // Its invalidations would come late, or never.
        cx.notify(Notice::Untracked(id));
        link.count_remedy();
        let bypass = (link.is_silent() || link.is_congested()).then_some(Effect::Bypass(id));
        Vec::from_iter(bypass.into_iter().chain([Effect::Requeue(QueueId::Link(id))]))
    }

    /// Has the link's connection close once it has answered. Later requests use a new one.
    pub(super) fn retire(&mut self, key: LinkKey, cx: &mut Context) -> Vec<Effect> {
        let link = &mut self.links[key];
        if !link.is_established() || link.is_retiring() {
            return Vec::new();
        }
        link.close_by(Instant::NEVER);
        match link.role() {
            LinkRole::Shared => {
                self.health.set_sync(SyncState::Unchecked);
                return self.seat(Lane::Shared, None, cx);
            }
            LinkRole::Lane(lane) => return self.seat(lane, None, cx),
            LinkRole::Borrowed(..) | LinkRole::Leased { .. } => {
                return Vec::from([Effect::Retired(self.link_id(key))]);
            }
            LinkRole::Idle => self.remove_link(key, cx),
            LinkRole::Subscriber => link.close_by(cx.now()),
            LinkRole::Draining | LinkRole::Scout => {}
        }
        Vec::new()
    }

    /// The one rule for links that what has happened to another, or to the process, casts doubt on.
    ///
    /// One that has strayed from the shared link's server is retired. One that was dialled before
    /// `since` closes if it is in the pool, and otherwise answers a ping before it writes.
    pub(super) fn recheck(
        &mut self,
        doubt: Doubt,
        since: Instant,
        cx: &mut Context,
    ) -> Vec<Effect> {
        let mut effects = Vec::new();
        for key in self.links.ids(Link::is_established) {
            let link = &self.links[key];
            let has_strayed = match link.identity().and_then(|it| self.leads_to(it)) {
                _ if key == self.shared => false,
                Some(is_same) => !is_same && doubt >= Doubt::Server,
                None => doubt == Doubt::Role,
            };
            let is_older = link.dialled_at() < Some(since);
            if has_strayed || is_older && link.role() == LinkRole::Idle {
                effects.extend(self.retire(key, cx));
            } else if is_older {
                self.links[key].distrust();
                if doubt >= Doubt::Path {
                    self.links[key].ping();
                }
            }
        }
        effects
    }

    /// Notes that the process has been stopped, long enough for the network to have forgotten it.
    pub(in crate::engine::nodes) fn handle_gap(&mut self, cx: &mut Context) -> Vec<Effect> {
        self.recheck(Doubt::Lapse, Instant::NEVER, cx)
    }

    /// Notes that a link is no longer authenticated. The others are unlikely to be.
    pub(in crate::engine) fn handle_auth_lost(
        &mut self,
        key: LinkKey,
        cx: &mut Context,
    ) -> Vec<Effect> {
        if self.links.get(key).is_none_or(Link::is_retiring) {
            return Vec::new();
        }
        let mut effects = self.retire(key, cx);
        effects.extend(self.recheck(Doubt::Lapse, Instant::NEVER, cx));
        effects
    }

    /// Ends a command that would block for longer than a slice. A server drops a blocked client whose
    /// input has ended, and a reply that is on its way is still read.
    pub(in crate::engine) fn end_blocking(&mut self, key: LinkKey, cx: &mut Context) {
        let link = &mut self.links[key];
        link.connection_id().into_iter().for_each(|id| cx.act(Action::Shutdown(id)));
        link.close_by(cx.now() + SHUTDOWN_TIME);
    }
}

pub(in crate::engine) fn replaced_error() -> Error {
    let reason =
        "the connection may be dead, no longer leads to the primary, or is not authenticated";
    Error::new(ErrorKind::ConnectionLost, reason)
}
