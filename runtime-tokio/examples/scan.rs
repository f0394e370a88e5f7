//! Every key of a deployment that matches a glob, and the fields of a hash.
//!
//! `cargo run -p slotwise-tokio --example scan -- <url>`

use slotwise_tokio::command::ScanOptions;
use slotwise_tokio::{Client, Commands};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;
    for (id, name) in [(1, "Ada"), (2, "Bob"), (3, "Eve")] {
        client.hset(format!("example:user:{id}"), "name", name).await?;
    }

    let mut keys = client.scan::<String>(ScanOptions::new().matching("example:user:*"));
    while let Some(key) = keys.next().await.transpose()? {
        let mut fields = client.hscan::<String, String>(&key, ScanOptions::new());
        while let Some((field, value)) = fields.next().await.transpose()? {
            println!("{key}: {field} = {value}");
        }
    }
    Ok(())
}
