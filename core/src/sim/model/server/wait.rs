//! `WAIT`, and the replicas' acknowledgements that it counts.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use super::super::{Effect, Env, LinkId, Network, NodeId};
use super::Server;
use super::execute::Turn;
use super::reply::{Reply, count, error, number};
use super::session::Blocked;
use crate::Value;

impl Server {
    /// Notes that `replica` has every change up to `offset`.
    pub(in super::super) fn acknowledge(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        replica: NodeId,
        offset: u64,
    ) {
        self.acks.insert(replica, offset);
        if self.is_in_touch() {
            self.waiting()
                .into_iter()
                .for_each(|link| _ = self.turn(env, net, link, |it| it.resume()));
        }
    }

    /// Turns away those who wait, since it is no longer a primary.
    pub(super) fn end_waits(&mut self, env: &mut Env, net: &mut Network, refusal: &'static str) {
        self.acks.clear();
        for link in self.waiting() {
            self.turn(env, net, link, |turn| turn.unblock(error(refusal), Effect::Refused));
            self.sessions.remove(&link);
            net.hang_up(link);
        }
    }

    fn waiting(&self) -> Vec<LinkId> {
        let waits = |blocked: &Blocked| blocked.args[0] == "WAIT";
        let sessions = self.sessions.values().filter(|it| it.blocked.as_ref().is_some_and(waits));
        sessions.map(|session| session.link).collect()
    }
}

impl Turn<'_> {
    /// How long a `WAIT` may block.
    pub(super) fn wait_time(&self, args: &Arc<[Bytes]>) -> Reply<Duration> {
        if !self.server.view.is_primary(self.server.id) {
            return Err(error("ERR WAIT cannot be used with replica instances."));
        }
        number::<i64>(&args[1])?;
        Ok(Duration::from_millis(number(&args[2])?))
    }

    /// The replicas that have reached `wanted`, and how far each has come.
    fn holders(&self, wanted: u64) -> Vec<(NodeId, u64)> {
        let acks = self.server.acks.iter().filter(|&(_, &offset)| offset >= wanted);
        acks.map(|(&replica, &offset)| (replica, offset)).collect()
    }

    pub(super) fn count_holders(&self) -> Value {
        count(self.holders(self.session.offset).len())
    }

    pub(super) fn resume_wait(&mut self, Blocked { request, args, until, offset, .. }: Blocked) {
        let holders = self.holders(offset);
        if holders.len() as i64 >= number(&args[1]).unwrap_or(0) || self.env.clock.now() >= until {
            self.unblock(count(holders.len()), self.ran(None));
            self.env.log.requests[request.0].holders = holders;
        }
    }
}
