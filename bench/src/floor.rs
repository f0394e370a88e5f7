//! The floor: bytes encoded beforehand on bare blocking sockets, at the same depth as the
//! clients. Replies are compared with the expected bytes and never parsed.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, bail, ensure};
use harness::client::tls_config;
use harness::data::{ENTRIES, Entry, HOT, LARGE, LARGE_KEY};
use harness::executor::Executor;
use harness::job::{Work, report};
use harness::servers::Servers;
use harness::worker::{Assignment, Caller};
use testkit::Reply;

use crate::site::owner;

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

/// What goes to one node in one write, and what must come back.
#[derive(Clone, Default)]
struct Exchange {
    request: Vec<u8>,
    reply: Vec<u8>,
}

/// An exchange with each node, all in flight together.
type Volley = Vec<Exchange>;

struct Floor {
    streams: Vec<Box<dyn Stream>>,
    volleys: Vec<Volley>,
    position: usize,
    volleys_per_step: usize,
    depth: usize,
    buffer: Vec<u8>,
}

pub fn measure(task: &Assignment) -> Result<()> {
    let ((work, callers, stopwatch), servers) = (task.measurement()?, &task.job.servers);
    let large = Entry { key: LARGE_KEY.into(), value: LARGE.clone() };
    let volleys = |depth: usize, command: fn(&Entry) -> Exchange| -> Vec<Volley> {
        let chunks = ENTRIES[..HOT.max(depth)].chunks_exact(depth);
        chunks.map(|entries| volley(servers, entries, command)).collect()
    };
    let (volleys, volleys_per_step, depth) = match work {
        Work::Get => (volleys(callers, get), 1, callers),
        Work::Set => (volleys(callers, set), 1, callers),
        Work::Pipeline(length) => (volleys(length, get), 1, length),
        Work::Large => {
            let entries = std::slice::from_ref(&large);
            (vec![volley(servers, entries, set), volley(servers, entries, get)], 2, 1)
        }
        _ => bail!("this load has no floor"),
    };
    let streams = servers.primaries.iter().map(|&(addr, _)| connect(addr, servers.ca.as_deref()));
    let streams = streams.collect::<Result<_>>()?;
    let longest = volleys.iter().flatten().map(|exchange| exchange.reply.len()).max();
    let buffer = vec![0; longest.unwrap_or(0)];
    let floor = Floor { streams, volleys, position: 0, volleys_per_step, depth, buffer };
    report(stopwatch.time(&Executor::Threads, vec![floor], 1))
}

impl Caller for Floor {
    async fn step(&mut self) -> Result<u64> {
        for _ in 0..self.volleys_per_step {
            let volley = &self.volleys[self.position];
            self.position = (self.position + 1) % self.volleys.len();
            for (stream, exchange) in self.streams.iter_mut().zip(volley) {
                stream.write_all(&exchange.request)?;
            }
            for (stream, exchange) in self.streams.iter_mut().zip(volley) {
                let reply = &mut self.buffer[..exchange.reply.len()];
                stream.read_exact(reply)?;
                ensure!(*reply == *exchange.reply, "wrong reply");
            }
        }
        Ok((self.volleys_per_step * self.depth) as u64)
    }
}

fn connect(addr: SocketAddr, ca: Option<&str>) -> Result<Box<dyn Stream>> {
    let socket = TcpStream::connect(addr)?;
    socket.set_nodelay(true)?;
    let Some(ca) = ca else { return Ok(Box::new(socket)) };
    let session = rustls::ClientConnection::new(tls_config(ca)?.into(), addr.ip().into())?;
    Ok(Box::new(rustls::StreamOwned::new(session, socket)))
}

fn volley(servers: &Servers, entries: &[Entry], command: fn(&Entry) -> Exchange) -> Volley {
    let mut volley = vec![Exchange::default(); servers.primaries.len()];
    for entry in entries {
        let node = owner(servers, &entry.key);
        let Exchange { request, reply } = command(entry);
        volley[node].request.extend(request);
        volley[node].reply.extend(reply);
    }
    volley
}

fn get(entry: &Entry) -> Exchange {
    let request = Reply::Array(vec!["GET".into(), entry.key.as_str().into()]);
    Exchange { request: request.encode(), reply: Reply::Bulk(entry.value.to_vec()).encode() }
}

fn set(entry: &Entry) -> Exchange {
    let value = Reply::Bulk(entry.value.to_vec());
    let request = Reply::Array(vec!["SET".into(), entry.key.as_str().into(), value]);
    Exchange { request: request.encode(), reply: b"+OK\r\n".into() }
}
