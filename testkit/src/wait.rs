//! Waiting for conditions.

use std::thread;
use std::time::{Duration, Instant};

/// How long any wait lasts: enough for a heavily loaded machine, since only a failure pays it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The longest pause between polls, and so the error in an instant taken after a wait.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// Polls `condition` until it holds. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls `probe` until it gives a value. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain for this: {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
