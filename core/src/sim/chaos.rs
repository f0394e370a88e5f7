//! Faults that the seed picks.

use std::{future::poll_fn, mem, ops::Range, task::Poll, time::Duration};

use fastrand::Rng;

use super::model::{NodeId, PauseScope, Process, Version, World, between};
use super::{Node, Partition, Sim, Stranger, Task};
use crate::slot::Slot;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Crash,
    /// A crash that sends no reset.
    PowerCut,
    Freeze,
    Partition(Partition),
    Kill,
    Sever,
    StaleView,
    Relocation,
    Handover,
    Migration,
    Growth,
    Shrinkage,
    Stranger(Stranger),
    Reset,
    SlotlessNode,
    EmptyReplica,
    ExpiredAuth,
    DroppedFlow,
    Outage,
    Pause(PauseScope),
    /// It reaches `maxclients`.
    Full,
    /// A primary and perhaps a sentinel are cut off from the rest, and its successor then stalls.
    Split,
    /// A sentinel restarts knowing nothing.
    Amnesia,
}

/// Those that suit any deployment. Each is listed as often as it should come up.
const FAULTS: [Fault; 22] = [
    Fault::Crash,
    Fault::Crash,
    Fault::PowerCut,
    Fault::Freeze,
    Fault::Freeze,
    Fault::Partition(Partition::Requests),
    Fault::Partition(Partition::Replies),
    Fault::Partition(Partition::Clients),
    Fault::Partition(Partition::Peers),
    Fault::Partition(Partition::Everyone),
    Fault::Kill,
    Fault::Kill,
    Fault::Sever,
    Fault::StaleView,
    Fault::Relocation,
    Fault::Handover,
    Fault::Migration,
    Fault::Migration,
    Fault::Migration,
    Fault::Migration,
    Fault::Growth,
    Fault::Shrinkage,
];

impl Sim {
    /// Inflicts random faults for `span`: crashes, freezes, partitions, lost connections, stale views,
    /// new addresses, failovers, migrations, and nodes that come and go, overlapping as they fall.
    ///
    /// It then mends what service needs, and waits for the deployment to [`settle`](Self::settle).
    /// A primary that has been replaced may stay dead, frozen or cut off.
    pub async fn chaos(&self, span: Duration) {
        let longest_pause = pick(&mut self.rng(), &[300, 1000, 3000]);
        self.chaos_with(span, &[], Duration::from_millis(longest_pause)).await;
    }

    /// Like [`chaos`](Self::chaos), with the `extra` faults sure to be among those in play, and no
    /// more than `longest_pause` from one fault to the next.
    pub(super) async fn chaos_with(
        &self,
        span: Duration,
        extra: &[Fault],
        longest_pause: Duration,
    ) {
        let mut rng = self.rng();
        // A run with a few kinds of fault goes deeper into each than one with all of them.
        let mut menu: Vec<_> = (0..rng.u32(1..=8)).map(|_| pick(&mut rng, &FAULTS)).collect();
        menu.extend(extra.repeat(2));
        let end = self.elapsed().saturating_add(span);
        let mut outages: Vec<Task<()>> = Vec::new();
        loop {
            let pause = between(&mut rng, Duration::from_millis(1)..longest_pause);
            self.sleep(pause.min(end - self.elapsed())).await;
            if self.elapsed() >= end {
                break;
            }
            let fault = pick(&mut rng, &menu);
            outages.push(self.spawn(Outage { sim: self.clone(), rng: rng.fork(), end }.run(fault)));
        }
        for outage in outages {
            outage.await;
        }
        self.settle().await;
    }
}

/// One fault, from its start until it is mended.
struct Outage {
    sim: Sim,
    rng: Rng,
    /// When all faults must be over.
    end: Duration,
}

impl Outage {
    async fn run(mut self, fault: Fault) {
        self.ambush(Duration::from_millis(300)).await;
        let node = self.victim();
        match fault {
            Fault::Crash => node.crash(),
            Fault::PowerCut => {
                node.partition(Partition::Everyone);
                node.crash();
            }
            Fault::Freeze => node.freeze(),
            Fault::Partition(partition) => node.partition(partition),
            Fault::Kill => return node.kill_connections(),
            Fault::Sever => return node.sever_connections(),
            Fault::StaleView => return node.delay_gossip(self.length()),
            Fault::Relocation => return node.change_address(),
            Fault::Handover => return self.hand_over(&node),
            Fault::Migration => return self.migrate(None).await,
            Fault::Growth => return self.grow(&node).await,
            Fault::Shrinkage if self.is_dispensable(&node) => return node.remove(),
            Fault::Reset if self.is_dispensable(&node) && self.is_fit(node.id) => {
                return node.reset();
            }
            Fault::Shrinkage | Fault::Reset => return,
            Fault::Stranger(stranger) => _ = node.lose_address_to(stranger),
            Fault::SlotlessNode => return drop(self.sim.add_primary()),
            Fault::EmptyReplica => return self.wipe(&node),
            Fault::ExpiredAuth => return node.expire_auth(),
            Fault::DroppedFlow => return node.sever_last_connection(),
            Fault::Outage if self.sim.with(|world| world.is_partitioned(node.id)) => return,
            Fault::Outage => return node.outage(self.length()).await,
            Fault::Pause(_) | Fault::Full if self.sim.sentinels().contains(&node) => return,
            Fault::Pause(scope) => return node.pause(scope, self.length()),
            Fault::Full => return self.fill(&node).await,
            Fault::Split => return self.split(&node).await,
            Fault::Amnesia => {
                let sentinel = pick(&mut self.rng, &self.sim.sentinels());
                return sentinel.restart_empty(self.length());
            }
        }
        let (length, was_primary) = (self.length(), node.is_primary());
        self.sim.sleep(length).await;
        let (process, present) = self.sim.with(|world| {
            let present = world.fleet.layout.nodes().any(|id| id == node.id);
            (world.fleet.server(node.id).process, present)
        });
        let replaced = was_primary && !node.is_primary();
        // One that its peers can still reach may be promoted again, so clients must reach it too.
        let electable = matches!(
            fault,
            Fault::Partition(Partition::Requests | Partition::Replies | Partition::Clients)
        );
        // With no cluster or sentinel to ask, a client cannot choose between two primaries.
        let rival = fault == Fault::Partition(Partition::Peers) && !self.is_supervised();
        if !present || replaced && !self.is_fit(node.id) && self.rng.bool() && !electable && !rival
        {
            return;
        }
        if self.sim.with(|world| world.is_partitioned(node.id)) {
            node.heal();
        }
        match process {
            Process::Down => node.restart(millis(&mut self.rng, 0..800)),
            Process::Frozen => node.thaw(),
            Process::Running => {}
        }
    }

    /// Waits, for `limit` at most, until a command is somewhere on its round trip. A fault that
    /// fell at any moment alike would seldom meet one.
    async fn ambush(&mut self, limit: Duration) {
        let mut armed = false;
        let tripwire = poll_fn(|cx| match mem::replace(&mut armed, true) {
            true => Poll::Ready(()),
            false => {
                self.sim.with(|world| world.env.tripwires.push(cx.waker().clone()));
                Poll::Pending
            }
        });
        self.sim.timeout(limit, tripwire).await;
        let latency = self.sim.with(|world| world.env.conditions.latency);
        self.sim.sleep(between(&mut self.rng, Duration::ZERO..4 * latency)).await;
    }

    /// As often as not, the node that was last sent a key.
    fn victim(&mut self) -> Node {
        let victim = self.sim.with(|World { env, fleet, .. }| {
            let nodes: Vec<_> = fleet.layout.nodes().collect();
            let last = env.log.requests.iter().rfind(|request| request.key().is_some());
            let busy = last.map(|request| env.log.link(request.link).node);
            busy.filter(|node| nodes.contains(node) && self.rng.bool())
                .unwrap_or_else(|| pick(&mut self.rng, &nodes))
        });
        Node::new(&self.sim, victim)
    }

    /// A blip, a scare, or long enough for a failover and for deadlines to pass.
    fn length(&mut self) -> Duration {
        let range = pick(&mut self.rng, &[1..100, 100..2000, 2000..4000, 2000..8000]);
        millis(&mut self.rng, range).min(self.end.saturating_sub(self.sim.elapsed()))
    }

    async fn wait(&mut self) {
        let length = self.length();
        self.sim.sleep(length).await;
    }

    fn is_fit(&self, node: NodeId) -> bool {
        self.sim.with(|world| {
            let server = world.fleet.server(node);
            server.is_in_touch() && !server.is_loading(world.env.clock.now())
        })
    }

    /// Whether clients can learn of nodes that they were not given.
    fn is_supervised(&self) -> bool {
        self.sim.is_cluster() || !self.sim.sentinels().is_empty()
    }

    /// The first of `nodes` that is a replica which could take over now.
    fn candidate(&self, nodes: impl IntoIterator<Item = Node>) -> Option<Node> {
        nodes.into_iter().find(|node| {
            self.sim.with(|world| world.fleet.is_candidate(node.id, world.env.clock.now()))
        })
    }

    fn hand_over(&mut self, primary: &Node) {
        if let Some(replica) = self.candidate(primary.replicas())
            && self.is_fit(primary.id)
        {
            replica.promote();
        }
    }

    /// Leaves a server room for a few more connections at most, for a while.
    async fn fill(&mut self, node: &Node) {
        let clients = self.sim.with(|world| world.fleet.server(node.id).clients());
        node.limit_connections(Some(clients + self.rng.usize(..3)));
        self.wait().await;
        node.limit_connections(None);
    }

    /// Leaves clients with two primaries to choose from, of which the true one is slow to answer.
    async fn split(&mut self, primary: &Node) {
        let Some(successor) = self.candidate(primary.replicas()) else { return };
        let sentinel = self.rng.choice(self.sim.sentinels());
        let minority = Vec::from_iter(sentinel.into_iter().chain([primary.clone()]));
        minority.iter().for_each(|node| node.partition(Partition::Peers));
        let pause = millis(&mut self.rng, 0..500);
        self.sim.sleep(pause).await;
        if self.candidate(primary.replicas()).is_some_and(|it| it == successor) {
            successor.take_over();
            self.wait().await;
            if self.rng.bool() {
                successor.pause(PauseScope::All, self.length());
            }
        }
        self.wait().await;
        minority.iter().for_each(Node::heal);
    }

    async fn grow(&mut self, node: &Node) {
        if self.sim.is_cluster() && self.rng.bool() {
            let primary = self.sim.add_primary();
            self.migrate(Some(primary.id)).await;
        } else if node.is_primary() && self.is_supervised() {
            node.add_replica();
        }
    }

    /// Restarts `node` empty if it is a replica, or else one of its replicas.
    fn wipe(&mut self, node: &Node) {
        if let Some(replica) = self.candidate(node.replicas().into_iter().chain([node.clone()])) {
            replica.restart_empty(self.length());
        }
    }

    fn is_dispensable(&self, node: &Node) -> bool {
        let layout = self.sim.with(|world| world.fleet.layout.clone());
        let primaries: Vec<_> = layout.primaries().collect();
        match layout.leader(node.id) {
            Some(leader) if leader != node.id => true,
            Some(_) => primaries.len() > 2 && primaries.iter().all(|&node| self.is_fit(node)),
            None => false,
        }
    }

    /// Moves a slot that clients are using: at once, or key by key, pausing while either end is unfit.
    async fn migrate(&mut self, target: Option<NodeId>) {
        let (layout, slot) = self.sim.with(|World { env, fleet, .. }| {
            let recent = env.log.requests.iter().rev().filter_map(|request| request.key());
            let slots: Vec<_> = recent.take(4).map(Slot::of).collect();
            (fleet.layout.clone(), self.rng.choice(slots))
        });
        let Some(slot) = slot.filter(|&slot| layout.destination(slot).is_none()) else { return };
        let source = layout.primary(layout.owner(slot));
        let others: Vec<_> = layout.primaries().filter(|&node| node != source).collect();
        let target = target.or(self.rng.choice(others));
        let fit = |&target: &NodeId| self.is_fit(source) && self.is_fit(target);
        let Some(shard) = target.filter(fit).and_then(|target| layout.shard(target)) else {
            return;
        };
        let version = self.sim.with(|world| world.env.conditions.version);
        if version == Version::Valkey9_1 && self.rng.bool() {
            return self.sim.with(|World { env, net, fleet, .. }| {
                fleet.move_atomically(env, net, slot, shard)
            });
        }
        self.sim.with(|World { env, net, fleet, .. }| fleet.begin_move(env, net, slot, shard));

        let longest_pause = pick(&mut self.rng, &[3, 50, 600]);
        loop {
            let pause = millis(&mut self.rng, 0..longest_pause);
            self.sim.sleep(pause).await;
            self.ambush(pause).await;
            let ours = |world: &mut World| world.fleet.layout.destination(slot) == Some(shard);
            let ends = self.sim.with(|world| ours(world).then(|| world.fleet.ends(slot))?);
            let Some(ends) = ends else { return };
            if !ends.iter().all(|&node| self.is_fit(node)) {
                self.sim.sleep(Duration::from_millis(200)).await;
                continue;
            }
            self.sim.with(|World { env, net, fleet, .. }| {
                match self.rng.choice(fleet.keys_to_move(slot)) {
                    Some(key) if env.clock.now() < self.end => fleet.move_key(env, net, key),
                    _ => fleet.finish_move(env, net, slot),
                }
            });
        }
    }
}

pub(super) fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.u32(..choices.len() as u32) as usize].clone()
}

pub(super) fn millis(rng: &mut Rng, range: Range<u64>) -> Duration {
    between(rng, Duration::from_millis(range.start)..Duration::from_millis(range.end))
}
