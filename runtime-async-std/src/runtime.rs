use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use async_io::{Async, Timer};
use async_std::net::ToSocketAddrs;
use slotwise_core::handle::{BoxFuture, Runtime, Socket, TcpOptions};
use socket2::{SockRef, TcpKeepalive};

/// async-std's global executor, as the place where a client's IO runs.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct AsyncStd;

// Sockets and timers come from async-io, the reactor beneath async-std, whose own wrappers hide
// the socket's options and have no timer for an instant.
impl Runtime for AsyncStd {
    fn spawn(&self, task: BoxFuture<()>) -> io::Result<()> {
        async_std::task::Builder::new().spawn(task).map(drop)
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(async move {
            Timer::at(deadline).await;
        })
    }

    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        let host = host.to_owned();
        Box::pin(async move { Ok((&*host, port).to_socket_addrs().await?.collect()) })
    }

    fn connect_tcp(
        &self,
        address: SocketAddr,
        options: TcpOptions,
    ) -> BoxFuture<io::Result<Socket>> {
        Box::pin(async move {
            let stream = Async::<TcpStream>::connect(address).await?;
            stream.get_ref().set_nodelay(options.nodelay)?;
            if let Some(idle) = options.keepalive {
                SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(idle))?;
            }
            Ok(Box::new(stream) as Socket)
        })
    }

    #[cfg(unix)]
    fn connect_unix(&self, path: std::path::PathBuf) -> BoxFuture<io::Result<Socket>> {
        Box::pin(async {
            Ok(Box::new(Async::<std::os::unix::net::UnixStream>::connect(path).await?) as Socket)
        })
    }
}
