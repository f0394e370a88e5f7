//! Each fast path must do just what the general path beside it does.
//!
//! Two engines get the same seeded story, one of them with its fast paths turned off. Everything that
//! can be seen from outside must be the same: each byte written, each result and each counter.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};

use super::*;
use crate::config::WhenFull;
use crate::resp::Decoder;
use crate::{Command, ErrorKind, Value, cmd};

/// Two primaries with half of the slots each.
const SLOTS: &str = "*2\r\n*3\r\n:0\r\n:8191\r\n*2\r\n+db\r\n:1\r\n\
                     *3\r\n:8192\r\n:16383\r\n*2\r\n+db\r\n:2\r\n";

/// What the servers answer to keyed commands, at random. Most are what the fast paths take.
const REPLIES: [&str; 14] = [
    "+OK\r\n",
    "+OK\r\n",
    ":7\r\n",
    ":-7\r\n",
    "_\r\n",
    "$-1\r\n",
    "$0\r\n\r\n",
    "$2\r\nab\r\n",
    "$12\r\nhello, world\r\n",
    "+FINE\r\n",
    "*2\r\n:1\r\n$1\r\na\r\n",
    "-WRONGTYPE not that\r\n",
    "-TRYAGAIN later\r\n",
    "-ASK 1 db:2\r\n",
];

/// What they mostly answer to the parts of an `MGET`, which have one key or two.
const LISTS: [&str; 4] =
    ["*1\r\n$3\r\none\r\n", "*1\r\n$3\r\nuno\r\n", "*1\r\n_\r\n", "*2\r\n$3\r\ntwo\r\n$-1\r\n"];

/// What a subscriber's socket is sent. One channel is not subscribed to.
const MESSAGES: [&str; 4] = [
    ">3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$5\r\nflash\r\n",
    ">3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$0\r\n\r\n",
    ">3\r\n$7\r\nmessage\r\n$5\r\nother\r\n$1\r\nx\r\n",
    ">4\r\n$8\r\npmessage\r\n$2\r\nn*\r\n$4\r\nnote\r\n$7\r\nmatched\r\n",
];

struct Story {
    engine: Engine,
    rng: fastrand::Rng,
    now: Instant,
    /// The names of the commands that each socket owes a reply to.
    sockets: BTreeMap<ConnectionId, VecDeque<String>>,
    subscriber: SubscriptionId,
    /// The sockets that have subscribed.
    listening: BTreeSet<ConnectionId>,
    calls: Vec<CallId>,
    seen: Vec<String>,
}

impl Story {
    fn run(seed: u64, fast: bool) -> Vec<String> {
        let config = Config::from_url("redis://db:1").unwrap().queue_bytes(400);
        let (mut engine, rng) =
            (Engine::new(config, seed).unwrap(), fastrand::Rng::with_seed(seed));
        if !fast {
            engine.cx.disable_fast_paths();
        }
        let (now, sockets, listening, calls, seen) = Default::default();
        let (subscriber, topics) =
            (engine.open_subscription(), [Topic::channel("news"), Topic::pattern("n*")]);
        engine.subscribe(now, subscriber, topics.into(), &Options::new());
        let mut story = Self { engine, rng, now, sockets, subscriber, listening, calls, seen };
        for _ in 0..300 {
            story.now = story.now + Duration::from_millis(story.rng.u64(..10));
            story.engine.handle_timeout(story.now);
            match story.rng.u32(..40) {
                0 => story.disconnect(),
                1 => story.cancel(),
                2..12 => story.submit(fast),
                12..26 => story.write(),
                _ => story.reply(),
            }
            story.collect();
        }
        story.seen.push(format!("{:?}", story.engine.stats()));
        story.seen
    }

    fn command(&mut self) -> Command {
        let key = self.rng.u8(..6);
        match self.rng.u32(..14) {
            0 => cmd("ECHO").arg(key),
            1 => cmd("DEL").arg(key).arg(self.rng.u8(..6)),
            2 | 3 => cmd("MGET").arg(key).arg(self.rng.u8(..6)).arg(self.rng.u8(..6)),
            4..8 => cmd("INCR").arg(key),
            _ => cmd("GET").arg(key),
        }
    }

    fn submit(&mut self, fast: bool) {
        let when_full = if self.rng.bool() { WhenFull::Wait } else { WhenFull::Fail };
        let timeout = Duration::from_millis(self.rng.u64(20..400));
        let work = match self.rng.usize(..10) {
            count @ ..5 => Pipeline::from_iter((0..2 * count).map(|_| self.command())).into(),
            _ if fast => self.command().into(),
            _ => Work::from_commands([self.command()]),
        };
        let options = Options::new().when_full(when_full).timeout(timeout);
        self.calls.push(self.engine.submit_work(self.now, work, &options));
    }

    fn cancel(&mut self) {
        if let Some(call) = self.calls.pop() {
            self.engine.cancel(self.now, call);
        }
    }

    fn socket(&mut self) -> Option<ConnectionId> {
        self.rng.choice(self.sockets.keys()).copied()
    }

    fn disconnect(&mut self) {
        if let Some(id) = self.socket() {
            self.engine.handle_closed(self.now, id, Error::new(ErrorKind::ConnectionLost, "cut"));
        }
    }

    /// Writes all that a socket has, or blocks before the first byte and keeps what is not taken back.
    fn write(&mut self) {
        let (Some(id), mut out) = (self.socket(), Transmit::new()) else { return };
        self.seen.push(format!("read first: {}", self.engine.should_read_first(id)));
        if self.engine.poll_transmit(self.now, id, &mut out) && self.rng.u32(..5) == 0 {
            self.engine.handle_blocked(self.now, id, &mut out);
        }
        let mut bytes = BytesMut::from(&out.chunks().collect::<Vec<_>>().concat()[..]);
        self.seen.push(format!("{id:?} {bytes:?}"));
        while let Some(Value::Array(parts)) = Decoder::default().decode(&mut bytes).unwrap() {
            self.sockets.get_mut(&id).unwrap().push_back(parts[0].as_str().unwrap().into());
        }
    }

    /// Answers all that a socket owes, in two reads that split anywhere.
    fn reply(&mut self) {
        let Some(id) = self.socket() else { return };
        let replies = self.sockets.get_mut(&id).unwrap().drain(..).map(|name| match &*name {
            "HELLO" => "%0\r\n",
            "CLUSTER" => SLOTS,
            "ASKING" | "PING" => "+OK\r\n",
            "SUBSCRIBE" => ">3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n",
            "PSUBSCRIBE" => ">3\r\n$10\r\npsubscribe\r\n$2\r\nn*\r\n:2\r\n",
            "MGET" if self.rng.u32(..8) > 0 => LISTS[self.rng.usize(..LISTS.len())],
            _ => REPLIES[self.rng.usize(..REPLIES.len())],
        });
        let (mut replies, mut input) = (String::from_iter(replies), BytesMut::new());
        if replies.contains("subscribe") {
            self.listening.insert(id);
        }
        let count = if self.listening.contains(&id) { self.rng.usize(..5) } else { 0 };
        replies.extend((0..count).map(|_| MESSAGES[self.rng.usize(..MESSAGES.len())]));
        let (first, second) = replies.split_at(self.rng.usize(..=replies.len()));
        for read in [first, second] {
            input.extend_from_slice(read.as_bytes());
            self.engine.handle_bytes(self.now, id, &mut input);
        }
    }

    fn collect(&mut self) {
        while let Some(action) = self.engine.poll_action() {
            self.seen.push(format!("{action:?}"));
            match action {
                Action::Dial(id, _) => {
                    self.sockets.insert(id, VecDeque::new());
                    self.engine.handle_connected(self.now, id);
                }
                Action::Close(id) => drop(self.sockets.remove(&id)),
                _ => {}
            }
        }
        while let Some(item) = self.engine.poll_message(self.subscriber) {
            let parts = item.map(|it| (it.payload().clone(), format!("{it:?}")));
            self.seen.push(format!("{parts:?}"));
        }
        while let Some(call) = self.engine.poll_completion() {
            let result = self.engine.take(call).map(Completion::into_replies);
            self.seen.push(format!("{call:?} {result:?}"));
        }
    }
}

#[test]
fn the_fast_paths_agree_with_the_general_paths() {
    let mut all = String::new();
    for seed in 0..200 {
        let (fast, general) = (Story::run(seed, true), Story::run(seed, false));
        fast.iter().zip(&general).for_each(|(a, b)| assert_eq!(a, b, "seed {seed}"));
        assert_eq!(fast.len(), general.len(), "seed {seed}");
        all.extend(fast);
    }
    // Stories in which nothing went wrong would show little.
    let troubles = ["ASKING", "OutOfOrder", "QueueFull", "Timeout", "ConnectionLost", "Partial"];
    let results =
        ["hello, world", "uno", "do not fit together", "flash", "matched", "Resubscribed"];
    for word in troubles.into_iter().chain(results) {
        assert!(all.contains(word), "no story has {word}");
    }
}

#[test]
fn what_every_call_touches_is_small() {
    assert!(size_of::<dispatch::Call>() <= 128, "{}", size_of::<dispatch::Call>());
    assert!(size_of::<request::Request>() <= 208, "{}", size_of::<request::Request>());
}
