//! Commands on strings.

use std::time::Duration;

use bytes::Bytes;

use super::super::reply::{OK, Reply, bulk, count, error, number, syntax_error, wrong_arity};
use super::clock::moment;
use super::{Data, Entry, Store, add, add_float, float, span};
use crate::Value;

impl Store {
    pub(super) fn read_string(&self, name: &[u8], args: &[Bytes]) -> Reply {
        Ok(match (name, args) {
            (b"GET", [key]) => bulk(self.string(key)?.cloned()),
            (b"MGET", keys) => Value::Array(
                keys.iter().map(|key| bulk(self.string(key).ok().flatten().cloned())).collect(),
            ),
            (b"STRLEN", [key]) => count(self.string(key)?.map_or(0, Bytes::len)),
            (b"GETRANGE", [key, first, last]) => {
                let text = self.string(key)?.cloned().unwrap_or_default();
                Value::Bulk(text.slice(span(first, last, text.len())?))
            }
            _ => return Err(wrong_arity(name)),
        })
    }

    pub(super) fn write_string(&mut self, name: &[u8], args: &[Bytes], now: Duration) -> Reply {
        Ok(match (name, args) {
            (b"SET", [key, value, options @ ..]) => self.set_with(key, value, options, now)?,
            (b"GETSET", [key, value]) => self.set_with(key, value, &["GET".into()], now)?,
            (b"SETEX" | b"PSETEX", [key, time, value]) => {
                self.set_string(key, value.clone(), Some(expiry(name, name, time, now)?));
                OK
            }
            (b"MSET" | b"MSETNX" | b"SETNX", pairs) if pairs.len() % 2 == 0 => {
                let is_free =
                    name == b"MSET" || !pairs.chunks(2).any(|pair| self.contains(&pair[0]));
                for pair in pairs.chunks(2).filter(|_| is_free) {
                    self.set_string(&pair[0], pair[1].clone(), None);
                }
                if name == b"MSET" { OK } else { count(is_free.into()) }
            }
            (b"GETDEL", [key]) => {
                let value = self.string(key)?.cloned();
                self.put(key, None);
                bulk(value)
            }
            (b"GETEX", [key, options @ ..]) => {
                let value = bulk(self.string(key)?.cloned());
                match (
                    &options.first().map(|it| it.to_ascii_uppercase()).unwrap_or_default()[..],
                    options,
                ) {
                    (_, []) => {}
                    (b"PERSIST", [_]) => self.set_expiry(key, None, now),
                    (unit @ (b"EX" | b"PX" | b"EXAT" | b"PXAT"), [_, time]) => {
                        self.set_expiry(key, Some(expiry(name, unit, time, now)?), now)
                    }
                    _ => return Err(syntax_error()),
                }
                value
            }
            (b"APPEND" | b"SETRANGE", [key, offset @ .., part]) => {
                let mut text = self.string(key)?.map(|text| text.to_vec()).unwrap_or_default();
                let start = offset.first().map_or(Ok(text.len() as i64), |it| number(it))?;
                let start =
                    usize::try_from(start).map_err(|_| error("ERR offset is out of range"))?;
                if start + part.len() > 512 << 20 {
                    return Err(error(
                        "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
                    ));
                } else if name == b"APPEND" || !part.is_empty() {
                    text.resize(text.len().max(start + part.len()), 0);
                    text[start..][..part.len()].copy_from_slice(part);
                    self.set_string(key, text.clone().into(), self.expiry(key));
                }
                count(text.len())
            }
            (b"INCRBYFLOAT", [key, amount]) => {
                let sum = add_float(self.string(key)?.map_or(Ok(0.0), |it| float(it))?, amount)?;
                self.set_string(key, sum.clone(), self.expiry(key));
                sum.into()
            }
            (b"INCR" | b"DECR" | b"INCRBY" | b"DECRBY", [key, amount @ ..]) => {
                let amount = amount.first().map_or(Ok(1), |amount| number::<i64>(amount))?;
                let sign = if name.starts_with(b"INCR") { 1 } else { -1 };
                let sum = add(self.string(key)?, sign * i128::from(amount))?;
                self.set_string(key, sum.to_string().into(), self.expiry(key));
                Value::Int(sum)
            }
            _ => return Err(wrong_arity(name)),
        })
    }

    fn set_string(&mut self, key: &Bytes, value: Bytes, expires: Option<Duration>) {
        self.put(key, Some(Entry { data: Data::String(value), expires }));
    }

    fn set_with(&mut self, key: &Bytes, value: &Bytes, options: &[Bytes], now: Duration) -> Reply {
        let (mut allowed, mut previous, mut expires) = (true, None, None);
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match &option.to_ascii_uppercase()[..] {
                b"NX" => allowed = !self.contains(key),
                b"XX" => allowed = self.contains(key),
                b"GET" => previous = Some(bulk(self.string(key)?.cloned())),
                b"KEEPTTL" => expires = self.expiry(key),
                unit @ (b"EX" | b"PX" | b"EXAT" | b"PXAT") => {
                    expires =
                        Some(expiry(b"SET", unit, options.next().ok_or_else(syntax_error)?, now)?)
                }
                _ => return Err(syntax_error()),
            }
        }
        if allowed {
            self.set_string(key, value.clone(), expires);
        }
        if allowed && expires.is_some_and(|at| at <= now) {
            self.put(key, None);
        }
        Ok(previous.unwrap_or(if allowed { OK } else { Value::Null }))
    }
}

fn expiry(command: &[u8], unit: &[u8], time: &[u8], now: Duration) -> Reply<Duration> {
    match number(time)? {
        time @ 1.. => Ok(moment(unit, time, now)),
        _ => {
            let name = command.to_ascii_lowercase();
            Err(error(format!("ERR invalid expire time in '{}' command", name.escape_ascii())))
        }
    }
}
