//! Hashes, and the expiry of their fields.

use super::args::{Options, options};
use super::reply;
use super::time::{Expiry, NewExpiry};
use crate::{Command, Error, FromValue, Value};

macro_rules! methods {
    () => {
        /// `HGET`: the value of `field`, or `None` if it or the hash does not exist.
        fn hget<V: FromValue>(self, key: impl ToArg, field: impl ToArg) -> Self::Output<Option<V>> {
            send(self, cmd("HGET").arg(key).arg(field))
        }

        /// `HMGET`: the value of each of `fields`, in order.
        fn hmget<V: FromValue>(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
        ) -> Self::Output<Vec<Option<V>>> {
            send(self, cmd("HMGET").arg(key).args(fields))
        }

        /// `HGETALL`: every field and value, as an `M` such as `HashMap<String, String>` or
        /// `Vec<(String, i64)>`. A hash that does not exist is empty.
        fn hgetall<M: FromValue>(self, key: impl ToArg) -> Self::Output<M> {
            send(self, cmd("HGETALL").arg(key))
        }

        /// `HSET`: stores `value` in `field`. Gives whether the field is new.
        fn hset(self, key: impl ToArg, field: impl ToArg, value: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("HSET").arg(key).arg(field).arg(value))
        }

        /// `HSET`: stores each value in its field. Gives how many of the fields are new.
        fn hmset(
            self,
            key: impl ToArg,
            pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
        ) -> Self::Output<u64> {
            send(self, cmd("HSET").arg(key).pairs(pairs))
        }

        /// `HSETNX`: stores `value` only if `field` does not exist. Gives whether it did so.
        fn hsetnx(
            self,
            key: impl ToArg,
            field: impl ToArg,
            value: impl ToArg,
        ) -> Self::Output<bool> {
            send(self, cmd("HSETNX").arg(key).arg(field).arg(value))
        }

        /// `HDEL`: deletes `fields`. Gives how many existed.
        fn hdel(self, key: impl ToArg, fields: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("HDEL").arg(key).args(fields))
        }

        /// `HEXISTS`: whether `field` exists.
        fn hexists(self, key: impl ToArg, field: impl ToArg) -> Self::Output<bool> {
            send(self, cmd("HEXISTS").arg(key).arg(field))
        }

        /// `HLEN`: how many fields the hash has.
        fn hlen(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("HLEN").arg(key))
        }

        /// `HSTRLEN`: the length in bytes of the value of `field`, or zero if it does not exist.
        fn hstrlen(self, key: impl ToArg, field: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("HSTRLEN").arg(key).arg(field))
        }

        /// `HKEYS`: the name of every field.
        fn hkeys<F: FromValue>(self, key: impl ToArg) -> Self::Output<Vec<F>> {
            send(self, cmd("HKEYS").arg(key))
        }

        /// `HVALS`: the value of every field.
        fn hvals<V: FromValue>(self, key: impl ToArg) -> Self::Output<Vec<V>> {
            send(self, cmd("HVALS").arg(key))
        }

        /// `HINCRBY`: adds `amount` to the integer in `field`, which starts from zero. Gives the
        /// new value.
        fn hincrby(self, key: impl ToArg, field: impl ToArg, amount: i64) -> Self::Output<i64> {
            send(self, cmd("HINCRBY").arg(key).arg(field).arg(amount))
        }

        /// `HINCRBYFLOAT`: adds `amount` to the number in `field`. Gives the new value.
        fn hincrbyfloat(
            self,
            key: impl ToArg,
            field: impl ToArg,
            amount: f64,
        ) -> Self::Output<f64> {
            self.dispatch(cmd("HINCRBYFLOAT").arg(key).arg(field).arg(amount), reply::rounded)
        }

        /// `HRANDFIELD`: the name of some field, or `None` if the hash does not exist.
        fn hrandfield<F: FromValue>(self, key: impl ToArg) -> Self::Output<Option<F>> {
            send(self, cmd("HRANDFIELD").arg(key))
        }

        /// `HRANDFIELD`: the names of several fields, chosen at random.
        fn hrandfield_count<F: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<F>> {
            send(self, cmd("HRANDFIELD").arg(key).arg(sample))
        }

        /// `HRANDFIELD … WITHVALUES`: several fields and their values, chosen at random.
        fn hrandfield_withvalues<F: FromValue, V: FromValue>(
            self,
            key: impl ToArg,
            sample: Sample,
        ) -> Self::Output<Vec<(F, V)>> {
            send(self, cmd("HRANDFIELD").arg(key).arg(sample).arg("WITHVALUES"))
        }

        /// `HSCAN`: one page of fields and their values. Start with cursor zero.
        #[doc(alias = "hscan")]
        fn hscan_page<F: FromValue, V: FromValue>(
            self,
            key: impl ToArg,
            cursor: u64,
            options: ScanOptions,
        ) -> Self::Output<Page<(F, V)>> {
            send(self, cmd("HSCAN").arg(key).arg(cursor).with(options))
        }

        /// `HSCAN … NOVALUES`: one page of the names of fields. Needs Redis 7.4 or Valkey 8.0.
        fn hscan_page_novalues<F: FromValue>(
            self,
            key: impl ToArg,
            cursor: u64,
            options: ScanOptions,
        ) -> Self::Output<Page<F>> {
            send(self, cmd("HSCAN").arg(key).arg(cursor).with(options).arg("NOVALUES"))
        }

        /// `HGETDEL`: deletes `fields`, and gives the value that each had. Needs Redis 8.0 or
        /// Valkey 9.1.
        fn hgetdel<V: FromValue>(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
        ) -> Self::Output<Vec<Option<V>>> {
            send(self, cmd("HGETDEL").arg(key).arg("FIELDS").counted(fields))
        }

        /// `HGETEX`: gives the value of each of `fields`, and changes when they expire. Needs Redis
        /// 8.0 or Valkey 9.0.
        fn hgetex<V: FromValue>(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
            expiry: impl Into<Expiry>,
        ) -> Self::Output<Vec<Option<V>>> {
            send(self, cmd("HGETEX").arg(key).with(expiry.into()).arg("FIELDS").counted(fields))
        }

        /// `HSETEX`: stores every value with one expiry, or none if a condition fails. Gives
        /// whether it stored them. Needs Redis 8.0 or Valkey 9.0.
        fn hsetex(
            self,
            key: impl ToArg,
            pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>,
            options: HSetOptions,
        ) -> Self::Output<bool> {
            send(self, cmd("HSETEX").arg(key).with(options).arg("FIELDS").counted_pairs(pairs))
        }

        /// `HPEXPIRE`: makes `fields` expire after `ttl`; zero deletes them. Gives what became of
        /// each. Needs Redis 7.4 or Valkey 9.0, as do the other commands for the expiry of fields.
        #[doc(alias = "hpexpire")]
        fn hexpire(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
            ttl: Duration,
        ) -> Self::Output<Vec<FieldExpiry>> {
            send(
                self,
                cmd("HPEXPIRE").arg(key).arg(time::millis(ttl)).arg("FIELDS").counted(fields),
            )
        }

        /// `HPEXPIRE` on a condition, which is checked for each field.
        fn hexpire_with(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
            ttl: Duration,
            condition: ExpireIf,
        ) -> Self::Output<Vec<FieldExpiry>> {
            let command = cmd("HPEXPIRE").arg(key).arg(time::millis(ttl)).arg(condition);
            send(self, command.arg("FIELDS").counted(fields))
        }

        /// `HPEXPIREAT`: makes `fields` expire at `time`; a past one deletes them. Gives what
        /// became of each.
        #[doc(alias = "hpexpireat")]
        fn hexpireat(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
            time: impl Into<Timestamp>,
        ) -> Self::Output<Vec<FieldExpiry>> {
            let command = cmd("HPEXPIREAT").arg(key).arg(time.into().millis());
            send(self, command.arg("FIELDS").counted(fields))
        }

        /// `HPEXPIREAT` on a condition, which is checked for each field.
        fn hexpireat_with(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
            time: impl Into<Timestamp>,
            condition: ExpireIf,
        ) -> Self::Output<Vec<FieldExpiry>> {
            let command = cmd("HPEXPIREAT").arg(key).arg(time.into().millis()).arg(condition);
            send(self, command.arg("FIELDS").counted(fields))
        }

        /// `HPERSIST`: removes the expiry of `fields`. Gives what became of each.
        fn hpersist(self, key: impl ToArg, fields: impl ToArgs) -> Self::Output<Vec<FieldExpiry>> {
            send(self, cmd("HPERSIST").arg(key).arg("FIELDS").counted(fields))
        }

        /// `HPTTL`: how long each of `fields` has left.
        #[doc(alias = "hpttl")]
        fn httl(self, key: impl ToArg, fields: impl ToArgs) -> Self::Output<Vec<Ttl>> {
            let command = cmd("HPTTL").arg(key).arg("FIELDS").counted(fields);
            self.dispatch(command, |value| Ttl::read_each(value, Ttl::left))
        }

        /// `HPEXPIRETIME`: the moment at which each of `fields` expires.
        #[doc(alias = "hpexpiretime")]
        fn hexpiretime(
            self,
            key: impl ToArg,
            fields: impl ToArgs,
        ) -> Self::Output<Vec<Ttl<Timestamp>>> {
            let command = cmd("HPEXPIRETIME").arg(key).arg("FIELDS").counted(fields);
            self.dispatch(command, |value| Ttl::read_each(value, Ttl::moment))
        }
    };
}
pub(super) use methods;

options! {
    /// The options of [`hsetex`](super::Commands::hsetex).
    pub struct HSetOptions {
        key: Option<&'static str>,
        fields: Option<&'static str>,
        expiry: Option<NewExpiry>,
    }
    impl {
        /// Stores the values only if none of the fields exists (`FNX`).
        fn if_absent() => fields = Some("FNX");
        /// Stores the values only if all of the fields exist (`FXX`).
        fn if_present() => fields = Some("FXX");
        /// Stores the values only if the hash does not exist (`NX`). Needs Valkey 9.1.
        fn if_key_absent() => key = Some("NX");
        /// Stores the values only if the hash exists (`XX`). Needs Valkey 9.1.
        fn if_key_present() => key = Some("XX");
        /// Makes the fields expire after a time, or at a moment (`PX`, `PXAT`).
        fn expire(expiry: impl Into<Expiry>) => expiry = Some(NewExpiry::Set(expiry.into()));
        /// Leaves each field's expiry as it is (`KEEPTTL`).
        fn keep_ttl() => expiry = Some(NewExpiry::Keep);
    }
}

impl Options for HSetOptions {
    fn append(self, command: Command) -> Command {
        command.args(self.key).args(self.fields).with(self.expiry)
    }
}

/// What became of a field whose expiry was to be set or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FieldExpiry {
    /// The field does not exist.
    Missing,
    /// The condition did not hold, or there was no expiry to remove.
    Unchanged,
    /// Its expiry was set or removed.
    Changed,
    /// The time had come already, so the field was deleted.
    Deleted,
}

impl FromValue for FieldExpiry {
    fn from_value(value: Value) -> Result<Self, Error> {
        match i64::from_value(value)? {
            -2 => Ok(Self::Missing),
            -1 | 0 => Ok(Self::Unchanged),
            1 => Ok(Self::Changed),
            2 => Ok(Self::Deleted),
            _ => Err(reply::unexpected("what became of a field's expiry")),
        }
    }
}
