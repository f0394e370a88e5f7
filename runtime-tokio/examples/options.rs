//! A deadline and a retry policy for some calls only.
//!
//! `cargo run -p slotwise-tokio --example options -- <url>`

use std::time::Duration;

use slotwise_tokio::config::Retry;
use slotwise_tokio::{Client, Commands, ErrorKind, Options};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    // Setting a key to a constant twice does no harm, so it may be sent again when in doubt.
    let persistent = client.with(Options::new().retry(Retry::AtLeastOnce));
    persistent.set("example:banner", "Welcome").await?;

    let hasty = client.with(Options::new().timeout(Duration::from_millis(20)));
    match hasty.get::<String>("example:banner").await {
        Err(error) if error.kind() == ErrorKind::Timeout => println!("going on without: {error}"),
        banner => println!("{:?}", banner?),
    }
    Ok(())
}
