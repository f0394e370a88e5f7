//! Finding the slot map when the nodes that are asked for it are silent or wrong.

use slotwise_core::sim::{Node, Partition, Sim, Stranger};
use slotwise_core::{Commands, Config, Options};

use crate::{await_write, line, ms, on_cluster, play, secs};

#[test]
fn a_refresh_does_not_wait_on_a_frozen_node_or_on_the_seed_that_leads_to_it() {
    play(
        |seed| Sim::cluster(seed, 3, 0),
        async |sim, client| {
            client.incr("{b}n").await?;
            client.incr("{c}n").await?;
            sim.owner("{c}").crash();
            sim.owner("{c}").change_address();
            sim.owner("{c}").restart(ms(0));
            sim.owner("{b}").freeze();

            await_write(sim, client, "{c}n", secs(3)).await;
            Ok(())
        },
    );
}

#[test]
fn a_refresh_that_is_given_up_just_after_it_asked_leaves_a_gap_before_the_next() {
    on_cluster(async |sim, _| {
        let client = sim.connect(sim.config().refresh_interval(ms(100))).await?;
        client.incr("{a}n").await?;
        // A question to this node waits behind the upload, until just before the node is suspect.
        let node = sim.owner("{a}");
        node.partition(Partition::Clients);
        let calls = [line("GET {a}n"), line("SET {a}big").arg(vec![0_u8; 300 << 10])];
        sim.spawn(async move { client.run(calls.into_iter().collect()).await.is_ok() });
        sim.sleep(ms(980)).await;
        let before = sim.sent(&line("CLUSTER SLOTS"));
        node.heal();
        node.partition(Partition::Replies);

        sim.sleep(ms(100)).await;
        assert!(sim.sent(&line("CLUSTER SLOTS")) - before <= 1);
        Ok(())
    });
}

#[test]
fn a_seed_leads_past_a_cut_off_primary_that_knows_only_old_addresses() {
    on_cluster(async |sim, client| {
        client.incr("{a}n").await?;
        let primary = sim.owner("{a}");
        primary.partition(Partition::Peers);
        sim.nodes().iter().filter(|&node| *node != primary).for_each(Node::change_address);
        sim.sleep(secs(3)).await;

        await_write(sim, client, "{a}n", secs(2)).await;
        Ok(())
    });
}

#[test]
fn messages_leave_a_cut_off_primary_once_it_has_refused_a_key() {
    on_cluster(async |sim, client| {
        let publish = line("SPUBLISH {a}news hi");
        client.call::<i64>(publish.clone()).await?;
        sim.owner("{a}").partition(Partition::Peers);
        sim.sleep(secs(5)).await;
        let mut news = sim.connect(sim.config()).await?.ssubscribe("{a}news").await?;

        client.get::<i64>("{a}n").await?;
        client.call::<i64>(publish).await?;
        assert!(sim.timeout(ms(50), news.next()).await.is_some());
        Ok(())
    });
}

#[test]
fn a_cut_off_primary_that_names_itself_is_not_believed_once_its_successor_is_known() {
    on_cluster(async |sim, _| {
        // Its seed leads to the primary that will be cut off.
        let client = sim.connect("redis://node0.sim").await?;
        client.incr("{b}n").await?;
        sim.owner("{b}").partition(Partition::Peers);
        sim.sleep(ms(10)).await;
        sim.settle().await;
        await_write(sim, &client, "{b}n", secs(4)).await;

        // Trouble with another shard sends the client back to its seed.
        let (successor, question) = (sim.owner("{b}").address(), line("CLUSTER SLOTS"));
        sim.owner("{a}").partition(Partition::Clients);
        let (caller, views) = (client.clone(), sim.executed(&question));
        sim.spawn(async move { caller.incr("{a}n").await });
        while sim.executed(&question) < views + 6 {
            assert!(client.shards().iter().any(|shard| *shard.primary() == successor));
            sim.sleep(ms(10)).await;
        }
        Ok(())
    });
}

#[test]
fn a_replaced_primary_that_is_promoted_again_unseen_is_believed() {
    let outages: [fn(&Node); 2] = [Node::crash, |node| node.partition(Partition::Everyone)];
    for outage in outages {
        on_cluster(async |sim, client| {
            client.incr("n").await?;
            let first = sim.owner("n");
            outage(&first);
            await_write(sim, client, "n", secs(10)).await;
            sim.sleep(secs(2)).await;

            // Its successor never hears that it is back, and so neither lists it nor redirects to it.
            sim.owner("n").delay_gossip(secs(60));
            first.heal();
            first.restart(ms(0));
            sim.sleep(secs(2)).await;
            sim.owner("n").partition(Partition::Peers);
            sim.settle().await;
            assert!(first.is_primary());

            await_write(sim, client, "n", secs(15)).await;
            Ok(())
        });
    }
}

#[test]
fn a_client_that_only_publishes_leaves_a_cut_off_primary_within_its_refresh_interval() {
    on_cluster(async |sim, _| {
        let publisher = sim.connect(sim.config().refresh_interval(secs(5))).await?;
        let publish = line("SPUBLISH {a}news hi");
        publisher.call::<i64>(publish.clone()).await?;
        sim.owner("{a}").partition(Partition::Peers);
        sim.sleep(secs(10)).await;

        let mut news = sim.connect(sim.config()).await?.ssubscribe("{a}news").await?;
        publisher.call::<i64>(publish).await?;
        assert!(sim.timeout(ms(50), news.next()).await.is_some());
        Ok(())
    });
}

#[test]
fn a_cut_off_primary_that_was_believed_in_its_successors_outage_is_left_when_it_refuses() {
    on_cluster(async |sim, _| {
        let client = sim.connect("redis://node0.sim").await?;
        sim.owner("{b}").partition(Partition::Peers);
        sim.sleep(ms(10)).await;
        sim.settle().await;
        await_write(sim, &client, "{b}n", secs(4)).await;

        // The slot moves on to a node that the cut-off primary does not know.
        sim.add_primary().import("{b}").finish();
        sim.settle().await;
        client.incr("{b}m").await?;

        // With its owner silent, the slot goes to whichever node a map names.
        let (successor, caller) = (sim.owner("{b}"), client.clone());
        successor.partition(Partition::Clients);
        sim.spawn(async move { caller.incr("{b}n").await });
        while client.shards().iter().any(|shard| *shard.primary() == successor.address()) {
            assert!(sim.elapsed() < secs(60), "the seed was never asked");
            sim.sleep(ms(10)).await;
        }
        successor.heal();
        await_write(sim, &client, "{b}n", ms(1500)).await;
        Ok(())
    });
}

#[test]
fn a_cluster_whose_nodes_have_all_been_replaced_is_followed_from_one_that_was_reset() {
    play(
        |seed| Sim::cluster(seed, 1, 0),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            // A primary that cannot confirm a write is not asked for the slot map.
            let replicated = client.with(Options::new().wait_replicas(1).timeout(ms(300)));
            assert!(replicated.incr("n").await.is_err());
            let old = sim.owner("n");
            sim.add_primary();
            old.reset();

            await_write(sim, &client, "n", secs(3)).await;
            Ok(())
        },
    );
}

#[test]
fn a_seeds_other_addresses_are_tried_when_its_first_leads_to_a_node_that_is_cut_off() {
    on_cluster(async |sim, _| {
        let client = sim.connect("redis://seed.sim").await?;
        client.incr("{b}n").await?;
        sim.nodes()[0].partition(Partition::Peers);
        sim.nodes()[1..].iter().for_each(Node::change_address);
        await_write(sim, &client, "{c}n", secs(10)).await;
        Ok(())
    });
}

#[test]
fn a_cluster_whose_members_have_all_been_replaced_is_followed_once_most_primaries_have_said_so() {
    play(
        |seed| Sim::cluster(seed, 7, 1),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            client.incr("n").await?;
            let old = sim.nodes();
            sim.add_primary();
            old.iter().rev().for_each(Node::reset);
            await_write(sim, &client, "n", secs(5)).await;
            Ok(())
        },
    );
}

#[test]
fn a_seeds_stray_address_is_not_followed_while_another_leads_to_the_known_cluster() {
    on_cluster(async |sim, _| {
        let stranger = sim.add_primary().lose_address_to(Stranger::ClusterNode);
        let addresses = [sim.owner("{a}"), stranger.clone()]
            .map(|node| node.address().to_string().parse().unwrap());
        let config = Config::from_url("redis://cluster.test")?
            .resolver(move |_, _| std::future::ready(Ok(addresses.to_vec())));
        let client = sim.connect(config).await?;
        ["{b}", "{c}"].iter().for_each(|tag| sim.owner(tag).partition(Partition::Clients));
        for tag in ["{b}", "{c}"].into_iter().cycle().take(8) {
            assert!(client.incr(tag).await.is_err());
        }
        assert_eq!(stranger.executed(&line("INCR")), 0);
        Ok(())
    });
}

#[test]
fn a_replica_that_was_reset_is_not_asked_over_and_over_in_place_of_its_primary() {
    play(
        |seed| Sim::cluster(seed, 1, 1),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            // A primary that cannot confirm a write has its replica asked for its role.
            let replicated = client.with(Options::new().wait_replicas(2).timeout(ms(300)));
            assert!(replicated.incr("n").await.is_err());
            let old = sim.nodes();
            sim.add_primary();
            old.iter().rev().for_each(Node::reset);
            await_write(sim, &client, "n", secs(3)).await;
            Ok(())
        },
    );
}
