//! Sets.

use super::args;
use crate::{Arg, ToArg};

macro_rules! methods {
    () => {
        /// `SADD`: adds `members` to the set. Gives how many are new.
        fn sadd(self, key: impl ToArg, members: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SADD").arg(key).args(members))
        }

        /// `SREM`: removes `members` from the set. Gives how many were in it.
        fn srem(self, key: impl ToArg, members: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SREM").arg(key).args(members))
        }

        /// `SCARD`: how many members the set has.
        fn scard(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("SCARD").arg(key))
        }

        /// `SMEMBERS`: every member, in no particular order.
        fn smembers<V: FromValue>(self, key: impl ToArg) -> Self::Output<Vec<V>> {
            send(self, cmd("SMEMBERS").arg(key))
        }

        /// `SISMEMBER`: whether `member` is in the set.
        fn sismember(self, key: impl ToArg, member: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("SISMEMBER").arg(key).arg(member))
        }

        /// `SMISMEMBER`: whether each of `members` is in the set.
        fn smismember(self, key: impl ToArg, members: impl ToArgs) -> Self::Output<Vec<bool>> {
            send(self, cmd("SMISMEMBER").arg(key).args(members))
        }

        /// `SMOVE`: moves `member` from one set to another in the same slot. Gives whether `source`
        /// had it.
        fn smove(
            self,
            source: impl ToArg,
            destination: impl ToArg,
            member: impl ToArg,
        ) -> Self::Output<bool> {
            send(self, cmd("SMOVE").arg(source).arg(destination).arg(member))
        }

        /// `SPOP`: takes a member at random, if there is one.
        fn spop<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("SPOP").arg(key))
        }

        /// `SPOP`: takes up to `count` members at random.
        fn spop_count<V: FromValue>(self, key: impl ToArg, count: u64) -> Self::Output<Vec<V>> {
            send(self, cmd("SPOP").arg(key).arg(count))
        }

        /// `SRANDMEMBER`: some member, or `None` if the set does not exist.
        fn srandmember<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("SRANDMEMBER").arg(key))
        }

        /// `SRANDMEMBER`: several members, chosen at random.
        fn srandmember_count<V: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("SRANDMEMBER").arg(key).arg(sample))
        }

        /// `SUNION`: the members that are in any of the sets. The keys must share a slot, as for
        /// every command that combines sets.
        fn sunion<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("SUNION").args(keys))
        }

        /// `SUNIONSTORE`: replaces `destination` with the union of the sets. Gives its size.
        fn sunionstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SUNIONSTORE").arg(destination).args(keys))
        }

        /// `SINTER`: the members that are in all of the sets.
        fn sinter<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("SINTER").args(keys))
        }

        /// `SINTERSTORE`: replaces `destination` with the intersection of the sets. Gives its size.
        fn sinterstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SINTERSTORE").arg(destination).args(keys))
        }

        /// `SINTERCARD`: how many members are in all of the sets.
        fn sintercard(self, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SINTERCARD").counted(keys))
        }

        /// `SINTERCARD` that stops counting at `limit`; zero is no limit.
        fn sintercard_limit(self, keys: impl ToArgs, limit: u64) -> Self::Output<u64> {
            send(self, cmd("SINTERCARD").counted(keys).arg("LIMIT").arg(limit))
        }

        /// `SDIFF`: the members of the first set that are in none of the others.
        fn sdiff<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("SDIFF").args(keys))
        }

        /// `SDIFFSTORE`: replaces `destination` with what [`sdiff`](Self::sdiff) would give. Gives
        /// its size.
        fn sdiffstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("SDIFFSTORE").arg(destination).args(keys))
        }

        /// `SSCAN`: one page of members. Start with cursor zero.
        #[doc(alias = "sscan")]
        fn sscan_page<V: FromValue>(
            self,
            key: impl ToArg,
            cursor: u64,
            options: ScanOptions,
        ) -> Self::Output<Page<V>> {
            send(self, cmd("SSCAN").arg(key).arg(cursor).with(options))
        }
    };
}
pub(super) use methods;

/// How many members or fields to choose at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Sample {
    /// This many different ones, or all if there are fewer.
    Distinct(u64),
    /// Just this many, each chosen afresh, so that some may come more than once.
    Repeating(u64),
}

impl ToArg for Sample {
    fn to_arg(&self) -> Arg<'_> {
        match *self {
            Self::Distinct(count) => args::count(count).into_arg(),
            Self::Repeating(count) => (-args::count(count)).into_arg(),
        }
    }
}
