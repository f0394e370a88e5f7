//! Lists.

use super::args;
use super::args::{Options, options, words};
use crate::{Arg, Command, ToArg};

macro_rules! methods {
    () => {
        /// `LPUSH`: puts each of `values` in turn at the head of the list. Gives the new length.
        fn lpush(self, key: impl ToArg, values: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("LPUSH").arg(key).args(values))
        }

        /// `RPUSH`: puts each of `values` in turn at the tail of the list. Gives the new length.
        fn rpush(self, key: impl ToArg, values: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("RPUSH").arg(key).args(values))
        }

        /// `LPUSHX`: like [`lpush`](Self::lpush), but gives zero instead of creating the list.
        fn lpushx(self, key: impl ToArg, values: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("LPUSHX").arg(key).args(values))
        }

        /// `RPUSHX`: like [`rpush`](Self::rpush), but gives zero instead of creating the list.
        fn rpushx(self, key: impl ToArg, values: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("RPUSHX").arg(key).args(values))
        }

        /// `LPOP`: takes the element at the head, if there is one.
        fn lpop<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("LPOP").arg(key))
        }

        /// `LPOP`: takes up to `count` elements from the head.
        fn lpop_count<V: FromValue>(self, key: impl ToArg, count: u64) -> Self::Output<Vec<V>> {
            self.dispatch(cmd("LPOP").arg(key).arg(count), reply::or_empty)
        }

        /// `RPOP`: takes the element at the tail, if there is one.
        fn rpop<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("RPOP").arg(key))
        }

        /// `RPOP`: takes up to `count` elements from the tail.
        fn rpop_count<V: FromValue>(self, key: impl ToArg, count: u64) -> Self::Output<Vec<V>> {
            self.dispatch(cmd("RPOP").arg(key).arg(count), reply::or_empty)
        }

        /// `BLPOP`: takes the head of the first of `keys` that has one, waiting if none has. Gives
        /// that key and the element, or `None` if the wait ran out.
        fn blpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, V)>> {
            send(self, cmd("BLPOP").args(keys).arg(wait.into().seconds()))
        }

        /// `BRPOP`: like [`blpop`](Self::blpop), from the tail.
        fn brpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, V)>> {
            send(self, cmd("BRPOP").args(keys).arg(wait.into().seconds()))
        }

        /// `LMPOP`: takes up to `count` elements from the first of `keys` that has any. Gives that
        /// key and the elements.
        fn lmpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            from: End,
            count: u64,
        ) -> Self::Output<Option<(Bytes, Vec<V>)>> {
            send(self, cmd("LMPOP").counted(keys).arg(from).arg("COUNT").arg(count))
        }

        /// `BLMPOP`: like [`lmpop`](Self::lmpop), but waits if every list is empty.
        fn blmpop<V: FromValue>(
            self,
            keys: impl ToArgs,
            from: End,
            count: u64,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<(Bytes, Vec<V>)>> {
            let command = cmd("BLMPOP").arg(wait.into().seconds()).counted(keys);
            send(self, command.arg(from).arg("COUNT").arg(count))
        }

        /// `LMOVE`: moves an element from one end of `source` to one end of `destination`, and
        /// gives it. The keys must share a slot.
        #[doc(alias = "rpoplpush")]
        fn lmove<V: FromValue>(
            self,
            source: impl ToArg,
            destination: impl ToArg,
            from: End,
            to: End,
        ) -> Self::Output<Option<V>> {
            send(self, cmd("LMOVE").arg(source).arg(destination).arg(from).arg(to))
        }

        /// `BLMOVE`: like [`lmove`](Self::lmove), but waits if `source` is empty.
        #[doc(alias = "brpoplpush")]
        fn blmove<V: FromValue>(
            self,
            source: impl ToArg,
            destination: impl ToArg,
            from: End,
            to: End,
            wait: impl Into<Wait>,
        ) -> Self::Output<Option<V>> {
            let command = cmd("BLMOVE").arg(source).arg(destination).arg(from).arg(to);
            send(self, command.arg(wait.into().seconds()))
        }

        /// `LLEN`: how many elements the list has.
        fn llen(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("LLEN").arg(key))
        }

        /// `LRANGE`: the elements from `first` to `last`, both included. The head is 0 and the tail
        /// is -1.
        fn lrange<V: FromValue>(
            self,
            key: impl ToArg,
            first: i64,
            last: i64,
        ) -> Self::Output<Vec<V>> {
            send(self, cmd("LRANGE").arg(key).arg(first).arg(last))
        }

        /// `LINDEX`: the element at `index`, if there is one. The head is 0 and the tail is -1.
        fn lindex<V: FromValue>(self, key: impl ToArg, index: i64) -> Self::Output<Option<V>> {
            send(self, cmd("LINDEX").arg(key).arg(index))
        }

        /// `LSET`: replaces the element at `index`, which must exist.
        fn lset(self, key: impl ToArg, index: i64, value: impl ToArg) -> Self::Output<()> {
            send(self, cmd("LSET").arg(key).arg(index).arg(value))
        }

        /// `LINSERT`: puts `value` beside the first element that equals `pivot`. Gives the new
        /// length, or `None` if there is no such element.
        fn linsert(
            self,
            key: impl ToArg,
            side: Side,
            pivot: impl ToArg,
            value: impl ToArg,
        ) -> Self::Output<Option<u64>> {
            let command = cmd("LINSERT").arg(key).arg(side).arg(pivot).arg(value);
            self.dispatch(command, |len| Ok(reply::position(len)?.filter(|&len| len > 0)))
        }

        /// `LREM`: removes elements that equal `value`. Gives how many it removed.
        fn lrem(self, key: impl ToArg, which: Occurrences, value: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("LREM").arg(key).arg(which).arg(value))
        }

        /// `LTRIM`: keeps only the elements from `first` to `last`, both included.
        fn ltrim(self, key: impl ToArg, first: i64, last: i64) -> Self::Output<()> {
            send(self, cmd("LTRIM").arg(key).arg(first).arg(last))
        }

        /// `LPOS`: the index of the first element that equals `value`.
        fn lpos(self, key: impl ToArg, value: impl ToArg) -> Self::Output<Option<u64>> {
            send(self, cmd("LPOS").arg(key).arg(value))
        }

        /// `LPOS … COUNT`: the index of every element that equals `value`, or of those that
        /// `options` pick.
        fn lpos_all(
            self,
            key: impl ToArg,
            value: impl ToArg,
            options: LPosOptions,
        ) -> Self::Output<Vec<u64>> {
            send(self, cmd("LPOS").arg(key).arg(value).with(options))
        }
    };
}
pub(super) use methods;

words! {
    /// An end of a list.
    pub enum End {
        /// The head, which is at index 0.
        Left = "LEFT",
        /// The tail.
        Right = "RIGHT",
    }
}

words! {
    /// Where [`linsert`](super::Commands::linsert) puts its value.
    pub enum Side {
        /// Nearer the head than the pivot.
        Before = "BEFORE",
        /// Nearer the tail than the pivot.
        After = "AFTER",
    }
}

/// Which of the matching elements [`lrem`](super::Commands::lrem) removes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Occurrences {
    /// Every one.
    All,
    /// Up to this many, from the head. Zero is refused.
    First(u64),
    /// Up to this many, from the tail. Zero is refused.
    Last(u64),
}

impl ToArg for Occurrences {
    fn to_arg(&self) -> Arg<'_> {
        match *self {
            Self::All => 0.into_arg(),
            Self::First(0) | Self::Last(0) => {
                Arg::invalid("a server takes a count of zero to mean every occurrence")
            }
            Self::First(count) => args::count(count).into_arg(),
            Self::Last(count) => (-args::count(count)).into_arg(),
        }
    }
}

options! {
    /// The options of [`lpos_all`](super::Commands::lpos_all).
    pub struct LPosOptions {
        rank: Option<i64>,
        count: u64,
        max_len: Option<u64>,
    }
    impl {
        /// Starts at this match: 1 is the first, and -1 is the last, going backwards (`RANK`).
        fn rank(rank: i64) => rank = Some(rank);
        /// Gives at most this many indexes; zero is no limit (`COUNT`).
        fn count(count: u64) => count = count;
        /// Looks at no more than this many elements; zero is no limit (`MAXLEN`).
        fn max_len(elements: u64) => max_len = Some(elements);
    }
}

impl Options for LPosOptions {
    fn append(self, command: Command) -> Command {
        command
            .option("RANK", self.rank)
            .arg("COUNT")
            .arg(self.count)
            .option("MAXLEN", self.max_len)
    }
}
