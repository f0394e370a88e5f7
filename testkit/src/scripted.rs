//! A server that says whatever a test wants, for replies that no real one gives.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::thread;

use crate::listener::Listener;
use crate::{Port, Reply, lock};

/// A command that a [`ScriptedServer`] received.
#[derive(Clone, Debug)]
pub struct Request {
    /// The number of its connection, counted from 0.
    pub connection: usize,
    /// The address of the server that received it.
    pub server: SocketAddr,
    /// Its name and arguments.
    pub args: Vec<Vec<u8>>,
}

impl Request {
    /// Whether it starts with these words, in any letter case.
    pub fn is(&self, words: &str) -> bool {
        let mut args = self.args.iter();
        (words.split_whitespace())
            .all(|word| args.next().is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes())))
    }

    /// An argument as text; the name is argument 0.
    #[track_caller]
    pub fn arg(&self, index: usize) -> String {
        String::from_utf8_lossy(&self.args[index]).into_owned()
    }

    /// What an empty standalone server might answer: enough for a script to leave the handshake
    /// to. Commands that are not part of one get an error.
    pub fn as_standalone(&self) -> Action {
        if self.is("CLUSTER") {
            return Action::error("ERR This instance has cluster support disabled");
        }
        self.handshake("standalone")
    }

    /// Like [`as_standalone`](Self::as_standalone), for a cluster node that owns every slot.
    pub fn as_cluster_node(&self) -> Action {
        if self.is("CLUSTER SLOTS") {
            return Action::slots([(0..=crate::SLOTS - 1, self.server)]);
        }
        self.handshake("cluster")
    }

    fn handshake(&self, mode: &str) -> Action {
        if self.is("HELLO") {
            let (header, protocol) = if self.is("HELLO 3") { ("%6", 3) } else { ("*12", 2) };
            let fields = [
                ("server", "redis".into()),
                ("version", "7.0.0".into()),
                ("proto", Reply::Int(protocol)),
                ("id", Reply::Int(self.connection as i64 + 1)),
                ("mode", mode.into()),
                ("role", "master".into()),
            ];
            let body =
                fields.map(|(name, value)| [Reply::from(name).encode(), value.encode()].concat());
            Action::Send([format!("{header}\r\n").into_bytes(), body.concat()].concat())
        } else if self.is("PING") {
            Action::raw("+PONG\r\n")
        } else if self.is("ROLE") {
            Reply::Array(vec!["master".into(), Reply::Int(0), Reply::Array(vec![])]).into()
        } else if ["AUTH", "CLIENT", "SELECT", "READONLY", "ASKING"].iter().any(|c| self.is(c)) {
            Action::ok()
        } else {
            Action::error("ERR unknown command")
        }
    }
}

/// What a [`ScriptedServer`] does about a [`Request`].
#[derive(Clone, Debug)]
pub enum Action {
    /// Sends these bytes, whatever they are.
    Send(Vec<u8>),
    /// Sends these bytes and closes the connection.
    SendAndClose(Vec<u8>),
    /// Sends nothing and reads on.
    Silence,
    /// Closes the connection.
    Close,
}

impl Action {
    /// Sends these bytes.
    pub fn raw(bytes: impl AsRef<[u8]>) -> Self {
        Self::Send(bytes.as_ref().into())
    }

    /// Sends `+OK`.
    pub fn ok() -> Self {
        Self::raw("+OK\r\n")
    }

    /// Sends an error, given with its code: `MOVED 1 127.0.0.1:7000`.
    pub fn error(message: impl Into<String>) -> Self {
        Reply::Error(message.into()).into()
    }

    /// Sends a bulk string.
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Reply::Bulk(bytes.as_ref().into()).into()
    }

    /// Sends a reply to `CLUSTER SLOTS` with these owners.
    pub fn slots(owners: impl IntoIterator<Item = (RangeInclusive<u16>, SocketAddr)>) -> Self {
        let number = |number: u16| Reply::Int(number.into());
        let ranges = owners.into_iter().map(|(slots, owner)| {
            let (ip, id) = (owner.ip().to_string(), format!("{:040x}", owner.port()));
            let node = Reply::Array(vec![(*ip).into(), number(owner.port()), (*id).into()]);
            Reply::Array(vec![number(*slots.start()), number(*slots.end()), node])
        });
        Reply::Array(ranges.collect()).into()
    }
}

impl From<Reply> for Action {
    fn from(reply: Reply) -> Self {
        Self::Send(reply.encode())
    }
}

/// Answers each command as a closure directs. Each connection has a thread, so the closure may
/// block without holding up the others.
#[derive(Debug)]
pub struct ScriptedServer {
    listener: Option<Listener>,
    record: Arc<Mutex<Record>>,
    port: Port,
}

#[derive(Debug, Default)]
struct Record {
    /// `None` once closed.
    connections: Vec<Option<Arc<TcpStream>>>,
    requests: Vec<Request>,
}

impl ScriptedServer {
    /// Starts on a free port.
    pub fn start(script: impl Fn(&Request) -> Action + Send + Sync + 'static) -> Self {
        Self::start_on(Port::reserve(), script)
    }

    /// Starts on `port`, so that scripts can name each other's servers.
    pub fn start_on(
        port: Port,
        script: impl Fn(&Request) -> Action + Send + Sync + 'static,
    ) -> Self {
        let record = Arc::<Mutex<Record>>::default();
        let (shared, script) = (record.clone(), Arc::new(script));
        let listener = Listener::start(port.addr(), None, move |stream| {
            let (record, script, stream) = (shared.clone(), script.clone(), Arc::new(stream));
            let connection = {
                let connections = &mut lock(&record).connections;
                connections.push(Some(stream.clone()));
                connections.len() - 1
            };
            thread::spawn(move || {
                let _ = serve(&stream, connection, &record, &*script);
                let _ = stream.shutdown(Shutdown::Both);
                lock(&record).connections[connection] = None;
            });
        });
        Self { listener: Some(listener), record, port }
    }

    /// Its address.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// A `redis://` URL for it.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Sends bytes that nobody asked for, or a reply that the script left out.
    #[track_caller]
    pub fn push(&self, connection: usize, bytes: impl AsRef<[u8]>) {
        let stream = lock(&self.record).connections[connection].clone();
        let stream = stream.expect("that connection is closed");
        (&*stream).write_all(bytes.as_ref()).expect("that connection is broken");
    }

    /// Closes every connection.
    pub fn cut(&self) {
        for stream in lock(&self.record).connections.iter_mut().filter_map(Option::take) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// How many connections it has ever accepted.
    pub fn accepted(&self) -> usize {
        lock(&self.record).connections.len()
    }

    /// How many of them are open.
    pub fn open(&self) -> usize {
        lock(&self.record).connections.iter().flatten().count()
    }

    /// Every command so far, in order of arrival.
    pub fn requests(&self) -> Vec<Request> {
        lock(&self.record).requests.clone()
    }

    /// How many commands so far start with these words.
    pub fn calls(&self, words: &str) -> usize {
        lock(&self.record).requests.iter().filter(|request| request.is(words)).count()
    }
}

impl Drop for ScriptedServer {
    fn drop(&mut self) {
        self.listener.take();
        self.cut();
    }
}

fn serve(
    mut stream: &TcpStream,
    connection: usize,
    record: &Mutex<Record>,
    script: &dyn Fn(&Request) -> Action,
) -> io::Result<()> {
    let (server, mut reader) = (stream.local_addr()?, BufReader::new(stream));
    while let Reply::Array(args) = Reply::read(&mut reader)? {
        let args = args.iter().map(|arg| arg.bytes().into()).collect();
        let request = Request { connection, server, args };
        lock(record).requests.push(request.clone());
        match script(&request) {
            Action::Send(bytes) => stream.write_all(&bytes)?,
            Action::SendAndClose(bytes) => return stream.write_all(&bytes),
            Action::Silence => {}
            Action::Close => break,
        }
    }
    Ok(())
}
