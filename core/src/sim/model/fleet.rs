//! What servers do among themselves: gossip, elections and replication.
//!
//! The cluster bus is not modelled packet by packet. Decisions are made in one place, and each
//! node hears of them late, or not at all while it is out of touch.

use std::net::{IpAddr, Ipv4Addr};
use std::{mem, sync::Arc, time::Duration};

use super::layout::{Layout, Member, Standing};
use super::server::{Change, Message, Server};
use super::{Env, Event, Mode, Network, NodeId, Promotion, ShardId, between};
use crate::slot::Slot;

/// The mean time between reviews, as between a real server's rounds of cluster upkeep.
const REVIEW: Duration = Duration::from_millis(100);
/// How long a replica waits, once its primary has failed, before it stands for election.
const ELECTION_DELAY: Duration = Duration::from_millis(500);
/// The longest that a replica takes to load a copy of its primary.
const RESYNC: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) mode: Mode,
    pub(crate) primaries: usize,
    /// For each primary.
    pub(crate) replicas: usize,
    pub(crate) sentinels: usize,
}

impl Shape {
    /// Whether a cluster or sentinels tell clients who the members are.
    pub(crate) fn is_supervised(self) -> bool {
        self.mode == Mode::Cluster || self.sentinels > 0
    }
}

pub(crate) struct Fleet {
    pub(crate) layout: Arc<Layout>,
    pub(super) servers: Vec<Server>,
    /// The former primary that the primary's name still leads to, and until when.
    pub(super) stale_name: Option<(NodeId, Duration)>,
    addresses_used: u32,
}

impl Fleet {
    pub(super) fn new(Shape { mode, primaries, replicas, sentinels }: Shape) -> Self {
        let shards = (0..primaries).map(ShardId);
        let first_slot = |shard: ShardId| (shard.0 * usize::from(Slot::COUNT) / primaries) as u16;
        let data = shards.clone().cycle().take(primaries * (1 + replicas)).map(Some);
        let members = data.chain((0..sentinels).map(|_| None)).zip(0..);
        let mut layout = Layout {
            mode,
            version: 0,
            epoch: 0,
            members: members.map(|(shard, n)| Member::new(ip(n), shard)).collect(),
            primaries: (0..primaries).map(NodeId).collect(),
            runs: shards.map(|shard| (first_slot(shard), shard)).collect(),
            moves: Vec::new(),
        };
        if mode == Mode::Cluster {
            (0..primaries).for_each(|node| layout.raise_epoch(NodeId(node)));
        }
        let layout = Arc::new(layout);
        let mut servers: Vec<_> =
            layout.nodes().map(|id| Server::new(id, layout.clone())).collect();
        for server in &mut servers {
            server.copy_of = layout.leader(server.id).filter(|&leader| leader != server.id);
            server.acks = layout.replicas(server.id).map(|replica| (replica, 0)).collect();
        }
        Self { addresses_used: servers.len() as u32, layout, servers, stale_name: None }
    }

    pub(crate) fn server(&self, node: NodeId) -> &Server {
        &self.servers[node.0]
    }

    pub(crate) fn server_mut(&mut self, node: NodeId) -> &mut Server {
        &mut self.servers[node.0]
    }

    /// The primary that owns `key`.
    pub(crate) fn owner(&self, key: &[u8]) -> NodeId {
        self.layout.primary(self.layout.owner(Slot::of(key)))
    }

    /// The replicas of `primary` that are in touch, and have had its every change.
    pub(crate) fn followers(&self, primary: NodeId) -> impl Iterator<Item = &Server> {
        let replicas = self.layout.replicas(primary).map(|node| self.server(node));
        replicas.filter(move |it| it.is_in_touch() && it.copy_of == Some(primary))
    }

    /// Whether every primary serves, and every node that can hear is up to date.
    pub(crate) fn is_settled(&self, now: Duration) -> bool {
        let named = self.stale_name.is_none_or(|(_, until)| now >= until);
        named
            && self.layout.nodes().map(|node| self.server(node)).all(|server| {
                match server.is_in_touch() {
                    false => !self.layout.is_primary(server.id),
                    true => {
                        server.view.version == self.layout.version
                            && !self.layout.has_failed(server.id)
                            && !self.layout.members[server.id.0].is_listed_as_primary
                            && !server.is_loading(now)
                            && !server.is_paused(now)
                            && !self.needs_copy(server.id)
                    }
                }
            })
    }

    /// Every server that there has been, member or not.
    pub(crate) fn all(&self) -> impl Iterator<Item = NodeId> {
        (0..self.servers.len()).map(NodeId)
    }

    /// The data nodes that a client would be told of, as well and in their true role, whichever node
    /// it asked.
    pub(crate) fn undisputed_members(&self) -> impl Iterator<Item = NodeId> {
        let layout = &self.layout;
        layout.nodes().filter(|&node| layout.shard(node).is_some()).filter(move |&node| {
            let views = layout.nodes().map(|other| &self.server(other).view);
            views.chain([layout]).all(|view| {
                view.members.get(node.0).is_some_and(|it| it.standing == Standing::Good)
                    && view.leader(node) == layout.leader(node)
                    && !view.members[node.0].is_listed_as_primary
            })
        })
    }

    pub(super) fn fresh_ip(&mut self) -> IpAddr {
        self.addresses_used += 1;
        ip(self.addresses_used - 1)
    }

    pub(super) fn edit(&mut self) -> &mut Layout {
        let layout = Arc::make_mut(&mut self.layout);
        layout.version += 1;
        layout
    }

    /// Tells `node` of a change that it takes part in.
    pub(crate) fn tell(&mut self, env: &mut Env, net: &mut Network, node: NodeId) {
        self.servers[node.0].troubled = true;
        self.servers[node.0].adopt(env, net, self.layout.clone());
    }
}

/// Upkeep.
impl Fleet {
    pub(super) fn review(&mut self, env: &mut Env, net: &mut Network) {
        let (now, node_timeout) = (env.clock.now(), env.conditions.node_timeout);
        for node in (0..self.servers.len()).map(NodeId) {
            self.server_mut(node).unblock_if_down(env, net);
            self.spread_demotion(env, node);
            let server = self.server(node);
            let absence = server.absence(now);
            match self.layout.members[node.0].standing {
                Standing::Removed => {}
                Standing::Good if absence > node_timeout && self.has_quorum() => {
                    env.note(format!("{node} is marked as failed"));
                    self.edit().members[node.0].standing = Standing::Failed;
                    self.server_mut(node).failures += 1;
                }
                Standing::Failed if server.is_in_touch() => {
                    env.note(format!("{node} is back in touch"));
                    self.edit().members[node.0].standing = Standing::Good;
                }
                Standing::Failed if absence > node_timeout + ELECTION_DELAY => {
                    self.elect(env, net, node);
                }
                _ if !server.is_in_touch() => {}
                _ if server.view.version < self.layout.version => {
                    let hears = now >= server.deaf_until && env.rng.bool();
                    if hears {
                        self.servers[node.0].adopt(env, net, self.layout.clone());
                    }
                }
                _ if self.needs_copy(node) && now >= server.transfer.end => {
                    self.resync(env, net, node)
                }
                _ => {}
            }
        }
        let pause = between(&mut env.rng, REVIEW / 2..REVIEW * 3 / 2);
        env.clock.after(pause, Event::Review);
    }

    /// Lets the others hear that a former primary has become a replica, once it has for long enough.
    fn spread_demotion(&mut self, env: &Env, node: NodeId) {
        let server = self.server(node);
        if self.layout.members[node.0].is_listed_as_primary
            && server.is_in_touch()
            && !server.view.is_primary(node)
            && server.demoted_at + env.conditions.demotion_lag <= env.clock.now()
        {
            self.edit().members[node.0].is_listed_as_primary = false;
        }
    }

    fn has_quorum(&self) -> bool {
        let voters: Vec<_> = match self.layout.mode {
            Mode::Cluster => self.layout.owners().into_iter().collect(),
            Mode::Standalone if self.layout.has_sentinels() => self.layout.sentinels().collect(),
            // An operator decides, if there is anything to decide.
            Mode::Standalone => return self.layout.nodes().count() > 1,
        };
        2 * voters.iter().filter(|&&node| self.server(node).is_in_touch()).count() > voters.len()
    }

    /// Whether `node` is a replica that could take over now.
    pub(crate) fn is_candidate(&self, node: NodeId, now: Duration) -> bool {
        let (server, layout) = (self.server(node), &self.layout);
        layout.leader(node).is_some_and(|leader| leader != node)
            && !server.view.is_primary(node)
            && !layout.has_failed(node)
            && server.is_in_touch()
            && !server.is_loading(now)
            && !server.empty
    }

    fn elect(&mut self, env: &mut Env, net: &mut Network, failed: NodeId) {
        let fit = self.layout.replicas(failed).filter(|&n| self.is_candidate(n, env.clock.now()));
        let Some(winner) = fit.max_by_key(|&node| self.server(node).offset) else { return };
        if self.has_quorum() {
            self.take_over(env, net, winner);
        }
    }

    /// Promotes a replica with the data that it has. Its primary is not told.
    pub(crate) fn take_over(&mut self, env: &mut Env, net: &mut Network, winner: NodeId) {
        let Some(old) = self.layout.leader(winner).filter(|&old| old != winner) else { return };
        env.note(format!("{winner} is promoted in place of {old}"));
        let lost = self.server(old).store.differences(&self.server(winner).store);
        env.log.discards.extend(lost.into_iter().map(|key| (env.clock.stamp(), key)));
        self.promote(env, net, winner, old);
    }

    /// A planned failover: the replica catches up first, and the primary steps down at once.
    pub(crate) fn hand_over(&mut self, env: &mut Env, net: &mut Network, to: NodeId) {
        let Some(from) = self.layout.leader(to).filter(|&leader| leader != to) else { return };
        env.note(format!("{from} hands over to {to}"));
        self.copy(env, net, from, to);
        self.promote(env, net, to, from);
        // Sentinels promote first, and get round to the old primary later.
        if !self.layout.has_sentinels() {
            self.tell(env, net, from);
            self.server_mut(from).copy_of = Some(to);
            let offset = self.server(from).offset;
            self.server_mut(to).acknowledge(env, net, from, offset);
        }
    }

    fn promote(&mut self, env: &mut Env, net: &mut Network, winner: NodeId, loser: NodeId) {
        self.delay_name(env);
        let at = env.clock.stamp();
        env.log.promotions.push(Promotion { at, old: loser, new: winner });
        env.log.changes.extend([(at, loser), (at, winner)]);
        let layout = self.edit();
        layout.raise_epoch(winner);
        layout.members[winner.0].is_listed_as_primary = false;
        layout.members[loser.0].is_listed_as_primary = layout.mode == Mode::Cluster;
        layout.primaries.iter_mut().filter(|node| **node == loser).for_each(|node| *node = winner);
        self.server_mut(loser).deposed = true;
        self.tell(env, net, winner);
    }

    fn needs_copy(&self, node: NodeId) -> bool {
        let leader = self.layout.leader(node).filter(|&leader| leader != node);
        leader.is_some_and(|leader| self.server(node).copy_of != Some(leader))
    }

    fn resync(&mut self, env: &mut Env, net: &mut Network, node: NodeId) {
        let Some(leader) = self.layout.leader(node) else { return };
        if self.server(leader).is_in_touch() {
            self.copy(env, net, leader, node);
            let until = env.clock.now() + between(&mut env.rng, Duration::ZERO..RESYNC);
            self.server_mut(node).loading_until = until;
        }
    }

    fn copy(&mut self, env: &mut Env, net: &mut Network, from: NodeId, to: NodeId) {
        let (store, offset) = (self.server(from).store.clone(), self.server(from).offset);
        let replica = self.server_mut(to);
        replica.load(env, net, store);
        (replica.copy_of, replica.offset) = (Some(from), offset);
        if mem::take(&mut replica.empty) {
            env.note(format!("{to} has synced"));
            self.edit().members[to.0].empty = false;
        }
        self.server_mut(from).acknowledge(env, net, to, offset);
    }

    pub(super) fn replicate(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        from: NodeId,
        offset: u64,
        change: &Change,
    ) {
        let sent = self.server(from).is_in_touch();
        let behind = |server: &&mut Server| server.copy_of == Some(from) && server.offset < offset;
        let mut reached = Vec::new();
        for replica in self.servers.iter_mut().filter(behind) {
            if sent && replica.is_in_touch() {
                replica.replay(env, net, change);
                replica.offset = offset;
                reached.push(replica.id);
            } else {
                replica.copy_of = None;
            }
        }
        reached.into_iter().for_each(|it| self.server_mut(from).acknowledge(env, net, it, offset));
    }

    pub(super) fn relay(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        from: NodeId,
        message: &Message,
    ) {
        let layout = &self.layout;
        let is_member = |node: NodeId| layout.members[node.0].standing != Standing::Removed;
        let sent = self.server(from).is_in_touch() && is_member(from);
        for server in self.servers.iter_mut().filter(|server| sent && server.id != from) {
            let reached = match layout.mode {
                Mode::Cluster => !message.sharded || layout.shard(server.id) == layout.shard(from),
                // Messages go only where writes do, so a replica's reach no other node.
                Mode::Standalone => server.copy_of == Some(from),
            };
            if reached && server.is_in_touch() && is_member(server.id) {
                server.deliver(env, net, message);
            }
        }
    }
}

/// Until addresses change, node `n` is at 10.0.0.`n`.
fn ip(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 0).to_bits() + number).into()
}
