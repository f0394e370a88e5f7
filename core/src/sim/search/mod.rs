//! The random search: a deployment, clients, calls and faults made up from one seed, then judged.

mod caller;
mod check;
mod closing;
mod crowd;
mod drill;
mod fan_out;
mod history;
mod listener;
mod ops;
mod plan;
mod recovery;
mod rotation;
mod scan;
mod specialist;
mod waits;
mod worker;

use std::collections::BTreeSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex};
use std::{fmt, time::Duration};

use super::model::{Line, World};
use super::{Sim, lock};
use crate::Outcome;
use caller::Caller;
use check::{Losses, Rule, Scene, Verdict, Violation};
use history::{Call, History};
use plan::{Job, Plan, SMALL_POOL};

/// How many lines about the client a failure shows. It also shows every fault.
const SCENE_LINES: usize = 80;

/// Makes up a run from `seed`, and checks the client's guarantees against it.
///
/// The seed picks a deployment, a network and clients' settings. Callers make calls of every kind,
/// and cancel some, under [`Sim::chaos`]. What they were told is then held against the servers' log.
///
/// ```
/// for seed in 0..10 {
///     slotwise_core::sim::explore(seed)?;
/// }
/// # Ok::<(), slotwise_core::sim::Failure>(())
/// ```
///
/// # Errors
///
/// If a guarantee was broken, or anything panicked.
pub fn explore(seed: u64) -> Result<Report, Failure> {
    let plan = Plan::new(seed);
    let sim = Sim::new(seed, plan.shape, plan.conditions.clone());
    let history = Arc::new(Mutex::new(History::default()));
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        let played = sim.drive(play(&sim, &plan, &history));
        // First, since a client that is on a stranger goes on to break other rules.
        sim.with(|world| check::check_strangers(world))?;
        played?;
        sim.with(|world| check::check(world, &lock(&history)))
    }));
    sim.shared.executor.clear();
    let outcome = outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let detail = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        let (rule, detail) = match detail.strip_prefix("audit: ") {
            Some(detail) => (Rule::Invariants, detail),
            None => (Rule::NoPanic, detail),
        };
        Err(Violation::now(&sim, rule, detail.into(), None, Duration::ZERO))
    });
    let run = Run { sim, plan, history };
    match outcome {
        Ok(losses) => Ok(Report { run, losses }),
        Err(violation) => Err(Failure(Box::new((run, violation)))),
    }
}

async fn play(sim: &Sim, plan: &Plan, history: &Arc<Mutex<History>>) -> Verdict {
    let mut clients = Vec::new();
    for settings in &plan.clients {
        clients.push(Caller::connect(sim, plan, settings, history).await?);
    }
    // Each of these starts once the faults are over.
    let mut checks = Vec::new();
    for (job, settings) in &plan.specialists {
        let client = Caller::connect(sim, plan, settings, history).await?;
        checks.push(specialist::start(client, *job, plan.length).await?);
    }
    let end = sim.elapsed() + plan.length;
    let (mut tasks, mut listeners) = (Vec::new(), Vec::new());
    for (client, settings) in clients.iter().zip(&plan.clients) {
        tasks.extend((0..settings.callers).map(|_| sim.spawn(client.fork().work(end))));
        let movers = if settings.large { 3 } else { 0 };
        tasks.extend((0..movers).map(|_| sim.spawn(client.fork().move_large_values(end))));
        if settings.scans {
            tasks.push(sim.spawn(client.fork().scan(end)));
        }
        if settings.listens {
            listeners.push(client.fork().listen(true).await?);
        }
        if settings.full_pool {
            for _ in 0..SMALL_POOL {
                checks.push(specialist::start(client.fork(), Job::Pop, plan.length).await?);
            }
            client.fork().watch_beside_pops().await;
        }
    }
    sim.chaos_with(plan.length, &plan.faults, plan.longest_calm).await;

    tasks.extend(checks.into_iter().map(|check| sim.spawn(check)));
    tasks.extend(clients.iter().flat_map(recovery::probes));
    for task in tasks {
        task.await?;
    }
    for client in &mut clients {
        recovery::await_fresh_cache(client).await?;
    }
    for listener in listeners {
        recovery::await_message(&mut clients[0], listener).await?;
    }
    if let Some(drill) = plan.drill {
        drill::run(clients[0].fork(), drill).await?;
    }
    drop(clients);
    recovery::await_release(sim).await
}

struct Run {
    sim: Sim,
    plan: Plan,
    history: Arc<Mutex<History>>,
}

impl Run {
    /// The servers' log, with what callers asked and were told in among it.
    fn lines(&self) -> Vec<Line> {
        let mut lines = self.sim.with(|World { env, .. }| env.log.lines());
        let history = lock(&self.history);
        for call in &history.calls {
            let (host, kind, allowed) = (Some(call.client.host), call.kind.name(), call.allowed);
            for op in &call.ops {
                let text = format!("CALLS {} ({kind}, {allowed:.0?})", op.text());
                lines.push(Line { at: call.started, host, text });
                let text = format!("GETS  {}: {}", op.text(), op.verdict());
                lines.push(Line { at: call.ended, host, text });
            }
        }
        for feed in &history.feeds {
            lines.extend(feed.items.iter().map(|(at, item)| {
                let item = item.as_deref().unwrap_or(b"a gap").escape_ascii();
                let text = format!("HEARS {item} on {}", feed.channel.escape_ascii());
                Line { at: *at, host: Some(feed.host), text }
            }));
        }
        lines.sort_by_key(|line| line.at);
        lines
    }

    fn timeline(&self) -> String {
        let lines = self.lines();
        [self.plan.to_string()].into_iter().chain(lines.iter().map(Line::to_string)).collect()
    }
}

/// A run of [`explore`] in which every guarantee held.
pub struct Report {
    run: Run,
    losses: Losses,
}

impl Report {
    /// How many commands callers gave their clients.
    pub fn commands(&self) -> usize {
        lock(&self.run.history).calls.iter().map(|call| call.ops.len()).sum()
    }

    /// How many writes failed with [`Outcome::Unknown`].
    pub fn unknown_outcomes(&self) -> usize {
        let history = lock(&self.run.history);
        let writes = history.calls.iter().flat_map(|call| &call.ops).filter(|op| op.writes);
        writes
            .filter(|op| op.error().is_some_and(|error| error.outcome() == Outcome::Unknown))
            .count()
    }

    /// How many acknowledged pushes to a list were lost because replication is asynchronous: a
    /// primary failed before passing them on, or took them after it had been replaced.
    pub fn lost_by_servers(&self) -> usize {
        self.losses.unconfirmed + self.losses.other_replica + self.losses.migration
    }

    /// How many writes succeeded after waiting for replicas.
    pub fn confirmed_writes(&self) -> usize {
        let confirmed =
            |call: &Call| call.ops.iter().filter(|op| check::is_confirmed(call, op)).count();
        lock(&self.run.history).calls.iter().map(confirmed).sum()
    }

    /// How many of the [lost pushes](Self::lost_by_servers) had been confirmed, by other replicas than
    /// the one that was then promoted.
    pub fn lost_to_another_replica(&self) -> usize {
        self.losses.other_replica
    }

    /// How many of the [lost pushes](Self::lost_by_servers) had been confirmed before their key moved to
    /// a primary that then failed.
    pub fn lost_to_migration(&self) -> usize {
        self.losses.migration
    }

    /// Every fault, call, command and reply, one to a line, for people to read.
    pub fn timeline(&self) -> String {
        self.run.timeline()
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Report").field("seed", &self.run.sim.shared.seed).finish_non_exhaustive()
    }
}

/// A run of [`explore`] that broke a guarantee.
///
/// It displays as the seed, what went wrong, the command that replays it, and the part of the
/// timeline that shows it.
pub struct Failure(Box<(Run, Violation)>);

impl Failure {
    /// The seed that [`explore`] was given.
    pub fn seed(&self) -> u64 {
        self.0.0.sim.shared.seed
    }

    /// The seed, the rule's name and what went wrong, on one line.
    pub fn summary(&self) -> String {
        let Violation { rule, detail, .. } = &self.0.1;
        format!("{} {rule:?}: {detail}", self.seed())
    }

    /// Every fault, call, command and reply, one to a line, for people to read.
    pub fn timeline(&self) -> String {
        self.0.0.timeline()
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (seed, (run, Violation { rule, detail, scene })) = (self.seed(), &*self.0);
        writeln!(f, "seed {seed} breaks the rule that {}:\n  {detail}", rule.text())?;
        writeln!(f, "replay it with: scripts/simulate --replay {seed}\n\n{}", run.plan)?;
        let lines = run.lines();
        let shown = lines.iter().enumerate().filter(|(_, line)| scene.shows(line));
        let shown: BTreeSet<_> = shown.map(|(index, _)| index).rev().take(SCENE_LINES).collect();
        let is_fault = |line: &Line| line.host.is_none() && line.at.time <= scene.to;
        let mut lines =
            lines.iter().enumerate().filter(|(n, line)| is_fault(line) || shown.contains(n));
        lines.try_for_each(|(_, line)| line.fmt(f))
    }
}

/// The same as `Display`, so that `unwrap` and `?` in a test show the timeline.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}

impl Scene {
    /// Leaves out other clients, other times, and commands on other hash tags.
    fn shows(&self, line: &Line) -> bool {
        let tag = self
            .key
            .as_ref()
            .map(|key| format!("{{{}}}", crate::slot::hash_tag(key).escape_ascii()));
        (self.from..=self.to).contains(&line.at.time)
            && self.host.is_none_or(|host| line.host == Some(host))
            && tag.is_none_or(|tag| line.text.contains(&tag) || !line.text.contains('{'))
    }
}
