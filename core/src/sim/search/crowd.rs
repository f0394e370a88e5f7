//! A crowd of callers who each read another large value, all at once.

use std::time::Duration;

use super::caller::Caller;
use super::check::Verdict;
use super::history::Kind;
use super::ops::{LARGE_VALUE, key};
use crate::handle::BoxFuture;
use crate::sim::lock;
use crate::sim::model::{World, between};

/// Has the crowd read at some time before `end`. The checker judges what that cost the server.
pub(super) fn start(mut caller: Caller, size: usize, end: Duration) -> BoxFuture<Verdict> {
    let sim = caller.sim.clone();
    lock(&caller.history).crowd = size;
    let keys = Vec::from_iter((0..size).map(|index| key(&caller.tags[0], &format!("blob{index}"))));
    let value = bytes::Bytes::from(vec![b'.'; LARGE_VALUE]);
    sim.with(|World { env, net, fleet, .. }| {
        for key in &keys {
            let set = ["SET".into(), key.clone(), value.clone()];
            fleet.server_mut(fleet.owner(key)).apply(env, net, set);
        }
    });
    let start = between(&mut caller.rng, Duration::ZERO..end.saturating_sub(sim.elapsed()));
    let read = |key| {
        let caller = caller.fork();
        sim.spawn(async move {
            caller.sim.sleep(start).await;
            caller.perform(Kind::Single, caller.read(key)).await;
        })
    };
    let reads = Vec::from_iter(keys.into_iter().map(read));
    Box::pin(async move {
        for read in reads {
            read.await;
        }
        Ok(())
    })
}
