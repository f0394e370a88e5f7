//! Counters and events.

use super::prelude::*;
use crate::slotwise::stats::{Event, NodeRole};

/// Skips events until `wanted` accepts one.
fn expect(events: &mut Events, wanted: impl Fn(&Event) -> bool) {
    while !wanted(&next_event(events)) {}
}

#[test]
fn stats_list_each_node_with_its_role_and_count_its_replies() {
    let cluster = shared_cluster();
    let (client, key) = (connect(patient(&cluster.url()).latency_stats(true)), unique());
    let owner = address_of(&cluster.owner(&key));
    let of_owner = || client.stats().nodes.into_iter().find(|it| it.address == owner).unwrap();
    let before = of_owner();
    (0..100).for_each(|_| assert!(client.incr(&key).done().is_ok()));

    let after = of_owner();
    assert_eq!(after.counters.replies - before.counters.replies, 100);
    assert_eq!(after.latency.count() - before.latency.count(), 100);
    assert!(after.latency.quantile(0.5) <= after.latency.quantile(0.99));
    assert!(after.round_trip.is_some());
    assert_eq!((after.connections, after.in_flight, after.queued), (1, 0, 0));
    for server in cluster.nodes() {
        let node = client.stats().nodes.into_iter().find(|it| it.address == address_of(&server));
        let role = if server.is_primary() { NodeRole::Primary } else { NodeRole::Replica };
        assert_eq!(node.unwrap().role, role);
    }
}

#[test]
fn stats_count_retries_reconnects_timeouts_and_unknown_outcomes() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()).silence_timeout(PATIENCE));
    proxy.cut_after_request("GET");
    client.get::<i32>("n").done().unwrap();
    proxy.cut_after_request("INCR");
    client.incr("n").done().unwrap_err();
    client.ping().done().unwrap();

    proxy.hold_replies();
    client.with(Options::new().timeout(20 * BRIEF)).get::<i32>("n").done().unwrap_err();
    let stats = client.stats();
    let (node, total) = (&stats.nodes[0], stats.total);
    assert_eq!((total.retries, total.reconnects), (1, 2));
    assert_eq!((total.timeouts, total.unknown_outcomes), (1, 1));
    assert_eq!((node.counters, node.in_flight, node.latency.count()), (total, 1, 0));
}

#[test]
fn a_redirect_is_counted_and_a_new_topology_is_announced() {
    let cluster = private_cluster();
    let (client, key) = (connect(patient(&cluster.url())), "observed");
    let (mut events, refreshes) = (client.events(), client.stats().refreshes);
    let target = stranger_to(&cluster, key);
    cluster.move_slot(slot_of(key), &target);
    // This one's owner is patched by the redirect, and the other's only by the refresh.
    let other = cluster.key_on(&target, "unobserved");
    cluster.move_slot(slot_of(&other), &stranger_to(&cluster, &other));
    client.incr(key).done().unwrap();

    assert_eq!(client.stats().total.redirects, 1);
    expect(
        &mut events,
        |it| matches!(it, Event::TopologyChanged { shards, .. } if shards.len() == 3),
    );
    assert!(client.stats().refreshes > refreshes);
}

#[test]
fn every_listener_hears_the_story_of_an_outage_in_order() {
    let server = Server::start();
    let (client, address) = (connect(patient(&server.url())), address_of(&server));
    let mut listeners = [client.events(), client.events()];
    server.kill();
    wait_until("it is suspect", || client.stats().nodes[0].suspect);
    server.restart();
    for events in &mut listeners {
        expect(events, |it| matches!(it, Event::Disconnected { node, .. } if *node == address));
        expect(
            events,
            |it| matches!(it, Event::ConnectFailed { error, .. } if error.kind() == ErrorKind::Connect),
        );
        expect(events, |it| matches!(it, Event::Suspect { node, .. } if *node == address));
        expect(events, |it| matches!(it, Event::Connected { node, .. } if *node == address));
        expect(events, |it| matches!(it, Event::Recovered { node, .. } if *node == address));
    }
    assert!(!client.stats().nodes[0].suspect);

    client.close().done();
    for mut events in listeners.into_iter().chain([client.events()]) {
        while events.next().done().is_some() {}
    }
}

#[test]
fn every_connection_names_the_library_unless_that_is_turned_off() {
    let server = Server::builder().flavour(testkit::Flavour::Valkey91).start();
    let named = format!("lib-name=slotwise lib-ver={}", env!("CARGO_PKG_VERSION"));
    for (protocol, is_on) in
        [(Protocol::Resp2, true), (Protocol::Resp3, true), (Protocol::Resp3, false)]
    {
        let name = unique();
        let client =
            connect(patient(&server.url()).protocol(protocol).client_name(&name).lib_info(is_on));
        let _held = (client.ping().done(), client.lease().done(), client.subscribe("news").done());
        let list = server.run("CLIENT LIST").text();
        let own = list.lines().filter(|line| line.contains(&format!("name={name} ")));
        assert_eq!(Vec::from_iter(own.map(|line| line.contains(&named))), [is_on; 3], "{list}");
    }
}

#[test]
fn an_error_has_its_source_and_becomes_an_io_error() {
    use std::{error::Error as _, io};

    let port = testkit::Port::reserve();
    let error = Client::connect(format!("redis://127.0.0.1:{}", port.number())).done().unwrap_err();
    assert!(error.source().unwrap().is::<io::Error>());
    let error = io::Error::from(error);
    assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    assert_eq!(error.downcast::<Error>().unwrap().outcome(), Outcome::NotExecuted);

    let server = Server::start();
    let error = connect(patient(&server.url())).call::<()>(cmd("GET")).done().unwrap_err();
    assert!(error.source().unwrap().is::<ServerError>());
    assert!(std::panic::catch_unwind(|| error.kind()).is_ok());
}
