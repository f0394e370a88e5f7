//! The rules for the order of a pipeline's commands on one key.

use std::ptr;

use super::Evidence;
use super::sends::{opening, refused};
use crate::sim::model::Request;
use crate::sim::search::history::{Call, Kind, Op};
use crate::{ErrorKind, Outcome};

/// The commands behind `op` in its pipeline that must not run before it.
fn followers<'a>(call: &'a Call, op: &'a Op) -> impl Iterator<Item = &'a Op> {
    let is_ordered = call.kind == Kind::Pipeline && !call.at_least_once;
    let later = call.ops.iter().skip_while(move |it| !ptr::eq(*it, op)).skip(1);
    later.filter(move |it| is_ordered && it.key == op.key && (it.writes || op.writes))
}

pub(super) fn ran_late(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    // A write counts whenever it runs. A read counts only for the run that its caller heard of.
    let moment = |op: &Op| {
        let heard =
            |run: &&Request| run.read.is_some() && run.run().map(|run| &run.reply) == op.value();
        Some(evidence.runs(op).rfind(|run| op.writes || heard(run))?.run()?.at)
    };
    // A write of unknown outcome "may yet run", so no read is wrong to have missed it.
    let mut later = followers(call, op).filter(|later| later.writes || op.value().is_some());
    let own = moment(op)?;
    let first = later.find(|later| moment(later).is_some_and(|at| at < own))?;
    Some(format!("ran after {}", first.text()))
}

/// Once a command is known to have been refused, those behind it wait for it. Otherwise they could
/// run, and leave it no way to.
pub(super) fn was_overtaken(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let begun = |send| opening(evidence, call, send).written;
    let sends = evidence.sends(op);
    let was_given_up =
        op.error().filter(|it| it.kind() == ErrorKind::OutOfOrder).map(|_| call.ended);
    let was_given_up = was_given_up.filter(|_| !was_too_late(evidence, call, op));
    let resent = sends.iter().skip(1).map(|&send| Some(begun(send))).chain([was_given_up]);
    let mut waits = sends.iter().zip(resent).filter_map(|(send, next)| Some(refused(send)?..next?));
    let first = waits.find_map(|wait| {
        let is_ahead = |later: &&Op| {
            evidence.sends(later).first().is_some_and(|&it| wait.contains(&begun(it)))
        };
        followers(call, op).find(is_ahead)
    })?;
    Some(format!("had been refused, and {} was written ahead of it", first.text()))
}

/// Whether its order was lost before it was last refused, so that nothing had to wait for it.
fn was_too_late(evidence: &Evidence<'_>, call: &Call, op: &Op) -> bool {
    let refusal = evidence.sends(op).last().and_then(|send| send.read);
    let is_ahead = |send: &&Request| {
        Some(opening(evidence, call, send).written) < refusal && refused(send).is_none()
    };
    followers(call, op).any(|later| evidence.sends(later).iter().any(is_ahead))
        || call.ops.iter().any(|it| it.error().is_some_and(|it| it.outcome() == Outcome::Unknown))
}
