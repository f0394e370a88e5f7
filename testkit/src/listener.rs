//! A loopback listener with an accepting thread.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// Accepts connections until it is dropped, after which they are refused.
#[derive(Debug)]
pub(crate) struct Listener {
    addr: SocketAddr,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    pub(crate) fn start(
        addr: SocketAddr,
        buffer_size: Option<usize>,
        mut serve: impl FnMut(TcpStream) + Send + 'static,
    ) -> Self {
        let listen = || {
            let socket = socket(addr, buffer_size)?;
            socket.set_reuse_address(true)?;
            socket.bind(&addr.into())?;
            socket.listen(1024)?;
            io::Result::Ok(socket)
        };
        let socket = listen().unwrap_or_else(|error| panic!("cannot listen on {addr}: {error}"));
        let stopping = Arc::new(AtomicBool::new(false));
        let stop = stopping.clone();
        let thread = thread::spawn(move || {
            loop {
                match socket.accept() {
                    _ if stop.load(Ordering::SeqCst) => break,
                    Ok((client, _)) => serve(client.into()),
                    Err(_) => thread::sleep(Duration::from_millis(1)),
                }
            }
            // Closing is not enough while a concurrent fork holds a copy.
            let _ = socket.shutdown(Shutdown::Both);
        });
        Self { addr, stopping, thread: Some(thread) }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        // Wakes the thread.
        let _ = TcpStream::connect(self.addr);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A TCP socket fit for `addr`. Accepted sockets inherit its options.
pub(crate) fn socket(addr: SocketAddr, buffer_size: Option<usize>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
    socket.set_tcp_nodelay(true)?;
    if let Some(size) = buffer_size {
        socket.set_recv_buffer_size(size)?;
        socket.set_send_buffer_size(size)?;
    }
    Ok(socket)
}
