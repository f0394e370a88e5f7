//! Lazy connections and numbered databases.

use std::thread;
use std::time::Duration;

use testkit::Flavour;

use super::*;

#[test]
fn a_lazy_client_starts_before_its_server() {
    let server = Server::start();
    server.stop();
    is_refused(patient(&server.url()), ErrorKind::Connect, &["refused"]);
    let client = connect(patient(&server.url()).lazy(true));
    assert_eq!(client.ready().done().unwrap_err().kind(), ErrorKind::Connect);

    let hasty = client.with(Options::new().timeout(Duration::from_millis(50)));
    let error = hasty.incr("expired").done().unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Timeout, Outcome::NotExecuted));
    assert!(error.to_string().contains("refused"), "{error}");

    thread::scope(|scope| {
        let waiting = scope.spawn(|| client.incr("waiting").done());
        server.restart();
        assert_eq!(waiting.join().unwrap().unwrap(), 1);
    });
    assert_eq!(server.run("KEYS *").texts(), ["waiting"]);
}

#[test]
fn a_lazy_client_starts_before_its_cluster() {
    let cluster = steady_cluster(2, 0).start();
    cluster.nodes().iter().for_each(Server::stop);
    let client = connect(patient(&cluster.url()).lazy(true));
    assert!(client.ready().done().is_err());
    cluster.nodes().iter().for_each(Server::restart);
    wait_until("it finds the cluster with no call waiting", || client.shards().len() == 2);
    round_trips(&client, &cluster);
}

#[test]
fn a_lazy_client_with_a_wrong_password_fails_its_calls_with_that() {
    let server = Server::builder().password("right").start();
    let client = connect(patient(&format!("redis://:wrong@{}?lazy=true", server.addr())));
    assert_eq!(client.incr("key").done().unwrap_err().kind(), ErrorKind::Auth);
    server.run("CONFIG SET requirepass wrong");
    wait_until("it gets in", || client.incr("key").done().is_ok());
}

/// Uses a shared, a pooled and a new connection to `node`, which must all be in database 3.
fn stays_in_database_3(client: &Client, node: &Server, key: &str) {
    client.rpush(key, ["a", "b", "c"]).done().unwrap();
    let popped = client.blpop::<String>(key, PATIENCE).done().unwrap();
    assert_eq!(popped.unwrap().1, "a");
    node.kill_clients();
    assert_eq!(client.lrange::<String>(key, 0, -1).done().unwrap(), ["b", "c"]);
    let lease = client.lease_for(key).done().unwrap();
    assert!(lease.exists(key).done().unwrap());
    assert!(node.info_field("db3").is_some() && node.info_field("db0").is_none());
}

#[test]
fn every_connection_selects_the_database() {
    let server = Server::start();
    for protocol in PROTOCOLS {
        let client = connect(patient(&format!("{}/3", server.url())).protocol(protocol));
        stays_in_database_3(&client, &server, &unique());
    }
    is_refused(patient(&server.url()).database(99), ErrorKind::Config, &["database", "range"]);
}

#[test]
fn a_valkey_9_cluster_has_numbered_databases() {
    let builder = steady_cluster(2, 0).flavour(Flavour::Valkey91);
    let cluster = builder.config("cluster-databases 4").start();
    let client = connect(patient(&format!("{}/3", cluster.url())));
    for node in cluster.primaries() {
        stays_in_database_3(&client, &node, &cluster.key_on(&node, "list"));
    }
}

#[test]
fn a_cluster_without_numbered_databases_says_so() {
    let config = patient(&shared_cluster().url()).database(3);
    is_refused(config, ErrorKind::Config, &["the database cannot be selected"]);
}

#[test]
fn a_client_with_several_single_seeds_keeps_to_the_one_that_takes_writes() {
    for protocol in PROTOCOLS {
        let primary = Server::start();
        let replica = Server::builder().replica_of(&primary).start();
        primary.kill();
        let url = format!("redis://{},{}", primary.addr(), replica.addr());
        let client = connect(patient(&url).protocol(protocol));
        assert_eq!(client.nodes(Nodes::Primaries), [address_of(&replica)]);
        primary.restart();
        assert_eq!(client.incr("count").done().unwrap(), 1);

        replica.reset_stats();
        primary.kill();
        wait_until("the replica has been asked twice", || replica.calls("role") > 1);
        assert_eq!(client.nodes(Nodes::Primaries), [address_of(&primary)]);
        replica.run("REPLICAOF NO ONE");
        round_trip(&client, "key");
    }
}

#[test]
fn any_keepalive_time_can_be_connected_with() {
    let server = Server::start();
    for idle in ["0", "500ms", "1d"] {
        round_trip(&connect(patient(&format!("{}?tcp_keepalive={idle}", server.url()))), "key");
    }
}
