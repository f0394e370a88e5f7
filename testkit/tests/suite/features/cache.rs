//! The client-side cache.

use std::collections::BTreeMap;

use testkit::Sentinel;

use super::prelude::*;
use crate::slotwise::config::Cache;

/// Entries outlast the test, so only an invalidation can explain a fresh value.
fn lasting() -> Cache {
    Cache::new().max_age(10 * PATIENCE)
}

/// A starved test machine must not look like a silent server, which would empty the cache.
fn caching(url: &str, cache: Cache) -> Client {
    connect(patient(url).cache(cache).silence_timeout(PATIENCE / 4))
}

fn get(client: &Client, key: &str) -> Option<i64> {
    client.get(key).done().unwrap()
}

/// Reads `key` until it is `value`, and comes from the cache.
#[track_caller]
fn wait_for_hit(client: &Client, key: &str, value: Option<i64>) {
    wait_until(&format!("{key} is cached as {value:?}"), || {
        let hits = client.stats().cache_hits;
        get(client, key) == value && client.stats().cache_hits > hits
    });
}

fn on_server_and_cluster(test: impl Fn(&Client, &Server, &str)) {
    let (server, cluster, key) = (Server::start(), shared_cluster(), unique());
    test(&caching(&server.url(), lasting()), &server, &key);
    test(&caching(&cluster.url(), lasting()), &cluster.owner(&key), &key);
}

#[test]
fn a_read_is_served_from_memory_until_another_client_writes() {
    on_server_and_cluster(|client, owner, key| {
        owner.run(format!("SET {key} 1"));
        assert_eq!([(); 5].map(|()| get(client, key)), [Some(1); 5]);
        let stats = client.stats();
        assert_eq!((stats.cache_hits, stats.cache_misses), (4, 1));
        owner.run(format!("SET {key} 2"));
        wait_for_hit(client, key, Some(2));
        owner.run(format!("DEL {key}"));
        wait_until("the key is gone", || get(client, key).is_none());
    });
}

#[test]
fn each_read_of_a_key_has_its_own_entry_and_a_write_drops_them_all() {
    on_server_and_cluster(|client, owner, key| {
        let read = || {
            let field = |name| client.hget::<i32>(key, name).done().unwrap();
            (field("a"), field("b"), client.hgetall::<BTreeMap<String, i32>>(key).done().unwrap())
        };
        owner.run(format!("HSET {key} a 1"));
        let expected = (Some(1), None, [("a".into(), 1)].into());
        assert_eq!([read(), read()], [expected.clone(), expected]);
        assert_eq!(client.stats().cache_hits, 3);
        owner.run(format!("HSET {key} b 2"));
        wait_until("the entries are dropped", || client.stats().cache_bytes == 0);
        assert_eq!(read().1, Some(2));
    });
}

#[test]
fn a_client_reads_its_own_writes_however_it_makes_them() {
    on_server_and_cluster(|client, _, key| {
        let (incr, lease) = (|| cmd("INCR").arg(key), client.lease_for(key).done().unwrap());
        let script = Script::new("return redis.call('INCR', KEYS[1])");
        let writes: [&dyn Fn(i64) -> bool; 7] = [
            &|_| client.incr(key).done().is_ok(),
            &|n| client.mset([(key, n), (&format!("{key}other"), n)]).done().is_ok(),
            &|_| client.run([incr()].into_iter().collect()).done().is_ok(),
            &|_| client.exec([incr()].into_iter().collect()).done().is_ok(),
            &|_| client.eval::<()>(&script, key, ()).done().is_ok(),
            &|_| lease.incr(key).done().is_ok(),
            &|_| watch(client, key, |_| Ok(([incr()].into_iter().collect(), ()))).is_ok(),
        ];
        for (n, write) in (1..=140).zip(writes.iter().cycle()) {
            assert!(write(n));
            assert_eq!([get(client, key), get(client, key)], [Some(n); 2]);
        }
        assert!(client.stats().cache_hits > 0);
    });
}

#[test]
fn what_the_server_cannot_vouch_for_and_what_is_not_a_lone_read_is_not_cached() {
    let server = Server::start();
    let client = caching(&server.url(), lasting());
    server.run("SET k 1");
    server.run("SADD set a b");
    let (bypassing, lease) =
        (client.with(Options::new().bypass_cache(true)), client.lease().done().unwrap());
    for _ in 0..2 {
        for words in ["TTL k", "SRANDMEMBER set", "MGET k other", "DBSIZE", "TOUCH k"] {
            client.call::<()>(line(words)).done().unwrap();
        }
        assert_eq!(get(&bypassing, "k"), Some(1));
        lease.get::<i32>("k").done().unwrap();
        client.run([line("GET k")].into_iter().collect()).done().unwrap().check().unwrap();
        assert_eq!(client.llen("k").done().unwrap_err().code(), Some("WRONGTYPE"));
    }
    let stats = client.stats();
    assert_eq!((stats.cache_hits, stats.cache_bytes, server.calls("get")), (0, 0, 6));
}

#[test]
fn concurrent_misses_for_one_key_share_one_read() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = caching(&proxy.url(), lasting());
    server.run("SET k 1");
    proxy.hold_replies();
    thread::scope(|scope| {
        let readers = [(); 16].map(|()| scope.spawn(|| get(&client, "k")));
        wait_until("all have missed", || client.stats().cache_misses == 16);
        proxy.release_replies();
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [Some(1); 16]);
    });
    assert_eq!(server.calls("get"), 1);
}

#[test]
fn a_miss_that_joined_a_hastier_one_keeps_its_own_deadline() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = caching(&proxy.url(), lasting());
    server.run("SET k 1");
    proxy.hold_replies();
    thread::scope(|scope| {
        let hasty = client.with(Options::new().timeout(3 * BRIEF));
        let hasty = scope.spawn(move || hasty.get::<i64>("k").done());
        wait_until("it has missed", || client.stats().cache_misses == 1);
        let calm = scope.spawn(|| get(&client, "k"));
        let error = hasty.join().unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout);
        proxy.release_replies();
        assert_eq!(calm.join().unwrap(), Some(1));
    });
}

#[test]
fn a_value_that_comes_in_the_same_read_as_its_invalidation_is_not_kept() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = caching(&proxy.url(), lasting());
    server.run("SET k 1");
    proxy.hold_replies();
    thread::scope(|scope| {
        // What comes behind a held reply piles up, and is passed on in one piece.
        scope.spawn(|| client.ping().done().unwrap());
        wait_until("a reply is held", || proxy.held_bytes() > 0);
        let reader = scope.spawn(|| get(&client, "k"));
        wait_until("the value is read", || server.calls("pttl") == 1);
        server.run("SET k 2");
        server.run("PING");
        proxy.release_replies();
        assert_eq!(reader.join().unwrap(), Some(1));
    });
    assert_eq!(get(&client, "k"), Some(2));
}

#[test]
fn the_cache_stays_within_its_bytes_and_keeps_what_is_used() {
    let server = Server::start();
    let client = caching(&server.url(), lasting().max_bytes(32 * 1024));
    let keys: Vec<_> = (0..200).map(|n| format!("cold:{n}")).collect();
    client.mset(keys.iter().map(|key| (key, vec![0_u8; 1024]))).done().unwrap();
    client.set("huge", vec![0_u8; 64 * 1024]).done().unwrap();
    client.set("hot", 1).done().unwrap();
    for key in keys.iter().map(String::as_str).chain(["huge", "huge"]) {
        assert_eq!(get(&client, "hot"), Some(1));
        assert!(client.get::<Bytes>(key).done().unwrap().is_some());
        assert!(client.stats().cache_bytes <= 32 * 1024);
    }
    assert_eq!(server.calls("get"), 200 + 2 + 1);
    assert!(client.stats().cache_bytes > 16 * 1024);
}

#[test]
fn an_entry_is_not_served_past_its_age() {
    let server = Server::start();
    let client = caching(&server.url(), Cache::new().max_age(3 * BRIEF));
    server.run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    let reads = server.calls("get");
    wait_until("it is read again", || get(&client, "k").is_some() && server.calls("get") > reads);
}

#[test]
fn an_entry_ends_with_its_key_though_the_server_has_not_noticed() {
    let server = Server::start();
    let client = caching(&server.url(), lasting());
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    server.run("SET k 1 PX 500");
    get(&client, "k");
    wait_until("the key is gone", || get(&client, "k").is_none());
}

#[test]
fn a_flush_empties_the_cache() {
    let server = Server::start();
    let client = caching(&server.url(), lasting());
    server.run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    server.run("FLUSHALL");
    wait_for_hit(&client, "k", None);

    server.run("SET k 2");
    wait_for_hit(&client, "k", Some(2));
    client.lease().done().unwrap().flushall().done().unwrap();
    assert_eq!(get(&client, "k"), None);
}

#[test]
fn a_lost_link_takes_its_entries_with_it_and_the_next_one_tracks_again() {
    let server = Server::start();
    let client = caching(&server.url(), lasting());
    server.run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    server.kill_clients();
    server.run("SET k 2");
    client.ping().done().unwrap();
    assert_eq!(get(&client, "k"), Some(2));
    server.run("SET k 3");
    wait_for_hit(&client, "k", Some(3));
}

#[test]
fn a_link_that_falls_silent_is_noticed_though_every_read_is_a_hit() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let config = patient(&proxy.url()).cache(lasting()).ping_interval(10 * PATIENCE);
    let client = connect(config.silence_timeout(3 * BRIEF));
    server.run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    proxy.black_hole_existing();
    server.run("SET k 2");
    wait_for_hit(&client, "k", Some(2));
}

#[test]
fn a_key_is_not_served_stale_during_or_after_its_slots_move() {
    let cluster = private_cluster();
    let client = caching(&cluster.url(), lasting());
    let (key, absent) = ("{cached}key", "{cached}absent");
    cluster.run(format!("SET {key} 1"));
    wait_for_hit(&client, key, Some(1));
    assert_eq!(get(&client, absent), None);

    let writer = connect(patient(&cluster.url()));
    let migration = cluster.begin_migration(slot_of(key), &stranger_to(&cluster, key));
    migration.move_key(key);
    wait_until("the entry is dropped", || client.stats().cache_bytes == 0);
    for value in 2..5 {
        writer.set(key, value).done().unwrap();
        assert_eq!(get(&client, key), Some(value));
    }
    migration.finish();
    writer.mset([(key, 5), (absent, 6)]).done().unwrap();
    assert_eq!([get(&client, absent), get(&client, key)], [Some(6), Some(5)]);
    wait_for_hit(&client, key, Some(5));
    writer.set(key, 7).done().unwrap();
    wait_for_hit(&client, key, Some(7));
}

#[test]
fn the_cache_follows_a_cluster_through_a_failover() {
    let cluster = Cluster::start(3, 1);
    let client = connect(patient(&cluster.url_with_all_seeds()).cache(lasting()));
    cluster.run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    cluster.failover(&cluster.replica_of(&cluster.owner("k")));
    for value in [2, 3] {
        cluster.run(format!("SET k {value}"));
        wait_for_hit(&client, "k", Some(value));
    }
}

#[test]
fn the_cache_follows_the_sentinels_to_a_new_primary() {
    let sentinel = Sentinel::start(1);
    let client = connect(patient(&sentinel.url()).cache(lasting()));
    sentinel.primary().run("SET k 1");
    wait_for_hit(&client, "k", Some(1));
    let old = sentinel.primary();
    old.freeze();
    let new = sentinel.wait_for_new_primary(&old);
    for value in [2, 3] {
        new.run(format!("SET k {value}"));
        wait_for_hit(&client, "k", Some(value));
    }
}

#[test]
fn a_cache_that_cannot_work_is_an_error_and_not_a_stale_read() {
    let server = Server::builder().user("narrow", "pw", "~* +@all -client").start();
    let config = || patient(&server.url()).cache(Cache::new());
    for (config, reason) in [
        (config().protocol(Protocol::Resp2), "RESP3"),
        (config().engines(2), "single engine"),
        (config().credentials(config::Credentials::new("narrow", "pw")), "CLIENT TRACKING"),
    ] {
        let error = Client::connect(config).done().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains(reason), "{error}");
    }
}

#[test]
fn a_loop_of_hits_does_not_keep_the_client_from_hearing_of_a_change() {
    let server = Server::start();
    let client = connect(patient(&server.url()).cache(config::Cache::new().max_age(10 * PATIENCE)));
    assert_eq!(client.get::<i32>("flag").done().unwrap(), None);
    server.run("SET flag 1");
    let since = std::time::Instant::now();
    while client.get::<i32>("flag").done().unwrap().is_none() {
        assert!(since.elapsed() < PATIENCE / 4, "nobody read the socket");
    }
}

#[test]
fn a_miss_that_times_out_names_the_node_that_did_not_answer() {
    let server = Server::start();
    let config = patient(&server.url()).silence_timeout(PATIENCE).cache(config::Cache::new());
    let client = connect(config).with(Options::new().timeout(BRIEF));
    server.freeze();
    let error = client.get::<i32>("key").done().unwrap_err();
    assert_eq!((error.kind(), error.node()), (ErrorKind::Timeout, Some(&address_of(&server))));
}
