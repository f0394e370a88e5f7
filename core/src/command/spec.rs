//! What the client knows about a command.

use alloc::borrow::Cow;
use core::time::Duration;

use super::{Command, table};
use crate::Value;

/// One row of the routing table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Spec {
    /// In capitals; for a subcommand, both words.
    pub(crate) name: Cow<'static, str>,
    pub(crate) access: Access,
    pub(crate) keys: Keys,
    pub(crate) spread: Spread,
    pub(crate) block: Block,
    pub(crate) scope: Scope,
    /// It runs users' code, which can answer with any error that it likes.
    pub(crate) script: bool,
    /// Its arguments may hold a password.
    pub(crate) secret: bool,
    pub(crate) subcommands: Cow<'static, [Spec]>,
}

/// Whether running a command twice could do harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// It changes nothing, and its reply stays the same until one of its keys changes.
    Cacheable,
    /// It changes nothing.
    Read,
    /// It changes something, or may.
    Write,
}

/// Which arguments are keys.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Keys {
    None,
    /// Just the first argument, as for most commands.
    First,
}

/// Which nodes a command goes to, where there are several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spread {
    /// The owner of its keys, or any node if it has none.
    One,
    /// Any node of a cluster; on a ring, the owner of the channel that is its first argument.
    Channel,
    /// Its arguments are groups of `step`, each led by a key, and each owner gets its own groups.
    Split {
        step: usize,
        merge: Merge,
    },
    Primaries(Merge),
    AllNodes(Merge),
}

/// How several nodes' replies become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Merge {
    /// All must succeed, and the first reply stands for them.
    First,
    /// One success is enough.
    AnySuccess,
    /// The first reply that is not null.
    NonNull,
    Sum,
    /// The least integer, element by element if they are arrays.
    Min,
    /// All elements, one node's after another's.
    Concat,
    /// All elements, each once.
    Union,
    /// Names and counts in turn; the counts are added.
    SumByName,
    /// One element for each key, put back in the caller's order.
    ByKey,
}

/// Whether a server may sit on a command, and where the command says for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Block {
    Never,
    /// The last argument, in seconds.
    LastSeconds,
    /// The first argument, in seconds.
    FirstSeconds,
    /// The milliseconds after `BLOCK`, if that option is there.
    StreamOption,
    /// The last argument, in milliseconds. It waits on its own connection's earlier writes.
    Replication,
}

/// Which connections a command may be sent on. The text names the API to use instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Shared,
    /// It changes its connection's state, so it needs a connection of its own.
    Lease(&'static str),
    /// It would break the pairing of requests and replies.
    Nowhere(&'static str),
}

impl Spec {
    /// The row for `name`, in any letter case.
    #[inline]
    pub(crate) fn find(name: &str) -> Option<&'static Self> {
        table::COMMANDS.iter().find(|spec| spec.name.eq_ignore_ascii_case(name))
    }

    /// What is assumed of a command that nobody could describe.
    pub(crate) fn unknown() -> &'static Self {
        static UNKNOWN: Spec = Spec::new("", Access::Write, Keys::None);
        &UNKNOWN
    }

    /// Reads one command's entry in a reply to `COMMAND` or `COMMAND INFO`.
    pub(crate) fn from_info(_entry: &Value) -> Option<Self> {
        None
    }

    pub(super) const fn new(name: &'static str, access: Access, keys: Keys) -> Self {
        Self {
            name: Cow::Borrowed(name),
            access,
            keys,
            spread: Spread::One,
            block: Block::Never,
            scope: Scope::Shared,
            script: false,
            secret: false,
            subcommands: Cow::Borrowed(&[]),
        }
    }

    /// The row for the subcommand `word`, in any letter case.
    pub(crate) fn subcommand(&self, word: &[u8]) -> Option<&Self> {
        let is_word =
            |sub: &&Self| sub.name.as_bytes()[self.name.len() + 1..].eq_ignore_ascii_case(word);
        self.subcommands.iter().find(is_word)
    }

    #[inline]
    pub(crate) fn is_read(&self) -> bool {
        self.access != Access::Write
    }

    /// Calls `visit` with each of `command`'s keys.
    #[inline]
    pub(crate) fn for_each_key<'a>(&self, command: &'a Command, visit: impl FnMut(&'a [u8])) {
        match self.keys {
            Keys::None => {}
            Keys::First => command.parts().nth(1).into_iter().for_each(visit),
        }
    }

    /// How long a server may sit on `command`: `None` if it does not block, `Duration::MAX` if for ever.
    #[inline]
    pub(crate) fn block_time(&self, _command: &Command) -> Option<Duration> {
        None
    }
}
