//! The client in the simulator: a random search, and scenarios that each pin one behaviour.

mod application;
mod budgets;
mod calls;
mod failover;
mod fan_out;
mod identity;
mod migration;
mod refresh;
mod replicated;
mod resend;
mod roles;
mod search;
mod simulator;
mod stalls;

use std::time::Duration;

use slotwise_core::handle::Subscription;
use slotwise_core::sim::Sim;
use slotwise_core::{Command, Error, ErrorKind, Outcome, cmd};

type Client = slotwise_core::handle::Client<Sim>;

/// How many ways each scenario is played.
const SEEDS: u64 = 8;

/// Plays `story` on three primaries with a replica each, and a client with default settings.
///
/// Keys tagged `{b}` start on the first primary, `{c}` on the second and `{a}` on the third.
fn on_cluster(story: impl AsyncFn(&Sim, &Client) -> Result<(), Error>) {
    play(|seed| Sim::cluster(seed, 3, 1), story);
}

fn play(stage: impl Fn(u64) -> Sim, story: impl AsyncFn(&Sim, &Client) -> Result<(), Error>) {
    for seed in 0..SEEDS {
        let sim = stage(seed);
        sim.run(async {
            let client = sim.connect(sim.config()).await.unwrap();
            story(&sim, &client).await.unwrap();
        });
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A command from one line of words.
fn line(words: &str) -> Command {
    let mut words = words.split(' ');
    let command = cmd(words.next().unwrap());
    words.fold(command, Command::arg)
}

/// Writes to `key` until that works, which it must within `limit`.
async fn await_write(sim: &Sim, client: &Client, key: &str, limit: Duration) {
    let writes = async {
        while client.call::<i64>(cmd("INCR").arg(key)).await.is_err() {
            sim.sleep(ms(10)).await;
        }
    };
    assert!(sim.timeout(limit, writes).await.is_some(), "{key} took no write in {limit:?}");
}

/// Publishes on `news` until `subscription` hears of it, which it must within `limit`. Returns
/// whether a gap came first.
async fn await_message(
    sim: &Sim,
    publisher: &Client,
    subscription: &mut Subscription,
    limit: Duration,
) -> bool {
    let (start, mut gap) = (sim.elapsed(), false);
    loop {
        assert!(sim.elapsed() - start < limit, "no message came in {limit:?}");
        publisher.call::<i64>(line("PUBLISH news hi")).await.unwrap();
        match sim.timeout(ms(100), subscription.next()).await.map(Option::unwrap) {
            Some(Ok(_)) => return gap,
            Some(Err(_)) => gap = true,
            None => {}
        }
    }
}

#[track_caller]
fn failure<T: std::fmt::Debug>(result: Result<T, Error>) -> (ErrorKind, Outcome) {
    let error = result.unwrap_err();
    (error.kind(), error.outcome())
}
