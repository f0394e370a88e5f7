use alloc::{vec, vec::Vec};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Value;

fn node(port: u16) -> Address {
    Address::new("10.0.0.1", port)
}

fn slot(number: u16) -> Slot {
    Slot::new(number).unwrap()
}

fn range(first: u16, last: u16, nodes: &[(Value, u16)]) -> Value {
    let nodes = nodes.iter().map(|(host, port)| vec![host.clone(), i64::from(*port).into()]);
    let bounds = [first, last].map(|bound| Value::Int(bound.into()));
    Value::Array(bounds.into_iter().chain(nodes.map(Value::Array)).collect())
}

/// A view from ranges and their nodes' ports, the primary's first.
fn view(ranges: &[(u16, u16, &[u16])]) -> SlotMap {
    let entry = |&(first, last, ports): &(u16, u16, &[u16])| {
        range(first, last, &ports.iter().map(|&port| ("".into(), port)).collect::<Vec<_>>())
    };
    SlotMap::from_slots(&Value::Array(ranges.iter().map(entry).collect()), &node(1)).unwrap()
}

fn table(map: &SlotMap) -> SlotTable {
    let mut table = SlotTable::new();
    table.handle_map(map, |_| false);
    table
}

fn two_shards() -> SlotMap {
    view(&[(0, 99, &[1, 11]), (100, 16383, &[2, 12])])
}

fn owner(table: &SlotTable, number: u16) -> Option<u16> {
    table.owner(slot(number))?.primary().port()
}

fn fields(pairs: &[(&str, Value)]) -> Value {
    Value::Map(pairs.iter().map(|(name, value)| ((*name).into(), value.clone())).collect())
}

#[test]
fn a_missing_host_is_the_answering_nodes_and_a_question_mark_is_nobody() {
    let reply = Value::Array(vec![
        range(0, 0, &[(Value::Null, 1)]),
        range(1, 1, &[("".into(), 2), ("?".into(), 3)]),
        range(2, 2, &[("?".into(), 4)]),
        range(3, 3, &[("::1".into(), 5)]),
    ]);
    let table = table(&SlotMap::from_slots(&reply, &node(9)).unwrap());
    assert_eq!(table.owner(slot(0)), Some(&Shard::new(node(1), vec![])));
    assert_eq!(table.owner(slot(1)), Some(&Shard::new(node(2), vec![])));
    assert_eq!(table.owner(slot(2)), None);
    assert_eq!(table.owner(slot(3)).unwrap().primary(), &Address::new("[::1]", 5));
}

#[test]
fn impossible_ranges_are_refused() {
    let one = [("a".into(), 1)];
    for ranges in [
        vec![range(5, 4, &one)],
        vec![range(0, 16384, &one)],
        vec![range(0, 5, &one), range(5, 9, &one)],
        vec![Value::Int(1)],
    ] {
        let error = SlotMap::from_slots(&Value::Array(ranges), &node(1)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Protocol);
    }
}

#[test]
fn cluster_shards_passes_over_a_failed_primary() {
    let member = |port: i64, role: &str, health: &str| {
        fields(&[
            ("port", port.into()),
            ("tls-port", (port + 100).into()),
            ("endpoint", "10.0.0.1".into()),
            ("hostname", "cache.test".into()),
            ("role", role.into()),
            ("health", health.into()),
        ])
    };
    let nodes = [
        member(1, "master", "fail"),
        member(2, "master", "online"),
        member(3, "replica", "online"),
    ];
    let reply = Value::Array(vec![fields(&[
        ("slots", Value::Array(vec![0.into(), 9.into()])),
        ("nodes", Value::Array(nodes.into())),
    ])]);
    let plain = table(&SlotMap::from_shards(&reply, &node(1), false).unwrap());
    assert_eq!(plain.shards(), [Shard::new(node(2), vec![node(3)])]);
    assert_eq!(plain.hostname(&node(2)), Some("cache.test"));
    assert_eq!(owner(&table(&SlotMap::from_shards(&reply, &node(1), true).unwrap()), 9), Some(102));
}

#[test]
fn an_empty_or_partial_view_leaves_a_good_table_alone() {
    let mut table = table(&two_shards());
    assert!(!table.handle_map(&view(&[]), |_| false));
    assert!(!table.handle_map(&view(&[(0, 200, &[3])]), |_| false));
    assert_eq!((owner(&table, 0), owner(&table, 200)), (Some(1), Some(2)));
}

#[test]
fn a_partial_view_still_replaces_a_primary_that_is_down() {
    let mut table = table(&two_shards());
    assert!(table.handle_map(&view(&[(0, 99, &[11])]), |address| *address == node(1)));
    assert_eq!((owner(&table, 0), owner(&table, 100)), (Some(11), Some(2)));
}

#[test]
fn a_failed_primary_that_view_after_view_names_is_believed_in_the_end() {
    let mut table = table(&two_shards());
    table.handle_map(&view(&[(0, 99, &[11]), (100, 16383, &[2, 12])]), |a| *a == node(1));
    let doubted = (0..100).take_while(|_| !table.handle_map(&two_shards(), |_| false)).count();
    assert_eq!((doubted, owner(&table, 0)), (6, Some(1)));
}

#[test]
fn a_primary_that_is_cut_off_cannot_talk_its_way_back() {
    let mut table = table(&two_shards());
    table.handle_map(&view(&[(0, 99, &[11]), (100, 16383, &[2, 12])]), |_| false);
    assert!(!table.handle_map(&two_shards(), |_| false));
    assert_eq!(owner(&table, 0), Some(11));
}

#[test]
fn a_stale_view_does_not_bring_back_a_failed_primary() {
    let mut table = table(&two_shards());
    table.handle_map(&view(&[(0, 99, &[11]), (100, 16383, &[2, 12])]), |a| *a == node(1));
    assert!(!table.handle_map(&two_shards(), |_| false));

    // Once it is seen alive, it may be promoted like any other replica.
    table.handle_map(&view(&[(0, 99, &[11, 1]), (100, 16383, &[2, 12])]), |_| false);
    table.handle_map(&two_shards(), |_| false);
    assert_eq!(owner(&table, 0), Some(1));
}

#[test]
fn a_view_does_not_undo_the_redirect_that_overtook_it() {
    let mut table = table(&two_shards());
    table.begin_refresh();
    table.handle_moved(slot(5), &node(2));
    table.handle_map(&two_shards(), |_| false);
    assert_eq!((owner(&table, 4), owner(&table, 5)), (Some(1), Some(2)));
}

#[test]
fn a_redirect_moves_one_slot_and_none_of_its_neighbours() {
    let mut table = table(&two_shards());
    table.handle_moved(slot(8200), &node(1));
    assert_eq!([8199, 8200, 8201].map(|number| owner(&table, number)), [Some(2), Some(1), Some(2)]);
}

#[test]
fn a_sentinel_view_leaves_out_what_is_down() {
    let instance = |port: &str, flags: &str| {
        fields(&[("ip", "10.0.0.1".into()), ("port", port.into()), ("flags", flags.into())])
    };
    let replies = [
        fields(&[("config-epoch", "7".into())]),
        Value::Array(vec!["10.0.0.1".into(), "1".into()]),
        Value::Array(vec![instance("2", "slave"), instance("3", "s_down,slave")]),
        Value::Array(vec![instance("4", "sentinel")]),
    ];
    let view = SentinelView::from_replies("db", replies.map(Ok), &node(9)).unwrap();
    assert_eq!(view.shard(), &Shard::new(node(1), vec![node(2)]));
    assert_eq!((view.epoch(), view.sentinels()), (7, &[node(4)][..]));
}

#[derive(Clone, Debug)]
enum Input {
    Moved(u16, u16),
    Begin,
    /// An owner for each of the slots in play.
    View(Vec<Option<u16>>),
}

const IN_PLAY: u16 = 6;

fn input() -> impl Strategy<Value = Input> {
    prop_oneof![
        (0..IN_PLAY, 1..6_u16).prop_map(|(slot, port)| Input::Moved(slot, port)),
        Just(Input::Begin),
        prop::collection::vec(prop::option::weighted(0.9, 1..6_u16), usize::from(IN_PLAY))
            .prop_map(Input::View),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_table_agrees_with_a_naive_model(inputs in prop::collection::vec(input(), 1..20)) {
        let mut table = SlotTable::new();
        let mut owners = [None; IN_PLAY as usize];
        let mut patched = [false; IN_PLAY as usize];
        // For each port, how many more views will not be believed about it.
        let mut doubts = [0_u8; 6];
        for input in inputs {
            match input {
                Input::Moved(number, port) => {
                    table.handle_moved(slot(number), &node(port));
                    owners[usize::from(number)] = Some(port);
                    patched[usize::from(number)] = true;
                    doubts[usize::from(port)] = 0;
                }
                Input::Begin => {
                    table.begin_refresh();
                    patched.fill(false);
                }
                Input::View(claims) => {
                    let ranges: Vec<_> = (0..).zip(&claims)
                        .filter(|(_, port)| port.is_some())
                        .map(|(number, port)| (number, number, port.as_slice()))
                        .collect();
                    let before = table.shards().to_vec();
                    table.handle_map(&view(&ranges), |_| false);
                    let complete = ranges.len() >= owners.iter().flatten().count();
                    for ((owner, claim), patched) in owners.iter_mut().zip(claims).zip(patched) {
                        let doubted = claim.is_some_and(|port| doubts[usize::from(port)] > 0);
                        if owner.is_none() || (complete && !patched && !doubted) {
                            *owner = claim.or(*owner);
                        }
                    }
                    for (port, doubt) in (0..).zip(&mut doubts) {
                        let was_primary = before.iter().any(|it| *it.primary() == node(port));
                        let replaced = was_primary && !owners.contains(&Some(port));
                        *doubt = if replaced { 6 } else { doubt.saturating_sub(1) };
                    }
                }
            }
            prop_assert_eq!(core::array::from_fn(|number| owner(&table, number as u16)), owners);
        }
    }
}
