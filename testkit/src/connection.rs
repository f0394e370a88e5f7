//! A blocking RESP2 connection for arranging and inspecting servers.

use std::io::{self, BufReader, ErrorKind, Write};
use std::mem::MaybeUninit;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::Socket;

use crate::{PATIENCE, Reply};

/// One plain RESP2 connection.
#[derive(Debug)]
pub struct Connection {
    stream: BufReader<Socket>,
}

impl Connection {
    /// Connects over TCP, without authenticating.
    pub fn open(addr: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(addr)?;
        stream.set_nodelay(true)?;
        Self::new(stream.into())
    }

    pub(crate) fn open_unix(path: &Path) -> io::Result<Self> {
        Self::new(UnixStream::connect(path)?.into())
    }

    fn new(socket: Socket) -> io::Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(socket) })
    }

    /// Runs a command given as one line of words. Panics on an error reply.
    #[track_caller]
    pub fn run(&mut self, line: impl AsRef<str>) -> Reply {
        self.call(line.as_ref().split_whitespace())
    }

    /// Runs a command given as separate arguments. Panics on an error reply.
    #[track_caller]
    pub fn call(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) -> Reply {
        let command = command(args);
        expect_success(&command, self.exchange(&command))
    }

    /// Runs a command. An error reply is `Ok(Reply::Error(..))`.
    pub fn try_call(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) -> io::Result<Reply> {
        self.exchange(&command(args))
    }

    /// Sends a command without waiting for its reply.
    pub fn send(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) -> io::Result<()> {
        self.stream.get_mut().write_all(&command(args).encode())
    }

    /// Reads the next reply or message.
    pub fn receive(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    pub(crate) fn exchange(&mut self, command: &Reply) -> io::Result<Reply> {
        self.stream.get_mut().write_all(&command.encode())?;
        self.receive()
    }

    /// Whether the connection is open with nothing unread.
    pub(crate) fn is_idle(&self) -> bool {
        let socket = self.stream.get_ref();
        self.stream.buffer().is_empty()
            && socket.set_nonblocking(true).is_ok()
            && (socket.peek(&mut [MaybeUninit::uninit()]))
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && socket.set_nonblocking(false).is_ok()
    }
}

pub(crate) fn command(args: impl IntoIterator<Item: AsRef<[u8]>>) -> Reply {
    Reply::Array(args.into_iter().map(|arg| Reply::Bulk(arg.as_ref().into())).collect())
}

#[track_caller]
pub(crate) fn expect_success(command: &Reply, outcome: io::Result<Reply>) -> Reply {
    match outcome {
        Ok(Reply::Error(error)) => panic!("{command:?} was answered with {error}"),
        Ok(reply) => reply,
        Err(error) => panic!("{command:?} got no reply: {error}"),
    }
}
