//! Commands that concern a connection or a server, and not its keys.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::super::Mode;
use super::describe;
use super::execute::Turn;
use super::reply::{
    OK, Reply, count, error, matches, status, syntax_error, unknown_subcommand, word,
};
use super::script::Scripts;
use super::session::{Message, Session};
use crate::{Protocol, Value};

/// What each node must be told for itself, and forgets when it restarts. Settings are only
/// recorded.
#[derive(Default)]
pub(super) struct Local {
    settings: BTreeMap<Bytes, Bytes>,
    users: BTreeSet<Bytes>,
    /// Any other user can log in, with any password.
    deleted_users: BTreeSet<Bytes>,
    pub(super) scripts: Scripts,
}

impl Local {
    pub(super) fn delete_user(&mut self, name: &Bytes) -> bool {
        self.deleted_users.insert(name.clone());
        self.users.remove(name)
    }

    fn log_in(&self, session: &mut Session, user: Option<&Bytes>) -> Reply<()> {
        if user.is_some_and(|user| self.deleted_users.contains(user)) {
            return Err(error("WRONGPASS invalid username-password pair or user is disabled."));
        }
        (session.user, session.auth_expired) = (user.cloned(), false);
        Ok(())
    }

    fn configure(&mut self, args: &[Bytes]) -> Reply {
        match (&args[0][..], &args[1].to_ascii_uppercase()[..], &args[2..]) {
            (b"CONFIG", b"SET", [name, value]) => {
                _ = self.settings.insert(name.clone(), value.clone())
            }
            (b"CONFIG", b"GET", [pattern]) => {
                let found = self.settings.clone().into_iter().filter(|it| matches(pattern, &it.0));
                return Ok(Value::Map(
                    found.map(|(name, value)| (name.into(), value.into())).collect(),
                ));
            }
            (b"ACL", b"SETUSER", [name, ..]) => {
                self.deleted_users.remove(name);
                self.users.insert(name.clone());
            }
            _ => return Err(unknown_subcommand(args)),
        }
        Ok(OK)
    }
}

impl Turn<'_> {
    pub(super) fn administer(&mut self, args: &[Bytes]) -> Reply {
        let Self { server, session, env, net } = self;
        let clustered = server.view.mode == Mode::Cluster;
        match (&args[0][..], &args[1..]) {
            (b"PING", rest) if session.only_listens() => {
                let echo = rest.first().cloned().unwrap_or_default();
                return Ok(Value::Array(vec![word("pong"), echo.into()]));
            }
            (b"PING", []) => return Ok(status("PONG")),
            (b"PING" | b"ECHO", [text]) => return Ok(text.clone().into()),
            (b"HELLO", rest) => {
                if let Some(at) = rest.iter().position(|arg| arg.eq_ignore_ascii_case(b"AUTH")) {
                    server.local.log_in(session, rest.get(at + 1))?;
                }
                if session.auth_expired {
                    return Err(error(
                        "NOAUTH HELLO must be called with the client already authenticated, otherwise \
                         the HELLO AUTH <user> <pass> option can be used to authenticate the client \
                         and select the RESP protocol version at the same time",
                    ));
                }
                session.protocol = match rest.first().map(|version| &version[..]) {
                    None => session.protocol,
                    Some(b"2") => Protocol::Resp2,
                    Some(b"3") => Protocol::Resp3,
                    Some(_) => return Err(error("NOPROTO unsupported protocol version")),
                };
                return Ok(describe::hello(server, env, session));
            }
            (b"CLUSTER" | b"ASKING" | b"READONLY" | b"READWRITE", _) if !clustered => {
                return Err(error("ERR This instance has cluster support disabled"));
            }
            (b"CLUSTER", _) => return describe::cluster(server, env, args),
            (b"SENTINEL", _) => return describe::sentinel(server, args),
            // Inside a transaction, where nothing blocks.
            (b"WAIT", _) => return Ok(self.count_holders()),
            (b"ROLE", _) => return Ok(describe::role(server, env)),
            (b"INFO", sections) => return Ok(describe::info(server, env, sections)),
            (b"ACL", [what, names @ ..]) if what.eq_ignore_ascii_case(b"DELUSER") => {
                return Ok(count(names.iter().filter(|it| server.delete_user(net, it)).count()));
            }
            (b"CONFIG" | b"ACL", _) => return server.local.configure(args),
            (b"SCRIPT", _) => return server.local.scripts.manage(args),
            (b"COMMAND", rest) => {
                return Ok(Value::Array(vec![Value::Null; rest.len().saturating_sub(1)]));
            }
            (name @ (b"PUBLISH" | b"SPUBLISH"), [channel, payload]) => {
                let (channel, payload) = (channel.clone(), payload.clone());
                let message = Message { sharded: name == b"SPUBLISH", channel, payload };
                let heard = session.deliver(env, net, &message) + server.publish(env, net, message);
                return Ok(count(heard));
            }
            (b"SELECT", [database]) if database == "0" => {}
            (b"SELECT", _) if clustered => {
                return Err(error("ERR SELECT is not allowed in cluster mode"));
            }
            (b"SELECT", _) => return Err(error("ERR DB index is out of range")),
            (b"CLIENT", [what, rest @ ..]) => match (&what.to_ascii_uppercase()[..], rest) {
                (b"SETNAME" | b"SETINFO", _) => {}
                (b"ID", []) => return Ok(count(session.id)),
                (b"UNBLOCK", [id, reason @ ..]) if reason.len() < 2 => {
                    return self.unblock_other(id, reason.first());
                }
                (b"LIST", [filter, id]) if filter == "ID" => return self.list_other(id),
                (b"KILL", [filter, id]) if filter == "ID" => return self.kill_other(id),
                (b"TRACKING", [switch]) => {
                    session.tracked = switch.eq_ignore_ascii_case(b"ON").then(Default::default);
                }
                _ => return Err(unknown_subcommand(args)),
            },
            (b"AUTH", [user @ .., _]) => server.local.log_in(session, user.first())?,
            (b"ASKING", _) => session.asking = true,
            (name @ (b"READONLY" | b"READWRITE"), _) => session.readonly = name == b"READONLY",
            (b"UNWATCH", _) => _ = session.unwatch(),
            _ => return Err(syntax_error()),
        }
        Ok(OK)
    }
}
