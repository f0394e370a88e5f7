//! Strings and counters.

use alloc::vec::Vec;
use core::ops::RangeInclusive;

use super::args::{Kept, Options, options};
use super::reply::Fields;
use super::time::{Expiry, NewExpiry};
use crate::{Command, Error, FromValue, ToArg, Value};

macro_rules! methods {
    () => {
        /// `GET`: the value of `key`, or `None` if it does not exist.
        #[inline]
        fn get<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("GET").arg(key))
        }

        /// `SET`: stores `value` at `key`, in place of any value and expiry that it had.
        #[inline]
        fn set(self, key: impl ToArg, value: impl ToArg) -> Self::Output<()> {
            send(self, cmd("SET").arg(key).arg(value))
        }

        /// `SET` with a condition or an expiry. Gives whether the value was stored.
        fn set_with(
            self,
            key: impl ToArg,
            value: impl ToArg,
            options: SetOptions,
        ) -> Self::Output<bool> {
            send(self, cmd("SET").arg(key).arg(value).with(options))
        }

        /// `SET … PX`: stores `value` at `key`, to expire after `ttl`.
        #[doc(alias = "psetex")]
        fn setex(self, key: impl ToArg, value: impl ToArg, ttl: Duration) -> Self::Output<()> {
            send(self, cmd("SET").arg(key).arg(value).with(Expiry::In(ttl)))
        }

        /// `SETNX`: stores `value` only if `key` does not exist. Gives whether it did so.
        fn setnx(self, key: impl ToArg, value: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("SETNX").arg(key).arg(value))
        }

        /// `SET … GET`: stores `value` at `key`, and gives the value that was there.
        fn getset<V: FromValue>(
            self,
            key: impl ToArg,
            value: impl ToArg,
        ) -> Self::Output<Option<V>> {
            self.getset_with(key, value, SetOptions::new())
        }

        /// `SET … GET` with a condition or an expiry. Gives the value that was there, whether or
        /// not the condition held.
        fn getset_with<V: FromValue>(
            self,
            key: impl ToArg,
            value: impl ToArg,
            options: SetOptions,
        ) -> Self::Output<Option<V>> {
            send(self, cmd("SET").arg(key).arg(value).with(options).arg("GET"))
        }

        /// `GETDEL`: deletes `key`, and gives the value that it had.
        fn getdel<V: FromValue>(self, key: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("GETDEL").arg(key))
        }

        /// `GETEX`: gives the value of `key`, and changes when it expires.
        fn getex<V: FromValue>(
            self,
            key: impl ToArg,
            expiry: impl Into<Expiry>,
        ) -> Self::Output<Option<V>> {
            send(self, cmd("GETEX").arg(key).with(expiry.into()))
        }

        /// `DELIFEQ`: deletes `key` only if it holds `value`, as in releasing a lock. Gives whether
        /// it did so. Needs Valkey 9.0.
        fn delifeq(self, key: impl ToArg, value: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("DELIFEQ").arg(key).arg(value))
        }

        /// `MGET`: the value of each of `keys`, in order. They may be in any slots.
        fn mget<V: FromValue>(self, keys: impl ToArgs) -> Self::Output<Vec<Option<V>>> {
            send(self, cmd("MGET").args(keys))
        }

        /// `MSET`: stores each value at its key. The keys may be in any slots, but only those of
        /// one slot are stored as a unit.
        fn mset(
            self,
            pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
        ) -> Self::Output<()> {
            send(self, cmd("MSET").pairs(pairs))
        }

        /// `MSETNX`: stores every value if none of the keys exists, and otherwise none. Gives
        /// whether it stored them. The keys must share a slot.
        fn msetnx(
            self,
            pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
        ) -> Self::Output<bool> {
            send(self, cmd("MSETNX").pairs(pairs))
        }

        /// `MSETEX`: stores every value with one expiry, or none if the condition fails for any
        /// key. Gives whether it stored them. The keys must share a slot. Needs Valkey 9.1.
        fn msetex(
            self,
            pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
            options: SetOptions,
        ) -> Self::Output<bool> {
            send(self, cmd("MSETEX").counted_pairs(pairs).with(options))
        }

        /// `INCR`: adds one to the integer at `key`, which starts from zero. Gives the new value.
        #[inline]
        fn incr(self, key: impl ToArg) -> Self::Output<i64> {
            send(self, cmd("INCR").arg(key))
        }

        /// `INCRBY`: adds `amount` to the integer at `key`. Gives the new value.
        fn incrby(self, key: impl ToArg, amount: i64) -> Self::Output<i64> {
            send(self, cmd("INCRBY").arg(key).arg(amount))
        }

        /// `INCRBYFLOAT`: adds `amount` to the number at `key`. Gives the new value.
        fn incrbyfloat(self, key: impl ToArg, amount: f64) -> Self::Output<f64> {
            self.dispatch(cmd("INCRBYFLOAT").arg(key).arg(amount), reply::rounded)
        }

        /// `DECR`: takes one from the integer at `key`, which starts from zero. Gives the new
        /// value.
        fn decr(self, key: impl ToArg) -> Self::Output<i64> {
            send(self, cmd("DECR").arg(key))
        }

        /// `DECRBY`: takes `amount` from the integer at `key`. Gives the new value.
        fn decrby(self, key: impl ToArg, amount: i64) -> Self::Output<i64> {
            send(self, cmd("DECRBY").arg(key).arg(amount))
        }

        /// `APPEND`: adds `value` to the end of the string at `key`. Gives the new length.
        fn append(self, key: impl ToArg, value: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("APPEND").arg(key).arg(value))
        }

        /// `STRLEN`: the length in bytes of the string at `key`, or zero if it does not exist.
        fn strlen(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("STRLEN").arg(key))
        }

        /// `GETRANGE`: the bytes from `first` to `last`, both included. -1 is the last byte.
        #[doc(alias = "substr")]
        fn getrange<V: FromValue>(self, key: impl ToArg, first: i64, last: i64) -> Self::Output<V> {
            send(self, cmd("GETRANGE").arg(key).arg(first).arg(last))
        }

        /// `SETRANGE`: writes `value` over the string from byte `offset` on, filling any gap with
        /// zero bytes. Gives the new length.
        fn setrange(self, key: impl ToArg, offset: u64, value: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("SETRANGE").arg(key).arg(offset).arg(value))
        }

        /// `LCS`: the longest subsequence that the strings at two keys have in common.
        fn lcs<V: FromValue>(self, first: impl ToArg, second: impl ToArg) -> Self::Output<V> {
            send(self, cmd("LCS").arg(first).arg(second))
        }

        /// `LCS … LEN`: the length of the longest common subsequence.
        fn lcs_len(self, first: impl ToArg, second: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("LCS").arg(first).arg(second).arg("LEN"))
        }

        /// `LCS … IDX`: where the longest common subsequence lies in each string, leaving out runs
        /// of fewer than `min_len` bytes.
        fn lcs_idx(self, first: impl ToArg, second: impl ToArg, min_len: u64) -> Self::Output<Lcs> {
            send(self, cmd("LCS").arg(first).arg(second).args(["IDX", "MINMATCHLEN"]).arg(min_len))
        }
    };
}
pub(super) use methods;

options! {
    /// The options of [`set_with`](super::Commands::set_with). Of the conditions, and of the
    /// expiries, the last one given counts.
    pub struct SetOptions {
        condition: Option<SetIf>,
        expiry: Option<NewExpiry>,
    }
    impl {
        /// Stores the value only if the key does not exist (`NX`).
        fn if_absent() => condition = Some(SetIf::Absent);
        /// Stores the value only if the key exists (`XX`).
        fn if_present() => condition = Some(SetIf::Present);
        /// Stores the value only if the key holds `old` (`IFEQ`). Needs Valkey 8.1.
        fn if_equal(old: impl ToArg) => condition = Some(SetIf::Equal(Kept::new(old)));
        /// Makes the key expire after a time, or at a moment (`PX`, `PXAT`).
        fn expire(expiry: impl Into<Expiry>) => expiry = Some(NewExpiry::Set(expiry.into()));
        /// Leaves the key's expiry as it is (`KEEPTTL`).
        fn keep_ttl() => expiry = Some(NewExpiry::Keep);
    }
}

#[derive(Clone, Debug)]
enum SetIf {
    Absent,
    Present,
    Equal(Kept),
}

impl Options for SetOptions {
    fn append(self, command: Command) -> Command {
        let command = match self.condition {
            None => command,
            Some(SetIf::Absent) => command.arg("NX"),
            Some(SetIf::Present) => command.arg("XX"),
            Some(SetIf::Equal(old)) => command.arg("IFEQ").arg(old),
        };
        command.with(self.expiry)
    }
}

/// The reply to [`lcs_idx`](super::Commands::lcs_idx).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lcs {
    /// Each run's bytes in the first string and in the second, from the last run to the first.
    pub matches: Vec<(RangeInclusive<u64>, RangeInclusive<u64>)>,
    /// The length of the whole subsequence.
    pub len: u64,
}

impl FromValue for Lcs {
    fn from_value(value: Value) -> Result<Self, Error> {
        let mut fields = Fields::from_value(value)?;
        let matches: Vec<[[u64; 2]; 2]> = fields.take("matches")?;
        let matches = matches.into_iter().map(|[[a, b], [c, d]]| (a..=b, c..=d)).collect();
        Ok(Self { matches, len: fields.take("len")? })
    }
}
