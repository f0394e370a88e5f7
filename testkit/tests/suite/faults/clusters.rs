//! What happens to real clusters, with writers at work all the while.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{thread, time::Duration};

use testkit::slot_of;

use super::load::Load;
use super::stage::*;
use crate::slotwise::config::ReadFrom;
use crate::suite::prelude::*;

/// Keeps writers that wait out an election from taking the cores that the servers need for it.
const PACE: Duration = Duration::from_millis(3);

/// Too long for a starved node to be failed, and short enough that gossip soon settles.
const NODE_TIMEOUT: Duration = Duration::from_secs(6);

/// `each` keys on every primary, one primary's after another's.
fn keys_everywhere(cluster: &Cluster, each: usize) -> Vec<String> {
    let keys_on = |primary| (0..each).map(move |_| cluster.key_on(&primary, &unique()));
    cluster.primaries().into_iter().flat_map(keys_on).collect()
}

#[track_caller]
fn assert_no_failures(load: &Load, cluster: &Cluster) {
    let failures = load.judge(cluster);
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn cut_connections_fail_only_calls_in_flight_and_run_nothing_twice() {
    const CUTS: usize = 30;

    let cluster = borrow_cluster();
    let keys = (0..32).map(|_| unique());
    let load = Load::during(&trusting(&cluster.url()), keys, Duration::ZERO, |load, _| {
        for _ in 0..CUTS {
            assert!(cluster.kill_clients() > 0);
            load.wait_for_progress();
        }
    });
    for (key, failures) in load.judge(&cluster) {
        assert!(failures.len() <= CUTS, "{key}: {failures:#?}");
        for error in failures {
            assert_fails::<()>(Err(error), ErrorKind::ConnectionLost, Outcome::Unknown);
        }
    }
}

#[test]
fn pipelines_to_a_moving_slot_run_once_and_in_order() {
    const PUSHES: usize = 2000;
    const MOVES: usize = 40;

    let (cluster, tag) = (Cluster::builder(2, 0).node_timeout(PATIENCE).start(), unique());
    let client = connect(trusting(&cluster.url()));
    let key = |pipeline: usize| format!("{{{tag}}}{}", pipeline / 4);
    let finished = AtomicUsize::new(0);
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            for _ in 0..MOVES {
                cluster.move_slot(slot_of(&tag), &other_than_owner(&cluster, &tag));
                // A slot that is back before the client saw it leave can reorder any client.
                let seen = finished.load(SeqCst);
                wait_until("the client to catch up", || finished.load(SeqCst) > seen + 1);
            }
        });
        // Each list takes four pipelines, and is then checked and dropped to keep moves quick.
        for pipeline in (0..).take_while(|at| at % 4 != 0 || !mover.is_finished()) {
            let (key, first) = (key(pipeline), pipeline % 4 * PUSHES);
            let pushes = (first..first + PUSHES).map(|value| cmd("RPUSH").arg(&key).arg(value));
            let replies = client.run(pushes.collect()).done().unwrap();
            for (length, result) in (first as i64 + 1..).zip(replies.into_results()) {
                assert_eq!(result.unwrap(), Value::Int(length));
            }
            if pipeline % 4 == 3 {
                let list: Vec<usize> =
                    client.call(cmd("LRANGE").arg(&key).args([0, -1])).done().unwrap();
                assert!(list.into_iter().eq(0..4 * PUSHES), "{key} is not in order");
                client.call::<()>(cmd("DEL").arg(&key)).done().unwrap();
            }
            finished.fetch_add(1, SeqCst);
        }
    });
    assert_eq!(cluster.calls("rpush") as usize, finished.into_inner() * PUSHES);
    assert!((cluster.errors("MOVED") + cluster.errors("ASK")) as usize >= MOVES);
}

/// Strikes the primary that is the clients' only seed, and then has it come back as a replica.
fn fail_over(strike: fn(&Server), revive: fn(&Server)) {
    let cluster = Cluster::start(3, 1);
    let (victim, keys) = (cluster.node(0), keys_everywhere(&cluster, 4));
    let (heir, slots) = (cluster.replica_of(&victim), cluster.slots_of(&victim));
    let is_victims = |key: &str| slots.contains(&slot_of(key));
    let idle = connect(patient(&cluster.url()).ping_interval(BRIEF));

    let load = Load::during(&patient(&cluster.url()), keys, PACE, |load, _| {
        strike(&victim);
        load.excuse_losses_on(is_victims);
        load.wait_for_progress_on(|key| !is_victims(key));
        cluster.wait_for_promotion(&heir);
        load.wait_for_progress();
        wait_until("a client that makes no calls to follow", || {
            idle.nodes(Nodes::Primaries).contains(&address_of(&heir))
        });
        revive(&victim);
        wait_until("the old primary to follow the new", || victim.replicates(&heir));
    });
    for (key, failures) in load.judge(&cluster) {
        // Only the push that was on the wire is lost. Later ones wait for the heir.
        assert!(is_victims(key) && failures.len() == 1, "{key}: {failures:#?}");
        assert_fails::<()>(Err(failures[0].clone()), ErrorKind::ConnectionLost, Outcome::Unknown);
    }
}

#[test]
fn writes_resume_when_the_only_seed_crashes() {
    fail_over(Server::kill, Server::restart);
}

#[test]
fn writes_resume_when_the_only_seed_freezes() {
    fail_over(Server::freeze, Server::thaw);
}

#[test]
fn a_manual_failover_there_and_back_fails_no_call() {
    let cluster = Cluster::builder(3, 1).node_timeout(NODE_TIMEOUT).start();
    let (first, keys) = (cluster.node(0), keys_everywhere(&cluster, 2));
    let second = cluster.replica_of(&first);
    let load = Load::during(&trusting(&cluster.url()), keys, PACE, |load, clients| {
        for (primary, replica) in [(&second, &first), (&first, &second)] {
            cluster.failover(primary);
            load.wait_for_progress();
            for client in clients {
                let primaries = || client.nodes(Nodes::Primaries);
                wait_until("the new roles to be known", || {
                    primaries().contains(&address_of(primary))
                        && !primaries().contains(&address_of(replica))
                });
            }
        }
    });
    assert_no_failures(&load, &cluster);

    // With READONLY, a demoted primary would serve stale reads where it should redirect.
    assert_eq!(cluster.calls("readonly"), 0);
    let reader = connect(trusting(&cluster.url()).read_from(ReadFrom::PreferReplicas));
    reader.get::<String>(cluster.key_on(&first, "absent")).done().unwrap();
    assert_eq!((second.calls("readonly"), cluster.calls("readonly")), (1, 1));
}

#[test]
fn a_rolling_restart_fails_no_call() {
    let cluster = Cluster::builder(3, 1).node_timeout(NODE_TIMEOUT).start();
    let keys = keys_everywhere(&cluster, 2);
    let load = Load::during(&trusting(&cluster.url()), keys, PACE, |load, _| {
        let pairs = cluster.primaries().into_iter().map(|it| (cluster.replica_of(&it), it));
        let pairs = Vec::from_iter(pairs);
        pairs.iter().for_each(|(replica, _)| replica.restart());
        cluster.wait_until_settled();
        pairs.iter().for_each(|(replica, _)| cluster.failover(replica));
        load.wait_for_progress();
        pairs.iter().for_each(|(_, demoted)| demoted.restart());
    });
    assert_no_failures(&load, &cluster);
}

#[test]
fn primaries_that_restart_in_place_fail_only_calls_in_flight() {
    let cluster = Cluster::builder(2, 0).node_timeout(PATIENCE).start();
    let keys = keys_everywhere(&cluster, 2);
    let load = Load::during(&trusting(&cluster.url()), keys, PACE, |load, _| {
        for primary in cluster.primaries() {
            primary.restart();
            load.wait_for_progress();
        }
    });
    for (key, failures) in load.judge(&cluster) {
        assert_eq!(failures.len(), 1, "{key}: {failures:#?}");
        assert_fails::<()>(Err(failures[0].clone()), ErrorKind::ConnectionLost, Outcome::Unknown);
    }
}

#[test]
fn a_cluster_grows_and_shrinks_without_failing_a_call() {
    let cluster = Cluster::builder(3, 0).node_timeout(NODE_TIMEOUT).start();
    let keys = keys_everywhere(&cluster, 2);
    let load = Load::during(&trusting(&cluster.url()), keys.clone(), PACE, |load, clients| {
        let newcomer = cluster.add_node();
        for key in &keys[1..5] {
            cluster.move_slot(slot_of(key), &newcomer);
        }
        load.wait_for_progress();
        assert_eq!(newcomer.clients().len(), clients.len());

        for key in &keys[1..5] {
            cluster.move_slot(slot_of(key), &cluster.node(1));
        }
        load.wait_for_progress();
        // An emptied primary may turn replica. Then it is known until it is gone.
        cluster.remove_node(&newcomer);
        for client in clients {
            wait_until("the node to be forgotten", || view_of(client, newcomer.addr()).is_none());
        }
    });
    assert_no_failures(&load, &cluster);
}
