//! Every way to write, on every kind of deployment.

use super::prelude::*;

/// Each adds one element to the list at the key, or moves one there from `{key}:from`.
type Way = (&'static str, fn(&Client, &str) -> Result<()>);

fn push(key: &str) -> Command {
    cmd("RPUSH").arg(key).arg("x")
}

fn source(key: &str) -> String {
    format!("{key}:from")
}

const WAYS: [Way; 10] = [
    ("a command", |client, key| client.call(push(key)).done()),
    ("a large command", |client, key| client.rpush(key, "x".repeat(1 << 20)).done().map(drop)),
    ("a pipeline", |client, key| {
        client.run([cmd("LLEN").arg(key), push(key)].into_iter().collect()).done()?.check()
    }),
    ("a transaction", |client, key| client.exec([push(key)].into_iter().collect()).done()?.check()),
    ("a check-and-set", |client, key| {
        let transaction = || [push(key)].into_iter().collect();
        watch(client, key, |_| Ok((transaction(), ())))?.0.check()
    }),
    ("a script", |client, key| {
        client.eval(&Script::new("return redis.call('RPUSH', KEYS[1], 'x')"), key, ()).done()
    }),
    ("a blocking pop", |client, key| {
        client.call(cmd("BLMOVE").arg(source(key)).arg(key).args(["LEFT", "LEFT", "0"])).done()
    }),
    ("a load", |client, key| Ok(client.load([push(key)]).done().map(drop)?)),
    ("a lease", |client, key| client.lease_for(key).done()?.call(push(key)).done()),
    ("a raw MULTI", |client, key| {
        let lease = client.lease_for(key).done()?;
        [cmd("MULTI"), push(key), cmd("EXEC")].into_iter().try_for_each(|it| lease.call(it).done())
    }),
];

/// Each way waits for the replica. It succeeds if that wakes, and is unconfirmed if the connection ends.
fn try_every_way(config: Config, primary: &Server, replica: &Server, key: &str) {
    for protocol in PROTOCOLS {
        let client = connect(config.clone().protocol(protocol));
        for (name, write) in WAYS {
            println!("{name} under {protocol:?}");
            primary.run(format!("DEL {key} {}", source(key)));
            primary.run(format!("RPUSH {} x x", source(key)));
            held_back(&client, replica, || write(&client, key), || replica.thaw()).unwrap();
            if protocol == Protocol::Resp3 {
                let cut = || _ = primary.kill_clients();
                assert_unconfirmed(held_back(&client, replica, || write(&client, key), cut), 0);
            }
            let runs = if protocol == Protocol::Resp3 { 2 } else { 1 };
            assert_eq!(primary.run(format!("LLEN {key}")).int(), runs);
        }
    }
}

#[test]
fn on_one_server() {
    let (primary, replica) = pair(Server::builder());
    try_every_way(replicated(&primary.url()), &primary, &replica, "{k}");
    assert_eq!(primary.run("KEYS *slotwise*").items().len(), 0);
}

#[test]
fn under_sentinel() {
    let group = Sentinel::start(1);
    // A primary that is slow to answer on a starved machine is to stay the primary.
    for sentinel in group.sentinels() {
        sentinel.run(format!("SENTINEL SET {} down-after-milliseconds 600000", Sentinel::SERVICE));
    }
    let (primary, replica) = (group.primary(), group.replicas().remove(0));
    try_every_way(replicated(&group.url()), &primary, &replica, "{k}");
}

#[test]
fn in_a_cluster() {
    let cluster = Cluster::builder(2, 1).node_timeout(PATIENCE).start();
    let primary = cluster.owner("{k}");
    try_every_way(replicated(&cluster.url()), &primary, &cluster.replica_of(&primary), "{k}");
}

#[test]
fn on_a_ring() {
    let pairs = [(); 2].map(|()| pair(Server::builder()));
    let url =
        format!("redis+ring://{},{}?ring_key_tags=true", pairs[0].0.addr(), pairs[1].0.addr());
    connect(patient(&url)).set("{k}", 1).done().unwrap();
    let (primary, replica) = pairs.iter().find(|(it, _)| it.run("DBSIZE").int() == 1).unwrap();
    try_every_way(replicated(&url), primary, replica, "{k}");
}

#[test]
fn a_redirected_write_waits_for_the_replica_of_the_node_that_ran_it() {
    let cluster = Cluster::builder(2, 1).node_timeout(PATIENCE).start();
    let (key, from) = ("{k}", source("{k}"));
    let (owner, target) = (cluster.owner(key), other_than_owner(&cluster, key));
    let [old, new] = [&owner, &target].map(|primary| cluster.replica_of(primary));
    let ways = || WAYS.into_iter().filter(|(name, _)| !matches!(*name, "a lease" | "a raw MULTI"));
    let mut stale = Vec::from_iter(ways().map(|_| connect(replicated(&cluster.url()))));
    let client = connect(replicated(&cluster.url()));
    let check = |client: &Client, (name, write): Way, replica: &Server| {
        println!("{name}");
        held_back(client, replica, || write(client, key), || replica.thaw()).unwrap();
    };
    owner.run(format!("RPUSH {from} x x x"));
    owner.run(format!("RPUSH {key} x"));

    let migration = cluster.begin_migration(slot_of(key), &target);
    ways().for_each(|way| check(&client, way, &old));
    [key, &from].into_iter().for_each(|key| migration.move_key(key));
    ways().for_each(|way| check(&client, way, &new));
    assert!(owner.errors("ASK") >= ways().count() as u64);
    migration.finish();
    ways().for_each(|way| check(&stale.remove(0), way, &new));
    assert!(owner.errors("MOVED") >= ways().count() as u64);
    assert_eq!(target.run(format!("LLEN {key}")).int(), 1 + 3 * ways().count() as i64);
}

#[test]
fn a_split_command_and_a_fan_out_wait_on_every_node_and_name_the_keys_in_doubt() {
    let cluster = Cluster::builder(2, 1).node_timeout(PATIENCE).start();
    let client = connect(replicated(&cluster.url()));
    let [a, b] = [0, 1].map(|index| cluster.key_on(&cluster.node(index), "k"));
    let replica = cluster.replica_of(&cluster.node(1));
    let write = || client.mset([(&a, 1), (&b, 2)]).done();
    held_back(&client, &replica, write, || replica.thaw()).unwrap();
    let flush = || client.call::<()>(cmd("FLUSHALL")).done();
    held_back(&client, &replica, flush, || replica.thaw()).unwrap();

    let confirmed = counters(&client).confirmed_writes;
    let cut = || {
        wait_until("the other key is confirmed", || counters(&client).confirmed_writes > confirmed);
        cluster.node(1).kill_clients();
    };
    let error = held_back(&client, &replica, write, cut).unwrap_err();
    let failed = Vec::from_iter(error.failed_keys().map(|(key, error)| (key, error.kind())));
    assert_eq!(failed, [(b.as_bytes(), ErrorKind::Unconfirmed)]);
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Partial, Outcome::Executed));
}

#[test]
fn a_pop_that_was_served_while_blocked_waits_on_every_server() {
    for flavour in Flavour::ALL {
        let (primary, replica) = pair(Server::builder().flavour(flavour));
        let client = connect(replicated(&primary.url()));
        let pop = || {
            thread::scope(|scope| {
                let pop = scope.spawn(|| client.blpop::<String>("jobs", Wait::Forever).done());
                wait_until("the pop blocks", || {
                    primary.clients().iter().any(|it| it["cmd"] == "blpop")
                });
                primary.run("RPUSH jobs job");
                pop.join().unwrap()
            })
        };
        // A connection's first pop comes behind a trial, whose own write `WAIT` would cover.
        pop().unwrap();
        let popped = held_back(&client, &replica, pop, || replica.thaw());
        assert_eq!(popped.unwrap().unwrap().1, "job", "{flavour:?}");
        assert_eq!(primary.run("DBSIZE").int(), 0);
    }
}

#[test]
fn a_pop_waits_although_its_replica_has_all_that_came_before_it_was_served() {
    for flavour in Flavour::ALL {
        let (primary, replica) = pair(Server::builder().flavour(flavour));
        let client = connect(replicated(&primary.url()));
        let popped = thread::scope(|scope| {
            let pop = scope.spawn(|| client.blpop::<String>("jobs", Wait::Forever).done());
            wait_until("the pop blocks", || {
                primary.clients().iter().any(|it| it["cmd"] == "blpop")
            });
            wait_for_acks(&primary, 1);
            let serve = || {
                primary.run("RPUSH jobs job");
                pop.join().unwrap()
            };
            held_back(&client, &replica, serve, || replica.thaw())
        });
        assert_eq!(popped.unwrap().unwrap().1, "job", "{flavour:?}");
    }
}

#[test]
fn a_pop_is_confirmed_on_a_server_that_is_out_of_memory() {
    let (primary, replica) = pair(Server::builder().flavour(Flavour::Valkey91));
    primary.run("RPUSH jobs job");
    primary.run("CONFIG SET maxmemory 1");
    let client = connect(replicated(&primary.url()));
    let pop = || client.blpop::<String>("jobs", Wait::Forever).done();
    assert_eq!(held_back(&client, &replica, pop, || replica.thaw()).unwrap().unwrap().1, "job");
}

#[test]
fn a_repeat_that_changes_nothing_waits_for_the_write_that_it_repeats() {
    for flavour in Flavour::ALL {
        let (primary, replica) = pair(Server::builder().flavour(flavour));
        let client = connect(replicated(&primary.url()));
        let add = || client.sadd("seen", [7]).done();
        let twice = || (add(), add());
        let (first, second) = held_back(&client, &replica, twice, || {
            primary.kill_clients();
            wait_until("the repeat has run", || primary.calls("sadd") == 2);
            let rounds = counters(&client).confirmations;
            wait_until("it waits, or has ended", || {
                let now = counters(&client);
                now.confirmations >= rounds + 2 || now.confirmed_writes > 0
            });
            assert_eq!(counters(&client).confirmed_writes, 0, "{flavour:?}");
            replica.thaw();
        });
        assert_unconfirmed(first, 0);
        assert_eq!(second.unwrap(), 0);
    }
}

#[test]
fn wait_fsync_waits_for_the_files_of_the_primary_and_its_replica() {
    let builder = Server::builder().flavour(Flavour::Valkey91).durable();
    let (primary, replica) = pair(builder.config("appendfsync always"));
    let client = connect(replicated(&primary.url()).wait_fsync(true));
    try_every_way(replicated(&primary.url()).wait_fsync(true), &primary, &replica, "{k}");
    assert!(primary.calls("waitaof") > 0);

    // The servers' own default, which syncs once a second.
    for server in [&primary, &replica] {
        server.run("CONFIG SET appendfsync everysec");
    }
    client.incr("n").done().unwrap();
    replica.freeze();
    client.with(Options::new().wait_replicas(0)).incr("n").done().unwrap();
    replica.thaw();

    replica.run("CONFIG SET appendonly no");
    let hasty = client.with(Options::new().timeout(Duration::from_secs(3)));
    assert_says(&assert_unconfirmed(hasty.incr("n").done(), 0), &["0 of 1 replicas"]);
}
