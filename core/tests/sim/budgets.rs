//! What the client's remedies cost a server, with default settings.

use slotwise_core::{Bytes, Commands, Options};

use super::*;

fn connections_made(sim: &Sim) -> usize {
    sim.sent(&line("HELLO"))
}

#[test]
fn a_crowd_of_large_reads_runs_few_of_them_twice() {
    play(Sim::server, async |sim, client| {
        for key in 0..60 {
            sim.connect(sim.config()).await?.set(key, vec![0_u8; 100 << 10]).await?;
        }
        sim.limit_bandwidth(3 << 20);
        let patient = client.with(Options::new().timeout(secs(30)));
        let read = |key| {
            let client = patient.clone();
            sim.spawn(async move { client.get::<Bytes>(key).await })
        };
        for read in Vec::from_iter((0..60).map(read)) {
            assert_eq!(read.await?.unwrap().len(), 100 << 10);
        }
        assert!((61..=70).contains(&sim.sent(&line("GET"))), "{}", sim.sent(&line("GET")));
        Ok(())
    });
}

#[test]
fn a_client_that_writes_once_a_second_opens_few_connections_in_a_long_pause() {
    for phase in (0..1000).step_by(250) {
        play(Sim::server, async |sim, client| {
            let (node, before) = (sim.owner("n"), connections_made(sim));
            node.pause_writes(secs(10));
            let end = sim.elapsed() + secs(10);
            sim.sleep(ms(phase)).await;
            for _ in 0..10 {
                let client = client.clone();
                sim.spawn(async move { client.incr("n").await });
                sim.sleep(secs(1).min(end.saturating_sub(sim.elapsed()))).await;
            }
            sim.timeout(ms(50), client.incr("n")).await.expect("it has not recovered")?;
            assert!(connections_made(sim) - before <= 3, "{}", connections_made(sim) - before);
            Ok(())
        });
    }
}

#[test]
fn a_pause_with_long_deadlines_stays_within_twelve_connections() {
    play(
        |seed| Sim::sentinel(seed, 1),
        async |sim, client| {
            let writer = client.with(Options::new().wait_replicas(1).timeout(secs(30)));
            writer.incr("n").await?;
            sim.owner("n").pause_writes(secs(25));
            let mut writes = Vec::new();
            for _ in 0..50 {
                let writer = writer.clone();
                writes.push(sim.spawn(async move { writer.incr("n").await }));
                sim.sleep(ms(500)).await;
                assert!(client.stats().nodes.iter().all(|node| node.connections <= 12));
            }
            for write in writes {
                write.await?;
            }
            assert_eq!(client.get::<i32>("n").await?, Some(51));
            Ok(())
        },
    );
}

#[test]
fn a_read_with_a_long_deadline_is_answered_when_an_outage_ends() {
    play(Sim::server, async |sim, client| {
        client.incr("n").await?;
        let (reader, clock) = (client.with(Options::new().timeout(secs(25))), sim.clone());
        let read = sim.spawn(async move {
            clock.sleep(ms(1)).await;
            reader.get::<i32>("n").await
        });
        sim.owner("n").outage(secs(7)).await;
        assert_eq!(sim.timeout(ms(600), read).await.expect("it still waits")?, Some(1));
        Ok(())
    });
}

#[test]
fn a_lane_that_closes_takes_only_its_own_entries_from_the_cache() {
    play(Sim::server, async |sim, other| {
        let cache = slotwise_core::config::Cache::new().max_age(secs(60));
        let client = sim.connect(sim.config().cache(cache)).await?;
        sim.limit_bandwidth(50 << 20);
        for _ in 0..2 {
            other.set("value", vec![0_u8; 100 << 10]).await?;
            sim.sleep(ms(10)).await;
            client.get::<Bytes>("value").await?;
        }
        client.get::<i32>("small").await?;
        assert_eq!(client.stats().nodes[0].connections, 2);
        sim.sleep(secs(11)).await;
        assert_eq!(client.stats().nodes[0].connections, 1);
        client.get::<i32>("small").await?;
        client.get::<Bytes>("value").await?;
        assert_eq!([line("GET small"), line("GET value")].map(|it| sim.sent(&it)), [1, 3]);
        Ok(())
    });
}

#[test]
fn a_subscription_that_is_slow_to_be_confirmed_again_has_one_gap() {
    play(Sim::server, async |sim, _| {
        let client = sim.connect(sim.config().silence_timeout(secs(5))).await?;
        let (mut news, node) = (client.subscribe("news").await?, sim.owner("news"));
        node.kill_connections();
        let end = sim.elapsed() + secs(1);
        while sim.sent(&line("SUBSCRIBE")) < 2 {
            assert!(sim.elapsed() < end, "it has not subscribed again");
            sim.sleep(Duration::from_micros(20)).await;
        }
        node.freeze();
        sim.sleep(secs(4)).await;
        node.thaw();
        sim.sleep(secs(1)).await;
        client.publish("news", "hi").await?;
        assert!(news.next().await.unwrap().is_err());
        assert_eq!(news.next().await.unwrap().unwrap().payload(), "hi");
        assert_eq!(sim.sent(&line("SUBSCRIBE")), 2);
        Ok(())
    });
}
