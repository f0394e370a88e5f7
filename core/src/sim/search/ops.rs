//! The keys and the commands that callers use. Each command has a token of its own.

use std::time::Duration;

use bytes::Bytes;

use super::caller::Caller;
use super::history::{Op, Token};
use crate::sim::chaos::pick;
use crate::sim::lock;
use crate::{Script, cmd};

/// Enough for a value to count as large, and to take tens of milliseconds on a slow link.
pub(super) const LARGE_VALUE: usize = 80 << 10;

/// A replica lets the first by, and stops the second.
const PUBLISH_AND_PUSH: &str =
    "redis.call('PUBLISH', 'audit', ARGV[1]); return redis.call('RPUSH', KEYS[1], ARGV[1])";
const PUSH: &str = "return redis.call('RPUSH', KEYS[1], ARGV[1])";

impl Caller {
    pub(super) fn tag(&mut self) -> String {
        pick(&mut self.rng, &self.tags)
    }

    pub(super) fn string_key(&mut self, tag: Option<&str>) -> Bytes {
        let tag = tag.map_or_else(|| self.tag(), str::to_owned);
        key(&tag, pick(&mut self.rng, &["x", "y"]))
    }

    pub(super) fn string_keys(&self) -> Vec<Bytes> {
        self.tags.iter().flat_map(|tag| [key(tag, "x"), key(tag, "y")]).collect()
    }

    pub(super) fn channel(&self) -> Bytes {
        key(&self.tags[0], "news")
    }

    /// Keys that nothing changes, for scans to find.
    pub(super) fn stones(&self) -> impl Iterator<Item = Bytes> {
        self.tags.iter().flat_map(|tag| (0..4).map(|index| key(tag, &format!("stone{index}"))))
    }

    pub(super) fn token(&self) -> Token {
        let mut history = lock(&self.history);
        history.tokens += 1;
        Token(history.tokens - 1)
    }

    /// A write whose value is a new token, now and then padded to more than a small socket holds.
    pub(super) fn write(&mut self, name: &str, key: Bytes) -> Op {
        let padding = match self.rng.u8(..16) {
            0 => 400,
            1 if self.profile.large => LARGE_VALUE,
            _ => 0,
        };
        self.write_padded(name, key, padding)
    }

    pub(super) fn write_padded(&mut self, name: &str, key: Bytes, padding: usize) -> Op {
        let token = self.token();
        let command = cmd(name).arg(&key).arg(format!("#{}{}", token.0, ".".repeat(padding)));
        Op { command, key, token: Some(token), writes: true, result: None }
    }

    /// A write that replies with the token before its own, so that no two replies are alike.
    pub(super) fn swap(&mut self, key: Bytes) -> Op {
        let op = self.write("SET", key);
        Op { command: op.command.arg("GET"), ..op }
    }

    pub(super) fn script(&mut self, key: Bytes) -> Op {
        let (token, source) = (self.token(), pick(&mut self.rng, &[PUBLISH_AND_PUSH, PUSH]));
        let command = Script::new(source).command("EVALSHA", &key, format!("#{}", token.0));
        Op { command, key, token: Some(token), writes: true, result: None }
    }

    /// A read of the whole of a string.
    pub(super) fn read(&self, key: Bytes) -> Op {
        let token = self.token();
        let command = cmd("GETRANGE").arg(&key).arg(0).arg(Token::RANGE_BASE + token.0);
        Op { command, key, token: Some(token), writes: false, result: None }
    }

    /// `BLPOP`, on the list `name` and on one that is named for a new token.
    pub(super) fn pop(&self, tag: &str, name: &str, timeout: Duration) -> Op {
        let (list, token) = (key(tag, name), self.token());
        let command = cmd("BLPOP")
            .arg(&list)
            .arg(key(tag, &format!("#{}", token.0)))
            .arg(timeout.as_secs_f64());
        Op { command, key: list, token: Some(token), writes: true, result: None }
    }

    pub(super) fn any_op(&mut self, tag: Option<&str>) -> Op {
        let tag = tag.map_or_else(|| self.tag(), str::to_owned);
        let string = self.string_key(Some(&tag));
        match self.rng.u8(..16) {
            0..=2 if self.profile.scripts => self.script(key(&tag, "log")),
            0..=4 => self.write("RPUSH", key(&tag, "log")),
            5..=9 => self.swap(string),
            10 => self.write("RPUSH", key(&tag, "jobs")),
            // `WRONGTYPE`, unless the key is new.
            11 => self.write("SREM", string),
            _ => self.read(string),
        }
    }
}

pub(super) fn key(tag: &str, name: &str) -> Bytes {
    format!("{{{tag}}}{name}").into()
}
