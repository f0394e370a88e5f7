//! Who shares a `WAIT`, and who never stands behind one.

use super::prelude::*;

#[test]
fn writes_that_queue_up_together_share_one_wait() {
    const CALLERS: usize = 32;
    let (primary, replica) = pair(Server::builder());
    let client = connect(replicated(&primary.url()));
    let mut rounds = 0;
    thread::scope(|scope| {
        let first = || client.incr("n").done().unwrap();
        held_back(&client, &replica, first, || {
            (0..CALLERS).for_each(|_| drop(scope.spawn(first)));
            wait_until("the others queue", || queued(&client) == CALLERS);
            // Each later round would have to wait for the replica too.
            primary.run("CLIENT PAUSE 600000 WRITE");
            replica.thaw();
        });
        rounds = counters(&client).confirmations;
        primary.run("CLIENT UNPAUSE");
    });
    let counters = counters(&client);
    assert_eq!(counters.confirmed_writes, 1 + CALLERS as u64);
    assert!(counters.confirmations - rounds < CALLERS as u64 / 4, "{counters:?}");
    assert_eq!(replica.run("GET n").int(), 1 + CALLERS as i64);
}

#[test]
fn other_calls_never_wait_for_a_replica() {
    let (primary, replica) = pair(Server::builder());
    let other = Server::builder().replica_of(&primary).start();
    wait_for_acks(&primary, 2);
    let client = connect(trusting(&primary.url()));
    let [one, two] = [1, 2].map(|count| client.with(Options::new().wait_replicas(count)));
    let write = || two.incr("n").done();
    let others = || {
        assert_eq!(two.get::<i64>("n").done().unwrap(), Some(1));
        assert_eq!(client.incr("n").done().unwrap(), 2);
        assert_eq!(two.with(Options::new().wait_replicas(0)).incr("n").done().unwrap(), 3);
        assert_eq!(one.incr("n").done().unwrap(), 4);
        assert_eq!(other.run("GET n").int(), 4);
        replica.thaw();
    };
    assert_eq!(held_back(&client, &replica, write, others).unwrap(), 1);
}

#[test]
fn closing_lets_a_write_be_confirmed_and_keeps_a_popped_element() {
    let (primary, replica) = pair(Server::builder());
    primary.run("RPUSH jobs job");
    let client = connect(replicated(&primary.url()));
    thread::scope(|scope| {
        let pop = || client.blpop::<String>("jobs", Wait::Forever).done();
        let close = || {
            scope.spawn(|| client.close().done());
            wait_until("it is closing", || client.ping().done().is_err());
            replica.thaw();
        };
        assert_eq!(held_back(&client, &replica, pop, close).unwrap().unwrap().1, "job");
    });
}

#[test]
fn a_lone_wait_covers_writes_that_have_waited_for_fewer_replicas() {
    let (primary, replica) = pair(Server::builder());
    let _other = Server::builder().replica_of(&primary).start();
    wait_for_acks(&primary, 2);
    let client = connect(replicated(&primary.url()));
    replica.freeze();
    client.incr("n").done().unwrap();
    assert_eq!(client.wait(2, BRIEF).done().unwrap(), 1);
}

#[test]
fn a_long_pipeline_through_a_narrow_socket_is_confirmed_whole_and_the_cache_stays_right() {
    let (primary, replica) = pair(Server::builder());
    let proxy = Proxy::with_buffer_size(primary.addr(), 16 << 10);
    let client = connect(replicated(&proxy.url()).cache(config::Cache::new()));
    assert_eq!(client.get::<i64>("n").done().unwrap(), None);
    let batch = (0..20_000).map(|_| cmd("INCR").arg("n")).collect();
    client.run(batch).done().unwrap().check().unwrap();
    assert_eq!(replica.run("GET n").int(), 20_000);
    assert_eq!(client.get::<i64>("n").done().unwrap(), Some(20_000));
    assert_eq!(counters(&client).confirmed_writes, 20_000);
}

/// Valkey 9.1 stops at a command that has come in several reads behind one that blocks.
#[test]
fn a_long_write_behind_a_wait_is_answered() {
    let (primary, _replica) = pair(Server::builder().flavour(testkit::Flavour::Valkey91));
    let client = connect(replicated(&primary.url()));
    client.set("small", 0).done().unwrap();
    for _ in 0..8 {
        thread::scope(|scope| {
            primary.freeze();
            scope.spawn(|| client.set("small", 1).done().unwrap());
            wait_until("the first to be sent", || in_flight(&client) == 1);
            scope.spawn(|| client.set("long", vec![0_u8; 40_000]).done().unwrap());
            wait_until("the second to follow", || in_flight(&client) + queued(&client) == 2);
            primary.thaw();
        });
    }
    assert_eq!(counters(&client).confirmed_writes, 17);
}
