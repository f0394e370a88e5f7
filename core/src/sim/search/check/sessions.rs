//! The rule that a connection goes to the next caller as its handshake left it.

use std::collections::BTreeMap;

use super::{Evidence, Rule, Scene, Verdict, Violation};
use crate::sim::model::words;

/// Each try of a check-and-set has one `WATCH`, and no call that blocks.
pub(super) fn check(evidence: &Evidence<'_>) -> Verdict {
    let mut watches = BTreeMap::new();
    for request in &evidence.log.requests {
        let is_start = ["WATCH", "BLPOP", "XREAD"].iter().any(|name| request.is(name));
        if let Some(&since) = watches.get(&request.link).filter(|_| is_start) {
            let command = words(request.args.iter().map(|arg| &arg[..]));
            let detail = format!("{command} was sent on a connection with another call's WATCH");
            let scene = Scene::of(evidence.host(request), since, request.written);
            return Err(Violation { rule: Rule::Atomic, detail, scene });
        }
        if request.is("WATCH") && request.run().is_some() {
            watches.insert(request.link, request.written);
        } else if request.is("EXEC") || request.is("UNWATCH") {
            watches.remove(&request.link);
        }
    }
    Ok(())
}
