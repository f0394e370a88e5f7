//! The rule that every error is earned: the servers' log must show its cause.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::ptr;

use super::sends::{opening, refused};
use super::{Evidence, PROMPT, Rule, Scene, Verdict, Violation, durability, streams};
use crate::sim::model::{HostId, Request, Stamp};
use crate::sim::search::history::{Call, FailedWatch, Kind, Op};
use crate::{Error, ErrorKind, Outcome, Value};

/// Before its deadline, a call may fail only for a reason that rules out trying again.
pub(super) fn given_up_early(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let error = op.error()?;
    let sends = evidence.attempts(call, op).len();
    let spent = || {
        sends + cut_short(evidence, call.client.host, call.started..call.ended)
            >= call.client.max_attempts
    };
    let block = call.kind.block_time();
    let fair = match error.kind() {
        // A watch is judged as a whole, by `check_watch`.
        _ if matches!(call.kind, Kind::CheckAndSet(_)) => true,
        // Calls that were under way are let finish, unless they wait for data.
        ErrorKind::Closed if block.is_zero() => evidence.was_closed(call.client.host, call.started),
        ErrorKind::Closed => evidence.was_closed(call.client.host, call.ended),
        // The time to block is for a server to use, not for finding one.
        ErrorKind::Timeout => call.ended.time + block >= call.deadline(),
        ErrorKind::Unconfirmed => {
            call.ended.time + block >= call.deadline()
                || durability::was_unconfirmable(evidence, call, op)
        }
        ErrorKind::QueueFull => call.client.fails_when_full,
        _ if call.client.fails_when_down && tells_of_outage(error) => !call.sheltered,
        _ if streams::was_interrupted(evidence, op) || stopped_halfway(evidence, op) => true,
        // Another key's failure, which is judged by itself.
        ErrorKind::Partial => call.kind == Kind::Split && !op.writes,
        ErrorKind::OutOfOrder => call.kind == Kind::Pipeline && clashes(evidence, call, op),
        ErrorKind::ConnectionLost => {
            let writes = op.writes || call.is_transaction();
            let in_doubt = writes && !call.at_least_once && error.outcome() == Outcome::Unknown;
            // A stream read of which the socket took only a part is not in the log.
            let is_unlogged = sends == 0
                && !block.is_zero()
                && error.outcome() == Outcome::Unknown
                && cut_short(evidence, call.client.host, call.started..call.ended) > 0;
            in_doubt || is_unlogged || spent()
        }
        ErrorKind::Server => error.code() == Some("WRONGTYPE") || spent(),
        ErrorKind::Redirect | ErrorKind::Auth => spent(),
        _ => false,
    };
    (!fair).then(|| format!("was given up after {sends} sends, with time left"))
}

/// Whether it is an error that a caller gets by not waiting for a node that is down.
pub(crate) fn tells_of_outage(error: &Error) -> bool {
    error.kind() == ErrorKind::Connect
        || matches!(error.code(), Some("CLUSTERDOWN" | "LOADING" | "MASTERDOWN"))
}

/// Whether `op` is a script that had an effect on a replica, which then refused its write.
fn stopped_halfway(evidence: &Evidence<'_>, op: &Op) -> bool {
    let mut runs = evidence.runs(op).filter_map(Request::run);
    runs.any(|run| matches!(&run.reply, Value::Error(error) if error.code() == "READONLY"))
}

/// Whether sending `op` again could have broken its pipeline's order: a later command on its key
/// has run or may have, or an earlier one may yet.
fn clashes(evidence: &Evidence<'_>, call: &Call, op: &Op) -> bool {
    let place = call.ops.iter().position(|other| ptr::eq(other, op));
    let conflicts = |other: &Op| other.key == op.key && (other.writes || op.writes);
    let is_unknown = |other: &Op| other.error().is_some_and(|it| it.outcome() == Outcome::Unknown);
    let ran = |other: &Op| evidence.sends(other).iter().any(|send| refused(send).is_none());
    let mut others = call.ops.iter().enumerate().filter(|&(index, _)| Some(index) != place);
    others.any(|(index, other)| {
        conflicts(other) && (is_unknown(other) || Some(index) > place && ran(other))
    })
}

/// A write's outcome is unknown only if it was written, at least in part, and not answered. A read
/// can always be repeated, so its outcome harms nobody.
pub(super) fn needless_doubt(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let writes = op.writes || call.is_transaction();
    op.error().filter(|error| writes && error.outcome() == Outcome::Unknown)?;
    // A reply can be read after the deadline, while the caller's thread has yet to run.
    let is_too_late = |at: Stamp| at > call.ended || at.time + call.stalled >= call.deadline();
    let is_unanswered = |send: &Request| {
        let last = if call.is_transaction() { evidence.exec_after(send) } else { Some(send) };
        opening(evidence, call, send).written < call.ended
            && last.and_then(|last| last.read).is_none_or(is_too_late)
    };
    let in_doubt = |op: &Op| evidence.sends(op).iter().copied().any(is_unanswered);
    let earned = match call.kind {
        Kind::CheckAndSet(_) => true,
        _ if stopped_halfway(evidence, op) => true,
        Kind::Transaction => in_doubt(&call.ops[0]),
        // An error of the whole command takes the worst of its parts' outcomes.
        Kind::Split => call.ops.iter().any(in_doubt),
        _ => in_doubt(op),
    };
    (!earned && cut_short(evidence, call.client.host, call.started..call.ended) == 0)
        .then(|| "was reported as unknown, though no send of it went unanswered".into())
}

/// How many sends that began in `span` stopped before the end of their first real command. The log
/// cannot tell whose they were.
fn cut_short(evidence: &Evidence<'_>, host: HostId, span: Range<Stamp>) -> usize {
    let last_on_each: BTreeMap<_, _> = evidence.requests_of(host).map(|it| (it.link, it)).collect();
    let prefaces = last_on_each
        .into_values()
        .filter(|it| ["ASKING", "MULTI", "SCRIPT", "XREVRANGE"].iter().any(|name| it.is(name)));
    let links = evidence.log.links.iter().filter(|link| link.host == host);
    let starts = prefaces.map(|it| it.written).chain(links.filter_map(|link| link.unfinished));
    starts.filter(|at| span.contains(at)).count()
}

/// A watch tries again after conflicts and refusals until its timeout, and is lost with its
/// connection.
pub(super) fn check_watch(evidence: &Evidence<'_>, watch: &FailedWatch) -> Verdict {
    let FailedWatch { client, key, started, ended, timeout, sheltered, error } = watch;
    let during = || evidence.requests_of(client.host).filter(|it| it.written > *started);
    let watches: Vec<_> = during()
        .filter(|it| it.is("WATCH") && it.key() == Some(key) && it.written < *ended)
        .collect();
    let links: BTreeSet<_> = watches.iter().map(|watch| watch.link).collect();
    let own = || during().filter(|it| links.contains(&it.link) && it.written < *ended);
    let is_over = |at: Option<Stamp>| at.is_some_and(|at| at < *ended);

    let unfinished = cut_short(evidence, client.host, *started..*ended);
    let expired = ended.time >= started.time + *timeout;
    let spent = watches.len() + unfinished >= client.max_attempts;
    let was_refused = || own().any(|it| is_over(it.read) && it.refusal().is_some());
    let cause = match error.kind() {
        ErrorKind::Conflict => {
            let lost =
                |it: &Request| it.is("EXEC") && it.run().is_some_and(|run| run.reply.is_null());
            expired && own().any(lost)
        }
        ErrorKind::Timeout => expired && !(*sheltered && *timeout > PROMPT),
        ErrorKind::QueueFull => client.fails_when_full,
        ErrorKind::Closed => evidence.was_closed(client.host, *ended),
        ErrorKind::Unconfirmed if expired => !(*sheltered && *timeout > PROMPT),
        ErrorKind::Unconfirmed => !sheltered,
        _ if client.fails_when_down && tells_of_outage(error) => !sheltered,
        ErrorKind::ConnectionLost => {
            !sheltered
                && (spent || links.iter().any(|&link| is_over(evidence.log.link(link).ended)))
        }
        ErrorKind::Server if error.code() == Some("WRONGTYPE") => true,
        ErrorKind::Server | ErrorKind::Redirect | ErrorKind::Auth => {
            (expired || spent) && was_refused()
        }
        _ => false,
    };
    let unanswered =
        || unfinished > 0 || during().any(|it| links.contains(&it.link) && !is_over(it.read));
    if cause && (error.outcome() != Outcome::Unknown || unanswered()) {
        return Ok(());
    }
    let (name, kind, outcome) = (key.escape_ascii(), error.kind(), error.outcome());
    let detail = format!("a watch on {name} failed without cause: {kind:?}, {outcome:?}: {error}");
    let (host, key) = (Some(client.host), Some(key.clone()));
    let scene = Scene { host, key, from: started.time, to: ended.time };
    Err(Violation { rule: Rule::Earned, detail, scene })
}
