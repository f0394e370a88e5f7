//! The rule that a node which falls silent sets off a search.

use std::time::Duration;

use super::Evidence;
use crate::sim::model::Request;
use crate::sim::search::history::{Call, Kind, Op};

/// The default of `silence_timeout`, and time to reach another node.
const SUSPICION: Duration = Duration::from_millis(1300);

/// After a run's first fault, another node must be asked why. After later ones there may be nobody
/// left to ask, so a dial will do.
pub(super) fn ignored(evidence: &Evidence<'_>, call: &Call, op: &Op) -> Option<String> {
    let (log, host, send) = (evidence.log, call.client.host, *evidence.sends(op).first()?);
    let first_fault = log.notes.first()?.0.time;
    let since = send.written.time.max(first_fault);
    let due = since + SUSPICION + call.stalled;
    let is_owed = [send.read, log.link(send.link).ended].iter().flatten().all(|at| at.time > due);
    if !is_owed || matches!(call.kind, Kind::Blocking(_)) || !evidence.has_peers {
        return None;
    }
    // A server that is answering, or is known to take its time, is not silent.
    let is_accounted_for = |it: &Request| {
        it.read.map_or(it.is("WAIT"), |at| {
            (since..=due).contains(&at.time) || it.is("WAIT") && at.time > due
        })
    };
    // Nor is one that takes a long upload bit by bit.
    let is_upload = send.size > evidence.conditions.window;
    if is_upload || evidence.has_large_values() || log.trail(send).any(is_accounted_for) {
        return None;
    }
    let is_question = |it: &Request| ["ROLE", "CLUSTER", "SENTINEL"].iter().any(|name| it.is(name));
    let has_asked = |from| {
        evidence
            .requests_of(host)
            .any(|it| is_question(it) && (from..due).contains(&it.written.time))
    };
    let is_alone = log.notes.get(1).is_none_or(|(second, _)| second.time > due);
    let has_searched = match is_alone {
        true => has_asked(first_fault),
        false => {
            let from = since.saturating_sub(SUSPICION);
            let mut dials = log.dials.iter().filter(|dial| dial.1 == host);
            has_asked(from) || dials.any(|dial| (from..due).contains(&dial.0.time))
        }
    };
    (!has_searched && (is_alone || !log.mimics_pause()))
        .then(|| format!("met silence for {SUSPICION:?}, and no other node was asked why"))
}
