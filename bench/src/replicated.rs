//! Writes that wait for a replica: `wait_replicas=1`, against a `WAIT` behind each write.

use std::time::Duration;

use anyhow::Result;
use harness::client::Contestant;
use harness::job::{Job, Sample, Task, Work};
use harness::servers::Servers;
use testkit::{Flavour, SLOTS, Server};

use crate::process::{Program, Worker};
use crate::report::{Figure, Table};

pub const ABOUT: &str = "256 tasks, SET of 64 B on one server with one replica";

const CALLERS: usize = 256;

/// Each peer is tried with the tasks spread over this many connections.
const CONNECTIONS: [usize; 4] = [1, 16, 64, 256];

struct Row {
    name: String,
    job: Job,
    samples: Result<Vec<Sample>>,
}

/// Runs interleaved rounds. Ratios are to the peer and the number of connections that did best.
pub fn run(contestants: &[Contestant], cores: &[usize], rounds: u16, duration: Duration) -> Table {
    let builder = Server::builder().flavour(Flavour::Redis70);
    let primary = builder.clone().start();
    let _replica = builder.replica_of(&primary).start();
    let row = |name, contestant, work, wait_replicas| {
        let primaries = vec![(primary.addr(), SLOTS - 1)];
        // Nagle's algorithm would only hold a peer's pipelines back.
        let servers = Servers { primaries, wait_replicas, nodelay: true, ..Servers::default() };
        let task = Task::Measure { work, callers: CALLERS, duration };
        Row {
            name,
            job: Job { contestant, servers, cores: cores.into(), task },
            samples: Ok(vec![]),
        }
    };
    let mut rows = Vec::new();
    for &it in contestants {
        match it {
            Contestant::SlotwiseTokio | Contestant::SlotwiseAsyncStd => rows.extend([
                row(format!("{it}, `wait_replicas=1`"), it, Work::ReplicatedSet(1), 1),
                row(format!("{it}, not waiting"), it, Work::Set, 0),
            ]),
            Contestant::RedisRs | Contestant::Fred | Contestant::Rustis => rows.extend(
                CONNECTIONS
                    .map(|n| row(format!("{it}, {n} connections"), it, Work::ReplicatedSet(n), 0)),
            ),
            _ => {}
        }
    }
    for round in 0..usize::from(rounds) {
        let count = rows.len();
        for index in (0..count).map(|index| (index + round) % count) {
            let Row { job, samples: outcome @ Ok(_), .. } = &mut rows[index] else { continue };
            match Worker::run(job, Program::Timed) {
                Ok(sample) => outcome.iter_mut().for_each(|it| it.push(Sample::clone(&sample))),
                Err(error) => *outcome = Err(error),
            }
        }
    }
    table(&rows)
}

fn table(rows: &[Row]) -> Table {
    let rates =
        |row: &Row| Vec::from_iter(row.samples.iter().flatten().map(|it| it.ops_per_second));
    let median = |row: &&Row| Figure::of(rates(row)).map_or(0, |it| it.median as u64);
    let best = rows.iter().filter(|row| row.job.contestant.is_peer()).max_by_key(median);
    let mut table = Table::new(["client", "ops/s", "ratio", "CPU ns/op", "p50 µs", "p99 µs"]);
    for row in rows {
        let cells = row.samples.as_ref().map(|samples| {
            let show = |field: fn(&Sample) -> f64| {
                Figure::of(samples.iter().map(field)).map(|it| it.to_string()).unwrap_or_default()
            };
            let ratios = rates(row).into_iter().zip(best.map(rates).unwrap_or_default());
            let ratio = Figure::of(ratios.map(|(own, best)| own / best));
            [
                show(|it| it.ops_per_second),
                ratio.map(|it| format!("{:.2}×", it.median)).unwrap_or_default(),
                show(|it| it.cpu_ns_per_op),
                show(|it| it.p50_us),
                show(|it| it.p99_us),
            ]
        });
        table.row_or_failure(&row.name, cells);
    }
    table
}
