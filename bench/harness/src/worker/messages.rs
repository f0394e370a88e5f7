//! Subscribers that hear bursts of messages.
//!
//! A script on the server publishes each burst, so that publishing costs the client next to nothing.
//! The last subscriber to hear one out asks for the next, so none can fall behind.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::measure::{Caller, Stopwatch};
use crate::client::Subscriber;
use crate::data::ENTRIES;
use crate::executor::Executor;
use crate::job::Sample;
use crate::servers::Servers;

/// How many messages are published at once.
pub const BURST: usize = 200;

const CHANNEL: &str = "news";

pub fn measure<S: Subscriber>(
    executor: &Executor,
    servers: &Servers,
    count: usize,
    stopwatch: &Stopwatch,
) -> Result<Sample> {
    let subscribers = executor.block_on(S::subscribe(servers, CHANNEL, count))?;
    let publisher = Arc::new(Publisher::connect(servers, count)?);
    publisher.publish()?;
    let listeners = subscribers.into_iter().map(|it| Listener(it, publisher.clone()));
    stopwatch.time(executor, listeners.collect(), 1)
}

struct Publisher {
    socket: TcpStream,
    command: String,
    subscribers: usize,
    /// How many bursts have been heard out, over all subscribers.
    heard: AtomicUsize,
}

impl Publisher {
    fn connect(servers: &Servers, subscribers: usize) -> Result<Self> {
        let mut socket = TcpStream::connect(servers.seed())?;
        socket.set_nodelay(true)?;
        // Not every client waits for its subscription to be confirmed.
        let mut replies = BufReader::new(socket.try_clone()?).lines();
        let deadline = Instant::now() + Duration::from_secs(10);
        loop {
            socket.write_all(format!("PUBSUB NUMSUB {CHANNEL}\r\n").as_bytes())?;
            if replies.nth(3).context("the server hung up")?? != ":0" {
                break;
            }
            ensure!(Instant::now() < deadline, "nobody has subscribed");
        }
        socket.write_all(b"CLIENT REPLY OFF\r\n")?;
        // The payloads are the values of the first entries.
        let publish = format!("redis.call('PUBLISH', '{CHANNEL}', string.format('%064d', i))");
        let command = format!("EVAL \"for i = 0, {} do {publish} end\" 0\r\n", BURST - 1);
        Ok(Self { socket, command, subscribers, heard: AtomicUsize::new(0) })
    }

    fn publish(&self) -> Result<()> {
        Ok((&self.socket).write_all(self.command.as_bytes())?)
    }
}

struct Listener<S>(S, Arc<Publisher>);

impl<S: Subscriber> Caller for Listener<S> {
    async fn step(&mut self) -> Result<u64> {
        for entry in &ENTRIES[..BURST] {
            self.0.receive(&entry.value).await?;
        }
        if (self.1.heard.fetch_add(1, Relaxed) + 1).is_multiple_of(self.1.subscribers) {
            self.1.publish()?;
        }
        Ok(BURST as u64)
    }
}
