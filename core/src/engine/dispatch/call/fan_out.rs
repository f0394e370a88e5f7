//! A call that concerns every node.

use alloc::sync::Arc;

use super::Call;
use crate::Address;
use crate::command::{Body, spec::Spec};
use crate::engine::request::{Kind, Request, Route, Signal, Via};
use crate::topology::{Members, Place, Topology};

impl Call {
    /// Whether it has a command for every node, which the caller has not sent to one.
    pub(in crate::engine) fn fans_out(&self) -> bool {
        self.has_fan_out(Spec::needs_every_node)
    }

    /// Whether it lists the nodes, or [fans out](Self::fans_out) to replicas.
    pub(in crate::engine) fn needs_replicas(&self) -> bool {
        self.kind == Kind::Signal(Signal::Members) || self.has_fan_out(Spec::needs_replicas)
    }

    fn has_fan_out(&self, is_wanted: fn(&Spec) -> bool) -> bool {
        let is_fan_out = |request: &Request| match (request.body(), request.route()) {
            (Body::Command(it), Route::Any) => is_wanted(it.spec()) && !request.is_done(),
            _ => false,
        };
        self.via == Via::Shared
            && self.requests.as_list().is_some_and(|it| it.iter().any(is_fan_out))
    }

    pub(in crate::engine::dispatch) fn set_planned_on(&mut self, topology: Option<Arc<Topology>>) {
        self.extra().planned_on = topology;
    }

    /// Whether the nodes that it names were chosen for it, and not by its caller.
    pub(in crate::engine::dispatch) fn was_fanned_out(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.planned_on.is_some())
    }

    /// Whether a fan-out's copy for the primary that had `place` would be wrong at `node`.
    ///
    /// A copy is routed by a slot so that it follows a failover, but must not follow a migration. Nor
    /// may it follow a failover if the replicas have copies of their own.
    pub(in crate::engine::dispatch) fn has_strayed(
        &self,
        index: u32,
        place: Place,
        node: &Address,
    ) -> bool {
        let then = self.extra.as_ref().and_then(|extra| extra.planned_on.as_deref());
        let request = self.requests.as_list().and_then(|list| list.get(index as usize));
        let (Some(then), Some(Body::Command(copy))) = (then, request.map(Request::body)) else {
            return false;
        };
        let Some(shard) = then.shard_at(place).map(|at| &then.shards()[at]) else { return false };
        match then {
            _ if copy.spec().needs_replicas() => shard.primary() != node,
            Topology::Cluster(_) if copy.spec().needs_every_node() => {
                shard.members().all(|it| it != node)
            }
            _ => false,
        }
    }

    pub(in crate::engine::dispatch) fn set_members(&mut self, members: Members) {
        self.extra().members = Some(members.into());
    }
}
