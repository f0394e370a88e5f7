//! Workers, which wait for a job in an endless pop on a list of their own.

use std::time::Duration;

use bytes::Bytes;

use super::caller::{Caller, TIMEOUT};
use super::check::{Rule, Verdict, Violation};
use super::history::Kind;
use super::ops::key;
use super::recovery::{Deadline, RESUBSCRIBE, RETRY, any_node};
use crate::Value;
use crate::handle::BoxFuture;
use crate::sim::model::{Process, World};
use crate::sim::{Sim, Task};

/// How soon a worker must take a job, if no connection can have gone silent.
const NEXT_JOB: Duration = Duration::from_secs(3);
/// How long after the last fault an idle worker's job comes.
const WELL_AFTER: Duration = Duration::from_secs(5);

/// It must take one of the jobs that are pushed on the true primary, from when the faults end.
pub(super) fn start(caller: Caller) -> BoxFuture<Verdict> {
    let (list, work) = wait_for_job(&caller);
    Box::pin(await_any_job(caller, list, work))
}

/// It must take the one job that is pushed well after the last fault.
pub(super) fn start_idle(caller: Caller) -> BoxFuture<Verdict> {
    let (list, mut work) = wait_for_job(&caller);
    Box::pin(async move {
        let sim = &caller.sim;
        sim.sleep(WELL_AFTER).await;
        let pushed_at = sim.elapsed();
        caller.push_job(&list);
        sim.timeout(limit(&caller), &mut work).await.ok_or_else(|| {
            let detail =
                format!("a job that came {WELL_AFTER:?} after the last fault was not taken");
            let from = pushed_at.saturating_sub(2 * WELL_AFTER);
            Violation::now(sim, Rule::Jobs, detail, Some(caller.profile.host), from)
        })
    })
}

/// Returns the list, and a task that ends when it has had a job from it.
fn wait_for_job(caller: &Caller) -> (Bytes, Task<()>) {
    let name = format!("queue{}", caller.token().0);
    let (list, worker) = (key(&caller.tags[0], &name), caller.fork());
    let work = caller.sim.spawn(async move {
        let next = || worker.pop(&worker.tags[0], &name, Duration::ZERO);
        while worker.perform(Kind::ENDLESS, next()).await.as_ref().is_none_or(Value::is_null) {
            worker.sim.sleep(RETRY).await;
        }
    });
    (list, work)
}

async fn await_any_job(caller: Caller, list: Bytes, mut work: Task<()>) -> Verdict {
    let sim = &caller.sim;
    let deadline = Deadline::new(&caller, limit(&caller));
    loop {
        // More than one, since a connection that is dead may take the first.
        caller.push_job(&list);
        if sim.timeout(RETRY, &mut work).await.is_some() {
            return Ok(());
        }
        deadline.check("a blocked worker has taken no job")?;
    }
}

/// How soon the worker must take a job.
fn limit(caller: &Caller) -> Duration {
    match may_be_silent(&caller.sim) {
        true => RESUBSCRIBE,
        // Pops that wait in vain for replicas keep their connections, and may fill the pool.
        false if caller.profile.wait_replicas > 0 => NEXT_JOB + TIMEOUT,
        false => NEXT_JOB,
    }
}

/// Whether the worker may yet meet a dead connection, or a node that it cannot reach.
fn may_be_silent(sim: &Sim) -> bool {
    let is_silent = |world: &World, node| {
        world.is_partitioned(node) || world.fleet.server(node).process == Process::Frozen
    };
    any_node(sim, is_silent)
        || sim.with(|world| {
            world.net.has_severed_socket() || world.net.is_backing_off(world.env.clock.now())
        })
}

impl Caller {
    /// Has a client outside the simulation push a job on the true primary, if that takes writes.
    pub(super) fn push_job(&self, list: &Bytes) {
        self.sim.with(|World { env, net, fleet, .. }| {
            let server = fleet.server_mut(fleet.owner(list));
            if server.process == Process::Running && !server.is_paused(env.clock.now()) {
                server.apply(env, net, ["RPUSH".into(), list.clone(), "job".into()]);
            }
        });
    }
}
