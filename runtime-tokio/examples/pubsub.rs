//! One subscription to a channel, a pattern and a sharded channel.
//!
//! `cargo run -p slotwise-tokio --example pubsub -- <url>`

use slotwise_tokio::{Client, Commands, Topic};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    let topics = [
        Topic::channel("example:news"),
        Topic::pattern("example:alerts:*"),
        Topic::sharded("example:room:7"),
    ];
    let mut subscription = client.subscribe_to(topics).await?;
    client.publish("example:news", "all is well").await?;
    client.publish("example:alerts:disk", "nearly full").await?;
    client.spublish("example:room:7", "hello").await?;

    for _ in 0..3 {
        match subscription.next().await.ok_or("the client has closed")? {
            Ok(message) => {
                println!("{}: {}", message.channel().escape_ascii(), message.read::<String>()?);
            }
            Err(gap) => println!("{gap}"),
        }
    }
    Ok(())
}
