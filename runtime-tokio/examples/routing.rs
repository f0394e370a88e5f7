//! Commands for every node, for one node, and for the owner of a key.
//!
//! `cargo run -p slotwise-tokio --example routing -- <url>`

use slotwise_tokio::{Client, Commands, Nodes, cmd};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    println!("{} keys in all", client.dbsize().await?);
    for node in client.nodes(Nodes::Primaries) {
        println!("{} on {node}", client.on(&node).dbsize().await?);
    }
    for (node, time) in client.broadcast::<(u64, u32)>(Nodes::All, cmd("TIME")).await? {
        println!("the clock of {node} reads {}", time?.0);
    }
    let id = client.call::<u64>(cmd("CLIENT").arg("ID").route_by("example:name")).await?;
    println!("the owner of example:name knows us as client {id}");
    Ok(())
}
