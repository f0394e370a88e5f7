//! The rules for how much one client asks of the servers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Evidence, Rule, Scene, Verdict, Violation};
use crate::Value;
use crate::sim::model::{HostId, Request, Stamp};
use crate::sim::search::history::{Profile, Token};

const WINDOW: Duration = Duration::from_secs(1);
/// In one window, however many requests fail.
const MAX_REFRESHES: usize = 8;
/// In one window, to one address. Each blocking call and each watch may need a connection.
const MAX_DIALS: usize = 64;
/// In one window, one after the other, from one server.
const MAX_REFUSALS: usize = 16;
/// How many slow reads may be repeated, besides a tenth of all commands.
const MAX_BURST: usize = 10;
/// How long a slot map is awaited before another node may be asked.
const REFRESH_PATIENCE: Duration = Duration::from_millis(100);

pub(super) fn check(evidence: &Evidence<'_>, client: &Profile) -> Verdict {
    let (log, host) = (evidence.log, client.host);
    let requests: Vec<_> = evidence.requests_of(host).collect();

    // Seeds are raced until one answers, so the rules hold from the first map on.
    let question = if evidence.conditions.slots_denied { "SHARDS" } else { "SLOTS" };
    let is_asking = |it: &Request, word: &str| it.is("CLUSTER") && it.args[1] == word;
    // One that may be part of a handshake is limited as dials are.
    let mut handshakes = BTreeSet::new();
    let mut is_refresh = |it: &Request| match is_asking(it, "MYID") {
        true => !handshakes.insert(it.link),
        false => is_asking(it, question) && !handshakes.remove(&it.link),
    };
    let asks: Vec<_> = requests.iter().copied().filter(|it| is_refresh(it)).collect();
    let gave_map =
        |ask: &&Request| ask.run().is_some_and(|run| !matches!(run.reply, Value::Error(_)));
    let first_map = asks.iter().copied().filter(gave_map).filter_map(|ask| ask.read).min();
    let mut asks: Vec<_> =
        asks.into_iter().filter(|ask| first_map.is_some_and(|first| ask.written > first)).collect();
    // The log is not in the order of writing when a socket was slow to take a request.
    asks.sort_by_key(|ask| ask.written);
    let times: Vec<_> = asks.iter().map(|ask| ask.written).collect();
    limit_rate(host, &times, MAX_REFRESHES, "asked for the slot map")?;
    for pair in asks.windows(2) {
        let (first, second) = (pair[0].written, pair[1].written);
        let over =
            [pair[0].read, log.link(pair[0].link).ended].iter().flatten().any(|&at| at < second);
        // News of a promotion makes the client give up the refresh that it has under way.
        let outdated = || requests.iter().any(|it| tells_of_promotion(it, first, second));
        // One that is stuck behind a large reply is repeated on another connection.
        let is_repeat = evidence.has_large_values() && pair[0].link != pair[1].link;
        if !over && !is_repeat && second.time - first.time < REFRESH_PATIENCE && !outdated() {
            return fail(
                Rule::Gentle,
                host,
                first,
                second,
                "had two refreshes under way at once".into(),
            );
        }
    }

    let mut dials = BTreeMap::<_, Vec<_>>::new();
    for &(at, _, address) in log.dials.iter().filter(|dial| dial.1 == host) {
        dials.entry(address).or_default().push(at);
    }
    for (address, times) in dials {
        limit_rate(host, &times, MAX_DIALS, &format!("dialled {address}"))?;
    }
    limit_refused_dials(evidence, host)?;
    limit_repeats(evidence, host)?;
    limit_bytes_in_flight(evidence, client, &requests)
}

/// A server that goes on turning a client away is dialled a few times a second, whatever wants it.
fn limit_refused_dials(evidence: &Evidence<'_>, host: HostId) -> Verdict {
    let mut refusals = BTreeMap::<_, Vec<_>>::new();
    for link in evidence.log.links.iter().filter(|it| it.host == host && it.was_turned_away) {
        // Dials that begin together have met no refusal yet.
        let times = refusals.entry(link.node).or_default();
        if times.last().is_none_or(|&(_, ended)| ended < Some(link.opened)) {
            times.push((link.opened, link.ended));
        }
    }
    refusals.into_iter().try_for_each(|(node, times)| {
        let times = Vec::from_iter(times.into_iter().map(|(opened, _)| opened));
        limit_rate(host, &times, MAX_REFUSALS, &format!("was turned away by {node}"))
    })
}

/// Until the first fault, a read is only ever slow. It is repeated once at most, and from a budget.
fn limit_repeats(evidence: &Evidence<'_>, host: HostId) -> Verdict {
    let is_calm = |at: Stamp| evidence.log.notes.first().is_none_or(|(fault, _)| at < *fault);
    let calls = evidence.history.calls.iter().filter(|it| it.client.host == host);
    let mut repeats = BTreeMap::<_, Vec<_>>::new();
    for call in calls.filter(|it| it.kind.block_time().is_zero() && it.stalled.is_zero()) {
        for op in call.ops.iter().filter(|op| !op.writes) {
            let runs =
                evidence.sends(op).iter().filter(|it| is_calm(it.written) && it.run().is_some());
            match Vec::from_iter(runs)[..] {
                [] | [_] => {}
                [first, repeat] => {
                    repeats.entry(evidence.node(first)).or_default().push(repeat.written)
                }
                _ => {
                    return evidence.blame(
                        Rule::Gentle,
                        call,
                        op,
                        "was repeated twice, though only slow",
                    );
                }
            }
        }
    }
    for (node, times) in repeats {
        let sent = evidence
            .requests_of(host)
            .filter(|it| evidence.node(it) == node && is_calm(it.written));
        if times.len() > MAX_BURST + sent.count() / 10 {
            let deed =
                format!("repeated {} reads that {node} was only slow to deliver", times.len());
            return fail(Rule::Gentle, host, times[0], times[times.len() - 1], deed);
        }
    }
    Ok(())
}

fn tells_of_promotion(request: &Request, from: Stamp, to: Stamp) -> bool {
    let role = request.run().and_then(|run| run.reply.as_slice()?.first()?.as_str());
    request.is("ROLE")
        && role == Some("master")
        && request.read.is_some_and(|at| from < at && at < to)
}

fn limit_rate(host: HostId, times: &[Stamp], most: usize, deed: &str) -> Verdict {
    match times.windows(most + 1).find(|burst| burst[most].time - burst[0].time < WINDOW) {
        Some(burst) => fail(
            Rule::Gentle,
            host,
            burst[0],
            burst[most],
            format!("{deed} over {most} times in {WINDOW:?}"),
        ),
        None => Ok(()),
    }
}

/// A connection may owe replies to `queue_bytes` of commands, and to one call that is let in alone.
fn limit_bytes_in_flight(
    evidence: &Evidence<'_>,
    client: &Profile,
    requests: &[&Request],
) -> Verdict {
    let calls = evidence.history.calls.iter().filter(|call| call.client.host == client.host);
    let size = |op| evidence.sends(op).iter().map(|send| send.size).max().unwrap_or(0);
    let largest = calls.map(|call| call.ops.iter().map(size).sum::<u64>()).max().unwrap_or(0);
    let limit = client.queue_bytes as u64 + largest;

    let mut owed = BTreeMap::<_, Vec<&Request>>::new();
    for request in requests.iter().filter(|request| Token::all_in(request).next().is_some()) {
        let owed = owed.entry(request.link).or_default();
        owed.retain(|earlier| earlier.read.is_none_or(|at| at > request.written));
        owed.push(request);
        let bytes: u64 = owed.iter().map(|request| request.size).sum();
        if bytes > limit {
            let detail =
                format!("had {bytes} bytes in flight, with room for {}", client.queue_bytes);
            return fail(
                Rule::BoundedMemory,
                client.host,
                owed[0].written,
                request.written,
                detail,
            );
        }
    }
    Ok(())
}

fn fail(rule: Rule, host: HostId, from: Stamp, to: Stamp, deed: String) -> Verdict {
    Err(Violation { rule, detail: format!("{host} {deed}"), scene: Scene::of(host, from, to) })
}
