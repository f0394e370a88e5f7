//! Commands that concern every node.

use std::collections::BTreeSet;

use super::prelude::*;

#[test]
fn commands_about_the_whole_keyspace_cover_every_primary() {
    let cluster = private_cluster();
    for protocol in PROTOCOLS {
        let client = connect(patient(&cluster.url()).protocol(protocol));
        assert_eq!(client.randomkey::<String>().done().unwrap(), None);
        let only = cluster.key_on(&cluster.node(2), "key");
        client.set(&only, 1).done().unwrap();
        assert_eq!(client.randomkey::<String>().done().unwrap().as_ref(), Some(&only));

        let keys: BTreeSet<_> = (0..100).map(|n| format!("key:{n}")).chain([only]).collect();
        client.mset(keys.iter().zip(0..)).done().unwrap();
        assert_eq!(client.dbsize().done().unwrap(), keys.len() as u64);
        let listed = client.keys::<String>("key:*").done().unwrap();
        assert_eq!((listed.len(), BTreeSet::from_iter(listed)), (keys.len(), keys));

        let node = cluster.node(1);
        let own = client.on(&address_of(&node)).dbsize().done().unwrap();
        assert_eq!(own as i64, node.run("DBSIZE").int());

        let mut batch = Pipeline::new();
        batch.flushall();
        batch.set("after", 1);
        let size = batch.dbsize();
        assert_eq!(client.run(batch).done().unwrap().take(size).unwrap(), 1);
        client.flushall().done().unwrap();
        assert!(cluster.run_everywhere("DBSIZE").iter().all(|size| size.int() == 0));
    }
}

#[test]
fn a_script_is_loaded_on_replicas_too_and_exists_only_if_every_primary_has_it() {
    let cluster = shared_cluster();
    for protocol in PROTOCOLS {
        let client = connect(patient(&cluster.url()).protocol(protocol));
        let script = Script::new(format!("return '{}'", unique()));
        client.on(&address_of(&cluster.node(0))).script_load(&script).done().unwrap();
        assert_eq!(client.script_exists(script.sha1()).done().unwrap(), [false]);

        client.script_load(&script).done().unwrap();
        assert_eq!(client.script_exists(script.sha1()).done().unwrap(), [true]);
        let found = cluster.run_everywhere(format!("SCRIPT EXISTS {}", script.sha1()));
        assert!(found.iter().all(|reply| reply.items()[0].int() == 1));
    }
}

#[test]
fn subscribers_are_counted_over_all_nodes() {
    let cluster = shared_cluster();
    for protocol in PROTOCOLS {
        let (client, name) = (connect(patient(&cluster.url()).protocol(protocol)), unique());
        let _listeners = [0, 1, 4].map(|index| {
            let mut connection = cluster.node(index).connection();
            connection.run(format!("SUBSCRIBE {name}"));
            connection
        });
        let counts = client.pubsub_numsub::<String>([&name, "unheard"]).done().unwrap();
        assert_eq!(counts, [(name.clone(), 3), ("unheard".into(), 0)]);
        assert_eq!(client.pubsub_channels::<String>(&name).done().unwrap(), [name]);
    }
}

#[test]
fn a_fan_out_that_fails_on_one_node_names_it_and_gives_no_partial_answer() {
    let cluster = private_cluster();
    cluster.run_everywhere("ACL SETUSER counter reset on >pw ~* +@all");
    cluster.node(1).run("ACL SETUSER counter -dbsize");
    let counter = config::Credentials::new("counter", "pw");
    let client = connect(patient(&cluster.url()).credentials(counter));

    let error = client.dbsize().done().unwrap_err();
    assert_eq!((error.code(), error.node()), (Some("NOPERM"), Some(&address_of(&cluster.node(1)))));
    assert!(error.to_string().contains("1 of 3 nodes"), "{error}");

    let each = client.broadcast::<u64>(Nodes::Primaries, cmd("DBSIZE")).done().unwrap();
    assert_eq!(each.len(), 3);
    for (node, result) in each {
        assert_eq!(result.ok(), (node != address_of(&cluster.node(1))).then_some(0));
    }
}

#[test]
fn broadcast_pairs_each_chosen_node_with_its_own_reply() {
    let cluster = shared_cluster();
    let client = connect(patient(&cluster.url()).lazy(true));
    for (which, servers) in [
        (Nodes::Primaries, cluster.primaries()),
        (Nodes::Replicas, cluster.replicas()),
        (Nodes::All, cluster.nodes()),
    ] {
        let replies = client.broadcast::<String>(which, line("CLUSTER MYID")).done().unwrap();
        let replies: BTreeSet<_> = replies.into_iter().map(|(at, id)| (at, id.unwrap())).collect();
        assert_eq!(replies, servers.iter().map(|it| (address_of(it), cluster.id_of(it))).collect());
        let nodes = BTreeSet::from_iter(client.nodes(which));
        assert_eq!(nodes, servers.iter().map(address_of).collect());
    }
}

#[test]
fn a_single_server_is_a_deployment_of_one_node() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    assert_eq!(client.nodes(Nodes::All), [address_of(&server)]);
    let replies = client.broadcast::<String>(Nodes::All, cmd("PING")).done().unwrap();
    assert!(matches!(&replies[..], [(_, Ok(pong))] if pong == "PONG"));
    assert!(client.broadcast::<()>(Nodes::Replicas, cmd("PING")).done().unwrap().is_empty());
}

#[test]
fn a_random_key_may_come_from_any_primary() {
    let cluster = private_cluster();
    let client = connect(patient(&cluster.url()));
    let keys = BTreeSet::from_iter(cluster.primaries().iter().map(|it| cluster.key_on(it, "key")));
    client.mset(keys.iter().zip(0..)).done().unwrap();
    let drawn = (0..100).map(|_| client.randomkey::<String>().done().unwrap().unwrap());
    assert_eq!(BTreeSet::from_iter(drawn), keys);
}

#[test]
fn reading_from_replicas_moves_neither_a_fan_out_nor_a_cursor_off_the_primaries() {
    let cluster = Cluster::builder(1, 1).node_timeout(PATIENCE).start();
    let client = connect(patient(&cluster.url()).read_from(config::ReadFrom::PreferReplicas));
    let _subscription = client.subscribe("news").done().unwrap();
    let counts: Vec<(String, u64)> = client.call(line("PUBSUB NUMSUB news")).done().unwrap();
    assert_eq!(counts, [("news".into(), 1)]);

    client.call::<()>(line("SSCAN set 0")).done().unwrap();
    assert_eq!(cluster.node(0).calls("sscan"), 1);
}
