//! The server as a whole: its data, settings, logs and replication.

use alloc::{string::String, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use super::args::words;
use super::reply;
use super::time::Timestamp;
use crate::{Address, Error, FromValue, Value};

macro_rules! methods {
    () => {
        /// `PING`: checks that some node answers.
        fn ping(self) -> Self::Output<()> {
            send(self, cmd("PING"))
        }

        /// `ECHO`: gives `message` back, by way of some node.
        fn echo<V: FromValue>(self, message: impl ToArg) -> Self::Output<V> {
            send(self, cmd("ECHO").arg(message))
        }

        /// `TIME`: what one node's clock says.
        fn time(self) -> Self::Output<Timestamp> {
            self.dispatch(cmd("TIME"), server::clock)
        }

        /// `INFO`: one node's usual report on itself.
        fn info(self) -> Self::Output<Info> {
            self.dispatch(cmd("INFO"), Info::lines)
        }

        /// `INFO` for some sections, such as `memory` or `everything`.
        fn info_with(self, sections: impl ToArgs) -> Self::Output<Info> {
            self.dispatch(cmd("INFO").args(sections), Info::lines)
        }

        /// `ROLE`: one node's part in replication.
        fn role(self) -> Self::Output<Role> {
            send(self, cmd("ROLE"))
        }

        /// `DBSIZE`: how many keys the database has, on all primaries.
        fn dbsize(self) -> Self::Output<u64> {
            send(self, cmd("DBSIZE"))
        }

        /// `FLUSHDB`: deletes every key of the database, on all primaries.
        fn flushdb(self) -> Self::Output<()> {
            send(self, cmd("FLUSHDB"))
        }

        /// `FLUSHDB`, saying when the memory is freed.
        fn flushdb_with(self, mode: FlushMode) -> Self::Output<()> {
            send(self, cmd("FLUSHDB").arg(mode))
        }

        /// `FLUSHALL`: deletes every key of every database, on all primaries.
        fn flushall(self) -> Self::Output<()> {
            send(self, cmd("FLUSHALL"))
        }

        /// `FLUSHALL`, saying when the memory is freed.
        fn flushall_with(self, mode: FlushMode) -> Self::Output<()> {
            send(self, cmd("FLUSHALL").arg(mode))
        }

        /// `SWAPDB`: exchanges the contents of two databases. Not for a cluster.
        fn swapdb(self, first: u32, second: u32) -> Self::Output<()> {
            send(self, cmd("SWAPDB").arg(first).arg(second))
        }

        /// `WAIT`: waits until `replicas` replicas have the earlier writes of its connection. Gives
        /// how many have them, which is fewer if the wait ran out.
        ///
        /// Send it on a lease, or in a pipeline after its writes, where it gives the least count
        /// among the primaries that they went to.
        fn wait(self, replicas: u32, wait: impl Into<Wait>) -> Self::Output<u32> {
            send(self, cmd("WAIT").arg(replicas).arg(wait.into().millis()))
        }

        /// `WAITAOF`: like [`wait`](Self::wait), until the writes are on the disks of `replicas`
        /// replicas, and of the primary if `local`. Gives whether the primary has them, and how many
        /// replicas do. Needs Redis 7.2.
        fn waitaof(
            self,
            local: bool,
            replicas: u32,
            wait: impl Into<Wait>,
        ) -> Self::Output<(bool, u32)> {
            send(self, cmd("WAITAOF").arg(local).arg(replicas).arg(wait.into().millis()))
        }

        /// `SAVE`: has every primary write a snapshot, serving nobody until it is done.
        fn save(self) -> Self::Output<()> {
            send(self, cmd("SAVE"))
        }

        /// `BGSAVE SCHEDULE`: has every primary write a snapshot in the background, after any
        /// rewrite of its log.
        fn bgsave(self) -> Self::Output<()> {
            send(self, cmd("BGSAVE").arg("SCHEDULE"))
        }

        /// `BGREWRITEAOF`: has every primary compact its append-only log in the background.
        fn bgrewriteaof(self) -> Self::Output<()> {
            send(self, cmd("BGREWRITEAOF"))
        }

        /// `LASTSAVE`: when the last snapshot was finished; with several primaries, the earliest
        /// such time.
        fn lastsave(self) -> Self::Output<Timestamp> {
            self.dispatch(cmd("LASTSAVE"), |seconds| {
                Ok(Timestamp::from_unix(Duration::from_secs(u64::from_value(seconds)?)))
            })
        }

        /// `CONFIG GET`: one node's settings whose names match any of the glob `patterns`.
        fn config_get(self, patterns: impl ToArgs) -> Self::Output<Info> {
            self.dispatch(cmd("CONFIG").arg("GET").args(patterns), Info::pairs)
        }

        /// `CONFIG SET`: changes settings on every node.
        fn config_set(
            self,
            settings: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
        ) -> Self::Output<()> {
            send(self, cmd("CONFIG").arg("SET").pairs(settings))
        }

        /// `CONFIG RESETSTAT`: zeroes the counters of `INFO` on every node.
        fn config_resetstat(self) -> Self::Output<()> {
            send(self, cmd("CONFIG").arg("RESETSTAT"))
        }

        /// `CONFIG REWRITE`: has every node write its settings to the file that it was started
        /// with.
        fn config_rewrite(self) -> Self::Output<()> {
            send(self, cmd("CONFIG").arg("REWRITE"))
        }

        /// `MEMORY USAGE`: about how many bytes `key` takes up, if it exists.
        fn memory_usage(self, key: impl ToArg) -> Self::Output<Option<u64>> {
            send(self, cmd("MEMORY").arg("USAGE").arg(key))
        }

        /// `MEMORY USAGE`, judged from this many of the key's elements; zero is all of them.
        fn memory_usage_samples(self, key: impl ToArg, samples: u64) -> Self::Output<Option<u64>> {
            send(self, cmd("MEMORY").arg("USAGE").arg(key).arg("SAMPLES").arg(samples))
        }

        /// `SLOWLOG GET`: each node's latest `count` slow commands, newest first within a node.
        fn slowlog_get(self, count: u64) -> Self::Output<Vec<SlowCommand>> {
            send(self, cmd("SLOWLOG").arg("GET").arg(args::count(count)))
        }

        /// `SLOWLOG LEN`: how many slow commands are on record, on all nodes.
        fn slowlog_len(self) -> Self::Output<u64> {
            send(self, cmd("SLOWLOG").arg("LEN"))
        }

        /// `SLOWLOG RESET`: has every node forget its slow commands.
        fn slowlog_reset(self) -> Self::Output<()> {
            send(self, cmd("SLOWLOG").arg("RESET"))
        }
    };
}
pub(super) use methods;

words! {
    /// When a server frees the memory of what it has flushed.
    pub enum FlushMode {
        /// Before it replies.
        Sync = "SYNC",
        /// In the background.
        Async = "ASYNC",
    }
}

pub(super) fn clock(value: Value) -> Result<Timestamp, Error> {
    let (seconds, micros) = FromValue::from_value(value)?;
    let time = Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros));
    Ok(Timestamp::from_unix(time))
}

/// A report of names and values, on a server, a cluster or a connection. Which names it has depends
/// on the server's version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info(Vec<(String, String)>);

impl Info {
    /// The value called `name`, such as `used_memory`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// The value called `name`, if it is a whole number.
    pub fn get_int(&self, name: &str) -> Option<i64> {
        self.get(name)?.parse().ok()
    }

    /// Every name and value, in the server's order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Reads a map of text.
    pub(super) fn pairs(value: Value) -> Result<Self, Error> {
        Vec::from_value(value).map(Self)
    }

    /// Reads lines of `name:value`, among headings that start with `#`.
    pub(super) fn lines(value: Value) -> Result<Self, Error> {
        let text = reply::lossy(value)?;
        Ok(Self::split(text.lines().filter(|line| !line.starts_with('#')), ':'))
    }

    /// Reads one line of `name=value`, with spaces between.
    pub(super) fn words(value: Value) -> Result<Self, Error> {
        Ok(Self::split(reply::lossy(value)?.split_whitespace(), '='))
    }

    /// Reads any number of such lines.
    pub(super) fn lines_of_words(value: Value) -> Result<Vec<Self>, Error> {
        Ok(reply::lossy(value)?.lines().map(|line| Self::split(line.split(' '), '=')).collect())
    }

    fn split<'a>(fields: impl Iterator<Item = &'a str>, separator: char) -> Self {
        let pairs = fields.filter_map(|field| field.split_once(separator));
        Self(pairs.map(|(name, value)| (name.into(), value.into())).collect())
    }
}

/// The reply to [`role`](super::Commands::role). An offset counts bytes of the stream of writes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It takes writes.
    #[non_exhaustive]
    Primary {
        /// How far it has written.
        offset: u64,
        /// The replicas that are connected to it.
        replicas: Vec<Follower>,
    },
    /// It copies a primary.
    #[non_exhaustive]
    Replica {
        /// The primary.
        primary: Address,
        /// The state of its link, which is `connected` once it has caught up.
        state: String,
        /// How far it has read, if it has a link.
        offset: Option<u64>,
    },
    /// It watches over other servers.
    #[non_exhaustive]
    Sentinel {
        /// The names of the services that it watches.
        services: Vec<String>,
    },
}

/// A replica, as its primary's [`Role`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Follower {
    /// Where it listens.
    pub address: Address,
    /// How far it has acknowledged.
    pub offset: u64,
}

impl FromValue for Follower {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (host, port, offset): (String, _, _) = FromValue::from_value(value)?;
        Ok(Self { address: Address::new(&host, port), offset })
    }
}

impl FromValue for Role {
    fn from_value(value: Value) -> Result<Self, Error> {
        match value.as_slice().and_then(<[_]>::first).and_then(Value::as_str) {
            Some("master" | "primary") => {
                let ((), offset, replicas) = FromValue::from_value(value)?;
                Ok(Self::Primary { offset, replicas })
            }
            Some("slave" | "replica") => {
                let ((), host, port, state, offset): (_, String, _, _, _) =
                    FromValue::from_value(value)?;
                let primary = Address::new(&host, port);
                Ok(Self::Replica { primary, state, offset: reply::position(offset)? })
            }
            Some("sentinel") => {
                FromValue::from_value(value).map(|((), services)| Self::Sentinel { services })
            }
            _ => Err(reply::unexpected("a role")),
        }
    }
}

/// An entry of a server's slow log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlowCommand {
    /// Its number in that server's log.
    pub id: u64,
    /// When it ran, to the second.
    pub time: Timestamp,
    /// How long it took.
    pub duration: Duration,
    /// Its name and arguments, which the server may have cut short.
    pub args: Vec<Bytes>,
    /// The address of the connection that sent it.
    pub client_address: String,
    /// The name of that connection, which is empty if it had none.
    pub client_name: String,
}

impl FromValue for SlowCommand {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (id, seconds, micros, args, client_address, client_name) =
            FromValue::from_value(reply::resized(value, 6))?;
        let time = Timestamp::from_unix(Duration::from_secs(seconds));
        let duration = Duration::from_micros(micros);
        Ok(Self { id, time, duration, args, client_address, client_name })
    }
}
