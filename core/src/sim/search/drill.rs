//! Faults that come alone, each with a limit on how soon service must return.

use std::time::Duration;

use super::caller::{Caller, TIMEOUT};
use super::check::{Rule, Verdict, Violation};
use super::history::Kind;
use super::ops::key;
use super::plan::Drill;
use super::recovery;

/// A second to notice the silence, and time to connect again.
const AFTER_DROPPED_FLOW: Duration = Duration::from_millis(1500);
const AFTER_OUTAGE: Duration = Duration::from_millis(600);
/// Longer than `ping_interval`.
const STOP: Duration = Duration::from_secs(17);

/// Call it once the deployment has settled, and the client has no other callers.
pub(super) async fn run(mut caller: Caller, drill: Drill) -> Verdict {
    let (sim, tag, host) = (caller.sim.clone(), caller.tags[0].clone(), caller.profile.host);
    // Whatever the faults have left behind runs out, and the client then shows itself to be well.
    sim.sleep(2 * TIMEOUT + TIMEOUT).await;
    for probe in Vec::from_iter(recovery::probes(&caller).take(1)) {
        probe.await?;
    }
    let (node, probed) = (sim.owner(key(&tag, "probe")), key(&tag, "probe"));
    let (start, limit, succeeded);
    match drill {
        Drill::DroppedFlow => {
            node.sever_last_connection();
            (start, limit) = (sim.elapsed(), AFTER_DROPPED_FLOW);
            let read = caller.perform(Kind::Single, caller.read(probed)).await;
            succeeded = read.is_some();
        }
        Drill::Outage(span) => {
            let mut busy = caller.fork();
            let outage = sim.spawn(async move { node.outage(span).await });
            busy.probe(&tag, span).await;
            outage.await;
            // Meanwhile a name may have led to a replica, from which the primary has to be found again.
            let may_stray =
                sim.sentinels().is_empty() && !sim.is_cluster() && sim.nodes().len() > 1;
            (start, limit) =
                (sim.elapsed(), if may_stray { recovery::RESUME } else { AFTER_OUTAGE });
            while caller.probe(&tag, AFTER_OUTAGE).await.is_none() && sim.elapsed() - start < limit
            {
                sim.sleep(Duration::from_millis(10)).await;
            }
            succeeded = true;
        }
        Drill::StoppedProcess => {
            sim.with(|world| {
                world.stop(host, STOP);
                world.fleet.server_mut(node.id).troubled = true;
            });
            sim.sleep(STOP).await;
            (start, limit) = (sim.elapsed(), AFTER_DROPPED_FLOW);
            succeeded = caller.probe(&tag, TIMEOUT).await.is_some();
        }
    }
    let taken = sim.elapsed() - start;
    // A caller who does not wait is told of the silence, and its next call must succeed.
    let is_excused = caller.profile.fails_when_down && !succeeded && {
        sim.sleep(limit.saturating_sub(taken)).await;
        caller.probe(&tag, TIMEOUT).await.is_some()
    };
    if taken < limit && (succeeded || is_excused) {
        return Ok(());
    }
    let verdict = if succeeded { "succeeded" } else { "failed" };
    let detail =
        format!("after {drill:?}, a call {verdict} in {taken:?}, of the {limit:?} allowed");
    Err(Violation::now(&sim, Rule::Resumes, detail, Some(host), start.saturating_sub(TIMEOUT)))
}
