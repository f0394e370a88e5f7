//! A socket that the reactor watches.

use std::io::{self, IoSlice, Read, Write};
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};
use mio::{Interest, Token, event::Source};
use socket2::SockRef;

use crate::reactor::{Board, Watch};
use crate::{linger, lock};

/// A write that any socket has room for, once all before it has been answered.
const SHORT: usize = 2048;

pub(crate) struct Stream<S: Source> {
    pub(crate) socket: S,
    raw: fn(&S) -> SockRef<'_>,
    token: Token,
    board: Arc<Board>,
    /// The last read emptied it, so the next would only be told to wait.
    drained: bool,
    /// It stays so from one [lingering](linger) read to the next.
    blocking: bool,
}

impl<S: Source> Stream<S> {
    pub(crate) fn register(
        mut socket: S,
        raw: fn(&S) -> SockRef<'_>,
        board: Arc<Board>,
    ) -> io::Result<Self> {
        raw(&socket).set_read_timeout(Some(linger::TIMEOUT))?;
        raw(&socket).set_write_timeout(Some(linger::TIMEOUT))?;
        let token = board.token();
        board.registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self { socket, raw, token, board, drained: false, blocking: false })
    }

    /// Only the thread at the reactor does IO, so no event can slip in before the waker is set.
    pub(crate) fn attempt<T>(
        &mut self,
        cx: &Context<'_>,
        io: impl FnOnce(&mut S) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        match io(&mut self.socket) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.set_blocking(false)?;
                self.listen(cx, |_| ());
                Poll::Pending
            }
            result => Poll::Ready(result),
        }
    }

    /// Has the next event wake the task.
    fn listen<T>(&self, cx: &Context<'_>, look: impl FnOnce(&mut Watch) -> T) -> T {
        let mut sockets = lock(&self.board.sockets);
        let watch = sockets.watches.entry(self.token).or_default();
        watch.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        look(watch)
    }

    /// Looks without waiting, and without the four system calls that leaving blocking mode and
    /// coming back would take.
    fn is_empty(&self) -> io::Result<bool> {
        #[cfg(unix)]
        {
            let (byte, flags) =
                (&mut [std::mem::MaybeUninit::uninit()], libc::MSG_PEEK | libc::MSG_DONTWAIT);
            if let Err(error) = (self.raw)(&self.socket).recv_with_flags(byte, flags) {
                return if error.kind() == io::ErrorKind::WouldBlock {
                    Ok(true)
                } else {
                    Err(error)
                };
            }
        }
        Ok(false)
    }

    fn set_blocking(&mut self, blocking: bool) -> io::Result<()> {
        if self.blocking != blocking {
            (self.raw)(&self.socket).set_nonblocking(!blocking)?;
            self.blocking = blocking;
        }
        Ok(())
    }

    fn write(
        &mut self,
        cx: &Context<'_>,
        len: usize,
        io: impl FnOnce(&mut S) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        self.set_blocking(self.blocking && len <= SHORT)?;
        let written = self.attempt(cx, io);
        let is_whole = matches!(written, Poll::Ready(Ok(count @ ..=SHORT)) if count == len);
        lock(&self.board.sockets).asked = is_whole.then_some(self.token);
        written
    }
}

impl<S: Source> Drop for Stream<S> {
    fn drop(&mut self) {
        let _ = self.board.registry.deregister(&mut self.socket);
        lock(&self.board.sockets).watches.remove(&self.token);
    }
}

impl<S: Source + Read + Unpin> AsyncRead for Stream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let (patient, news) =
            self.listen(cx, |it| (take(&mut it.patient), take(&mut it.stirred) || it.ended));
        // Windows sends no more events until a call has been told to wait.
        let drained = take(&mut self.drained) && cfg!(unix) && !news;
        if !patient && (drained || (self.blocking && self.is_empty()?)) {
            return Poll::Pending;
        }
        self.set_blocking(patient)?;
        let count = ready!(self.attempt(cx, |socket| socket.read(buf)))?;
        self.drained = 0 < count && count < buf.len();
        Poll::Ready(Ok(count))
    }
}

impl<S: Source + Write + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, buf.len(), |socket| socket.write(buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = bufs.iter().map(|buf| buf.len()).sum();
        self.write(cx, len, |socket| socket.write_vectored(bufs))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
