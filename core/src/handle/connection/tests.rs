use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

use super::*;
use crate::engine::{Action, Engine};
use crate::handle::{BoxFuture, Runtime, TcpOptions};
use crate::{Instant, Options, cmd};

/// A runtime that is only asked the time.
struct Clock;

impl Runtime for Clock {
    fn spawn(&self, _: BoxFuture<()>) -> io::Result<()> {
        unreachable!()
    }

    fn sleep_until(&self, _: std::time::Instant) -> BoxFuture<()> {
        unreachable!()
    }

    fn resolve(&self, _: &str, _: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        unreachable!()
    }

    fn connect_tcp(&self, _: SocketAddr, _: TcpOptions) -> BoxFuture<io::Result<Socket>> {
        unreachable!()
    }
}

/// During its first write the server hangs up, and then a caller submits an `INCR`.
struct Closing {
    shared: Arc<SharedEngine>,
    is_closed: bool,
    /// What reads find after that, until they find its end.
    reads: VecDeque<Poll<&'static [u8]>>,
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Closing {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, to: &mut [u8]) -> Polled<usize> {
        if !self.is_closed {
            return Poll::Pending;
        }
        self.reads.pop_front().unwrap_or(Poll::Ready(b"")).map(|mut it| io::Read::read(&mut it, to))
    }
}

impl AsyncWrite for Closing {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        assert!(!self.is_closed, "{} is put in doubt", bytes.escape_ascii());
        self.is_closed = true;
        self.shared.lock().engine.submit(Instant::ZERO, cmd("INCR").arg("n"), &Options::new());
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }
}

fn connected() -> (Engine, ConnectionId) {
    let (mut engine, now) = (Engine::new("redis://db".parse().unwrap(), 7).unwrap(), Instant::ZERO);
    engine.handle_timeout(now);
    let Some(Action::Dial(id, _)) = engine.poll_action() else { panic!("no dial") };
    engine.handle_connected(now, id);
    for reply in ["%0\r\n", "-ERR cluster support disabled\r\n"] {
        assert!(engine.poll_transmit(now, id, &mut Transmit::new()));
        engine.handle_bytes(now, id, &mut BytesMut::from(reply));
    }
    (engine, id)
}

fn assert_end_is_found(reads: &[Poll<&'static [u8]>]) {
    for mode in [PollMode::WriteOnly, PollMode::ReadAndWrite] {
        let (mut engine, id) = connected();
        engine.submit(Instant::ZERO, cmd("GET").arg("n"), &Options::new());
        let shared = Arc::new(SharedEngine::new(engine, Arc::new(Clock)));
        let socket = Socket::new(Closing {
            shared: shared.clone(),
            is_closed: false,
            reads: reads.to_vec().into(),
        });
        let mut connection = Connection::new(id, socket);
        connection.request_write();
        let cx = &mut Context::from_waker(Waker::noop());
        let end = connection.poll(mode, &shared, &mut [0; 64], cx);
        assert_eq!(end.map(|error| error.kind()), Poll::Ready(io::ErrorKind::UnexpectedEof));
    }
}

#[test]
fn a_write_that_joins_the_queue_late_is_spared_a_closed_connection_too() {
    assert_end_is_found(&[]);
}

/// After a short read, a runtime says that there is no more without asking the system.
#[test]
fn a_close_is_found_behind_a_reply() {
    assert_end_is_found(&[Poll::Ready(b"_\r\n"), Poll::Pending]);
}
