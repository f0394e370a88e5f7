//! Whatever nodes say about slots, sentinels and redirects, the slot table stays coherent.
//!
//! The input is a stream of RESP replies. Each is read as every kind of answer that it could be.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use slotwise_core::redirect::{Attempt, Next, Refusal, Repair, Setback, decide};
use slotwise_core::resp::{Decoder, ServerError};
use slotwise_core::slot::Slot;
use slotwise_core::topology::{SentinelView, SlotMap, SlotTable};
use slotwise_core::{Address, Instant, Outcome, Value};
use slotwise_fuzz::decode;

fuzz_target!(|wire: &[u8]| {
    let source = Address::new("source", 7000);
    let (replies, _) = decode(Decoder::default(), [wire]);
    let mut table = SlotTable::new();
    let mut attempt = Attempt::new(&source, Instant::ZERO + Duration::from_secs(5));

    for (turn, reply) in (0..).zip(replies.iter().take(12)) {
        if let Value::Error(error) = reply {
            follow(error, &mut attempt, &mut table);
        }
        let maps = [
            SlotMap::from_slots(reply, &source),
            SlotMap::from_shards(reply, &source, turn % 2 == 0),
        ];
        for map in maps.iter().flatten() {
            let covered = table.covered();
            table.handle_map(map, |node| node.port().is_some_and(|port| port % 4 == turn % 4));
            assert!(table.covered() >= covered.max(map.covered()), "a view lost slots");
            check(&table);
            table.begin_refresh();
        }
    }

    if let Some(four) = replies.first_chunk::<4>()
        && let Ok(view) = SentinelView::from_replies("main", four.clone().map(Ok), &source)
    {
        let nodes = view.sentinels().iter().chain(view.shard().replicas());
        nodes.chain([view.shard().primary()]).for_each(can_be_dialled);
    }
});

fn follow(error: &ServerError, attempt: &mut Attempt<'_>, table: &mut SlotTable) {
    let refusal = Refusal::parse(error, attempt.node);
    let for_script = Refusal::parse_for_script(error, attempt.node, Slot::new(1));
    assert!(for_script == refusal || matches!(for_script, None | Some(Refusal::ReadOnly)));

    let Some(refusal) = refusal else { return };
    let decision = decide(&Setback::Refused(refusal), attempt, Instant::ZERO, 0);
    attempt.tried = decision.tried;
    if let Next::Fail { outcome, .. } = decision.next {
        assert_eq!(outcome, Outcome::NotExecuted);
    }
    if let Repair::Patch(slot, to) = decision.repair {
        table.handle_moved(slot, &to);
        assert_eq!(table.owner(slot).map(|shard| shard.primary()), Some(&to));
        check(table);
    }
}

fn check(table: &SlotTable) {
    let mut primaries: Vec<_> = table.shards().iter().map(|shard| shard.primary()).collect();
    primaries.sort();
    assert!(primaries.windows(2).all(|pair| pair[0] != pair[1]), "a primary has two shards");
    for shard in table.shards() {
        assert!(!shard.replicas().contains(shard.primary()));
        shard.replicas().iter().chain([shard.primary()]).for_each(can_be_dialled);
    }
}

fn can_be_dialled(node: &Address) {
    assert!(!matches!(node.host(), None | Some("" | "?")) && node.port() != Some(0), "{node}");
}
