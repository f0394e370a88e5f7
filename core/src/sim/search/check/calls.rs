//! The rules that each call must keep.

use std::time::Duration;

use super::sends::{is_empty_slice, opening, prefaces, refused};
use super::{
    Evidence, PROMPT, Rule, Verdict, durability, errors, order, servers, silence, streams,
};
use crate::sim::model::{Effect, Request, Stamp, brief};
use crate::sim::search::history::{Call, Kind, Op};
use crate::{ErrorKind, Outcome, Value};

/// The size from which the guarantees call a value large.
const LARGE_CALL: usize = 64 << 10;

/// A few round trips and a dial on a slow link, and far less than its large values take together.
const UNHINDERED: Duration = Duration::from_millis(200);

/// How soon closing ends a blocking command.
const CLOSING: Duration = Duration::from_millis(1500);

pub(super) fn check(evidence: &Evidence<'_>, call: &Call) -> Verdict {
    type Test = fn(&Evidence<'_>, &Call, &Op) -> Option<String>;
    const TESTS: [(Rule, Test); 23] = [
        (Rule::NeverTwice, repeated),
        (Rule::RightReply, misreported),
        (Rule::Confirmed, durability::not_confirmed),
        (Rule::NeverLate, written_late),
        (Rule::OneDeadline, overdue),
        (Rule::Retried, errors::given_up_early),
        (Rule::Earned, errors::needless_doubt),
        (Rule::Retried, ignored_ask),
        (Rule::Isolation, hurt_by_others),
        (Rule::Unhindered, held_up),
        (Rule::Heals, silence::ignored),
        (Rule::InOrder, order::ran_late),
        (Rule::InOrder, order::was_overtaken),
        (Rule::Closes, lost_to_close),
        (Rule::Closes, outlasted_close),
        (Rule::OneDeadline, overspent),
        (Rule::Atomic, torn),
        (Rule::Blocking, left_blocked),
        (Rule::Slices, blocked_too_long),
        (Rule::Slices, gave_up_blocking),
        (Rule::Gentle, hammered),
        (Rule::Synced, servers::served_by_empty_replica),
        (Rule::Streams, streams::skipped_entry),
    ];
    for op in &call.ops {
        for (rule, test) in TESTS {
            if let Some(complaint) = test(evidence, call, op) {
                return evidence.blame(rule, call, op, &complaint);
            }
        }
    }
    Ok(())
}

fn repeated(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    if !op.writes || call.at_least_once {
        return None;
    }
    let runs = evidence.runs(op).count();
    if runs > 1 {
        return Some(format!("ran {runs} times"));
    }
    // Even if by luck it ran only once, a resend needs proof that the last send did not run.
    let unproven = evidence.sends(op).windows(2).any(|pair| {
        let proof = if call.is_transaction() {
            aborted(evidence, pair[0])
        } else {
            refused(pair[0]).or(pair[0].read.filter(|_| is_empty_slice(pair[0])))
        };
        proof.is_none_or(|proof| proof > pair[1].written)
    });
    unproven.then(|| "was sent again while an earlier send was in doubt".into())
}

/// When the client could know that the transaction around `send` would not run.
fn aborted(evidence: &Evidence<'_>, send: &Request) -> Option<Stamp> {
    match evidence.exec_after(send) {
        Some(exec) => exec.read.filter(|_| send.run().is_none()),
        None => Some(send.written),
    }
}

fn misreported(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let was_sent = |reply: &Value| {
        let mut runs = evidence.runs(op).filter(|run| run.read.is_some_and(|at| at < call.ended));
        op.token.is_none() || runs.any(|run| run.run().is_some_and(|run| run.reply == *reply))
    };
    let first_run = evidence.runs(op).find_map(Request::run);
    let complaint = || match first_run {
        Some(run) => format!("ran, and was answered with {}", brief(&run.reply)),
        None => "never ran".into(),
    };
    let truthful = match op.result.as_ref()? {
        Ok(value) => was_sent(value),
        Err(error) => match (error.outcome(), error.server_error()) {
            (Outcome::Executed, Some(reply)) => was_sent(&Value::Error(reply.clone())),
            (Outcome::Executed, None) if error.kind() == ErrorKind::Unconfirmed => {
                error.unconfirmed_reply().is_some_and(|reply| {
                    if call.is_transaction() { first_run.is_some() } else { was_sent(reply) }
                })
            }
            (Outcome::Executed, None) => !op.writes && error.kind() == ErrorKind::Partial,
            (Outcome::NotExecuted, _) => !op.writes || first_run.is_none(),
            (Outcome::Unknown, _) => true,
        },
    };
    (!truthful).then(complaint)
}

fn written_late(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let begun = |send| opening(evidence, call, send).written;
    let late = evidence
        .sends(op)
        .iter()
        .copied()
        .map(begun)
        .find(|&at| at > call.ended || at.time > call.deadline())?;
    Some(format!("was written at {:?}, after its call had ended or expired", late.time))
}

fn overdue(_: &Evidence<'_>, call: &Call, _: &Op) -> Option<String> {
    let taken = call.taken();
    (taken > call.allowed).then(|| format!("took {taken:?} of the {:?} allowed", call.allowed))
}

/// Being sent on by `ASK` and straight back by `MOVED` can happen by chance, but only with `ASKING`.
fn ignored_ask(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let is_bounce = |pair: &&[&Request]| {
        pair[0].refusal() == Some("ASK")
            && pair[1].refusal() == Some("MOVED")
            && evidence.log.link(pair[0].link).node != evidence.log.link(pair[1].link).node
            && pair[0].redirects_to(evidence.fleet.layout.address(evidence.node(pair[1])).ip())
            && !prefaces(evidence, call, pair[1]).any(|request| request.is("ASKING"))
    };
    // Once is excused: a request that waits for a suspect node is routed afresh.
    let bounces = evidence.sends(op).windows(2).filter(is_bounce).count();
    (bounces > 1).then(|| format!("followed an ASK without ASKING {bounces} times"))
}

/// Whether any send of `op`, or any reply to one, takes a while on a slow network.
fn is_large(evidence: &Evidence<'_>, op: &Op) -> bool {
    let is_long = |reply: &Value| reply.as_bytes().is_some_and(|it| it.len() >= LARGE_CALL);
    let has_long_reply = |send: &Request| send.run().is_some_and(|run| is_long(&run.reply));
    op.value().is_some_and(is_long)
        || evidence
            .sends(op)
            .iter()
            .any(|send| send.size as usize >= LARGE_CALL || has_long_reply(send))
}

fn hurt_by_others(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    // Large values share the bandwidth with one another.
    let is_slow = evidence.has_large_values() && call.ops.iter().any(|op| is_large(evidence, op));
    if is_slow && evidence.history.crowd > 0 {
        return None;
    }
    // On a full pool, a blocking call waits for another's slice to end.
    let blocks = if call.kind.block_time().is_zero() {
        Duration::ZERO
    } else {
        call.kind.block_time() + Duration::from_secs(1)
    };
    let allowed = if is_slow { 2 * PROMPT } else { PROMPT } + blocks;
    let taken = call.taken();
    let is_own_doing = |kind| {
        use ErrorKind::*;
        matches!(kind, Server | Conflict | QueueFull | Timeout | Partial | Unconfirmed | Closed)
    };
    let hurt = taken > allowed || op.error().is_some_and(|error| !is_own_doing(error.kind()));
    (call.sheltered && hurt)
        .then(|| format!("took {taken:?}, though nothing was wrong with its node"))
}

/// A small read may land behind a large reply, but is then repeated elsewhere, once. A crowd may have
/// used up the budget for that.
fn held_up(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    op.value()?;
    let is_lone_read = call.kind == Kind::Single && !op.writes && op.token.is_some();
    let sends = evidence.sends(op);
    let is_direct = sends.len() < 2
        && evidence.history.crowd == 0
        && sends.iter().all(|it| it.refusal().is_none());
    let is_calm = evidence.log.notes.first().is_none_or(|(at, _)| *at > call.ended);
    let taken = call.taken();
    (call.client.large
        && !is_large(evidence, op)
        && is_lone_read
        && is_direct
        && (is_calm || call.sheltered)
        && taken > UNHINDERED)
        .then(|| format!("took {taken:?} beside large values"))
}

fn torn(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let execs = |op| -> Vec<_> {
        let effects = evidence.runs(op).filter_map(Request::run).map(|run| run.effect);
        effects
            .map(|effect| if let Effect::Ran { exec, .. } = effect { exec } else { None })
            .collect()
    };
    if !call.is_transaction() {
        return execs(op)
            .iter()
            .any(Option::is_some)
            .then(|| "ran in another's transaction".into());
    }
    if execs(op).contains(&None) || execs(op) != execs(&call.ops[0]) {
        return Some("ran apart from the rest of its transaction".into());
    }
    let Kind::CheckAndSet(expected) = &call.kind else { return None };
    let run = evidence.runs(op).filter_map(Request::run).find(|run| run.reply != *expected)?;
    Some(format!("replaced {}, though it had read {}", brief(&run.reply), brief(expected)))
}

fn left_blocked(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    // The driver is told at once, and may be stalled before it acts.
    let slack =
        if evidence.conditions.stalls > 0 { Duration::from_millis(10) } else { Duration::ZERO };
    let is_left = |send: &&Request| {
        let ends = [send.read, evidence.log.link(send.link).ended];
        !ends.iter().flatten().any(|at| at.time <= call.ended.time + slack)
    };
    let left = matches!(call.kind, Kind::Blocking(_)) && evidence.sends(op).iter().any(is_left);
    left.then(|| "was left waiting on an open connection after its call had ended".into())
}

fn blocked_too_long(evidence: &Evidence<'_>, _: &Call, op: &Op) -> Option<String> {
    let block_time = |send: &Request| {
        let millis = send.args.iter().skip_while(|it| *it != "BLOCK").nth(1).map(|it| (it, 1.0));
        let (time, unit) =
            millis.or(send.args.last().filter(|_| send.is("BLPOP")).map(|it| (it, 1000.0)))?;
        Some(str::from_utf8(time).ok()?.parse::<f64>().ok()? * unit)
    };
    // A read from `$` is not cut if the server has not said what that stands for.
    let is_cut = |send: &&&Request| send.args.last().is_some_and(|id| id != "$");
    let mut times = evidence.sends(op).iter().filter(is_cut).filter_map(|send| block_time(send));
    times
        .find(|&millis| millis == 0.0 || millis > 1001.0)
        .map(|it| format!("was to block for {it} ms"))
}

/// A caller is told that nothing came only once it has waited as long as it asked.
fn gave_up_blocking(_: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let taken = call.ended.time - call.started.time;
    (op.value().is_some_and(Value::is_null) && taken < call.kind.block_time())
        .then(|| format!("stopped blocking after {taken:?}"))
}

/// Closing ends a pop, and must then hear whether that had taken an element.
fn lost_to_close(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    op.error().filter(|error| error.kind() == ErrorKind::Closed && call.sheltered)?;
    let taken = evidence.runs(op).filter_map(Request::run).find(|run| run.offset.is_some())?;
    Some(format!("took {}, which was lost when its client closed", brief(&taken.reply)))
}

fn outlasted_close(evidence: &Evidence<'_>, call: &Call, _: &Op) -> Option<String> {
    let closed = evidence.history.closed.get(&call.client.host)?;
    let taken = call.ended.time.saturating_sub(closed.time);
    (matches!(call.kind, Kind::Blocking(_)) && call.sheltered && taken > CLOSING)
        .then(|| format!("went on blocking for {taken:?} after its client began to close"))
}

/// Each of these refusals costs an attempt, whatever came between them.
fn overspent(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let (_, earlier) = evidence.sends(op).split_last()?;
    let spent =
        earlier.iter().filter(|it| matches!(it.refusal(), Some("MOVED" | "NOAUTH"))).count();
    (spent >= call.client.max_attempts && matches!(call.kind, Kind::Single | Kind::Pipeline))
        .then(|| format!("was sent again after {spent} attempts"))
}

/// Waiting for a recovery costs no attempts, but must be done with a backoff.
fn hammered(evidence: &Evidence<'_>, _: &Call, op: &Op) -> Option<String> {
    /// Twice the default of `max_attempts`.
    const BURST: usize = 32;
    let mut bursts = evidence.sends(op).windows(BURST);
    let rushed = bursts.any(|burst| burst[BURST - 1].written.time - burst[0].written.time < PROMPT);
    rushed.then(|| format!("was sent {BURST} times within {PROMPT:?}"))
}
