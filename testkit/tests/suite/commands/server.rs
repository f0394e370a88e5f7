use super::*;

#[test]
fn a_node_reports_on_itself() {
    everywhere(|c| {
        gives!(c.ping(), ());
        gives!(c.echo::<Bytes>(b"\xff\r\n"), &b"\xff\r\n"[..]);
        assert_recent(c.time().done().unwrap());
        assert_recent(c.lastsave().done().unwrap());
        assert_eq!(c.info().done().unwrap().get("role"), Some("master"));
        let memory = c.info_with(["memory", "cpu"]).done().unwrap();
        assert!(memory.get_int("used_memory").unwrap() > 0 && memory.get("role").is_none());
        c.set("a", vec![0_u8; 5000]).done().unwrap();
        assert!(c.memory_usage("a").done().unwrap().unwrap() > 5000);
        gives!(c.memory_usage_samples("x", 0), None);
    });
}

#[test]
fn every_kind_of_flush_empties_every_primary() {
    everywhere(|c| {
        for flush in 0..4 {
            c.mset([('a', 1), ('b', 2), ('c', 3)]).done().unwrap();
            gives!(c.dbsize(), 3);
            match flush {
                0 => gives!(c.flushdb(), ()),
                1 => gives!(c.flushdb_with(FlushMode::Async), ()),
                2 => gives!(c.flushall(), ()),
                _ => gives!(c.flushall_with(FlushMode::Sync), ()),
            }
            gives!(c.dbsize(), 0);
        }
    });
}

#[test]
fn settings_are_changed_and_read() {
    alone(|c, server| {
        gives!(c.config_set([("maxmemory-samples", 7), ("hz", 11)]), ());
        let settings = c.config_get(["maxmemory-sam*", "hz"]).done().unwrap();
        let expected = BTreeMap::from([("hz", "11"), ("maxmemory-samples", "7")]);
        assert_eq!(BTreeMap::from_iter(settings.iter()), expected);
        gives!(c.config_resetstat(), ());
        assert_eq!(server.calls("config set"), 0);
        gives!(c.config_rewrite(), ());
        let file = std::fs::read_to_string(server.info_field("config_file").unwrap()).unwrap();
        assert!(file.contains("maxmemory-samples 7"));
    });
}

#[test]
fn data_is_saved() {
    alone(|c, server| {
        let is = |name, value| server.info_field(name).as_deref() == Some(value);
        c.incr("a").done().unwrap();
        gives!(c.save(), ());
        assert!(is("rdb_changes_since_last_save", "0"));
        c.incr("a").done().unwrap();
        gives!(c.bgsave(), ());
        wait_until("the snapshot is written", || is("rdb_changes_since_last_save", "0"));
        gives!(c.bgrewriteaof(), ());
        wait_until("the log is rewritten", || is("aof_rewrites", "1"));
    });
}

#[test]
fn slow_commands_are_logged() {
    alone(|c, server| {
        c.ping().done().unwrap();
        server.run("CONFIG SET slowlog-log-slower-than 0");
        c.set("a", 1).done().unwrap();
        server.run("CONFIG SET slowlog-log-slower-than -1");
        let log = c.slowlog_get(100).done().unwrap();
        gives!(c.slowlog_len(), log.len() as u64);
        let set = log.iter().find(|it| it.args == ["SET", "a", "1"]).unwrap();
        assert!(set.client_address.starts_with("127.0.0.1:") && set.duration < PATIENCE);
        assert_recent(set.time);
        gives!(c.slowlog_reset(), ());
        gives!(c.slowlog_len(), 0);
    });
}

#[test]
fn replication_is_awaited_and_described() {
    alone(|c, primary| {
        let replica = Server::builder().replica_of(primary).start();
        replica.wait_for_sync(primary);
        let c = c.lease().done().unwrap();
        c.set("a", 1).done().unwrap();
        gives!(c.wait(1, Wait::Forever), 1);
        gives!(c.wait(2, INSTANT), 1);
        let Role::Primary { offset, replicas, .. } = c.role().done().unwrap() else { panic!() };
        assert_eq!(
            (offset > 0, replicas.len(), &replicas[0].address),
            (true, 1, &replica.addr().into())
        );

        let nowhere = Port::reserve();
        primary.run(format!("REPLICAOF 127.0.0.1 {}", nowhere.number()));
        let Role::Replica { primary, offset, .. } = c.role().done().unwrap() else { panic!() };
        assert_eq!((primary, offset), (nowhere.addr().into(), None));
    });
}

#[test]
fn a_write_is_awaited_on_disk() {
    let syncing = || Server::builder().flavour(Valkey91).durable().config("appendfsync always");
    with(syncing, |c, _| {
        let c = c.lease().done().unwrap();
        c.set("a", 1).done().unwrap();
        gives!(c.waitaof(true, 0, Wait::Forever), (true, 0));
    });
}

#[test]
fn subscribers_are_counted() {
    alone(|c, server| {
        let lines = ["SUBSCRIBE a", "PSUBSCRIBE b*", "SSUBSCRIBE c"];
        let _subscribers = lines.map(|line| {
            let mut connection = server.connection();
            connection.run(line);
            connection
        });
        gives!(c.publish("a", "hello"), 1);
        gives!(c.spublish("c", "hello"), 1);
        gives!(c.pubsub_channels::<char>("*"), ['a']);
        gives!(c.pubsub_shardchannels::<char>("*"), ['c']);
        gives!(c.pubsub_numsub::<char>(['a', 'c']), [('a', 1), ('c', 0)]);
        gives!(c.pubsub_shardnumsub::<char>(['a', 'c']), [('a', 0), ('c', 1)]);
        gives!(c.pubsub_numpat(), 1);
    });
}

#[test]
fn a_clusters_subscribers_are_counted_on_every_node() {
    on_cluster(|c, cluster| {
        let subscribe = |node: &Server, line| {
            let mut connection = node.connection();
            connection.run(line);
            connection
        };
        let mut subscribers = vec![subscribe(&cluster.owner("c"), "SSUBSCRIBE c")];
        subscribers.extend(cluster.nodes().iter().map(|node| subscribe(node, "SUBSCRIBE a")));
        gives!(c.spublish("c", "hello"), 1);
        gives!(c.pubsub_channels::<char>("*"), ['a']);
        gives!(c.pubsub_numsub::<char>(['x', 'a']), [('x', 0), ('a', 3)]);
        gives!(c.pubsub_shardchannels::<char>("*"), ['c']);
        gives!(c.pubsub_shardnumsub::<char>(['a', 'b', 'c']), [('a', 0), ('b', 0), ('c', 1)]);
        drop(subscribers);
        let counts = || c.pubsub_numsub::<char>('a').done().unwrap();
        let sharded = || c.pubsub_shardchannels::<char>("*").done().unwrap();
        wait_until("they have gone", || counts() == [('a', 0)] && sharded().is_empty());
    });
}

#[test]
fn a_clusters_settings_and_logs_span_every_node() {
    on_cluster(|c, cluster| {
        gives!(c.config_set([("slowlog-log-slower-than", 0)]), ());
        c.mset([('a', 1), ('b', 2), ('c', 3)]).done().unwrap();
        gives!(c.config_set([("slowlog-log-slower-than", -1)]), ());
        let log = c.slowlog_get(1000).done().unwrap();
        assert_eq!(log.iter().filter(|it| it.args[0] == "MSET").count(), cluster.nodes().len());
        gives!(c.slowlog_len(), log.len() as u64);
        gives!(c.slowlog_reset(), ());
        gives!(c.slowlog_len(), 0);
    });
}

#[test]
fn a_command_outside_the_table_is_routed_as_its_server_describes_it() {
    let renamed = ["INCR BUMP", "ZUNIONSTORE MERGE", "XREAD FOLLOW", "OBJECT THING"];
    let rename = |builder: Builder<_>, names| builder.config(format!("rename-command {names}"));
    let cluster = renamed.into_iter().fold(Cluster::builder(3, 0), rename).start();
    connected(&cluster.url(), |c| {
        c.flushall().done().unwrap();
        for key in ["a", "b", "c"] {
            let other = format!("{{{key}}}2");
            gives!(c.call::<i64>(cmd("bump").arg(key)), 1);
            gives!(c.call::<String>(cmd("THING").arg("ENCODING").arg(key)), "int");
            gives!(c.call::<i64>(cmd("MERGE").args((&other, 1, &other, "WEIGHTS", 2))), 0);
            gives!(c.call::<Value>(cmd("FOLLOW").args(("STREAMS", &other, 0))), Value::Null);
        }
        assert_eq!(cluster.errors("MOVED"), 0);
    });
}

#[test]
fn a_cluster_is_described() {
    on_cluster(|c, cluster| {
        assert_eq!(c.cluster_info().done().unwrap().get_int("cluster_size"), Some(3));
        let ids: Vec<_> = cluster.nodes().iter().map(|node| cluster.id_of(node)).collect();
        assert!(ids.contains(&c.cluster_myid().done().unwrap()));
        let nodes = c.cluster_nodes().done().unwrap();
        assert!(ids.iter().all(|id| nodes.contains(id)));

        let slot = crate::slotwise::Slot::new(slot_of("b")).unwrap();
        let shards = c.cluster_shards().done().unwrap();
        let shard = shards.iter().find(|it| it.slots.iter().any(|it| it.contains(&slot))).unwrap();
        let (node, owner) = (&shard.nodes[0], cluster.owner("b"));
        assert_eq!((&node.id, node.port), (&cluster.id_of(&owner), Some(owner.port())));
        assert_eq!((node.is_primary, &*node.health, &node.hostname), (true, "online", &None));

        c.mset([("a", 1), ("b", 2), ("{b}2", 3)]).done().unwrap();
        gives!(c.cluster_keyslot("b"), slot);
        gives!(c.cluster_countkeysinslot(slot), 2);
        assert_eq!(sorted(c.cluster_getkeysinslot::<String>(slot, 9).done()), ["b", "{b}2"]);
    });
}

#[test]
fn a_shard_has_an_id() {
    let cluster = Cluster::builder(1, 0).flavour(Valkey91).start();
    connected(&cluster.url(), |c| {
        gives!(c.cluster_myshardid(), cluster.node(0).run("CLUSTER MYSHARDID").text());
    });
}
