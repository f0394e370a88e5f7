//! The random search, for any number of seeds. `scripts/simulate` runs it.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use slotwise_core::sim::explore;

const USAGE: &str = "usage: scripts/simulate [COUNT [FIRST]] | --replay SEED | --scale";

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let number = |text: &str| text.replace([',', '_'], "").parse::<u64>().ok();
    let passed = match args[..] {
        [] => Some(search(10_000, 0)),
        ["--replay", seed] => number(seed).map(replay),
        [count] => number(count).map(|count| search(count, 0)),
        [count, first] => {
            number(count).zip(number(first)).map(|(count, first)| search(count, first))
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

/// Stops at the first seed that fails.
fn search(count: u64, first: u64) -> bool {
    let start = Instant::now();
    let (mut commands, mut unknown, mut lost) = (0, 0, 0);
    for done in 0..count {
        if done > 0 && done % 10_000 == 0 {
            eprintln!("{done} seeds so far");
        }
        match explore(first.wrapping_add(done)) {
            Ok(report) => {
                commands += report.commands();
                unknown += report.unknown_outcomes();
                lost += report.lost_by_servers();
            }
            Err(failure) => {
                let _ = writeln!(io::stdout(), "{failure}");
                return false;
            }
        }
    }
    println!("Every guarantee held for {count} seeds, in {:.1?}.", start.elapsed());
    println!("{commands:>10} commands");
    println!("{unknown:>10} writes reported as outcome unknown");
    println!("{lost:>10} acknowledged pushes lost by the servers' asynchronous replication");
    true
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
