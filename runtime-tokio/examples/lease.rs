//! A connection of one's own, to write and then wait for a replica.
//!
//! `cargo run -p slotwise-tokio --example lease -- <url>`

use std::time::Duration;

use slotwise_tokio::{Client, Commands};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    let lease = client.lease_for("example:order").await?;
    lease.set("example:order", "paid").await?;
    let copies = lease.wait(1, Duration::from_millis(200)).await?;
    println!("written on {}, and on {copies} of its replicas", lease.node());
    Ok(())
}
