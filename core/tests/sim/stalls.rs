//! How soon service returns, with default settings.

use slotwise_core::command::Wait;
use slotwise_core::config::Pool;
use slotwise_core::sim::{Node, Partition, Task};
use slotwise_core::{Commands, Options};

use super::*;

fn on_server(story: impl AsyncFn(&Sim, &Client) -> Result<(), Error>) {
    play(Sim::server, story);
}

/// Starts an endless pop, which ends with its job.
fn pop(sim: &Sim, client: &Client, list: &'static str) -> Task<Result<Option<String>, Error>> {
    let client = client.clone();
    sim.spawn(async move { Ok(client.blpop(list, Wait::Forever).await?.map(|(_, job)| job)) })
}

#[test]
fn a_read_on_a_dropped_flow_succeeds_within_a_second_and_a_half() {
    for stage in [
        Sim::server as fn(u64) -> Sim,
        |seed| Sim::cluster(seed, 3, 1),
        |seed| Sim::sentinel(seed, 1),
    ] {
        play(stage, async |sim, client| {
            client.incr("n").await?;
            sim.owner("n").sever_last_connection();
            assert_eq!(sim.timeout(ms(1500), client.get::<i32>("n")).await.unwrap()?, Some(1));
            Ok(())
        });
    }
}

#[test]
fn service_returns_within_600_ms_of_an_outage_of_any_length() {
    for length in (1500..9000).step_by(700) {
        on_cluster(async |sim, client| {
            client.incr("n").await?;
            let (busy, clock) = (client.clone(), sim.clone());
            sim.spawn(async move {
                while clock.elapsed() < secs(10) {
                    let _ = clock.timeout(ms(100), busy.incr("n")).await;
                    clock.sleep(ms(1)).await;
                }
            });
            sim.owner("n").outage(ms(length)).await;
            sim.timeout(ms(600), client.get::<i32>("n")).await.unwrap()?;
            sim.timeout(ms(50), client.lease_for("n")).await.unwrap()?;
            Ok(())
        });
    }
}

#[test]
fn a_node_that_is_only_busy_is_dialled_once_for_each_connect_timeout() {
    on_server(async |sim, client| {
        let (before, node) = (sim.sent(&line("HELLO")), sim.owner("n"));
        node.freeze();
        let write = sim.spawn({
            let client = client.clone();
            async move { client.incr("n").await }
        });
        sim.sleep(ms(4500)).await;
        node.thaw();
        assert_eq!(write.await?, 1);
        assert_eq!(sim.sent(&line("HELLO")) - before, 2);
        Ok(())
    });
}

#[test]
fn an_idle_worker_on_a_dropped_flow_takes_a_job_that_comes_five_seconds_later() {
    for sever in [Node::sever_connections, Node::sever_last_connection] {
        on_server(async |sim, client| {
            let (clock, worker) = (sim.clone(), client.clone());
            let job = sim.spawn(async move {
                let lost = pop(&clock, &worker, "jobs").await;
                assert_eq!(failure(lost), (ErrorKind::ConnectionLost, Outcome::Unknown));
                pop(&clock, &worker, "jobs").await
            });
            sim.sleep(ms(1500)).await;
            sever(&sim.owner("jobs"));
            sim.sleep(secs(5)).await;
            sim.connect(sim.config()).await?.rpush("jobs", "job").await?;
            assert_eq!(sim.timeout(ms(100), job).await.expect("the job is lost")?.unwrap(), "job");
            Ok(())
        });
    }
}

#[test]
fn a_pop_whose_job_was_sent_down_a_dead_path_is_not_left_to_keepalive() {
    on_server(async |sim, client| {
        let (node, busy) = (sim.owner("jobs"), client.clone());
        node.sever_connections();
        sim.spawn(async move { busy.incr("n").await });
        sim.sleep(ms(500)).await;
        let served = pop(sim, client, "jobs");
        sim.sleep(ms(100)).await;
        node.sever_last_connection();
        sim.connect(sim.config()).await?.rpush("jobs", "job").await?;

        let ended = sim.timeout(ms(4000), served).await.expect("it is still blocked");
        assert_eq!(failure(ended), (ErrorKind::ConnectionLost, Outcome::Unknown));
        Ok(())
    });
}

#[test]
fn a_pop_on_a_node_that_is_importing_its_first_slot_ends_when_that_dies_in_silence() {
    on_cluster(async |sim, client| {
        let target = sim.add_primary();
        let _migration = target.import("{b}");
        sim.settle().await;
        let pop = pop(sim, client, "{b}jobs");
        sim.sleep(ms(100)).await;
        target.partition(Partition::Everyone);

        let ended = sim.timeout(secs(25), pop).await.expect("it is still blocked");
        assert_eq!(failure(ended), (ErrorKind::ConnectionLost, Outcome::Unknown));
        Ok(())
    });
}

#[test]
fn a_pop_that_is_redirected_gives_back_its_first_connection() {
    on_cluster(async |sim, _| {
        let client = sim.connect(sim.config().pool(Pool::new().max_size(1))).await?;
        let _migration = sim.owner("{c}").import("{b}");
        let _pop = pop(sim, &client, "{b}jobs");
        sim.sleep(ms(100)).await;

        assert_eq!(sim.owner("{f}"), sim.owner("{b}"));
        sim.timeout(ms(100), client.lease_for("{f}")).await.expect("the pool is full")?;
        Ok(())
    });
}

#[test]
fn writes_that_wait_for_a_replica_return_within_600_ms_of_an_outage_too() {
    for length in (1500..9000).step_by(130) {
        on_cluster(async |sim, client| {
            client.incr("n").await?;
            let (writer, clock) = (client.with(Options::new().wait_replicas(1)), sim.clone());
            let write = sim.spawn(async move {
                clock.sleep(ms(100)).await;
                while writer.incr("n").await.is_err() {}
            });
            sim.owner("n").outage(ms(length)).await;
            assert!(sim.timeout(ms(600), write).await.is_some(), "after {length} ms");
            Ok(())
        });
    }
}

#[test]
fn the_first_write_after_the_process_was_stopped_succeeds() {
    on_cluster(async |sim, client| {
        client.incr("n").await?;
        sim.stop_clients(secs(17)).await;
        assert_eq!(sim.timeout(ms(1500), client.incr("n")).await.unwrap()?, 2);
        Ok(())
    });
}

#[test]
fn small_calls_take_under_100_ms_beside_large_values_on_a_slow_link() {
    for writes in [false, true] {
        let sim = Sim::server(0);
        sim.run(async {
            let (client, value) = (
                sim.connect(sim.config()).await.unwrap(),
                slotwise_core::Bytes::from(vec![0; 1 << 20]),
            );
            for key in 0..12 {
                client.set(key, value.clone()).await.unwrap();
            }
            sim.limit_bandwidth(3 << 20);
            let end = sim.elapsed() + secs(3);
            for caller in 0..4 {
                let (client, value) = (client.clone(), value.clone());
                sim.spawn(async move {
                    for key in (caller..12).step_by(4) {
                        match writes {
                            true => client.set(key, value.clone()).await.unwrap(),
                            false => drop(client.get::<slotwise_core::Bytes>(key).await.unwrap()),
                        }
                    }
                });
                sim.sleep(ms(100)).await;
            }
            while sim.elapsed() < end {
                sim.timeout(ms(100), client.get::<i32>("small")).await.unwrap().unwrap();
                sim.timeout(ms(100), client.incr("small")).await.unwrap().unwrap();
            }
        });
    }
}

#[test]
fn a_small_read_behind_several_large_ones_is_moved_only_once() {
    on_server(async |sim, client| {
        for key in 0..4 {
            client.set(key, vec![0_u8; 200 << 10]).await?;
        }
        sim.limit_bandwidth(3 << 20);
        for key in 0..4 {
            let client = client.clone();
            sim.spawn(async move { client.get::<slotwise_core::Bytes>(key).await });
        }
        sim.sleep(ms(1)).await;
        client.get::<i32>("small").await?;
        assert_eq!(sim.sent(&line("GET small")), 2);
        Ok(())
    });
}

#[test]
fn large_reads_that_begin_together_are_each_repeated_once_at_most() {
    on_server(async |sim, client| {
        for key in 0..4 {
            client.set(key, vec![0_u8; 200 << 10]).await?;
        }
        sim.limit_bandwidth(3 << 20);
        let reads = [0, 1, 2, 3].map(|key| {
            let client = client.clone();
            sim.spawn(async move { client.get::<slotwise_core::Bytes>(key).await })
        });
        let end = sim.elapsed() + secs(1);
        while sim.sent(&line("GET")) <= 4 {
            assert!(sim.elapsed() < end, "no read was repeated");
            sim.sleep(ms(1)).await;
        }
        for _ in 0..20 {
            sim.timeout(ms(100), client.get::<i32>("small")).await.expect("it is held up")?;
        }
        for (key, read) in reads.into_iter().enumerate() {
            assert_eq!(read.await?.unwrap().len(), 200 << 10);
            assert!(sim.sent(&cmd("GET").arg(key)) <= 2);
        }
        Ok(())
    });
}

#[test]
fn a_large_read_whose_flow_is_dropped_part_way_is_sent_again() {
    on_server(async |sim, client| {
        client.set("value", vec![0_u8; 300 << 10]).await?;
        sim.limit_bandwidth(1 << 20);
        let reader = client.clone();
        let read = sim.spawn(async move { reader.get::<slotwise_core::Bytes>("value").await });
        sim.sleep(ms(150)).await;
        sim.owner("value").sever_connections();
        assert_eq!(read.await?.unwrap().len(), 300 << 10);
        Ok(())
    });
}

#[test]
fn a_pop_whose_time_is_up_is_not_made_to_give_way_again_and_again() {
    on_server(async |sim, _| {
        let client = sim.connect(sim.config().pool(Pool::new().max_size(1))).await?;
        let (busy, clock) = (client.clone(), sim.clone());
        sim.spawn(async move {
            while clock.elapsed() < secs(3) {
                let lease = busy.lease().await;
                clock.sleep(ms(1)).await;
                drop(lease);
                clock.sleep(Duration::from_micros(700)).await;
            }
        });
        let popped = sim.timeout(ms(800), client.blpop::<String>("jobs", ms(100))).await;
        assert_eq!(popped.expect("it is still waiting")?, None);
        Ok(())
    });
}

#[test]
fn a_gap_comes_before_the_next_message_even_if_subscribing_again_timed_out() {
    on_server(async |sim, client| {
        let (mut news, node) = (client.subscribe("news").await?, sim.owner("news"));
        node.kill_connections();
        let end = sim.elapsed() + secs(1);
        while sim.sent(&line("SUBSCRIBE")) < 2 {
            assert!(sim.elapsed() < end, "it has not subscribed again");
            sim.sleep(Duration::from_micros(20)).await;
        }
        node.partition(Partition::Replies);
        sim.sleep(ms(20)).await;
        sim.timeout(ms(500), client.publish("news", "hi")).await;
        // A later request keeps the silent connection open, while the first times out.
        let other = client.clone();
        let _other = sim.spawn(async move { other.subscribe("other").await });
        sim.sleep(ms(2700)).await;
        node.heal();
        let mut next = async || sim.timeout(secs(1), news.next()).await.flatten().unwrap();
        assert!(next().await.is_err(), "a message came before the gap");
        assert_eq!(next().await.unwrap().payload(), "hi");
        Ok(())
    });
}

#[test]
fn a_lease_does_not_wait_behind_a_crowd_of_pops_whose_time_is_up() {
    on_server(async |sim, _| {
        let client = sim.connect(sim.config().pool(Pool::new().max_size(2))).await?;
        client.lease().await?;
        for _ in 0..400 {
            let client = client.clone();
            sim.spawn(async move { client.blpop::<String>("jobs", ms(100)).await });
        }
        sim.sleep(ms(150)).await;
        sim.timeout(ms(20), client.lease()).await.expect("it is still waiting")?;
        Ok(())
    });
}
