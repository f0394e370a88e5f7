//! Fast path of `register` and `send`: one small command, for a primary that is well.
//!
//! Its node is chosen first, so the call is made already running and queued.

use core::time::Duration;

use super::Dispatcher;
use super::call::{Call, Policy};
use crate::config::{ReadFrom, WhenFull};
use crate::engine::context::Context;
use crate::engine::ids::{CallId, NodeId, QueueId, RequestId};
use crate::engine::nodes::{Access, Entry, LARGE_CALL, Lane};
use crate::engine::request::{Quorum, SendAs, State, Work};
use crate::topology::{Place, Topology};
use crate::{Command, Instant, Options};

/// Where a command is to go, and on what terms.
pub(in crate::engine) struct DirectRoute {
    place: Place,
    node: NodeId,
    size: usize,
    reads: bool,
    policy: Policy,
    timeout: Duration,
}

impl Dispatcher {
    /// `None` if the command needs anything that only the general path does.
    #[inline]
    pub(in crate::engine) fn direct_route(
        &self,
        command: &Command,
        options: &Options,
        cx: &Context,
    ) -> Option<DirectRoute> {
        let (config, size, reads) = (cx.config(), command.size(), command.spec().is_read());
        let policy = Policy::of(options, config);
        let is_for_primary = match reads {
            true => policy.read_from == ReadFrom::Primary,
            false => Quorum::of(options, config).is_none(),
        };
        let is_direct = is_for_primary
            && cx.takes_fast_paths()
            && config.cache.is_none()
            && options.node.is_none()
            && policy.when_full == WhenFull::Wait
            && size < LARGE_CALL
            && self.large_replies.is_empty(cx.now())
            && !matches!(self.router.topology(), Some(Topology::Ring(..)));
        let place = Place::Slot(command.ordinary_slot().filter(|_| is_direct)?);
        let node = self.router.primary(place)?;
        let timeout = options.timeout.unwrap_or(config.request_timeout);
        let is_well = !self.nodes[node].is_suspect() && !self.nodes[node].is_unsynced();
        is_well.then_some(DirectRoute { place, node, size, reads, policy, timeout })
    }

    /// Starts the call that `route` was found for. Its deadline counts from `now`.
    #[inline]
    pub(in crate::engine) fn submit_direct(
        &mut self,
        work: Work,
        route: DirectRoute,
        now: Instant,
        cx: &mut Context,
    ) -> CallId {
        let DirectRoute { place, node, size, reads, policy, timeout } = route;
        let mut node = self.nodes.traffic(node);
        let link = node.link_for(Lane::Shared, Access::of(reads), cx);
        let state = State::Queued(QueueId::Link(link), SendAs::Owner);
        let requests = work.into_lone(self.calls.spare_list(), place, state);
        let call = self.calls.insert(Call::running(requests, policy, now, timeout));
        let id = RequestId { call, index: 0 };
        node.enqueue_on(link.key, Entry { id, size, repeatable: reads }, cx);
        call
    }
}
