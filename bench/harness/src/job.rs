//! What passes between the runner and a worker process.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::client::Contestant;
use crate::servers::Servers;

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub contestant: Contestant,
    pub servers: Servers,
    /// The cores to run on.
    pub cores: Vec<usize>,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Reports a [`Sample`].
    Measure { work: Work, callers: usize, duration: Duration },
    /// Reports a [`Footprint`].
    Memory,
    /// Reports `()` once it is writing, and a ledger after its standard input closes.
    Write { keys: Vec<String>, pace: Pace },
    /// Reports the time that a GET takes beside a BLPOP on the same node.
    GetBesideBlpop,
    /// Makes a small GET every few milliseconds, beside any large values. Reports `()` once it has
    /// begun, and [`Probes`] after its standard input closes.
    Probe(Option<Beside>),
}

/// What four other callers do with large values meanwhile.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Beside {
    Set,
    /// Each reads one key again and again.
    Get,
    /// No key is read twice.
    GetNew,
}

/// What came of a [`Task::Probe`]. Times are on the system's monotonic clock.
#[derive(Default, Serialize, Deserialize)]
pub struct Probes {
    /// When each began and, if it succeeded, when it ended.
    pub calls: Vec<(Duration, Option<Duration>)>,
    pub large_values: u64,
}

/// What each caller does over and over.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Get,
    /// GET, after an untimed pause of a millisecond.
    PacedGet,
    Set,
    /// MGET of this many keys across slots; each is an operation.
    Mget(usize),
    /// HGETALL into a map; each field is an operation.
    Hash,
    /// Hearing a channel, as one of its subscribers; each message heard is an operation.
    Messages,
    /// SET that waits for a replica, with the callers spread over this many clients.
    ReplicatedSet(usize),
    /// GET with the client-side cache on and filled.
    CachedGet,
    /// This many GETs in one pipeline; each is an operation.
    Pipeline(usize),
    /// SET then GET of 1 MiB; each is an operation.
    Large,
    /// LRANGE of this many elements; each is an operation.
    Range(usize),
    /// A job of this size, for Slotwise on Tokio only; each member is an operation.
    Crowd(Crowd, usize),
    /// Decoding with no IO, from pieces of this size; each reply is an operation.
    Decode(Shape, Option<usize>),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Crowd {
    /// Tasks each subscribe to a channel of their own, and leave.
    Topics,
    /// Tasks all subscribe to one channel, hear a message, and leave.
    Subscribers,
    /// Tasks each take a lease from a small pool.
    Leases,
    /// Tasks each time out waiting for the pool.
    Timeouts,
    /// One pipeline of SETs.
    Sets,
    /// One pipeline, which is cancelled as soon as it is submitted.
    Cancelled,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Shape {
    Small,
    Array,
    Maps,
    Large,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Pace {
    /// One writer for each key, sending this many pushes as soon as its last ones have ended.
    ClosedLoop { batch: u64 },
    /// A new writer for one push at each interval, as requests come to a service.
    OpenLoop { interval: Duration },
}

/// One round of one client under one load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub ops_per_second: f64,
    pub cpu_ns_per_op: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub peak_resident_bytes: u64,
    /// From the counting worker only.
    pub allocations_per_op: Option<f64>,
    /// Warm-up included, for dividing a profiler's totals by.
    pub lifetime_ops: u64,
}

/// What a client holds beyond its runtime.
#[derive(Serialize, Deserialize)]
pub struct Footprint {
    pub idle_bytes: u64,
    pub after_burst_bytes: u64,
    pub idle_sockets: u64,
}

/// Sends the runner one line.
pub fn report(outcome: Result<impl Serialize>) -> Result<()> {
    println!("{}", serde_json::to_string(&outcome.map_err(|error| brief(&error)))?);
    Ok(())
}

/// The start of an error's message: some clients list every command of a failed pipeline.
pub(crate) fn brief(error: &anyhow::Error) -> String {
    format!("{error:#}").chars().take(200).collect()
}
