//! What the log shows of one send.

use super::Evidence;
use crate::sim::model::{Effect, Request, Stamp};
use crate::sim::search::history::Call;

/// When the client learnt that `send` was refused.
pub(super) fn refused(send: &Request) -> Option<Stamp> {
    send.read
        .filter(|_| send.answer.as_ref().is_some_and(|answer| answer.effect == Effect::Refused))
}

/// Whether it is a blocking command that ran out of time.
pub(super) fn is_empty_slice(send: &Request) -> bool {
    send.blocked.is_some() && send.run().is_some_and(|run| run.reply.is_null())
}

/// A request is written as a whole, with its `ASKING`, its `MULTI` or the `SCRIPT LOAD` before its
/// `EVALSHA`. This is where it began.
pub(super) fn opening<'a>(evidence: &Evidence<'a>, call: &Call, send: &'a Request) -> &'a Request {
    prefaces(evidence, call, send).last().unwrap_or(send)
}

/// The first command proper of the request that `send` is in, and what led up to it, latest first.
pub(super) fn prefaces<'a>(
    evidence: &Evidence<'a>,
    call: &Call,
    send: &'a Request,
) -> impl Iterator<Item = &'a Request> {
    let mut trail = evidence.log.trail(send);
    let first = trail.find(|request| !call.is_transaction() || request.is("MULTI")).unwrap_or(send);
    let leads_up = |it: &&Request| it.is("ASKING") || it.is("SCRIPT") && send.is("EVALSHA");
    [first].into_iter().chain(trail.take_while(leads_up))
}
