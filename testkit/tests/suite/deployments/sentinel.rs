use std::time::Duration;

use testkit::{Action, Builder, Certificates, Proxy, Reply, ScriptedServer, Sentinel};

use super::tls::trusting;
use super::*;
use crate::slotwise::config::{Credentials, ReadFrom};
use crate::slotwise::stats::NodeRole;

fn through(sentinel: &Server) -> Config {
    patient(&format!("redis+sentinel://{}/main", sentinel.addr()))
}

#[track_caller]
fn writes_to(client: &Client, primary: &Server) {
    let key = unique();
    client.set(&key, "here").done().unwrap();
    assert_eq!(primary.call(["GET", &key]).text(), "here");
}

fn wait_for_switch(client: &Client, primary: &Server) {
    wait_until("the client switches", || client.nodes(Nodes::Primaries) == [address_of(primary)]);
}

#[test]
fn the_primary_is_found_by_service_name_and_mistakes_are_named() {
    let deployment = Sentinel::start(1);
    for protocol in PROTOCOLS {
        let client = connect(patient(&deployment.url()).protocol(protocol));
        writes_to(&client, &deployment.primary());
        assert_eq!(client.nodes(Nodes::Replicas), [address_of(&deployment.replicas()[0])]);

        let first = deployment.sentinels()[0].addr();
        let misnamed = patient(&format!("redis+sentinel://{first}/mian")).protocol(protocol);
        is_refused(misnamed, ErrorKind::Config, &["no service called \"mian\""]);
    }
    let direct = patient(&deployment.sentinels()[0].url());
    is_refused(direct, ErrorKind::Config, &["redis+sentinel://"]);
    round_trip(&connect(patient(&format!("{}/2", deployment.url()))), "key");
    assert!(deployment.primary().info_field("db2").is_some());
}

#[test]
fn a_failover_is_followed_with_one_of_three_sentinels_down() {
    let deployment = Sentinel::start(1);
    deployment.sentinels()[0].kill();
    let clients = PROTOCOLS.map(|it| connect(patient(&deployment.url()).protocol(it)));
    let old = deployment.primary();
    clients.iter().for_each(|client| writes_to(client, &old));
    old.kill();
    let new = deployment.wait_for_new_primary(&old);
    clients.iter().for_each(|client| writes_to(client, &new));
}

#[test]
fn other_sentinels_are_learned_and_serve_when_the_only_seed_dies() {
    let deployment = Sentinel::start(1);
    let seed = &deployment.sentinels()[0];
    let client = connect(through(seed));
    wait_until("the client knows three sentinels", || {
        client.stats().nodes.iter().filter(|node| node.role == NodeRole::Sentinel).count() == 3
    });
    let old = deployment.primary();
    seed.kill();
    old.freeze();
    let new = &deployment.nodes()[1];
    wait_for_switch(&client, new);
    writes_to(&client, new);
}

#[test]
fn a_demoted_primary_gets_no_more_writes_even_while_it_would_take_them() {
    let deployment = Sentinel::start(1);
    let clients = PROTOCOLS.map(|it| connect(patient(&deployment.url()).protocol(it)));
    let old = deployment.primary();
    let leases = clients.each_ref().map(|client| client.lease().done().unwrap());
    // The sentinels now cannot demote it, nor close its connections, so it gives no sign.
    old.run("ACL SETUSER testkit -slaveof -replicaof -client|kill");
    let new = deployment.failover();
    for (client, lease) in clients.iter().zip(leases) {
        wait_for_switch(client, &new);
        writes_to(client, &new);
        assert!(lease.set("stale", 1).done().is_err());
    }
    assert!(old.is_primary());
    assert_eq!(old.run("DBSIZE").int(), 0);
}

#[test]
fn a_primary_that_says_it_is_a_replica_is_not_used() {
    let primary = Server::start();
    let replica = Server::builder().config("replica-read-only no").replica_of(&primary).start();
    let named = Reply::Array(vec!["127.0.0.1".into(), (*replica.port().to_string()).into()]);
    let mistaken = ScriptedServer::start(move |request| {
        match request.is("SENTINEL GET-MASTER-ADDR-BY-NAME") {
            true => named.clone().into(),
            false => Action::error("ERR unknown command"),
        }
    });
    let config = patient(&format!("redis+sentinel://{}/main", mistaken.addr()));
    is_refused(config.clone(), ErrorKind::Connect, &["it says that it is not"]);

    let client = connect(config.lazy(true));
    let hasty = client.with(Options::new().timeout(Duration::from_millis(200)));
    assert_eq!(hasty.set("key", 1).done().unwrap_err().outcome(), Outcome::NotExecuted);
    replica.run("REPLICAOF NO ONE");
    writes_to(&client, &replica);
}

#[test]
fn sentinels_have_their_own_credentials_and_never_see_the_data_nodes() {
    let builder = Sentinel::builder(1).password("for-data");
    let deployment = builder.sentinel_password("for-sentinels").start();
    let url = deployment.url();
    is_refused(patient(&url), ErrorKind::Auth, &["sentinel_password"]);
    writes_to(
        &connect(patient(&format!("{url}?sentinel_password=for-sentinels"))),
        &deployment.primary(),
    );

    let tap = Proxy::start(deployment.sentinels()[0].addr());
    let config = patient(&format!("redis+sentinel://:for-data@{}/main", tap.addr()));
    let client = connect(config.sentinel_credentials(Credentials::password("for-sentinels")));
    writes_to(&client, &deployment.primary());
    assert_eq!(tap.times_sent("for-data"), 0);
}

#[test]
fn sentinels_share_the_data_nodes_tls_by_default() {
    let deployment = Sentinel::builder(1).tls_with(Certificates::for_names(["pod.test"])).start();
    let url = format!("rediss+sentinel://pod.test:{}/main", deployment.sentinels()[0].port());
    let client = connect(patient(&url).resolver(loopback).tls(trusting(deployment.certificates())));
    writes_to(&client, &deployment.primary());
}

#[test]
fn sentinels_can_have_tls_of_their_own() {
    let deployment = Sentinel::builder(1).tls().sentinels(Builder::tls).start();
    let config = patient(&deployment.url()).tls(trusting(deployment.certificates()));
    is_refused(config.clone(), ErrorKind::Tls, &["not trusted"]);
    let client = connect(config.sentinel_tls(trusting(deployment.sentinels()[0].certificates())));
    writes_to(&client, &deployment.primary());
    let new = deployment.failover();
    wait_for_switch(&client, &new);
    writes_to(&client, &new);
}

#[test]
fn replicas_serve_reads_under_sentinel() {
    let deployment = Sentinel::start(1);
    let (primary, replica) = (deployment.primary(), deployment.replicas().remove(0));
    let client = connect(patient(&deployment.url()).read_from(ReadFrom::PreferReplicas));
    client.set("key", 1).done().unwrap();
    replica.wait_for_sync(&primary);
    wait_until("the replica serves a read", || {
        assert_eq!(client.get::<i64>("key").done().unwrap(), Some(1));
        replica.calls("get") > 0
    });
    replica.kill();
    assert_eq!(client.get::<i64>("key").done().unwrap(), Some(1));
}

#[test]
fn what_concerns_every_node_reaches_the_replicas_too() {
    let deployment = Sentinel::start(1);
    let client = connect(patient(&deployment.url()));
    client.config_set([("maxmemory-samples", 7)]).done().unwrap();
    for node in [deployment.primary(), deployment.replicas().remove(0)] {
        assert_eq!(node.run("CONFIG GET maxmemory-samples").texts()[1], "7");
    }
}
