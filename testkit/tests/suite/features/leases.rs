//! Exclusive connections, and the pool that they come from.

use super::prelude::*;
use crate::slotwise::config::{Pool, WhenFull};

fn pooled(url: &str, pool: Pool) -> Client {
    connect(patient(url).pool(pool))
}

fn lease(client: &Client) -> Lease {
    client.lease().done().unwrap()
}

fn id(lease: &Lease) -> u64 {
    lease.client_id().done().unwrap()
}

/// Waits until the client has `count` connections besides its shared one.
#[track_caller]
fn wait_for_pool(server: &Server, count: usize) {
    wait_until(&format!("{count} pooled connections"), || server.clients().len() == count + 1);
}

#[test]
fn a_lease_is_a_connection_of_ones_own_until_its_last_clone_is_dropped() {
    everywhere(|client, run| {
        let take = || client.lease_for(run).done().unwrap();
        let first = take();
        assert_eq!(first.incr(run).done().unwrap(), 1);
        let (first_id, clone) = (id(&first), first.clone());
        assert_ne!(first_id, client.on(first.node()).client_id().done().unwrap());
        drop(first);

        let second = take();
        assert_ne!(id(&second), first_id);
        drop(clone);
        assert_eq!(id(&take()), first_id);
    });
}

#[test]
fn a_lease_goes_to_the_node_asked_for_and_follows_no_redirect() {
    let cluster = shared_cluster();
    let (client, key) = (connect(patient(&cluster.url())), unique());
    assert_eq!(*client.lease_for(&key).done().unwrap().node(), address_of(&cluster.owner(&key)));

    let stranger = address_of(&stranger_to(cluster, &key));
    let lease = lease(&client.on(&stranger));
    assert_eq!(*lease.node(), stranger);
    assert_eq!(failure(lease.incr(&key).done()), (ErrorKind::Redirect, Outcome::NotExecuted));
    lease.ping().done().unwrap();
}

#[test]
fn a_connection_whose_state_was_changed_is_never_reused() {
    let server = Server::start();
    let client = pooled(&server.url(), Pool::new().max_size(1));
    for (lines, reused) in [
        (&["SELECT 1"][..], false),
        (&["WATCH k"], false),
        (&["MULTI"], false),
        (&["CLIENT SETNAME mine"], false),
        (&["WATCH k", "UNWATCH"], true),
        (&["WATCH k", "MULTI", "SET k 1", "EXEC"], true),
        (&["MULTI", "SELECT 1", "EXEC"], false),
    ] {
        let first = lease(&client);
        let first_id = id(&first);
        lines.iter().for_each(|words| first.call::<()>(line(words)).done().unwrap());
        drop(first);
        assert_eq!(id(&lease(&client)) == first_id, reused, "{lines:?}");
    }
}

#[test]
fn a_lease_keeps_its_state_to_itself_and_refuses_what_would_unpair_replies() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let lease = lease(&client);
    let batch = ["SELECT 1", "SET k 1"].into_iter().map(line).collect();
    lease.run(batch).done().unwrap().check().unwrap();
    for words in ["SUBSCRIBE c", "MONITOR", "CLIENT REPLY OFF"] {
        assert_eq!(failure(lease.call::<()>(line(words)).done()).0, ErrorKind::InvalidCommand);
    }
    assert_eq!(lease.get::<i32>("k").done().unwrap(), Some(1));
    assert_eq!(client.get::<i32>("k").done().unwrap(), None);
}

#[test]
fn a_lease_that_timed_out_in_flight_is_broken_and_its_connection_closed() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()));
    let hasty = client.with(Options::new().timeout(20 * BRIEF));
    let lease = wait_for("a lease", || hasty.lease().done().ok());
    proxy.hold_replies();
    assert_eq!(failure(lease.incr("n").done()), (ErrorKind::Timeout, Outcome::Unknown));
    proxy.release_replies();
    assert_eq!(failure(lease.incr("n").done()), (ErrorKind::ConnectionLost, Outcome::NotExecuted));
    wait_for_pool(&server, 0);
}

#[test]
fn a_full_pool_serves_its_waiters_in_turn() {
    let server = Server::start();
    let client = pooled(&server.url(), Pool::new().max_size(2));
    let (_kept, given_back) = (lease(&client), lease(&client));
    thread::scope(|scope| {
        let waiters = [1, 2, 3].map(|waiting| {
            let waiter = scope.spawn(|| lease(&client).incr("turn").done().unwrap());
            wait_until("it waits", || queued(&client) == waiting);
            waiter
        });
        client.ping().done().unwrap();
        drop(given_back);
        assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [1, 2, 3]);
    });
    assert_eq!(server.clients().len(), 3);
}

#[test]
fn a_wait_for_the_pool_ends_at_its_limit_at_the_deadline_or_at_once() {
    let (server, one) = (Server::start(), Pool::new().max_size(1));
    for (pool, options, kind) in [
        (one.clone().max_wait(BRIEF), Options::new(), ErrorKind::PoolExhausted),
        (one.clone(), Options::new().timeout(BRIEF), ErrorKind::Timeout),
        (one, Options::new().when_full(WhenFull::Fail), ErrorKind::PoolExhausted),
    ] {
        let client = pooled(&server.url(), pool);
        let only = lease(&client);
        let error = client.with(options).lease().done().unwrap_err();
        assert_eq!((error.kind(), error.outcome()), (kind, Outcome::NotExecuted));
        assert!(error.to_string().contains("Pool::max_size"), "{error}");
        drop(only);
        lease(&client).ping().done().unwrap();
    }
}

#[test]
fn min_idle_connections_are_kept_ready() {
    let server = Server::start();
    let client = pooled(&server.url(), Pool::new().min_idle(3).idle_timeout(BRIEF));
    wait_for_pool(&server, 3);
    let taken = lease(&client);
    wait_for_pool(&server, 4);
    drop(taken);
    wait_for_pool(&server, 3);
    server.kill_clients();
    wait_for_pool(&server, 3);
}

#[test]
fn no_more_than_max_idle_connections_are_kept() {
    let server = Server::start();
    let client = pooled(&server.url(), Pool::new().max_idle(2).idle_timeout(10 * PATIENCE));
    let leases = [(); 5].map(|()| lease(&client));
    wait_for_pool(&server, 5);
    drop(leases);
    wait_for_pool(&server, 2);
}

#[test]
fn idle_connections_are_closed_in_time_and_leased_ones_are_not() {
    let server = Server::start();
    let client = pooled(&server.url(), Pool::new().idle_timeout(BRIEF));
    let kept = lease(&client);
    drop([(); 3].map(|()| lease(&client)));
    wait_for_pool(&server, 1);
    kept.ping().done().unwrap();
}

#[test]
fn a_connection_that_has_idled_is_checked_before_a_write_is_trusted_to_it() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = pooled(&proxy.url(), Pool::new().check_after(Duration::ZERO));
    server.run("RPUSH jobs 1 2");
    let pop = || client.blpop::<i32>("jobs", Wait::Forever).done().unwrap().unwrap().1;
    assert_eq!(pop(), 1);
    proxy.cut_before_request("PING");
    assert_eq!(pop(), 2);
    assert_eq!((proxy.accepted(), server.calls("blpop")), (3, 2));
}

#[test]
fn a_connection_that_was_just_used_is_reused_without_a_check() {
    let server = Server::start();
    let pool = Pool::new().check_after(PATIENCE);
    let client = connect(patient(&server.url()).pool(pool).ping_interval(PATIENCE));
    server.run("RPUSH jobs 1 2 3");
    server.reset_stats();
    for _ in 0..3 {
        client.blpop::<i32>("jobs", Wait::Forever).done().unwrap();
    }
    assert_eq!((server.calls("ping"), server.clients().len()), (0, 2));
}
