//! A client's events as they happen, and then its counters and latencies.
//!
//! `cargo run -p slotwise-tokio --example observe -- <url>`

use slotwise_tokio::{Client, Commands, Config};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(Config::from_url(&url)?.latency_stats(true).lazy(true)).await?;

    let mut events = client.events();
    let logger = tokio::spawn(async move {
        while let Some(event) = events.next().await {
            println!("{event:?}");
        }
    });
    for n in 0..1000 {
        client.exists(format!("example:{n}")).await?;
    }
    for node in client.stats().nodes {
        let (replies, p99) = (node.counters.replies, node.latency.quantile(0.99));
        println!("{} ({:?}): {replies} replies, p99 {p99:?}", node.address, node.role);
    }
    client.close().await;
    logger.await?;
    Ok(())
}
