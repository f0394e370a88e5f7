//! What a scenario can do to a node.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;

use super::Sim;
use super::model::{Direction, Mode, NodeId, PauseScope, Process, Request, ShardId, World};
use crate::slot::Slot;
use crate::{Address, Command};

/// A model server or sentinel.
///
/// Its peers mark it as failed after 1.5 s without contact, if a majority of the primaries or
/// sentinels is left. A replica takes its place about half a second later.
#[derive(Clone)]
pub struct Node {
    sim: Sim,
    pub(super) id: NodeId,
}

/// Which of a node's packets are lost. TCP sends them again once the partition heals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Partition {
    /// Those from clients.
    Requests,
    /// Those to clients. Commands still run.
    Replies,
    /// Those from and to clients. Its peers see nothing wrong.
    Clients,
    /// Those from and to other nodes. Clients can go on writing to it, in vain.
    Peers,
    /// All of them.
    Everyone,
}

/// A server that has nothing to do with the deployment. See [`Node::lose_address_to`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stranger {
    /// A primary of another cluster. It has the first half of the slots, and redirects the rest.
    ClusterNode,
    /// A primary that is not in cluster mode, and takes any key.
    Server,
}

impl Node {
    pub(super) fn new(sim: &Sim, id: NodeId) -> Self {
        Self { sim: sim.clone(), id }
    }

    /// The address that it announces.
    pub fn address(&self) -> Address {
        self.sim.with(|world| world.fleet.layout.address(self.id)).into()
    }

    /// Whether it is its shard's primary, whatever it believes.
    pub fn is_primary(&self) -> bool {
        self.sim.with(|world| world.fleet.layout.is_primary(self.id))
    }

    /// Its replicas, up or not.
    pub fn replicas(&self) -> Vec<Self> {
        self.sim.select(|world| world.fleet.layout.replicas(self.id).collect())
    }

    /// How often it has run a command that starts as `command` does.
    pub fn executed(&self, command: &Command) -> usize {
        self.sim.count(command, |request, node| node == self.id && request.run().is_some())
    }

    /// Kills the process. Its connections are reset, and new ones are refused.
    pub fn crash(&self) {
        self.act("crashes", |world| self.set_process(world, Process::Down));
    }

    /// Starts it again with its data, killing it first if need be. It answers `LOADING` for the
    /// time given.
    pub fn restart(&self, loading: Duration) {
        self.act(format_args!("restarts, and loads for {loading:.0?}"), |world| {
            world.fleet.restart(&mut world.env, &mut world.net, self.id);
            let until = world.env.clock.now().saturating_add(loading);
            world.fleet.server_mut(self.id).loading_until = until;
        });
    }

    /// Starts this replica again with no data. It serves reads, of nothing, until it has a copy of its
    /// primary, which takes `sync` at least.
    ///
    /// A sentinel starts with the settings that it first had, and so names the first primary at epoch 0
    /// until it hears from the others, after `sync`.
    ///
    /// # Panics
    ///
    /// If it is a primary.
    pub fn restart_empty(&self, sync: Duration) {
        let is_sentinel = self.sim.sentinels().contains(self);
        if !is_sentinel {
            self.assert_replica();
        }
        let what = format!("restarts empty, and takes {sync:.0?} to sync");
        self.act(what, |World { env, net, fleet, .. }| {
            fleet.restart(env, net, self.id);
            match is_sentinel {
                true => fleet.forget(env, self.id, sync),
                false => fleet.wipe(env, net, self.id, sync),
            }
        });
    }

    /// Stops the process, as `SIGSTOP` does. Connections stay open, and new ones are accepted.
    pub fn freeze(&self) {
        self.switch("freezes", Process::Running, Process::Frozen);
    }

    /// Lets a frozen process go on. It runs what it was sent before it hears any news.
    pub fn thaw(&self) {
        self.switch("thaws", Process::Frozen, Process::Running);
    }

    /// Holds back writes, scripts and messages for `span`, as `CLIENT PAUSE WRITE` does.
    pub fn pause_writes(&self, span: Duration) {
        self.pause(PauseScope::Writes, span);
    }

    pub(super) fn pause(&self, scope: PauseScope, span: Duration) {
        let what = if scope == PauseScope::All { "every command" } else { "writes" };
        self.act(format_args!("pauses {what} for {span:.0?}"), |World { env, fleet, .. }| {
            fleet.server_mut(self.id).pause(env, scope, span);
        });
    }

    /// Turns new connections away while it has `most`, as `maxclients` does. `None` lifts the limit.
    pub fn limit_connections(&self, most: Option<usize>) {
        let what = most.map_or("any number of".into(), |most| format!("at most {most}"));
        self.act(format_args!("takes {what} connections"), |world| {
            world.fleet.server_mut(self.id).max_clients = most.unwrap_or(usize::MAX);
        });
    }

    /// Loses some of its packets until [`heal`](Self::heal) is called.
    pub fn partition(&self, partition: Partition) {
        use Direction::{ToClient, ToNode};
        let (what, ways, isolated): (_, &[_], _) = match partition {
            Partition::Requests => ("stops receiving from clients", &[ToNode], false),
            Partition::Replies => ("stops reaching clients", &[ToClient], false),
            Partition::Clients => ("is cut off from clients", &[ToNode, ToClient], false),
            Partition::Peers => ("is cut off from its peers", &[], true),
            Partition::Everyone => ("is cut off from everyone", &[ToNode, ToClient], true),
        };
        self.act(what, |world| {
            ways.iter().for_each(|&way| world.net.block(self.id, way));
            if isolated {
                world.fleet.server_mut(self.id).set_isolated(&world.env, true);
            }
        });
    }

    /// Ends its partitions.
    pub fn heal(&self) {
        self.act("is reachable again", |World { env, net, fleet, .. }| {
            net.unblock(env, self.id, false);
            fleet.server_mut(self.id).set_isolated(env, false);
        });
    }

    /// Closes its connections, as `CLIENT KILL` does. Replies on their way may be cut short.
    pub fn kill_connections(&self) {
        self.act("kills its connections", |World { env, net, fleet, .. }| {
            fleet.server_mut(self.id).drop_clients(env, net);
        });
    }

    /// Makes its connections go silent for good, as a NAT that forgets them does. New ones work.
    pub fn sever_connections(&self) {
        self.act("has its connections silently severed", |world| {
            world.net.sever(&mut world.env, self.id)
        });
    }

    /// Like [`sever_connections`](Self::sever_connections), for the one that last brought it a key.
    pub fn sever_last_connection(&self) {
        self.act("has its last used connection silently severed", |World { env, net, .. }| {
            let is_own =
                |it: &&Request| it.key().is_some() && env.log.link(it.link).node == self.id;
            if let Some(link) = env.log.requests.iter().rfind(is_own).map(|it| it.link) {
                net.sever_link(env, link);
            }
        });
    }

    /// Loses all its packets from and to clients for `span`. Unlike after [`heal`](Self::heal), what was
    /// lost then waits for TCP's retransmission timer, which has been doubling from 200 ms.
    pub async fn outage(&self, span: Duration) {
        self.partition(Partition::Clients);
        self.sim.sleep(span).await;
        // It has been cut off from everyone meanwhile, which lasts until it is healed.
        if self.sim.with(|world| world.is_isolated(self.id)) {
            return;
        }
        self.act("is reachable again, once TCP retransmits", |World { env, net, .. }| {
            net.unblock(env, self.id, true)
        });
    }

    /// Makes its open connections answer `NOAUTH` until they authenticate again. New ones work.
    pub fn expire_auth(&self) {
        self.act("lets its connections' authentication lapse", |world| {
            world.fleet.server_mut(self.id).expire_auth();
        });
    }

    /// Keeps gossip from it for `span`, so that its slot map and its redirects go stale.
    pub fn delay_gossip(&self, span: Duration) {
        self.act(format_args!("hears no gossip for {span:.0?}"), |world| {
            world.fleet.server_mut(self.id).deaf_until = world.env.clock.now().saturating_add(span);
        });
    }

    /// Gives it a new IP address. Its connections and its old address go silent.
    pub fn change_address(&self) {
        self.sim.with(|World { env, net, fleet, .. }| fleet.relocate(env, net, self.id));
    }

    /// Kills it, and starts a stranger at its IP address, which is returned. Host names do not lead
    /// there. If it is [restarted](Self::restart), it gets a new address.
    pub fn lose_address_to(&self, stranger: Stranger) -> Self {
        let mode = match stranger {
            Stranger::ClusterNode => Mode::Cluster,
            Stranger::Server => Mode::Standalone,
        };
        self.crash();
        let id = self.sim.with(|world| world.fleet.add_stranger(&mut world.env, self.id, mode));
        Self::new(&self.sim, id)
    }

    /// Makes this replica the primary, in a planned failover. It first gets every write so far.
    ///
    /// # Panics
    ///
    /// If it is not a replica.
    pub fn promote(&self) {
        self.assert_replica();
        self.sim.with(|World { env, net, fleet, .. }| fleet.hand_over(env, net, self.id));
    }

    /// Makes this replica the primary at once, with the data that it has, as `CLUSTER FAILOVER
    /// TAKEOVER` does. Its primary goes on taking writes until it hears.
    ///
    /// # Panics
    ///
    /// If it is not a replica.
    pub fn take_over(&self) {
        self.assert_replica();
        self.sim.with(|World { env, net, fleet, .. }| fleet.take_over(env, net, self.id));
    }

    /// Adds a replica to its shard.
    ///
    /// # Panics
    ///
    /// If it is a sentinel.
    pub fn add_replica(&self) -> Self {
        let shard = self.sim.with(|world| world.fleet.layout.shard(self.id));
        assert!(shard.is_some(), "{self:?} is a sentinel, which has no replicas");
        let id = self.sim.with(|world| world.fleet.add(&mut world.env, shard));
        // It could not have confirmed the writes that were waiting before it came.
        self.sim.with(|world| world.fleet.server_mut(id).troubled = true);
        Self::new(&self.sim, id)
    }

    /// Takes it out of the deployment and shuts it down. A primary first leaves its slots, keys
    /// and replicas to the first of the other primaries.
    ///
    /// # Panics
    ///
    /// If it is the only primary.
    pub fn remove(&self) {
        self.leave();
        self.sim.with(|world| self.set_process(world, Process::Down));
    }

    /// Like [`remove`](Self::remove), but it is reset and left running, as `redis-cli --cluster
    /// del-node` leaves it. It keeps its id and its connections, and has no peers, slots or keys.
    ///
    /// # Panics
    ///
    /// If this is not a cluster, or it is the only primary.
    pub fn reset(&self) {
        assert!(self.sim.is_cluster(), "only a cluster's node can be reset");
        self.leave();
        self.sim.with(|World { env, net, fleet, .. }| fleet.reset(env, net, self.id));
    }

    fn leave(&self) {
        let heir = self.sim.with(|world| world.fleet.layout.primaries().find(|&id| id != self.id));
        let Some(heir) = heir else { panic!("{self:?} is the only primary") };
        self.sim.with(|World { env, net, fleet, .. }| fleet.remove(env, net, self.id, heir));
    }

    /// Begins to move the slot of `key` to this primary. Its owner now answers `ASK` for the keys
    /// that it lacks.
    ///
    /// # Panics
    ///
    /// If this is not a primary, or owns the slot, or the slot is already moving.
    pub fn import(&self, key: impl AsRef<[u8]>) -> Migration {
        let slot = Slot::of(key);
        let shard = self.shard_to_import(slot);
        self.sim.with(|World { env, net, fleet, .. }| fleet.begin_move(env, net, slot, shard));
        Migration { sim: self.sim.clone(), slot }
    }

    /// Takes the slot of `key` and all its keys in one step, as an atomic slot migration does.
    ///
    /// # Panics
    ///
    /// As for [`import`](Self::import).
    pub fn import_atomically(&self, key: impl AsRef<[u8]>) {
        let slot = Slot::of(key);
        let shard = self.shard_to_import(slot);
        self.sim.with(|World { env, net, fleet, .. }| fleet.move_atomically(env, net, slot, shard));
    }

    fn shard_to_import(&self, slot: Slot) -> ShardId {
        let layout = self.sim.with(|world| world.fleet.layout.clone());
        let shard = layout.shard(self.id).filter(|_| layout.is_primary(self.id));
        let Some(shard) = shard else { panic!("{self:?} is not a primary") };
        assert!(layout.owner(slot) != shard, "{self:?} already owns slot {slot}");
        assert!(layout.destination(slot).is_none(), "slot {slot} is already moving");
        shard
    }

    fn assert_replica(&self) {
        let leader = self.sim.with(|world| world.fleet.layout.leader(self.id));
        assert!(leader.is_some_and(|leader| leader != self.id), "{self:?} is not a replica");
    }

    fn act(&self, what: impl fmt::Display, fault: impl FnOnce(&mut World)) {
        self.sim.with(|world| {
            world.env.note(format!("{} {what}", self.id));
            world.env.log.faults.push((world.env.clock.stamp(), self.id));
            world.fleet.server_mut(self.id).troubled = true;
            fault(world);
        });
    }

    fn switch(&self, what: &str, from: Process, to: Process) {
        if self.sim.with(|world| world.fleet.server(self.id).process) == from {
            self.act(what, |world| self.set_process(world, to));
        }
    }

    fn set_process(&self, World { env, net, fleet, .. }: &mut World, process: Process) {
        fleet.server_mut(self.id).set_process(env, net, process);
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id && Arc::ptr_eq(&self.sim.shared, &other.sim.shared)
    }
}

impl Eq for Node {}

/// Its name in the timeline. With `.sim` added, that is also a host name for it.
impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.id, f)
    }
}

/// A slot on its way from one primary to another. Start one with [`Node::import`].
#[derive(Debug)]
#[must_use = "the slot stays half moved until `finish` is called"]
pub struct Migration {
    sim: Sim,
    slot: Slot,
}

impl Migration {
    /// Moves one key, if it exists.
    ///
    /// # Panics
    ///
    /// If it belongs to another slot.
    pub fn move_key(&self, key: impl AsRef<[u8]>) {
        let key = Bytes::copy_from_slice(key.as_ref());
        assert!(Slot::of(&key) == self.slot, "{key:?} is not in slot {}", self.slot);
        self.sim.with(|World { env, net, fleet, .. }| fleet.move_key(env, net, key));
    }

    /// Moves the remaining keys, and the slot. Both ends know at once; the rest hear by gossip.
    pub fn finish(self) {
        self.sim.with(|World { env, net, fleet, .. }| {
            if let Some([source, _]) = fleet.ends(self.slot) {
                fleet.finish_move(env, net, self.slot);
                fleet.tell(env, net, source);
            }
        });
    }
}
