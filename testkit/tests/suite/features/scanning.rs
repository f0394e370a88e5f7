//! The `SCAN` family.

use std::collections::{BTreeMap, BTreeSet};
use std::{iter, sync::Arc};

use testkit::{Action, Reply, ScriptedServer, Sentinel, key_in_slot};

use super::prelude::*;
use crate::slotwise::command::{KeyType, ScanOptions};

fn read<T>(scan: &mut Scan<T>) -> impl Iterator<Item = T> {
    iter::from_fn(|| scan.next().done()).map(Result::unwrap)
}

fn small_pages() -> ScanOptions {
    ScanOptions::new().count(20)
}

fn fill(client: &Client, keys: impl IntoIterator<Item = String>) -> BTreeSet<String> {
    let keys = BTreeSet::from_iter(keys);
    client.mset(keys.iter().zip(0..)).done().unwrap();
    keys
}

fn numbered(prefix: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("{prefix}{n}"))
}

/// Scans, and lets `upset` loose once the first key has come.
fn scan_around(client: &Client, upset: impl FnOnce(&str)) -> BTreeSet<String> {
    let mut scan = client.scan::<String>(small_pages());
    let first = read(&mut scan).next().unwrap();
    upset(&first);
    read(&mut scan).chain([first]).collect()
}

#[test]
fn a_scan_finds_the_keys_that_match_on_every_node() {
    everywhere(|client, run| {
        let keys = fill(client, numbered(run, 500));
        client.rpush(format!("{run}list"), 1).done().unwrap();
        let matching = || ScanOptions::new().matching(format!("{run}*"));
        let strings = read(&mut client.scan(matching().of_type(KeyType::String))).collect();
        assert_eq!(keys, strings);
        let lists: BTreeSet<String> =
            read(&mut client.scan(matching().of_type(KeyType::List))).collect();
        assert_eq!(lists, [format!("{run}list")].into());
    });
}

#[test]
fn a_scan_of_a_named_node_stays_on_it() {
    let cluster = private_cluster();
    let (client, node) = (connect(patient(&cluster.url())), cluster.node(1));
    fill(&client, numbered("k", 200));
    let found: BTreeSet<String> =
        read(&mut client.on(&address_of(&node)).scan(small_pages())).collect();
    assert_eq!(found, node.run("KEYS *").texts().into_iter().collect());
    assert_eq!(cluster.calls("scan"), node.calls("scan"));
}

#[test]
fn a_scan_asks_for_large_pages_unless_told_otherwise() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let keys = fill(&client, numbered("k", 2000));
    assert_eq!(keys, read(&mut client.scan(ScanOptions::new())).collect());
    assert!(server.calls("scan") <= 10, "{} pages", server.calls("scan"));
}

#[test]
fn no_key_is_missed_when_slots_move_behind_and_ahead_of_the_scan() {
    let cluster = private_cluster();
    let client = connect(patient(&cluster.url()));
    let slots = cluster.primaries().into_iter().map(|node| cluster.slots_of(&node)[100]);
    let slots = Vec::from_iter(slots);
    let crowd = |&slot: &u16| numbered(&key_in_slot(slot, "k"), 100).collect::<Vec<_>>();
    let keys = fill(&client, slots.iter().flat_map(crowd));
    for keys_before_the_move in [1, 101, 201] {
        let mut scan = client.scan::<String>(small_pages());
        let mut found: BTreeSet<_> = read(&mut scan).take(keys_before_the_move).collect();
        let owners = Vec::from_iter(slots.iter().map(|&slot| cluster.owner_of_slot(slot)));
        for (&slot, to) in slots.iter().zip(owners.iter().cycle().skip(1)) {
            cluster.move_slot(slot, to);
        }
        found.extend(read(&mut scan));
        assert_eq!(found, keys);
    }
}

#[test]
fn no_key_is_missed_in_a_slot_that_is_half_moved() {
    let cluster = private_cluster();
    let client = connect(patient(&cluster.url()));
    for (source, target) in [(0, 2), (2, 0)] {
        cluster.run_everywhere("FLUSHALL");
        let slot = cluster.slots_of(&cluster.node(source))[200];
        let keys = fill(&client, numbered(&key_in_slot(slot, "k"), 200));
        let migration = cluster.begin_migration(slot, &cluster.node(target));
        keys.iter().take(50).for_each(|key| migration.move_key(key));
        let found = scan_around(&client, |_| {
            keys.iter().skip(50).take(100).for_each(|key| migration.move_key(key));
        });
        migration.finish();
        assert_eq!(found, keys);
    }
}

fn scan_through_a_failover(fail: impl FnOnce(&Cluster, &Server)) {
    let cluster = Cluster::start(3, 1);
    let client = connect(patient(&cluster.url_with_all_seeds()));
    let keys = fill(&client, numbered("k", 600));
    cluster.wait_for_sync();
    assert_eq!(scan_around(&client, |key| fail(&cluster, &cluster.owner(key))), keys);
}

#[test]
fn no_key_is_missed_when_the_primary_being_scanned_steps_down() {
    scan_through_a_failover(|cluster, primary| cluster.failover(&cluster.replica_of(primary)));
}

#[test]
fn no_key_is_missed_when_the_primary_being_scanned_dies() {
    scan_through_a_failover(|_, primary| primary.kill());
}

#[test]
fn no_key_is_missed_when_the_primary_being_scanned_freezes() {
    scan_through_a_failover(|_, primary| primary.freeze());
}

#[test]
fn no_key_is_missed_when_the_sentinels_name_another_primary() {
    let sentinel = Sentinel::start(1);
    let client = connect(patient(&sentinel.url()));
    let keys = fill(&client, numbered("k", 600));
    let primary = sentinel.primary();
    sentinel.replicas()[0].wait_for_sync(&primary);
    assert_eq!(scan_around(&client, |_| primary.kill()), keys);
}

#[test]
fn a_cursor_is_not_carried_over_a_restart() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let keys = fill(&client, numbered("k", 1000));
    client.sadd("set", &keys).done().unwrap();

    let mut all = client.scan::<String>(small_pages().matching("k*"));
    let mut members = client.sscan::<String>("set", small_pages());
    let found = [&mut all, &mut members].map(|scan| BTreeSet::from_iter(read(scan).take(500)));
    server.restart();
    for (mut found, mut scan) in found.into_iter().zip([all, members]) {
        found.extend(read(&mut scan));
        assert_eq!(found, keys);
    }
}

#[test]
fn the_members_of_a_hash_a_set_and_a_sorted_set_are_all_found() {
    everywhere(|client, run| {
        let [hash, set, sorted] = ["h", "s", "z"].map(|name| format!("{run}{name}"));
        let members: BTreeMap<_, _> = numbered("m", 600).zip((0..).map(f64::from)).collect();
        let mut batch = Pipeline::new();
        for (member, &number) in &members {
            batch.hset(&hash, member, number);
            batch.sadd(&set, member);
            batch.zadd(&sorted, [(member, number)]);
        }
        client.run(batch).done().unwrap().check().unwrap();

        assert_eq!(members, read(&mut client.hscan(&hash, small_pages())).collect());
        assert_eq!(members, read(&mut client.zscan(&sorted, small_pages())).collect());
        let some: BTreeSet<String> =
            read(&mut client.sscan(&set, small_pages().matching("m59?"))).collect();
        assert_eq!(some, numbered("m59", 10).collect());
        assert_eq!(read(&mut client.sscan::<String>(run, small_pages())).count(), 0);
    });
}

#[test]
fn no_member_is_missed_when_its_key_moves() {
    let cluster = private_cluster();
    let client = connect(patient(&cluster.url()));
    let (key, members) = ("moving-set", BTreeSet::from_iter(numbered("m", 1000)));
    client.sadd(key, &members).done().unwrap();
    let mut scan = client.sscan::<String>(key, small_pages());
    let mut found: BTreeSet<_> = read(&mut scan).take(500).collect();
    cluster.move_slot(slot_of(key), &stranger_to(&cluster, key));
    found.extend(read(&mut scan));
    assert_eq!(found, members);
}

#[test]
fn an_item_of_the_wrong_type_fails_alone_and_any_other_error_ends_the_scan() {
    everywhere(|client, run| {
        client.sadd(run, ["1", "two", "3"]).done().unwrap();
        let mut scan = client.sscan::<i32>(run, ScanOptions::new());
        let items = iter::from_fn(|| scan.next().done()).map(|item| item.ok());
        assert_eq!(BTreeSet::from_iter(items), [None, Some(1), Some(3)].into());

        let mut scan = client.hscan::<String, String>(run, ScanOptions::new());
        assert_eq!(scan.next().done().unwrap().unwrap_err().code(), Some("WRONGTYPE"));
        assert!(scan.next().done().is_none());
    });
}

#[test]
fn a_scan_of_a_server_that_stays_down_ends_with_an_error() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    server.kill();
    wait_until("it to be suspect", || client.stats().nodes[0].suspect);
    let mut scan = client.with(Options::new().timeout(BRIEF)).scan::<String>(ScanOptions::new());
    assert_eq!(scan.next().done().unwrap().unwrap_err().node(), Some(&address_of(&server)));
    assert!(scan.next().done().is_none());
}

#[test]
fn a_user_who_may_only_scan_and_read_the_slot_map_finds_every_key() {
    let cluster = private_cluster();
    let keys = fill(&connect(patient(&cluster.url())), numbered("k", 200));
    cluster.run_everywhere("ACL SETUSER scanner reset on >pw ~* +scan +cluster|slots");
    let scanner = config::Credentials::new("scanner", "pw");
    let client = connect(patient(&cluster.url()).credentials(scanner));
    assert_eq!(keys, read(&mut client.scan(small_pages())).collect());
}

#[test]
fn migrating_keys_are_not_looked_for_on_a_target_that_has_been_replaced() {
    fn page(keys: &[&str]) -> Action {
        let keys = keys.iter().map(|&key| key.into()).collect();
        Reply::Array(vec!["0".into(), Reply::Array(keys)]).into()
    }

    let deposed = ScriptedServer::start(|request| match request.is("CLUSTER NODES") {
        true => Action::bulk("bb :1@2 myself,master - 0 0 1 connected 0-99 [15495-<-aa]\n"),
        false if request.is("SCAN") => page(&[]),
        false => request.as_cluster_node(),
    });
    let (target, deposed) = (deposed.addr(), Arc::new(deposed));
    let watched = deposed.clone();
    // The key "a" is away from its slot's owner until the client has looked into the target.
    let source = ScriptedServer::start(move |request| {
        let is_away = watched.calls("CLUSTER NODES") == 0;
        if request.is("CLUSTER NODES") {
            let mark = if is_away { " [15495->-bb]" } else { "" };
            let myself = format!("aa :1@2 myself,master - 0 0 2 connected 0-16383{mark}");
            Action::bulk(format!("{myself}\nbb {target}@2 master,fail - 0 0 1 connected\n"))
        } else if request.is("SCAN") {
            page(if is_away { &[] } else { &["a"] })
        } else {
            request.as_cluster_node()
        }
    });
    let client = connect(patient(&source.url()));
    assert_eq!(Vec::from_iter(read(&mut client.scan::<String>(ScanOptions::new()))), ["a"]);
    assert_eq!(deposed.calls("SCAN"), 0);
}
