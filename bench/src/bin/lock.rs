//! How long a request holds the engine's lock, which sets the most that one engine can serve.
//!
//! It times every call that a client makes on its engine under the lock, for the mux load, with
//! canned replies in place of sockets.

use std::time::{Duration, Instant as Clock};

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use slotwise_core::engine::{Action, Engine, Transmit, Work};
use slotwise_core::{Config, Instant, Options, cmd};

const CALLERS: usize = 256;
const BATCHES: usize = 400;
const ROUNDS: usize = 9;

fn main() -> Result<()> {
    let (now, options, mut out) = (Instant::ZERO, Options::new(), Transmit::new());
    let mut engine = Engine::new(Config::from_url("redis://127.0.0.1:7000")?, 1)?;
    engine.handle_timeout(now);
    let Some(Action::Dial(connection, _)) = engine.poll_action() else { bail!("it did not dial") };
    engine.handle_connected(now, connection);
    let mut exchange = |engine: &mut Engine, replies: &mut BytesMut| {
        while engine.poll_action().is_some() {}
        while engine.poll_transmit(now, connection, &mut out) {
            out.advance(out.len());
        }
        engine.handle_bytes(now, connection, replies);
    };
    exchange(&mut engine, &mut "%0\r\n".into());
    exchange(&mut engine, &mut "*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n$0\r\n\r\n:7000\r\n".into());

    let value = "x".repeat(64);
    let replies = format!("$64\r\n{value}\r\n").repeat(CALLERS);
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let mut held = Duration::ZERO;
        for _ in 0..BATCHES {
            let get = |caller| Work::from(cmd("GET").arg(format!("key:{caller}")));
            let work = Vec::from_iter((0..CALLERS).map(get));
            let (mut replies, mut results) = (replies[..].into(), Vec::with_capacity(CALLERS));

            let start = Clock::now();
            for work in work {
                engine.submit(now, work, &options);
            }
            exchange(&mut engine, &mut replies);
            while let Some(call) = engine.poll_completion() {
                results.push(engine.take(call));
            }
            held += start.elapsed();

            ensure!(results.len() == CALLERS, "a call did not finish");
            for result in results {
                let reply = result.context("a call had no result")?.into_value()?;
                ensure!(reply.as_str() == Some(&value), "a wrong reply");
            }
        }
        rounds.push(held.as_secs_f64() / (BATCHES * CALLERS) as f64);
    }
    rounds.sort_by(f64::total_cmp);
    let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|at| rounds[at] * 1e9);
    println!("held for {median:.0} ns a request (from {least:.0} to {most:.0})");
    println!("one engine can serve {:.1} million requests a second at most", 1e3 / median);
    Ok(())
}
