//! The connections that a server has.

use alloc::vec::Vec;
use core::time::Duration;

use super::args::{Kept, Options, words};
use super::time;
use crate::{Command, ToArg};

macro_rules! methods {
    () => {
        /// `CLIENT ID`: the server's number for the connection that carries this command. Ask on a
        /// lease to be sure which that is.
        fn client_id(self) -> Self::Output<u64> {
            send(self, cmd("CLIENT").arg("ID"))
        }

        /// `CLIENT GETNAME`: the name of the connection that carries this command.
        fn client_getname(self) -> Self::Output<Option<String>> {
            send(self, cmd("CLIENT").arg("GETNAME"))
        }

        /// `CLIENT SETNAME`: names a lease's connection. A client's own are named in its `Config`.
        fn client_setname(self, name: impl ToArg) -> Self::Output<()> {
            send(self, cmd("CLIENT").arg("SETNAME").arg(name))
        }

        /// `CLIENT INFO`: a report on the connection that carries this command.
        fn client_info(self) -> Self::Output<Info> {
            self.dispatch(cmd("CLIENT").arg("INFO"), Info::words)
        }

        /// `CLIENT LIST`: a report on each of one node's connections.
        fn client_list(self) -> Self::Output<Vec<Info>> {
            self.client_list_with(ClientFilter::new())
        }

        /// `CLIENT LIST` for some connections. Redis takes only an id or a kind; Valkey 8.1 takes
        /// any filter.
        fn client_list_with(self, filter: ClientFilter) -> Self::Output<Vec<Info>> {
            self.dispatch(cmd("CLIENT").arg("LIST").with(filter), Info::lines_of_words)
        }

        /// `CLIENT KILL`: closes those of one node's connections that match `filter`, which must
        /// not be empty. Gives how many.
        fn client_kill(self, filter: ClientFilter) -> Self::Output<u64> {
            send(self, cmd("CLIENT").arg("KILL").with(filter))
        }

        /// `CLIENT UNBLOCK`: ends the blocking command of one node's connection `id`. Gives whether
        /// it was blocked.
        fn client_unblock(self, id: u64, how: Unblock) -> Self::Output<bool> {
            send(self, cmd("CLIENT").arg("UNBLOCK").arg(id).arg(how))
        }

        /// `CLIENT PAUSE`: has every primary hold back commands for `time`, this client's among
        /// them.
        fn client_pause(self, time: Duration, what: Pause) -> Self::Output<()> {
            send(self, cmd("CLIENT").arg("PAUSE").arg(time::millis(time)).arg(what))
        }

        /// `CLIENT UNPAUSE`: ends a pause of writes early.
        fn client_unpause(self) -> Self::Output<()> {
            send(self, cmd("CLIENT").arg("UNPAUSE"))
        }

        /// `CLIENT NO-EVICT`: says whether a lease's connection is spared when the server closes
        /// some to save memory.
        fn client_no_evict(self, on: bool) -> Self::Output<()> {
            send(self, cmd("CLIENT").arg("NO-EVICT").arg(if on { "ON" } else { "OFF" }))
        }

        /// `CLIENT NO-TOUCH`: says whether a lease's commands leave keys' times of last use alone.
        /// Needs Redis 7.2.
        fn client_no_touch(self, on: bool) -> Self::Output<()> {
            send(self, cmd("CLIENT").arg("NO-TOUCH").arg(if on { "ON" } else { "OFF" }))
        }
    };
}
pub(super) use methods;

/// Picks the connections that meet all of its conditions.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClientFilter(Vec<(Kept, Kept)>);

impl ClientFilter {
    /// No conditions.
    pub fn new() -> Self {
        Self::default()
    }

    /// The one with this id (`ID`).
    pub fn id(self, id: u64) -> Self {
        self.condition("ID", id)
    }

    /// Those of this kind (`TYPE`).
    pub fn kind(self, kind: ClientKind) -> Self {
        self.condition("TYPE", kind)
    }

    /// Those logged in as `user` (`USER`).
    pub fn user(self, user: impl ToArg) -> Self {
        self.condition("USER", user)
    }

    /// The one that comes from `address`, written `host:port` (`ADDR`).
    pub fn address(self, address: impl ToArg) -> Self {
        self.condition("ADDR", address)
    }

    /// Those made to the server's `address`, written `host:port` (`LADDR`).
    pub fn local_address(self, address: impl ToArg) -> Self {
        self.condition("LADDR", address)
    }

    /// Those older than `age`, rounded up to seconds (`MAXAGE`). Needs Redis 7.4 or Valkey 8.0.
    pub fn older_than(self, age: Duration) -> Self {
        self.condition("MAXAGE", time::seconds(age))
    }

    /// Any other condition that the server knows, such as Valkey's `NAME`, or `SKIPME` with `no`.
    pub fn condition(mut self, name: &str, value: impl ToArg) -> Self {
        self.0.push((Kept::new(name), Kept::new(value)));
        self
    }
}

impl Options for ClientFilter {
    fn append(self, command: Command) -> Command {
        command.pairs(self.0)
    }
}

words! {
    /// What a connection is for.
    pub enum ClientKind {
        /// Ordinary commands.
        Normal = "NORMAL",
        /// Subscriptions.
        PubSub = "PUBSUB",
        /// Replication, from this server's primary.
        Primary = "MASTER",
        /// Replication, to one of this server's replicas.
        Replica = "REPLICA",
    }
}

words! {
    /// How [`client_unblock`](super::Commands::client_unblock) ends a command.
    pub enum Unblock {
        /// As if its wait had run out.
        Timeout = "TIMEOUT",
        /// With an error whose code is `UNBLOCKED`.
        Error = "ERROR",
    }
}

words! {
    /// Which commands [`client_pause`](super::Commands::client_pause) holds back.
    pub enum Pause {
        /// Those that may write.
        Writes = "WRITE",
        /// Every one.
        All = "ALL",
    }
}
