//! Carrying bytes between one socket and the engine.

use std::io::{self, IoSlice};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use futures_io::{AsyncRead, AsyncWrite};

use super::Socket;
use super::shared_engine::SharedEngine;
use crate::engine::{ConnectionId, Transmit};
use crate::resp::LARGE;

/// How many reads, or writes, a socket gets in a row before the others have their turn.
const BUDGET: usize = 4;

/// The most that is read straight into a large value at once. It has to be zeroed first.
const LARGE_READ: usize = 256 * 1024;

/// What a socket is polled for. Of two, the lesser does all that the greater does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PollMode {
    ReadAndWrite,
    WriteOnly,
}

pub(super) struct Connection {
    id: ConnectionId,
    socket: Socket,
    input: BytesMut,
    output: Transmit,
    /// The engine has asked for a write, and has not yet run out.
    writing: bool,
    /// The size of the last read, to tell when a burst is over.
    last_read: usize,
    /// How many reads in a row have found nothing.
    empty_reads: u8,
}

impl Connection {
    pub(super) fn new(id: ConnectionId, socket: Socket) -> Self {
        Self {
            id,
            socket,
            input: BytesMut::new(),
            output: Transmit::new(),
            writing: false,
            last_read: 0,
            empty_reads: 0,
        }
    }

    /// Notes that the engine has something to write.
    pub(super) fn request_write(&mut self) {
        self.writing = true;
    }

    /// Gives back the buffers that are empty. A busy connection soon has others.
    pub(super) fn shrink(&mut self) {
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
        if self.output.is_empty() {
            self.output = Transmit::new();
        }
    }

    /// Does what IO can be done. It is ready only with the error that ended the connection.
    pub(super) fn poll(
        &mut self,
        mode: PollMode,
        shared: &SharedEngine,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        let has_read = mode == PollMode::ReadAndWrite;
        if has_read && let Poll::Ready(error) = self.poll_read(shared, scratch, cx) {
            return Poll::Ready(error);
        }
        let error = ready!(self.poll_write(has_read, shared, scratch, cx));
        // The peer may have said why it is going.
        let _ = self.poll_read(shared, scratch, cx);
        Poll::Ready(error)
    }

    fn poll_read(
        &mut self,
        shared: &SharedEngine,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        for _ in 0..BUDGET {
            let read = self.read(scratch, cx);
            self.empty_reads = if read.is_ready() { 0 } else { self.empty_reads.saturating_add(1) };
            match ready!(read) {
                Ok(0) => return Poll::Ready(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => {
                    shared.lock().engine.handle_bytes(shared.now(), self.id, &mut self.input);
                    if self.input.is_empty() && count < self.last_read / 16 {
                        self.input = BytesMut::new();
                    }
                    self.last_read = count;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Poll::Ready(error),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Whether the last read has asked the system, and found nothing. The first to find nothing may
    /// only go by the one before, and so miss a close that came behind a reply.
    fn is_drained(&self) -> bool {
        self.empty_reads > 1
    }

    /// Reads until that [is so](Self::is_drained), unless replies keep coming.
    fn poll_drain(
        &mut self,
        shared: &SharedEngine,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        match self.poll_read(shared, scratch, cx) {
            Poll::Pending if !self.is_drained() => self.poll_read(shared, scratch, cx),
            polled => polled,
        }
    }

    fn read(&mut self, scratch: &mut [u8], cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let (socket, filled) = (Pin::new(&mut self.socket), self.input.len());
        let room = self.input.capacity() - filled;
        if filled < LARGE || room == 0 {
            let count = ready!(socket.poll_read(cx, scratch))?;
            self.input.extend_from_slice(&scratch[..count]);
            return Poll::Ready(Ok(count));
        }
        // The decoder has made room for a large value, which it will take without copying.
        self.input.resize(filled + room.min(LARGE_READ), 0);
        let read = socket.poll_read(cx, &mut self.input[filled..]);
        self.input.truncate(filled + if let Poll::Ready(Ok(count)) = read { count } else { 0 });
        read
    }

    /// `has_read` if the socket has just been read.
    fn poll_write(
        &mut self,
        mut has_read: bool,
        shared: &SharedEngine,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Error> {
        for _ in 0..BUDGET {
            if !self.writing {
                return Poll::Pending;
            }
            // What TLS still holds comes first, so that nothing waits there to be written late.
            if let Err(error) = ready!(Pin::new(&mut self.socket).poll_flush(cx)) {
                return Poll::Ready(error);
            }
            let mut state = shared.lock();
            let is_fresh = mem::take(&mut has_read) && self.is_drained();
            if !is_fresh && state.engine.should_read_first(self.id) {
                drop(state);
                if let Poll::Ready(error) = self.poll_drain(shared, scratch, cx) {
                    return Poll::Ready(error);
                }
                state = shared.lock();
            }
            // The clock is read under the lock, since a wait for that is not the server's silence.
            self.writing = state.engine.poll_transmit(shared.now(), self.id, &mut self.output);
            drop(state);
            let written = self.write_all(cx);
            if !matches!(written, Poll::Ready(Ok(()))) {
                shared.lock().engine.handle_blocked(shared.now(), self.id, &mut self.output);
            }
            self.hand_off_orphans(shared);
            if let Err(error) = ready!(written) {
                return Poll::Ready(error);
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// An argument's owner may use the client when it is dropped, or panic, so that has a task of its own.
    #[inline]
    fn hand_off_orphans(&mut self, shared: &SharedEngine) {
        let orphans = self.output.take_orphans();
        if !orphans.is_empty() {
            let _ = shared.runtime().spawn(Box::pin(async move { drop(orphans) }));
        }
    }

    /// Shuts down the writing side. If that fails or would block, the engine's `Close` follows.
    pub(super) fn shut_down(&mut self, cx: &mut Context<'_>) {
        let _ = Pin::new(&mut self.socket).poll_close(cx);
    }

    /// Closes the socket, with whatever is unwritten.
    pub(super) fn close(mut self, shared: &SharedEngine) {
        self.output.advance(usize::MAX);
        self.hand_off_orphans(shared);
    }

    fn write_all(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let mut slices = [IoSlice::new(&[]); 16];
            let count = slices
                .iter_mut()
                .zip(self.output.chunks())
                .map(|(to, it)| *to = IoSlice::new(it))
                .count();
            let socket = Pin::new(&mut self.socket);
            let written = match &slices[..count] {
                [only] => socket.poll_write(cx, only),
                several => socket.poll_write_vectored(cx, several),
            };
            match ready!(written) {
                Ok(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Ok(count) => self.output.advance(count),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests;
