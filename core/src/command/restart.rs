//! Commands that a refusal may have interrupted, and that cannot simply be run again.

use alloc::{boxed::Box, format, vec::Vec};
use core::time::Duration;

use memchr::memmem;

use super::spec::{Block, stream_options};
use super::{Command, Script, cmd};
use crate::Value;
use crate::sorted::SortedSet;

/// Far more scripts than an application has.
const MAX_SCRIPTS: usize = 1024;

/// The digests of scripts that were loaded through this client, and that do nothing but read and write.
#[derive(Debug, Default)]
pub(crate) struct KnownScripts(SortedSet<Box<[u8]>>);

impl KnownScripts {
    /// Remembers the script, if `command` is a `SCRIPT LOAD`.
    pub(crate) fn note(&mut self, command: &Command) {
        let source = command.parts().nth(2).filter(|_| command.name() == "SCRIPT LOAD");
        if let Some(Ok(source)) = source.filter(|it| !may_publish(it)).map(str::from_utf8) {
            if self.0.len() >= MAX_SCRIPTS {
                self.0.pop_first();
            }
            self.0.insert(Script::new(source).sha1().as_bytes().into());
        }
    }

    /// Whether `command` may have had an effect by the time that a replica answered `READONLY`.
    ///
    /// A replica runs a script up to its first write, and lets it publish on the way. Only a
    /// function, or a script that declares its flags, is refused before it starts.
    pub(crate) fn may_act_on_a_replica(&self, command: &Command) -> bool {
        let mut parts = command.parts().skip(1);
        let (script, is_named) = (parts.next().unwrap_or_default(), parts.any(names_publish));
        let source = match (command.name(), command.script()) {
            ("EVAL", _) => script,
            ("EVALSHA", Some(script)) => script.source().as_bytes(),
            ("EVALSHA", None) => {
                return is_named || !self.0.contains(&script.to_ascii_lowercase()[..]);
            }
            _ => return false,
        };
        !source.starts_with(b"#!") && (is_named || may_publish(source))
    }
}

/// Whether the source says `publish`, or works out the name of a command as it runs.
fn may_publish(source: &[u8]) -> bool {
    let source = source.to_ascii_lowercase();
    let is_literal = |arguments: &[u8]| match arguments.trim_ascii_start() {
        [quote @ (b'"' | b'\''), rest @ ..] => {
            let name =
                rest.iter().take_while(|it| it.is_ascii_alphanumeric() || b"._-".contains(it));
            match &rest[name.count()..] {
                [close, after @ ..] if close == quote => {
                    !after.trim_ascii_start().starts_with(b"..")
                }
                _ => false,
            }
        }
        _ => false,
    };
    // This finds `redis.pcall(` and aliases such as `rcall(` too, but passes over Lua's own `pcall(`.
    let is_computed = |at: usize| {
        let is_lua = source[..at].ends_with(b"p") && !source[..at].ends_with(b".p");
        let arguments = source[at + "call".len()..].trim_ascii_start().strip_prefix(b"(");
        !is_lua && arguments.is_some_and(|arguments| !is_literal(arguments))
    };
    memmem::find(&source, b"publish").is_some()
        || memmem::find_iter(&source, b"call").any(is_computed)
}

fn names_publish(argument: &[u8]) -> bool {
    argument.eq_ignore_ascii_case(b"publish") || argument.eq_ignore_ascii_case(b"spublish")
}

impl Command {
    /// Whether being unblocked by a change of role may have cut it short.
    ///
    /// A pop has done nothing while it is blocked. A module's command may have written, and a `WAIT`
    /// would speak for nothing on another connection.
    pub(crate) fn may_act_before_blocking(&self) -> bool {
        !self.has_block_time() && !self.spec().is_read()
    }

    /// Whether it waits for data, and says for how long in an argument that the client can find.
    pub(crate) fn has_block_time(&self) -> bool {
        matches!(self.spec().block, Block::LastSeconds | Block::FirstSeconds | Block::StreamOption)
    }

    /// The streams that a blocking `XREAD` reads from `$`, each with the position of that `$`.
    ///
    /// Sent again, it would skip whatever has been added since it first blocked.
    pub(crate) fn streams_from_end(&self) -> Vec<(&[u8], usize)> {
        let mut rest = self.parts().skip(1);
        if self.name() != "XREAD" || stream_options(&mut rest).is_none() {
            return Vec::new();
        }
        let (first_id, ids) =
            (self.parts().len() - rest.len() / 2, rest.clone().skip(rest.len() / 2));
        let streams = rest.zip(first_id..).zip(ids);
        streams.filter_map(|(stream, id)| (id == b"$").then_some(stream)).collect()
    }

    /// The command that finds out what `$` stands for.
    pub(crate) fn last_entry_of(stream: &[u8]) -> Self {
        cmd("XREVRANGE").arg(stream).args(["+", "-", "COUNT", "1"])
    }

    /// Puts a stream's last id in place of its `$`, given the `reply` to the `query` for that.
    pub(crate) fn pin_stream(&mut self, query: &Self, reply: &Value) {
        let id = match reply.as_slice() {
            Some([]) => Some(&b"0-0"[..]),
            Some([entry]) => entry.as_slice().and_then(|entry| entry.first()?.as_bytes()),
            _ => None,
        };
        let stream =
            self.streams_from_end().into_iter().find(|(it, _)| Some(*it) == query.keys().next());
        let (Some(id), Some((_, position))) = (id, stream) else { return };
        self.replace_part(position, id);
    }

    /// Has a blocking command block for `time`, or for a millisecond at least, since none means for ever.
    pub(crate) fn set_block_time(&mut self, time: Duration) {
        let millis = if time == Duration::MAX { 0 } else { time.as_micros().div_ceil(1000).max(1) };
        let seconds = match millis % 1000 {
            0 => format!("{}", millis / 1000),
            // Servers that round down would take 0.001 for zero.
            rest => format!("{}.{rest:03}5", millis / 1000),
        };
        let (position, text) = match self.spec().block {
            Block::LastSeconds => (Some(self.parts().len() - 1), seconds),
            Block::FirstSeconds => (Some(1), seconds),
            Block::StreamOption => {
                let value = stream_options(&mut self.parts().skip(1));
                let is_value = |part: &[u8]| value.is_some_and(|value| core::ptr::eq(value, part));
                (self.parts().position(is_value), format!("{millis}"))
            }
            Block::Never | Block::Replication | Block::Unstated => return,
        };
        position.into_iter().for_each(|position| self.replace_part(position, text.as_bytes()));
    }

    fn replace_part(&mut self, position: usize, new: &[u8]) {
        let mut changed = self.sibling(self.name());
        for (at, part) in self.parts().enumerate().skip(1) {
            changed.push_part_of(self, if at == position { new } else { part });
        }
        *self = changed;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_may_act_on_a_replica_if_it_may_publish() {
        for (source, may_act) in [
            ("return redis.call('SET', KEYS[1], 'a' .. ARGV[1])", false),
            (
                "local rcall = redis.call; pcall(function() rcall ( \"JSON.SET\", KEYS[1]) end)",
                false,
            ),
            ("redis.call('Publish', 'c', 1); redis.call('SET', KEYS[1], 1)", true),
            ("redis.pcall('PUB' .. 'LISH', 'c', 1)", true),
            ("redis.call('\\80UBLISH', 'c', 1)", true),
            ("redis.call(unpack(ARGV))", true),
            ("#!lua\nredis.call('PUBLISH', 'c', 1)", false),
        ] {
            let eval = cmd("EVAL").arg(source).arg(0);
            assert_eq!(KnownScripts::default().may_act_on_a_replica(&eval), may_act, "{source}");
        }
    }

    #[test]
    fn a_bare_digest_is_trusted_only_if_its_script_was_seen() {
        let (script, mut known) =
            (Script::new("redis.call('INCR', KEYS[1])"), KnownScripts::default());
        let evalsha = cmd("EVALSHA").arg(script.sha1()).arg(0);
        assert!(known.may_act_on_a_replica(&evalsha));
        known.note(&script.load());
        assert!(!known.may_act_on_a_replica(&evalsha));
    }

    #[test]
    fn a_block_time_is_changed_wherever_the_command_has_it() {
        for (before, millis, after) in [
            ("BLPOP a 30 30", 1500, "BLPOP a 30 1.5005"),
            ("BZMPOP 30 1 a MIN", 0, "BZMPOP 0.0015 1 a MIN"),
            ("XREAD COUNT 9 BLOCK 9 STREAMS a 9", 7, "XREAD COUNT 9 BLOCK 7 STREAMS a 9"),
        ] {
            let (name, rest) = before.split_once(' ').unwrap();
            let mut command = rest.split(' ').fold(cmd(name), Command::arg);
            command.set_block_time(Duration::from_millis(millis));
            assert_eq!(command.parts().collect::<Vec<_>>().join(&b' '), after.as_bytes());
        }
    }

    #[test]
    fn each_dollar_is_pinned_to_its_own_streams_last_id() {
        let mut read = cmd("XREAD").args(["BLOCK", "0", "STREAMS", "$", "b", "c", "$", "7-0", "$"]);
        assert_eq!(read.streams_from_end(), [(&b"$"[..], 7), (&b"c"[..], 9)]);
        let entry = Value::Array(vec![Value::Bulk("5-1".into()), Value::Array(vec![])]);
        read.pin_stream(&Command::last_entry_of(b"c"), &Value::Array(vec![entry]));
        read.pin_stream(&Command::last_entry_of(b"$"), &Value::Array(vec![]));
        assert_eq!(read.parts().skip(4).collect::<Vec<_>>().join(&b' '), b"$ b c 0-0 7-0 5-1");
    }
}
