//! Commands on keys of any type, and on their expiry.

use std::time::Duration;

use bytes::Bytes;

use super::super::reply::{
    OK, Reply, count, error, matches, number, status, syntax_error, wrong_arity,
};
use super::clock::{EPOCH, moment};
use super::{Entry, Store, strings};
use crate::Value;

impl Store {
    pub(super) fn read_keys(
        &self,
        name: &[u8],
        args: &[Bytes],
        now: Duration,
        order: u64,
    ) -> Reply {
        Ok(match (name, args) {
            (b"EXISTS" | b"TOUCH", keys) => {
                count(keys.iter().filter(|key| self.contains(key)).count())
            }
            (b"TYPE", [key]) => {
                status(self.entries.get(key).map_or("none", |entry| entry.data.name()))
            }
            (b"TTL" | b"PTTL" | b"EXPIRETIME" | b"PEXPIRETIME", [key]) => {
                let time = |at: Duration| {
                    if name.ends_with(b"TTL") { at.saturating_sub(now) } else { EPOCH + at }
                };
                Value::Int(match self.expiry(key).map(|at| time(at).as_millis() as i64) {
                    Some(millis) if name.starts_with(b"P") => millis,
                    Some(millis) => (millis + 500) / 1000,
                    None if self.contains(key) => -1,
                    None => -2,
                })
            }
            (b"DBSIZE", _) => count(self.entries.len()),
            (b"KEYS", [pattern]) => {
                Value::Array(strings(self.keys().filter(|key| matches(pattern, key))))
            }
            (b"SCAN", _) => self.scan(args, order)?,
            _ => return Err(wrong_arity(name)),
        })
    }

    pub(super) fn write_keys(&mut self, name: &[u8], args: &[Bytes], now: Duration) -> Reply {
        Ok(match (name, args) {
            (b"FLUSHALL" | b"FLUSHDB", _) => {
                self.entries.clear();
                self.touched.push(None);
                OK
            }
            (b"DEL" | b"UNLINK", keys) => {
                count(keys.iter().filter_map(|key| self.put(key, None)).count())
            }
            (b"RENAME" | b"RENAMENX", [from, to]) => {
                let entry =
                    self.entries.get(from).cloned().ok_or_else(|| error("ERR no such key"))?;
                let is_free = name == b"RENAME" || !self.contains(to);
                if is_free {
                    self.put(from, None);
                    self.put(to, Some(entry));
                }
                if name == b"RENAME" { OK } else { count(is_free.into()) }
            }
            (b"PERSIST", [key]) => {
                let expires = self.expiry(key).is_some();
                if expires {
                    self.set_expiry(key, None, now);
                }
                count(expires.into())
            }
            (_, [key, time, conditions @ ..]) => {
                let at = moment(name, number(time)?, now);
                let (old, mut is_allowed) = (self.expiry(key), self.contains(key));
                for condition in conditions {
                    is_allowed &= match &condition.to_ascii_uppercase()[..] {
                        b"NX" => old.is_none(),
                        b"XX" => old.is_some(),
                        b"GT" => old.is_some_and(|old| at > old),
                        b"LT" => old.is_none_or(|old| at < old),
                        _ => {
                            return Err(error(format!(
                                "ERR Unsupported option {}",
                                condition.escape_ascii()
                            )));
                        }
                    };
                }
                if is_allowed {
                    self.set_expiry(key, Some(at), now);
                }
                count(is_allowed.into())
            }
            _ => return Err(wrong_arity(name)),
        })
    }

    /// A key whose time has passed is deleted.
    pub(super) fn set_expiry(&mut self, key: &Bytes, expires: Option<Duration>, now: Duration) {
        let entry = self.entries.get(key).cloned().filter(|_| expires.is_none_or(|at| at > now));
        self.put(key, entry.map(|entry| Entry { expires, ..entry }));
    }

    /// As on a real server, a cursor means nothing to another node or after a restart.
    fn scan(&self, args: &[Bytes], order: u64) -> Reply {
        let cursor = number::<u64>(&args[0]).map_err(|_| error("ERR invalid cursor"))?;
        let (mut pattern, mut kind, mut limit) = (&b"*"[..], None, 10);
        for option in args[1..].chunks(2) {
            match (&option[0].to_ascii_uppercase()[..], option.get(1)) {
                (b"MATCH", Some(value)) => pattern = value,
                (b"TYPE", Some(value)) => kind = Some(value),
                (b"COUNT", Some(value)) => limit = number::<usize>(value)?.max(1),
                _ => return Err(syntax_error()),
            }
        }
        let mix = |hash: u64, byte: &u8| fastrand::Rng::with_seed(hash ^ u64::from(*byte)).u64(1..);
        let placed = self.entries.iter().map(|entry| (entry.0.iter().fold(order, mix), entry));
        let mut ahead: Vec<_> = placed.filter(|(place, _)| *place >= cursor).collect();
        ahead.sort_by_key(|(place, _)| *place);
        let next = ahead.get(limit).map_or(0, |(place, _)| *place);
        let found = ahead.into_iter().take(limit).filter_map(|(_, (key, entry))| {
            let fits = matches(pattern, key) && kind.is_none_or(|kind| kind == entry.data.name());
            fits.then(|| key.clone().into())
        });
        Ok(Value::Array(vec![next.to_string().into(), Value::Array(found.collect())]))
    }
}

/// The reply to a scan of one key's members, with their values. All come at once, as a small key's do.
pub(super) fn page<'a>(
    args: &[Bytes],
    members: impl Iterator<Item = (&'a Bytes, Option<Bytes>)>,
) -> Reply {
    number::<u64>(&args[0]).map_err(|_| error("ERR invalid cursor"))?;
    let mut options = args[1..].chunks_exact(2);
    let pattern =
        options.find(|it| it[0].eq_ignore_ascii_case(b"MATCH")).map_or(&b"*"[..], |it| &it[1]);
    let found = members.filter(|(member, _)| matches(pattern, member));
    let found = found.flat_map(|(member, value)| [Some(member.clone()), value]).flatten();
    Ok(Value::Array(vec!["0".into(), Value::Array(found.map(Value::Bulk).collect())]))
}

/// `TIME`.
pub(in super::super) fn time(now: Duration) -> Value {
    let parts = [(EPOCH + now).as_secs(), now.subsec_micros().into()];
    Value::Array(parts.map(|it| it.to_string().into()).into())
}
