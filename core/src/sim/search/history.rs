//! What callers asked for, and what they were told.

use std::{collections::BTreeMap, str, time::Duration};

use bytes::Bytes;

use crate::sim::model::{HostId, Request, Stamp, brief, words};
use crate::{Command, Error, Value, cmd};

/// A number in a command's arguments that no other command has, by which the log is searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token(pub(super) usize);

impl Token {
    /// `GETRANGE` and `XREAD` take no free text, so their tokens are added to an end or a count
    /// that no value reaches.
    pub(super) const RANGE_BASE: usize = 1_000_000;

    /// Reads `#12`, which dots may follow.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        number(text.strip_prefix(b"#")?.split(|&byte| byte == b'.').next()?).map(Self)
    }

    pub(super) fn all_in(request: &Request) -> impl Iterator<Item = Self> {
        let end = match &request.args[0][..] {
            b"GETRANGE" => request.args.last(),
            b"XREAD" => request.args.iter().skip_while(|arg| *arg != "COUNT").nth(1),
            _ => None,
        };
        let ranged = end.and_then(|end| number(end)?.checked_sub(Self::RANGE_BASE)).map(Self);
        // A key may hold one after its hash tag.
        let untagged = request.args.iter().filter_map(|arg| match arg.first()? {
            b'{' => arg.split(|&byte| byte == b'}').nth(1),
            _ => Some(&arg[..]),
        });
        untagged.filter_map(Self::parse).chain(ranged)
    }
}

fn number(digits: &[u8]) -> Option<usize> {
    str::from_utf8(digits).ok()?.parse().ok()
}

#[derive(Default)]
pub(super) struct History {
    pub(super) tokens: usize,
    pub(super) clients: Vec<Profile>,
    pub(super) calls: Vec<Call>,
    pub(super) failed_watches: Vec<FailedWatch>,
    pub(super) feeds: Vec<Feed>,
    pub(super) lone_waits: Vec<LoneWait>,
    /// How many callers read large values all at once.
    pub(super) crowd: usize,
    /// When each client that was closed began to close.
    pub(super) closed: BTreeMap<HostId, Stamp>,
}

/// The settings of one client that bear on what it promises.
#[derive(Clone, Copy, Debug)]
pub(super) struct Profile {
    pub(super) host: HostId,
    pub(super) queue_bytes: usize,
    pub(super) max_attempts: usize,
    pub(super) fails_when_full: bool,
    pub(super) fails_when_down: bool,
    pub(super) cached: bool,
    pub(super) reads_replicas: bool,
    pub(super) scripts: bool,
    pub(super) large: bool,
    pub(super) wait_replicas: u32,
}

/// One future that a caller awaited.
pub(super) struct Call {
    pub(super) client: Profile,
    pub(super) kind: Kind,
    pub(super) at_least_once: bool,
    /// How many replicas its writes wait for.
    pub(super) wait_replicas: u32,
    pub(super) started: Stamp,
    /// Its timeout, and any time for which it may block.
    pub(super) allowed: Duration,
    /// When it returned or was dropped.
    pub(super) ended: Stamp,
    /// For how much of that time its client was kept from running.
    pub(super) stalled: Duration,
    /// Nothing had been done to the nodes that it needed.
    pub(super) sheltered: bool,
    pub(super) ops: Vec<Op>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Single,
    /// One command whose keys are in several slots. Each key is an op.
    Split,
    Pipeline,
    Transaction,
    /// A transaction that must run only while its key has this value.
    CheckAndSet(Value),
    Blocking(Duration),
}

/// One command on one key.
pub(super) struct Op {
    pub(super) command: Command,
    pub(super) key: Bytes,
    /// `GET` and `MGET` have none, so that they can be cached.
    pub(super) token: Option<Token>,
    pub(super) writes: bool,
    /// `None` if the call was dropped.
    pub(super) result: Option<Result<Value, Error>>,
}

impl Kind {
    /// A blocking command with no timeout, for which a time longer than any run stands.
    pub(super) const ENDLESS: Self = Self::Blocking(Duration::from_secs(3600));

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Single => "alone",
            Self::Split => "as part of a multi-key command",
            Self::Pipeline => "in a pipeline",
            Self::Transaction => "in a transaction",
            Self::CheckAndSet(_) => "under a watch",
            Self::Blocking(_) => "blocking",
        }
    }

    pub(super) fn block_time(&self) -> Duration {
        if let Self::Blocking(time) = self { *time } else { Duration::ZERO }
    }
}

impl Call {
    pub(super) fn deadline(&self) -> Duration {
        self.started.time + self.allowed
    }

    /// How long it took, for all that its client could do.
    pub(super) fn taken(&self) -> Duration {
        self.ended.time - self.started.time - self.stalled
    }

    pub(super) fn is_transaction(&self) -> bool {
        matches!(self.kind, Kind::Transaction | Kind::CheckAndSet(_))
    }
}

impl Op {
    pub(super) fn get(key: Bytes) -> Self {
        Self { command: cmd("GET").arg(&key), key, token: None, writes: false, result: None }
    }

    pub(super) fn text(&self) -> String {
        words(self.command.parts())
    }

    pub(super) fn value(&self) -> Option<&Value> {
        self.result.as_ref()?.as_ref().ok()
    }

    pub(super) fn error(&self) -> Option<&Error> {
        self.result.as_ref()?.as_ref().err()
    }

    pub(super) fn verdict(&self) -> String {
        match &self.result {
            Some(Ok(value)) => brief(value),
            Some(Err(error)) => format!("{:?}, {:?}: {error}", error.kind(), error.outcome()),
            None => "dropped".into(),
        }
    }
}

/// A check-and-set that ended in an error, at any step of any try.
pub(super) struct FailedWatch {
    pub(super) client: Profile,
    pub(super) key: Bytes,
    pub(super) started: Stamp,
    pub(super) ended: Stamp,
    pub(super) timeout: Duration,
    /// Nothing had been done to its key's node.
    pub(super) sheltered: bool,
    pub(super) error: Error,
}

/// A `WAIT` by itself, which followed a write that had succeeded.
pub(super) struct LoneWait {
    pub(super) host: HostId,
    pub(super) write: Token,
    pub(super) started: Stamp,
    pub(super) ended: Stamp,
    pub(super) count: usize,
}

/// What one subscription yielded.
pub(super) struct Feed {
    pub(super) host: HostId,
    pub(super) channel: Bytes,
    /// Each message's payload, or `None` for a gap.
    pub(super) items: Vec<(Stamp, Option<Bytes>)>,
}
