//! Streams. Their consumer groups are in `groups`.

use alloc::string::{String, ToString};
use alloc::{format, vec::Vec};
use core::ops::{Bound, RangeBounds};
use core::{fmt, str::FromStr};

use bytes::Bytes;

use super::args::{Options, options, words};
use super::reply::{self, record};
use super::time::Wait;
use crate::command::arg::Sealed;
use crate::{Arg, Command, Error, FromValue, ToArg, ToArgs, Value};

macro_rules! methods {
    () => {
        /// `XADD`: appends an entry with these fields, creating the stream if need be. Gives its
        /// id.
        fn xadd(
            self,
            key: impl ToArg,
            fields: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
        ) -> Self::Output<StreamId> {
            send(self, cmd("XADD").arg(key).arg("*").pairs(fields))
        }

        /// `XADD` with a chosen id, or trimming as it goes. Gives `None` only for
        /// [`XAddOptions::if_present`].
        fn xadd_with(
            self,
            key: impl ToArg,
            fields: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
            options: XAddOptions,
        ) -> Self::Output<Option<StreamId>> {
            send(self, cmd("XADD").arg(key).with(options).pairs(fields))
        }

        /// `XLEN`: how many entries the stream has.
        fn xlen(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("XLEN").arg(key))
        }

        /// `XRANGE`: the entries with ids in `ids`, such as `..` or `first..=last`, oldest first.
        ///
        /// Each entry's fields are read as an `M`, such as `HashMap<String, String>` or
        /// `Vec<(String, Bytes)>`.
        fn xrange<M: FromValue>(
            self,
            key: impl ToArg,
            ids: impl RangeBounds<StreamId>,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            send(self, cmd("XRANGE").arg(key).args(streams::id_bounds(ids)))
        }

        /// `XRANGE … COUNT`: the oldest `count` entries with ids in `ids`.
        fn xrange_count<M: FromValue>(
            self,
            key: impl ToArg,
            ids: impl RangeBounds<StreamId>,
            count: u64,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            let command = cmd("XRANGE").arg(key).args(streams::id_bounds(ids));
            self.dispatch(command.arg("COUNT").arg(count), reply::or_empty)
        }

        /// `XREVRANGE`: the entries with ids in `ids`, newest first. The range is still written
        /// from old to new.
        fn xrevrange<M: FromValue>(
            self,
            key: impl ToArg,
            ids: impl RangeBounds<StreamId>,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            let [first, last] = streams::id_bounds(ids);
            send(self, cmd("XREVRANGE").arg(key).arg(last).arg(first))
        }

        /// `XREVRANGE … COUNT`: the newest `count` entries with ids in `ids`.
        fn xrevrange_count<M: FromValue>(
            self,
            key: impl ToArg,
            ids: impl RangeBounds<StreamId>,
            count: u64,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            let [first, last] = streams::id_bounds(ids);
            let command = cmd("XREVRANGE").arg(key).arg(last).arg(first);
            self.dispatch(command.arg("COUNT").arg(count), reply::or_empty)
        }

        /// `XREAD`: each stream's entries after the id given with it. Streams that have none are
        /// left out. The keys must share a slot.
        fn xread<M: FromValue>(
            self,
            streams: impl IntoIterator<Item = (impl ToArg, impl Into<StreamStart>)>,
        ) -> Self::Output<Vec<StreamBatch<M>>> {
            self.xread_with(streams, XReadOptions::new())
        }

        /// `XREAD` with a limit, or waiting for an entry. If the wait runs out, the list is empty.
        fn xread_with<M: FromValue>(
            self,
            streams: impl IntoIterator<Item = (impl ToArg, impl Into<StreamStart>)>,
            options: XReadOptions,
        ) -> Self::Output<Vec<StreamBatch<M>>> {
            let streams = streams.into_iter().map(|(key, start)| (key, start.into()));
            self.dispatch(cmd("XREAD").with(options).streams(streams), StreamBatch::read_all)
        }

        /// `XDEL`: deletes entries. Gives how many existed.
        fn xdel(self, key: impl ToArg, ids: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("XDEL").arg(key).args(ids))
        }

        /// `XDELEX`: deletes entries, with regard to the groups that refer to them. Gives what
        /// became of each. Needs Redis 8.2.
        fn xdelex(
            self,
            key: impl ToArg,
            ids: impl ToArgs,
            references: References,
        ) -> Self::Output<Vec<EntryDeletion>> {
            send(self, cmd("XDELEX").arg(key).arg(references).arg("IDS").counted(ids))
        }

        /// `XTRIM`: deletes the oldest entries. Gives how many.
        fn xtrim(self, key: impl ToArg, trim: Trim) -> Self::Output<u64> {
            send(self, cmd("XTRIM").arg(key).with(trim))
        }

        /// `XSETID`: sets the id that the next entry's must exceed.
        fn xsetid(self, key: impl ToArg, last: StreamId) -> Self::Output<()> {
            self.xsetid_with(key, last, XSetIdOptions::new())
        }

        /// `XSETID` that also sets the counts from which groups' lag is worked out.
        fn xsetid_with(
            self,
            key: impl ToArg,
            last: StreamId,
            options: XSetIdOptions,
        ) -> Self::Output<()> {
            send(self, cmd("XSETID").arg(key).arg(last).with(options))
        }

        /// `XINFO STREAM`: a summary of the stream, which must exist.
        fn xinfo_stream(self, key: impl ToArg) -> Self::Output<StreamInfo> {
            send(self, cmd("XINFO").arg("STREAM").arg(key))
        }
    };
}
pub(super) use methods;

/// The id of a stream's entry. As text it is `millis-sequence`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct StreamId {
    /// When the entry was added, in milliseconds since 1970, unless its writer chose otherwise.
    pub millis: u64,
    /// Its place among the entries of that millisecond.
    pub sequence: u64,
}

impl StreamId {
    /// `0-0`, which comes before every entry.
    pub const MIN: Self = Self::new(0, 0);
    /// The greatest id.
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    /// The id with these parts.
    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}

/// A missing sequence is zero.
impl FromStr for StreamId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (millis, sequence) = text.split_once('-').unwrap_or((text, "0"));
        match (millis.parse(), sequence.parse()) {
            (Ok(millis), Ok(sequence)) => Ok(Self { millis, sequence }),
            _ => Err(Error::conversion("a stream id is two numbers with a hyphen between them")),
        }
    }
}

impl ToArg for StreamId {
    fn to_arg(&self) -> Arg<'_> {
        self.to_string().into_arg()
    }
}

impl ToArgs for StreamId {
    fn append_all(self, command: &mut Command, _: Sealed) {
        self.append_to(command);
    }
}

impl ToArgs for &StreamId {
    fn append_all(self, command: &mut Command, _: Sealed) {
        self.append_to(command);
    }
}

impl FromValue for StreamId {
    fn from_value(value: Value) -> Result<Self, Error> {
        String::from_value(value)?.parse()
    }
}

pub(super) fn id_bounds(ids: impl RangeBounds<StreamId>) -> [Arg<'static>; 2] {
    [(ids.start_bound(), "-"), (ids.end_bound(), "+")].map(|bound| match bound {
        (Bound::Included(id), _) => id.into_arg(),
        (Bound::Excluded(id), _) => format!("({id}").into_arg(),
        (Bound::Unbounded, infinity) => infinity.into_arg(),
    })
}

/// An entry of a stream, with its fields read as an `M`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamEntry<M> {
    /// Its id.
    pub id: StreamId,
    /// Its fields and their values.
    pub fields: M,
}

impl<M: FromValue> FromValue for StreamEntry<M> {
    fn from_value(value: Value) -> Result<Self, Error> {
        FromValue::from_value(value).map(|(id, fields)| Self { id, fields })
    }
}

/// What a read found in one stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamBatch<M> {
    /// The stream's key.
    pub key: Bytes,
    /// The entries, oldest first.
    pub entries: Vec<StreamEntry<M>>,
}

impl<M: FromValue> StreamBatch<M> {
    pub(super) fn read_all(value: Value) -> Result<Vec<Self>, Error> {
        let streams = reply::or_empty(value)?;
        Ok(streams.into_iter().map(|(key, entries)| Self { key, entries }).collect())
    }
}

impl Command {
    /// Adds `STREAMS`, every key, and then every key's id.
    pub(super) fn streams(
        mut self,
        streams: impl Iterator<Item = (impl ToArg, impl ToArg)>,
    ) -> Self {
        self = self.arg("STREAMS");
        let mut ids = Vec::new();
        for (key, id) in streams {
            key.append_to(&mut self);
            ids.push(id.into_arg());
        }
        self.args(ids)
    }
}

/// Where a reader or a consumer group starts. A [`StreamId`] converts to `After` it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StreamStart {
    /// At the first entry.
    Beginning,
    /// At the entry after this id.
    After(StreamId),
    /// At the next entry to be added (`$`). A reader that starts here twice misses what came
    /// between.
    End,
    /// At the newest entry (`+`). Only for a read, and it needs Redis 7.4 or Valkey 8.0.
    Last,
}

impl From<StreamId> for StreamStart {
    fn from(id: StreamId) -> Self {
        Self::After(id)
    }
}

impl ToArg for StreamStart {
    fn to_arg(&self) -> Arg<'_> {
        match self {
            Self::Beginning => "0-0".to_arg(),
            Self::After(id) => id.to_arg(),
            Self::End => "$".to_arg(),
            Self::Last => "+".to_arg(),
        }
    }
}

options! {
    /// The options of [`xread_with`](super::Commands::xread_with).
    pub struct XReadOptions {
        count: Option<u64>,
        wait: Option<Wait>,
    }
    impl {
        /// Gives at most this many entries of each stream; zero is no limit (`COUNT`).
        fn count(count: u64) => count = Some(count);
        /// Waits for an entry if there is none (`BLOCK`).
        fn block(wait: impl Into<Wait>) => wait = Some(wait.into());
    }
}

impl Options for XReadOptions {
    fn append(self, command: Command) -> Command {
        command.option("COUNT", self.count).option("BLOCK", self.wait.map(Wait::millis))
    }
}

options! {
    /// The options of [`xadd_with`](super::Commands::xadd_with).
    pub struct XAddOptions {
        id: Option<(u64, Option<u64>)>,
        if_present: bool,
        trim: Option<Trim>,
    }
    impl {
        /// Gives the entry this id, which must be greater than any before it.
        fn id(id: StreamId) => id = Some((id.millis, Some(id.sequence)));
        /// Gives the entry the next free id in this millisecond.
        fn id_millis(millis: u64) => id = Some((millis, None));
        /// Adds the entry only if the stream exists (`NOMKSTREAM`).
        fn if_present() => if_present = true;
        /// Trims the stream after adding the entry.
        fn trim(trim: Trim) => trim = Some(trim);
    }
}

impl Options for XAddOptions {
    fn append(self, command: Command) -> Command {
        let command = command.flag("NOMKSTREAM", self.if_present).with(self.trim);
        match self.id {
            Some((millis, Some(sequence))) => command.arg(StreamId { millis, sequence }),
            Some((millis, None)) => command.arg(format!("{millis}-*")),
            None => command.arg("*"),
        }
    }
}

/// Which entries to keep in trimming a stream: `Trim::max_len(1000).approximate()`.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Trim {
    keep: Keep,
    approximate: bool,
    limit: Option<u64>,
    references: Option<References>,
}

#[derive(Clone, Copy, Debug)]
enum Keep {
    Newest(u64),
    From(StreamId),
}

impl Trim {
    /// The newest `len` (`MAXLEN`).
    pub fn max_len(len: u64) -> Self {
        Self { keep: Keep::Newest(len), approximate: false, limit: None, references: None }
    }

    /// Those from `id` on (`MINID`).
    pub fn min_id(id: StreamId) -> Self {
        Self { keep: Keep::From(id), approximate: false, limit: None, references: None }
    }

    /// Keeps some more where that is cheaper for the server (`~`).
    pub fn approximate(self) -> Self {
        Self { approximate: true, ..self }
    }

    /// Trims approximately, deleting at most `entries`; zero is no limit (`LIMIT`).
    pub fn limit(self, entries: u64) -> Self {
        Self { limit: Some(entries), ..self.approximate() }
    }

    /// Says what to do about groups that refer to an entry. Needs Redis 8.2.
    pub fn references(self, references: References) -> Self {
        Self { references: Some(references), ..self }
    }
}

impl Options for Trim {
    fn append(self, command: Command) -> Command {
        let command = match self.keep {
            Keep::Newest(len) => command.arg("MAXLEN").flag("~", self.approximate).arg(len),
            Keep::From(id) => command.arg("MINID").flag("~", self.approximate).arg(id),
        };
        command.option("LIMIT", self.limit).args(self.references)
    }
}

words! {
    /// What deleting an entry does about the consumer groups that are not done with it.
    pub enum References {
        /// It stays in their lists of pending entries (`KEEPREF`).
        Keep = "KEEPREF",
        /// It leaves their lists of pending entries (`DELREF`).
        Delete = "DELREF",
        /// It is not deleted until every group has read and acknowledged it (`ACKED`).
        Respect = "ACKED",
    }
}

/// What became of an entry that was to be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EntryDeletion {
    /// There is no such entry.
    Missing,
    /// It was deleted.
    Deleted,
    /// It was kept, because some group is not done with it.
    Referenced,
}

impl FromValue for EntryDeletion {
    fn from_value(value: Value) -> Result<Self, Error> {
        match i64::from_value(value)? {
            -1 => Ok(Self::Missing),
            1 => Ok(Self::Deleted),
            2 => Ok(Self::Referenced),
            _ => Err(reply::unexpected("what became of an entry")),
        }
    }
}

options! {
    /// The options of [`xsetid_with`](super::Commands::xsetid_with).
    pub struct XSetIdOptions {
        entries_added: Option<u64>,
        max_deleted_id: Option<StreamId>,
    }
    impl {
        /// Sets how many entries the stream has ever had (`ENTRIESADDED`).
        fn entries_added(count: u64) => entries_added = Some(count);
        /// Sets the greatest id that has been deleted (`MAXDELETEDID`).
        fn max_deleted_id(id: StreamId) => max_deleted_id = Some(id);
    }
}

impl Options for XSetIdOptions {
    fn append(self, command: Command) -> Command {
        command
            .option("ENTRIESADDED", self.entries_added)
            .option("MAXDELETEDID", self.max_deleted_id)
    }
}

record! {
    /// The reply to [`xinfo_stream`](super::Commands::xinfo_stream).
    pub struct StreamInfo {
        /// How many entries it has.
        len: u64 = "length",
        /// How many entries it has ever had.
        entries_added: u64 = "entries-added",
        /// How many consumer groups it has.
        groups: u64 = "groups",
        /// The id that the next entry's must exceed.
        last_generated_id: StreamId = "last-generated-id",
        /// The greatest id that has been deleted, or [`StreamId::MIN`].
        max_deleted_id: StreamId = "max-deleted-entry-id",
        /// The oldest entry.
        first_entry: Option<StreamEntry<Vec<(Bytes, Bytes)>>> = "first-entry",
        /// The newest entry.
        last_entry: Option<StreamEntry<Vec<(Bytes, Bytes)>>> = "last-entry",
    }
}
