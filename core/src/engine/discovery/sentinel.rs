//! Which sentinels to ask, and what to do with their word.

use alloc::vec::Vec;

use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::topology::SentinelView;

/// Those that seem able to answer, or else all.
pub(super) fn sources(dispatcher: &mut Dispatcher, cx: &mut Context) -> Vec<Address> {
    if dispatcher.router.sentinels.is_empty() {
        learn(&[], dispatcher, cx);
    }
    let (all, network) = (&dispatcher.router.sentinels, &dispatcher.ledger.network);
    let healthy: Vec<_> = all.iter().filter(|it| !network.is_suspect(it)).cloned().collect();
    if healthy.is_empty() { all.clone() } else { healthy }
}

pub(super) fn adopt(view: &SentinelView, dispatcher: &mut Dispatcher, cx: &mut Context) {
    dispatcher.follow(view.shard(), cx);
    learn(view.sentinels(), dispatcher, cx);
}

/// The sentinels are those configured, those just named, and known ones that still answer.
fn learn(named: &[Address], dispatcher: &mut Dispatcher, cx: &mut Context) {
    let network = &dispatcher.ledger.network;
    let known = dispatcher.router.sentinels.iter().filter(|it| !network.is_suspect(it));
    let mut sentinels = cx.config.deployment.seeds();
    sentinels.extend(named.iter().chain(known).cloned());
    sentinels.sort();
    sentinels.dedup();
    if sentinels != dispatcher.router.sentinels {
        dispatcher.router.sentinels = sentinels;
        dispatcher.sync(cx);
    }
}
