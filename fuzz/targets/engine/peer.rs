//! Just enough of a server to lead the engine into its deeper states.

use std::collections::{BTreeSet, VecDeque};

use bytes::BytesMut;
use slotwise_core::engine::Transmit;
use slotwise_core::resp::{Decoder, Protocol, ServerError, encode};
use slotwise_core::slot::Slot;
use slotwise_core::{Address, Value};

/// What the servers have in common.
pub struct Servers {
    /// No bytes have been sent that answer nothing.
    pub honest: bool,
    cluster: bool,
    /// How many failovers there have been.
    epoch: i64,
    ran: BTreeSet<i64>,
    forbidden: BTreeSet<i64>,
}

impl Servers {
    pub fn new(cluster: bool) -> Self {
        Self { honest: true, cluster, epoch: 0, ran: BTreeSet::new(), forbidden: BTreeSet::new() }
    }

    pub fn rotate(&mut self) {
        self.epoch += 1;
    }

    /// Notes that a caller was told that this write did not run and never will.
    pub fn forbid(&mut self, token: i64) {
        assert!(!self.honest || !self.ran.contains(&token), "a write ran, and was said not to");
        self.forbidden.insert(token);
    }

    fn run(&mut self, token: i64) {
        assert!(self.ran.insert(token) || !self.honest, "a write ran twice");
        assert!(!self.forbidden.contains(&token) || !self.honest, "a write ran late");
    }

    /// The port of the nth data node. The first two are primaries.
    fn port(&self, nth: i64) -> i64 {
        1 + (self.epoch + nth) % 3
    }
}

/// Both ends of one connection.
pub struct Peer {
    pub output: Transmit,
    pub input: BytesMut,
    pub closed: bool,
    port: i64,
    decoder: Decoder,
    received: BytesMut,
    commands: VecDeque<Value>,
    /// The commands since `MULTI`, and whether one was refused.
    block: Option<(Vec<Value>, bool)>,
}

impl Peer {
    pub fn new(address: &Address) -> Self {
        let (output, input, closed, decoder, received, commands, block) = Default::default();
        let port = address.port().unwrap_or_default().into();
        Self { output, input, closed, port, decoder, received, commands, block }
    }

    /// Takes up to `room` bytes of the output. Returns whether that was all.
    pub fn receive(&mut self, room: usize) -> bool {
        if self.closed {
            return true;
        }
        self.received.extend(self.output.chunks().flatten().take(room));
        self.output.advance(room.min(self.output.len()));
        while let Some(command) = self.decoder.decode(&mut self.received).expect("not RESP") {
            self.commands.push_back(command);
        }
        self.output.is_empty()
    }

    pub fn answer(&mut self, fault: Option<u8>, servers: &mut Servers) -> Vec<u8> {
        let mut wire = Vec::new();
        while let Some(command) = self.commands.pop_front() {
            let reply = self.reply(command, fault, servers);
            encode(&reply, Protocol::Resp3, &mut wire);
            if fault.is_some() {
                break;
            }
        }
        wire
    }

    fn reply(&mut self, command: Value, fault: Option<u8>, servers: &mut Servers) -> Value {
        let words = words(&command);
        let refusal = fault.and_then(|fault| refusal(fault, words.get(1).unwrap_or(&"")));
        match (words[0], refusal, self.block.take()) {
            ("EXEC", Some(refusal), _) => refusal,
            ("EXEC", None, Some((_, true))) => error("EXECABORT Transaction discarded".into()),
            ("EXEC", None, Some((queued, false))) => {
                Value::Array(queued.iter().map(|command| self.run(command, servers)).collect())
            }
            // Were it refused, the commands after it would run one by one.
            ("MULTI", _, None) => {
                self.block = Some((Vec::new(), false));
                Value::Simple("OK".into())
            }
            ("MULTI", _, block) => {
                self.block = block;
                error("ERR MULTI calls can not be nested".into())
            }
            (_, refusal, Some((mut queued, refused))) => {
                queued.push(command.clone());
                self.block = Some((queued, refused || refusal.is_some()));
                refusal.unwrap_or(Value::Simple("QUEUED".into()))
            }
            (_, refusal, None) => refusal.unwrap_or_else(|| self.run(&command, servers)),
        }
    }

    fn run(&self, command: &Value, servers: &mut Servers) -> Value {
        let list = |items: &[Value]| Value::Array(items.into());
        let node = |nth| list(&["n".into(), servers.port(nth).into()]);
        match words(command)[..] {
            ["INCRBY", _, token] => {
                let token = token.parse().unwrap();
                servers.run(token);
                token.into()
            }
            ["CLUSTER", "SLOTS"] if servers.cluster => list(&[
                list(&[0.into(), 8191.into(), node(0), node(2)]),
                list(&[8192.into(), 16383.into(), node(1)]),
            ]),
            ["CLUSTER", ..] => error("ERR This instance has cluster support disabled".into()),
            ["ROLE"] => {
                list(&[if self.port == servers.port(2) { "slave" } else { "master" }.into()])
            }
            ["SENTINEL", "MASTER", _] => list(&["config-epoch".into(), servers.epoch.into()]),
            ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", _] => node(0),
            ["SENTINEL", "REPLICAS", _] => {
                list(&[list(&["ip".into(), "n".into(), "port".into(), servers.port(2).into()])])
            }
            ["MGET", ref keys @ ..] => Value::Array(vec![Value::Null; keys.len()]),
            ["KEYS" | "SENTINEL" | "COMMAND", ..] => list(&[]),
            ["DEL" | "DBSIZE" | "WAIT", ..] => 1.into(),
            [verb, topic] if verb.ends_with("SUBSCRIBE") => {
                Value::Push(vec![verb.to_lowercase().into(), topic.into(), 1.into()])
            }
            _ => Value::Simple("OK".into()),
        }
    }
}

fn words(command: &Value) -> Vec<&str> {
    command.as_slice().unwrap().iter().map(|word| word.as_str().unwrap_or("")).collect()
}

fn refusal(fault: u8, key: &str) -> Option<Value> {
    let slot = Slot::of(key);
    Some(error(match fault % 16 {
        port @ 0..=3 => format!("MOVED {slot} n:{port}"),
        port @ 4..=5 => format!("ASK {slot} n:{}", port - 2),
        6 => "TRYAGAIN Multiple keys request during rehashing of slot".into(),
        7 => "CLUSTERDOWN The cluster is down".into(),
        8 => "LOADING Redis is loading the dataset in memory".into(),
        9 => "READONLY You can't write against a read only replica.".into(),
        10 => "MASTERDOWN Link with MASTER is down".into(),
        11 => "NOSCRIPT No matching script".into(),
        12 => "NOAUTH Authentication required.".into(),
        13 => "ERR unknown command".into(),
        _ => return None,
    }))
}

fn error(text: String) -> Value {
    Value::Error(ServerError::new(text))
}
