//! What really happened, for the checker and for the timeline.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::{iter, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;

use super::{HostId, LinkId, NodeId, RequestId, Stamp, server};
use crate::Value;

/// How much of a command or reply a line of the timeline shows.
const WIDTH: usize = 100;

#[derive(Default)]
pub(crate) struct Log {
    /// How often a node has moved to a new address.
    pub(crate) relocations: u32,
    /// Faults, and changes of topology.
    pub(crate) notes: Vec<(Stamp, String)>,
    pub(crate) dials: Vec<(Stamp, HostId, SocketAddr)>,
    pub(crate) links: Vec<Connection>,
    pub(crate) requests: Vec<Request>,
    pub(crate) pushes: Vec<Push>,
    /// Keys whose latest value the servers themselves threw away.
    pub(crate) discards: Vec<(Stamp, Bytes)>,
    /// Keys that have moved to another primary.
    pub(crate) transfers: Vec<(Stamp, Bytes)>,
    /// Each primary that has been replaced, and the replica that took its place.
    pub(crate) promotions: Vec<Promotion>,
    /// Each time that something was done to a node, or to its connections.
    pub(crate) faults: Vec<(Stamp, NodeId)>,
    /// Each time that a node's role or address changed, or it lost or gained slots.
    pub(crate) changes: Vec<(Stamp, NodeId)>,
    /// For how long clients have been kept from running, in all.
    pub(crate) stalled: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct Promotion {
    pub(crate) at: Stamp,
    pub(crate) old: NodeId,
    pub(crate) new: NodeId,
}

pub(crate) struct Connection {
    pub(crate) host: HostId,
    pub(crate) node: NodeId,
    pub(crate) opened: Stamp,
    /// When the client closed it, or found it closed.
    pub(crate) ended: Option<Stamp>,
    /// The server had no room for it.
    pub(crate) was_turned_away: bool,
    /// When the socket took the first byte of a command whose last it has not had.
    pub(crate) unfinished: Option<Stamp>,
}

/// A command that a client wrote in full, whether or not it arrived.
pub(crate) struct Request {
    pub(crate) link: LinkId,
    /// The one before it on the same link.
    pub(crate) previous: Option<RequestId>,
    /// The name, in capitals, and the arguments.
    pub(crate) args: Arc<[Bytes]>,
    pub(crate) size: u64,
    /// When the socket took its first byte.
    pub(crate) written: Stamp,
    /// When a server began to wait on it, if it is a blocking command.
    pub(crate) blocked: Option<Stamp>,
    pub(crate) answer: Option<Answer>,
    /// The replicas that it counted and how far each had come, if it is a `WAIT`.
    pub(crate) holders: Vec<(NodeId, u64)>,
    /// When the client read the last byte of the reply.
    pub(crate) read: Option<Stamp>,
}

pub(crate) struct Answer {
    pub(crate) at: Stamp,
    pub(crate) reply: Value,
    pub(crate) effect: Effect,
    /// The replication offset of its last change, if it changed anything.
    pub(crate) offset: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// It was turned away, or unblocked, before it had changed anything.
    Refused,
    /// It waits for an `EXEC`, and becomes `Ran` if that succeeds.
    Queued,
    Ran {
        /// Whether a replica had already taken this node's place, unknown to it.
        deposed: bool,
        /// Whether this node had restarted with no data, and not synced since.
        empty: bool,
        /// The `EXEC` that ran it.
        exec: Option<RequestId>,
    },
}

impl Request {
    pub(crate) fn is(&self, name: &str) -> bool {
        self.args[0] == name.as_bytes()
    }

    /// Whether a client would take it for a write.
    fn is_write(&self) -> bool {
        let name = String::from_utf8_lossy(&self.args[0]);
        self.is("MULTI")
            || self.is("PUBLISH")
            || self.key().is_some() && !crate::cmd(&name).spec().is_read()
    }

    /// Its first key or sharded channel.
    pub(crate) fn key(&self) -> Option<&Bytes> {
        server::first_key(&self.args)
    }

    /// The code of the error with which it was refused.
    pub(crate) fn refusal(&self) -> Option<&str> {
        match &self.answer {
            Some(Answer { reply: Value::Error(error), effect: Effect::Refused, .. }) => {
                Some(error.code())
            }
            _ => None,
        }
    }

    /// Whether its refusal names this address.
    pub(crate) fn redirects_to(&self, address: impl fmt::Display) -> bool {
        let reply = self.answer.as_ref().map(|answer| &answer.reply);
        matches!(reply, Some(Value::Error(error)) if error.contains(&format!(" {address}:")))
    }

    /// The replicas that this `WAIT` counted, of those that truly held the change at `offset`.
    pub(crate) fn holders_of(&self, offset: Option<u64>) -> impl Iterator<Item = NodeId> {
        self.holders.iter().filter(move |it| Some(it.1) >= offset).map(|it| it.0)
    }

    /// Its answer, if it ran.
    pub(crate) fn run(&self) -> Option<&Answer> {
        self.answer.as_ref().filter(|answer| matches!(answer.effect, Effect::Ran { .. }))
    }
}

/// Something that a server sent unasked.
pub(crate) struct Push {
    pub(crate) link: LinkId,
    pub(crate) kind: PushKind,
    pub(crate) sent: Stamp,
    pub(crate) read: Option<Stamp>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum PushKind {
    Message {
        channel: Bytes,
        payload: Bytes,
    },
    /// A sharded channel's slot has left the node.
    Evicted {
        channel: Bytes,
    },
    /// Of one key, or of all.
    Invalidation(Option<Bytes>),
}

/// One line of a timeline.
pub(crate) struct Line {
    pub(crate) at: Stamp,
    /// The client concerned, if it is about just one.
    pub(crate) host: Option<HostId>,
    pub(crate) text: String,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (time, text) = (self.at.time, &self.text);
        write!(f, "{:4}.{:06}  ", time.as_secs(), time.subsec_micros())?;
        match self.host {
            Some(host) => writeln!(f, "{host} {text}"),
            None => writeln!(f, "== {text}"),
        }
    }
}

impl Log {
    /// Whether a client has had a call go unanswered, and then another on a newer connection to that node,
    /// before any write was answered there. A read counts, since the rest of its call may write.
    pub(crate) fn mimics_pause(&self) -> bool {
        let (mut proven, mut stalls) = (BTreeSet::new(), Vec::new());
        for request in self.requests.iter().filter(|it| it.is_write() || it.key().is_some()) {
            if request
                .read
                .is_none_or(|at| at.time >= request.written.time + Duration::from_secs(1))
            {
                stalls.push((
                    self.link(request.link),
                    request.written,
                    proven.contains(&request.link),
                ));
            } else if request.is_write() {
                proven.insert(request.link);
            }
        }
        let links = self.links.iter().enumerate();
        stalls.extend(
            links.filter_map(|(id, it)| Some((it, it.unfinished?, proven.contains(&LinkId(id))))),
        );
        stalls.iter().filter(|(.., is_proven)| !is_proven).any(|(new, ..)| {
            stalls.iter().any(|(old, at, _)| {
                (old.host, old.node) == (new.host, new.node) && *at < new.opened
            })
        })
    }

    pub(crate) fn dial(&mut self, at: Stamp, host: HostId, address: SocketAddr) {
        self.dials.push((at, host, address));
    }

    pub(crate) fn link(&self, link: LinkId) -> &Connection {
        &self.links[link.0]
    }

    /// Whether anything had been done to `node` by `at`.
    pub(crate) fn was_hurt(&self, node: NodeId, at: Stamp) -> bool {
        self.faults.iter().any(|&(when, victim)| victim == node && when < at)
    }

    /// Whether any server has been emptied by a client since `at`.
    pub(crate) fn was_flushed_since(&self, at: Stamp) -> bool {
        self.requests.iter().any(|it| it.is("FLUSHALL") && it.run().is_some_and(|run| run.at > at))
    }

    /// `request` and those before it on its link, latest first.
    pub(crate) fn trail<'a>(&'a self, request: &'a Request) -> impl Iterator<Item = &'a Request> {
        iter::successors(Some(request), |request| request.previous.map(|id| &self.requests[id.0]))
    }

    /// Everything, in order.
    pub(crate) fn lines(&self) -> Vec<Line> {
        let note = |(at, text): &(Stamp, String)| Line { at: *at, host: None, text: text.clone() };
        let mut lines: Vec<_> = self.notes.iter().map(note).collect();
        for &(at, host, address) in &self.dials {
            lines.push(Line { at, host: Some(host), text: format!("dials {address}") });
        }
        let mut add = |at, link: LinkId, arrow, text: &str| {
            let Connection { host, node, .. } = self.link(link);
            let text = format!("{arrow} {node}/{}  {text}", link.0);
            lines.push(Line { at, host: Some(*host), text });
        };
        for (index, link) in self.links.iter().enumerate() {
            add(link.opened, LinkId(index), "--", "connected");
            link.ended.into_iter().for_each(|at| add(at, LinkId(index), "--", "closed"));
        }
        for Request { link, args, written, answer, read, .. } in &self.requests {
            let command = words(args.iter().map(|arg| &arg[..]));
            add(*written, *link, "->", &command);
            let Some(Answer { at, reply, effect, .. }) = answer else { continue };
            let verb = match effect {
                Effect::Refused => "refuses",
                Effect::Queued => "queues",
                Effect::Ran { empty: true, .. } => "runs, though not synced,",
                Effect::Ran { deposed: false, .. } => "runs",
                Effect::Ran { deposed: true, .. } => "runs, though deposed,",
            };
            let unread = if read.is_some() { "" } else { " (never read)" };
            add(*at, *link, "<-", &format!("{verb} {command}: {}{unread}", brief(reply)));
        }
        for Push { link, kind, sent, read } in &self.pushes {
            let text = match kind {
                PushKind::Message { channel, payload } => words([b"message", &**channel, payload]),
                PushKind::Evicted { channel } => words([b"sunsubscribe", &**channel]),
                PushKind::Invalidation(key) => {
                    words([b"invalidate", key.as_deref().unwrap_or(b"all")])
                }
            };
            let unread = if read.is_some() { "" } else { " (never read)" };
            add(*sent, *link, "<-", &format!("pushes {text}{unread}"));
        }
        lines.sort_by_key(|line| line.at);
        lines
    }
}

/// A command as one would type it.
pub(crate) fn words<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> String {
    let mut text = String::new();
    for part in parts {
        let _ = write!(text, "{} ", part[..part.len().min(WIDTH)].escape_ascii());
    }
    text.pop();
    clip(text)
}

/// A reply in a few words.
pub(crate) fn brief(reply: &Value) -> String {
    match reply {
        Value::Error(error) => clip(format!("-{error}")),
        Value::Int(number) => number.to_string(),
        Value::Null => "nil".into(),
        _ => match (reply.as_bytes(), reply.as_slice()) {
            (Some(text), _) => words([text]),
            (_, Some(items)) => {
                clip(format!("[{}]", items.iter().map(brief).collect::<Vec<_>>().join(", ")))
            }
            _ => reply.describe().into(),
        },
    }
}

fn clip(text: String) -> String {
    match text.char_indices().nth(WIDTH) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}
