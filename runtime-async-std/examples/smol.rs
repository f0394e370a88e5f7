//! The whole client on smol, from the core crate alone: a runtime is four methods.
//!
//!     cargo run -p slotwise-async-std --example smol -- redis://127.0.0.1:7000

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use slotwise_core::Commands;
use slotwise_core::handle::{BoxFuture, Client, Runtime, Socket, TcpOptions};

#[derive(Default)]
struct Smol;

impl Runtime for Smol {
    fn spawn(&self, task: BoxFuture<()>) -> io::Result<()> {
        smol::spawn(task).detach();
        Ok(())
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(async move {
            smol::Timer::at(deadline).await;
        })
    }

    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        Box::pin(smol::net::resolve((host.to_owned(), port)))
    }

    fn connect_tcp(
        &self,
        address: SocketAddr,
        options: TcpOptions,
    ) -> BoxFuture<io::Result<Socket>> {
        Box::pin(async move {
            let stream = smol::net::TcpStream::connect(address).await?;
            stream.set_nodelay(options.nodelay)?;
            Ok(Socket::new(stream))
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("usage: smol URL")?;
    smol::block_on(async {
        let client = Client::<Smol>::connect(url).await?;
        println!("visits = {}", client.incr("visits").await?);
        Ok(())
    })
}
