//! A Lua script that loads itself, alone and in a pipeline.
//!
//! `cargo run -p slotwise-tokio --example scripts -- <url>`

use slotwise_tokio::{Client, Commands, Pipeline, Script};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    let raise = Script::new(
        "local best = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), tonumber(ARGV[1]))
         redis.call('SET', KEYS[1], best)
         return best",
    );
    println!("best: {}", client.eval::<i64>(&raise, "example:best:ada", 7).await?);

    let mut batch = Pipeline::new();
    let tickets = [("ada", 5), ("bob", 9)].map(|(player, score)| {
        (player, batch.eval::<i64>(&raise, format!("example:best:{player}"), score))
    });
    let mut replies = client.run(batch).await?;
    for (player, ticket) in tickets {
        println!("{player}: {}", replies.take(ticket)?);
    }
    Ok(())
}
