//! The rules that a client keeps what it has learnt of who serves a key.

use std::ops::Range;

use super::{Evidence, Rule, Verdict};
use crate::sim::model::{Effect, HostId, NodeId, Request, Stamp};
use crate::sim::search::history::{Call, Kind, Op, Profile};
use crate::slot::Slot;

/// A command of a caller's, and one of its sends.
type Send<'a> = (&'a Call, &'a Op, &'a Request);

pub(super) fn check(evidence: &Evidence<'_>, client: &Profile) -> Verdict {
    let calls = evidence.history.calls.iter().filter(|call| call.client.host == client.host);
    // A `PUBLISH` may go to any node, and a read to a replica.
    let is_for_primary =
        |op: &&Op| op.command.name() != "PUBLISH" && (op.writes || !client.reads_replicas);
    let ops =
        calls.flat_map(|call| call.ops.iter().filter(is_for_primary).map(move |op| (call, op)));
    let sends = ops.flat_map(|(call, op)| evidence.sends(op).iter().map(move |&it| (call, op, it)));
    let mut sends: Vec<Send<'_>> = sends.collect();
    sends.sort_by_key(|(.., send)| send.written);
    for &(call, op, lesson) in &sends {
        let Some(learnt) = lesson.read.filter(|&at| at < call.ended && at.time < call.deadline())
        else {
            continue;
        };
        // A read that has been repeated no longer heeds its first copy.
        let is_superseded = |it: &&Request| {
            (lesson.written..learnt).contains(&it.written) && it.written != lesson.written
        };
        if evidence.sends(op).iter().any(is_superseded) {
            continue;
        }
        let slot = Slot::of(&op.key);
        let later = sends.iter().filter(|it| it.0.started > learnt && Slot::of(&it.1.key) == slot);
        if lesson.refusal() == Some("MOVED") && matches!(call.kind, Kind::Single | Kind::Pipeline) {
            later
                .clone()
                .take(4)
                .try_for_each(|send| heeds_redirect(evidence, lesson, learnt, send))?;
        }
        if let Some(old) = replaced_by(evidence, op, lesson) {
            let mut returns = later.filter(|it| evidence.node(it.2) == old);
            returns.try_for_each(|send| stays_away(evidence, lesson, learnt, send))?;
        }
    }
    Ok(())
}

/// A later call goes back to the node that said `MOVED` only on later word.
fn heeds_redirect(
    evidence: &Evidence<'_>,
    moved: &Request,
    learnt: Stamp,
    &(call, op, send): &Send<'_>,
) -> Verdict {
    let (host, span) = (call.client.host, learnt..send.written);
    if evidence.node(send) != evidence.node(moved) || was_redirected(evidence, host, op, &span) {
        return Ok(());
    }
    // Any map is as good as the word of a node that has failed since.
    let target = evidence.fleet.redirect_target(moved);
    let has_failed = target.is_none_or(|node| has_failed(evidence, host, node, send.written));
    let is_later_word = |it: &Request| {
        it.is("CLUSTER")
            && it.read.is_some_and(|at| span.contains(&at))
            && (it.written > learnt || has_failed)
    };
    if target == Some(evidence.node(moved)) || evidence.requests_of(host).any(is_later_word) {
        return Ok(());
    }
    let complaint =
        format!("went to {}, which had said MOVED at {:?}", evidence.node(send), learnt.time);
    evidence.blame(Rule::Learns, call, op, &complaint).map_err(|it| it.since(moved.written))
}

/// The primary whose successor ran this write.
fn replaced_by(evidence: &Evidence<'_>, op: &Op, send: &Request) -> Option<NodeId> {
    let run = send.run().filter(|_| evidence.has_peers && op.writes && !send.is("SPUBLISH"))?;
    let last = evidence
        .log
        .promotions
        .iter()
        .rfind(|it| it.new == evidence.node(send) && it.at < run.at)?;
    matches!(run.effect, Effect::Ran { deposed: false, .. }).then_some(last.old)
}

/// A later call goes to the replaced primary only if that has been promoted again.
fn stays_away(
    evidence: &Evidence<'_>,
    write: &Request,
    learnt: Stamp,
    &(call, op, send): &Send<'_>,
) -> Verdict {
    let (host, old, new) = (call.client.host, evidence.node(send), evidence.node(write));
    let is_back = evidence
        .log
        .promotions
        .iter()
        .any(|it| it.new == old && write.written < it.at && it.at < send.written);
    let span = learnt..send.written;
    // The client has no way yet to rank a stale word against a successor that has failed.
    let is_excused = has_failed(evidence, host, new, send.written)
        || was_redirected(evidence, host, op, &span)
        || !evidence.fleet.layout.has_sentinels();
    if is_back || is_excused {
        return Ok(());
    }
    let complaint = format!(
        "went to {old}, though {new} had taken its place and run a write at {:?}",
        learnt.time
    );
    evidence.blame(Rule::NoReturn, call, op, &complaint).map_err(|it| it.since(write.written))
}

/// Whether the client read a redirect for the slot of `op`, in `span`.
fn was_redirected(evidence: &Evidence<'_>, host: HostId, op: &Op, span: &Range<Stamp>) -> bool {
    evidence.requests_of(host).any(|it| {
        it.read.is_some_and(|at| span.start < at && at < span.end)
            && matches!(it.refusal(), Some("MOVED" | "ASK"))
            && it.key().is_none_or(|key| Slot::of(key) == Slot::of(&op.key))
    })
}

/// Whether a client may have found `node` to be of no use, by `at`.
fn has_failed(evidence: &Evidence<'_>, host: HostId, node: NodeId, at: Stamp) -> bool {
    let is_refusal = |it: &Request| matches!(it.refusal(), Some("CLUSTERDOWN" | "LOADING"));
    evidence.log.was_hurt(node, at)
        || evidence
            .requests_of(host)
            .any(|it| evidence.node(it) == node && is_refusal(it) && it.written < at)
}
