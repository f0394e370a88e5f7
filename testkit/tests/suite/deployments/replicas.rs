//! Reading from replicas.

use std::time::Duration;

use testkit::{Flavour, Proxy};

use super::*;
use crate::slotwise::config::ReadFrom;

/// One primary and two replicas, all holding `key`.
fn shard(builder: testkit::Builder<testkit::ClusterShape>) -> Cluster {
    let cluster = builder.start();
    cluster.run("SET key 1");
    cluster.wait_for_sync();
    cluster
}

/// No node becomes suspect, and so loses its reads, because the machine is slow.
fn tolerant(cluster: &Cluster) -> Config {
    patient(&cluster.url()).silence_timeout(PATIENCE)
}

/// Which nodes serve any of a hundred reads.
fn readers(client: &Client, cluster: &Cluster) -> Vec<usize> {
    cluster.live_nodes().iter().for_each(Server::reset_stats);
    (0..100).for_each(|_| assert_eq!(client.get::<i64>("key").done().unwrap(), Some(1)));
    (0..3).filter(|&n| cluster.node(n).is_up() && cluster.node(n).calls("get") > 0).collect()
}

#[test]
fn reads_go_where_the_client_or_the_call_says() {
    let cluster = shard(steady_cluster(1, 2));
    let policies = [
        (ReadFrom::Primary, &[0][..]),
        (ReadFrom::PreferReplicas, &[1, 2]),
        (ReadFrom::Any, &[0, 1, 2]),
    ];
    for protocol in PROTOCOLS {
        let config = tolerant(&cluster).protocol(protocol);
        let by_default = connect(config.clone());
        assert_eq!(readers(&by_default, &cluster), [0]);
        let contrary = connect(config.clone().read_from(ReadFrom::Any));
        for (policy, expected) in policies {
            assert_eq!(readers(&connect(config.clone().read_from(policy)), &cluster), expected);
            for client in [&by_default, &contrary] {
                let per_call = client.with(Options::new().read_from(policy));
                assert_eq!(readers(&per_call, &cluster), expected);
            }
            assert_eq!(cluster.errors("MOVED"), 0);
        }
    }
}

#[test]
fn writes_and_the_reads_batched_with_them_stay_on_the_primary() {
    let cluster = shard(steady_cluster(1, 2));
    let client = connect(tolerant(&cluster).read_from(ReadFrom::PreferReplicas));
    for count in 1..=20 {
        let mut batch = Pipeline::new();
        let (_, read) = (batch.incr("counter"), batch.get::<i64>("counter"));
        assert_eq!(client.run(batch).done().unwrap().take(read).unwrap(), Some(count));
    }
    assert_eq!((cluster.node(0).calls("get"), cluster.errors("MOVED")), (20, 0));
    assert_eq!(cluster.node(0).calls("readonly"), 0);
}

#[test]
fn reads_leave_dead_replicas_and_return_to_live_ones() {
    let cluster = shard(steady_cluster(1, 2));
    let client = connect(tolerant(&cluster).read_from(ReadFrom::PreferReplicas));
    assert_eq!(readers(&client, &cluster), [1, 2]);
    cluster.node(1).kill();
    assert_eq!(readers(&client, &cluster), [2]);
    cluster.node(2).kill();
    assert_eq!(readers(&client, &cluster), [0]);
    cluster.node(1).restart();
    cluster.node(1).wait_for_sync(&cluster.node(0));
    wait_until("the replica is back in use", || readers(&client, &cluster) == [1]);
}

#[test]
fn the_nearest_node_serves_reads_and_loses_them_when_it_slows() {
    let cluster = shard(steady_cluster(1, 2));
    let proxies = [0, 1, 2].map(|n| Proxy::start(cluster.node(n).addr()));
    let routes = [0, 1, 2].map(|n| (address_of(&cluster.node(n)), proxies[n].addr()));
    let map = move |node: &Address| routes.iter().find(|(from, _)| from == node).unwrap().1.into();
    let delay = |millis: [u64; 3]| {
        proxies.iter().zip(millis).for_each(|(it, ms)| it.delay_replies(Duration::from_millis(ms)));
    };
    delay([200, 100, 0]);
    let config = tolerant(&cluster).ping_interval(Duration::from_millis(500));
    let client = connect(config.address_map(map).read_from(ReadFrom::LowestLatency));
    let settles_on = |nearest: usize| {
        wait_until("ten reads in a row go to the nearest node", || {
            let before = proxies[nearest].times_sent("GET");
            (1..=10).all(|count| {
                client.get::<i64>("key").done().unwrap();
                proxies[nearest].times_sent("GET") == before + count
            })
        });
    };
    settles_on(2);
    delay([200, 0, 300]);
    settles_on(1);
}

#[test]
fn a_node_in_the_same_zone_serves_reads_while_there_is_one() {
    let builder = steady_cluster(1, 2).flavour(Flavour::Valkey91);
    let cluster = shard(builder.each(|n, node| node.config(format!("availability-zone zone-{n}"))));
    let within = |zone| tolerant(&cluster).read_from(ReadFrom::SameZone).zone(zone);
    assert_eq!(readers(&connect(within("elsewhere")), &cluster), [0]);
    let clients = PROTOCOLS.map(|protocol| connect(within("zone-2").protocol(protocol)));
    for client in &clients {
        wait_until("reads stay in the zone", || readers(client, &cluster) == [2]);
    }
    cluster.node(2).kill();
    assert_eq!(readers(&clients[0], &cluster), [0]);
}
