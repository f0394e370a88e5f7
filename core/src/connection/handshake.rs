//! Everything that a new connection says first, in one round trip.

use alloc::{collections::VecDeque, string::String, vec::Vec};

use crate::config::Credentials;
use crate::resp::ServerError;
use crate::{Command, Config, Error, ErrorKind, Outcome, Protocol, Value, cmd};

/// What a connection is for, as far as the handshake cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Shared by all callers. The cache fills from it.
    Shared,
    Exclusive,
    Subscriber,
}

/// What the node is expected to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    Data,
    /// The primary according to the sentinels, who may be behind the times.
    NamedPrimary,
    Sentinel,
}

/// What a node said of itself. A proxy may say none of it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    pub(crate) mode: Option<Mode>,
    pub(crate) is_replica: bool,
    pub(crate) zone: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Standalone,
    Cluster,
    Sentinel,
}

#[derive(Debug)]
pub(crate) struct Handshake {
    peer: Peer,
    /// The steps that are not yet answered.
    steps: VecDeque<Step>,
    identity: Identity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Auth,
    Hello,
    Select,
    Tracking,
    Role,
    /// Any answer will do.
    Optional,
}

impl Handshake {
    /// The handshake, and the commands that it sends.
    pub(crate) fn new(
        config: &Config,
        credentials: Option<&Credentials>,
        purpose: Purpose,
        peer: Peer,
    ) -> (Self, Vec<Command>) {
        let data = peer != Peer::Sentinel;
        let hello = match config.protocol {
            Protocol::Resp3 => (Step::Hello, cmd("HELLO").arg(3)),
            Protocol::Resp2 if !data || config.zone.is_some() => (Step::Hello, cmd("HELLO").arg(2)),
            // Some proxies hang up on a command that they do not know.
            Protocol::Resp2 => (Step::Optional, cmd("PING")),
        };
        let name = config.client_name.as_ref();
        let tracks = data && purpose == Purpose::Shared && config.cache.is_some();
        // AUTH goes apart from HELLO so that a server without HELLO needs no second round trip.
        let steps = [
            credentials.map(|credentials| (Step::Auth, credentials.auth())),
            Some(hello),
            name.map(|name| (Step::Optional, cmd("CLIENT").args(["SETNAME", name]))),
            (data && config.database != 0)
                .then(|| (Step::Select, cmd("SELECT").arg(config.database))),
            tracks.then(|| (Step::Tracking, cmd("CLIENT").args(["TRACKING", "ON"]))),
            (peer == Peer::NamedPrimary).then(|| (Step::Role, cmd("ROLE"))),
        ];
        let (steps, commands) = steps.into_iter().flatten().unzip();
        (Self { peer, steps, identity: Identity::default() }, commands)
    }

    /// Takes the next reply. Returns the node's identity after the last.
    pub(super) fn handle_reply(&mut self, reply: Value) -> Result<Option<Identity>, Error> {
        match (self.steps.pop_front(), reply) {
            (Some(step), Value::Error(error)) => self.handle_error(step, error)?,
            (Some(Step::Hello), hello) => {
                let text = |field| hello.get(field).and_then(Value::as_str);
                self.identity.mode = match text("mode") {
                    Some("standalone") => Some(Mode::Standalone),
                    Some("cluster") => Some(Mode::Cluster),
                    Some("sentinel") => Some(Mode::Sentinel),
                    _ => None,
                };
                self.identity.is_replica = text("role") == Some("replica");
                self.identity.zone = text("availability_zone").map(String::from);
            }
            (Some(Step::Role), role) => self.identity.is_replica = !is_primary(&role),
            _ => {}
        }
        if !self.steps.is_empty() {
            return Ok(None);
        }
        if self.peer == Peer::NamedPrimary && self.identity.is_replica {
            return Err(not_primary());
        }
        Ok(Some(core::mem::take(&mut self.identity)))
    }

    fn handle_error(&self, step: Step, reply: ServerError) -> Result<(), Error> {
        let (kind, context) = match (step, reply.code()) {
            (_, "DENIED") => {
                let reason = "the server is in protected mode, and takes only local connections; \
                              give it a password, or turn `protected-mode` off";
                return Err(Error::new(ErrorKind::Connect, reason));
            }
            _ if reply.contains("max number of clients") => {
                (ErrorKind::Connect, "the server is at its `maxclients` limit")
            }
            (Step::Hello | Step::Optional, "BUSY" | "LOADING") if !self.tracks() => return Ok(()),
            (_, "BUSY" | "LOADING") => (ErrorKind::Connect, "the server is not ready"),
            (_, "NOAUTH") if self.peer == Peer::Sentinel => (
                ErrorKind::Auth,
                "the sentinel wants a password; set `sentinel_password`, or \
                 `Config::sentinel_credentials`",
            ),
            (_, "NOAUTH") => (ErrorKind::Auth, "the server wants a password, and was given none"),
            (Step::Auth, _) => (ErrorKind::Auth, "the server rejected the user name or password"),
            (Step::Select, _) => (ErrorKind::Config, "the database cannot be selected"),
            (Step::Tracking, _) => (ErrorKind::Config, "the cache needs CLIENT TRACKING"),
            (Step::Hello, _) if self.tracks() => (ErrorKind::Config, "the cache needs RESP3"),
            (Step::Hello | Step::Role | Step::Optional, _) => return Ok(()),
        };
        let reply = if step == Step::Auth { reply.without_quotes() } else { reply };
        let error = Error::server(reply).with_kind(kind).context(context);
        Err(error.with_outcome(Outcome::NotExecuted))
    }

    fn tracks(&self) -> bool {
        self.steps.contains(&Step::Tracking)
    }
}

/// Reads a reply to `ROLE`.
pub(crate) fn is_primary(role: &Value) -> bool {
    let word = role.as_slice().and_then(<[_]>::first).and_then(Value::as_str);
    matches!(word, Some("master" | "primary"))
}

pub(crate) fn not_primary() -> Error {
    Error::new(ErrorKind::Connect, "the sentinels name it as primary, but it says that it is not")
}
