//! A pipeline across slots, and a command that is split across them.
//!
//! `cargo run -p slotwise-tokio --example pipeline -- <url>`

use slotwise_tokio::{Client, Commands, Pipeline};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    let mut batch = Pipeline::new();
    batch.set("example:name", "Ada");
    let visits = batch.incr("example:visits");
    let mistake = batch.incr("example:name");
    let both = batch.mget::<String>(["example:visits", "example:name"]);

    let mut replies = client.run(batch).await?;
    println!("visits: {}", replies.take(visits)?);
    if let Err(error) = replies.take(mistake) {
        println!("one command failed alone: {error}");
    }
    println!("in the order asked for: {:?}", replies.take(both)?);
    Ok(())
}
