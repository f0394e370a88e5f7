//! A command for every node reaches the nodes that there are now.

use std::time::Duration;

use testkit::{Proxy, Sentinel, slot_of};

use super::stage::assert_fails;
use crate::suite::prelude::*;

/// No periodic refresh comes to its help.
fn unrefreshed(url: &str) -> Client {
    connect(patient(url).refresh_interval(100 * PATIENCE))
}

#[test]
fn a_new_primary_is_reached_with_no_slots_and_while_it_imports_its_first() {
    let cluster = Cluster::builder(2, 0).node_timeout(PATIENCE).start();
    let [early, late] = [(); 2].map(|()| unrefreshed(&cluster.url()));
    cluster.run("SET k 1");
    let new = cluster.add_node();
    cluster.run_everywhere("ACL SETUSER visitor");
    early.call::<()>(cmd("ACL").args(["DELUSER", "visitor"])).done().unwrap();
    assert!(cluster.run_everywhere("ACL GETUSER visitor").iter().all(|it| it.is_nil()));
    assert_eq!(early.broadcast::<()>(Nodes::Primaries, cmd("PING")).done().unwrap().len(), 3);

    let migration = cluster.begin_migration(slot_of("k"), &new);
    migration.move_key("k");
    assert_eq!(early.dbsize().done().unwrap(), 1);
    migration.finish();
    assert_eq!(late.call::<Vec<String>>(cmd("KEYS").arg("*")).done().unwrap(), ["k"]);
    late.flushall().done().unwrap();
    assert_eq!(new.run("DBSIZE").int(), 0);
}

#[test]
fn a_replica_that_the_cluster_has_dropped_is_not_waited_for() {
    let cluster = Cluster::builder(1, 1).node_timeout(PATIENCE).start();
    let client = unrefreshed(&cluster.url());
    let load = || client.call::<()>(cmd("SCRIPT").args(["LOAD", "return 1"])).done();
    load().unwrap();
    cluster.remove_node(&cluster.node(1));
    load().unwrap();
}

#[test]
fn a_replica_that_the_sentinels_have_just_found_is_reached() {
    let deployment = Sentinel::start(0);
    let (client, primary) = (unrefreshed(&deployment.url()), deployment.primary());
    let replica = Server::builder().replica_of(&primary).start();
    replica.wait_for_sync(&primary);
    for sentinel in deployment.sentinels() {
        // Otherwise it looks for replicas only every ten seconds.
        sentinel.call(["SENTINEL", "RESET", Sentinel::SERVICE]);
        let replicas = || sentinel.call(["SENTINEL", "REPLICAS", Sentinel::SERVICE]).items().len();
        wait_until("the sentinel to know it", || replicas() == 1);
    }
    client.call::<()>(cmd("CONFIG").args(["SET", "maxmemory-samples", "7"])).done().unwrap();
    assert_eq!(replica.run("CONFIG GET maxmemory-samples").texts()[1], "7");
}

#[test]
fn without_sentinels_a_replica_that_is_not_known_fails_the_call_though_a_reply_is_lost() {
    let deployment = Sentinel::start(0);
    let primary = deployment.primary();
    let proxy = Proxy::start(primary.addr());
    let (direct, proxied) = (Address::from(primary.addr()), Address::from(proxy.addr()));
    let detour = move |node: &Address| if *node == direct { &proxied } else { node }.clone();
    let config = patient(&deployment.url()).refresh_interval(100 * PATIENCE);
    let client = connect(config.address_map(detour));
    client.set("k", 1).done().unwrap();
    deployment.sentinels().iter().for_each(Server::kill);
    let replica = Server::builder().replica_of(&primary).start();
    replica.wait_for_sync(&primary);
    wait_until("the primary to list it", || primary.run("ROLE").items()[2].items().len() == 1);

    proxy.cut_after_request("ROLE");
    let hasty = client.with(Options::new().timeout(Duration::from_secs(1)));
    let result = hasty.call::<()>(cmd("CONFIG").args(["SET", "maxmemory-samples", "7"])).done();
    assert_fails(result, ErrorKind::Timeout, Outcome::NotExecuted);
}
