//! Finding the nodes, and keeping a good picture of them when some are sick or wrong.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use std::{future::ready, thread};

use testkit::{Action, Port, Proxy, Reply, Request, ScriptedServer, key_in_slot};

use super::stage::*;
use crate::slotwise::config::ReadFrom;
use crate::suite::prelude::*;

/// A cluster node whose slot map, and whose answer to `GET`, a test can change.
struct Puppet {
    server: ScriptedServer,
    answers: Arc<Mutex<[VecDeque<Action>; 2]>>,
}

impl Puppet {
    /// At first it claims every slot, and answers `GET` with `name`.
    fn start(name: &'static str) -> Self {
        let answers = Arc::new(Mutex::new([VecDeque::new(), [Action::bulk(name)].into()]));
        let script = answers.clone();
        let server = ScriptedServer::start(move |request: &Request| {
            let index = ["CLUSTER SLOTS", "GET"].iter().position(|words| request.is(words));
            let answer = index.and_then(|index| {
                let answers = &mut script.lock().unwrap()[index];
                if answers.len() > 1 { answers.pop_front() } else { answers.front().cloned() }
            });
            answer.unwrap_or_else(|| request.as_cluster_node())
        });
        Self { server, answers }
    }

    fn addr(&self) -> SocketAddr {
        self.server.addr()
    }

    fn show(&self, map: &Action) {
        self.show_in_turn([map.clone()]);
    }

    /// Shows each map once, and the last from then on.
    fn show_in_turn<const N: usize>(&self, maps: [Action; N]) {
        self.answers.lock().unwrap()[0] = maps.into();
    }

    fn answer(&self, get: Action) {
        self.answers.lock().unwrap()[1] = [get].into();
    }
}

fn halves(low: SocketAddr, high: SocketAddr) -> Action {
    Action::slots([(0..=8191, low), (8192..=16383, high)])
}

/// An entry of `CLUSTER SLOTS`, with its primary and replicas as host and port.
fn range(first: i64, last: i64, nodes: &[(Reply, u16)]) -> Reply {
    let node = |(host, port): &(Reply, u16)| {
        Reply::Array(vec![host.clone(), Reply::Int((*port).into()), "id".into()])
    };
    let bounds = [Reply::Int(first), Reply::Int(last)];
    Reply::Array(bounds.into_iter().chain(nodes.iter().map(node)).collect())
}

/// The name of the puppet that serves `slot`.
fn who_serves(client: &Client, slot: u16) -> String {
    client.get(key_in_slot(slot, "k")).done().unwrap().unwrap()
}

/// Waits until a refresh that began after this call has ended.
fn wait_for_refresh(client: &Client) {
    let before = client.stats().refreshes;
    wait_until("a refresh", || client.stats().refreshes > before + 1);
}

#[test]
fn bootstrap_does_not_wait_out_dead_seeds() {
    let (refusing, live) = (Port::reserve(), shared_cluster().node(0));
    let silent = Proxy::start(live.addr());
    silent.accept_and_ignore();
    for protocol in PROTOCOLS {
        let seeds = [silent.addr(), refusing.addr(), live.addr()].map(Address::from);
        // Waiting for the silent one would outlast the test's patience.
        let config = Config::new(seeds).connect_timeout(2 * PATIENCE).protocol(protocol);
        let (start, client) = (Instant::now(), connect(config));
        assert!(client.shards().len() == 3 && start.elapsed() < PATIENCE);
    }
}

#[test]
fn with_no_usable_seed_the_error_says_what_each_did() {
    let (refusing, silent) = (Port::reserve(), ScriptedServer::start(|_| Action::Silence));
    let seeds = [refusing.addr(), silent.addr()];
    let config = Config::new(seeds.map(Address::from)).connect_timeout(2 * BRIEF);
    let result = Client::connect(config).done();
    let text = assert_fails(result, ErrorKind::Connect, Outcome::NotExecuted).to_string();
    assert!(seeds.iter().all(|seed| text.contains(&seed.to_string())), "{text}");
}

#[test]
fn an_empty_partial_or_broken_map_does_not_replace_a_good_one() {
    let (low, high) = (Puppet::start("low"), Puppet::start("high"));
    let good = halves(low.addr(), high.addr());
    low.show(&good);
    high.show(&good);
    let client = connect(trusting(&low.server.url()).refresh_interval(BRIEF / 10));
    let shards = client.shards();
    for map in [
        Action::slots([]),
        Action::slots([(0..=9000, high.addr())]),
        Action::slots([(0..=16383, high.addr()), (0..=16383, low.addr())]),
        Action::error("ERR not now"),
        Action::bulk("nonsense"),
    ] {
        low.show(&map);
        high.show(&map);
        wait_for_refresh(&client);
        assert_eq!(client.shards(), shards, "after {map:?}");
        assert_eq!([0, 16383].map(|slot| who_serves(&client, slot)), ["low", "high"]);
    }
}

#[test]
fn a_map_that_still_lists_a_failed_primary_does_not_bring_it_back() {
    let (failed, heir) = (Port::reserve(), Puppet::start("heir"));
    let stale = halves(failed.addr(), heir.addr());
    heir.show(&stale);
    let client = connect(trusting(&heir.server.url()).refresh_interval(BRIEF / 10));
    thread::scope(|scope| {
        let call = scope.spawn(|| who_serves(&client, 0));
        wait_for_suspicion(&client, failed.addr());
        // A primary that is listed for long enough is believed, so the stale maps are counted out.
        let (fresh, end) = (halves(heir.addr(), heir.addr()), Action::error("ERR not now"));
        heir.show_in_turn([fresh, stale.clone(), stale.clone(), end]);
        assert_eq!(call.join().unwrap(), "heir");
    });
    wait_until("the stale maps to be read", || heir.answers.lock().unwrap()[0].len() == 1);
    let asked = heir.server.calls("CLUSTER SLOTS");
    wait_until("the next refresh", || heir.server.calls("CLUSTER SLOTS") > asked);
    assert_eq!(client.nodes(Nodes::Primaries), [heir.addr().into()]);
}

#[test]
fn a_primary_that_is_cut_off_from_its_cluster_is_not_the_only_one_asked() {
    for (refusal, forgets) in [("CLUSTERDOWN The cluster is down", false), ("LOADING data", true)] {
        let (isolated, other) = (Puppet::start("isolated"), Puppet::start("other"));
        isolated.show(&halves(isolated.addr(), other.addr()));
        let client = connect(trusting(&isolated.server.url()));
        assert_eq!(who_serves(&client, 0), "isolated");

        isolated.answer(Action::error(refusal));
        if forgets {
            isolated.show(&Action::slots([]));
        }
        assert_eq!(who_serves(&client, 0), "other");
    }
}

#[test]
fn a_node_that_refuses_commands_is_not_the_first_to_be_asked_for_the_map() {
    // The choice is random, so one client might pass by luck.
    for _ in 0..8 {
        let [seed, isolated, other] = ["seed", "isolated", "other"].map(Puppet::start);
        let map = |middle: &Puppet| {
            let owners = [(0..=99, &seed), (100..=199, middle), (200..=16383, &other)];
            Action::slots(owners.map(|(slots, owner)| (slots, owner.addr())))
        };
        [&seed, &isolated].iter().for_each(|it| it.show(&map(&isolated)));
        let client = connect(trusting(&seed.server.url()).refresh_interval(100 * PATIENCE));
        assert_eq!([100, 200].map(|slot| who_serves(&client, slot)), ["isolated", "other"]);

        let asked = isolated.server.calls("CLUSTER SLOTS");
        [&seed, &other].iter().for_each(|it| it.show(&map(&other)));
        isolated.answer(Action::error("CLUSTERDOWN The cluster is down"));
        assert_eq!(who_serves(&client, 100), "other");
        assert_eq!(isolated.server.calls("CLUSTER SLOTS"), asked);
    }
}

#[test]
fn a_map_with_no_host_means_the_host_that_sent_it_and_a_question_mark_means_unknown() {
    let [seed, empty, null] = ["seed", "empty", "null"].map(Puppet::start);
    let port = |puppet: &Puppet| puppet.addr().port();
    let map = vec![
        range(0, 99, &[("".into(), port(&empty)), ("?".into(), port(&seed))]),
        range(100, 199, &[(Reply::Nil, port(&null))]),
        range(200, 16383, &[("?".into(), port(&seed))]),
    ];
    [&seed, &empty, &null].iter().for_each(|it| it.show(&Reply::Array(map.clone()).into()));
    let client = connect(trusting(&seed.server.url()));
    assert_eq!([0, 100].map(|slot| who_serves(&client, slot)), ["empty", "null"]);
    assert_eq!(client.nodes(Nodes::All), [empty.addr(), null.addr()].map(Address::from));
}

#[test]
fn a_replica_that_is_loading_is_left_alone_for_a_while() {
    let (primary, replica) = (Puppet::start("primary"), Puppet::start("replica"));
    let nodes = [&primary, &replica].map(|it| ("127.0.0.1".into(), it.addr().port()));
    let map = Reply::Array(vec![range(0, 16383, &nodes)]).into();
    primary.show(&map);
    replica.show(&map);
    replica.answer(Action::error("LOADING Redis is loading the dataset in memory"));
    let client = connect(trusting(&primary.server.url()).read_from(ReadFrom::PreferReplicas));

    let start = Instant::now();
    (0..50).for_each(|_| assert_eq!(who_serves(&client, 0), "primary"));
    let tries = replica.server.calls("GET") as u64;
    assert!((1..=1 + start.elapsed().as_secs()).contains(&tries), "{tries} tries");

    replica.answer(Action::bulk("replica"));
    wait_until("reads to return to the replica", || who_serves(&client, 0) == "replica");
}

#[test]
fn a_read_that_a_replica_refuses_for_its_cluster_goes_to_another_node() {
    let cluster = Cluster::builder(1, 1).node_timeout(PATIENCE).start();
    cluster.run("SET k 1");
    let config = trusting(&cluster.node(0).url()).read_from(ReadFrom::PreferReplicas);
    let (client, replica) = (connect(config), cluster.node(1));
    wait_until("a read to reach the replica", || {
        client.get::<i32>("k").done().unwrap();
        replica.calls("get") > 0
    });
    // The primary goes on listing it, so no slot map comes to the client's help.
    replica.run("CLUSTER RESET");
    assert_eq!(client.get::<i32>("k").done().unwrap(), Some(1));
    assert_eq!(replica.errors("CLUSTERDOWN"), 1);
}

#[test]
fn connections_to_a_node_that_has_left_are_closed() {
    let (stays, leaves) = (Puppet::start("stays"), Puppet::start("leaves"));
    let show = |map| [&stays, &leaves].iter().for_each(|puppet| puppet.show(&map));
    show(halves(stays.addr(), leaves.addr()));
    let client = connect(trusting(&stays.server.url()).refresh_interval(BRIEF));
    assert_eq!((who_serves(&client, 16383), leaves.server.open()), ("leaves".into(), 1));

    show(halves(stays.addr(), stays.addr()));
    wait_until("the connection to close", || leaves.server.open() == 0);
    assert_eq!((who_serves(&client, 16383), leaves.server.accepted()), ("stays".into(), 1));
}

#[test]
fn a_frozen_replica_holds_up_no_call() {
    let cluster = Cluster::builder(2, 1).node_timeout(PATIENCE).start();
    let frozen = cluster.replica_of(&cluster.node(0));
    let keys = cluster.primaries().into_iter().map(|primary| cluster.key_on(&primary, "n"));
    let keys = Vec::from_iter(keys);
    // A call that waited for the replica in any way would outlast its own deadline.
    let config = trusting(&cluster.url_with_all_seeds()).connect_timeout(PATIENCE);
    let early = connect(config.clone().refresh_interval(BRIEF / 10));
    early.on(&address_of(&frozen)).ping().done().unwrap();

    frozen.freeze();
    wait_until("a refresh to be stuck on it", || {
        view_of(&early, frozen.addr()).unwrap().in_flight > 0
    });
    let late = connect(config);
    for (count, client) in (1..).zip([early, late]) {
        keys.iter().for_each(|key| assert_eq!(client.incr(key).done().unwrap(), count));
        client.ping().done().unwrap();
    }
}

#[test]
fn a_dead_primary_takes_only_its_own_slots_and_no_keyless_command_with_it() {
    let cluster = Cluster::builder(3, 0).node_timeout(PATIENCE).start();
    let (dead, live) = (cluster.node(0), cluster.node(1));
    let (lost, served) = (cluster.key_on(&dead, "n"), cluster.key_on(&live, "n"));
    let clients = PROTOCOLS.map(|protocol| connect(trusting(&cluster.url()).protocol(protocol)));
    clients.iter().for_each(|client| client.ping().done().unwrap());
    assert_eq!(dead.clients().len(), 2);

    dead.kill();
    for (count, client) in (1..).zip(&clients) {
        assert_eq!(client.echo::<String>("anyone").done().unwrap(), "anyone");
        assert_eq!(client.incr(&served).done().unwrap(), count);
        let error = hasty(client).incr(&lost).done().unwrap_err();
        assert_eq!((error.kind(), error.node()), (ErrorKind::Timeout, Some(&address_of(&dead))));
    }
}

#[test]
fn slots_with_no_owner_do_not_stop_the_others_and_are_served_once_they_have_one() {
    let builder = Cluster::builder(2, 0).node_timeout(PATIENCE);
    let cluster = builder.config("cluster-require-full-coverage no").start();
    let (orphan, owned) = (key_in_slot(0, "n"), key_in_slot(1, "n"));
    wait_until("gossip to stop giving the slot back", || {
        let drop_slot = |node: &Server| node.try_call(["CLUSTER", "DELSLOTS", "0"]).unwrap();
        let replies = Vec::from_iter(cluster.nodes().iter().map(drop_slot));
        replies.iter().all(|reply| matches!(reply, Reply::Error(_)))
    });
    let client = connect(trusting(&cluster.url()));
    thread::scope(|scope| {
        let waiting = scope.spawn(|| client.incr(&orphan).done());
        wait_until("a few refusals", || cluster.errors("CLUSTERDOWN") > 2);
        assert_eq!(client.incr(&owned).done().unwrap(), 1);
        cluster.node(0).run("CLUSTER ADDSLOTS 0");
        assert_eq!(waiting.join().unwrap().unwrap(), 1);
    });
}

#[test]
fn the_cluster_is_found_again_when_every_address_changes_behind_the_seeds_name() {
    let start = || Cluster::builder(2, 0).node_timeout(PATIENCE).start();
    let (old, new) = thread::scope(|scope| {
        let old = scope.spawn(start);
        let new = start();
        (old.join().unwrap(), new)
    });
    let record = Arc::new(Mutex::new(old.node(0).addr()));
    let dns = record.clone();
    let resolve = move |_, _| ready(Ok(vec![*dns.lock().unwrap()]));
    let client = connect(trusting("redis://cluster.test").resolver(resolve));
    client.set("home", "old").done().unwrap();

    new.run("SET home new");
    *record.lock().unwrap() = new.node(1).addr();
    old.nodes().iter().for_each(Server::kill);
    assert_eq!(client.get::<String>("home").done().unwrap().unwrap(), "new");
    let expected = Vec::from_iter(new.nodes().iter().map(address_of));
    wait_until("the old nodes to be forgotten", || client.nodes(Nodes::All) == expected);
}
