//! A real cluster.

mod form;
mod migration;
mod slot;
mod view;

use std::sync::Mutex;
use std::time::{Duration, Instant};

pub use form::ClusterShape;
pub use migration::Migration;
pub use slot::{SLOTS, key_in_slot, slot_of};

use crate::{Builder, Certificates, Reply, Server, lock, wait_for, wait_until};

/// A cluster of server processes.
///
/// Nodes are numbered with the first primaries first, sharing the slots evenly and in order.
/// Questions about roles and owners are put to the nodes each time, and killed or frozen nodes
/// are passed over.
#[derive(Debug)]
pub struct Cluster {
    nodes: Mutex<Vec<Server>>,
    builder: Builder<ClusterShape>,
}

impl Cluster {
    /// Starts `primaries` primaries with `replicas` replicas each.
    pub fn start(primaries: usize, replicas: usize) -> Self {
        Self::builder(primaries, replicas).start()
    }

    /// Describes such a cluster with other options.
    pub fn builder(primaries: usize, replicas: usize) -> Builder<ClusterShape> {
        Builder::new(ClusterShape::new(primaries, replicas))
    }

    /// A URL whose only seed is node 0.
    pub fn url(&self) -> String {
        self.node(0).url()
    }

    /// A URL with every node as a seed.
    pub fn url_with_all_seeds(&self) -> String {
        let others = self.nodes().into_iter().skip(1);
        others.fold(self.url(), |url, node| format!("{url},{}", node.addr()))
    }

    /// The nodes' certificates. Panics if they do not speak TLS.
    #[track_caller]
    pub fn certificates(&self) -> &Certificates {
        self.builder.options.certificates.as_ref().expect("this cluster does not speak TLS")
    }
}

/// Who is who.
impl Cluster {
    /// The node with this index.
    #[track_caller]
    pub fn node(&self, index: usize) -> Server {
        self.nodes()[index].clone()
    }

    /// Every node, up or not.
    pub fn nodes(&self) -> Vec<Server> {
        lock(&self.nodes).clone()
    }

    /// The nodes that are up.
    pub fn live_nodes(&self) -> Vec<Server> {
        self.nodes().into_iter().filter(Server::is_up).collect()
    }

    /// The primaries that are up.
    pub fn primaries(&self) -> Vec<Server> {
        self.nodes().into_iter().filter(Server::is_primary).collect()
    }

    /// The replicas that are up.
    pub fn replicas(&self) -> Vec<Server> {
        self.live_nodes().into_iter().filter(|node| !node.is_primary()).collect()
    }

    /// The replicas of `primary` that are up, whether or not it is.
    pub fn replicas_of(&self, primary: &Server) -> Vec<Server> {
        let follows = |node: &Server| {
            node.info_field("master_port").is_some_and(|port| port == primary.port().to_string())
        };
        self.nodes().into_iter().filter(follows).collect()
    }

    /// The first replica of `primary`.
    #[track_caller]
    pub fn replica_of(&self, primary: &Server) -> Server {
        self.replicas_of(primary).into_iter().next().expect("that node has no live replica")
    }

    /// The primary that owns `key`, once a live one does.
    #[track_caller]
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Server {
        self.owner_of_slot(slot_of(key))
    }

    /// The primary that owns `slot`, once exactly one live node claims it.
    #[track_caller]
    pub fn owner_of_slot(&self, slot: u16) -> Server {
        wait_for(&format!("one live node owns slot {slot}"), || {
            let mut nodes = self.nodes();
            nodes.retain(|node| view::myself(node).is_some_and(|me| me.owns(slot)));
            nodes.pop().filter(|_| nodes.is_empty())
        })
    }

    /// The slots that `node` claims; none if it is down.
    pub fn slots_of(&self, node: &Server) -> Vec<u16> {
        view::myself(node).into_iter().flat_map(|me| me.slots).flatten().collect()
    }

    /// A key that `primary` owns, of the form `name:<number>`.
    #[track_caller]
    pub fn key_on(&self, primary: &Server, name: &str) -> String {
        let me = view::myself(primary).expect("that node is down");
        let mut keys = (0..1_000_000).map(|number| format!("{name}:{number}"));
        keys.find(|key| me.owns(slot_of(key))).expect("that node owns no such key")
    }

    /// The cluster's id for `node`.
    pub fn id_of(&self, node: &Server) -> String {
        view::id(node)
    }
}

/// Commands and statistics.
impl Cluster {
    /// Runs a line of words on the owner of its second word. Panics on an error reply.
    #[track_caller]
    pub fn run(&self, line: impl AsRef<str>) -> Reply {
        let key = line.as_ref().split_whitespace().nth(1).expect("the command has no key");
        self.owner(key).run(&line)
    }

    /// Runs a line of words on every live node.
    pub fn run_everywhere(&self, line: impl AsRef<str>) -> Vec<Reply> {
        self.live_nodes().iter().map(|node| node.run(&line)).collect()
    }

    /// [`Server::calls`], summed over the live nodes.
    pub fn calls(&self, command: &str) -> u64 {
        self.live_nodes().iter().map(|node| node.calls(command)).sum()
    }

    /// [`Server::errors`], summed over the live nodes.
    pub fn errors(&self, code: &str) -> u64 {
        self.live_nodes().iter().map(|node| node.errors(code)).sum()
    }

    /// Zeroes the live nodes' statistics.
    pub fn reset_stats(&self) {
        self.live_nodes().iter().for_each(Server::reset_stats);
    }

    /// [`Server::kill_clients`] on every live node.
    pub fn kill_clients(&self) -> u64 {
        self.live_nodes().iter().map(Server::kill_clients).sum()
    }
}

/// Failover and settling.
impl Cluster {
    /// Promotes `replica` with `CLUSTER FAILOVER` and waits until the cluster has settled.
    #[track_caller]
    pub fn failover(&self, replica: &Server) {
        // A server gives up on a manual failover after five seconds, and must be asked again.
        let mut next_try = Instant::now();
        wait_until(&format!("{replica:?} takes over"), || {
            if Instant::now() >= next_try {
                let _ = replica.try_call(["CLUSTER", "FAILOVER"]);
                next_try = Instant::now() + Duration::from_secs(6);
            }
            replica.is_primary()
        });
        self.wait_until_settled();
    }

    /// Makes `primary` deaf to its peers and cuts off its replicas, while its clients still reach it. It
    /// hears of no failover, and takes writes until its node timeout. Only Valkey can do this.
    pub fn isolate(&self, primary: &Server) {
        self.replicas_of(primary).iter().for_each(Server::cut_replication);
        primary.run("DEBUG DROP-CLUSTER-PACKET-FILTER -2");
    }

    /// Waits until `replica` is a primary, and returns when that was seen, at most 10 ms late.
    #[track_caller]
    pub fn wait_for_promotion(&self, replica: &Server) -> Instant {
        wait_until(&format!("{replica:?} is promoted"), || replica.is_primary());
        Instant::now()
    }

    /// Waits until every live replica has applied all that its primary has so far.
    #[track_caller]
    pub fn wait_for_sync(&self) {
        for primary in self.primaries() {
            self.replicas_of(&primary).iter().for_each(|replica| replica.wait_for_sync(&primary));
        }
    }

    /// Waits until the live nodes all serve requests and agree on members, roles, slots and who
    /// is down, and each live replica is linked to its primary and in every `CLUSTER SLOTS`.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        let start = Instant::now();
        while let Err(obstacle) = self.check_settled() {
            assert!(start.elapsed() < crate::PATIENCE, "the cluster never settled: {obstacle}");
            std::thread::sleep(Duration::from_millis(25));
        }
    }

    fn check_settled(&self) -> Result<(), String> {
        let require = |holds, obstacle: String| if holds { Ok(()) } else { Err(obstacle) };
        let (total, live) = (self.nodes().len(), self.live_nodes());
        let at = |port| live.iter().find(|node| node.bus_port() == port);
        let mut agreed = None;
        for node in &live {
            require(view::is_ok(node), format!("{node:?} says the cluster is down"))?;
            let members = view::members(node);
            require(members.len() == total, format!("{node:?} knows {members:#?}"))?;
            for member in &members {
                let Some(other) = at(member.bus_port) else {
                    let replaced = member.is("fail") && member.slots.is_empty();
                    require(replaced, format!("{node:?} still counts on {member:?}"))?;
                    continue;
                };
                let suspected = member.is("fail") || member.is("fail?");
                require(!suspected, format!("{node:?} suspects {other:?}"))?;
                let Some(primary) = members.iter().find(|m| Some(&m.id) == member.primary.as_ref())
                else {
                    continue;
                };
                let linked =
                    other != node || at(primary.bus_port).is_some_and(|p| node.replicates(p));
                require(linked, format!("{node:?} is not linked to its primary"))?;
                let listed = primary.slots.is_empty() || view::advertises(node, other);
                require(listed, format!("{node:?} does not list {other:?}"))?;
            }
            let members = members.into_iter().filter(|member| at(member.bus_port).is_some());
            let layout: Vec<_> = members.map(|m| (m.bus_port, m.primary, m.slots)).collect();
            let agreed = agreed.get_or_insert_with(|| layout.clone());
            require(*agreed == layout, format!("{node:?} sees {layout:?}, not {agreed:?}"))?;
        }
        Ok(())
    }
}
