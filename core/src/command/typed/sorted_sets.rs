//! Sorted sets.

use alloc::vec::Vec;

use super::args::{Options, options, words};
use crate::{Command, Error, FromValue, Value};

macro_rules! methods {
    () => {
        /// `ZADD`: gives each member its score, adding those that are new. Gives how many are new.
        fn zadd(
            self,
            key: impl ToArg,
            members: impl IntoIterator<Item = (impl ToArg, f64)>,
        ) -> Self::Output<u64> {
            self.zadd_with(key, members, ZAddOptions::new())
        }

        /// `ZADD` on a condition, which is checked for each member.
        fn zadd_with(
            self,
            key: impl ToArg,
            members: impl IntoIterator<Item = (impl ToArg, f64)>,
            options: ZAddOptions,
        ) -> Self::Output<u64> {
            let scores = members.into_iter().map(|(member, score)| (score, member));
            send(self, cmd("ZADD").arg(key).with(options).pairs(scores))
        }

        /// `ZINCRBY`: adds `amount` to the score of `member`, which starts from zero. Gives the new
        /// score.
        fn zincrby(self, key: impl ToArg, member: impl ToArg, amount: f64) -> Self::Output<f64> {
            send(self, cmd("ZINCRBY").arg(key).arg(amount).arg(member))
        }

        /// `ZADD … INCR`: like [`zincrby`](Self::zincrby), but gives `None` if a condition fails.
        fn zincrby_with(
            self,
            key: impl ToArg,
            member: impl ToArg,
            amount: f64,
            options: ZAddOptions,
        ) -> Self::Output<Option<f64>> {
            send(self, cmd("ZADD").arg(key).with(options).arg("INCR").arg(amount).arg(member))
        }

        /// `ZREM`: removes `members`. Gives how many were in the set.
        fn zrem(self, key: impl ToArg, members: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("ZREM").arg(key).args(members))
        }

        /// `ZCARD`: how many members the sorted set has.
        fn zcard(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("ZCARD").arg(key))
        }

        /// `ZSCORE`: the score of `member`, if it is in the set.
        fn zscore(self, key: impl ToArg, member: impl ToArg) -> Self::Output<Option<f64>> {
            send(self, cmd("ZSCORE").arg(key).arg(member))
        }

        /// `ZMSCORE`: the score of each of `members`, in order.
        fn zmscore(self, key: impl ToArg, members: impl ToArgs) -> Self::Output<Vec<Option<f64>>> {
            send(self, cmd("ZMSCORE").arg(key).args(members))
        }

        /// `ZRANK`: how many members come before `member`, if it is in the set.
        fn zrank(self, key: impl ToArg, member: impl ToArg) -> Self::Output<Option<u64>> {
            send(self, cmd("ZRANK").arg(key).arg(member))
        }

        /// `ZRANK … WITHSCORE`: the rank and the score of `member`. Needs Redis 7.2.
        fn zrank_withscore(
            self,
            key: impl ToArg,
            member: impl ToArg,
        ) -> Self::Output<Option<(u64, f64)>> {
            send(self, cmd("ZRANK").arg(key).arg(member).arg("WITHSCORE"))
        }

        /// `ZREVRANK`: how many members come after `member`, if it is in the set.
        fn zrevrank(self, key: impl ToArg, member: impl ToArg) -> Self::Output<Option<u64>> {
            send(self, cmd("ZREVRANK").arg(key).arg(member))
        }

        /// `ZREVRANK … WITHSCORE`: the rank from the top, and the score, of `member`. Needs Redis
        /// 7.2.
        fn zrevrank_withscore(
            self,
            key: impl ToArg,
            member: impl ToArg,
        ) -> Self::Output<Option<(u64, f64)>> {
            send(self, cmd("ZREVRANK").arg(key).arg(member).arg("WITHSCORE"))
        }

        /// `ZCOUNT`: how many members have a score in `scores`, such as `1.0..5.0` or `..=0.0`.
        fn zcount(self, key: impl ToArg, scores: impl RangeBounds<f64>) -> Self::Output<u64> {
            send(self, cmd("ZCOUNT").arg(key).args(zrange::score_bounds(scores)))
        }

        /// `ZLEXCOUNT`: how many members are in `members`, such as `"a".."c"`. All must have one
        /// score.
        fn zlexcount<M: ToArg>(
            self,
            key: impl ToArg,
            members: impl RangeBounds<M>,
        ) -> Self::Output<u64> {
            send(self, cmd("ZLEXCOUNT").arg(key).args(zrange::member_bounds(members)))
        }

        /// `ZRANGE`: the members in `range`, by rank, by score or by their bytes.
        #[doc(alias(
            "zrangebyscore",
            "zrangebylex",
            "zrevrange",
            "zrevrangebyscore",
            "zrevrangebylex"
        ))]
        fn zrange<V: FromValue>(self, key: impl ToArg, range: ZRange) -> Self::Output<Vec<V>> {
            send(self, cmd("ZRANGE").arg(key).with(range))
        }

        /// `ZRANGE … WITHSCORES`: the members in a range of ranks or scores, each with its score.
        fn zrange_withscores<V: FromValue>(
            self,
            key: impl ToArg,
            range: ZRange,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZRANGE").arg(key).with(range).arg("WITHSCORES"))
        }

        /// `ZRANGESTORE`: replaces `destination` with the members of `key` that are in `range`.
        /// Gives how many there are.
        fn zrangestore(
            self,
            destination: impl ToArg,
            key: impl ToArg,
            range: ZRange,
        ) -> Self::Output<u64> {
            send(self, cmd("ZRANGESTORE").arg(destination).arg(key).with(range))
        }

        /// `ZREMRANGEBYRANK`: removes the members from rank `first` to `last`, both included; -1 is
        /// the highest. Gives how many it removed.
        fn zremrangebyrank(self, key: impl ToArg, first: i64, last: i64) -> Self::Output<u64> {
            send(self, cmd("ZREMRANGEBYRANK").arg(key).arg(first).arg(last))
        }

        /// `ZREMRANGEBYSCORE`: removes the members that have a score in `scores`. Gives how many.
        fn zremrangebyscore(
            self,
            key: impl ToArg,
            scores: impl RangeBounds<f64>,
        ) -> Self::Output<u64> {
            send(self, cmd("ZREMRANGEBYSCORE").arg(key).args(zrange::score_bounds(scores)))
        }

        /// `ZREMRANGEBYLEX`: removes the members that are in `members`. Gives how many. All must
        /// have one score.
        fn zremrangebylex<M: ToArg>(
            self,
            key: impl ToArg,
            members: impl RangeBounds<M>,
        ) -> Self::Output<u64> {
            send(self, cmd("ZREMRANGEBYLEX").arg(key).args(zrange::member_bounds(members)))
        }

        /// `ZPOPMIN`: takes the member with the lowest score, if there is one.
        fn zpopmin<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<(V, f64)>> {
            self.dispatch(cmd("ZPOPMIN").arg(key), sorted_sets::popped)
        }

        /// `ZPOPMIN`: takes up to `count` members, lowest score first.
        fn zpopmin_count<V: FromValue>(
            self,
            key: impl ToArg,
            count: u64,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZPOPMIN").arg(key).arg(count))
        }

        /// `ZPOPMAX`: takes the member with the highest score, if there is one.
        fn zpopmax<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<(V, f64)>> {
            self.dispatch(cmd("ZPOPMAX").arg(key), sorted_sets::popped)
        }

        /// `ZPOPMAX`: takes up to `count` members, highest score first.
        fn zpopmax_count<V: FromValue>(
            self,
            key: impl ToArg,
            count: u64,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZPOPMAX").arg(key).arg(count))
        }

        /// `BZPOPMIN`: takes the lowest member of the first of `keys` that has one, waiting if none
        /// has. Gives that key, the member and its score, or `None` if the wait ran out.
        fn bzpopmin<V: FromValue>(
            self,
            keys: impl ToArgs,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, V, f64)>> {
            send(self, cmd("BZPOPMIN").args(keys).arg(wait.into().seconds()))
        }

        /// `BZPOPMAX`: like [`bzpopmin`](Self::bzpopmin), for the highest member.
        fn bzpopmax<V: FromValue>(
            self,
            keys: impl ToArgs,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, V, f64)>> {
            send(self, cmd("BZPOPMAX").args(keys).arg(wait.into().seconds()))
        }

        /// `ZMPOP`: takes up to `count` members from the first of `keys` that has any. Gives that
        /// key, and the members with their scores.
        fn zmpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            from: Extreme,
            count: u64,
        ) -> Self::Output<Option<(Bytes, Vec<(V, f64)>)>> {
            send(self, cmd("ZMPOP").counted(keys).arg(from).arg("COUNT").arg(count))
        }

        /// `BZMPOP`: like [`zmpop`](Self::zmpop), but waits if every set is empty.
        fn bzmpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            from: Extreme,
            count: u64,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, Vec<(V, f64)>)>> {
            let command = cmd("BZMPOP").arg(wait.into().seconds()).counted(keys);
            send(self, command.arg(from).arg("COUNT").arg(count))
        }

        /// `ZRANDMEMBER`: some member, or `None` if the set does not exist.
        fn zrandmember<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("ZRANDMEMBER").arg(key))
        }

        /// `ZRANDMEMBER`: several members, chosen at random.
        fn zrandmember_count<V: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("ZRANDMEMBER").arg(key).arg(sample))
        }

        /// `ZRANDMEMBER … WITHSCORES`: several members and their scores, chosen at random.
        fn zrandmember_withscores<V: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZRANDMEMBER").arg(key).arg(sample).arg("WITHSCORES"))
        }

        /// `ZUNION`: the members that are in any of the sets, in order of their summed scores. The
        /// keys must share a slot, as for every command that combines sets.
        fn zunion<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("ZUNION").counted(keys))
        }

        /// `ZUNION` with weights, or another way to combine scores.
        fn zunion_with<V: FromValue>(
            self,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("ZUNION").counted(keys).with(options))
        }

        /// `ZUNION … WITHSCORES`: the union, each member with its combined score.
        fn zunion_withscores<V: FromValue>(
            self,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZUNION").counted(keys).with(options).arg("WITHSCORES"))
        }

        /// `ZUNIONSTORE`: replaces `destination` with the union of the sets. Gives its size.
        fn zunionstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            self.zunionstore_with(destination, keys, CombineOptions::new())
        }

        /// `ZUNIONSTORE` with weights, or another way to combine scores.
        fn zunionstore_with(
            self,
            destination: impl ToArg,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<u64> {
            send(self, cmd("ZUNIONSTORE").arg(destination).counted(keys).with(options))
        }

        /// `ZINTER`: the members that are in all of the sets, in order of their summed scores.
        fn zinter<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("ZINTER").counted(keys))
        }

        /// `ZINTER` with weights, or another way to combine scores.
        fn zinter_with<V: FromValue>(
            self,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("ZINTER").counted(keys).with(options))
        }

        /// `ZINTER … WITHSCORES`: the intersection, each member with its combined score.
        fn zinter_withscores<V: FromValue>(
            self,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZINTER").counted(keys).with(options).arg("WITHSCORES"))
        }

        /// `ZINTERSTORE`: replaces `destination` with the intersection of the sets. Gives its size.
        fn zinterstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            self.zinterstore_with(destination, keys, CombineOptions::new())
        }

        /// `ZINTERSTORE` with weights, or another way to combine scores.
        fn zinterstore_with(
            self,
            destination: impl ToArg,
            keys: impl ToArgs,
            options: CombineOptions,
        ) -> Self::Output<u64> {
            send(self, cmd("ZINTERSTORE").arg(destination).counted(keys).with(options))
        }

        /// `ZINTERCARD`: how many members are in all of the sets.
        fn zintercard(self, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("ZINTERCARD").counted(keys))
        }

        /// `ZINTERCARD` that stops counting at `limit`; zero is no limit.
        fn zintercard_limit(self, keys: impl ToArgs, limit: u64) -> Self::Output<u64> {
            send(self, cmd("ZINTERCARD").counted(keys).arg("LIMIT").arg(limit))
        }

        /// `ZDIFF`: the members of the first set that are in none of the others.
        fn zdiff<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<V>> {
            send(self, cmd("ZDIFF").counted(keys))
        }

        /// `ZDIFF … WITHSCORES`: the difference, each member with its score.
        fn zdiff_withscores<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<(V, f64)>> {
            send(self, cmd("ZDIFF").counted(keys).arg("WITHSCORES"))
        }

        /// `ZDIFFSTORE`: replaces `destination` with what [`zdiff`](Self::zdiff) would give. Gives
        /// its size.
        fn zdiffstore(self, destination: impl ToArg, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("ZDIFFSTORE").arg(destination).counted(keys))
        }

        /// `ZSCAN`: one page of members and their scores. Start with cursor zero.
        #[doc(alias = "zscan")]
        fn zscan_page<V: FromValue>(
            self,
            key: impl ToArg,
            cursor: u64,
            options: ScanOptions,
        ) -> Self::Output<Page<(V, f64)>> {
            send(self, cmd("ZSCAN").arg(key).arg(cursor).with(options))
        }

        /// `ZSCAN … NOSCORES`: one page of members. Needs Valkey 8.0.
        fn zscan_page_noscores<V: FromValue>(
            self,
            key: impl ToArg,
            cursor: u64,
            options: ScanOptions,
        ) -> Self::Output<Page<V>> {
            send(self, cmd("ZSCAN").arg(key).arg(cursor).with(options).arg("NOSCORES"))
        }
    };
}
pub(super) use methods;

options! {
    /// The options of [`zadd_with`](super::Commands::zadd_with).
    pub struct ZAddOptions {
        presence: Option<&'static str>,
        comparison: Option<&'static str>,
        count_changed: bool,
    }
    impl {
        /// Only adds new members (`NX`).
        fn if_absent() => presence = Some("NX");
        /// Only changes the scores of members that exist (`XX`).
        fn if_present() => presence = Some("XX");
        /// Changes a score only to a greater one. New members are still added (`GT`).
        fn if_greater() => comparison = Some("GT");
        /// Changes a score only to a lesser one. New members are still added (`LT`).
        fn if_less() => comparison = Some("LT");
        /// Counts members whose score changed along with those that are new (`CH`).
        fn count_changed() => count_changed = true;
    }
}

impl Options for ZAddOptions {
    fn append(self, command: Command) -> Command {
        command.args(self.presence).args(self.comparison).flag("CH", self.count_changed)
    }
}

/// The reply to a pop without a count, which is an empty list where others have null.
pub(super) fn popped<V: FromValue>(value: Value) -> Result<Option<(V, f64)>, Error> {
    Ok(Vec::from_value(value)?.pop())
}

words! {
    /// An end of a sorted set.
    pub enum Extreme {
        /// The lowest scores.
        Min = "MIN",
        /// The highest scores.
        Max = "MAX",
    }
}

words! {
    /// How a member's scores in several sets become one.
    pub enum Aggregate {
        /// Their sum.
        Sum = "SUM",
        /// The lowest.
        Min = "MIN",
        /// The highest.
        Max = "MAX",
    }
}

options! {
    /// The options of a union or an intersection of sorted sets.
    pub struct CombineOptions {
        weights: Vec<f64>,
        aggregate: Option<Aggregate>,
    }
    impl {
        /// Multiplies each set's scores by its weight. Give one for each key (`WEIGHTS`).
        fn weights(weights: impl IntoIterator<Item = f64>) => weights = Vec::from_iter(weights);
        /// Combines scores in this way, instead of adding them (`AGGREGATE`).
        fn aggregate(aggregate: Aggregate) => aggregate = Some(aggregate);
    }
}

impl Options for CombineOptions {
    fn append(self, command: Command) -> Command {
        let command = command.flag("WEIGHTS", !self.weights.is_empty()).args(self.weights);
        command.option("AGGREGATE", self.aggregate)
    }
}
