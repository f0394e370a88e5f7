//! Sockets and DNS for the reactor.

use std::future::poll_fn;
use std::io::{self, IoSlice, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_io::{AsyncRead, AsyncWrite};
use mio::{Interest, Token, event::Source};
use slotwise_core::handle::{BoxFuture, Runtime, Socket, TcpOptions, isolate};
use socket2::{SockRef, TcpKeepalive};

use crate::crew::{self, Crew};
use crate::lock;
use crate::reactor::{Board, Watch};

/// Plain threads as a [`Runtime`].
#[derive(Clone)]
pub(crate) struct Threads(pub(crate) Arc<Crew>);

impl Runtime for Threads {
    fn spawn(&self, task: BoxFuture<()>) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("slotwise-task".into());
        thread.spawn(|| crew::park_on(task, Duration::MAX)).map(drop)
    }

    fn spawn_driver(&self, driver: BoxFuture<()>) -> io::Result<()> {
        self.0.clone().start(driver)
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(self.0.board.clone().sleep_until(deadline))
    }

    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        let (threads, name) = (self.clone(), (host.to_owned(), port));
        Box::pin(async move {
            isolate(&threads, async move { Ok(name.to_socket_addrs()?.collect()) }).await?
        })
    }

    fn connect_tcp(
        &self,
        address: SocketAddr,
        options: TcpOptions,
    ) -> BoxFuture<io::Result<Socket>> {
        let board = self.0.board.clone();
        Box::pin(async move {
            let mut stream = Stream::register(mio::net::TcpStream::connect(address)?, board)?;
            poll_fn(|cx| {
                stream.attempt(cx, |socket| match (socket.take_error()?, socket.peer_addr()) {
                    (Some(error), _) => Err(error),
                    (None, peer) => peer.map_err(|_| io::ErrorKind::WouldBlock.into()),
                })
            })
            .await?;
            stream.socket.set_nodelay(options.nodelay)?;
            if let Some(idle) = options.keepalive {
                SockRef::from(&stream.socket)
                    .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle))?;
            }
            Ok(Box::new(stream) as Socket)
        })
    }

    #[cfg(unix)]
    fn connect_unix(&self, path: std::path::PathBuf) -> BoxFuture<io::Result<Socket>> {
        let board = self.0.board.clone();
        Box::pin(async {
            Ok(Box::new(Stream::register(mio::net::UnixStream::connect(path)?, board)?) as Socket)
        })
    }
}

/// A non-blocking socket that the reactor watches.
struct Stream<S: Source> {
    socket: S,
    token: Token,
    board: Arc<Board>,
    /// The last read emptied it, so the next would only be told to wait.
    drained: bool,
}

impl<S: Source> Stream<S> {
    fn register(mut socket: S, board: Arc<Board>) -> io::Result<Self> {
        let token = board.token();
        board.registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        lock(&board.sockets).insert(token, Watch::default());
        Ok(Self { socket, token, board, drained: false })
    }

    /// Has the next event wake the task. Returns whether one is sure to come with more to read.
    ///
    /// Only the thread at the reactor does IO, so no event can slip in before the waker is set.
    fn listen(&self, cx: &Context<'_>) -> bool {
        let mut sockets = lock(&self.board.sockets);
        let watch = sockets.entry(self.token).or_default();
        watch.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        // Windows sends no more events until a call has blocked.
        cfg!(unix) && !watch.ended
    }

    fn attempt<T>(
        &mut self,
        cx: &Context<'_>,
        io: impl FnOnce(&mut S) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        match io(&mut self.socket) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.listen(cx);
                Poll::Pending
            }
            result => Poll::Ready(result),
        }
    }
}

impl<S: Source> Drop for Stream<S> {
    fn drop(&mut self) {
        let _ = self.board.registry.deregister(&mut self.socket);
        lock(&self.board.sockets).remove(&self.token);
    }
}

impl<S: Source + Read + Unpin> AsyncRead for Stream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if std::mem::take(&mut this.drained) && this.listen(cx) {
            return Poll::Pending;
        }
        let count = ready!(this.attempt(cx, |socket| socket.read(buf)))?;
        this.drained = 0 < count && count < buf.len();
        Poll::Ready(Ok(count))
    }
}

impl<S: Source + Write + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().attempt(cx, |socket| socket.write(buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().attempt(cx, |socket| socket.write_vectored(bufs))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
