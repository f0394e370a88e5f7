//! The rules for writes that wait for replicas, and for writes that are missing at the end.

use std::collections::BTreeSet;

use super::{Evidence, Rule, Scene, Verdict, Violation};
use crate::sim::model::{Effect, Request, World};
use crate::sim::search::history::{Call, Kind, LoneWait, Op, Token};
use crate::{Error, Value};

/// The acknowledged pushes that the servers lost, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub(in super::super) struct Losses {
    /// They had not waited for a replica.
    pub(in super::super) unconfirmed: usize,
    /// A replica that had not confirmed them was promoted.
    pub(in super::super) other_replica: usize,
    /// Their key moved, and its new primary failed before passing it on.
    pub(in super::super) migration: usize,
}

/// Whether its success was to mean that replicas hold it.
pub(in super::super) fn is_confirmed(call: &Call, op: &Op) -> bool {
    let is_idle_pop = |value: &Value| matches!(call.kind, Kind::Blocking(_)) && value.is_null();
    call.wait_replicas > 0 && op.writes && op.value().is_some_and(|value| !is_idle_pop(value))
}

/// The `WAIT`s behind the last run of `op` on its connection, which were written while its call lasted.
fn waits<'a>(evidence: &Evidence<'a>, call: &Call, op: &Op) -> Vec<&'a Request> {
    let heard = |run: &&Request| run.read.is_some_and(|at| at < call.ended);
    let Some(run) = evidence.runs(op).rfind(heard) else { return Vec::new() };
    let later = evidence.waits.get(&run.link).into_iter().flatten().copied();
    later.filter(|wait| run.written < wait.written && wait.written < call.ended).collect()
}

/// The most replicas that the client was told held `op`.
fn most_told(evidence: &Evidence<'_>, call: &Call, op: &Op) -> u32 {
    let read = waits(evidence, call, op).into_iter();
    let read = read.filter(|wait| wait.read.is_some_and(|at| at < call.ended));
    let offset = offset_to_hold(evidence, call, op);
    read.map(|wait| wait.holders_of(offset).count() as u32).max().unwrap_or(0)
}

/// The change that replicas must have for `op` to be safe: its own or, if it is a `SETNX` that has
/// found its caller's earlier copy, that one's.
fn offset_to_hold(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<u64> {
    let send = evidence.runs(op).rfind(|run| run.read.is_some_and(|at| at < call.ended))?;
    let run = send.run()?;
    let is_first_copy = |it: &&Request| {
        let has_moved = evidence.log.changes.iter().any(|change| change.1 == evidence.node(it));
        it.is("SETNX")
            && it.key() == send.key()
            && evidence.node(it) == evidence.node(send)
            && !has_moved
    };
    let copies =
        evidence.requests_of(call.client.host).filter(is_first_copy).filter_map(Request::run);
    run.offset
        .or_else(|| copies.filter(|it| send.is("SETNX") && it.at < run.at).find_map(|it| it.offset))
}

/// A lone `WAIT` speaks for every write that its client has had answered, whichever lane that took.
pub(super) fn check_lone_wait(evidence: &Evidence<'_>, wait: &LoneWait) -> Verdict {
    let LoneWait { host, write, started, ended, count } = *wait;
    let Some((write, run)) = evidence.sends[write.0].iter().find_map(|it| Some((it, it.run()?)))
    else {
        return Ok(());
    };
    let is_part = |it: &&Request| {
        it.is("WAIT")
            && evidence.node(it) == evidence.node(write)
            && (started..ended).contains(&it.written)
    };
    let parts = evidence.requests_of(host).filter(is_part);
    let held = parts.map(|it| it.holders_of(run.offset).count()).max().unwrap_or(0);
    if count <= held || evidence.log.was_hurt(evidence.node(write), ended) {
        return Ok(());
    }
    let detail =
        format!("a lone WAIT counted {count} replicas, and {held} had the write before it");
    Err(Violation { rule: Rule::Confirmed, detail, scene: Scene::of(host, write.written, ended) })
}

pub(super) fn not_confirmed(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let claimed = match op.error().and_then(Error::confirmed_replicas) {
        Some(count) => count,
        None if is_confirmed(call, op) => call.wait_replicas,
        None => return None,
    };
    let told = most_told(evidence, call, op);
    (told < claimed)
        .then(|| format!("was said to be on {claimed} replicas, and `WAIT` found {told}"))
}

/// Whether a write had to be given up as unconfirmed before its deadline: its connection has ended, or
/// its server is no longer the primary. A stale slot map can say that too, once its role, slots or
/// address have changed.
pub(super) fn was_unconfirmable(evidence: &Evidence<'_>, call: &Call, op: &Op) -> bool {
    let is_cut =
        |run: &Request| evidence.log.link(run.link).ended.is_some_and(|at| at < call.ended);
    let is_vain = |wait: &&Request| {
        let mut changes = evidence.log.changes.iter();
        let has_changed = changes.any(|&(at, node)| node == evidence.node(wait) && at < call.ended);
        wait.answer.as_ref().filter(|it| it.at < call.ended).map_or(has_changed, |it| {
            matches!(it.reply, Value::Error(_))
                || matches!(it.effect, Effect::Ran { deposed: true, .. })
                || has_changed && wait.holders.len() < call.wait_replicas as usize
        })
    };
    call.wait_replicas > 0
        && (evidence.runs(op).any(is_cut) || waits(evidence, call, op).iter().any(is_vain))
}

/// An element that was pushed, acknowledged and never popped must be in its list at the end. If it
/// is not, a deposed primary must have taken it, or a failover must have thrown its key away since. One
/// that was confirmed needs one of the two causes against which `WAIT` is no defence, besides.
pub(super) fn count_losses(evidence: &Evidence<'_>, world: &World) -> Verdict<Losses> {
    let (log, mut losses) = (evidence.log, Losses::default());
    for call in &evidence.history.calls {
        let is_kept = |op: &&Op| op.key.ends_with(b"log") && op.writes && op.value().is_some();
        for op in call.ops.iter().filter(is_kept) {
            let store = &world.fleet.server(world.fleet.owner(&op.key)).store;
            let mut list = store.list(&op.key).ok().flatten().into_iter().flatten();
            if list.any(|it| Token::parse(it) == op.token) || log.was_flushed_since(call.started) {
                continue;
            }
            let mut runs = evidence.runs(op).filter_map(Request::run);
            let explained = runs.all(|run| {
                matches!(run.effect, Effect::Ran { deposed: true, .. })
                    || log.discards.iter().any(|(at, key)| *key == op.key && *at > run.at)
            });
            *match (explained, is_confirmed(call, op)) {
                (true, false) => &mut losses.unconfirmed,
                (true, true) if was_passed_over(evidence, call, op) => &mut losses.other_replica,
                (true, true) if has_moved(evidence, call, op) => &mut losses.migration,
                _ => return evidence.blame(Rule::Durable, call, op, "is missing from its list"),
            } += 1;
        }
    }
    Ok(losses)
}

/// Whether a server that held `op` was replaced by one that had not confirmed it.
fn was_passed_over(evidence: &Evidence<'_>, call: &Call, op: &Op) -> bool {
    let Some(wait) = waits(evidence, call, op).pop() else { return false };
    let primary = evidence.log.link(wait.link).node;
    let holders = BTreeSet::from_iter(wait.holders_of(None).chain([primary]));
    evidence.log.promotions.iter().any(|it| holders.contains(&it.old) && !holders.contains(&it.new))
}

fn has_moved(evidence: &Evidence<'_>, call: &Call, op: &Op) -> bool {
    evidence.log.transfers.iter().any(|(at, key)| *key == op.key && *at > call.started)
}
