//! Every way in, over every kind of connection.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::slotwise::command::Wait;
use crate::suite::faults::stage::hasty;
use crate::suite::prelude::*;

/// One way of using a client.
pub(super) struct Caller {
    name: &'static str,
    /// What a server shows as the last command of the connection that serves it.
    command: &'static str,
    /// No refusal tells it of a change of role, so only the periodic check can.
    is_passive: bool,
    work: Work,
}

enum Work {
    /// A call on a key, made again and again.
    Call(fn(&Client, &str) -> Result<()>),
    /// An endless pop.
    Worker,
    /// A subscription, in a client that writes too or does not.
    Subscriber { writes: bool },
}

const fn caller(name: &'static str, command: &'static str, work: Work) -> Caller {
    Caller { name, command, is_passive: false, work }
}

const fn passive(name: &'static str, command: &'static str, work: Work) -> Caller {
    Caller { name, command, is_passive: true, work }
}

fn incr(key: &str) -> Command {
    cmd("INCR").arg(key)
}

pub(super) static CALLERS: [Caller; 14] = [
    // The shared connection.
    caller("write", "incr", Work::Call(|it, key| it.call(incr(key)).done())),
    passive("read", "get", Work::Call(|it, key| it.call(cmd("GET").arg(key)).done())),
    passive("publish", "spublish", Work::Call(|it, key| it.spublish(key, 1).done().map(drop))),
    passive("fan-out", "dbsize", Work::Call(|it, _| it.dbsize().done().map(drop))),
    caller(
        "pipeline",
        "incr",
        Work::Call(|it, key| it.run([incr(key)].into_iter().collect()).done().map(drop)),
    ),
    caller(
        "transaction",
        "exec",
        Work::Call(|it, key| it.exec([incr(key)].into_iter().collect()).done().map(drop)),
    ),
    caller(
        "script",
        "eval",
        Work::Call(|it, key| {
            it.call(cmd("EVAL").arg("return redis.call('INCR', KEYS[1])").arg(1).arg(key)).done()
        }),
    ),
    caller("load", "incr", Work::Call(|it, key| Ok(it.load([incr(key)]).done().map(drop)?))),
    // Pooled, leased and blocked connections.
    caller("pop", "blpop", Work::Call(|it, key| it.call(cmd("BLPOP").arg(key).arg("0.01")).done())),
    caller(
        "watch",
        "exec",
        Work::Call(|it, key| {
            watch(it, key, |_| Ok(([incr(key)].into_iter().collect(), ()))).map(drop)
        }),
    ),
    caller("lease", "incr", Work::Call(|it, key| it.lease_for(key).done()?.call(incr(key)).done())),
    caller("worker", "blpop", Work::Worker),
    // The subscriber connection.
    passive("subscriber", "ssubscribe", Work::Subscriber { writes: false }),
    caller("writing-subscriber", "ssubscribe", Work::Subscriber { writes: true }),
];

/// A caller at work.
pub(super) struct Running {
    caller: &'static Caller,
    pub(super) client: Client,
    /// The client's name, and the caller's key or channel.
    key: String,
    subscription: Option<Subscription>,
    worker: Option<JoinHandle<Vec<Error>>>,
}

/// Sets every caller to work under each protocol, on keys with this `tag`, which `primary` has.
pub(super) fn start_all(config: &Config, tag: &str, primary: &Server) -> Vec<Running> {
    let each = CALLERS.iter().flat_map(|caller| PROTOCOLS.map(|protocol| (caller, protocol)));
    let start = |(caller, protocol): (&'static Caller, Protocol)| {
        let key = format!("{{{tag}}}{}-{protocol:?}", caller.name);
        // The others must not need a periodic check, so theirs never comes.
        let interval = if caller.is_passive { Duration::from_secs(1) } else { 100 * PATIENCE };
        let config = config.clone().protocol(protocol).refresh_interval(interval);
        Running::start(caller, connect(config.client_name(&key)), key)
    };
    let all = Vec::from_iter(each.map(start));
    wait_until_served_by(&all, primary);
    all
}

/// Keeps the callers at work until `server` has served each of them.
pub(super) fn wait_until_served_by(all: &[Running], server: &Server) {
    thread::scope(|scope| {
        for running in all {
            let (caller, client, key) = (running.caller, &running.client, &running.key);
            scope.spawn(move || {
                wait_until(&format!("{key} to reach {server:?}"), || {
                    caller.step(client, key);
                    let mut connections = server.clients().into_iter();
                    // A subscriber's last command may be a ping.
                    connections.any(|it| {
                        it["name"] == *key && (it["cmd"] == caller.command || it["ssub"] != "0")
                    })
                });
            });
        }
    });
}

/// The commands that show a caller's work in a server's statistics.
pub(super) fn commands() -> impl Iterator<Item = &'static str> {
    CALLERS.iter().map(|caller| caller.command).chain(["watch", "multi"])
}

impl Caller {
    fn step(&self, client: &Client, key: &str) {
        let _may_fail = match self.work {
            Work::Call(call) => call(&hasty(client), key),
            Work::Subscriber { writes: true } => hasty(client).call(incr(key)).done(),
            Work::Subscriber { writes: false } | Work::Worker => Ok(()),
        };
    }
}

impl Running {
    fn start(caller: &'static Caller, client: Client, key: String) -> Self {
        let subscribes = matches!(caller.work, Work::Subscriber { .. });
        let subscription = subscribes.then(|| client.ssubscribe(&key).done().unwrap());
        let worker = matches!(caller.work, Work::Worker).then(|| {
            let (client, key) = (client.clone(), key.clone());
            let failures = move || client.blpop::<String>(&key, Wait::Forever).done().err();
            let is_open = |error: &Error| error.kind() != ErrorKind::Closed;
            thread::spawn(move || std::iter::from_fn(failures).take_while(is_open).collect())
        });
        Self { caller, client, key, subscription, worker }
    }

    /// Makes one more call, if it is of a kind that does.
    pub(super) fn step(&self) {
        self.caller.step(&self.client, &self.key);
    }

    /// Checks that a subscriber that has moved to `primary` reports a gap and hears again, and that a
    /// worker takes a job there. Returns the errors that the worker had.
    pub(super) fn finish(mut self, primary: &Server) -> Vec<Error> {
        if let Some(subscription) = &mut self.subscription {
            assert!(matches!(next_message(subscription), Err(Gap::Resubscribed { .. })));
            wait_until("a listener", || primary.call(["SPUBLISH", &self.key, "news"]).int() > 0);
            wait_until("the message", || next_message(subscription).is_ok());
        }
        let Some(worker) = self.worker else { return Vec::new() };
        primary.call(["RPUSH", &self.key, "job"]);
        wait_until("the job to be taken", || worker.is_finished());
        worker.join().unwrap()
    }
}
