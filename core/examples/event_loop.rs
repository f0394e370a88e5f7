//! Drives the engine by hand from a plain mio loop: no futures, no threads, no runtime crate.
//!
//!     cargo run -p slotwise-core --example event_loop -- redis://127.0.0.1:7000

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind::WouldBlock, Read, Write};
use std::net::ToSocketAddrs;

use bytes::BytesMut;
use mio::{Events, Interest, Poll, Token, net::TcpStream};
use slotwise_core::engine::{Action, ConnectionId, Dial, Engine, Transmit};
use slotwise_core::{Commands, Config, Error, ErrorKind, Instant, Options, Pipeline};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("usage: event_loop URL")?;
    let engine = Engine::new(Config::from_url(&url)?, RandomState::new().hash_one(()))?;
    let (origin, sockets) = (std::time::Instant::now(), BTreeMap::new());
    let mut driver = Driver { engine, origin, poll: Poll::new()?, sockets, tokens: 0 };

    let mut batch = Pipeline::new();
    let counters = ["red", "green", "blue"].map(|key| (key, batch.incr(key)));
    let call = driver.engine.submit(driver.now(), batch, &Options::new());

    let mut events = Events::with_capacity(64);
    let mut replies = loop {
        driver.work();
        // With many calls under way, `poll_completion` says which to take.
        if let Some(completion) = driver.engine.take(call) {
            break completion.into_replies()?;
        }
        driver.wait(&mut events)?;
    };
    for (key, ticket) in counters {
        println!("{key} = {}", replies.take(ticket)?);
    }
    Ok(())
}

struct Driver {
    engine: Engine,
    origin: std::time::Instant,
    poll: Poll,
    sockets: BTreeMap<Token, Socket>,
    tokens: usize,
}

struct Socket {
    id: ConnectionId,
    stream: TcpStream,
    connected: bool,
    input: BytesMut,
    output: Transmit,
}

impl Driver {
    fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    /// Does all that the engine asks.
    fn work(&mut self) {
        self.engine.handle_timeout(self.now());
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Dial(id, dial) if dial.tls => {
                    self.fail(
                        id,
                        ErrorKind::Tls,
                        &std::io::Error::other("this example has no TLS"),
                    );
                }
                Action::Dial(id, dial) => {
                    if let Err(error) = self.dial(id, &dial) {
                        self.fail(id, ErrorKind::Connect, &error);
                    }
                }
                Action::Write(id) => {
                    let token = self.sockets.iter().find(|(_, socket)| socket.id == id);
                    if let Some(it) = token.map(|(token, _)| *token) {
                        self.serve(it);
                    }
                }
                Action::Close(id) => self.sockets.retain(|_, socket| socket.id != id),
                // The rest are for subscriptions, credentials providers, events and closing.
                _ => {}
            }
        }
    }

    /// Sleeps until a socket is ready or the engine's one deadline comes.
    fn wait(&mut self, events: &mut Events) -> io::Result<()> {
        let timeout = self.engine.poll_timeout().map(|at| at - self.now());
        self.poll.poll(events, timeout)?;
        events.iter().for_each(|event| self.serve(event.token()));
        Ok(())
    }

    fn dial(&mut self, id: ConnectionId, dial: &Dial) -> io::Result<()> {
        // A real loop would not block on DNS.
        let address = dial.address.to_string().to_socket_addrs()?.next();
        let mut stream = TcpStream::connect(address.ok_or(io::ErrorKind::NotFound)?)?;
        self.tokens += 1;
        let (token, both) = (Token(self.tokens), Interest::READABLE | Interest::WRITABLE);
        self.poll.registry().register(&mut stream, token, both)?;
        let (input, output) = (BytesMut::new(), Transmit::new());
        self.sockets.insert(token, Socket { id, stream, connected: false, input, output });
        Ok(())
    }

    fn serve(&mut self, token: Token) {
        let now = self.now();
        let Some(socket) = self.sockets.get_mut(&token) else { return };
        if let Err(error) = socket.serve(&mut self.engine, now) {
            let kind =
                if socket.connected { ErrorKind::ConnectionLost } else { ErrorKind::Connect };
            let id = socket.id;
            self.fail(id, kind, &error);
        }
    }

    /// What becomes of the requests is the engine's business.
    fn fail(&mut self, id: ConnectionId, kind: ErrorKind, error: &io::Error) {
        self.engine.handle_closed(self.now(), id, Error::new(kind, error.to_string()));
    }
}

impl Socket {
    fn serve(&mut self, engine: &mut Engine, now: Instant) -> io::Result<()> {
        if !self.connected {
            self.stream.take_error()?.map_or(Ok(()), Err)?;
            self.stream.set_nodelay(true)?;
            self.connected = true;
            engine.handle_connected(now, self.id);
        }

        let mut buffer = [0; 16 * 1024];
        loop {
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => self.input.extend_from_slice(&buffer[..count]),
                Err(error) if error.kind() == WouldBlock => break,
                Err(error) => return Err(error),
            }
            engine.handle_bytes(now, self.id, &mut self.input);
        }

        while engine.poll_transmit(now, self.id, &mut self.output) {
            let written = self.stream.write(self.output.chunks().next().unwrap_or_default());
            match written {
                Ok(count) => self.output.advance(count),
                Err(error) => {
                    engine.handle_blocked(now, self.id, &mut self.output);
                    return if error.kind() == WouldBlock { Ok(()) } else { Err(error) };
                }
            }
        }
        Ok(())
    }
}
