//! One client spread over several engines.

use std::collections::BTreeSet;
use std::iter;

use super::prelude::*;
use crate::slotwise::command::ScanOptions;
use crate::slotwise::stats::Event;

const ENGINES: usize = 3;

fn spread(config: Config) -> Config {
    config.engines(ENGINES)
}

/// Runs `step` on a thread of its own, which is likely to have another engine than the last.
fn elsewhere<T: Send>(step: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(step).join().unwrap())
}

#[test]
fn each_engine_has_its_own_connection_and_stats_and_close_cover_them_all() {
    let server = Server::start();
    let client = connect(spread(patient(&server.url())));
    let (before, mut ids, mut calls) = (client.stats().total.replies, BTreeSet::new(), 0);
    wait_until("every engine has been used", || {
        ids.insert(elsewhere(|| client.client_id().done().unwrap()));
        calls += 1;
        ids.len() == ENGINES
    });
    let stats = client.stats();
    assert_eq!((stats.nodes.len(), stats.nodes[0].connections), (1, ENGINES));
    assert_eq!(stats.total.replies - before, calls);

    let mut events = client.events();
    server.kill_clients();
    for _ in 0..ENGINES {
        while !matches!(next_event(&mut events), Event::Disconnected { .. }) {}
    }
    client.close().done();
    wait_until("the connections close", || server.clients().is_empty());
    for _ in 0..ENGINES {
        assert_eq!(failure(elsewhere(|| client.ping().done())).0, ErrorKind::Closed);
    }
}

#[test]
fn callers_get_their_own_replies_and_see_each_others_writes() {
    everywhere_with(spread, |client, run| {
        thread::scope(|scope| {
            for caller in 0..6 {
                scope.spawn(move || {
                    let key = format!("{run}{caller}");
                    let batch = (0..50).map(|n| cmd("RPUSH").arg(&key).arg(n)).collect();
                    client.run(batch).done().unwrap().check().unwrap();
                    let list = elsewhere(|| client.lrange::<i32>(&key, 0, -1).done().unwrap());
                    assert!(list.into_iter().eq(0..50));
                    for _ in 0..5 {
                        let (replies, ()) = watch(client, run, |lease| {
                            let next = lease.get::<i32>(run).done()?.unwrap_or(0) + 1;
                            Ok(([cmd("SET").arg(run).arg(next)].into_iter().collect(), ()))
                        })
                        .unwrap();
                        replies.check().unwrap();
                    }
                });
            }
        });
        assert_eq!(client.get::<i32>(run).done().unwrap(), Some(30));
    });
}

#[test]
fn leases_subscriptions_and_scans_can_pass_from_thread_to_thread() {
    everywhere_with(spread, |client, run| {
        let lease = elsewhere(|| client.lease_for(run).done().unwrap());
        // Engines may pick different nodes for a plain channel, and the cluster bus can lose messages.
        let mut subscription = elsewhere(|| client.ssubscribe(run).done().unwrap());
        let mut ids = BTreeSet::new();
        for n in 0..2 * ENGINES {
            ids.insert(elsewhere(|| lease.client_id().done().unwrap()));
            elsewhere(|| client.spublish(run, n).done().unwrap());
            let message = elsewhere(|| next_message(&mut subscription).unwrap());
            assert_eq!(message.read::<usize>().unwrap(), n);
        }
        elsewhere(|| drop((lease, subscription)));
        assert_eq!((ids.len(), leased(client)), (1, 0));

        let keys: BTreeSet<_> = (0..20).map(|n| format!("{run}{n}")).collect();
        let set = keys.iter().map(|key| cmd("SET").arg(key).arg(1));
        assert_eq!(elsewhere(|| client.load(set).done().unwrap()), 20);
        let mut scan = client.scan::<String>(ScanOptions::new().matching(format!("{run}*")));
        let found = iter::from_fn(|| elsewhere(|| scan.next().done())).map(Result::unwrap);
        assert_eq!(keys, found.collect());
    });
}

#[test]
fn a_pop_is_woken_from_another_engine() {
    everywhere_with(spread, |client, run| {
        thread::scope(|scope| {
            let popped = scope.spawn(|| client.blpop::<i32>(run, Wait::Forever).done());
            wait_until("it to block", || leased(client) == 1);
            elsewhere(|| client.rpush(run, 7).done().unwrap());
            assert_eq!(popped.join().unwrap().unwrap().unwrap().1, 7);
        });
    });
}

#[test]
fn a_lone_wait_is_refused_since_another_engine_may_have_written() {
    everywhere_with(spread, |client, run| {
        assert_eq!(failure(client.wait(0, BRIEF).done()).0, ErrorKind::InvalidCommand);
        let mut batch = Pipeline::new();
        batch.incr(run);
        batch.wait(0, BRIEF);
        client.run(batch).done().unwrap().check().unwrap();
    });
}

#[test]
fn no_write_runs_twice_while_slots_move_and_links_are_cut() {
    let cluster = private_cluster();
    let (client, key) = (connect(spread(patient(&cluster.url()))), "spread");
    let count = || client.get::<u64>(key).done().unwrap().unwrap_or(0);
    let results: Vec<_> = thread::scope(|scope| {
        let upsets = scope.spawn(|| {
            for _ in 0..3 {
                let before = count();
                wait_until("writes get through", || count() > before + 20);
                cluster.move_slot(slot_of(key), &stranger_to(&cluster, key));
                cluster.kill_clients();
            }
        });
        let (mut results, write) = (Vec::new(), || [(); 10].map(|()| client.incr(key).done()));
        while !upsets.is_finished() {
            let writers = [(); 2 * ENGINES].map(|()| scope.spawn(write));
            results.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        }
        results
    });
    let (done, failed): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
    let replies: BTreeSet<_> = done.iter().flatten().collect();
    assert_eq!(replies.len(), done.len());
    assert!((done.len()..=done.len() + failed.len()).contains(&(count() as usize)));
    failed.into_iter().for_each(|result| assert_eq!(failure(result).1, Outcome::Unknown));
}
