//! Scripts: a closure that stands for one, or else `redis.call` statements, one after another.

use std::{collections::BTreeMap, str};

use bytes::Bytes;

use super::super::Effect;
use super::execute::Turn;
use super::reply::{OK, READONLY, Reply, count, error, number, reshape, unknown_subcommand};
use super::store::time;
use super::table::{Class, Spec};
use crate::resp::format_double;
use crate::{Protocol, Value};

/// Sources, by SHA-1.
#[derive(Default)]
pub(super) struct Scripts(BTreeMap<Bytes, Bytes>);

impl Scripts {
    fn load(&mut self, source: &Bytes) -> Bytes {
        let sha1 = Bytes::from(sha1_smol::Sha1::from(source).digest().to_string());
        self.0.insert(sha1.clone(), source.clone());
        sha1
    }

    /// `SCRIPT`.
    pub(super) fn manage(&mut self, args: &[Bytes]) -> Reply {
        Ok(match (&args[1].to_ascii_uppercase()[..], &args[2..]) {
            (b"LOAD", [source]) => self.load(source).into(),
            (b"EXISTS", names) => {
                Value::Array(names.iter().map(|it| count(self.0.contains_key(it).into())).collect())
            }
            (b"FLUSH", _) => {
                self.0.clear();
                OK
            }
            _ => return Err(unknown_subcommand(args)),
        })
    }
}

struct Statement {
    command: Vec<Bytes>,
    line: usize,
    returns: bool,
}

/// Statements end at a semicolon or a line's end. An argument is `KEYS[n]`, `ARGV[n]`, an integer,
/// or a quoted string with no comma or semicolon.
fn parse(source: &[u8], args: &[Bytes]) -> Option<Vec<Statement>> {
    let (keys, argv) = args[3..].split_at_checked(number(&args[2]).ok()?)?;
    let term = |text: &str| match text.trim().strip_suffix(']').and_then(|it| it.split_once('[')) {
        Some(("KEYS", index)) => keys.get(index.parse::<usize>().ok()?.checked_sub(1)?).cloned(),
        Some(("ARGV", index)) => argv.get(index.parse::<usize>().ok()?.checked_sub(1)?).cloned(),
        _ => {
            let (text, quotes) = (text.trim(), ['\'', '"']);
            let quoted = text.strip_prefix(quotes).and_then(|it| it.strip_suffix(quotes));
            quoted.or(text.parse::<i64>().ok().map(|_| text)).map(|it| it.to_owned().into())
        }
    };
    let statement = |(line, text): (usize, &str)| {
        let returned = text.strip_prefix("return ");
        let terms = returned.unwrap_or(text).strip_prefix("redis.call(")?.strip_suffix(')')?;
        let mut command: Vec<Bytes> = terms.split(',').map(term).collect::<Option<_>>()?;
        command[0] = command[0].to_ascii_uppercase().into();
        Some(Statement { command, line, returns: returned.is_some() })
    };
    let lines = (1..).zip(str::from_utf8(source).ok()?.lines());
    let texts = lines.flat_map(|(line, text)| text.split(';').map(move |it| (line, it.trim())));
    texts.filter(|(_, text)| !text.is_empty()).map(statement).collect()
}

impl Turn<'_> {
    /// `EVAL` or `EVALSHA`. A script that a replica stops before its first effect counts as refused.
    pub(super) fn eval(&mut self, args: &[Bytes]) -> (Value, Effect) {
        let scripts = &mut self.server.local.scripts;
        let sha1 = if args[0] == "EVAL" || args[0] == "EVAL_RO" {
            scripts.load(&args[1])
        } else {
            args[1].clone()
        };
        let Some(source) = scripts.0.get(&sha1) else {
            return (error("NOSCRIPT No matching script. Please use EVAL."), Effect::Refused);
        };
        let (stand_in, statements) = (self.env.stand_ins.get(&sha1).cloned(), parse(source, args));
        let Some((keys, argv)) =
            number(&args[2]).ok().and_then(|count| args[3..].split_at_checked(count))
        else {
            return (
                error("ERR Number of keys can't be greater than number of args"),
                Effect::Refused,
            );
        };
        let (is_read_only, mut has_published) = (args[0].ends_with(b"_RO"), false);
        let mut call = |command: &[Bytes]| {
            let reply = self.call(command, is_read_only)?;
            has_published |= command[0].ends_with(b"PUBLISH");
            Ok(as_resp2(reshape(&command[0], reply, Protocol::Resp2)))
        };
        let result = match (stand_in, statements) {
            (Some(stand_in), _) => stand_in(keys, argv, &mut call).map_err(|error| (error, 1)),
            (None, Some(statements)) => run(statements, call),
            (None, None) => {
                let reason = "ERR the model runs no Lua but redis.call statements; give `Sim::script` a closure";
                return (error(reason), Effect::Refused);
            }
        };
        match result {
            Ok(reply) => (reply, self.ran(None)),
            Err((cause, line)) => {
                let Value::Error(cause) = cause else { return (cause, self.ran(None)) };
                let stopped = cause.code() == "READONLY" && !has_published;
                let place = format!("{}, on @user_script:{line}.", sha1.escape_ascii());
                (
                    error(format!("{cause} script: {place}")),
                    if stopped { Effect::Refused } else { self.ran(None) },
                )
            }
        }
    }

    fn call(&mut self, command: &[Bytes], is_read_only: bool) -> Reply {
        match Spec::find(&command[0]).filter(|spec| spec.accepts(command)) {
            Some(spec) if spec.class == Class::Read => self.read(spec, command),
            Some(spec) if spec.writes() && is_read_only => {
                Err(error("ERR Write commands are not allowed from read-only scripts."))
            }
            Some(spec) if spec.class == Class::Write => {
                match self.server.view.is_primary(self.server.id) {
                    true => self.write(command.into()),
                    false => Err(error(READONLY)),
                }
            }
            Some(_) if command[0] == "TIME" => Ok(time(self.env.clock.now())),
            Some(_) if command[0].ends_with(b"PUBLISH") => self.administer(command),
            _ => Err(error("ERR Unknown Redis command called from script")),
        }
    }
}

/// An error comes with its line.
fn run(
    statements: Vec<Statement>,
    mut call: impl FnMut(&[Bytes]) -> Reply,
) -> Result<Value, (Value, usize)> {
    for Statement { command, line, returns } in statements {
        let reply = call(&command).map_err(|error| (error, line))?;
        if returns {
            return Ok(reply);
        }
    }
    Ok(Value::Null)
}

/// Scripts speak RESP2, whatever their caller does.
fn as_resp2(reply: Value) -> Value {
    match reply {
        Value::Set(items) | Value::Array(items) => {
            Value::Array(items.into_iter().map(as_resp2).collect())
        }
        Value::Map(pairs) => {
            Value::Array(pairs.into_iter().flat_map(<[_; 2]>::from).map(as_resp2).collect())
        }
        Value::Double(number) => format_double(number).into(),
        reply => reply,
    }
}
