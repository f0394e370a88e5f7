//! The engine under any bytes and any order of calls.
//!
//! Every call that is not cancelled completes exactly once, by its deadline. For as long as the
//! servers answer in turn, each caller also gets its own reply, and no write runs twice.
//!
//! The input is a script of two-byte steps, a letter and an argument; see [`World::step`]. Its
//! first two bytes choose the deployment and the settings.

#![no_main]

mod peer;

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use slotwise_core::config::{Credentials, ReadFrom, Tls};
use slotwise_core::engine::{
    Action, CallId, ConnectionId, Engine, LeaseId, SubscriptionId, Topic, Work,
};
use slotwise_core::{
    Address, Commands, Config, Error, ErrorKind, Instant, Options, Outcome, Pipeline, Script,
    Transaction, Value, cmd,
};

use self::peer::{Peer, Servers};

const CLUSTER: &str = "redis://n:1,n:2";

const URLS: [&str; 4] =
    [CLUSTER, "redis://n:1", "redis+sentinel://n:8,n:9/main", "redis+ring://n:1,n:2"];

const SETTINGS: [&str; 6] = [
    "read_from=any",
    "queue_bytes=90",
    "pool_max_size=1&pool_min_idle=1",
    "cache=true",
    "database=1&client_name=c",
    "max_attempts=2&when_full=fail",
];

/// More than a request's timeout and the longest block together.
const LONGEST_CALL: Duration = Duration::from_secs(20);

fuzz_target!(|script: &[u8]| {
    let Some((&[deployment, settings], mut script)) = script.split_first_chunk() else { return };
    let mut world = World::new(deployment, settings);
    for _ in 0..200 {
        let Some((&[letter, argument], rest)) = script.split_first_chunk() else { break };
        script = rest;
        world.step(letter, argument, &mut script);
    }
    world.finish();
});

struct World {
    engine: Engine,
    now: Instant,
    servers: Servers,
    /// Every connection ever dialled, so that steps also use ids that are out of date.
    peers: Vec<(ConnectionId, Peer)>,
    leases: Vec<LeaseId>,
    subscription: SubscriptionId,
    calls: Vec<CallId>,
    /// The calls that are neither taken nor cancelled.
    open: BTreeMap<usize, Expected>,
    announced: HashSet<CallId>,
    tokens: i64,
}

/// A write carries a token of its own, which the servers count and echo.
enum Expected {
    Anything,
    Token(i64),
    Tokens(Vec<i64>),
    /// It has no deadline.
    Ready,
}

impl World {
    fn new(deployment: u8, settings: u8) -> Self {
        let chosen = (0..).zip(SETTINGS).filter(|(bit, _)| settings >> bit & 1 == 1);
        let query: Vec<_> = chosen.map(|(_, setting)| setting).collect();
        let url = format!("{}?{}", URLS[usize::from(deployment % 4)], query.join("&"));
        let mut config = Config::from_url(&url).unwrap().audit(true);
        if deployment >> 6 & 1 == 1 {
            config = config.step_budget(2);
        }
        if settings >> 7 == 1 {
            // The script answers in its place.
            config = config.credentials_provider(async || Err("never called"));
        }
        if deployment >> 7 == 1 {
            // Only the engine's pace of writing changes, since encrypting is left to its driver.
            config = config.tls(Tls::new());
        }
        let mut engine = Engine::new(config, deployment.into()).unwrap();
        engine.report_events(true);
        Self {
            subscription: engine.open_subscription(),
            engine,
            now: Instant::ZERO,
            servers: Servers::new(url.starts_with(CLUSTER)),
            peers: Vec::new(),
            leases: Vec::new(),
            calls: Vec::new(),
            open: BTreeMap::new(),
            announced: HashSet::new(),
            tokens: 0,
        }
    }

    fn step(&mut self, letter: u8, argument: u8, script: &mut &[u8]) {
        let (now, low) = (self.now, usize::from(argument % 8));
        let newest = |len: usize| len.checked_sub(1 + low % len.max(1));
        let (call, peer) = (newest(self.calls.len()), newest(self.peers.len()));
        let lease = newest(self.leases.len()).map(|index| self.leases[index]);
        match (b'a' + letter.wrapping_sub(b'a') % 26, call, peer) {
            // Callers.
            (kind @ b'a'..=b'e', ..) => self.submit(kind, argument, lease),
            (b'f', ..) => {
                let (id, topics) = (self.subscription, topics(argument));
                let call = self.engine.subscribe(now, id, topics, &Options::new());
                self.track(call, Expected::Anything);
            }
            (b'g', ..) => self.engine.unsubscribe(now, self.subscription, topics(argument)),
            (b'h', Some(index), _) => {
                self.engine.cancel(now, self.calls[index]);
                self.open.remove(&index);
            }
            (b'i', Some(index), _) => self.take(index),
            (b'j', ..) => lease.into_iter().for_each(|lease| self.engine.release(now, lease)),
            (b'k', ..) => self.manage(argument),
            // The driver.
            (b'l', ..) => self.drain(),
            (b'm', _, Some(index)) => self.engine.handle_connected(now, self.peers[index].0),
            (b'n', _, Some(index)) => self.write(index, usize::MAX),
            (b'o', _, Some(index)) => self.write(index, usize::from(argument / 8) * 3),
            (b'p', _, Some(index)) => {
                let error = Error::new(ErrorKind::ConnectionLost, "cut");
                self.engine.handle_closed(now, self.peers[index].0, error);
            }
            (b'q', ..) => self.pass(Duration::from_millis(u64::from(argument).pow(2) / 4)),
            // The servers.
            (b'r', _, Some(index)) => self.answer(index, Some(argument / 8)),
            (b's', _, Some(index)) => self.answer(index, None),
            (b't', _, Some(index)) => {
                let len = script.iter().position(|&byte| byte == 0).unwrap_or(script.len());
                self.servers.honest = false;
                self.deliver(index, &script[..len]);
                *script = script.get(len + 1..).unwrap_or_default();
            }
            (b'u', ..) => self.servers.rotate(),
            // Shortcuts to states that take many steps to reach.
            (b'v' | b'w', ..) => self.run(false),
            _ => (0..=low).for_each(|_| self.run(true)),
        }
    }

    fn submit(&mut self, kind: u8, argument: u8, lease: Option<LeaseId>) {
        let key = |n: u8| ["a", "b", "c", "{a}2"][usize::from(n % 4)];
        let mut write = |n| {
            self.tokens += 1;
            (cmd("INCRBY").arg(key(n)).arg(self.tokens), self.tokens)
        };
        let (work, expected): (Work, _) = match kind {
            b'a' => {
                let (command, token) = write(argument);
                (command.into(), Expected::Token(token))
            }
            b'b' => {
                let (mut batch, writes) =
                    (Pipeline::new(), [0, 1, 0].map(|n| write(n + argument % 4)));
                let tokens = writes.map(|(command, token)| (batch.push(command), token).1);
                (batch.into(), Expected::Tokens(tokens.into()))
            }
            b'c' => {
                let (mut block, writes) = (Transaction::new(), [argument; 2].map(write));
                let tokens = writes.map(|(command, token)| (block.push(command), token).1);
                (block.into(), Expected::Tokens(tokens.into()))
            }
            b'd' => (other_work(argument), Expected::Anything),
            _ => (Work::opening_lease(cmd("WATCH").arg(key(argument))), Expected::Anything),
        };
        let (work, options) = match (argument >> 5, lease) {
            (4, Some(lease)) => (work.on_lease(lease), Options::new()),
            (5, _) => (work, Options::new().timeout(Duration::from_millis(3))),
            (6, _) => (work, Options::new().read_from(ReadFrom::LowestLatency)),
            (7, _) => (work, Options::new().node(Address::new("n", 2))),
            _ => (work, Options::new()),
        };
        let call = self.engine.submit(self.now, work, &options);
        self.track(call, expected);
    }

    fn manage(&mut self, argument: u8) {
        let (engine, now) = (&mut self.engine, self.now);
        match argument % 10 {
            0 => engine.refresh(now),
            1 => engine.handle_credentials(now, Ok(Credentials::password([argument]))),
            2 => engine.handle_credentials(now, Err(Error::new(ErrorKind::Auth, "no token"))),
            3 => engine.close_subscription(now, self.subscription),
            4 => self.subscription = engine.open_subscription(),
            5 => drop((engine.poll_message(self.subscription), engine.stats())),
            6 => engine.handle_timeout(Instant::ZERO),
            7 => engine.close(now),
            8 => engine.abort(),
            _ => {
                let call = engine.ready(now);
                self.track(call, Expected::Ready);
            }
        }
    }

    fn track(&mut self, call: CallId, expected: Expected) {
        assert!(!self.calls.contains(&call), "an id was given out twice");
        self.open.insert(self.calls.len(), expected);
        self.calls.push(call);
    }

    fn take(&mut self, index: usize) {
        let Some(completion) = self.engine.take(self.calls[index]) else { return };
        let expected = self.open.remove(&index).expect("a call completed twice, or once cancelled");
        self.leases.extend(completion.lease());
        let results: Vec<_> = match expected {
            Expected::Anything | Expected::Ready => return drop(completion.into_value()),
            Expected::Token(token) => vec![(token, completion.into_value())],
            Expected::Tokens(tokens) => match completion.into_replies() {
                Ok(replies) => {
                    assert_eq!(replies.len(), tokens.len());
                    tokens.into_iter().zip(replies.into_results()).collect()
                }
                Err(error) => tokens.into_iter().map(|token| (token, Err(error.clone()))).collect(),
            },
        };
        for (token, result) in results {
            match result {
                Ok(reply) if self.servers.honest => assert_eq!(reply, Value::Int(token)),
                Err(error) if error.outcome() == Outcome::NotExecuted => self.servers.forbid(token),
                _ => {}
            }
        }
    }

    fn drain(&mut self) {
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Dial(id, dial) => self.peers.push((id, Peer::new(&dial.address))),
                Action::Close(id) => {
                    let closed = self.peers.iter_mut().filter(|(known, _)| *known == id);
                    closed.for_each(|(_, peer)| peer.closed = true);
                }
                _ => {}
            }
        }
        while let Some(call) = self.engine.poll_completion() {
            assert!(self.announced.insert(call), "a completion was announced twice");
        }
    }

    /// Writes to a socket that has `room`.
    fn write(&mut self, index: usize, room: usize) {
        self.drain();
        let (id, peer) = &mut self.peers[index];
        if self.engine.poll_transmit(self.now, *id, &mut peer.output) && !peer.receive(room) {
            self.engine.handle_blocked(self.now, *id, &mut peer.output);
        }
    }

    /// Has a server answer its next command with a `fault`, or all of them properly.
    fn answer(&mut self, index: usize, fault: Option<u8>) {
        let replies = self.peers[index].1.answer(fault, &mut self.servers);
        self.deliver(index, &replies);
    }

    fn deliver(&mut self, index: usize, bytes: &[u8]) {
        let (id, peer) = &mut self.peers[index];
        peer.input.extend_from_slice(bytes);
        self.engine.handle_bytes(self.now, *id, &mut peer.input);
    }

    /// One turn of a healthy driver.
    fn run(&mut self, answering: bool) {
        self.pass(Duration::from_millis(5));
        self.drain();
        for index in 0..self.peers.len() {
            if !self.peers[index].1.closed {
                self.engine.handle_connected(self.now, self.peers[index].0);
                self.write(index, usize::MAX);
                if answering {
                    self.answer(index, None);
                }
            }
        }
    }

    fn pass(&mut self, span: Duration) {
        self.now = self.now + span;
        self.engine.handle_timeout(self.now);
    }

    /// Lets every deadline pass while nothing answers, then closes the engine.
    fn finish(mut self) {
        // Some calls go in stages, and a stage's deadline starts with it.
        (0..3).for_each(|_| self.pass(LONGEST_CALL));
        self.collect();
        let late = self.open.values().any(|expected| !matches!(expected, Expected::Ready));
        assert!(!late, "a call outlived its deadline");

        self.engine.close(self.now);
        self.pass(LONGEST_CALL);
        self.collect();
        assert!(self.engine.is_closed() && self.open.is_empty(), "a call outlived the engine");

        for (_, peer) in &mut self.peers {
            assert!(peer.closed, "a connection outlived the engine");
            // What reached a server may still run.
            peer.answer(None, &mut self.servers);
        }
    }

    /// Takes what a driver would have been told to, then checks that nothing else can be taken.
    fn collect(&mut self) {
        self.drain();
        for index in 0..self.calls.len() {
            let call = self.calls[index];
            assert!(self.announced.contains(&call) || !self.engine.is_finished(call));
            self.take(index);
        }
    }
}

fn topics(argument: u8) -> Vec<Topic> {
    let all = [Topic::channel("a"), Topic::pattern("*"), Topic::sharded("b"), Topic::keyevent("*")];
    (0..).zip(all).filter(|(bit, _)| argument >> bit & 1 == 1).map(|(_, topic)| topic).collect()
}

fn other_work(argument: u8) -> Work {
    let lines = [
        "GET a",
        "GET b",
        "MGET a b c",
        "MSET a 1 b 2",
        "DEL a b",
        "DBSIZE",
        "KEYS *",
        "BLPOP a 1",
        "WAIT 1 100",
        "MODULE.COMMAND a",
        "RENAME a b",
        "MULTI",
        "EXEC",
        "PING",
        "",
    ];
    match lines.get(usize::from(argument % 16)) {
        Some(line) => {
            let (name, arguments) = line.split_once(' ').unwrap_or((line, ""));
            cmd(name).args(arguments.split_whitespace().collect::<Vec<_>>()).into()
        }
        None => {
            let mut batch = Pipeline::new();
            for _ in 0..=argument >> 4 & 1 {
                batch.eval::<Value>(&Script::new("return 1"), "a", "x");
            }
            batch.into()
        }
    }
}
