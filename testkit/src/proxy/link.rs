//! One proxied connection and the two threads that carry its bytes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, PoisonError};
use std::thread;

use super::{Shared, State, occurrences};
use crate::{Reply, listener, lock};

const CHUNK: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    Forwarding,
    /// Requests pass up to the end of a command; then the link closes, its replies unseen.
    LosingReplies,
    BlackHole,
    Closed,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) phase: Phase,
    pub(super) sent: Vec<u8>,
    pub(super) held: usize,
    /// How many bytes it has read from the client, and from the server.
    pub(super) carried: [usize; 2],
    sockets: Vec<Arc<TcpStream>>,
}

impl Link {
    pub(super) fn close(&mut self) {
        self.phase = Phase::Closed;
        for socket in self.sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub(super) fn black_hole(&mut self) {
        if self.phase != Phase::Closed {
            self.phase = Phase::BlackHole;
        }
    }

    fn is_between_commands(&self) -> bool {
        let mut rest = self.sent.as_slice();
        while !rest.is_empty() {
            if let Err(error) = Reply::read(&mut rest) {
                // What is not RESP, such as TLS, has no boundary to wait for.
                return error.kind() != io::ErrorKind::UnexpectedEof;
            }
        }
        true
    }
}

pub(super) fn open(shared: &Arc<Shared>, client: TcpStream) {
    let mut state = lock(&shared.state);
    let (id, phase, client) = (state.links.len(), state.admission, Arc::new(client));
    let mut link =
        Link { phase, sent: Vec::new(), held: 0, carried: [0; 2], sockets: vec![client.clone()] };
    let mut server = None;
    if phase == Phase::Forwarding {
        match dial(state.upstream, shared.buffer_size) {
            Ok(socket) => link.sockets.push(server.insert(Arc::new(socket)).clone()),
            Err(_) => link.close(),
        }
    }
    state.links.push(link);

    if let Some(server) = server.clone() {
        let (shared, client) = (shared.clone(), client.clone());
        thread::spawn(move || {
            let _ = carry_replies(&shared, id, &server, &client);
            let link = &mut lock(&shared.state).links[id];
            if link.phase != Phase::BlackHole {
                link.close();
            }
        });
    }
    let shared = shared.clone();
    thread::spawn(move || {
        if carry_requests(&shared, id, &client, server.as_deref()).is_err() {
            let state = &mut *lock(&shared.state);
            if !state.swallows_closes || state.links[id].phase != Phase::BlackHole {
                state.links[id].close();
            }
            shared.changed.notify_all();
        }
    });
}

fn dial(upstream: SocketAddr, buffer_size: Option<usize>) -> io::Result<TcpStream> {
    let socket = listener::socket(upstream, buffer_size)?;
    socket.connect(&upstream.into())?;
    Ok(socket.into())
}

/// Returns `Ok` when the other thread is left to close the link.
fn carry_requests(
    shared: &Shared,
    id: usize,
    client: &TcpStream,
    server: Option<&TcpStream>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK];
    loop {
        let chunk = read(client, &mut buffer)?;
        shared.wait_for_quota(id, 0, chunk.len());
        let phase = lock(&shared.state).record(id, chunk);
        match (phase, server) {
            (Phase::Closed, _) => return Err(io::ErrorKind::ConnectionAborted.into()),
            (Phase::BlackHole, _) | (_, None) => {}
            (Phase::Forwarding, Some(mut server)) => server.write_all(chunk)?,
            (Phase::LosingReplies, Some(mut server)) => {
                server.write_all(chunk)?;
                if lock(&shared.state).links[id].is_between_commands() {
                    shared.changed.notify_all();
                    // The server closes its side only after running all that came before.
                    return server.shutdown(Shutdown::Write);
                }
            }
        }
    }
}

fn carry_replies(
    shared: &Shared,
    id: usize,
    server: &TcpStream,
    mut client: &TcpStream,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK];
    loop {
        let mut chunk = read(server, &mut buffer)?;
        shared.wait_for_quota(id, 1, chunk.len());
        let delay = lock(&shared.state).delay;
        thread::sleep(delay);
        while !chunk.is_empty() {
            let Some(length) = shared.wait_for_allowance(id, chunk.len()) else { break };
            client.write_all(&chunk[..length])?;
            chunk = &chunk[length..];
        }
    }
}

fn read<'a>(mut from: &TcpStream, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
    match from.read(buffer)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        length => Ok(&buffer[..length]),
    }
}

impl State {
    /// Notes what a client sent, springs the trap if this is its moment, and gives the phase.
    fn record(&mut self, id: usize, chunk: &[u8]) -> Phase {
        let link = &mut self.links[id];
        let before = link.sent.len();
        link.sent.extend_from_slice(chunk);
        let sprung = self.trap.take_if(|trap| {
            let fresh = &link.sent[before.saturating_sub(trap.needle.len() - 1)..];
            link.phase == Phase::Forwarding && occurrences(fresh, &trap.needle) > 0
        });
        link.phase = sprung.map_or(link.phase, |trap| trap.then);
        link.phase
    }
}

impl Shared {
    fn wait_for_quota(&self, id: usize, direction: usize, bytes: usize) {
        let mut state = lock(&self.state);
        state.links[id].carried[direction] += bytes;
        let is_held = |state: &mut State| {
            let link = &state.links[id];
            link.phase != Phase::Closed
                && state.quota.is_some_and(|it| link.carried[direction] > it)
        };
        drop(self.changed.wait_while(state, is_held));
    }

    /// How many of `wanted` reply bytes may pass, or `None` if they are to be dropped.
    fn wait_for_allowance(&self, id: usize, wanted: usize) -> Option<usize> {
        let mut state = lock(&self.state);
        state.links[id].held = wanted;
        let forwarding = |state: &State| state.links[id].phase == Phase::Forwarding;
        let mut state = (self.changed)
            .wait_while(state, |state| forwarding(state) && state.allowance == Some(0))
            .unwrap_or_else(PoisonError::into_inner);
        state.links[id].held = 0;
        forwarding(&state).then(|| {
            let granted = state.allowance.map_or(wanted, |allowance| allowance.min(wanted));
            state.allowance = state.allowance.map(|allowance| allowance - granted);
            granted
        })
    }
}
