use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use testkit::{Port, Proxy};

use super::*;

#[test]
fn announced_addresses_are_mapped_once_for_maps_and_redirects() {
    let cluster = steady_cluster(2, 0).announce_hostname("inside.test").start();
    let (dead, proxies) = (Port::reserve(), [0, 1].map(|n| Proxy::start(cluster.node(n).addr())));
    let mut map = BTreeMap::new();
    for (node, proxy) in cluster.nodes().iter().zip(&proxies) {
        map.insert(Address::new("inside.test", node.port()), Address::from(proxy.addr()));
        // A second application would lead nowhere.
        map.insert(proxy.addr().into(), dead.addr().into());
    }
    let config = patient(&format!("redis://inside.test:{}", cluster.node(0).port()))
        .resolver(async |_, _| Err(io::ErrorKind::NotFound.into()))
        .address_map(move |node| map[node].clone());
    let client = connect(config);
    follow_redirects(&client, &cluster);
    assert_eq!(proxies[1].times_sent("ASKING"), 1);
    assert!(client.nodes(Nodes::All).iter().all(|node| node.host() == Some("inside.test")));
}

#[test]
fn an_address_map_that_panics_fails_the_dial_alone() {
    let server = Server::start();
    let config = patient(&server.url()).address_map(|_| panic!("the map has a bug"));
    is_refused(config, ErrorKind::Connect, &["panicked"]);
}

#[test]
fn announced_host_names_are_resolved_by_the_system() {
    let cluster = steady_cluster(2, 0).announce_hostname("localhost").start();
    let client = connect(patient(&cluster.url()));
    follow_redirects(&client, &cluster);
    assert!(client.nodes(Nodes::All).iter().all(|node| node.host() == Some("localhost")));
}

#[test]
fn nodes_that_announce_no_host_are_on_the_seeds() {
    let unknown = "cluster-preferred-endpoint-type unknown-endpoint";
    let cluster = steady_cluster(2, 0).config(unknown).start();
    let url = format!("redis://seed.test:{}", cluster.node(0).port());
    let client = connect(patient(&url).resolver(loopback));
    follow_redirects(&client, &cluster);
    assert!(client.nodes(Nodes::All).iter().all(|node| node.host() == Some("seed.test")));
}

#[test]
fn a_cluster_on_ipv6_is_followed_through_redirects() {
    let cluster = steady_cluster(2, 0).bind("::1").start();
    let client = connect(patient(&format!("redis://[::1]:{}", cluster.node(0).port())));
    follow_redirects(&client, &cluster);
}

#[test]
fn a_unix_socket_takes_a_password_and_a_database() {
    let server = Server::builder().password("p@ss").start();
    let path = server.unix_path().display().to_string();
    for url in
        [format!("unix://:p@ss@{path}?db=2"), format!("redis+unix://{path}?password=p@ss&db=2")]
    {
        let client = connect(patient(&url));
        round_trip(&client, "key");
        let connections = server.clients();
        assert!(connections.iter().all(|it| it["flags"].contains('U') && it["db"] == "2"));
    }
    is_refused(
        patient(&format!("unix://{path}.gone")),
        ErrorKind::Connect,
        &[".gone", "unixsocket"],
    );
}

#[test]
fn a_names_dead_addresses_are_passed_over() {
    let (server, dead) = (Server::start(), Port::reserve());
    let addresses = vec![dead.addr(), dead.addr(), server.addr()];
    let resolve = move |_, _| std::future::ready(Ok(addresses.clone()));
    round_trip(&connect(patient("redis://several.test").resolver(resolve)), "key");
}

#[test]
fn a_names_address_that_accepts_and_never_answers_is_passed_over() {
    let server = Server::start();
    let mute = Proxy::start(server.addr());
    mute.accept_and_ignore();
    let addresses = vec![mute.addr(), server.addr()];
    let config = patient("redis://several.test?lazy=true").connect_timeout(Duration::from_secs(1));
    let client = connect(config.resolver(move |_, _| std::future::ready(Ok(addresses.clone()))));
    round_trip(&client, "key");
    assert_ne!(mute.accepted(), 0);
}

#[test]
fn a_name_is_resolved_again_at_each_dial() {
    let (old, new) = (Server::start(), Server::start());
    new.run("SET home new");
    let record = Arc::new(Mutex::new(old.addr()));
    let resolver = {
        let record = record.clone();
        move |host, port| {
            assert_eq!((host, port), ("moving.test".to_owned(), 6379));
            std::future::ready(Ok(vec![*record.lock().unwrap()]))
        }
    };
    let client = connect(patient("redis://Moving.Test").resolver(resolver));
    assert_eq!(client.get::<String>("home").done().unwrap(), None);
    *record.lock().unwrap() = new.addr();
    old.kill();
    assert_eq!(client.get::<String>("home").done().unwrap().unwrap(), "new");
}

#[test]
fn a_lookup_that_hangs_holds_up_no_other_seed() {
    let server = Server::start();
    let config = patient(&format!("redis://stuck.test,{}", server.addr()));
    let config = config.connect_timeout(PATIENCE * 10).resolver(|_, _| std::future::pending());
    round_trip(&connect(config), "key");
}

#[cfg(target_os = "linux")]
#[test]
fn keepalive_is_on_unless_turned_off() {
    /// The kind of timer that the kernel shows for a socket that it will probe.
    const KEEPALIVE: &str = "02:";
    const NO_TIMER: &str = "00:";

    for (options, timer) in [("", KEEPALIVE), ("tcp_keepalive=off", NO_TIMER)] {
        let server = Server::start();
        let _client = connect(patient(&format!("{}?{options}", server.url())));
        let remote = format!(":{:04X}", server.port());
        wait_until("the client's socket has the timer", || {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
            rows.any(|row| row[2].ends_with(&remote) && row[3] == "01" && row[5].starts_with(timer))
        });
    }
}
