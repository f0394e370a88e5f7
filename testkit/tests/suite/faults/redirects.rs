//! `MOVED`, `ASK` and `TRYAGAIN`, from real nodes and from ones that misbehave.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use testkit::{Action, Port, Proxy, ScriptedServer, slot_of};

use super::stage::*;
use crate::suite::prelude::*;

/// Keys that share a slot, and that no other test has.
fn siblings<const N: usize>() -> [String; N] {
    let tag = unique();
    std::array::from_fn(|index| format!("{{{tag}}}{index}"))
}

fn redirect(code: &str, to: impl std::fmt::Display) -> Action {
    Action::error(format!("{code} {} {to}", slot_of("k")))
}

#[test]
fn only_the_command_that_was_moved_is_sent_again_and_the_slot_is_patched() {
    let cluster = borrow_cluster();
    for protocol in PROTOCOLS {
        let [moved, stays] = [(); 2].map(|()| cluster.key_on(&cluster.node(0), &unique()));
        let client = connect(trusting(&cluster.url()).protocol(protocol));
        cluster.move_slot(slot_of(&moved), &cluster.node(1));
        cluster.reset_stats();

        let batch = [&stays, &moved, &stays].map(|key| cmd("INCR").arg(key)).into_iter().collect();
        let counts = client.run(batch).done().unwrap().into_results().map(Result::unwrap);
        assert_eq!(Vec::from_iter(counts), [1, 1, 2].map(Value::Int));
        assert_eq!(client.incr(&moved).done().unwrap(), 2);
        assert_eq!((cluster.calls("incr"), cluster.errors("MOVED")), (4, 1));
    }
}

#[test]
fn ask_resends_one_command_and_leaves_the_slot_table_alone() {
    let cluster = borrow_cluster();
    for protocol in PROTOCOLS {
        let [gone, here] = siblings();
        cluster.run(format!("MSET {gone} 10 {here} 20"));
        let client = connect(trusting(&cluster.url()).protocol(protocol));
        let migration = cluster.begin_migration(slot_of(&gone), &other_than_owner(&cluster, &gone));
        migration.move_key(&gone);
        cluster.reset_stats();

        let keys = [&here, &gone, &here, &gone];
        let batch = keys.map(|key| cmd("INCR").arg(key)).into_iter().collect();
        let counts = client.run(batch).done().unwrap().into_results().map(Result::unwrap);
        assert_eq!(Vec::from_iter(counts), [21, 11, 22, 12].map(Value::Int));
        assert_eq!(client.incr(&here).done().unwrap(), 23);

        let (source, target) = (migration.source(), migration.target());
        assert_eq!((source.calls("incr"), source.errors("ASK")), (3, 2));
        assert_eq!((target.calls("incr"), target.calls("asking")), (2, 2));
        assert_eq!((cluster.errors("MOVED"), cluster.calls("cluster slots")), (0, 0));
        migration.finish();
    }
}

#[test]
fn asking_goes_in_the_same_write_as_its_command() {
    let (cluster, [key]) = (borrow_cluster(), siblings());
    let target = other_than_owner(&cluster, &key);
    let proxy = Proxy::start(target.addr());
    let (real, proxied) = (address_of(&target), Address::from(proxy.addr()));
    let map = move |it: &Address| if *it == real { proxied.clone() } else { it.clone() };
    let client = connect(trusting(&cluster.url()).address_map(map));
    client.on(&address_of(&target)).ping().done().unwrap();

    let migration = cluster.begin_migration(slot_of(&key), &target);
    proxy.hold_replies();
    thread::scope(|scope| {
        let call = scope.spawn(|| client.incr(&key).done());
        wait_until("both to be sent with neither answered", || {
            proxy.times_sent("ASKING\r\n*2\r\n$4\r\nINCR") == 1
        });
        proxy.release_replies();
        assert_eq!(call.join().unwrap().unwrap(), 1);
    });
    migration.finish();
}

#[test]
fn tryagain_holds_back_one_command_until_its_keys_are_together() {
    let (cluster, [gone, here, other]) = (borrow_cluster(), siblings());
    cluster.run(format!("MSET {gone} old {here} old {other} 0"));
    let client = connect(trusting(&cluster.url()).max_attempts(4));
    let migration = cluster.begin_migration(slot_of(&gone), &other_than_owner(&cluster, &gone));
    migration.move_key(&gone);

    let mut batch = Pipeline::new();
    let both = batch.call::<()>(cmd("MSET").args([&*gone, "new", &here, "new"]));
    let count = batch.incr(&other);
    thread::scope(|scope| {
        let call = scope.spawn(|| client.run(batch).done());
        wait_until("more refusals than attempts", || cluster.errors("TRYAGAIN") > 4);
        migration.finish();
        let mut replies = call.join().unwrap().unwrap();
        assert_eq!((replies.take(both).unwrap(), replies.take(count).unwrap()), ((), 1));
    });
    assert_eq!(cluster.run(format!("MGET {gone} {here} {other}")).texts(), ["new", "new", "1"]);
}

#[test]
fn a_refused_command_that_was_overtaken_on_its_key_fails_as_not_executed() {
    let cluster = borrow_cluster();
    for protocol in PROTOCOLS {
        let [gone, here] = siblings();
        cluster.run(format!("MSET {gone} old {here} old"));
        let client = connect(trusting(&cluster.url()).protocol(protocol));
        let migration = cluster.begin_migration(slot_of(&gone), &other_than_owner(&cluster, &gone));
        migration.move_key(&gone);

        let mut batch = Pipeline::new();
        let read = batch.call::<Value>(cmd("MGET").args([&gone, &here]));
        let write = batch.call::<()>(cmd("MSET").args([&*gone, "first", &here, "first"]));
        let last = batch.set(&here, "last");
        let replies = client.run(batch).done();
        migration.finish();

        let mut replies = replies.unwrap();
        assert_fails(replies.take(read), ErrorKind::OutOfOrder, Outcome::NotExecuted);
        assert_fails(replies.take(write), ErrorKind::OutOfOrder, Outcome::NotExecuted);
        replies.take(last).unwrap();
        assert_eq!(cluster.run(format!("MGET {gone} {here}")).texts(), ["old", "last"]);
    }
}

#[test]
fn a_read_that_only_a_read_overtook_is_sent_again() {
    let refused = AtomicBool::new(false);
    let node = node_answering(move |_| match refused.swap(true, SeqCst) {
        false => Action::error("TRYAGAIN later"),
        true => Action::bulk("value"),
    });
    let client = connect(trusting(&node.url()));
    let batch = [(); 2].map(|()| cmd("GET").arg("k")).into_iter().collect();
    client.run(batch).done().unwrap().check().unwrap();
    assert_eq!(node.calls("GET"), 3);
}

#[test]
fn ten_thousand_redirects_at_once_cause_a_handful_of_refreshes() {
    let (cluster, [key]) = (borrow_cluster(), siblings());
    let client = connect(trusting(&cluster.url()));
    cluster.move_slot(slot_of(&key), &other_than_owner(&cluster, &key));
    cluster.reset_stats();

    let start = Instant::now();
    let batch = (0..10_000).map(|_| cmd("INCR").arg(&key)).collect();
    let counts = client.run(batch).done().unwrap().into_results().map(Result::unwrap);
    assert!(counts.eq((1..=10_000).map(Value::Int)));
    let redirects = cluster.errors("MOVED");
    assert!(redirects > 1000, "only {redirects} redirects");
    assert_eq!(client.incr(&key).done().unwrap(), 10_001);
    assert_eq!(cluster.errors("MOVED"), redirects);

    wait_until("a refresh", || cluster.calls("cluster slots") > 0);
    let refreshes = u128::from(cluster.calls("cluster slots"));
    assert!(refreshes <= 1 + start.elapsed().as_millis() / 300, "{refreshes} refreshes");
}

#[test]
fn ask_may_name_a_node_that_is_not_in_the_map() {
    let stranger = node_answering(|_| Action::bulk("found"));
    let address = stranger.addr();
    let node = node_answering(move |_| redirect("ASK", address));
    let client = connect(trusting(&node.url()));
    assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "found");
    assert_eq!(stranger.calls("ASKING"), 1);
    assert_eq!(client.nodes(Nodes::All), [node.addr().into()]);
}

#[test]
fn a_call_that_was_sent_after_a_dead_importer_goes_back_to_the_owner() {
    let (dead, migrating) = (Port::reserve(), Arc::new(AtomicBool::new(true)));
    let (importer, is_migrating) = (dead.addr(), migrating.clone());
    let node = node_answering(move |_| match is_migrating.load(SeqCst) {
        true => redirect("ASK", importer),
        false => Action::bulk("still here"),
    });
    let client = connect(trusting(&node.url()).request_timeout(PATIENCE / 6));
    thread::scope(|scope| {
        let call = scope.spawn(|| client.get::<String>("k").done());
        wait_until("the owner to be asked again and again", || {
            node.calls("GET") > 4 || call.is_finished()
        });
        migrating.store(false, SeqCst);
        assert_eq!(call.join().unwrap().unwrap().unwrap(), "still here");
    });
}

#[test]
fn a_node_that_redirects_to_itself_is_dialled_again() {
    let node = node_answering(|request| match request.connection {
        0 => redirect("MOVED", request.server),
        _ => Action::bulk("behind the same address"),
    });
    let client = connect(trusting(&node.url()));
    assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "behind the same address");
    wait_until("the first connection to close", || node.open() == 1);
}

#[test]
fn two_nodes_that_point_at_each_other_get_backoff_and_then_a_clear_error() {
    for code in ["MOVED", "ASK"] {
        let ports = [Port::reserve(), Port::reserve()];
        let mut others = [ports[1].addr(), ports[0].addr()].into_iter();
        let nodes = ports.map(|port| {
            let other = others.next().unwrap();
            ScriptedServer::start_on(port, move |request| match request.is("GET") {
                true => redirect(code, other),
                false => request.as_cluster_node(),
            })
        });
        let (client, start) = (connect(trusting(&nodes[0].url())), Instant::now());
        let result = client.get::<String>("k").done();
        let error = assert_fails(result, ErrorKind::Redirect, Outcome::NotExecuted);
        assert!(error.to_string().contains("after 16 attempts"), "{error}");
        assert_eq!(nodes[0].calls("GET") + nodes[1].calls("GET"), 16);
        assert!(start.elapsed() >= 2 * BRIEF, "no backoff: {:?}", start.elapsed());
    }
}

#[test]
fn a_redirect_with_no_host_means_the_host_that_sent_it() {
    let target = node_answering(|_| Action::bulk("found"));
    for code in ["MOVED", "ASK"] {
        let port = target.addr().port();
        let node = node_answering(move |_| redirect(code, format!(":{port}")));
        let client = connect(trusting(&node.url()));
        assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "found");
    }
}

#[test]
fn a_redirect_to_unbracketed_ipv6_is_split_at_the_last_colon() {
    let target = node_answering(|_| Action::bulk("found"));
    let (real, port) = (Address::from(target.addr()), target.addr().port());
    let node = node_answering(move |_| redirect("MOVED", format!("::1:{port}")));
    let announced = Address::new("::1", port);
    let map = move |it: &Address| if *it == announced { real.clone() } else { it.clone() };
    let client = connect(trusting(&node.url()).address_map(map));
    assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "found");
}

#[test]
fn a_redirect_to_an_unknown_host_is_waited_out_and_never_dialled() {
    let lost = AtomicBool::new(true);
    let node = node_answering(move |request| match lost.swap(false, SeqCst) {
        true => redirect("MOVED", format!("?:{}", request.server.port())),
        false => Action::bulk("found"),
    });
    let client = connect(trusting(&node.url()));
    assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "found");
    assert_eq!((client.stats().nodes.len(), node.accepted()), (1, 1));
}

/// Redis 7.0 ends the command with an error when its key leaves.
#[test]
fn a_blocked_group_read_follows_its_slot() {
    let cluster = Cluster::builder(2, 0).flavour(testkit::Flavour::Redis70).start();
    let client = connect(trusting(&cluster.url()).block_slice(PATIENCE));
    cluster.owner("jobs").run("XGROUP CREATE jobs workers $ MKSTREAM");
    let read =
        cmd("XREADGROUP").args(["GROUP", "workers", "one", "BLOCK", "0", "STREAMS", "jobs", ">"]);
    thread::scope(|scope| {
        let entries = scope.spawn(|| client.call::<Value>(read).done());
        let target = other_than_owner(&cluster, "jobs");
        wait_for_blocked(&cluster.owner("jobs"), 1);
        cluster.move_slot(slot_of("jobs"), &target);
        target.run("XADD jobs 1-1 job one");
        assert!(!entries.join().unwrap().unwrap().is_null());
    });
    assert_eq!(cluster.owner("jobs").run("XPENDING jobs workers").items()[0].int(), 1);
}
