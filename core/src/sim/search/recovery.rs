//! What must come right by itself once the faults are over.

use std::time::Duration;

use super::caller::Caller;
use super::check::{Rule, Verdict, Violation};
use super::history::Token;
use super::listener::Listener;
use crate::Value;
use crate::sim::model::{Effect, HostId, NodeId, World};
use crate::sim::{Sim, Task};

/// A second to notice silence, and time for a dial that was lost to run out.
pub(super) const RESUME: Duration = Duration::from_millis(3500);
/// Each node that has left its address may be asked for the slot map, in vain, before one that has not.
const PER_RELOCATION: Duration = Duration::from_millis(1200);
/// For how long the client keeps a connection that seems to be paused.
const PATIENCE: Duration = Duration::from_secs(4);
/// A subscriber sends nothing, so only a ping can show that its connection is dead.
pub(super) const RESUBSCRIBE: Duration = Duration::from_secs(25);
pub(super) const RETRY: Duration = Duration::from_millis(250);

pub(super) fn allowance(sim: &Sim) -> Duration {
    let patience =
        if sim.with(|world| world.env.log.mimics_pause()) { PATIENCE } else { Duration::ZERO };
    RESUME + patience + PER_RELOCATION * sim.with(|world| world.env.log.relocations).min(4)
}

/// Every key must take a write again, on its true primary.
pub(super) fn probes(client: &Caller) -> impl Iterator<Item = Task<Verdict>> {
    client.tags.iter().map(|tag| {
        let (mut caller, tag) = (client.fork(), tag.clone());
        client.sim.spawn(async move {
            let (sim, start) = (caller.sim.clone(), caller.sim.elapsed());
            let mut limit = allowance(&sim);
            while sim.elapsed() - start < limit {
                let pause = sim.sleep(RETRY);
                let written = caller.replicated_probe(&tag, RETRY).await;
                if written.is_some_and(|token| reached_primary(&sim, token)) {
                    return Ok(());
                }
                pause.await;
                limit = allowance(&sim);
            }
            let detail = format!("writes to {{{tag}}} still fail {limit:?} after the last fault");
            Err(Violation::now(&sim, Rule::Heals, detail, Some(caller.profile.host), start))
        })
    })
}

fn reached_primary(sim: &Sim, token: Token) -> bool {
    sim.with(|world| {
        let mut requests = world.env.log.requests.iter().rev();
        let last = requests.find(|request| Token::all_in(request).any(|found| found == token));
        let effect = last.and_then(|request| Some(request.run()?.effect));
        matches!(effect, Some(Effect::Ran { deposed: false, .. }))
    })
}

/// What the cache holds must come to agree with the servers.
pub(super) async fn await_fresh_cache(caller: &mut Caller) -> Verdict {
    let (sim, start) = (caller.sim.clone(), caller.sim.elapsed());
    let limit = allowance(&sim);
    for key in
        caller.string_keys().into_iter().filter(|_| caller.profile.cached).collect::<Vec<_>>()
    {
        let truth = |World { fleet, .. }: &mut World| {
            let value = fleet.server(fleet.owner(&key)).store.string(&key).ok()?;
            Some(value.cloned().map_or(Value::Null, Value::Bulk))
        };
        while caller.get(key.clone()).await != sim.with(truth) {
            if sim.elapsed() - start > limit {
                let detail =
                    format!("{} is still stale {limit:?} after the last write", key.escape_ascii());
                return Err(Violation::now(
                    &sim,
                    Rule::Fresh,
                    detail,
                    Some(caller.profile.host),
                    start,
                ));
            }
            sim.sleep(RETRY).await;
        }
    }
    Ok(())
}

/// A subscription must carry messages again.
pub(super) async fn await_message(publisher: &mut Caller, listener: Listener) -> Verdict {
    let (sim, start) = (publisher.sim.clone(), publisher.sim.elapsed());
    let heard = listener.messages();
    while listener.messages() == heard {
        if sim.elapsed() - start > RESUBSCRIBE {
            let detail = format!("a subscriber still hears nothing after {RESUBSCRIBE:?}");
            return Err(Violation::now(&sim, Rule::Heals, detail, Some(listener.host), start));
        }
        publisher.find_channel().await;
        publisher.announce().await;
        sim.sleep(4 * RETRY).await;
    }
    Ok(())
}

/// Clients that have been dropped must free their tasks and sockets. Whatever they wrote is then
/// let through, so that the checker sees every command that could ever run.
pub(super) async fn await_release(sim: &Sim) -> Verdict {
    let start = sim.elapsed();
    sim.sleep(Listener::LINGER + RETRY).await;
    let (tasks, sockets) = (sim.shared.executor.live(), sim.with(|world| world.net.sockets()));
    if tasks + sockets > 0 {
        let detail = format!("dropped clients still have {tasks} tasks and {sockets} sockets");
        return Err(Violation::now(sim, Rule::BoundedMemory, detail, None, start));
    }
    for node in sim.nodes() {
        node.thaw();
        if sim.with(|world| world.is_partitioned(node.id)) {
            node.heal();
        }
    }
    sim.sleep(RETRY).await;
    Ok(())
}

/// How long one client has to come right, from now.
pub(super) struct Deadline {
    sim: Sim,
    host: HostId,
    start: Duration,
    limit: Duration,
}

impl Deadline {
    pub(super) fn new(caller: &Caller, limit: Duration) -> Self {
        Self {
            sim: caller.sim.clone(),
            host: caller.profile.host,
            start: caller.sim.elapsed(),
            limit,
        }
    }

    /// Fails with `complaint` if the time is up.
    pub(super) fn check(&self, complaint: &str) -> Verdict {
        let Self { sim, host, start, limit } = self;
        if sim.elapsed() - *start < *limit {
            return Ok(());
        }
        let detail = format!("{complaint}, {limit:?} after the last fault");
        Err(Violation::now(sim, Rule::Heals, detail, Some(*host), *start))
    }
}

/// Nodes that have been removed count too, since a client may still be connected to one.
pub(super) fn any_node(sim: &Sim, test: impl Fn(&World, NodeId) -> bool) -> bool {
    sim.with(|world| world.fleet.all().any(|node| test(world, node)))
}
