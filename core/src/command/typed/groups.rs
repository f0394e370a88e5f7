//! Streams' consumer groups.

use core::ops::{Bound, RangeBounds};
use core::time::Duration;

use super::args::{Kept, Options, options};
use super::streams::{self, StreamId};
use super::time::{self, Timestamp, Wait};
use crate::{Command, ToArg};

macro_rules! methods {
    () => {
        /// `XGROUP CREATE`: creates a consumer group on a stream that exists. If the name is taken,
        /// the error's code is `BUSYGROUP`.
        fn xgroup_create(
            self,
            key: impl ToArg,
            group: impl ToArg,
            start: impl Into<StreamStart>,
        ) -> Self::Output<()> {
            self.xgroup_create_with(key, group, start, GroupOptions::new())
        }

        /// `XGROUP CREATE` that can create the stream too.
        fn xgroup_create_with(
            self,
            key: impl ToArg,
            group: impl ToArg,
            start: impl Into<StreamStart>,
            options: GroupOptions,
        ) -> Self::Output<()> {
            send(
                self,
                cmd("XGROUP").arg("CREATE").arg(key).arg(group).arg(start.into()).with(options),
            )
        }

        /// `XGROUP SETID`: moves the point from which the group is given new entries.
        fn xgroup_setid(
            self,
            key: impl ToArg,
            group: impl ToArg,
            start: impl Into<StreamStart>,
        ) -> Self::Output<()> {
            send(self, cmd("XGROUP").arg("SETID").arg(key).arg(group).arg(start.into()))
        }

        /// `XGROUP SETID` that also says how many entries come before that point, so that the
        /// group's lag is known.
        fn xgroup_setid_entries_read(
            self,
            key: impl ToArg,
            group: impl ToArg,
            start: impl Into<StreamStart>,
            entries_read: u64,
        ) -> Self::Output<()> {
            let command = cmd("XGROUP").arg("SETID").arg(key).arg(group).arg(start.into());
            send(self, command.arg("ENTRIESREAD").arg(entries_read))
        }

        /// `XGROUP DESTROY`: deletes a group, with its record of what is pending. Gives whether it
        /// existed.
        fn xgroup_destroy(self, key: impl ToArg, group: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("XGROUP").arg("DESTROY").arg(key).arg(group))
        }

        /// `XGROUP CREATECONSUMER`: adds a consumer to a group, as its first read would. Gives
        /// whether it is new.
        fn xgroup_createconsumer(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
        ) -> Self::Output<bool> {
            send(self, cmd("XGROUP").arg("CREATECONSUMER").arg(key).arg(group).arg(consumer))
        }

        /// `XGROUP DELCONSUMER`: removes a consumer. Gives how many entries it had pending; nobody
        /// can claim them afterwards.
        fn xgroup_delconsumer(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
        ) -> Self::Output<u64> {
            send(self, cmd("XGROUP").arg("DELCONSUMER").arg(key).arg(group).arg(consumer))
        }

        /// `XREADGROUP … >`: gives `consumer` the entries that nobody in `group` has been given.
        /// They are pending until [`xack`](Self::xack). The keys must share a slot.
        fn xreadgroup<M: FromValue>(
            self,
            group: impl ToArg,
            consumer: impl ToArg,
            keys: impl ToArgs,
        ) -> Self::Output<Vec<StreamBatch<M>>> {
            self.xreadgroup_with(group, consumer, keys, XReadGroupOptions::new())
        }

        /// `XREADGROUP … >` with a limit, or waiting for an entry. If the wait runs out, the list
        /// is empty.
        fn xreadgroup_with<M: FromValue>(
            self,
            group: impl ToArg,
            consumer: impl ToArg,
            keys: impl ToArgs,
            options: XReadGroupOptions,
        ) -> Self::Output<Vec<StreamBatch<M>>> {
            let command = cmd("XREADGROUP").arg("GROUP").arg(group).arg(consumer).with(options);
            self.dispatch(
                groups::new_entries(command, |command| command.args(keys)),
                StreamBatch::read_all,
            )
        }

        /// `XREADGROUP` with ids: up to `count` of the entries that `consumer` has pending in each
        /// stream, after the id given with it. The fields of one that has been deleted are `None`.
        fn xreadgroup_pending<M: FromValue>(
            self,
            group: impl ToArg,
            consumer: impl ToArg,
            streams: impl IntoIterator<Item = (impl ToArg, StreamId)>,
            count: u64,
        ) -> Self::Output<Vec<StreamBatch<Option<M>>>> {
            let command = cmd("XREADGROUP").arg("GROUP").arg(group).arg(consumer);
            let command = command.arg("COUNT").arg(count).streams(streams.into_iter());
            self.dispatch(command, StreamBatch::read_all)
        }

        /// `XACK`: marks entries as dealt with by `group`. Gives how many were pending.
        fn xack(self, key: impl ToArg, group: impl ToArg, ids: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("XACK").arg(key).arg(group).args(ids))
        }

        /// `XACKDEL`: acknowledges entries and deletes them. Gives what became of each. Needs Redis
        /// 8.2.
        fn xackdel(
            self,
            key: impl ToArg,
            group: impl ToArg,
            ids: impl ToArgs,
            references: References,
        ) -> Self::Output<Vec<EntryDeletion>> {
            send(self, cmd("XACKDEL").arg(key).arg(group).arg(references).arg("IDS").counted(ids))
        }

        /// `XPENDING`: a summary of what `group` has been given and has not acknowledged.
        fn xpending(self, key: impl ToArg, group: impl ToArg) -> Self::Output<PendingSummary> {
            send(self, cmd("XPENDING").arg(key).arg(group))
        }

        /// `XPENDING` in detail: the oldest `count` pending entries, of those that `options` pick.
        fn xpending_entries(
            self,
            key: impl ToArg,
            group: impl ToArg,
            count: u64,
            options: XPendingOptions,
        ) -> Self::Output<Vec<PendingEntry>> {
            send(self, options.append(cmd("XPENDING").arg(key).arg(group), count))
        }

        /// `XCLAIM`: hands to `consumer` those of the pending entries `ids` that have been idle for
        /// `min_idle`, and gives them.
        fn xclaim<M: FromValue>(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
            min_idle: Duration,
            ids: impl ToArgs,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            self.xclaim_with(key, group, consumer, min_idle, ids, XClaimOptions::new())
        }

        /// `XCLAIM` that also sets the entries' record of delivery.
        fn xclaim_with<M: FromValue>(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
            min_idle: Duration,
            ids: impl ToArgs,
            options: XClaimOptions,
        ) -> Self::Output<Vec<StreamEntry<M>>> {
            let command = cmd("XCLAIM").arg(key).arg(group).arg(consumer);
            send(self, command.arg(time::millis(min_idle)).args(ids).with(options))
        }

        /// `XCLAIM … JUSTID`: claims entries without counting a delivery, and gives their ids.
        fn xclaim_justid(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
            min_idle: Duration,
            ids: impl ToArgs,
            options: XClaimOptions,
        ) -> Self::Output<Vec<StreamId>> {
            let command = cmd("XCLAIM").arg(key).arg(group).arg(consumer);
            send(self, command.arg(time::millis(min_idle)).args(ids).with(options).arg("JUSTID"))
        }

        /// `XAUTOCLAIM`: hands to `consumer` up to `count` pending entries, from `start` on, that
        /// have been idle for `min_idle`. Start with [`StreamId::MIN`].
        fn xautoclaim<M: FromValue>(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
            min_idle: Duration,
            start: StreamId,
            count: u64,
        ) -> Self::Output<Claimed<StreamEntry<M>>> {
            let command = cmd("XAUTOCLAIM").arg(key).arg(group).arg(consumer);
            send(self, command.arg(time::millis(min_idle)).arg(start).arg("COUNT").arg(count))
        }

        /// `XAUTOCLAIM … JUSTID`: claims entries without counting a delivery, and gives their ids.
        fn xautoclaim_justid(
            self,
            key: impl ToArg,
            group: impl ToArg,
            consumer: impl ToArg,
            min_idle: Duration,
            start: StreamId,
            count: u64,
        ) -> Self::Output<Claimed<StreamId>> {
            let command = cmd("XAUTOCLAIM").arg(key).arg(group).arg(consumer);
            let command = command.arg(time::millis(min_idle)).arg(start);
            send(self, command.arg("COUNT").arg(count).arg("JUSTID"))
        }

        /// `XINFO GROUPS`: the stream's consumer groups.
        fn xinfo_groups(self, key: impl ToArg) -> Self::Output<Vec<GroupInfo>> {
            send(self, cmd("XINFO").arg("GROUPS").arg(key))
        }

        /// `XINFO CONSUMERS`: a group's consumers.
        fn xinfo_consumers(
            self,
            key: impl ToArg,
            group: impl ToArg,
        ) -> Self::Output<Vec<ConsumerInfo>> {
            send(self, cmd("XINFO").arg("CONSUMERS").arg(key).arg(group))
        }

        /// `XINFO STREAM … FULL`: the stream's entries and groups at one instant, with at most
        /// `count` entries in each list; zero is no limit.
        fn xinfo_stream_full(self, key: impl ToArg, count: u64) -> Self::Output<StreamState> {
            send(self, cmd("XINFO").arg("STREAM").arg(key).args(["FULL", "COUNT"]).arg(count))
        }
    };
}
pub(super) use methods;

/// Adds `STREAMS`, the keys that `add_keys` adds, and a `>` for each of them.
pub(super) fn new_entries(command: Command, add_keys: impl FnOnce(Command) -> Command) -> Command {
    let command = command.arg("STREAMS");
    let before = command.parts().len();
    let command = add_keys(command);
    let after = command.parts().len();
    (before..after).fold(command, |command, _| command.arg(">"))
}

options! {
    /// The options of [`xgroup_create_with`](super::Commands::xgroup_create_with).
    pub struct GroupOptions {
        create_stream: bool,
        entries_read: Option<u64>,
    }
    impl {
        /// Creates an empty stream if there is none (`MKSTREAM`).
        fn create_stream() => create_stream = true;
        /// Says how many entries come before the start, so that the lag is known (`ENTRIESREAD`).
        fn entries_read(count: u64) => entries_read = Some(count);
    }
}

impl Options for GroupOptions {
    fn append(self, command: Command) -> Command {
        command.flag("MKSTREAM", self.create_stream).option("ENTRIESREAD", self.entries_read)
    }
}

options! {
    /// The options of [`xreadgroup_with`](super::Commands::xreadgroup_with).
    pub struct XReadGroupOptions {
        count: Option<u64>,
        wait: Option<Wait>,
        no_ack: bool,
    }
    impl {
        /// Gives at most this many entries of each stream; zero is no limit (`COUNT`).
        fn count(count: u64) => count = Some(count);
        /// Waits for an entry if there is none (`BLOCK`).
        fn block(wait: impl Into<Wait>) => wait = Some(wait.into());
        /// Counts the entries as acknowledged at once (`NOACK`).
        fn no_ack() => no_ack = true;
    }
}

impl Options for XReadGroupOptions {
    fn append(self, command: Command) -> Command {
        command
            .option("COUNT", self.count)
            .option("BLOCK", self.wait.map(Wait::millis))
            .flag("NOACK", self.no_ack)
    }
}

options! {
    /// The options of [`xpending_entries`](super::Commands::xpending_entries).
    pub struct XPendingOptions {
        ids: Option<(Bound<StreamId>, Bound<StreamId>)>,
        min_idle: Option<Duration>,
        consumer: Option<Kept>,
    }
    impl {
        /// Picks the entries with ids in `ids`.
        fn ids(ids: impl RangeBounds<StreamId>) =>
            ids = Some((ids.start_bound().cloned(), ids.end_bound().cloned()));
        /// Picks the entries that were last delivered at least this long ago (`IDLE`).
        fn min_idle(time: Duration) => min_idle = Some(time);
        /// Picks one consumer's entries.
        fn consumer(name: impl ToArg) => consumer = Some(Kept::new(name));
    }
}

impl XPendingOptions {
    pub(super) fn append(self, command: Command, count: u64) -> Command {
        command
            .option("IDLE", self.min_idle.map(time::millis))
            .args(streams::id_bounds(self.ids.unwrap_or((Bound::Unbounded, Bound::Unbounded))))
            .arg(count)
            .args(self.consumer)
    }
}

options! {
    /// The options of [`xclaim_with`](super::Commands::xclaim_with).
    pub struct XClaimOptions {
        idle: Option<Duration>,
        delivered_at: Option<Timestamp>,
        deliveries: Option<u64>,
        force: bool,
        last_id: Option<StreamId>,
    }
    impl {
        /// Counts the entries as delivered this long ago, instead of now (`IDLE`).
        fn idle(time: Duration) => idle = Some(time);
        /// Counts the entries as delivered at this moment (`TIME`).
        fn delivered_at(time: impl Into<Timestamp>) => delivered_at = Some(time.into());
        /// Sets how often the entries have been delivered (`RETRYCOUNT`).
        fn deliveries(count: u64) => deliveries = Some(count);
        /// Claims entries of the stream even if they are not pending (`FORCE`).
        fn force() => force = true;
        /// Moves the group's last delivered id forward to `id` (`LASTID`).
        fn last_id(id: StreamId) => last_id = Some(id);
    }
}

impl Options for XClaimOptions {
    fn append(self, command: Command) -> Command {
        command
            .option("IDLE", self.idle.map(time::millis))
            .option("TIME", self.delivered_at.map(Timestamp::millis))
            .option("RETRYCOUNT", self.deliveries)
            .flag("FORCE", self.force)
            .option("LASTID", self.last_id)
    }
}
