//! A transaction, and a check-and-set that retries when it is beaten.
//!
//! `cargo run -p slotwise-tokio --example transaction -- <url>`

use slotwise_tokio::{Client, Commands, Transaction};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a server or a cluster")?;
    let client = Client::connect(url).await?;

    // The tag in braces puts both keys in one slot.
    let (from, to) = ("example:{bank}:ada", "example:{bank}:bob");
    let mut opening = Transaction::new();
    opening.set(from, 100);
    opening.set(to, 0);
    client.exec(opening).await?.check()?;

    for amount in [70, 70] {
        let transfer = client.watch(from, |lease| async move {
            let mut transaction = Transaction::new();
            let covered = lease.get::<i64>(from).await?.unwrap_or(0) >= amount;
            if covered {
                transaction.incrby(from, -amount);
                transaction.incrby(to, amount);
            }
            Ok((transaction, covered))
        });
        let (replies, covered) = transfer.await?;
        replies.check()?;
        println!("{amount} {}", if covered { "was paid" } else { "is more than there is" });
    }
    Ok(())
}
