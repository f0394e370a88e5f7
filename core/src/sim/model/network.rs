//! TCP between clients and nodes: bytes arrive late and in pieces, but in order or not at all.

use std::collections::{BTreeSet, VecDeque};
use std::task::{Poll, Waker};
use std::{io, mem, sync::Arc, time::Duration};

use bytes::{Buf, Bytes, BytesMut};

use super::log::{Connection, Push, PushKind, Request};
use super::server::first_key;
use super::{Env, Event, HostId, LinkId, NodeId, RequestId, Stamp};
use crate::resp::{Decoder, encode};
use crate::{Protocol, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Direction {
    ToNode,
    ToClient,
}

/// How long TCP waits before it first retransmits. The wait doubles each time.
const FIRST_RETRANSMIT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Network {
    links: Vec<Link>,
    /// Where packets are being lost. TCP sends them again when that ends.
    blocked: BTreeSet<(NodeId, Direction)>,
    /// Links with replies that have not set out yet.
    unflushed: Vec<LinkId>,
}

struct Link {
    node: NodeId,
    /// A middlebox has forgotten it: nothing gets through again, and neither end is told.
    severed: bool,
    /// How long the client's keepalive takes to find that out, if it has one.
    keepalive: Option<Duration>,
    /// The client's system has given up on it.
    timed_out: bool,
    to_node: Pipe,
    to_client: Pipe,
    /// Commands are parsed as they are written, so that the log has those that never arrive.
    parser: Parser,
    /// Each with the offset at which it ends.
    requests: VecDeque<(u64, RequestId)>,
    /// What the client has not read, whether or not it has arrived.
    unread: BytesMut,
    /// What it will have read on reaching each offset.
    receipts: VecDeque<(u64, Receipt)>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// Offsets in one direction's stream. As in TCP, the end of the stream counts as a byte.
#[derive(Default)]
struct Pipe {
    sent: u64,
    arrived: u64,
    taken: u64,
    closed: bool,
    /// When a packet was first lost, until one gets through.
    lost_at: Option<Duration>,
    /// TCP sends nothing before this, since it is waiting to retransmit.
    resumes_at: Duration,
    /// On a link of limited bandwidth, it has a packet on the way.
    in_transit: bool,
}

impl Pipe {
    fn end(&self) -> u64 {
        self.sent + u64::from(self.closed)
    }

    fn has_ended(&self) -> bool {
        self.arrived > self.sent
    }
}

#[derive(Default)]
struct Parser {
    decoder: Decoder,
    input: BytesMut,
    /// When, and at what offset, the command now being written began.
    begun: Option<(Stamp, u64)>,
    last: Option<RequestId>,
}

enum Receipt {
    Reply(RequestId),
    Push(usize),
    Aside,
}

/// The client's end.
impl Network {
    pub(super) fn open(&mut self, env: &mut Env, host: HostId, node: NodeId) -> LinkId {
        let opened = env.clock.stamp();
        let (ended, unfinished, was_turned_away) = Default::default();
        env.log.links.push(Connection { host, node, opened, ended, unfinished, was_turned_away });
        self.links.push(Link {
            node,
            severed: false,
            keepalive: None,
            timed_out: false,
            to_node: Pipe::default(),
            to_client: Pipe::default(),
            parser: Parser::default(),
            requests: VecDeque::new(),
            unread: BytesMut::new(),
            receipts: VecDeque::new(),
            reader: None,
            writer: None,
        });
        LinkId(self.links.len() - 1)
    }

    pub(crate) fn write(
        &mut self,
        env: &mut Env,
        id: LinkId,
        bytes: &[u8],
        waker: &Waker,
    ) -> Poll<io::Result<usize>> {
        let Link { to_node: pipe, to_client, parser, requests, writer, .. } = &mut self.links[id.0];
        let room = env.conditions.window - (pipe.sent - pipe.taken);
        // A real socket may take one more write before it learns that the peer has gone.
        if pipe.closed || to_client.has_ended() && (room == 0 || env.rng.bool()) {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if room == 0 {
            *writer = Some(waker.clone());
            return Poll::Pending;
        }
        let length = env.fragment(room.min(bytes.len() as u64));
        parser.input.extend_from_slice(&bytes[..length as usize]);
        pipe.sent += length;
        while !parser.input.is_empty() {
            let offset = pipe.sent - parser.input.len() as u64;
            let (written, start) = *parser.begun.get_or_insert_with(|| (env.clock.stamp(), offset));
            let decoded = parser.decoder.decode(&mut parser.input);
            let Some(command) = decoded.expect("a client wrote something other than RESP") else {
                break;
            };
            parser.begun = None;
            let end = pipe.sent - parser.input.len() as u64;
            let request = RequestId(env.log.requests.len());
            requests.push_back((end, request));
            let previous = parser.last.replace(request);
            let (args, size) = (arguments(command), end - start);
            if !env.tripwires.is_empty() && first_key(&args).is_some() {
                env.woken.append(&mut env.tripwires);
            }
            env.log.requests.push(Request {
                link: id,
                previous,
                args,
                size,
                written,
                blocked: None,
                answer: None,
                holders: Vec::new(),
                read: None,
            });
        }
        env.log.links[id.0].unfinished = parser.begun.map(|(at, _)| at);
        transmit(env, id, Direction::ToNode, pipe);
        Poll::Ready(Ok(length as usize))
    }

    pub(crate) fn read(
        &mut self,
        env: &mut Env,
        id: LinkId,
        buffer: &mut [u8],
        waker: &Waker,
    ) -> Poll<io::Result<usize>> {
        if self.links[id.0].timed_out {
            env.log.links[id.0].ended.get_or_insert_with(|| env.clock.stamp());
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let Link { to_client: pipe, unread, receipts, reader, .. } = &mut self.links[id.0];
        let waiting = (pipe.arrived.min(pipe.sent) - pipe.taken).min(unread.len() as u64);
        if waiting == 0 && pipe.has_ended() {
            env.log.links[id.0].ended.get_or_insert_with(|| env.clock.stamp());
            let reset = env.rng.bool();
            return Poll::Ready(if reset {
                Err(io::ErrorKind::ConnectionReset.into())
            } else {
                Ok(0)
            });
        }
        if waiting == 0 {
            *reader = Some(waker.clone());
            return Poll::Pending;
        }
        let length = env.fragment(waiting.min(buffer.len() as u64));
        unread.copy_to_slice(&mut buffer[..length as usize]);
        pipe.taken += length;
        let read = receipts.partition_point(|(end, _)| *end <= pipe.taken);
        for (_, receipt) in receipts.drain(..read) {
            let now = Some(env.clock.stamp());
            match receipt {
                Receipt::Reply(request) => env.log.requests[request.0].read = now,
                Receipt::Push(index) => env.log.pushes[index].read = now,
                Receipt::Aside => {}
            }
        }
        Poll::Ready(Ok(length as usize))
    }

    /// What was written is still on its way, and may yet run.
    pub(crate) fn close(&mut self, env: &mut Env, id: LinkId) {
        let link = &mut self.links[id.0];
        (link.reader, link.writer, link.unread) = (None, None, BytesMut::new());
        env.log.links[id.0].ended.get_or_insert_with(|| env.clock.stamp());
        if !mem::replace(&mut link.to_node.closed, true) {
            transmit(env, id, Direction::ToNode, &mut link.to_node);
        }
    }

    /// How many sockets clients hold.
    pub(crate) fn sockets(&self) -> usize {
        self.links.iter().filter(|link| !link.to_node.closed).count()
    }
}

/// The server's end.
impl Network {
    pub(super) fn node(&self, id: LinkId) -> NodeId {
        self.links[id.0].node
    }

    /// Reads all that has arrived, making room for the client to write more.
    pub(super) fn drain(&mut self, env: &mut Env, id: LinkId) {
        let Link { to_node: pipe, writer, .. } = &mut self.links[id.0];
        pipe.taken = pipe.arrived.min(pipe.sent);
        env.woken.extend(writer.take());
    }

    pub(super) fn next_request(&mut self, id: LinkId) -> Option<RequestId> {
        let link = &mut self.links[id.0];
        link.requests.front().filter(|(end, _)| *end <= link.to_node.taken)?;
        link.requests.pop_front().map(|(_, request)| request)
    }

    pub(super) fn client_left(&self, id: LinkId) -> bool {
        self.links[id.0].to_node.has_ended()
    }

    pub(super) fn reply(&mut self, id: LinkId, to: RequestId, value: &Value, protocol: Protocol) {
        self.send(id, value, protocol, Receipt::Reply(to));
    }

    /// Sends an error that is the last word on no command.
    pub(super) fn interject(&mut self, id: LinkId, error: &Value) {
        self.send(id, error, Protocol::Resp2, Receipt::Aside);
    }

    pub(super) fn push(
        &mut self,
        env: &mut Env,
        link: LinkId,
        kind: PushKind,
        items: Vec<Value>,
        protocol: Protocol,
    ) {
        self.send(link, &Value::Push(items), protocol, Receipt::Push(env.log.pushes.len()));
        env.log.pushes.push(Push { link, kind, sent: env.clock.stamp(), read: None });
    }

    fn send(&mut self, id: LinkId, value: &Value, protocol: Protocol, receipt: Receipt) {
        let link = &mut self.links[id.0];
        let before = link.unread.len();
        encode(value, protocol, &mut link.unread);
        link.to_client.sent += (link.unread.len() - before) as u64;
        link.receipts.push_back((link.to_client.sent, receipt));
        if self.unflushed.last() != Some(&id) {
            self.unflushed.push(id);
        }
    }

    /// Closes the link after its replies.
    pub(super) fn hang_up(&mut self, id: LinkId) {
        self.links[id.0].to_client.closed = true;
        self.unflushed.push(id);
    }

    /// Closes the link, losing the replies that are on their way from some byte on.
    pub(super) fn reset(&mut self, env: &mut Env, id: LinkId) {
        let Link { to_client: pipe, unread, .. } = &mut self.links[id.0];
        pipe.sent = env.rng.u64(pipe.arrived.min(pipe.sent)..=pipe.sent);
        unread.truncate((pipe.sent - pipe.taken) as usize);
        self.hang_up(id);
    }

    /// Sends what the servers have written.
    pub(crate) fn flush(&mut self, env: &mut Env) {
        for id in self.unflushed.drain(..) {
            transmit(env, id, Direction::ToClient, &mut self.links[id.0].to_client);
        }
    }
}

/// What lies between.
impl Network {
    /// Whether the bytes got through.
    pub(super) fn arrive(
        &mut self,
        env: &mut Env,
        id: LinkId,
        way: Direction,
        offset: u64,
    ) -> bool {
        let link = &mut self.links[id.0];
        let is_lost = link.severed || self.blocked.contains(&(link.node, way));
        let (pipe, now) = (link.pipe(way), env.clock.now());
        pipe.in_transit = false;
        if is_lost || now < pipe.resumes_at {
            pipe.lost_at.get_or_insert(now);
            return false;
        }
        (pipe.arrived, pipe.lost_at) = (pipe.arrived.max(offset.min(pipe.end())), None);
        if env.conditions.bandwidth.is_some() && pipe.arrived < pipe.end() {
            transmit(env, id, way, pipe);
        }
        if way == Direction::ToClient {
            env.woken.extend(link.reader.take());
            env.woken.extend(link.writer.take_if(|_| link.to_client.has_ended()));
        }
        true
    }

    pub(crate) fn is_clear(&self, node: NodeId) -> bool {
        [Direction::ToNode, Direction::ToClient]
            .iter()
            .all(|&way| !self.blocked.contains(&(node, way)))
    }

    pub(crate) fn block(&mut self, node: NodeId, way: Direction) {
        self.blocked.insert((node, way));
    }

    /// Lets packets through again. With `backoff`, what was lost waits for TCP's retransmission timer.
    pub(crate) fn unblock(&mut self, env: &mut Env, node: NodeId, backoff: bool) {
        for way in [Direction::ToNode, Direction::ToClient] {
            if !self.blocked.remove(&(node, way)) {
                continue;
            }
            for (index, link) in self.links.iter_mut().enumerate() {
                let (is_concerned, pipe, now) =
                    (link.node == node, link.pipe(way), env.clock.now());
                match pipe.lost_at.filter(|_| backoff) {
                    _ if !is_concerned || pipe.arrived >= pipe.end() => {}
                    Some(lost_at) => {
                        let mut waits =
                            (1..).map(|tries| lost_at + FIRST_RETRANSMIT * ((1 << tries) - 1));
                        pipe.resumes_at = waits.find(|&at| at >= now).unwrap_or(now);
                        env.clock
                            .after(pipe.resumes_at - now, Event::Retransmit(LinkId(index), way));
                    }
                    None => transmit(env, LinkId(index), way, pipe),
                }
            }
        }
    }

    pub(super) fn retransmit(&mut self, env: &mut Env, id: LinkId, way: Direction) {
        transmit(env, id, way, self.links[id.0].pipe(way));
    }

    /// Whether any link is waiting for its retransmission timer.
    pub(crate) fn is_backing_off(&self, now: Duration) -> bool {
        self.links.iter().any(|link| now < link.to_node.resumes_at.max(link.to_client.resumes_at))
    }

    pub(crate) fn set_keepalive(&mut self, id: LinkId, gives_up_after: Option<Duration>) {
        self.links[id.0].keepalive = gives_up_after;
    }

    pub(crate) fn sever_link(&mut self, env: &mut Env, id: LinkId) {
        let link = &mut self.links[id.0];
        if !mem::replace(&mut link.severed, true) && !link.to_node.closed {
            link.keepalive.into_iter().for_each(|it| env.clock.after(it, Event::TimeOut(id)));
        }
    }

    pub(crate) fn sever(&mut self, env: &mut Env, node: NodeId) {
        for id in (0..self.links.len()).map(LinkId) {
            if self.node(id) == node {
                self.sever_link(env, id);
            }
        }
    }

    /// Has the client's system give up on a severed link.
    pub(super) fn time_out(&mut self, env: &mut Env, id: LinkId) {
        self.links[id.0].timed_out = true;
        env.woken.extend(self.links[id.0].reader.take());
    }

    /// Whether a client still holds a link that will never carry another byte.
    pub(crate) fn has_severed_socket(&self) -> bool {
        self.severed_sockets().next().is_some()
    }

    pub(crate) fn severed_sockets(&self) -> impl Iterator<Item = LinkId> {
        let links = self.links.iter().enumerate();
        links.filter(|(_, link)| link.severed && !link.to_node.closed).map(|(id, _)| LinkId(id))
    }
}

impl Link {
    fn pipe(&mut self, way: Direction) -> &mut Pipe {
        match way {
            Direction::ToNode => &mut self.to_node,
            Direction::ToClient => &mut self.to_client,
        }
    }
}

/// Sends all that has not arrived, in one packet or two. Where bandwidth is limited it sends one
/// packet, so that links take turns.
fn transmit(env: &mut Env, id: LinkId, way: Direction, pipe: &mut Pipe) {
    if let Some(rate) = env.conditions.bandwidth {
        if !mem::replace(&mut pipe.in_transit, true) {
            // What 4 ms carry.
            let size = (pipe.end() - pipe.arrived).min((rate / 250).max(1));
            let (now, latency) = (env.clock.now(), env.latency());
            let free_at = &mut env.bottleneck[way as usize];
            *free_at = now.max(*free_at) + Duration::from_secs_f64(size as f64 / rate as f64);
            env.clock.after(*free_at - now + latency, Event::Arrive(id, way, pipe.arrived + size));
        }
        return;
    }
    let first = pipe.arrived + env.fragment(pipe.end() - pipe.arrived);
    let mut delay = env.latency();
    if first < pipe.end() {
        env.clock.after(delay, Event::Arrive(id, way, first));
        delay += env.latency();
    }
    env.clock.after(delay, Event::Arrive(id, way, pipe.end()));
}

fn arguments(command: Value) -> Arc<[Bytes]> {
    let items = match command {
        Value::Array(items) if !items.is_empty() => items,
        other => panic!("a client wrote {other:?} in place of a command"),
    };
    let argument = |(index, item)| match item {
        Value::Bulk(name) if index == 0 && name.iter().any(u8::is_ascii_lowercase) => {
            name.to_ascii_uppercase().into()
        }
        Value::Bulk(bytes) => bytes,
        other => panic!("a client wrote {other:?} in place of an argument"),
    };
    items.into_iter().enumerate().map(argument).collect()
}
