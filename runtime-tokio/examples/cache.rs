//! Reads that are served from memory until another client writes.
//!
//! `cargo run -p slotwise-tokio --example cache -- <url>`

use slotwise_tokio::config::Cache;
use slotwise_tokio::{Client, Commands, Config};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(Config::from_url(&url)?.cache(Cache::new())).await?;
    let writer = Client::connect(&url).await?;

    writer.set("example:price", 10).await?;
    for _ in 0..1000 {
        client.get::<i64>("example:price").await?;
    }
    let stats = client.stats();
    println!("{} hits, {} misses", stats.cache_hits, stats.cache_misses);

    // The server's word of the change is on its way when the writer gets its reply.
    writer.set("example:price", 12).await?;
    while client.get::<i64>("example:price").await? == Some(10) {}
    println!("the price is now {:?}", client.get::<i64>("example:price").await?);
    Ok(())
}
