//! The random search, for any number of seeds. `scripts/simulate` runs it.

use std::io::{self, Write};
use std::num::NonZero;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;
use std::{panic, thread};

use slotwise_core::sim::{Failure, explore};

const USAGE: &str = "usage: scripts/simulate [--all] [COUNT [FIRST]] | --replay SEED | --scale";

/// What to do about a seed that fails.
#[derive(Clone, Copy, PartialEq)]
enum OnFailure {
    /// Show it in full, and stop.
    Stop,
    /// Give it a line, and go on.
    List,
}

/// What the threads of a search share.
#[derive(Default)]
struct Tally {
    seeds: Range<u64>,
    commands: usize,
    unknown: usize,
    lost: usize,
    failures: usize,
    /// The lowest seed that has failed.
    first: Option<Failure>,
}

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let number = |text: &str| text.replace([',', '_'], "").parse::<u64>().ok();
    let (on_failure, args) = match &args[..] {
        ["--all", rest @ ..] => (OnFailure::List, rest),
        all => (OnFailure::Stop, all),
    };
    let passed = match *args {
        [] => Some(search(10_000, 0, on_failure)),
        ["--replay", seed] => number(seed).map(replay),
        [count] => number(count).map(|count| search(count, 0, on_failure)),
        [count, first] => {
            number(count).zip(number(first)).map(|(count, first)| search(count, first, on_failure))
        }
        _ => None,
    };
    match passed {
        Some(true) => ExitCode::SUCCESS,
        Some(false) => ExitCode::FAILURE,
        None => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn search(count: u64, first: u64, on_failure: OnFailure) -> bool {
    // A failure says what panicked, and its replay says where.
    panic::set_hook(Box::new(|_| {}));
    let start = Instant::now();
    let tally = Mutex::new(Tally { seeds: first..first.saturating_add(count), ..Tally::default() });
    thread::scope(|scope| {
        for _ in 0..threads() {
            scope.spawn(|| work(&tally, first, on_failure));
        }
    });
    let Tally { commands, unknown, lost, failures, first, .. } = tally.into_inner().unwrap();
    match (&first, on_failure) {
        (Some(failure), OnFailure::Stop) => _ = writeln!(io::stdout(), "{failure}"),
        (Some(_), OnFailure::List) => _ = writeln!(io::stdout(), "{failures} seeds failed."),
        (None, _) => {
            println!("Every guarantee held for {count} seeds, in {:.1?}.", start.elapsed());
            println!("{commands:>10} commands");
            println!("{unknown:>10} writes reported as outcome unknown");
            println!(
                "{lost:>10} acknowledged pushes lost by the servers' asynchronous replication"
            );
        }
    }
    first.is_none()
}

/// One for each core, unless `SLOTWISE_THREADS` says otherwise.
fn threads() -> usize {
    let chosen = std::env::var("SLOTWISE_THREADS").ok().and_then(|it| it.parse().ok());
    chosen.or(thread::available_parallelism().ok()).map_or(1, NonZero::get)
}

/// Checks seeds until there are none left.
fn work(tally: &Mutex<Tally>, first: u64, on_failure: OnFailure) {
    let next = || tally.lock().unwrap().seeds.next();
    while let Some(seed) = next() {
        if seed > first && (seed - first).is_multiple_of(10_000) {
            eprintln!("{} seeds so far", seed - first);
        }
        let outcome = explore(seed);
        let tally = &mut *tally.lock().unwrap();
        match outcome {
            Ok(report) => {
                tally.commands += report.commands();
                tally.unknown += report.unknown_outcomes();
                tally.lost += report.lost_by_servers();
            }
            Err(failure) => {
                match on_failure {
                    OnFailure::Stop => tally.seeds = 0..0,
                    OnFailure::List => _ = writeln!(io::stdout(), "{}", failure.summary()),
                }
                tally.failures += 1;
                tally.first = tally.first.take().filter(|it| it.seed() < seed).or(Some(failure));
            }
        }
    }
}

fn replay(seed: u64) -> bool {
    let outcome = explore(seed);
    let text = match &outcome {
        Ok(report) => format!("{}\nEvery guarantee held.\n", report.timeline()),
        Err(failure) => format!("{}\n{failure}", failure.timeline()),
    };
    // The reader may be `head`, and leave early.
    let _ = io::stdout().write_all(text.as_bytes());
    outcome.is_ok()
}
