//! A pop that blocks, and the push that wakes it, on one client.
//!
//! `cargo run -p slotwise-tokio --example blocking_pop -- <url>`

use slotwise_tokio::command::Wait;
use slotwise_tokio::{Client, Commands};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    let (popped, _) = tokio::try_join!(
        client.blpop::<String>("example:jobs", Wait::Forever),
        client.rpush("example:jobs", "resize photo 12"),
    )?;
    println!("{popped:?}");
    Ok(())
}
