//! What servers say of consumer groups.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

use super::reply::{self, Millis, record};
use super::streams::{StreamEntry, StreamId};
use super::time::Timestamp;
use crate::{Error, FromValue, Value};

/// The reply to [`xpending`](super::Commands::xpending).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingSummary {
    /// How many entries are pending.
    pub count: u64,
    /// The lowest id among them.
    pub first: Option<StreamId>,
    /// The highest id among them.
    pub last: Option<StreamId>,
    /// Each consumer that has any, and how many.
    pub consumers: Vec<(Bytes, u64)>,
}

impl FromValue for PendingSummary {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (count, first, last, consumers) = FromValue::from_value(value)?;
        Ok(Self { count, first, last, consumers: reply::or_empty(consumers)? })
    }
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingEntry {
    /// Its id.
    pub id: StreamId,
    /// Who has it.
    pub consumer: Bytes,
    /// How long ago it was last delivered.
    pub idle: Duration,
    /// How often it has been delivered.
    pub deliveries: u64,
}

impl FromValue for PendingEntry {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (id, consumer, Millis(idle), deliveries) = FromValue::from_value(value)?;
        Ok(Self { id, consumer, idle, deliveries })
    }
}

/// The reply to [`xautoclaim`](super::Commands::xautoclaim).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claimed<T> {
    /// Where the next call should start, or `None` if this one reached the end.
    pub next: Option<StreamId>,
    /// What was claimed.
    pub entries: Vec<T>,
    /// The pending entries that turned out to have been deleted, and are pending no more.
    pub deleted: Vec<StreamId>,
}

impl<T: FromValue> FromValue for Claimed<T> {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (next, entries, deleted) = FromValue::from_value(value)?;
        Ok(Self { next: (next != StreamId::MIN).then_some(next), entries, deleted })
    }
}

record! {
    /// A group, as [`xinfo_groups`](super::Commands::xinfo_groups) gives it.
    pub struct GroupInfo {
        /// Its name.
        name: Bytes = "name",
        /// How many consumers it has.
        consumers: u64 = "consumers",
        /// How many entries it has pending.
        pending: u64 = "pending",
        /// The id of the newest entry that it has been given.
        last_delivered_id: StreamId = "last-delivered-id",
        /// How many entries it has read, if the server can tell.
        entries_read: Option<u64> = "entries-read",
        /// How many entries it has yet to be given, if the server can tell.
        lag: Option<u64> = "lag" by reply::position,
    }
}

record! {
    /// A consumer, as [`xinfo_consumers`](super::Commands::xinfo_consumers) gives it.
    pub struct ConsumerInfo {
        /// Its name.
        name: Bytes = "name",
        /// How many entries it has pending.
        pending: u64 = "pending",
        /// How long ago it last tried to read or claim.
        idle: Duration = "idle" by reply::millis,
        /// How long ago it last got an entry: `None` if it never has, or before Redis 7.2.
        inactive: Option<Duration> = "inactive" by optional_millis,
    }
}

record! {
    /// The reply to [`xinfo_stream_full`](super::Commands::xinfo_stream_full).
    pub struct StreamState {
        /// How many entries it has.
        len: u64 = "length",
        /// How many entries it has ever had.
        entries_added: u64 = "entries-added",
        /// The id that the next entry's must exceed.
        last_generated_id: StreamId = "last-generated-id",
        /// The greatest id that has been deleted, or [`StreamId::MIN`].
        max_deleted_id: StreamId = "max-deleted-entry-id",
        /// Its oldest entries.
        entries: Vec<StreamEntry<Vec<(Bytes, Bytes)>>> = "entries",
        /// Its groups.
        groups: Vec<GroupState> = "groups",
    }
}

record! {
    /// A group in a [`StreamState`].
    pub struct GroupState {
        /// Its name.
        name: Bytes = "name",
        /// The id of the newest entry that it has been given.
        last_delivered_id: StreamId = "last-delivered-id",
        /// How many entries it has read, if the server can tell.
        entries_read: Option<u64> = "entries-read",
        /// How many entries it has yet to be given, if the server can tell.
        lag: Option<u64> = "lag" by reply::position,
        /// How many entries it has pending.
        pending: u64 = "pel-count",
        /// The oldest of those.
        deliveries: Vec<Delivery> = "pending",
        /// Its consumers.
        consumers: Vec<ConsumerState> = "consumers",
    }
}

record! {
    /// A consumer in a [`GroupState`].
    pub struct ConsumerState {
        /// Its name.
        name: Bytes = "name",
        /// When it last tried to read or claim.
        seen: Timestamp = "seen-time" by |time| reply::millis(time).map(Timestamp::from_unix),
        /// When it last got an entry: `None` if it never has, or before Redis 7.2.
        active: Option<Timestamp> = "active-time"
            by |time| Ok(optional_millis(time)?.map(Timestamp::from_unix)),
        /// How many entries it has pending.
        pending: u64 = "pel-count",
        /// The ids of the oldest of those.
        pending_ids: Vec<StreamId> = "pending" by pending_ids,
    }
}

/// A pending entry in a [`GroupState`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The entry's id.
    pub id: StreamId,
    /// Who has it.
    pub consumer: Bytes,
    /// When it was last delivered.
    pub time: Timestamp,
    /// How often it has been delivered.
    pub count: u64,
}

impl FromValue for Delivery {
    fn from_value(value: Value) -> Result<Self, Error> {
        let (id, consumer, Millis(time), count) = FromValue::from_value(value)?;
        Ok(Self { id, consumer, time: Timestamp::from_unix(time), count })
    }
}

fn optional_millis(value: Value) -> Result<Option<Duration>, Error> {
    Ok(reply::position(value)?.map(Duration::from_millis))
}

fn pending_ids(value: Value) -> Result<Vec<StreamId>, Error> {
    Ok(Vec::from_value(value)?.into_iter().map(|(id, (), ())| id).collect())
}
