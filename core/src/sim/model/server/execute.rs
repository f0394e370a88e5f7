//! One command's way through a server.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::super::{Answer, Effect, Env, Event, Mode, Network, RequestId};
use super::reply::{
    OK, Reply, count, error, number, status, syntax_error, unknown_subcommand, word,
};
use super::session::{Blocked, Message, Multi, Session};
use super::table::{Class, Spec, is_subscription};
use super::{Change, Server, admit::admit, describe};
use crate::{Protocol, Value};

/// A server at work for one session, which is out of the server's table meanwhile.
pub(super) struct Turn<'a> {
    pub(super) server: &'a mut Server,
    pub(super) session: &'a mut Session,
    pub(super) env: &'a mut Env,
    pub(super) net: &'a mut Network,
}

impl Turn<'_> {
    pub(super) fn handle(&mut self, request: RequestId) {
        let args = self.args(request);
        let name = &args[0][..];
        match (admit(self.server, self.env, self.session, &args), &mut self.session.multi) {
            (Err(refusal), multi) => {
                multi.iter_mut().for_each(|multi| multi.spoiled = true);
                if name == b"EXEC" {
                    *multi = None;
                    self.session.unwatch();
                }
                self.answer(request, refusal, Effect::Refused);
            }
            (Ok(spec), Some(multi)) if spec.class != Class::Transaction => {
                multi.queued.push(request);
                self.answer(request, status("QUEUED"), Effect::Queued);
            }
            (Ok(spec), _) if spec.class == Class::Blocking => self.block(request, &args),
            (Ok(_), _) if is_subscription(name) => {
                for reply in self.session.subscribe(&args) {
                    self.answer(request, reply, self.ran(None));
                }
            }
            (Ok(spec), _) => {
                let reply = self.run(request, spec, &args).unwrap_or_else(|error| error);
                self.answer(request, reply, self.ran(None));
            }
        }
        // `ASKING` covers the next command, or the whole of a transaction that comes next.
        self.session.asking &= name == b"ASKING" || self.session.multi.is_some();
    }

    /// Answers the session's blocked command, if it has an element or has run out of time.
    pub(super) fn resume(&mut self) {
        let Some(Blocked { request, until }) = self.session.blocked else { return };
        let reply = self.pop(&self.args(request)).unwrap_or_else(|error| error);
        if !reply.is_null() || self.env.clock.now() >= until {
            self.unblock(reply, self.ran(None));
        }
    }

    pub(super) fn unblock(&mut self, reply: Value, effect: Effect) {
        if let Some(Blocked { request, .. }) = self.session.blocked.take() {
            self.answer(request, reply, effect);
            self.env.clock.after(Duration::ZERO, Event::Serve(self.session.link));
        }
    }

    fn args(&self, request: RequestId) -> Arc<[Bytes]> {
        self.env.log.requests[request.0].args.clone()
    }

    fn ran(&self, exec: Option<RequestId>) -> Effect {
        Effect::Ran { deposed: self.server.deposed, exec }
    }

    fn answer(&mut self, request: RequestId, reply: Value, effect: Effect) {
        self.net.reply(self.session.link, request, &reply, self.session.protocol);
        self.record(request, reply, effect);
    }

    fn record(&mut self, request: RequestId, mut reply: Value, effect: Effect) {
        let request = &mut self.env.log.requests[request.0];
        // A thousand clients' slot maps would outweigh all else in the log.
        if let Some(parts) = reply.as_slice().filter(|_| request.is("CLUSTER")) {
            reply = format!("{} entries", parts.len()).into();
        }
        request.answer = Some(Answer { at: self.env.clock.stamp(), reply, effect });
    }

    fn run(&mut self, request: RequestId, spec: Spec, args: &Arc<[Bytes]>) -> Reply {
        match spec.class {
            Class::Read => {
                if let Some(tracked) = &mut self.session.tracked {
                    tracked.extend(spec.keys(args).cloned());
                }
                let order = (self.server.id.0 as u64) << 32 | self.server.boots << 8;
                self.server.store.read(args, self.env.clock.now(), order)
            }
            Class::Write => self.write(args.clone()),
            Class::Blocking => self.pop(args),
            Class::Transaction => self.transact(request, args),
            Class::Sharded | Class::Connection | Class::Server => self.administer(args),
        }
    }

    fn write(&mut self, args: Arc<[Bytes]>) -> Reply {
        let now = self.env.clock.now();
        let reply = self.server.store.write(&args, now)?;
        self.server.propagate(self.env, Change::Command(args, now));
        Ok(reply)
    }

    fn block(&mut self, request: RequestId, args: &[Bytes]) {
        let seconds = number::<f64>(&args[args.len() - 1]).ok();
        let wait = match seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
            Some(Duration::ZERO) => Duration::MAX,
            Some(wait) => wait,
            None => {
                let reply = error("ERR timeout is not a float or out of range");
                return self.answer(request, reply, self.ran(None));
            }
        };
        let until = self.env.clock.now().saturating_add(wait);
        self.session.blocked = Some(Blocked { request, until });
        self.env.clock.after(wait, Event::Serve(self.session.link));
        self.resume();
    }

    /// `BLPOP` or `BRPOP`, without the waiting.
    fn pop(&mut self, args: &[Bytes]) -> Reply {
        for key in &args[1..args.len() - 1] {
            if self.server.store.list(key)?.is_some() {
                let element = self.write([args[0].slice(1..), key.clone()].into())?;
                return Ok(Value::Array(vec![key.clone().into(), element]));
            }
        }
        Ok(Value::Null)
    }

    fn transact(&mut self, request: RequestId, args: &[Bytes]) -> Reply {
        let session = &mut *self.session;
        match (&args[0][..], session.multi.is_some()) {
            (b"MULTI", true) => return Err(error("ERR MULTI calls can not be nested")),
            (b"MULTI", false) => session.multi = Some(Multi::default()),
            (b"WATCH", true) => return Err(error("ERR WATCH inside MULTI is not allowed")),
            (b"WATCH", false) => session.watched.extend_from_slice(&args[1..]),
            (name, _) => {
                let without = || error(format!("ERR {} without MULTI", name.escape_ascii()));
                let multi = session.multi.take().ok_or_else(without)?;
                let conflict = session.unwatch();
                if name == b"EXEC" {
                    return self.exec(request, &multi, conflict);
                }
            }
        }
        Ok(OK)
    }

    fn exec(&mut self, exec: RequestId, multi: &Multi, conflict: bool) -> Reply {
        if multi.spoiled {
            return Err(error("EXECABORT Transaction discarded because of previous errors."));
        }
        if conflict {
            return Ok(Value::Null);
        }
        let replies = multi.queued.iter().map(|&request| {
            let args = self.args(request);
            let spec = Spec::find(&args[0]).expect("only known commands are queued");
            let reply = self.run(request, spec, &args).unwrap_or_else(|error| error);
            self.record(request, reply.clone(), self.ran(Some(exec)));
            reply
        });
        Ok(Value::Array(replies.collect()))
    }

    fn administer(&mut self, args: &[Bytes]) -> Reply {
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
                session.protocol = match rest.first().map(|version| &version[..]) {
                    None => session.protocol,
                    Some(b"2") => Protocol::Resp2,
                    Some(b"3") => Protocol::Resp3,
                    Some(_) => return Err(error("NOPROTO unsupported protocol version")),
                };
                return Ok(describe::hello(server, session));
            }
            (b"CLUSTER" | b"ASKING" | b"READONLY" | b"READWRITE", _) if !clustered => {
                return Err(error("ERR This instance has cluster support disabled"));
            }
            (b"CLUSTER", _) => return describe::cluster(server, env, args),
            (b"SENTINEL", _) => return describe::sentinel(server, args),
            (b"ROLE", _) => return Ok(describe::role(server)),
            (b"INFO", _) => return Ok(describe::info(server)),
            (b"COMMAND", rest) => {
                return Ok(Value::Array(vec![Value::Null; rest.len().saturating_sub(1)]));
            }
            (name @ (b"PUBLISH" | b"SPUBLISH"), [channel, payload]) => {
                let (channel, payload) = (channel.clone(), payload.clone());
                let message = Message { sharded: name == b"SPUBLISH", channel, payload };
                let heard =
                    session.deliver(env, net, &message) + server.deliver(env, net, &message);
                env.clock.after(env.conditions.latency, Event::Relay(server.id, message));
                return Ok(count(heard));
            }
            (b"SELECT", [database]) if database == "0" => {}
            (b"SELECT", _) if clustered => {
                return Err(error("ERR SELECT is not allowed in cluster mode"));
            }
            (b"SELECT", _) => return Err(error("ERR DB index is out of range")),
            (b"CLIENT", [what, rest @ ..]) => match (&what.to_ascii_uppercase()[..], rest) {
                (b"SETNAME" | b"SETINFO", _) => {}
                (b"ID", []) => return Ok(count(session.link.0)),
                (b"TRACKING", [switch]) => {
                    session.tracked = switch.eq_ignore_ascii_case(b"ON").then(Default::default);
                }
                _ => return Err(unknown_subcommand(args)),
            },
            // Model servers have no users, and take any password.
            (b"AUTH", _) => {}
            (b"ASKING", _) => session.asking = true,
            (name @ (b"READONLY" | b"READWRITE"), _) => session.readonly = name == b"READONLY",
            (b"UNWATCH", _) => _ = session.unwatch(),
            _ => return Err(syntax_error()),
        }
        Ok(OK)
    }
}
