//! Commands for every primary or every node, while the members change.

use slotwise_core::Commands;
use slotwise_core::config::Credentials;
use slotwise_core::sim::{Node, Partition, Sim};

use crate::{line, ms, on_cluster, play, secs};

#[test]
fn a_fan_out_reaches_a_new_primary_that_is_importing_its_first_slot() {
    on_cluster(async |sim, client| {
        client.call::<()>(line("MSET {b}moved 1 {b}stayed 1")).await?;
        let migration = sim.add_primary().import("{b}");
        migration.move_key("{b}moved");
        sim.settle().await;

        assert_eq!(client.call::<i64>(line("DBSIZE")).await?, 2);
        assert_eq!(client.call::<Vec<String>>(line("KEYS *")).await?.len(), 2);
        client.call::<()>(line("FLUSHALL")).await?;
        assert_eq!(client.get::<i64>("{b}moved").await?, None);
        Ok(())
    });
}

#[test]
fn a_command_for_every_node_reaches_a_primary_with_no_slots() {
    on_cluster(async |sim, client| {
        sim.add_primary();
        sim.settle().await;

        let command = line("ACL DELUSER visitor");
        client.call::<()>(command.clone()).await?;
        assert_eq!(Vec::from_iter(sim.nodes().iter().map(|node| node.executed(&command))), [1; 7]);
        Ok(())
    });
}

#[test]
fn a_command_for_every_node_works_soon_after_the_cluster_drops_a_dead_replica() {
    on_cluster(async |sim, client| {
        sim.nodes()[5].crash();
        sim.sleep(secs(3)).await;

        let command = line("SCRIPT LOAD").arg("return 1");
        client.call::<()>(command.clone()).await?;
        assert_eq!(sim.executed(&command), 5);
        Ok(())
    });
}

#[test]
fn a_command_for_every_node_does_not_run_twice_on_a_replica_that_is_promoted() {
    for stage in
        [(|seed| Sim::cluster(seed, 3, 1)) as fn(u64) -> Sim, |seed| Sim::sentinel(seed, 1)]
    {
        play(stage, async |sim, client| {
            let primary = sim.owner("n");
            let (replica, command) = (primary.replicas().remove(0), line("ACL DELUSER visitor"));
            client.incr("n").await?;
            primary.crash();

            assert!(client.call::<()>(command.clone()).await.is_err());
            assert_eq!(replica.executed(&command), 1);
            Ok(())
        });
    }
}

#[test]
fn a_command_for_every_node_needs_a_sentinel_only_for_a_replica_that_is_not_known() {
    play(
        |seed| Sim::sentinel(seed, 1),
        async |sim, client| {
            let command = line("ACL DELUSER visitor");
            sim.sentinels().iter().for_each(|it| it.partition(Partition::Clients));
            client.call::<()>(command.clone()).await?;
            assert_eq!(sim.executed(&command), 2);

            let replica = sim.owner("n").add_replica();
            sim.settle().await;
            assert!(client.call::<()>(command.clone()).await.is_err());
            sim.sentinels().iter().for_each(Node::heal);
            client.call::<()>(command.clone()).await?;
            assert_eq!((sim.executed(&command), replica.executed(&command)), (5, 1));
            Ok(())
        },
    );
}

#[test]
fn a_command_for_every_node_outlasts_lapsed_authentication_and_a_primarys_restart() {
    on_cluster(async |sim, _| {
        let client = sim.connect(sim.config().credentials(Credentials::new("app", "pw"))).await?;
        let command = line("ACL DELUSER visitor");
        client.call::<()>(command.clone()).await?;
        sim.nodes().iter().for_each(Node::expire_auth);
        client.call::<()>(command.clone()).await?;

        let (primary, clock) = (sim.owner("n"), sim.clone());
        primary.crash();
        sim.sleep(ms(10)).await;
        sim.spawn(async move {
            clock.sleep(ms(200)).await;
            primary.restart(ms(0));
        });
        client.call::<()>(command.clone()).await?;
        assert_eq!(Vec::from_iter(sim.nodes().iter().map(|node| node.executed(&command))), [3; 6]);
        Ok(())
    });
}
