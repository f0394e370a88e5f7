//! Commands for every primary or every node. One that succeeds must have reached them all.

use std::time::Duration;

use super::caller::Caller;
use super::check::{Rule, Verdict, Violation};
use super::recovery::{Deadline, RETRY};
use crate::handle::BoxFuture;
use crate::sim::chaos::{millis, pick};
use crate::sim::model::{NodeId, Request, World};
use crate::{Command, Value, cmd};

/// Time for two calls to wait in vain on a dead node, once that has been marked as failed.
const RECOVERY: Duration = Duration::from_millis(13_500);

#[derive(Clone, Copy)]
enum Audience {
    Primaries,
    AllNodes,
}

type FanOut = (&'static [&'static str], Audience);

const SCRIPT_LOAD: FanOut = (&["SCRIPT", "LOAD", "return 1"], Audience::AllNodes);
/// The last is the only one that other callers would notice.
const FAN_OUTS: [FanOut; 6] = [
    (&["DBSIZE"], Audience::Primaries),
    (&["KEYS", "*log"], Audience::Primaries),
    SCRIPT_LOAD,
    (&["CONFIG", "SET", "maxmemory-samples", "7"], Audience::AllNodes),
    (&["ACL", "DELUSER", "visitor"], Audience::AllNodes),
    (&["FLUSHALL"], Audience::Primaries),
];

/// Sends fan-outs, one at a time, until `end`. Returns the check that they work again after that.
pub(super) fn start(mut caller: Caller, end: Duration, flushes: bool) -> BoxFuture<Verdict> {
    let choices = &FAN_OUTS[..FAN_OUTS.len() - usize::from(!flushes)];
    let work = caller.sim.clone().spawn(async move {
        while caller.sim.elapsed() < end {
            let fan_out = pick(&mut caller.rng, choices);
            send(&caller, fan_out).await?;
            caller.sim.sleep(millis(&mut caller.rng, 300..900)).await;
        }
        Ok(caller)
    });
    Box::pin(async move {
        let caller: Caller = work.await?;
        let node_timeout = caller.sim.with(|world| world.env.conditions.node_timeout);
        let deadline = Deadline::new(&caller, node_timeout + RECOVERY);
        while !send(&caller, SCRIPT_LOAD).await? {
            deadline.check("a command for every node still fails")?;
            caller.sim.sleep(2 * RETRY).await;
        }
        Ok(())
    })
}

/// Returns whether it succeeded.
async fn send(caller: &Caller, (words, audience): FanOut) -> Verdict<bool> {
    let (sim, host, started) = (&caller.sim, caller.profile.host, caller.stamp());
    let before = sim.with(|world| members(world, audience));
    let command = words[1..].iter().fold(cmd(words[0]), Command::arg);
    let result = caller.client.call::<Value>(command).await;

    let complaint = sim.with(|world| {
        let env = &world.env;
        if let Err(error) = &result {
            return env.log.notes.is_empty().then(|| (Rule::Earned, format!("failed: {error}")));
        }
        let ran_on = |node| {
            let is_ours =
                |it: &&Request| it.written > started && it.is(words[0]) && it.run().is_some();
            let mut links = env.log.requests.iter().filter(is_ours).map(|it| env.log.link(it.link));
            links.any(|link| link.host == host && link.node == node)
        };
        let mut throughout = members(world, audience).into_iter().filter(|it| before.contains(it));
        let missed = throughout.find(|member| !ran_on(member.node))?.node;
        Some((Rule::FanOut, format!("succeeded, and never ran on {missed}")))
    });
    match complaint {
        Some((rule, complaint)) => {
            let detail = format!("{} {complaint}", words.join(" "));
            Err(Violation::now(sim, rule, detail, Some(host), started.time))
        }
        None => Ok(result.is_ok()),
    }
}

/// A node, with what would change if it failed or any role changed, and then changed back.
#[derive(PartialEq)]
struct Member {
    node: NodeId,
    failures: u32,
    promotions: usize,
}

/// The nodes that any client could know to be in the audience. A primary with no slots and no keys
/// has nothing to count or to flush.
fn members(World { env, fleet, .. }: &World, audience: Audience) -> Vec<Member> {
    let (layout, owners) = (&fleet.layout, fleet.layout.owners());
    let is_addressed = |&node: &NodeId| match audience {
        Audience::AllNodes => true,
        Audience::Primaries => {
            let has_keys = fleet.server(node).store.keys().next().is_some();
            owners.contains(&node) || layout.is_primary(node) && has_keys
        }
    };
    let promotions = env.log.promotions.len();
    let member = |node| Member { node, failures: fleet.server(node).failures, promotions };
    fleet.undisputed_members().filter(is_addressed).map(member).collect()
}
