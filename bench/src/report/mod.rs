//! Turning samples into tables.

mod chart;
mod table;

use std::collections::BTreeMap;

use harness::client::Contestant;
use harness::job::Sample;
use serde::Serialize;

pub use chart::chart;
pub use table::{Figure, Table, number, verdict};

use crate::loads::{Load, Metric, Target};

/// The most that CPU per item may grow over a tenfold load and still count as flat.
const FLAT: f64 = 1.5;
/// One allocation, and room for a runtime's occasional own and for calls astride the round's ends.
const ONE_ALLOCATION: f64 = 1.05;

/// How one contestant did under one load.
#[derive(Default, Serialize)]
pub struct Entrant {
    pub samples: Vec<Sample>,
    /// Under the load of a tenth the size, one from each round.
    pub baseline: Vec<Sample>,
    pub allocations_per_op: Option<f64>,
    pub failure: Option<String>,
}

pub struct Results {
    pub load: Load,
    pub entrants: BTreeMap<Contestant, Entrant>,
}

impl Metric {
    fn of(self, sample: &Sample) -> f64 {
        match self {
            Self::Throughput => sample.ops_per_second,
            Self::Cpu => sample.cpu_ns_per_op,
            Self::P99 => sample.p99_us,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Throughput => "throughput",
            Self::Cpu => "CPU",
            Self::P99 => "p99",
        }
    }
}

impl Results {
    fn samples(&self, who: Contestant) -> Option<&[Sample]> {
        Some(&self.entrants.get(&who).filter(|entrant| entrant.failure.is_none())?.samples)
    }

    fn figure(&self, who: Contestant, field: impl Fn(&Sample) -> f64) -> Option<Figure> {
        Figure::of(self.samples(who)?.iter().map(field))
    }

    fn median(&self, who: Contestant, metric: Metric) -> Option<f64> {
        Some(self.figure(who, |sample| metric.of(sample))?.median)
    }

    /// How many times better `subject` is than the best of `rivals`, and who that is.
    ///
    /// It is the median of each round's ratio, since a shared machine changes speed between rounds.
    fn advantage(
        &self,
        subject: Contestant,
        metric: Metric,
        rivals: impl IntoIterator<Item = Contestant>,
    ) -> Option<(f64, Contestant)> {
        let own = self.samples(subject)?;
        let against = |rival| {
            let rounds = own.iter().zip(self.samples(rival)?);
            let ratios = rounds.map(|(own, theirs)| metric.of(own) / metric.of(theirs));
            let ratio = Figure::of(ratios)?.median;
            Some((if metric == Metric::Throughput { ratio } else { ratio.recip() }, rival))
        };
        rivals.into_iter().filter_map(against).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    pub fn table(&self) -> Table {
        let mut table = Table::new([
            "client",
            "ops/s",
            "ratio",
            "CPU ns/op",
            "ratio",
            "p50 µs",
            "p99 µs",
            "allocs/op",
            "peak MiB",
        ]);
        for (&who, entrant) in &self.entrants {
            let show = |field: fn(&Sample) -> f64| {
                self.figure(who, field).map(|figure| figure.to_string()).unwrap_or_default()
            };
            let ratio = |metric| {
                let peers = self.entrants.keys().copied().filter(|other| other.is_peer());
                self.advantage(who, metric, peers)
                    .map(|(r, _)| format!("{r:.2}×"))
                    .unwrap_or_default()
            };
            let cells = [
                show(|sample| sample.ops_per_second),
                ratio(Metric::Throughput),
                show(|sample| sample.cpu_ns_per_op),
                ratio(Metric::Cpu),
                show(|sample| sample.p50_us),
                show(|sample| sample.p99_us),
                entrant.allocations_per_op.map(number).unwrap_or_default(),
                show(|sample| sample.peak_resident_bytes as f64 / f64::from(1 << 20)),
            ];
            table.row_or_failure(who, entrant.failure.as_ref().map_or(Ok(cells), Err));
        }
        table
    }

    /// The row for `target`, unless a contestant that it needs was left out of the run.
    fn judge(&self, target: Target) -> Option<[String; 5]> {
        let (Target::Beat { subject, .. } | Target::OneAllocation(subject)) = target;
        let entrant = self.entrants.get(&subject)?;
        let (goal, measured, met) = match target {
            _ if entrant.failure.is_some() => ("runs".into(), "failed".into(), false),
            Target::Beat { metric, ratio, rivals, .. } => {
                let (advantage, rival) = self.advantage(subject, metric, rivals.iter().copied())?;
                let goal = format!("{} {ratio}× as good as {rival}", metric.name());
                (goal, format!("{advantage:.2}×"), advantage >= ratio)
            }
            Target::OneAllocation(_) => {
                let count = entrant.allocations_per_op?;
                ("at most one allocation".into(), number(count), count <= ONE_ALLOCATION)
            }
        };
        Some([self.load.name.clone(), subject.to_string(), goal, measured, verdict(met)])
    }
}

pub fn targets(all: &[Results]) -> Table {
    let mut table = Table::new(["load", "client", "target", "measured", "verdict"]);
    for results in all {
        let rows = results.load.targets.iter().filter_map(|&target| results.judge(target));
        rows.for_each(|row| table.row(row));
    }
    table
}

pub fn growth(all: &[Results]) -> Table {
    let flat = format!("within {FLAT}×");
    let mut table = Table::new(["load", "client", "CPU ns/item", "at ten times", "growth", &flat]);
    for Results { load, entrants } in all {
        for (who, Entrant { samples, baseline, .. }) in entrants {
            let cost = |samples: &[Sample]| Figure::of(samples.iter().map(|it| it.cpu_ns_per_op));
            let rounds = samples.iter().zip(baseline);
            let growth =
                Figure::of(rounds.map(|(it, small)| it.cpu_ns_per_op / small.cpu_ns_per_op));
            let figures = [cost(baseline), cost(samples), growth].map(|it| Some(it?.median));
            let [Some(before), Some(after), Some(growth)] = figures else { continue };
            let name = load.name.clone();
            let cells =
                [name, who.to_string(), number(before), number(after), format!("{growth:.2}×")];
            table.row(cells.into_iter().chain(who.is_slotwise().then(|| verdict(growth <= FLAT))));
        }
    }
    table
}

/// The versions that this binary was built with.
pub fn peer_versions() -> String {
    let version = |name| {
        let heading = format!("name = \"{name}\"\nversion = \"");
        let (_, rest) = include_str!("../../Cargo.lock").split_once(&heading)?;
        Some(format!("{name} {}", rest.split('"').next()?))
    };
    let peers = ["redis", "fred", "rustis", "redis-protocol"];
    peers.into_iter().filter_map(version).collect::<Vec<_>>().join(", ")
}
