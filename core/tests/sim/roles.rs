//! A primary and its replica swap roles, and no cluster or sentinel says so.

use slotwise_core::sim::{Node, Partition, Sim};
use slotwise_core::{Commands, Config, Error, Options, Protocol, cmd};

use crate::{Client, await_message, await_write, line, ms, play, secs};

/// Plays `story` with each way of naming the two servers. Its client refreshes every 5 s.
fn with_any_seeds(story: impl AsyncFn(&Sim, &Client) -> Result<(), Error>) {
    for seeds in ["primary.sim", "node0.sim,node1.sim", "seed.sim"] {
        with_seeds(seeds, &story);
    }
}

fn with_seeds(seeds: &str, story: impl AsyncFn(&Sim, &Client) -> Result<(), Error>) {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let config = Config::from_url(&format!("redis://{seeds}"))?.refresh_interval(secs(5));
            story(sim, &sim.connect(config).await?).await
        },
    );
}

/// Returns the new primary, and a client of it alone.
async fn swap_roles(sim: &Sim) -> Result<(Node, Client), Error> {
    let successor = sim.nodes().swap_remove(1);
    successor.promote();
    Ok((successor.clone(), sim.connect(Config::new([successor.address()])).await?))
}

async fn writes_follow(sim: &Sim, client: &Client) -> Result<(), Error> {
    client.incr("n").await?;
    swap_roles(sim).await?;
    assert_eq!(sim.timeout(secs(2), client.incr("n")).await.transpose()?, Some(2));
    Ok(())
}

#[test]
fn writes_follow_a_name_that_moves_late() {
    with_seeds("primary.sim", writes_follow);
}

#[test]
fn writes_move_to_the_seed_that_has_become_the_primary() {
    with_seeds("node0.sim,node1.sim", writes_follow);
}

#[test]
fn a_resp2_client_begins_on_the_seed_that_is_the_primary() {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let config = Config::from_url("redis://node1.sim,node0.sim")?.protocol(Protocol::Resp2);
            sim.connect(config).await?.get::<i64>("k").await?;
            assert_eq!(sim.nodes()[0].executed(&cmd("GET")), 1);
            Ok(())
        },
    );
}

#[test]
fn writes_try_a_names_next_address_when_the_first_is_a_replica() {
    with_seeds("seed.sim", writes_follow);
}

#[test]
fn a_blocked_worker_takes_the_next_job_within_three_seconds() {
    with_any_seeds(async |sim, client| {
        let worker = client.clone();
        let pop = sim.spawn(async move { worker.call::<Vec<String>>(line("BLPOP jobs 0")).await });
        sim.sleep(ms(100)).await;
        let (_, producer) = swap_roles(sim).await?;
        producer.call::<()>(line("RPUSH jobs one")).await?;

        assert_eq!(sim.timeout(secs(3), pop).await.expect("it took no job")?, ["jobs", "one"]);
        Ok(())
    });
}

#[test]
fn a_client_that_only_reads_or_only_publishes_moves_within_its_refresh_interval() {
    for command in [line("GET k"), line("PUBLISH news hi")] {
        with_any_seeds(async |sim, client| {
            let (successor, _) = swap_roles(sim).await?;
            for _ in 0..14 {
                client.call::<()>(command.clone()).await?;
                sim.sleep(ms(500)).await;
            }
            assert!(successor.executed(&command) > 0);
            Ok(())
        });
    }
}

#[test]
fn a_subscription_moves_with_the_clients_commands_and_is_told_of_the_gap() {
    with_any_seeds(async |sim, client| {
        let mut news = client.subscribe("news").await?;
        let (successor, publisher) = swap_roles(sim).await?;
        sim.nodes()[0].partition(Partition::Peers);
        await_write(sim, client, "n", secs(2)).await;

        assert!(await_message(sim, &publisher, &mut news, secs(3)).await, "no gap was reported");
        assert_eq!(successor.executed(&cmd("SUBSCRIBE")), 1);
        Ok(())
    });
}

#[test]
fn a_frozen_server_among_a_names_addresses_does_not_hold_up_the_search() {
    play(
        |seed| Sim::replicated(seed, 2),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            client.incr("n").await?;
            sim.nodes()[2].promote();
            sim.nodes()[1].freeze();
            await_write(sim, &client, "n", ms(1500)).await;
            Ok(())
        },
    );
}

#[test]
fn a_dropped_flow_is_dialled_again_at_the_address_that_it_had() {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            let (first, second) = (sim.nodes().remove(0), sim.nodes().remove(1));
            // The client leaves a dead primary for its successor, with no search for one.
            first.partition(Partition::Everyone);
            sim.sleep(ms(10)).await;
            sim.settle().await;
            await_write(sim, &client.with(Options::new().timeout(ms(250))), "n", secs(10)).await;
            first.freeze();
            first.heal();
            second.sever_last_connection();
            sim.timeout(ms(1500), client.get::<i64>("n")).await.expect("it is still silent")?;
            Ok(())
        },
    );
}

#[test]
fn a_demotion_that_only_a_wait_has_met_moves_the_other_calls_too() {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            let writer = client.with(Options::new().wait_replicas(2));
            let write = sim.spawn(async move { writer.incr("n").await });
            sim.sleep(ms(20)).await;
            let (successor, _) = swap_roles(sim).await?;
            assert!(write.await.is_err());

            sim.sleep(secs(1)).await;
            client.call::<()>(line("PUBLISH news hi")).await?;
            assert_eq!(successor.executed(&cmd("PUBLISH")), 1);
            Ok(())
        },
    );
}

#[test]
fn writes_that_wait_for_a_replica_leave_a_frozen_primary_as_soon_as_the_others_do() {
    for start in (0..4000).step_by(500) {
        play(
            |seed| Sim::replicated(seed, 2),
            async |sim, _| {
                let client = sim.connect("redis://seed.sim").await?;
                let impatient = client.with(Options::new().timeout(ms(250)));
                client.incr("n").await?;
                sim.nodes()[0].freeze();
                let (writer, clock) = (client.with(Options::new().wait_replicas(1)), sim.clone());
                let writes = sim.spawn(async move {
                    clock.sleep(ms(start)).await;
                    while writer.incr("m").await.is_err() {}
                });

                await_write(sim, &impatient, "n", secs(8)).await;
                let limit = ms(start).saturating_sub(sim.elapsed()) + ms(600);
                assert!(sim.timeout(limit, writes).await.is_some(), "from {start} ms");
                Ok(())
            },
        );
    }
}

#[test]
fn an_address_that_a_dial_fell_back_on_in_vain_is_not_the_next_to_be_tried() {
    play(
        |seed| Sim::replicated(seed, 2),
        async |sim, _| {
            let client = sim.connect("redis://seed.sim").await?;
            client.incr("n").await?;
            sim.nodes()[1].partition(Partition::Clients);
            sim.nodes()[2].freeze();
            sim.nodes()[0].kill_connections();
            sim.sleep(ms(10)).await;
            await_write(sim, &client, "n", secs(3)).await;
            Ok(())
        },
    );
}
