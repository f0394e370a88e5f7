//! Callers who see to their own writes' replication: with a lone `WAIT`, or by repeating a write.

use super::caller::{Caller, Terms};
use super::history::LoneWait;
use super::ops::{LARGE_VALUE, key};
use crate::sim::chaos::millis;
use crate::sim::lock;
use crate::{Options, cmd};

/// A lone `WAIT` holds up the other calls on its connection for this many milliseconds at most.
const WAIT_LIMIT: u32 = 25;

impl Caller {
    /// Writes, and then asks how many replicas have the client's writes.
    pub(super) async fn write_and_wait(&mut self) {
        let key = key(&self.tag(), "waited");
        let padding = if self.profile.large && self.rng.bool() { LARGE_VALUE } else { 0 };
        let op = self.write_padded("SET", key.clone(), padding);
        let Some(write) = op.token else { return };
        if self.single(op, Terms::DEFAULT).await.is_none() {
            return;
        }
        let (client, started) = (self.client.with(Options::new().wait_replicas(0)), self.stamp());
        let count = client.call::<usize>(cmd("WAIT").arg(1).arg(WAIT_LIMIT)).await;
        // After a reconnect it promises nothing.
        if let (Ok(count), true) = (count, self.is_sheltered(&key, 0)) {
            let (host, ended) = (self.profile.host, self.stamp());
            lock(&self.history).lone_waits.push(LoneWait { host, write, started, ended, count });
        }
    }

    /// Sets a new key with `SETNX`, and again if that fails. The second may find nothing left to do.
    pub(super) async fn claim(&mut self, terms: Terms) {
        let key = key(&self.tag(), &format!("claim{}", self.token().0));
        let first = self.write("SETNX", key.clone());
        let haste = terms.hastily(millis(&mut self.rng, 1..20));
        let first_terms = if self.rng.bool() { haste } else { terms };
        if self.single(first, first_terms).await.is_none() {
            let second = self.write("SETNX", key);
            self.single(second, terms.patiently()).await;
        }
    }
}
