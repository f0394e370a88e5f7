//! The servers that clients are measured on.

use std::time::Duration;

use harness::data::{ENTRIES, FIELDS, HASH_KEY, HOT, list_key};
use harness::servers::Servers;
use testkit::{Builder, Cluster, ClusterShape, Flavour, SLOTS, Server, slot_of, wait_until};

use crate::delay;
use crate::loads::Deployment;

/// A cluster without replicas whose nodes never give up on each other, however busy.
pub fn steady(primaries: usize) -> Builder<ClusterShape> {
    Cluster::builder(primaries, 0).flavour(Flavour::Redis70).node_timeout(Duration::from_secs(15))
}

/// Running servers that hold the loads' data.
#[derive(Default)]
pub struct Site {
    pub nodes: Vec<Server>,
    pub servers: Servers,
}

impl Site {
    pub fn start(deployment: Deployment) -> Self {
        let of = |cluster: &Cluster, ca| Self {
            nodes: cluster.nodes(),
            servers: Servers { ca, ..describe(cluster) },
        };
        let site = match deployment {
            Deployment::None => return Self::default(),
            Deployment::Single => {
                let server = Server::builder().flavour(Flavour::Redis70).start();
                let primaries = vec![(server.addr(), SLOTS - 1)];
                Self { servers: Servers { primaries, ..Servers::default() }, nodes: vec![server] }
            }
            Deployment::Cluster(primaries) => of(&steady(primaries).start(), None),
            Deployment::FarCluster => of(&steady(3).start(), None).behind_relays(),
            Deployment::TlsCluster => {
                let cluster = steady(3).tls().start();
                of(&cluster, Some(cluster.certificates().ca.clone()))
            }
        };
        for entry in ENTRIES.iter() {
            site.owner(&entry.key).call([b"SET", entry.key.as_bytes(), &entry.value]);
        }
        for length in [HOT, ENTRIES.len()] {
            let (key, values) = (list_key(length), ENTRIES[..length].iter().map(|e| &*e.value));
            site.owner(&key).call([b"RPUSH", key.as_bytes()].into_iter().chain(values));
        }
        for field in FIELDS.iter() {
            let words = [b"HSET", HASH_KEY.as_bytes(), field.key.as_bytes(), &field.value];
            site.owner(HASH_KEY).call(words);
        }
        site
    }

    /// Has each node send clients to a relay, which adds a millisecond to the round trip.
    fn behind_relays(mut self) -> Self {
        for (address, _) in &mut self.servers.primaries {
            let node = self.nodes.iter().find(|node| node.addr() == *address).expect("a node");
            *address = delay::start(node.addr()).expect("a port for the relay");
            node.run(format!("CONFIG SET cluster-announce-port {}", address.port()));
        }
        wait_until("every node to know the relays", || {
            self.nodes.iter().all(|node| {
                let known = node.run("CLUSTER NODES").text();
                self.servers.primaries.iter().all(|(it, _)| known.contains(&format!("{it}@")))
            })
        });
        self
    }

    fn owner(&self, key: &str) -> &Server {
        &self.nodes[owner(&self.servers, key)]
    }
}

/// What a worker needs to know of `cluster`.
pub fn describe(cluster: &Cluster) -> Servers {
    let last_slot = |node: &Server| cluster.slots_of(node).last().copied().unwrap_or(0);
    let primaries = cluster.primaries().iter().map(|node| (node.addr(), last_slot(node))).collect();
    Servers { primaries, is_cluster: true, ..Servers::default() }
}

/// The index of the primary that owns `key`, while no slot has moved.
pub fn owner(servers: &Servers, key: &str) -> usize {
    let slot = slot_of(key);
    servers.primaries.partition_point(|&(_, last)| last < slot)
}

/// The numbers in the list at `key`.
pub fn read_list(cluster: &Cluster, key: &str) -> impl Iterator<Item = u64> {
    const PAGE: i64 = 10_000;
    let owner = cluster.owner(key);
    (0..owner.call(["LLEN", key]).int()).step_by(PAGE as usize).flat_map(move |start| {
        let page = owner.run(format!("LRANGE {key} {start} {}", start + PAGE - 1));
        page.items().iter().map(|value| value.int() as u64).collect::<Vec<_>>()
    })
}
