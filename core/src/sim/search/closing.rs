//! A client that is closed while its callers are at work.

use std::time::Duration;

use super::caller::{Caller, TIMEOUT};
use super::check::{Rule, Verdict, Violation};
use super::history::Kind;
use super::ops::key;
use crate::handle::BoxFuture;
use crate::sim::lock;
use crate::sim::model::{World, between};

/// The default of `block_slice`.
const SLICE: Duration = Duration::from_secs(1);
/// For the engine to be woken at a deadline, and its sockets to be dropped.
const SLACK: Duration = Duration::from_millis(50);

/// Closes the client at some time before `end`. The checker judges what its callers were told.
pub(super) fn start(mut caller: Caller, end: Duration) -> BoxFuture<Verdict> {
    let (sim, host) = (caller.sim.clone(), caller.profile.host);
    let close_at = between(&mut caller.rng, sim.elapsed()..end);
    let mut callers = Vec::from_iter((0..3).map(|_| sim.spawn(caller.fork().work(close_at))));
    let lead = between(&mut caller.rng, Duration::ZERO..Duration::from_millis(40));
    callers.push(sim.spawn(pop_until_closed(caller.fork(), close_at.saturating_sub(lead))));
    Box::pin(sim.clone().spawn(async move {
        sim.sleep(close_at.saturating_sub(sim.elapsed())).await;
        let began = caller.stamp();
        lock(&caller.history).closed.insert(host, began);
        let has_closed =
            sim.timeout(SLICE + TIMEOUT + SLACK, caller.client.close()).await.is_some();
        sim.sleep(SLACK).await;
        let is_open = |world: &mut World| {
            world.env.log.links.iter().any(|it| it.host == host && it.ended.is_none())
        };
        if !has_closed || sim.with(is_open) {
            let detail = "a client that was closed is still at work, or connected".into();
            return Err(Violation::now(&sim, Rule::Closes, detail, Some(host), began.time));
        }
        for caller in callers {
            caller.await?;
        }
        Ok(())
    }))
}

/// From `start` on, takes jobs from a list that is kept busy.
async fn pop_until_closed(mut caller: Caller, start: Duration) -> Verdict {
    let (sim, tag) = (caller.sim.clone(), caller.tags[0].clone());
    let name = format!("busy{}", caller.token().0);
    sim.sleep(start.saturating_sub(sim.elapsed())).await;
    while !lock(&caller.history).closed.contains_key(&caller.profile.host) {
        if caller.rng.u8(..4) > 0 {
            caller.push_job(&key(&tag, &name));
        }
        caller.perform(Kind::ENDLESS, caller.pop(&tag, &name, Duration::ZERO)).await;
        sim.sleep(Duration::from_millis(1)).await;
    }
    Ok(())
}
