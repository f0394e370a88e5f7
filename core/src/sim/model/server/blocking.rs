//! Commands that wait: blocking pops and moves, `XREAD BLOCK` and `WAIT`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use super::super::{Effect, Event, RequestId, Version};
use super::execute::Turn;
use super::reply::{Reply, count, error, number, reshape};
use super::session::Blocked;
use super::store::StreamRead;
use super::table::{Class, Spec};
use crate::Value;

impl Turn<'_> {
    pub(super) fn block(&mut self, request: RequestId, args: &Arc<[Bytes]>) {
        let (args, wait) = match self.terms(args) {
            Ok((args, Duration::ZERO)) => (args, Duration::MAX),
            Ok(terms) => terms,
            Err(reply) => return self.answer(request, reply, self.ran(None)),
        };
        let until = self.env.clock.now().saturating_add(wait);
        self.env.log.requests[request.0].blocked = Some(self.env.clock.stamp());
        let offset = self.session.offset;
        self.session.blocked = Some(Blocked { request, args, until, offset, has_waited: false });
        self.env.clock.after(wait, Event::Serve(self.session.link));
        self.resume();
        if let Some(blocked) = &mut self.session.blocked {
            blocked.has_waited = true;
        }
    }

    /// What a command waits for, and for how long.
    fn terms(&self, args: &Arc<[Bytes]>) -> Reply<(Arc<[Bytes]>, Duration)> {
        if args[0] == "WAIT" {
            return Ok((args.clone(), self.wait_time(args)?));
        } else if args[0] == "XREAD" {
            let wait = Duration::from_millis(StreamRead::parse(args)?.block.unwrap_or(0));
            return Ok((self.server.store.resolve_ids(args)?.into(), wait));
        }
        let seconds = number::<f64>(&args[args.len() - 1]).ok();
        let wait = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        Ok((args.clone(), wait.ok_or_else(|| error("ERR timeout is not a float or out of range"))?))
    }

    /// Answers the session's blocked command, if it has an element or has run out of time.
    pub(super) fn resume(&mut self) {
        let Some(blocked) = self.session.blocked.clone() else { return };
        if blocked.args[0] == "WAIT" {
            return self.resume_wait(blocked);
        }
        let Blocked { args, until, .. } = blocked;
        let reply = match Spec::find(&args[0]) {
            Some(spec) if spec.class == Class::Read => self.read(spec, &args),
            _ => self.pop(&args),
        };
        let reply = reshape(&args[0], reply.unwrap_or_else(|error| error), self.session.protocol);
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

    /// `CLIENT UNBLOCK`.
    pub(super) fn unblock_other(&mut self, id: &[u8], reason: Option<&Bytes>) -> Reply {
        let reply = match reason.map(|reason| reason.to_ascii_uppercase()).as_deref() {
            None | Some(b"TIMEOUT") => Value::Null,
            Some(b"ERROR") => error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            Some(_) => return Err(error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        };
        let id = number::<usize>(id)?;
        let Some(other) = self.server.sessions.values().find(|it| it.id == id) else {
            return Ok(count(0));
        };
        let link = other.link;
        if other.blocked.is_some() {
            self.server.turn(self.env, self.net, link, |turn| turn.unblock(reply, Effect::Refused));
        } else if other.paused.is_some() && self.env.conditions.version == Version::Redis7_0 {
            self.net.interject(link, &reply);
        } else {
            return Ok(count(0));
        }
        Ok(count(1))
    }

    /// `CLIENT LIST ID`, with only the fields that tell whether the client is blocked.
    pub(super) fn list_other(&self, id: &[u8]) -> Reply {
        let id = number::<usize>(id)?;
        let line = self.server.sessions.values().find(|it| it.id == id).map(|session| {
            let is_blocked = session.blocked.is_some() || session.paused.is_some();
            format!("id={id} flags={}\n", if is_blocked { 'b' } else { 'N' })
        });
        Ok(Bytes::from(line.unwrap_or_default()).into())
    }

    /// `CLIENT KILL ID`.
    pub(super) fn kill_other(&mut self, id: &[u8]) -> Reply {
        let id = number::<usize>(id)?;
        let link = self.server.sessions.values().find(|it| it.id == id).map(|it| it.link);
        let Some(link) = link else { return Ok(count(0)) };
        self.server.sessions.remove(&link);
        self.net.hang_up(link);
        Ok(count(1))
    }

    /// A blocking pop or move, without the waiting.
    pub(super) fn pop(&mut self, args: &[Bytes]) -> Reply {
        let (name, rest) = (args[0].slice(1..), &args[1..args.len() - 1]);
        let is_move = name == "LMOVE" || name == "RPOPLPUSH";
        for key in if is_move { &rest[..1] } else { rest } {
            if !self.server.store.contains(key) {
                continue;
            } else if is_move {
                return self.write([&[name], rest].concat().into());
            }
            let popped = match self.write([name, key.clone()].into())? {
                Value::Array(member_and_score) => member_and_score,
                element => vec![element],
            };
            return Ok(Value::Array([vec![key.clone().into()], popped].concat()));
        }
        Ok(Value::Null)
    }
}
