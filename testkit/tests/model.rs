//! The simulator's model servers, held against real ones.
//!
//! Each story is told twice, to a model and to real processes, over bare sockets. The two
//! transcripts must be the same, once addresses are replaced by names.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use async_std::io::{ReadExt, WriteExt};
use bytes::BytesMut;
use slotwise_core::handle::{Runtime, Socket, TcpOptions};
use slotwise_core::resp::Decoder;
use slotwise_core::sim::{self, Sim};
use slotwise_core::{Value, cmd};
use testkit::{Cluster, PATIENCE, slot_of};

/// A deployment that a story can act on. Nodes go by number: first the three primaries, and then
/// the replica of each in turn.
trait Stage {
    type Socket;
    type Migration;

    fn address(&self, node: usize) -> SocketAddr;
    fn open(&self, node: usize) -> Self::Socket;
    fn write(&self, socket: &mut Self::Socket, bytes: &[u8]);
    fn read(&self, socket: &mut Self::Socket, buffer: &mut [u8]) -> usize;

    /// Waits until replicas have caught up and all nodes agree.
    fn settle(&self);
    /// Waits until a client is blocked on `node`.
    fn await_blocked(&self, node: usize);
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

struct Model(Sim, Vec<sim::Node>);

impl Model {
    fn start(seed: u64) -> Self {
        let sim = Sim::cluster(seed, 3, 1);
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

    fn await_blocked(&self, _: usize) {
        self.settle();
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

struct Real {
    cluster: Cluster,
    nodes: Vec<testkit::Server>,
}

impl Real {
    fn start() -> Self {
        // Long enough that a busy machine causes no failover that the story did not ask for.
        let cluster = Cluster::builder(3, 1).node_timeout(Duration::from_secs(5)).start();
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

    fn await_blocked(&self, node: usize) {
        let blocked = || self.nodes[node].info_field("blocked_clients").as_deref() == Some("1");
        testkit::wait_until("the client blocks", blocked);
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

/// A story being told on a stage.
struct Telling<S: Stage> {
    stage: S,
    wires: Vec<(S::Socket, Decoder, BytesMut)>,
    transcript: Vec<String>,
}

#[derive(Clone, Copy)]
struct Wire(usize);

impl<S: Stage> Telling<S> {
    fn new(stage: S) -> Self {
        Self { stage, wires: Vec::new(), transcript: Vec::new() }
    }

    fn connect(&mut self, node: usize, protocol: u8) -> Wire {
        let wire = self.attach(self.stage.open(node));
        let hello = self.ask(wire, &format!("HELLO {protocol}"));
        let fields = ["proto", "mode", "role"].map(|name| hello.get(name).unwrap().clone());
        self.note("HELLO", &Value::Array(fields.into()));
        assert_eq!(hello.get("id"), Some(&self.ask(wire, "CLIENT ID")));
        wire
    }

    fn attach(&mut self, socket: S::Socket) -> Wire {
        self.wires.push((socket, Decoder::default(), BytesMut::new()));
        Wire(self.wires.len() - 1)
    }

    /// A `~` stands for a space inside an argument, and a `|` for a line's end.
    fn send(&mut self, wire: Wire, line: &str) {
        let (mut words, mut bytes) = (line.split(' '), Vec::new());
        let command = cmd(words.next().unwrap());
        words
            .fold(command, |command, word| command.arg(word.replace('~', " ").replace('|', "\n")))
            .encode(&mut bytes);
        self.stage.write(&mut self.wires[wire.0].0, &bytes);
    }

    fn receive(&mut self, wire: Wire) -> Value {
        let (socket, decoder, input) = &mut self.wires[wire.0];
        loop {
            if let Some(value) = decoder.decode(input).unwrap() {
                return value;
            }
            let mut buffer = [0; 4096];
            match self.stage.read(socket, &mut buffer) {
                0 => return "the connection ends".into(),
                length => input.extend_from_slice(&buffer[..length]),
            }
        }
    }

    fn ask(&mut self, wire: Wire, line: &str) -> Value {
        self.send(wire, line);
        self.receive(wire)
    }

    /// Runs each of the commands between semicolons, and notes its reply.
    fn say(&mut self, wire: Wire, lines: &str) {
        for line in lines.split(';').map(str::trim) {
            let reply = self.ask(wire, line);
            self.note(line, &reply);
        }
    }

    /// Notes the next thing to arrive.
    fn hear(&mut self, wire: Wire) {
        let value = self.receive(wire);
        self.note("(then)", &value);
    }

    /// Notes what a node says of its role, of who serves `key`, and of the slots that are moving.
    fn survey(&mut self, wire: Wire, key: &str) {
        let role = self.ask(wire, "ROLE");
        self.note("ROLE", &role.as_slice().unwrap()[0]);

        let map = self.ask(wire, "CLUSTER SLOTS");
        let mut ranges = map.as_slice().unwrap().iter().map(|range| range.as_slice().unwrap());
        let slot = Some(i64::from(slot_of(key)));
        let range = ranges.find(|range| (range[0].as_int()..=range[1].as_int()).contains(&slot));
        let address = |node: &Value| {
            let [host, port, ..] = node.as_slice().unwrap() else { panic!("{node:?} is no node") };
            format!("{}:{}", host.as_str().unwrap(), port.as_int().unwrap()).into()
        };
        self.note(
            "CLUSTER SLOTS",
            &Value::Array(range.unwrap()[2..].iter().map(address).collect()),
        );

        let nodes = self.ask(wire, "CLUSTER NODES");
        let me = nodes.as_str().unwrap().lines().find(|line| line.contains("myself")).unwrap();
        let marks = me.split(' ').filter(|word| word.starts_with('['));
        // A mark ends with a node's id, of 40 digits, and a bracket.
        let marks = marks.map(|mark| mark[..mark.len() - 41].into());
        self.note("CLUSTER NODES", &Value::Array(marks.collect()));
    }

    /// Notes what a node says of each member. `ids` are those of the nodes, in order.
    fn census(&mut self, wire: Wire, ids: &[Value]) {
        let number = |id: &str| ids.iter().position(|it| it.as_str() == Some(id));
        let mut members = Vec::new();
        for line in self.ask(wire, "CLUSTER NODES").as_str().unwrap().lines() {
            let words: Vec<_> = line.split(' ').collect();
            let (node, primary, has_slots) = (number(words[0]), number(words[3]), words.len() > 8);
            members
                .push(format!("NODES {node:?} {} {primary:?} {} {has_slots}", words[2], words[7]));
        }
        for range in self.ask(wire, "CLUSTER SLOTS").as_slice().unwrap() {
            let id = |node: &Value| number(node.as_slice().unwrap()[2].as_str().unwrap());
            members.push(format!(
                "SLOTS {:?}",
                Vec::from_iter(range.as_slice().unwrap()[2..].iter().map(id))
            ));
        }
        for shard in self.ask(wire, "CLUSTER SHARDS").as_slice().unwrap() {
            for node in shard.get("nodes").unwrap().as_slice().unwrap() {
                let [id, role, health] =
                    ["id", "role", "health"].map(|name| node.get(name).unwrap().as_str().unwrap());
                members.push(format!(
                    "SHARDS {:?} {role} {}",
                    number(id),
                    health.starts_with("fail")
                ));
            }
        }
        members.sort();
        self.note("members", &members.join("; ").into());
    }

    /// Notes what a node says of its link to its primary, or of its replicas.
    fn replication(&mut self, wire: Wire) {
        let role = self.ask(wire, "ROLE");
        match role.as_slice().unwrap() {
            [name, _, _, state, offset] => {
                let unknown = Value::Int((offset.as_int() == Some(-1)).into());
                self.note("ROLE", &Value::Array(vec![name.clone(), state.clone(), unknown]));
            }
            parts => self.note("ROLE", &parts[0]),
        }
        let info = self.ask(wire, "INFO replication");
        let wanted = [
            "#",
            "role:",
            "master_link_status:",
            "master_link_down_",
            "master_sync_in_progress:",
            "connected_slaves:",
        ];
        let lines = info
            .as_str()
            .unwrap()
            .lines()
            .filter(|line| wanted.iter().any(|it| line.starts_with(it)));
        self.note("INFO", &Vec::from_iter(lines).join(" ").into());
    }

    fn note(&mut self, what: &str, value: &Value) {
        // Valkey words some errors with its own name.
        let mut line = format!("{what} => {value:?}").replace("Valkey", "Redis");
        // It also leaves out some advice, and a failed script's digest.
        line = line.replace(" Please use EVAL.", "");
        if let (Some(start), Some(end)) = (line.find(" script: "), line.find("on @user_script")) {
            line.replace_range(start..end, " ");
        }
        for node in 0..6 {
            line =
                line.replace(&format!("{}\"", self.stage.address(node)), &format!("node{node}\""));
        }
        self.transcript.push(line);
    }
}

/// For the few places where real servers differ among themselves.
#[track_caller]
fn expect_either(reply: &Value, codes: [&str; 2]) {
    let fits = matches!(reply, Value::Error(error) if codes.contains(&error.code()));
    assert!(fits, "{reply:?} is neither of {codes:?}");
}

/// Tells `$story` under both protocols, on both stages.
macro_rules! compare {
    ($story:ident) => {
        for protocol in [2, 3] {
            let mut model = Telling::new(Model::start(protocol.into()));
            let mut real = Telling::new(Real::start());
            $story(&mut model, protocol);
            $story(&mut real, protocol);
            let pairs = model.transcript.iter().zip(&real.transcript);
            let differing = pairs.filter(|(model, real)| model != real);
            let differences: String =
                differing.map(|(model, real)| format!("model: {model}\n real: {real}\n")).collect();
            assert!(differences.is_empty(), "under RESP{protocol}:\n{differences}");
        }
    };
}

// Keys tagged `{b}` start on node 0, and those tagged `{c}` on node 1.

#[test]
fn data_commands_and_transactions_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let (one, two) = (it.connect(0, protocol), it.connect(0, protocol));
        it.say(one, "PING; PING hi; ECHO hi; SELECT 0; CLIENT SETNAME me; CLUSTER KEYSLOT {b}s");
        it.say(one, "GET; NOSUCH a b; COMMAND INFO nosuch; GET {c}s; MGET {b}s {c}s; HELLO 4");
        it.say(one, "GET {b}s; SET {b}s one; SET {b}s two GET; SET {b}s x NX; SET {b}t x XX");
        it.say(one, "APPEND {b}s !; STRLEN {b}s; GETRANGE {b}s 1 -2; GETRANGE {b}t 0 9; INCR {b}s");
        it.say(one, "INCR {b}n; INCRBY {b}n 9; DECR {b}n; DECRBY {b}n 2; GETDEL {b}n; GETDEL {b}n");
        it.say(one, "MSET {b}s 1 {b}t 2; MGET {b}t {b}n; EXISTS {b}s {b}n; DEL {b}t {b}n");
        it.say(one, "TTL {b}s; TTL {b}n; EXPIRE {b}s 9000; PERSIST {b}s; SET {b}s 1 EX 0");
        it.say(one, "RPUSH {b}l a b c; LPUSH {b}l z; LRANGE {b}l 1 -1; LPOP {b}l; RPOP {b}l");
        it.say(one, "LLEN {b}l; BLPOP {b}n {b}l 1; BRPOP {b}l 1; BLPOP {b}l 0.01; RPUSH {b}s x");
        it.say(one, "HSET {b}h f 1 g 2; HINCRBY {b}h f 4; HDEL {b}h g x; HGETALL {b}h; HLEN {b}h");
        it.say(one, "SADD {b}m x y x; SREM {b}m y; SMEMBERS {b}m; SISMEMBER {b}m x; SCARD {b}m");
        it.say(one, "DBSIZE; KEYS *}h; SCAN 0 MATCH {b}? TYPE set COUNT 99999; TYPE {b}h");

        it.say(one, "MULTI; INCR {b}n; RPUSH {b}s x; BLPOP {b}l 0; EXEC; EXEC; DISCARD");
        it.say(one, "MULTI; INCR {b}n; INCR {c}n; EXEC; MULTI; INCR {b}n; DISCARD; WATCH {b}n");
        it.say(two, "INCR {b}n");
        it.say(one, "MULTI; INCR {b}n; EXEC; WATCH {b}n; UNWATCH");
        it.say(one, "WATCH {b}s; MULTI; GET {b}n; EXEC");

        it.say(one, "SUBSCRIBE news; PSUBSCRIBE n*; SSUBSCRIBE {b}news; PING");
        it.say(two, "PUBLISH news hi; SPUBLISH {b}news ho; SPUBLISH {c}news ho");
        (0..3).for_each(|_| it.hear(one));
        it.say(one, "UNSUBSCRIBE news; PUNSUBSCRIBE; SUNSUBSCRIBE {b}news; UNSUBSCRIBE; PING");

        if protocol == 3 {
            it.say(one, "CLIENT TRACKING ON; GET {b}s; SET {b}s mine");
            it.hear(one);
            it.say(one, "GET {b}s");
            it.say(two, "FLUSHALL");
            it.hear(one);
        }
    }
    compare!(story);
}

/// Each line starts on keys that hold nothing, but for the string `{b}w`.
const APPLICATION: [&str; 22] = [
    "SETNX {b}a 1; SETNX {b}a 2; GETSET {b}a 3; MSETNX {b}a 1 {b}b 2; MSETNX {b}b 2 {b}c 3; MGET {b}a {b}b",
    "SETRANGE {b}a 2 xy; SETRANGE {b}a 0 Z; GET {b}a; SETRANGE {b}a -1 x; INCRBYFLOAT {b}a 1; INCRBYFLOAT {b}b 1.5",
    "SETEX {b}a 9000 v; PERSIST {b}a; PSETEX {b}a 0 v; GETEX {b}a EXAT 4102444800; EXPIRETIME {b}a; GETEX {b}a PERSIST; TTL {b}a",
    "SET {b}a v PXAT 4102444800123; PEXPIRETIME {b}a; SET {b}a w KEEPTTL; PEXPIRETIME {b}a; SET {b}a v EXAT 1; EXISTS {b}a",
    "EXPIRE {b}w 9000 XX; EXPIRE {b}w 9000 GT; EXPIRE {b}w 9000 NX; EXPIRE {b}w 9999 LT; EXPIRE {b}w 9999 GT; EXPIRE {b}w 1 NO",
    "PEXPIREAT {b}w 4102444800000; RENAME {b}w {b}a; EXPIRETIME {b}a; RENAME {b}w {b}b; SET {b}b 1; RENAMENX {b}a {b}b",
    "EXPIRE {b}a 5; TOUCH {b}w {b}a; EXPIREAT {b}w 1; EXISTS {b}w; EXPIRETIME {b}w",
    "LPUSHX {b}a x; RPUSH {b}a a b a c a; RPUSHX {b}a d; LINDEX {b}a -1; LINDEX {b}a 9; LPOS {b}a c; LPOS {b}a z",
    "RPUSH {b}a a b a c a; LREM {b}a -1 a; LREM {b}a 1 a; LSET {b}a -1 z; LSET {b}a 9 z; LSET {b}b 0 z; LRANGE {b}a 0 -1",
    "RPUSH {b}a a b c d; LINSERT {b}a AFTER b x; LINSERT {b}a BEFORE q x; LINSERT {b}b BEFORE q x; LTRIM {b}a 1 -2; LPOP {b}a 2",
    "RPUSH {b}a a b; RPOP {b}a 0; RPOP {b}a -1; RPOP {b}a 5; RPOP {b}a 5; LTRIM {b}a 0 1; EXISTS {b}a; LLEN {b}w; LPOP {b}w",
    "RPUSH {b}a a b c; LMOVE {b}a {b}b LEFT RIGHT; RPOPLPUSH {b}a {b}a; RPOPLPUSH {b}a {b}w; BLMOVE {b}a {b}b RIGHT LEFT 1; LRANGE {b}b 0 -1",
    "BLMOVE {b}a {b}b LEFT LEFT 0.01; RPUSH {b}a x; BRPOPLPUSH {b}a {b}b 1; LMOVE {b}b {b}a UP DOWN; BLPOP {b}w 1",
    "HMSET {b}a f 1 g x; HSETNX {b}a f 2; HSETNX {b}a h 2; HMGET {b}a f z; HEXISTS {b}a g; HSTRLEN {b}a g; HKEYS {b}a; HVALS {b}a",
    "HSET {b}a f 1 g x; HINCRBY {b}a g 1; HINCRBYFLOAT {b}a f 0.25; HINCRBYFLOAT {b}a g 1; HSCAN {b}a 0 MATCH [^f]; HGET {b}w f",
    "SADD {b}a 1 2 3; SADD {b}b 2 3 4; SMISMEMBER {b}a 1 4; SDIFF {b}a {b}b; SINTER {b}a {b}c; SSCAN {b}a 0; SREM {b}a 1 2; SPOP {b}a; SPOP {b}a 2",
    "ZADD {b}a 2 b 1 a 2 c; ZADD {b}a NX 9 a; ZADD {b}a XX CH 1.5 a 1 z; ZADD {b}a GT CH 1 a; ZADD {b}a LT INCR -1 a; ZADD {b}a NX INCR 1 a; ZRANGE {b}a 0 -1 WITHSCORES",
    "ZADD {b}a x a; ZADD {b}a NX XX 1 a; ZADD {b}a GT LT 1 a; ZADD {b}a 1 a 2; ZADD {b}w 1 a; ZINCRBY {b}a inf a; ZINCRBY {b}a -inf a; TYPE {b}a",
    "ZADD {b}a 1 a 2 b 3 c; ZSCORE {b}a b; ZMSCORE {b}a c z; ZRANK {b}a c; ZREVRANK {b}a c; ZRANK {b}a z; ZCOUNT {b}a (1 +inf; ZCOUNT {b}a x 1; ZCARD {b}a; ZSCAN {b}a 0",
    "ZADD {b}a 1 a 2 b 3 c; ZRANGE {b}a 0 0 REV; ZRANGE {b}a (3 -inf BYSCORE REV LIMIT 1 -1; ZRANGEBYSCORE {b}a 2 3 WITHSCORES LIMIT 0 1; ZREVRANGE {b}a 0 1; ZREVRANGEBYSCORE {b}a 2 1; ZRANGE {b}a 0 1 LIMIT 0 1",
    "ZADD {b}a 0 a 0 b 0 c; ZRANGE {b}a (a + BYLEX; ZREVRANGEBYLEX {b}a [b -; ZLEXCOUNT {b}a a b; ZREMRANGEBYLEX {b}a - (b; ZREMRANGEBYRANK {b}a -1 -1; ZREMRANGEBYSCORE {b}a 0 0; EXISTS {b}a",
    "ZADD {b}a 1 a 2 b 3 c 4 d 5 e 6 f; ZREM {b}a a z; ZPOPMIN {b}a; ZPOPMAX {b}a 2; BZPOPMIN {b}b {b}a 1; EVAL return~redis.call('ZPOPMIN',KEYS[1],1) 1 {b}a; ZPOPMIN {b}a; BZPOPMAX {b}a 0.01",
];

#[test]
fn an_applications_commands_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let (wire, waiter) = (it.connect(0, protocol), it.connect(0, protocol));
        for lines in APPLICATION {
            it.say(wire, "FLUSHALL; SET {b}w text");
            it.say(wire, lines);
        }
        for (wait, feed) in [
            ("BZPOPMIN {b}q 0", "ZADD {b}q 1.5 m"),
            ("BLMOVE {b}q {b}r LEFT LEFT 0", "RPUSH {b}q m"),
        ] {
            it.send(waiter, wait);
            it.stage.await_blocked(0);
            it.say(wire, feed);
            it.hear(waiter);
        }
    }
    compare!(story);
}

#[test]
fn a_migration_gets_a_real_clusters_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [source, target, bystander] = [0, 1, 2].map(|node| it.connect(node, protocol));
        let [queued, watcher, listener, blocked] = [0; 4].map(|node| it.connect(node, protocol));
        it.say(source, "MSET {b}x 1 {b}y 2");
        it.say(queued, "MULTI; INCR {b}x");
        it.say(watcher, "WATCH {b}x");
        it.say(listener, "SSUBSCRIBE {b}news");
        it.send(blocked, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);

        let migration = it.stage.import("{b}", 1);
        it.say(source, "GET {b}x; GET {b}new; SET {b}new 1; MGET {b}x {b}new; SPUBLISH {b}news hi");
        it.hear(listener);
        it.say(target, "GET {b}new; ASKING; SET {b}new 1; GET {b}new; ASKING; PING; GET {b}new");
        it.say(bystander, "GET {b}x; ASKING; GET {b}x");
        [source, target, bystander].into_iter().for_each(|wire| it.survey(wire, "{b}"));

        it.stage.move_key(&migration, "{b}x");
        it.say(source, "GET {b}x; GET {b}y; MGET {b}x {b}y; MGET {b}x {b}new; WATCH {b}x");
        // Redis refuses the command whose key has gone. Valkey 9 queues it, and refuses the whole.
        let [.., exec] =
            ["MULTI", "INCR {b}y", "INCR {b}x", "EXEC"].map(|line| it.ask(source, line));
        expect_either(&exec, ["EXECABORT", "TRYAGAIN"]);
        it.say(queued, "EXEC; EXEC");
        it.say(watcher, "MULTI; INCR {b}y; EXEC");
        it.say(target, "ASKING; MGET {b}x {b}y; ASKING; MGET {b}x {b}new; ASKING; MGET {b}y {b}y");
        it.say(target, "ASKING; MULTI; INCR {b}x; INCR {b}new; EXEC; GET {b}x");
        it.say(target, "ASKING; MULTI; INCR {b}x; INCR {b}y; EXEC; MULTI; INCR {b}x; EXEC");

        it.stage.finish(migration);
        it.stage.settle();
        it.hear(listener);
        it.hear(blocked);
        for wire in [source, target, bystander] {
            it.say(wire, "MGET {b}x {b}y {b}new; SPUBLISH {b}news hi");
            it.survey(wire, "{b}");
        }
    }
    compare!(story);
}

#[test]
fn a_failover_gets_a_real_clusters_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [first, second, bystander, blocked] =
            [0, 3, 1, 0].map(|node| it.connect(node, protocol));
        it.say(first, "SET {b}x 1");
        it.stage.settle();
        it.say(second, "GET {b}x; READONLY; GET {b}x; SET {b}x 2; GET {c}x; FLUSHALL");
        it.say(first, "SET {b}x 1; WAIT 1 0; WAIT x 0");
        // Neither waits for a second replica. The first may lag by a ping, and then does not count.
        let timed = it.ask(first, "WAIT 2 10");
        it.say(first, "MULTI; WAIT 2 0");
        let queued = it.ask(first, "EXEC").as_slice().unwrap()[0].clone();
        assert!([timed, queued].iter().all(|count| matches!(count, Value::Int(0 | 1))));
        it.say(second, "MULTI; GET {b}x; EXEC; SPUBLISH {b}news hi; READWRITE; GET {b}x");
        it.say(first, "MULTI; INCR {b}x");
        it.send(blocked, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);

        it.stage.promote(3);
        it.stage.settle();
        expect_either(&it.receive(blocked), ["UNBLOCKED", "MOVED"]);
        it.say(first, "EXEC");
        for wire in [first, second, bystander] {
            it.say(wire, "INCR {b}x");
            it.survey(wire, "{b}");
        }

        it.stage.settle();
        it.stage.crash(3);
        it.hear(second);
        it.stage.settle();
        for wire in [first, bystander] {
            it.say(wire, "INCR {b}x");
            it.survey(wire, "{b}");
        }

        it.stage.restart(3);
        it.stage.settle();
        let second = it.connect(3, protocol);
        it.say(second, "INCR {b}x; READONLY; GET {b}x");
        it.survey(second, "{b}");
    }
    compare!(story);
}

#[test]
fn streams_scripts_and_settings_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [one, blocked, replica] = [0, 0, 3].map(|node| it.connect(node, protocol));
        it.say(one, "XINFO STREAM {b}s; XREVRANGE {b}s + - COUNT 1; XREAD STREAMS {b}s 0");
        it.say(one, "XADD {b}s 1-1 f a; XADD {b}s 2 f b; XADD {b}s 2-0 f c; XADD {b}s x f c");
        it.say(one, "XLEN {b}s; TYPE {b}s; XRANGE {b}s - 1; XREVRANGE {b}s + - COUNT 1");
        it.say(one, "XREAD COUNT 1 STREAMS {b}s {b}t 0 0; XREAD BLOCK 1 STREAMS {b}s $");
        it.say(one, "XREAD BLOCK 0 STREAMS {b}s 1-1; XREAD STREAMS {c}s 0; XINFO STREAM {c}s");
        let info = it.ask(one, "XINFO STREAM {b}s");
        for field in ["length", "last-generated-id", "entries-added", "first-entry", "last-entry"] {
            it.note(field, info.get(field).unwrap());
        }
        it.send(blocked, "XREAD BLOCK 0 STREAMS {b}s $");
        it.stage.await_blocked(0);
        it.say(one, "XADD {b}s 3-0 f c");
        it.hear(blocked);

        let id = it.ask(blocked, "CLIENT ID").as_int().unwrap();
        for reason in ["", " TIMEOUT", " ERROR"] {
            it.send(blocked, "BLPOP {b}jobs 0");
            it.stage.await_blocked(0);
            for reason in [" NEVER", reason, reason] {
                let reply = it.ask(one, &format!("CLIENT UNBLOCK {id}{reason}"));
                it.note("CLIENT UNBLOCK", &reply);
            }
            it.hear(blocked);
        }

        // The listener has a channel of its own, since an earlier message may still be on the bus.
        let script = "redis.call('PUBLISH',ARGV[1],'news')|return~redis.call('RPUSH',KEYS[1],1)";
        let sha1 = it.ask(one, &format!("SCRIPT LOAD {script}")).as_str().unwrap().to_owned();
        let run = format!("EVALSHA {sha1} 1 {{b}}l hi");
        it.say(one, &format!("{run}; SCRIPT EXISTS {sha1} 0; SCRIPT FLUSH; {run}"));
        it.say(one, &format!("EVAL {script} 1 {{b}}s hi; EVAL {script} 1 {{c}}l hi; {run}"));
        it.stage.settle();
        let listener = it.connect(3, protocol);
        it.say(listener, "SUBSCRIBE ho; PING; PING hi");
        it.say(replica, &format!("{run}; READONLY; {run}"));
        expect_either(&it.ask(replica, &format!("EVAL {script} 1 {{b}}l ho")), ["READONLY", "ERR"]);
        it.hear(listener);
        let role = it.ask(listener, "ROLE");
        it.note("ROLE", role.as_slice().map_or(&role, |parts| &parts[0]));

        it.say(replica, "CONFIG SET maxmemory-samples 7; CONFIG GET maxmemory-samples");
        it.say(replica, "ACL SETUSER visitor; ACL DELUSER visitor nobody; ACL DELUSER visitor");

        let lapsed = it.attach(it.stage.open_unauthenticated(2));
        it.say(lapsed, "PING; GET {b}x; MULTI; EXEC");
        expect_either(&it.ask(lapsed, "NOSUCH"), ["ERR", "NOAUTH"]);
        expect_either(&it.ask(lapsed, "HELLO 2"), ["NOAUTH"; 2]);
        it.say(lapsed, "AUTH secret; PING");
    }
    compare!(story);
}

#[test]
fn members_describe_themselves_and_each_other_as_a_real_clusters_do() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let wires = [0, 1, 2, 3, 4, 5].map(|node| it.connect(node, protocol));
        let ids = wires.map(|wire| it.ask(wire, "CLUSTER MYID"));
        it.say(wires[0], "SET {b}x 1");
        it.stage.add_primary();
        it.stage.crash(4);
        it.stage.settle();
        it.census(wires[0], &ids);
        it.replication(wires[0]);
        it.replication(wires[3]);

        let run_id = |it: &mut Telling<_>, wire| {
            let info = it.ask(wire, "INFO server");
            info.as_str()
                .unwrap()
                .lines()
                .find(|line| line.starts_with("run_id:"))
                .unwrap()
                .to_owned()
        };
        let before = run_id(it, wires[3]);
        it.stage.restart_empty(3);
        let empty = it.connect(3, protocol);
        assert_ne!(run_id(it, empty), before);
        assert_eq!(it.ask(empty, "CLUSTER MYID"), ids[3]);
        it.replication(empty);
        it.say(empty, "READONLY; GET {b}x");

        let listener = it.connect(5, protocol);
        it.say(listener, "SUBSCRIBE news");
        it.stage.reset(5);
        assert_eq!(it.ask(wires[5], "CLUSTER MYID"), ids[5]);
        it.census(wires[5], &ids);
        it.replication(wires[5]);
        it.say(wires[5], "GET {a}x; SPUBLISH {a}news hi; DBSIZE; PUBLISH news hi");
        it.hear(listener);
    }
    compare!(story);
}
