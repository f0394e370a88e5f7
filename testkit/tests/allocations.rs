//! What a small call allocates in steady state. It counts the whole process, so it stands alone.

use std::alloc::System;

use slotwise_core::Commands;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use testkit::{Cluster, PATIENCE};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CALLS: usize = 60;
const VALUE: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// The fewest allocations that a run of calls makes. That leaves out warming up, and the timers and
/// pings that come by the clock and not by the call.
async fn steady_state(call: impl AsyncFn(&str)) -> usize {
    let allocations = || ALLOCATOR.stats().allocations + ALLOCATOR.stats().reallocations;
    let keys = Vec::from_iter((0..CALLS).map(|n| format!("user:{n}:session")));
    let mut fewest = usize::MAX;
    for _ in 0..10 {
        let before = allocations();
        for key in &keys {
            call(key).await;
        }
        fewest = fewest.min(allocations() - before);
    }
    fewest
}

async fn check(runtime: &str, set: impl AsyncFn(&str), get: impl AsyncFn(&str) -> Option<String>) {
    let sets = steady_state(set).await;
    let gets = steady_state(async |key| assert_eq!(get(key).await.as_deref(), Some(VALUE))).await;
    assert!(sets <= CALLS && gets <= CALLS, "{runtime}: {sets} for SETs and {gets} for GETs");
}

/// async-std runs the same code, but its reactor allocates at each wake-up, which would be counted.
#[test]
fn a_small_get_or_set_allocates_once_at_most() {
    let cluster = Cluster::builder(3, 0).node_timeout(PATIENCE).start();
    let url = cluster.url();

    let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client = tokio.block_on(slotwise_tokio::Client::connect(&url)).unwrap();
    let set = async |key: &str| client.set(key, VALUE).await.unwrap();
    tokio.block_on(check("Tokio", set, async |key| client.get(key).await.unwrap()));

    let client = slotwise_blocking::Client::connect(&url).unwrap();
    let set = async |key: &str| client.set(key, VALUE).unwrap();
    tokio.block_on(check("blocking", set, async |key| client.get(key).unwrap()));
}
