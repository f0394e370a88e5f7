//! The two stages on which a story is told: a model cluster, and a real one.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use async_std::io::{ReadExt, WriteExt};
use slotwise_core::handle::{Runtime, Socket, TcpOptions};
use slotwise_core::sim::{self, Sim, Version};
use testkit::{Cluster, Flavour, PATIENCE, slot_of};

/// A deployment that a story can act on. Nodes go by number: first the three primaries, and then
/// the replica of each in turn.
pub(crate) trait Stage {
    type Socket;
    type Migration;

    fn address(&self, node: usize) -> SocketAddr;
    fn open(&self, node: usize) -> Self::Socket;
    fn write(&self, socket: &mut Self::Socket, bytes: &[u8]);
    fn read(&self, socket: &mut Self::Socket, buffer: &mut [u8]) -> usize;

    /// Waits until replicas have caught up and all nodes agree.
    fn settle(&self);
    /// Waits until a client is blocked on `node`.
    fn await_blocked(&self, node: usize) {
        self.await_clients_blocked(node, 1);
    }
    fn await_clients_blocked(&self, node: usize, count: usize);
    fn pause_writes(&self, node: usize);
    fn end_pause(&self, node: usize);
    /// Has `node` turn every new connection away.
    fn fill(&self, node: usize);
    fn freeze(&self, node: usize);
    fn thaw(&self, node: usize);
    /// Promotes a replica whose primary is frozen, and waits until `witness` has heard.
    fn take_over(&self, node: usize, witness: usize);
    fn import_atomically(&self, key: &str, node: usize);
    fn import(&self, key: &str, node: usize) -> Self::Migration;
    fn move_key(&self, migration: &Self::Migration, key: &str);
    fn finish(&self, migration: Self::Migration);
    fn promote(&self, node: usize);
    fn crash(&self, node: usize);
    fn restart(&self, node: usize);
    /// Restarts a replica with no data, and waits until it has asked for a copy, which is slow to come.
    fn restart_empty(&self, node: usize);
    fn add_primary(&self);
    fn reset(&self, node: usize);
    /// Opens a connection that must give the password `secret`.
    fn open_unauthenticated(&self, node: usize) -> Self::Socket;
}

pub(crate) struct Model(Sim, Vec<sim::Node>);

impl Model {
    /// It copies `flavour`, or else Redis 7.0.
    pub(crate) fn start(seed: u64, flavour: Option<Flavour>) -> Self {
        let sim = Sim::cluster(seed, 3, 1).with_version(match flavour {
            None | Some(Flavour::Redis70) => Version::Redis7_0,
            Some(Flavour::Redis82) => Version::Redis8_2,
            Some(Flavour::Valkey91) => Version::Valkey9_1,
        });
        Self(sim.clone(), sim.nodes())
    }

    fn node(&self, node: usize) -> &sim::Node {
        &self.1[node]
    }
}

impl Stage for Model {
    type Socket = Socket;
    type Migration = sim::Migration;

    fn address(&self, node: usize) -> SocketAddr {
        self.node(node).address().to_string().parse().unwrap()
    }

    fn open(&self, node: usize) -> Socket {
        self.0.run(self.0.connect_tcp(self.address(node), TcpOptions::default())).unwrap()
    }

    fn write(&self, socket: &mut Socket, bytes: &[u8]) {
        self.0.run(socket.write_all(bytes)).unwrap();
    }

    fn read(&self, socket: &mut Socket, buffer: &mut [u8]) -> usize {
        self.0.run(self.0.timeout(PATIENCE, socket.read(buffer))).expect("no reply").unwrap_or(0)
    }

    fn settle(&self) {
        // Long enough for a dead replica to be marked as failed.
        self.0.run(self.0.sleep(Duration::from_secs(2)));
        self.0.run(self.0.settle());
    }

    fn await_clients_blocked(&self, _: usize, _: usize) {
        self.0.run(self.0.sleep(Duration::from_millis(50)));
    }

    fn pause_writes(&self, node: usize) {
        self.node(node).pause_writes(Duration::from_secs(10));
    }

    fn end_pause(&self, _: usize) {
        self.settle();
    }

    fn fill(&self, node: usize) {
        self.node(node).limit_connections(Some(1));
    }

    fn freeze(&self, node: usize) {
        self.node(node).freeze();
    }

    fn thaw(&self, node: usize) {
        self.node(node).thaw();
    }

    fn take_over(&self, node: usize, _: usize) {
        self.node(node).take_over();
        self.settle();
    }

    fn import_atomically(&self, key: &str, node: usize) {
        self.node(node).import_atomically(key);
    }

    fn import(&self, key: &str, node: usize) -> sim::Migration {
        self.node(node).import(key)
    }

    fn move_key(&self, migration: &sim::Migration, key: &str) {
        migration.move_key(key);
    }

    fn finish(&self, migration: sim::Migration) {
        migration.finish();
    }

    fn promote(&self, node: usize) {
        self.node(node).promote();
    }

    fn crash(&self, node: usize) {
        self.node(node).crash();
    }

    fn restart(&self, node: usize) {
        self.node(node).restart(Duration::ZERO);
    }

    fn restart_empty(&self, node: usize) {
        self.node(node).restart_empty(Duration::from_secs(5));
    }

    fn add_primary(&self) {
        self.0.add_primary();
    }

    fn reset(&self, node: usize) {
        self.node(node).reset();
    }

    fn open_unauthenticated(&self, node: usize) -> Socket {
        let socket = self.open(node);
        self.node(node).expire_auth();
        socket
    }
}

pub(crate) struct Real {
    cluster: Cluster,
    nodes: Vec<testkit::Server>,
}

impl Real {
    /// It runs `flavour`, or else the server that is under test.
    pub(crate) fn start(flavour: Option<Flavour>) -> Self {
        // Long enough that a busy machine causes no failover that the story did not ask for.
        let cluster = Cluster::builder(3, 1).node_timeout(Duration::from_secs(5));
        let cluster = flavour.into_iter().fold(cluster, |it, flavour| it.flavour(flavour)).start();
        let primaries = cluster.nodes().into_iter().take(3);
        let nodes =
            primaries.clone().chain(primaries.map(|node| cluster.replica_of(&node))).collect();
        Self { cluster, nodes }
    }
}

impl Stage for Real {
    type Socket = TcpStream;
    type Migration = testkit::Migration;

    fn address(&self, node: usize) -> SocketAddr {
        self.nodes[node].addr()
    }

    fn open(&self, node: usize) -> TcpStream {
        let socket = TcpStream::connect(self.address(node)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    fn write(&self, socket: &mut TcpStream, bytes: &[u8]) {
        socket.write_all(bytes).unwrap();
    }

    fn read(&self, socket: &mut TcpStream, buffer: &mut [u8]) -> usize {
        match socket.read(buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => 0,
            result => result.expect("no reply"),
        }
    }

    fn settle(&self) {
        self.cluster.wait_until_settled();
        self.cluster.wait_for_sync();
    }

    fn await_clients_blocked(&self, node: usize, count: usize) {
        let blocked = || self.nodes[node].info_field("blocked_clients") == Some(count.to_string());
        testkit::wait_until("the clients block", blocked);
    }

    fn pause_writes(&self, node: usize) {
        self.nodes[node].run("CLIENT PAUSE 600000 WRITE");
    }

    fn end_pause(&self, node: usize) {
        self.nodes[node].run("CLIENT UNPAUSE");
    }

    fn fill(&self, node: usize) {
        self.nodes[node].run("CONFIG SET maxclients 1");
    }

    fn freeze(&self, node: usize) {
        self.nodes[node].freeze();
    }

    fn thaw(&self, node: usize) {
        self.nodes[node].thaw();
    }

    fn take_over(&self, node: usize, witness: usize) {
        let id = self.cluster.id_of(&self.nodes[node]);
        self.nodes[node].run("CLUSTER FAILOVER TAKEOVER");
        testkit::wait_until("the witness hears of it", || {
            let nodes = self.nodes[witness].run("CLUSTER NODES").text();
            nodes.lines().any(|line| line.starts_with(&id) && line.split(' ').count() > 8)
        });
    }

    fn import_atomically(&self, key: &str, node: usize) {
        let (slot, id) = (slot_of(key), self.cluster.id_of(&self.nodes[node]));
        let source = self.cluster.owner(key);
        source.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {id}"));
        testkit::wait_until("the slot has moved", || self.cluster.owner(key) == self.nodes[node]);
    }

    fn import(&self, key: &str, node: usize) -> testkit::Migration {
        self.cluster.begin_migration(slot_of(key), &self.nodes[node])
    }

    fn move_key(&self, migration: &testkit::Migration, key: &str) {
        migration.move_key(key);
    }

    fn finish(&self, migration: testkit::Migration) {
        migration.finish();
    }

    fn promote(&self, node: usize) {
        self.cluster.failover(&self.nodes[node]);
    }

    fn crash(&self, node: usize) {
        self.nodes[node].kill();
    }

    fn restart(&self, node: usize) {
        self.nodes[node].restart();
    }

    fn restart_empty(&self, node: usize) {
        let replica = &self.nodes[node];
        self.nodes[node - 3].run("CONFIG SET repl-diskless-sync-delay 5");
        replica.kill();
        std::fs::remove_file(replica.dir().join("dump.rdb")).unwrap();
        replica.restart();
        let asked = || replica.run("ROLE").items()[3].text() == "handshake";
        testkit::wait_until("the replica asks for a copy", asked);
    }

    fn add_primary(&self) {
        self.cluster.add_node();
    }

    fn reset(&self, node: usize) {
        self.nodes[node].run("CLUSTER RESET SOFT");
    }

    fn open_unauthenticated(&self, node: usize) -> TcpStream {
        self.nodes[node].run("CONFIG SET requirepass secret");
        self.open(node)
    }
}
