//! The rules for what servers push: invalidations and messages.

use std::collections::BTreeMap;

use super::{Evidence, Rule, Scene, Verdict, Violation};
use crate::Value;
use crate::sim::model::{HostId, Push, PushKind, Request, Stamp};
use crate::sim::search::history::{Call, Feed, Op};

/// A server's answer to a `GET`, or to one key of an `MGET`, that its client read.
struct Fetch<'a> {
    request: &'a Request,
    ran: Stamp,
    value: &'a Value,
}

/// Each value from `GET` or `MGET` must be one that a server gave this client for this key: during
/// the call, or, with a cache, at a time since when the client has had no cause to doubt it.
pub(super) fn check_reads(evidence: &Evidence<'_>) -> Verdict {
    let mut fetches = BTreeMap::<(HostId, &[u8]), Vec<Fetch<'_>>>::new();
    let reads =
        evidence.log.requests.iter().filter(|request| request.is("GET") || request.is("MGET"));
    for request in reads {
        let Some(run) = request.run().filter(|_| request.read.is_some()) else { continue };
        let values = run.reply.as_slice().unwrap_or(std::slice::from_ref(&run.reply));
        for (key, value) in request.args[1..].iter().zip(values) {
            let fetch = Fetch { request, ran: run.at, value };
            fetches.entry((evidence.host(request), key)).or_default().push(fetch);
        }
    }
    for call in &evidence.history.calls {
        for op in call.ops.iter().filter(|op| op.token.is_none()) {
            let Some(value) = op.value() else { continue };
            let all = fetches.get(&(call.client.host, &op.key[..])).into_iter().flatten();
            let mut sources =
                all.filter(|fetch| fetch.value == value && fetch.request.read < Some(call.ended));
            let Some(latest) = sources.clone().next_back() else {
                return evidence.blame(Rule::RightReply, call, op, "was never answered so");
            };
            if sources.clone().any(|fetch| fetch.request.written > call.started) {
                continue;
            }
            if !call.client.cached {
                return evidence.blame(Rule::RightReply, call, op, "got an earlier call's reply");
            }
            if !sources.any(|fetch| doubt(evidence, call, op, fetch).is_none()) {
                let complaint = format!(
                    "was served after {}",
                    doubt(evidence, call, op, latest).unwrap_or_default()
                );
                return evidence
                    .blame(Rule::Fresh, call, op, &complaint)
                    .map_err(|it| it.since(latest.request.written));
            }
        }
    }
    Ok(())
}

/// What had told the client, before `call` began, that `fetch` could be stale.
fn doubt(evidence: &Evidence<'_>, call: &Call, op: &Op, fetch: &Fetch<'_>) -> Option<&'static str> {
    let link = fetch.request.link;
    let in_time = |at: Option<Stamp>| at.is_some_and(|at| at < call.started);
    let invalidates = |push: &Push| {
        let covers = matches!(&push.kind, PushKind::Invalidation(key) if key.as_ref().is_none_or(|key| *key == op.key));
        covers && push.link == link && push.sent > fetch.ran && in_time(push.read)
    };
    let overwrites = |write: &Op| {
        let is_later = |run: &Request| run.run().is_some_and(|run| run.at > fetch.ran);
        write.writes
            && write.key == op.key
            && write.value().is_some()
            && evidence.runs(write).all(is_later)
    };
    let mut earlier = evidence.history.calls.iter().take_while(|other| other.ended < call.started);
    if in_time(evidence.log.link(link).ended) {
        Some("its connection had ended")
    } else if evidence.log.pushes.iter().any(invalidates) {
        Some("its invalidation had been read")
    } else if earlier
        .any(|other| other.client.host == call.client.host && other.ops.iter().any(overwrites))
    {
        Some("the same client had overwritten it")
    } else {
        None
    }
}

/// Two messages with no gap between them must have come one after the other, from one
/// subscription on one connection. What the servers never pushed is not the client's to report.
pub(super) fn check_feed(evidence: &Evidence<'_>, feed: &Feed) -> Verdict {
    let Feed { host, channel, items } = feed;
    let is_ours = |push: &&Push| match &push.kind {
        PushKind::Message { channel: name, .. } | PushKind::Evicted { channel: name } => {
            name == channel && evidence.log.link(push.link).host == *host
        }
        PushKind::Invalidation(_) => false,
    };
    let pushes: Vec<_> = evidence.log.pushes.iter().filter(is_ours).collect();
    let carries = |push: &Push, item: &Option<_>| matches!(&push.kind, PushKind::Message { payload, .. } if item.as_ref() == Some(payload));
    for (index, (at, item)) in items.iter().enumerate() {
        let Some(payload) = item else { continue };
        let previous = items[..index].last();
        let mut sources = (0..pushes.len()).filter(|&n| carries(pushes[n], item)).peekable();
        let follows = |n: usize| {
            let before = pushes[..n].iter().rfind(|push| push.link == pushes[n].link);
            previous.is_none_or(|(_, last)| {
                last.is_none() || before.is_some_and(|push| carries(push, last))
            })
        };
        let complaint = if sources.peek().is_none() {
            "was never pushed to this client"
        } else if items[..index].iter().any(|(_, earlier)| earlier == item) {
            "was yielded twice"
        } else if !sources.any(follows) {
            "came after a break in the subscription, but no gap was reported"
        } else {
            continue;
        };
        let detail =
            format!("{} on {} {complaint}", payload.escape_ascii(), channel.escape_ascii());
        let from = previous.map_or(*at, |(at, _)| *at).time;
        let scene = Scene { host: Some(*host), key: Some(channel.clone()), from, to: at.time };
        return Err(Violation { rule: Rule::Gaps, detail, scene });
    }
    Ok(())
}
