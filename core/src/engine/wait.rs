//! `WAIT` speaks only for its own connection's writes. If a call's writes did not all go where its
//! `WAIT` went, the answer is worthless, and it is asked again.

use alloc::collections::BTreeSet;
use core::mem;

use super::call::{Call, Request, Route, State, Via};
use super::network::Network;
use crate::command::Body;
use crate::{Address, Error, ErrorKind, Instant};

/// Gives a finished call new requests, if its `WAIT`s need them. Returns whether it has any to send.
pub(super) fn reopen(call: &mut Call, network: &Network, now: Instant) -> bool {
    let is_upset = call.extra.as_ref().is_some_and(|extra| {
        (extra.lanes.is_some() || extra.reconnected) && extra.groups.iter().any(|it| it.is_wait())
    });
    if !is_upset || call.via != Via::Pool || call.deadline <= now {
        return false;
    }
    let writes = call.requests.iter().filter(|it| it.body.changes_data());
    let writers = writes.filter_map(|request| match request.state {
        State::Done(_, by) => Some(&network.nodes.get(by?)?.address),
        _ => None,
    });
    let nodes = BTreeSet::from_iter(writers);
    if !nodes.is_empty() {
        replan(call, &nodes);
        let requests = call.requests.iter();
        call.unfinished = requests.filter(|it| matches!(it.state, State::Parked)).count();
    }
    call.unfinished > 0
}

/// Puts a part for each of `nodes` in place of each `WAIT`'s old parts.
fn replan(call: &mut Call, nodes: &BTreeSet<&Address>) {
    let Some(extra) = &mut call.extra else { return };
    let reconnected = mem::take(&mut extra.reconnected);
    extra.lanes = None;
    let mut shift = 0;
    for group in &mut extra.groups {
        let start = group.parts.start.wrapping_add_signed(shift);
        let old = start..start + group.parts.len();
        group.parts = old.clone();
        if group.is_wait() {
            let parts = nodes.iter().map(|&node| {
                let mut part =
                    Request::new(Body::Command(group.command.clone()), Route::Node(node.clone()));
                if reconnected {
                    let reason = "the connection that wrote is gone, so nothing can vouch for it";
                    part.refuse(Error::new(ErrorKind::ConnectionLost, reason).at(node));
                }
                part
            });
            shift += nodes.len() as isize - old.len() as isize;
            group.parts.end = start + nodes.len();
            call.requests.splice(old, parts);
        }
    }
}
