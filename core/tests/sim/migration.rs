//! Slots that move, and clusters that grow and shrink.

use slotwise_core::command::ScanOptions;
use slotwise_core::{Commands, Pipeline, Transaction, Value};

use crate::{line, ms, on_cluster, secs};

#[test]
fn a_key_that_has_moved_is_followed_without_changing_the_slots_owner() {
    on_cluster(async |sim, client| {
        client.call::<()>(line("MSET {b}moved 1 {b}stayed 1")).await?;
        let migration = sim.nodes()[1].import("{b}");
        migration.move_key("{b}moved");

        assert_eq!(client.incr("{b}moved").await?, 2);
        assert_eq!(client.incr("{b}stayed").await?, 2);
        assert_eq!(sim.sent(&line("INCR {b}stayed")), 1);
        migration.finish();
        Ok(())
    });
}

#[test]
fn a_pipeline_keeps_its_order_while_its_slot_moves_back_and_forth() {
    on_cluster(async |sim, client| {
        let shuffle = sim.clone();
        sim.spawn(async move {
            for target in [1, 0, 2, 0, 1] {
                let migration = shuffle.nodes()[target].import("{b}");
                shuffle.sleep(ms(2)).await;
                migration.finish();
            }
        });
        for round in 0..10 {
            let pushes = (0..20).map(|n| line("RPUSH {b}list").arg(20 * round + n));
            client.run(pushes.collect::<Pipeline>()).await?.check()?;
        }
        let list: Vec<i64> = client.call(line("LRANGE {b}list 0 -1")).await?;
        assert_eq!(list, Vec::from_iter(0..200));
        Ok(())
    });
}

#[test]
fn a_transaction_whose_keys_are_split_waits_until_they_are_together() {
    on_cluster(async |sim, client| {
        client.call::<()>(line("MSET {b}x 1 {b}y 1")).await?;
        let migration = sim.nodes()[1].import("{b}");
        migration.move_key("{b}x");
        let pause = sim.sleep(secs(1));
        sim.spawn(async move {
            pause.await;
            migration.finish();
        });

        let transaction: Transaction = [line("INCR {b}x"), line("INCR {b}y")].into_iter().collect();
        client.exec(transaction).await?.check()?;
        assert_eq!(client.call::<Vec<i64>>(line("MGET {b}x {b}y")).await?, [2, 2]);
        Ok(())
    });
}

#[test]
fn a_crowd_of_redirects_costs_one_refresh() {
    on_cluster(async |sim, client| {
        client.incr("{b}n").await?;
        let before = sim.sent(&line("CLUSTER SLOTS"));
        sim.nodes()[1].import("{b}").finish();
        let incr = |_| {
            let client = client.clone();
            sim.spawn(async move { client.incr("{b}n").await })
        };
        for call in Vec::from_iter((0..200).map(incr)) {
            call.await?;
        }
        sim.sleep(secs(5)).await;

        assert_eq!(sim.executed(&line("INCR {b}n")), 201);
        assert_eq!(sim.sent(&line("CLUSTER SLOTS")) - before, 1);
        Ok(())
    });
}

#[test]
fn a_subscriber_follows_its_slot_and_is_told_of_the_gap() {
    on_cluster(async |sim, client| {
        let mut news = client.ssubscribe("{b}news").await?;
        sim.nodes()[1].import("{b}").finish();
        assert!(news.next().await.unwrap().is_err());

        sim.sleep(secs(1)).await;
        client.call::<Value>(line("SPUBLISH {b}news moved")).await?;
        assert_eq!(news.next().await.unwrap().unwrap().payload(), "moved");
        Ok(())
    });
}

#[test]
fn a_blocked_pop_follows_its_slot() {
    on_cluster(async |sim, client| {
        let worker = client.clone();
        let pop =
            sim.spawn(async move { worker.call::<Vec<String>>(line("BLPOP {b}jobs 0")).await });
        sim.sleep(ms(100)).await;
        sim.nodes()[1].import("{b}").finish();

        client.call::<()>(line("RPUSH {b}jobs one")).await?;
        assert_eq!(pop.await?, ["{b}jobs", "one"]);
        Ok(())
    });
}

#[test]
fn a_key_is_followed_to_a_new_node_and_back_when_that_is_removed() {
    on_cluster(async |sim, client| {
        client.incr("n").await?;
        let newcomer = sim.add_primary();
        newcomer.import("n").finish();
        assert_eq!(client.incr("n").await?, 2);

        newcomer.remove();
        sim.sleep(ms(10)).await;
        assert_eq!(client.incr("n").await?, 3);
        Ok(())
    });
}

#[test]
fn a_scan_finds_a_key_whose_slot_moves_on_and_starts_back() {
    on_cluster(async |sim, client| {
        client.call::<()>(line("MSET {b}stayed 1 {b}moved 1")).await?;
        let migration = sim.nodes()[1].import("{b}");
        migration.move_key("{b}moved");
        let mut scan = client.scan::<String>(ScanOptions::new());
        assert_eq!(scan.next().await.unwrap()?, "{b}stayed");

        // The node that the scan will turn to is importing the slot again, but has none of it.
        migration.finish();
        sim.nodes()[2].import("{b}").finish();
        let _unfinished = sim.nodes()[1].import("{b}");
        let mut found = Vec::new();
        while let Some(key) = scan.next().await {
            found.push(key?);
        }
        assert!(found.contains(&"{b}moved".into()), "{found:?}");
        Ok(())
    });
}

#[test]
fn a_value_that_was_read_by_following_an_ask_is_not_cached() {
    on_cluster(async |sim, writer| {
        let reader = sim.connect("redis://seed.sim?cache=true").await?;
        writer.call::<()>(line("SET {b}x old")).await?;
        let target = &sim.nodes()[1];
        let migration = target.import("{b}");
        migration.move_key("{b}x");
        assert_eq!(reader.call::<String>(line("GET {b}x")).await?, "old");

        target.kill_connections();
        sim.sleep(ms(50)).await;
        writer.call::<()>(line("SET {b}x new")).await?;
        assert_eq!(reader.call::<String>(line("GET {b}x")).await?, "new");
        migration.finish();
        Ok(())
    });
}
