//! The hand-over of the reactor and the wake-ups, under the `shuttle` model checker.
//!
//! The crate's own source files are compiled here against another [`sys`], in which every lock, atomic
//! and system call is a point where the checker may switch threads. Each scenario runs under many
//! seeded schedules. A lost wake-up shows as a deadlock, and a busy loop as too many steps.
//!
//! Shuttle treats every atomic as `SeqCst`, which is the only ordering that the hand-over uses.

#![allow(clippy::duplicate_mod, reason = "the same files are checked on each kind of futex")]

mod sys;

#[path = "../../src/futex.rs"]
#[allow(
    clippy::drop_non_drop,
    clippy::useless_conversion,
    reason = "the model's types are simpler"
)]
mod futex;
#[path = "../../src/reactor.rs"]
#[allow(dead_code, reason = "the model's driver has no timers and makes no short reads")]
mod reactor;

/// This system's futex, on which followers sleep in groups if it is Linux.
#[path = "."]
mod native {
    use crate::futex;

    mod client;
    #[path = "../../src/followers.rs"]
    mod followers;
    #[path = "../../src/leader_follower.rs"]
    mod leader_follower;
    mod scenarios;
}

/// The fallback for other systems, on which each follower is a group of its own.
#[path = "."]
mod portable {
    use crate::futex::portable as futex;

    mod client;
    #[path = "../../src/followers.rs"]
    mod followers;
    #[path = "../../src/leader_follower.rs"]
    mod leader_follower;
    mod scenarios;
}

use std::sync::PoisonError;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};

use sys::{Mutex, MutexGuard, kernel};

/// For each scenario and scheduler, unless `SLOTWISE_SCHEDULES` gives another number.
const SCHEDULES: usize = 250;

/// Far more than any scenario takes, so only a busy loop reaches it.
const MAX_STEPS: usize = 20_000;

/// Runs `scenario` under many schedules. `SHUTTLE_RANDOM_SEED` chooses others.
fn check(scenario: fn()) {
    let schedules = std::env::var("SLOTWISE_SCHEDULES")
        .map_or(SCHEDULES, |it| it.parse().expect("SLOTWISE_SCHEDULES is a number"));
    let mut config = Config::new();
    config.max_steps = MaxSteps::FailAfter(MAX_STEPS);
    config.failure_persistence = FailurePersistence::Print;
    config.silence_warnings = true;
    let run = move || {
        kernel::reset();
        scenario();
    };
    // Random switches find races between neighbouring steps. PCT (probabilistic concurrency testing)
    // finds those in which one thread stands still while others go a long way.
    Runner::new(RandomScheduler::new_from_seed(1, schedules), config.clone()).run(run);
    Runner::new(PctScheduler::new_from_seed(1, 4, schedules), config).run(run);
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
