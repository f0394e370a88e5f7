//! The workload: calls of every kind, each recorded with what it returned.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::{mem, time::Duration};

use bytes::Bytes;
use fastrand::Rng;

use super::check::{Rule, Verdict, Violation};
use super::history::{Call, FailedWatch, History, Kind, Op, Profile, Token};
use super::ops::{LARGE_VALUE, key};
use super::plan::{Plan, Settings};
use super::rotation;
use crate::config::{ReadFrom, Retry, WhenDown, WhenFull};
use crate::handle::{Client, Lease};
use crate::sim::chaos::{millis, pick};
use crate::sim::model::{Stamp, World, between};
use crate::sim::{Sim, lock};
use crate::{Command, Error, ErrorKind, Options, Pipeline, Replies, Transaction, Value, cmd};

/// The default of `request_timeout`.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that `watch` pauses between tries.
const WATCH_PAUSE: Duration = Duration::from_millis(32);

const GIVEN_UP: &str = "its caller has changed its mind";

type Results = Vec<Result<Value, Error>>;

/// One task's use of a client.
pub(super) struct Caller {
    pub(super) sim: Sim,
    pub(super) profile: Profile,
    pub(super) tags: Arc<[String]>,
    pub(super) client: Client<Sim>,
    pub(super) history: Arc<Mutex<History>>,
    pub(super) rng: Rng,
}

/// The terms on which one call is made.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    timeout: Duration,
    /// When the caller drops the call.
    patience: Duration,
    retry: Retry,
    wait_replicas: u32,
}

impl Terms {
    pub(super) const DEFAULT: Self = Self {
        timeout: TIMEOUT,
        patience: Duration::from_secs(60),
        retry: Retry::AtMostOnce,
        wait_replicas: 0,
    };

    /// The same number of replicas, and a timeout that may pass before they have the write.
    pub(super) fn hastily(self, timeout: Duration) -> Self {
        Self { timeout, ..self.patiently() }
    }

    /// The same number of replicas, and otherwise the defaults.
    pub(super) fn patiently(self) -> Self {
        Self { wait_replicas: self.wait_replicas, ..Self::DEFAULT }
    }

    fn options(self) -> Options {
        Options::new().timeout(self.timeout).wait_replicas(self.wait_replicas)
    }
}

impl Caller {
    pub(super) async fn connect(
        sim: &Sim,
        plan: &Plan,
        settings: &Settings,
        history: &Arc<Mutex<History>>,
    ) -> Verdict<Self> {
        let sim = sim.new_host();
        let mut config = plan.config(&sim, settings);
        if settings.rotates {
            config = rotation::start(&sim, config, plan.length);
        }
        let client = sim.start_client(config).await;
        let client = client.map_err(|error| unprovoked(&sim, &error))?;
        let profile = Profile {
            host: sim.host,
            queue_bytes: settings.queue_bytes,
            max_attempts: settings.max_attempts as usize,
            fails_when_full: settings.when_full == WhenFull::Fail,
            fails_when_down: settings.when_down == WhenDown::Fail,
            cached: settings.cached,
            reads_replicas: settings.read_from != ReadFrom::Primary,
            scripts: settings.scripts,
            large: settings.large,
            wait_replicas: settings.wait_replicas,
        };
        lock(history).clients.push(profile);
        let (tags, history, rng) = (plan.tags.clone().into(), history.clone(), sim.rng());
        let caller = Self { sim, profile, tags, client, history, rng };
        for key in caller.stones().filter(|_| settings.scans) {
            let set = caller.client.call::<()>(cmd("SET").arg(key).arg("stone"));
            set.await.map_err(|error| unprovoked(&caller.sim, &error))?;
        }
        Ok(caller)
    }

    /// Another caller on the same client.
    pub(super) fn fork(&self) -> Self {
        let Self { sim, profile, tags, client, history, .. } = self;
        let (tags, client, history) = (tags.clone(), client.clone(), history.clone());
        Self { sim: sim.clone(), profile: *profile, tags, client, history, rng: sim.rng() }
    }

    /// Makes calls in bursts until `end`.
    pub(super) async fn work(mut self, end: Duration) -> Verdict {
        while self.sim.elapsed() < end {
            let terms = self.terms();
            match self.rng.u8(..22) {
                0..=6 => {
                    let op = self.any_op(None);
                    self.single(op, terms).await;
                }
                7..=9 => {
                    let key = self.string_key(None);
                    self.single(Op::get(key), terms).await;
                }
                10..=13 => self.pipeline(terms).await,
                14 => self.split(terms).await,
                15 | 16 => self.transaction(terms).await,
                17 => self.check_and_set(terms).await,
                18 => self.blocking_pop(terms).await,
                19 => self.announce().await,
                20 => self.write_and_wait().await,
                _ => self.claim(terms).await,
            }
            let longest_pause = pick(&mut self.rng, &[0, 2, 20, 900]);
            self.sim.sleep(millis(&mut self.rng, 0..longest_pause)).await;
        }
        Ok(())
    }

    /// Writes and reads values that take a tenth of a second each, until `end`.
    pub(super) async fn move_large_values(mut self, end: Duration) -> Verdict {
        while self.sim.elapsed() < end {
            let (key, terms) = (key(&self.tag(), "large"), self.terms());
            let op = match self.rng.u8(..4) {
                0 => self.write_padded("SET", key, 3 * LARGE_VALUE),
                1 => Op::get(key),
                _ => self.read(key),
            };
            self.single(op, terms).await;
            self.sim.sleep(millis(&mut self.rng, 0..400)).await;
        }
        Ok(())
    }

    fn terms(&mut self) -> Terms {
        let latency = self.sim.with(|world| world.env.conditions.latency);
        let longest = pick(&mut self.rng, &[4 * latency, 4 * latency, TIMEOUT / 3]);
        let short = between(&mut self.rng, Duration::from_nanos(1)..longest);
        let wait_replicas = if self.rng.u8(..4) > 0 { self.profile.wait_replicas } else { 0 };
        let usual = Terms { wait_replicas, ..Terms::DEFAULT };
        match self.rng.u8(..20) {
            0..=2 => Terms { timeout: short, ..usual },
            3..=6 => Terms { patience: short, ..usual },
            7 => Terms { retry: Retry::AtLeastOnce, ..usual },
            _ => usual,
        }
    }
}

/// Calls.
impl Caller {
    /// Awaits `call` on these terms, and records it.
    async fn record<F: Future<Output = Results>>(
        &self,
        (kind, terms): (Kind, Terms),
        mut ops: Vec<Op>,
        call: impl FnOnce(Client<Sim>) -> F,
    ) -> Option<Value> {
        let client = self.client.with(terms.options().retry(terms.retry));
        let (started, stalled_before) = self.begin();
        let results = self.sim.timeout(terms.patience, call(client)).await;
        let (ended, stalled) = (self.stamp(), self.stalled() - stalled_before);
        ops.iter_mut()
            .zip(results.into_iter().flatten())
            .for_each(|(op, result)| op.result = Some(result));

        let sheltered = {
            // A `PUBLISH` may go to any node.
            let is_routed = |op: &Op| op.command.name() != "PUBLISH";
            let replicas = if ops.iter().any(|op| op.writes) { terms.wait_replicas } else { 0 };
            ops.iter().all(|op| is_routed(op) && self.is_sheltered(&op.key, replicas))
        };
        let first = ops[0].value().cloned();
        lock(&self.history).calls.push(Call {
            client: self.profile,
            allowed: terms.timeout + kind.block_time(),
            kind,
            at_least_once: terms.retry == Retry::AtLeastOnce,
            wait_replicas: terms.wait_replicas,
            started,
            ended,
            stalled,
            sheltered,
            ops,
        });
        first
    }

    /// Whether nothing has been done to any node that a call on `key` may need, if it waits for so many
    /// `replicas`.
    pub(super) fn is_sheltered(&self, key: &[u8], replicas: u32) -> bool {
        self.sim.with(|World { env, fleet, .. }| {
            let owner = fleet.owner(key);
            let well = fleet.followers(owner).filter(|replica| !replica.troubled).count();
            let troubled = fleet.server(owner).troubled || well < replicas as usize;
            !env.conditions.full_coverage && !self.profile.reads_replicas && !troubled
        })
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.sim.with(|world| world.env.clock.stamp())
    }

    /// The moment at which the next call begins, for its client too, and the stalls so far.
    fn begin(&self) -> (Stamp, Duration) {
        self.sim.with(|world| world.holds_clock = true);
        (self.stamp(), self.stalled())
    }

    fn stalled(&self) -> Duration {
        self.sim.with(|world| world.env.log.stalled)
    }

    async fn command(&self, kind: Kind, op: Op, terms: Terms) -> Option<Value> {
        let command = op.command.clone();
        self.record(
            (kind, terms),
            vec![op],
            |client| async move { vec![client.call(command).await] },
        )
        .await
    }

    pub(super) async fn single(&self, op: Op, terms: Terms) -> Option<Value> {
        self.command(Kind::Single, op, terms).await
    }

    /// Makes a call on default terms, and waits for as long as it takes.
    pub(super) async fn perform(&self, kind: Kind, op: Op) -> Option<Value> {
        self.command(kind, op, Terms { patience: Duration::MAX, ..Terms::DEFAULT }).await
    }

    /// Makes a call that gives up on a dead connection soon after the client has.
    pub(super) async fn attempt(&self, op: Op) -> Option<Value> {
        self.single(op, Terms { timeout: TIMEOUT / 4, ..Terms::DEFAULT }).await
    }

    pub(super) async fn get(&self, key: Bytes) -> Option<Value> {
        self.single(Op::get(key), Terms::DEFAULT).await
    }

    /// Returns the token of a write, if it was acknowledged.
    pub(super) async fn probe(&mut self, tag: &str, timeout: Duration) -> Option<Token> {
        self.probe_with(tag, timeout, 0).await
    }

    /// The same, for a write that waits for as many replicas as its client's do, or as there are.
    pub(super) async fn replicated_probe(&mut self, tag: &str, timeout: Duration) -> Option<Token> {
        let followers = |World { fleet, .. }: &mut World| {
            fleet.followers(fleet.owner(&key(tag, "probe"))).count() as u32
        };
        self.probe_with(tag, timeout, self.profile.wait_replicas.min(self.sim.with(followers)))
            .await
    }

    async fn probe_with(
        &mut self,
        tag: &str,
        timeout: Duration,
        wait_replicas: u32,
    ) -> Option<Token> {
        let op = self.write_padded("SET", key(tag, "probe"), 0);
        let token = op.token;
        self.single(op, Terms { timeout, wait_replicas, ..Terms::DEFAULT }).await.and(token)
    }

    pub(super) async fn announce(&mut self) {
        let op = self.write("SPUBLISH", self.channel());
        self.single(op, Terms::DEFAULT).await;
    }

    /// Makes sure that the channel's slot leads to its present owner. A primary that is cut off
    /// refuses keys but goes on taking messages, so publishing alone would never find that out.
    pub(super) async fn find_channel(&mut self) {
        self.get(key(&self.tags[0], "unused")).await;
    }

    async fn pipeline(&mut self, terms: Terms) {
        let tag = self.rng.bool().then(|| self.tag());
        let ops: Vec<_> = (0..self.rng.u8(2..=10)).map(|_| self.any_op(tag.as_deref())).collect();
        let pipeline: Pipeline = ops.iter().map(|op| op.command.clone()).collect();
        let count = ops.len();
        let call = |client: Client<Sim>| async move { spread(client.run(pipeline).await, count) };
        self.record((Kind::Pipeline, terms), ops, call).await;
    }

    async fn transaction(&mut self, terms: Terms) {
        let tag = self.tag();
        let mut ops = vec![self.write("RPUSH", key(&tag, "log"))];
        ops.extend((0..self.rng.u8(..3)).map(|_| self.any_op(Some(&tag))));
        let transaction: Transaction = ops.iter().map(|op| op.command.clone()).collect();
        let count = ops.len();
        let call =
            |client: Client<Sim>| async move { spread(client.exec(transaction).await, count) };
        self.record((Kind::Transaction, terms), ops, call).await;
    }

    /// `MSET` or `MGET`, on keys of any slots.
    async fn split(&mut self, terms: Terms) {
        let keys: BTreeSet<_> = (0..3).map(|_| self.string_key(None)).collect();
        let writes = self.rng.bool();
        let op = |key| if writes { self.write("SET", key) } else { Op::get(key) };
        let ops: Vec<_> = keys.iter().cloned().map(op).collect();
        let arguments = ops.iter().flat_map(|op| op.command.parts().skip(1));
        let command = arguments.fold(cmd(if writes { "MSET" } else { "MGET" }), Command::arg);
        let call = |client: Client<Sim>| async move {
            let reply = client.call::<Value>(command).await;
            let result = |(index, key): (usize, &Bytes)| match &reply {
                Ok(Value::Array(values)) => Ok(values[index].clone()),
                Err(error) if error.failed_keys().len() > 0 => {
                    let mut failed = error.failed_keys();
                    let own = failed.find(|(failed, _)| failed == key).map(|(_, error)| error);
                    match own {
                        None if writes => Ok(Value::Simple("OK".into())),
                        own => Err(own.unwrap_or(error).clone()),
                    }
                }
                other => other.clone(),
            };
            keys.iter().enumerate().map(result).collect()
        };
        self.record((Kind::Split, terms), ops, call).await;
    }

    async fn blocking_pop(&mut self, terms: Terms) {
        let (tag, block) = (self.tag(), pick(&mut self.rng, &[125, 500, 2000]));
        let block = Duration::from_millis(block);
        let op = self.pop(&tag, "jobs", block);
        self.command(Kind::Blocking(block), op, terms).await;
    }

    /// A watch on a pool that pops have had time to fill. Made before any fault, it has no excuse.
    pub(super) async fn watch_beside_pops(&mut self) {
        self.sim.sleep(Duration::from_millis(50)).await;
        self.check_and_set(Terms::DEFAULT).await;
    }

    /// Each try is recorded as a call of its own. That another followed says that it did not run.
    async fn check_and_set(&mut self, terms: Terms) {
        let key = self.string_key(None);
        let (thought, gives_up) = (pick(&mut self.rng, &[0, 0, 5]), self.rng.u8(..8) == 0);
        let (started, stalled_before) = self.begin();
        let client = self.client.with(terms.options());
        let tries = Mutex::new(Vec::new());
        let prepare = |lease: Lease| {
            let (op, tries, sim) = (self.fork().swap(key.clone()), &tries, &self.sim);
            async move {
                let seen = lease.call(cmd("GET").arg(&op.key)).await?;
                sim.sleep(Duration::from_millis(thought)).await;
                if gives_up {
                    return Err(Error::invalid(GIVEN_UP));
                }
                let transaction = [op.command.clone()].into_iter().collect();
                lock(tries).push((seen, op));
                Ok((transaction, ()))
            }
        };
        let outcome = self.sim.timeout(terms.patience, client.watch(&key, prepare)).await;
        let mut result =
            outcome.map(|outcome| spread(outcome.map(|(replies, ())| replies), 1).remove(0));
        let (ended, tries) = (self.stamp(), mem::take(&mut *lock(&tries)));
        let stalled = self.stalled() - stalled_before;
        if let Some(Err(error)) = result.clone().filter(|it| !it.as_ref().is_err_and(is_given_up)) {
            let (client, timeout, sheltered) =
                (self.profile, terms.timeout, self.is_sheltered(&key, terms.wait_replicas));
            let watch = FailedWatch { client, key, started, ended, timeout, sheltered, error };
            lock(&self.history).failed_watches.push(watch);
        }
        let conflict = || Some(Err(Error::new(ErrorKind::Conflict, "it was tried again")));
        for (seen, op) in tries.into_iter().rev() {
            lock(&self.history).calls.push(Call {
                client: self.profile,
                kind: Kind::CheckAndSet(seen),
                at_least_once: false,
                wait_replicas: terms.wait_replicas,
                started,
                // No try begins after the timeout and a pause, and each is three calls.
                allowed: 4 * terms.timeout + WATCH_PAUSE + Duration::from_millis(thought) + stalled,
                ended,
                stalled,
                sheltered: false,
                ops: vec![Op { result: mem::replace(&mut result, conflict()), ..op }],
            });
        }
    }
}

fn is_given_up(error: &Error) -> bool {
    error.message() == GIVEN_UP
}

/// Each command's result. An error of the whole call is each one's.
fn spread(replies: Result<Replies, Error>, count: usize) -> Results {
    replies.map_or_else(|error| vec![Err(error); count], |replies| replies.into_results().collect())
}

pub(super) fn unprovoked(sim: &Sim, error: &Error) -> Violation {
    let detail = format!("before any fault, a call failed: {error}");
    Violation::now(sim, Rule::Isolation, detail, Some(sim.host), Duration::ZERO)
}
