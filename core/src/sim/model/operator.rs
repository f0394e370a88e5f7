//! What an operator does: adding, restarting and removing nodes, and migrating slots.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use super::layout::{Layout, Member, Standing};
use super::server::Server;
use super::{Env, Fleet, Network, NodeId, Process, ShardId};
use crate::slot::Slot;

impl Fleet {
    /// Adds a replica to `shard`, or else a primary with no slots.
    pub(crate) fn add(&mut self, env: &mut Env, shard: Option<ShardId>) -> NodeId {
        let (node, ip) = (NodeId(self.servers.len()), self.fresh_ip());
        let layout = self.edit();
        match shard {
            Some(shard) => {
                env.note(format!("{node} joins as a replica of {}", layout.primary(shard)))
            }
            None => env.note(format!("{node} joins as a primary")),
        }
        let shard = shard.unwrap_or_else(|| {
            layout.primaries.push(node);
            ShardId(layout.primaries.len() - 1)
        });
        layout.members.push(Member::new(ip, Some(shard)));
        self.servers.push(Server::new(node, self.layout.clone()));
        node
    }

    /// Starts a node again. If its address has been taken meanwhile, it gets a new one.
    pub(crate) fn restart(&mut self, env: &mut Env, net: &mut Network, node: NodeId) {
        self.server_mut(node).set_process(env, net, Process::Down);
        self.server_mut(node).set_process(env, net, Process::Running);
        if self.layout.has_sentinels() {
            self.edit().members[node.0].boots = self.server(node).boots;
        }
        if self.at(self.layout.address(node).ip()) != Some(node) {
            self.relocate(env, net, node);
        }
    }

    /// Takes a replica's data away. Its primary waits for half of `sync`, and sends for the rest.
    pub(crate) fn wipe(&mut self, env: &mut Env, net: &mut Network, node: NodeId, sync: Duration) {
        self.edit().members[node.0].empty = true;
        self.tell(env, net, node);
        let (server, now) = (self.server_mut(node), env.clock.now());
        server.load(env, net, Default::default());
        (server.empty, server.offset, server.loading_until) = (true, 0, now);
        server.transfer = now.saturating_add(sync / 2)..now.saturating_add(sync);
    }

    /// Leaves a sentinel with the settings that it first had, and no news for `span`.
    pub(crate) fn forget(&mut self, env: &Env, sentinel: NodeId, span: Duration) {
        let first =
            Layout { version: 0, epoch: 0, primaries: vec![NodeId(0)], ..self.edit().clone() };
        let server = self.server_mut(sentinel);
        (server.view, server.deaf_until) = (Arc::new(first), env.clock.now().saturating_add(span));
    }

    /// Makes the others forget a node. A primary leaves its slots, keys and replicas to `heir`.
    pub(crate) fn remove(&mut self, env: &mut Env, net: &mut Network, node: NodeId, heir: NodeId) {
        if self.layout.is_primary(node)
            && let (Some(from), Some(to)) = (self.layout.shard(node), self.layout.shard(heir))
        {
            for (slot, destination) in self.layout.moves.clone() {
                if destination == from || self.layout.owner(slot) == from {
                    self.finish_move(env, net, slot);
                }
            }
            env.note(format!("{node} leaves its slots to {heir}"));
            for key in self.server(node).store.keys().cloned().collect::<Vec<_>>() {
                self.transfer(env, net, key, node, heir);
            }
            let layout = self.edit();
            layout.merge(from, to);
            let orphans = layout.members.iter_mut().filter(|member| member.shard == Some(from));
            orphans.for_each(|member| member.shard = Some(to));
            self.tell(env, net, heir);
        }
        env.note(format!("{node} is removed"));
        env.log.changes.push((env.clock.stamp(), node));
        env.log.faults.push((env.clock.stamp(), node));
        self.edit().members[node.0].standing = Standing::Removed;
    }

    /// Gives a node a new address. Nothing answers at the old one.
    pub(crate) fn relocate(&mut self, env: &mut Env, net: &mut Network, node: NodeId) {
        let ip = self.fresh_ip();
        env.note(format!("{node} moves to {ip}"));
        self.edit().members[node.0].ip = ip;
        net.sever(env, node);
        env.log.relocations += 1;
        env.log.changes.push((env.clock.stamp(), node));
        env.log.faults.push((env.clock.stamp(), node));
        self.server_mut(node).drop_clients(env, net);
        self.tell(env, net, node);
    }

    /// The primaries that a migrating slot is leaving and going to.
    pub(crate) fn ends(&self, slot: Slot) -> Option<[NodeId; 2]> {
        let shards = [self.layout.owner(slot), self.layout.destination(slot)?];
        Some(shards.map(|shard| self.layout.primary(shard)))
    }

    pub(crate) fn begin_move(&mut self, env: &mut Env, net: &mut Network, slot: Slot, to: ShardId) {
        self.edit().moves.push((slot, to));
        let Some([source, target]) = self.ends(slot) else { return };
        env.note(format!("slot {slot} begins to move from {source} to {target}"));
        self.tell(env, net, target);
        self.tell(env, net, source);
    }

    /// The keys of a migrating slot that have yet to move.
    pub(crate) fn keys_to_move(&self, slot: Slot) -> Vec<Bytes> {
        let Some([source, _]) = self.ends(slot) else { return Vec::new() };
        self.server(source).store.keys().filter(|key| Slot::of(key) == slot).cloned().collect()
    }

    pub(crate) fn move_key(&mut self, env: &mut Env, net: &mut Network, key: Bytes) {
        if let Some([source, target]) = self.ends(Slot::of(&key)) {
            env.note(format!("{} moves to {target}", key.escape_ascii()));
            self.transfer(env, net, key, source, target);
        }
    }

    /// Moves the remaining keys and the slot. Only the target knows at once.
    pub(crate) fn finish_move(&mut self, env: &mut Env, net: &mut Network, slot: Slot) {
        let (Some([source, target]), Some(to)) = (self.ends(slot), self.layout.destination(slot))
        else {
            return;
        };
        for key in self.keys_to_move(slot) {
            self.transfer(env, net, key, source, target);
        }
        env.note(format!("slot {slot} now belongs to {target}"));
        env.log.changes.extend([source, target].map(|node| (env.clock.stamp(), node)));
        self.edit().assign(slot, to);
        self.tell(env, net, target);
    }

    /// Moves a slot and its keys in one step, so that no client is ever told `ASK`.
    pub(crate) fn move_atomically(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        slot: Slot,
        to: ShardId,
    ) {
        self.edit().moves.push((slot, to));
        let Some([source, _]) = self.ends(slot) else { return };
        self.finish_move(env, net, slot);
        self.tell(env, net, source);
    }

    fn transfer(&mut self, env: &mut Env, net: &mut Network, key: Bytes, from: NodeId, to: NodeId) {
        let Some(entry) = self.server_mut(from).put(env, net, key.clone(), None) else { return };
        env.log.transfers.push((env.clock.stamp(), key.clone()));
        // A failover can bring back a key that had already moved, and it then moves over itself.
        if self.server_mut(to).put(env, net, key.clone(), Some(entry)).is_some() {
            env.log.discards.push((env.clock.stamp(), key));
        }
    }
}
