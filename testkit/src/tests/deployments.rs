use crate::*;

#[test]
fn a_restart_keeps_the_port_and_the_data() {
    let server = Server::builder().password("p@ss \"word").start();
    server.run("SET k v");
    server.restart();
    let mut client = Connection::open(server.addr()).unwrap();
    client.call(["AUTH", "p@ss \"word"]);
    assert_eq!(client.run("GET k").text(), "v");
    assert_eq!(server.url(), format!("redis://:p%40ss%20%22word@{}", server.addr()));
    assert_eq!((server.calls("get"), server.kill_clients()), (1, 1));
}

#[test]
fn a_durable_server_keeps_its_data_through_a_kill() {
    let server = Server::builder().durable().bind("127.0.0.2").start();
    server.run("SET k v");
    server.kill();
    assert!(Connection::open(server.addr()).is_err());
    server.restart();
    assert_eq!(server.run("GET k").text(), "v");
}

#[test]
fn a_cluster_migrates_fails_over_grows_and_shrinks() {
    let cluster = Cluster::builder(3, 1).password("secret").start();
    let (first, second) = (cluster.node(0), cluster.node(1));
    let key = cluster.key_on(&first, "key");
    assert_eq!(first.call(["CLUSTER", "KEYSLOT", &key]).int(), i64::from(slot_of(&key)));
    cluster.run(format!("SET {key} v"));

    let migration = cluster.begin_migration(slot_of(&key), &second);
    migration.move_key(&key);
    assert!(matches!(first.try_call(["GET", &key]), Ok(Reply::Error(e)) if e.starts_with("ASK")));
    migration.finish();
    for target in [&first, &second].repeat(3) {
        cluster.move_slot(slot_of(&key), target);
    }
    cluster.wait_until_settled();
    assert_eq!((cluster.owner(&key), cluster.errors("ASK")), (second.clone(), 1));

    let heir = cluster.replica_of(&second);
    cluster.wait_for_sync();
    second.kill();
    cluster.wait_for_promotion(&heir);
    second.restart();
    cluster.wait_until_settled();
    cluster.failover(&second);
    assert_eq!(second.call(["GET", &key]).text(), "v");

    let newcomer = cluster.add_node();
    cluster.move_slot(slot_of(&key), &newcomer);
    assert_eq!(cluster.slots_of(&newcomer), [slot_of(&key)]);
    cluster.move_slot(slot_of(&key), &first);
    cluster.remove_node(&newcomer);
    assert_eq!(cluster.run(format!("GET {key}")).text(), "v");
}

#[test]
fn a_tls_cluster_announces_host_names() {
    let cluster = Cluster::builder(2, 1).tls().announce_hostname("localhost").start();
    let key = cluster.key_on(&cluster.node(0), "key");
    cluster.run(format!("SET {key} v"));
    cluster.move_slot(slot_of(&key), &cluster.node(1));
    let reply = cluster.node(0).try_call(["GET", &key]).unwrap();
    // Newer servers give the plain port, which is 0, to a connection that does not use TLS.
    let moved = |port| Reply::Error(format!("MOVED {} localhost:{port}", slot_of(&key)));
    assert!([moved(cluster.node(1).port()), moved(0)].contains(&reply), "{reply:?}");
}

#[test]
fn two_sentinels_replace_a_dead_primary() {
    let deployment = Sentinel::builder(1).password("data").sentinel_password("watch").start();
    let (old, heir) = (deployment.primary(), deployment.replicas().remove(0));
    deployment.sentinels()[0].kill();
    old.kill();
    assert_eq!(deployment.wait_for_new_primary(&old), heir);
}

#[test]
fn sentinels_with_their_own_authority_fail_over_on_request() {
    let deployment = Sentinel::builder(1).tls().sentinels(Builder::tls).start();
    assert_ne!(deployment.sentinels()[0].certificates().ca, deployment.certificates().ca);
    let heir = deployment.replicas().remove(0);
    assert_eq!(deployment.failover(), heir);
    deployment.wait_until_settled();
    assert!(deployment.nodes()[0].replicates(&heir));
}
