//! Commands that mean something else, or do something again, when they are sent a second time.

use slotwise_core::sim::Sim;
use slotwise_core::{Outcome, Value, cmd};

use crate::{line, ms, on_cluster, play};

#[test]
fn a_script_that_publishes_and_then_writes_publishes_once_on_a_demoted_primary() {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let client = sim.connect("redis://primary.sim").await?;
            sim.nodes()[1].promote();
            let source = "redis.call('PUBLISH', 'news', 'hi'); return redis.call('INCR', KEYS[1])";
            let result = client.call::<i64>(cmd("EVAL").arg(source).arg(1).arg("n")).await;

            assert_eq!(sim.executed(&cmd("EVAL")), 1);
            assert!(!result.is_err_and(|error| error.outcome() == Outcome::NotExecuted));
            Ok(())
        },
    );
}

#[test]
fn a_script_that_only_writes_follows_a_change_of_role() {
    play(
        |seed| Sim::replicated(seed, 1),
        async |sim, _| {
            let client = sim.connect("redis://primary.sim").await?;
            sim.nodes()[1].promote();
            let script = cmd("EVAL").arg("return redis.call('INCR', KEYS[1])").arg(1).arg("n");
            assert_eq!(client.call::<i64>(script).await?, 1);
            Ok(())
        },
    );
}

#[test]
fn a_stream_read_that_waits_through_a_migration_gets_the_new_entry() {
    on_cluster(async |sim, client| {
        client.call::<()>(line("XADD {b}events * n 0")).await?;
        let (reader, read) = (client.clone(), line("XREAD BLOCK 2000 STREAMS {b}events $"));
        let read = sim.spawn(async move { reader.call::<Value>(read).await });
        sim.sleep(ms(100)).await;
        let migration = sim.nodes()[1].import("{b}");
        migration.move_key("{b}events");
        client.call::<()>(line("XADD {b}events * n 1")).await?;
        migration.finish();

        let added = client.call::<Value>(line("XREVRANGE {b}events + - COUNT 1")).await?;
        assert_eq!(read.await?.get("{b}events"), Some(&added));
        Ok(())
    });
}
