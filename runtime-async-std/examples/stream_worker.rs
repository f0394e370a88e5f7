//! A worker in a consumer group. It also takes over the jobs of workers that died.
//!
//!     cargo run -p slotwise-async-std --example stream_worker -- redis://127.0.0.1:7000 worker-1
//!
//! Give it work with `XADD jobs * task resize`, and stop it with `XADD jobs * task stop`.

use std::collections::HashMap;
use std::time::Duration;

use slotwise_async_std::command::{
    GroupOptions, StreamEntry, StreamId, StreamStart, XReadGroupOptions,
};
use slotwise_async_std::{Client, Commands, Result};

const STREAM: &str = "jobs";
const GROUP: &str = "workers";

/// A job that has been with one worker for this long is taken to be orphaned.
const ORPHANED_AFTER: Duration = Duration::from_secs(60);

type Job = StreamEntry<HashMap<String, String>>;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, name] = <[String; 3]>::try_from(Vec::from_iter(std::env::args()))
        .map_err(|_| "usage: stream_worker URL NAME")?;
    Ok(async_std::task::block_on(work(&url, &name))?)
}

async fn work(url: &str, name: &str) -> Result<()> {
    let client = Client::connect(url).await?;
    let with_stream = GroupOptions::new().create_stream();
    match client.xgroup_create_with(STREAM, GROUP, StreamStart::Beginning, with_stream).await {
        Err(error) if error.code() == Some("BUSYGROUP") => {}
        created => created?,
    }
    loop {
        for job in next_jobs(&client, name).await? {
            let task = job.fields.get("task").map_or("nothing", String::as_str);
            println!("{name} does {task}");
            client.xack(STREAM, GROUP, job.id).await?;
            if task == "stop" {
                return Ok(());
            }
        }
    }
}

async fn next_jobs(client: &Client, name: &str) -> Result<Vec<Job>> {
    let orphans = client.xautoclaim(STREAM, GROUP, name, ORPHANED_AFTER, StreamId::MIN, 16).await?;
    if !orphans.entries.is_empty() {
        return Ok(orphans.entries);
    }
    // This blocks on a connection of its own, so the client stays free for other tasks.
    let options = XReadGroupOptions::new().count(16).block(Duration::from_secs(10));
    let batches = client.xreadgroup_with(GROUP, name, STREAM, options).await?;
    Ok(batches.into_iter().flat_map(|batch| batch.entries).collect())
}
