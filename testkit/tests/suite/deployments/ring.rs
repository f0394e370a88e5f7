use std::collections::BTreeSet;
use std::time::Duration;

use super::*;
use crate::slotwise::command::ScanOptions;

/// Each key, and the shard that ShardedJedis gives it in the ring of this column.
fn placements(column: usize) -> Vec<(&'static str, usize)> {
    let table = include_str!("../../../../core/src/topology/ring/jedis.tsv");
    let rows = table.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    let keys = rows.filter(|row| row[0] == "key");
    keys.map(|row| (row[1], row[4][column..=column].parse().unwrap())).collect()
}

fn key_on(shard: usize) -> &'static str {
    placements(0).into_iter().find(|&(_, owner)| owner == shard).unwrap().0
}

fn ring_of(servers: &[Server], options: &str) -> Config {
    let hosts: Vec<_> = servers.iter().map(|server| server.addr().to_string()).collect();
    patient(&format!("redis+ring://{}?{options}", hosts.join(",")))
}

fn three_servers() -> [Server; 3] {
    [(); 3].map(|()| Server::start())
}

#[test]
fn keys_land_on_the_servers_that_jedis_would_use() {
    let servers = [(); 4].map(|()| Server::start());
    let named = "ring_names=alpha,beta,gamma&ring_weights=1,2,1";
    let rings = [
        (3, String::new()),
        (4, "ring_weights=1,2,1,3&ring_key_tags=true".into()),
        (3, named.into()),
        (3, "ring_hash=md5".into()),
        (3, format!("{named}&ring_hash=md5&ring_key_tags=true")),
        (3, format!("{named}&ring_naming=jedis2")),
    ];
    for (column, (count, options)) in rings.iter().enumerate() {
        let client = connect(ring_of(&servers[..*count], options));
        client.flushall().done().unwrap();
        for (key, shard) in placements(column) {
            client.set(key, column).done().unwrap();
            assert_eq!(servers[shard].call(["GET", key]).text(), column.to_string(), "{key}");
        }
    }
}

#[test]
fn pipelines_split_commands_fan_out_and_scans_span_the_ring() {
    let servers = three_servers();
    let keys: Vec<_> = placements(0).into_iter().map(|(key, _)| key).collect();
    for protocol in PROTOCOLS {
        let client = connect(ring_of(&servers, "").protocol(protocol));
        client.mset(keys.iter().zip(0..)).done().unwrap();
        for (key, shard) in placements(0) {
            assert_eq!(servers[shard].call(["EXISTS", key]).int(), 1, "{key}");
        }

        let mut batch = Pipeline::new();
        let tickets: Vec<_> = keys.iter().map(|key| batch.incr(key)).collect();
        let mut replies = client.run(batch).done().unwrap();
        assert!(tickets.into_iter().map(|ticket| replies.take(ticket).unwrap()).eq(1..=90));
        let values = client.mget::<i64>(&keys).done().unwrap();
        assert!(values.into_iter().eq((1..=90).map(Some)));

        assert_eq!(client.dbsize().done().unwrap(), 90);
        assert_eq!(client.keys::<String>("user:*").done().unwrap().len(), 60);
        let mut scan = client.scan::<String>(ScanOptions::new());
        let scanned = std::iter::from_fn(|| scan.next().done()).map(Result::unwrap);
        assert_eq!(BTreeSet::from_iter(scanned), keys.iter().map(|&key| key.into()).collect());
        assert_eq!(client.del(&keys).done().unwrap(), 90);
    }
}

#[test]
fn what_must_be_atomic_is_refused_across_shards_and_allowed_within_one() {
    let servers = three_servers();
    let client = connect(ring_of(&servers, ""));
    let error = client.msetnx([(key_on(0), 1), (key_on(1), 1)]).done().unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::CrossSlot, Outcome::NotExecuted));

    // These are in many cluster slots, which mean nothing here.
    let neighbours = || placements(0).into_iter().filter(|&(_, shard)| shard == 2);
    assert!(client.msetnx(neighbours()).done().unwrap());
    let mut block = Transaction::new();
    let tickets: Vec<_> = neighbours().map(|(key, _)| block.incr(key)).collect();
    let mut replies = client.exec(block).done().unwrap();
    assert!(tickets.into_iter().all(|ticket| replies.take(ticket).unwrap() == 3));
}

#[test]
fn a_dead_shards_keys_fail_and_do_not_move() {
    let servers = three_servers();
    servers[1].stop();
    let client = connect(ring_of(&servers, ""));
    let hasty = client.with(Options::new().timeout(Duration::from_millis(200)));
    let error = hasty.set(key_on(1), "lost").done().unwrap_err();
    assert_eq!(error.outcome(), Outcome::NotExecuted);
    assert_eq!(error.node(), Some(&address_of(&servers[1])));
    for shard in [0, 2] {
        round_trip(&client, key_on(shard));
        assert_eq!(servers[shard].run("KEYS *").texts(), [key_on(shard)]);
    }

    let brisk = client.with(Options::new().timeout(Duration::from_secs(3)));
    let error = brisk.mget::<String>([0, 1, 2].map(key_on)).done().unwrap_err();
    let failed: Vec<_> = error.failed_keys().map(|(key, _)| key).collect();
    assert_eq!((error.kind(), failed), (ErrorKind::Partial, vec![key_on(1).as_bytes()]));

    servers[1].restart();
    assert_eq!(client.get::<String>(key_on(1)).done().unwrap(), None);
}

#[test]
fn a_publisher_and_a_subscriber_meet_on_a_ring() {
    let servers = three_servers();
    let [listener, speaker] = [(); 2].map(|()| connect(ring_of(&servers, "")));
    let channels = [0, 1, 2].map(|shard| format!("{}:news", key_on(shard)));
    let mut by_name = listener.subscribe(&channels).done().unwrap();
    let mut by_pattern = listener.psubscribe("*:news").done().unwrap();
    for channel in &channels {
        speaker.publish(channel, "hello").done().unwrap();
        assert_eq!(next_message(&mut by_name).unwrap().channel(), channel.as_bytes());
        assert_eq!(next_message(&mut by_pattern).unwrap().channel(), channel.as_bytes());
    }
}
