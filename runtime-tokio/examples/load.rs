//! Loads keys from an iterator, in bounded memory.
//!
//! `cargo run -p slotwise-tokio --example load -- <url>`, and optionally how many

use std::time::Instant;

use slotwise_tokio::{Client, cmd};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;
    let count: u64 = std::env::args().nth(2).map_or(Ok(100_000), |count| count.parse())?;

    let start = Instant::now();
    let commands = (0..count).map(|n| cmd("SET").arg(format!("example:{n}")).arg(n));
    let loaded = client.load(commands).await?;
    println!("{loaded} commands in {:.1?}", start.elapsed());
    Ok(())
}
