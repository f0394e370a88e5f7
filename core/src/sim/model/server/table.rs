//! The commands that model servers know. The client's own table is not trusted with this.

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Read,
    Write,
    /// A write that waits for a list to have an element.
    Blocking,
    /// Routed by its channel, whatever keys have moved.
    Sharded,
    /// `MULTI` and its kin, which are not queued.
    Transaction,
    /// Served even while data loads.
    Connection,
    /// Not served while data loads.
    Server,
}

#[derive(Clone, Copy, Debug)]
enum Keys {
    None,
    First,
    All,
    /// Every second argument.
    Pairs,
    /// All but the last argument, which is a timeout.
    Timed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Spec {
    pub(super) class: Class,
    /// With the name; if negative, the least.
    arity: isize,
    keys: Keys,
}

impl Spec {
    pub(super) fn find(name: &[u8]) -> Option<Self> {
        use Class::*;
        let (class, arity, keys) = match name {
            b"GET" | b"STRLEN" | b"LLEN" | b"HGETALL" | b"HLEN" | b"SMEMBERS" | b"SCARD"
            | b"TTL" | b"PTTL" | b"TYPE" => (Read, 2, Keys::First),
            b"HGET" | b"SISMEMBER" => (Read, 3, Keys::First),
            b"GETRANGE" | b"LRANGE" => (Read, 4, Keys::First),
            b"MGET" | b"EXISTS" => (Read, -2, Keys::All),
            b"DBSIZE" => (Read, 1, Keys::None),
            b"KEYS" => (Read, 2, Keys::None),
            b"SCAN" => (Read, -2, Keys::None),
            b"INCR" | b"DECR" | b"GETDEL" | b"LPOP" | b"RPOP" | b"PERSIST" => {
                (Write, 2, Keys::First)
            }
            b"INCRBY" | b"DECRBY" | b"APPEND" | b"EXPIRE" | b"PEXPIRE" => (Write, 3, Keys::First),
            b"HINCRBY" => (Write, 4, Keys::First),
            b"SET" | b"LPUSH" | b"RPUSH" | b"HDEL" | b"SADD" | b"SREM" => (Write, -3, Keys::First),
            b"HSET" => (Write, -4, Keys::First),
            b"DEL" | b"UNLINK" => (Write, -2, Keys::All),
            b"MSET" => (Write, -3, Keys::Pairs),
            b"FLUSHALL" | b"FLUSHDB" => (Write, -1, Keys::None),
            b"BLPOP" | b"BRPOP" => (Blocking, -3, Keys::Timed),
            b"SPUBLISH" => (Sharded, 3, Keys::First),
            b"SSUBSCRIBE" => (Sharded, -2, Keys::All),
            b"SUNSUBSCRIBE" => (Sharded, -1, Keys::All),
            b"MULTI" | b"EXEC" | b"DISCARD" => (Transaction, 1, Keys::None),
            b"WATCH" => (Transaction, -2, Keys::All),
            b"UNWATCH" | b"READONLY" | b"READWRITE" | b"ROLE" => (Connection, 1, Keys::None),
            b"SELECT" => (Connection, 2, Keys::None),
            b"PUBLISH" => (Connection, 3, Keys::None),
            b"HELLO" | b"INFO" | b"COMMAND" | b"UNSUBSCRIBE" | b"PUNSUBSCRIBE" => {
                (Connection, -1, Keys::None)
            }
            b"AUTH" | b"CLIENT" | b"SENTINEL" | b"SUBSCRIBE" | b"PSUBSCRIBE" => {
                (Connection, -2, Keys::None)
            }
            b"ASKING" => (Server, 1, Keys::None),
            b"ECHO" => (Server, 2, Keys::None),
            b"PING" => (Server, -1, Keys::None),
            b"CLUSTER" => (Server, -2, Keys::None),
            _ => return None,
        };
        Some(Self { class, arity, keys })
    }

    pub(super) fn accepts(self, args: &[Bytes]) -> bool {
        let count = args.len() as isize;
        count == self.arity || self.arity < 0 && count >= -self.arity
    }

    pub(super) fn writes(self) -> bool {
        matches!(self.class, Class::Write | Class::Blocking)
    }

    pub(super) fn keys(self, args: &[Bytes]) -> impl Iterator<Item = &Bytes> + Clone {
        let (end, step) = match self.keys {
            Keys::None => (1, 1),
            Keys::First => (2, 1),
            Keys::All => (args.len(), 1),
            Keys::Pairs => (args.len(), 2),
            Keys::Timed => (args.len() - 1, 1),
        };
        args[1..end].iter().step_by(step)
    }
}

pub(crate) fn first_key(args: &[Bytes]) -> Option<&Bytes> {
    Spec::find(&args[0]).filter(|spec| spec.accepts(args))?.keys(args).next()
}

pub(super) fn is_subscription(name: &[u8]) -> bool {
    name.ends_with(b"SUBSCRIBE")
}

pub(super) fn sentinels_know(name: &[u8]) -> bool {
    is_subscription(name)
        || matches!(
            name,
            b"SENTINEL" | b"HELLO" | b"AUTH" | b"CLIENT" | b"PING" | b"ROLE" | b"INFO"
        )
}
