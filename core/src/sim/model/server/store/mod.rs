//! A keyspace, and the commands that read and change it.

mod clock;
mod hashes;
mod keys;
mod lists;
mod sets;
mod sorted_sets;
mod stream;
mod strings;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::reply::{Reply, error, number, wrong_arity};
use crate::Value;
pub(crate) use clock::EPOCH;
pub(super) use keys::time;
use stream::Stream;
pub(super) use stream::StreamRead;

#[derive(Clone, Default)]
pub(crate) struct Store {
    entries: BTreeMap<Bytes, Entry>,
    /// The keys changed since the server last looked; `None` stands for all.
    pub(super) touched: Vec<Option<Bytes>>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Entry {
    data: Data,
    expires: Option<Duration>,
}

#[derive(Clone, PartialEq)]
enum Data {
    String(Bytes),
    List(VecDeque<Bytes>),
    Hash(BTreeMap<Bytes, Bytes>),
    Set(BTreeSet<Bytes>),
    SortedSet(BTreeMap<Bytes, f64>),
    Stream(Stream),
}

/// Declares a way to look at one type of value, and a way to change it.
macro_rules! access {
    ($($variant:ident($type:ty): $look:ident $(, $change:ident)?;)*) => {$(
        pub(crate) fn $look(&self, key: &[u8]) -> Reply<Option<&$type>> {
            match self.entries.get(key).map(|entry| &entry.data) {
                Some(Data::$variant(value)) => Ok(Some(value)),
                Some(_) => Err(wrong_type()),
                None => Ok(None),
            }
        }

        $(fn $change<T>(&mut self, key: &Bytes, change: impl FnOnce(&mut $type) -> T) -> Reply<T> {
            let empty = || Entry { data: Data::$variant(Default::default()), expires: None };
            let existed = self.contains(key);
            let entry = self.entries.entry(key.clone()).or_insert_with(empty);
            let Data::$variant(value) = &mut entry.data else { return Err(wrong_type()) };
            let result = change(value);
            if existed || !value.is_empty() {
                self.touched.push(Some(key.clone()));
            }
            if value.is_empty() {
                self.entries.remove(key);
            }
            Ok(result)
        })?
    )*};
}

impl Store {
    access! {
        String(Bytes): string;
        List(VecDeque<Bytes>): list, change_list;
        Hash(BTreeMap<Bytes, Bytes>): hash, change_hash;
        Set(BTreeSet<Bytes>): set, change_set;
        SortedSet(BTreeMap<Bytes, f64>): sorted_set, change_sorted_set;
        Stream(Stream): stream, change_stream;
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.entries.keys()
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.entries.contains_key(key)
    }

    pub(super) fn expiry(&self, key: &[u8]) -> Option<Duration> {
        self.entries.get(key)?.expires
    }

    /// The keys that `other` lacks, has besides or has with another value.
    pub(crate) fn differences(&self, other: &Self) -> Vec<Bytes> {
        let differs = |key: &&Bytes| self.entries.get(*key) != other.entries.get(*key);
        self.keys().chain(other.keys()).filter(differs).cloned().collect()
    }

    /// Sets or deletes a key, and returns what it held.
    pub(super) fn put(&mut self, key: &Bytes, entry: Option<Entry>) -> Option<Entry> {
        if entry.is_some() || self.contains(key) {
            self.touched.push(Some(key.clone()));
        }
        match entry {
            Some(entry) => self.entries.insert(key.clone(), entry),
            None => self.entries.remove(key),
        }
    }

    /// Runs a command that only reads. `order` decides the order in which `SCAN` finds keys.
    pub(super) fn read(&self, args: &[Bytes], now: Duration, order: u64) -> Reply {
        let (name, rest) = (&args[0][..], &args[1..]);
        match family(name) {
            Family::Keys => self.read_keys(name, rest, now, order),
            Family::String => self.read_string(name, rest),
            Family::List => self.read_list(name, rest),
            Family::Hash => self.read_hash(name, rest),
            Family::Set => self.read_set(name, rest),
            Family::SortedSet => self.read_sorted_set(name, rest),
            Family::Stream => self.read_stream(args),
        }
    }

    pub(super) fn write(&mut self, args: &[Bytes], now: Duration) -> Reply {
        let (name, rest) = (&args[0][..], &args[1..]);
        match (family(name), rest) {
            (Family::Keys, _) => self.write_keys(name, rest, now),
            (Family::String, _) => self.write_string(name, rest, now),
            (Family::List, _) => self.write_list(name, rest),
            (Family::Hash, _) => self.write_hash(name, rest),
            (Family::Set, _) => self.write_set(name, rest),
            (Family::SortedSet, _) => self.write_sorted_set(name, rest),
            (Family::Stream, [key, id, fields @ ..]) if fields.len() % 2 == 0 => {
                self.add_to_stream(key, id, fields, now)
            }
            (Family::Stream, _) => Err(wrong_arity(name)),
        }
    }
}

enum Family {
    Keys,
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
}

fn family(name: &[u8]) -> Family {
    let has = |part: &[u8]| name.windows(part.len()).any(|it| it == part);
    match name {
        [b'X', ..] => Family::Stream,
        [b'Z', ..] => Family::SortedSet,
        [b'H', ..] => Family::Hash,
        [b'L', ..] | [b'R', b'P', ..] => Family::List,
        b"STRLEN" | b"APPEND" => Family::String,
        _ if has(b"GET") || has(b"SET") || has(b"CR") => Family::String,
        [b'S', ..] if name != b"SCAN" => Family::Set,
        _ => Family::Keys,
    }
}

impl Data {
    fn name(&self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::Set(_) => "set",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }
}

fn wrong_type() -> Value {
    error("WRONGTYPE Operation against a key holding the wrong kind of value")
}

fn add(value: Option<&Bytes>, amount: i128) -> Reply<i64> {
    let value = value.map_or(Ok(0), |value| number::<i64>(value))?;
    i64::try_from(i128::from(value) + amount)
        .map_err(|_| error("ERR increment or decrement would overflow"))
}

fn float(text: &[u8]) -> Reply<f64> {
    let number = number::<f64>(text).ok().filter(|number| !number.is_nan());
    number.ok_or_else(|| error("ERR value is not a valid float"))
}

/// Servers add in a wider type, and so may differ in the last digit.
fn add_float(value: f64, amount: &[u8]) -> Reply<Bytes> {
    let sum = Some(value + float(amount)?).filter(|sum| sum.is_finite());
    Ok(sum.ok_or_else(|| error("ERR increment would produce NaN or Infinity"))?.to_string().into())
}

/// How many to pop.
fn amount(text: &[u8]) -> Reply<usize> {
    number(text).map_err(|_| error("ERR value is out of range, must be positive"))
}

fn strings<'a>(items: impl IntoIterator<Item = &'a Bytes>) -> Vec<Value> {
    items.into_iter().cloned().map(Value::Bulk).collect()
}

/// From `first` to `last` inclusive, where a negative index counts from the end.
fn span(first: &[u8], last: &[u8], length: usize) -> Reply<Range<usize>> {
    let length = length as i64;
    let index =
        |arg| number::<i64>(arg).map(|index| if index < 0 { index + length } else { index });
    let start = index(first)?.clamp(0, length);
    Ok(start as usize..index(last)?.saturating_add(1).clamp(start, length) as usize)
}
