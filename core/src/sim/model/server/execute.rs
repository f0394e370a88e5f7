//! One command's way through a server.

use std::sync::Arc;

use bytes::Bytes;

use super::super::{Answer, Effect, Env, Network, RequestId, Version};
use super::reply::{OK, Reply, error, reshape, status};
use super::session::{Multi, Session};
use super::store::{StreamRead, time};
use super::table::{Class, Spec, is_subscription};
use super::{Server, admit::admit};
use crate::Value;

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
        let admitted = admit(self.server, self.env, self.session, &args);
        if admitted.as_ref().is_ok_and(|&spec| self.must_pause(spec, &args)) {
            self.session.paused = Some(request);
            return;
        }
        match (admitted, &mut self.session.multi) {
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
            (Ok(spec), _) if may_block(spec, &args) => self.block(request, &args),
            (Ok(spec), _) if spec.class == Class::Script => {
                let (reply, effect) = self.eval(&args);
                self.answer(request, reply, effect);
            }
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
        if self.env.conditions.version == Version::Redis7_0 {
            self.session.offset = self.server.offset;
        }
        // `ASKING` covers the next command, or the whole of a transaction that comes next.
        self.session.asking &= name == b"ASKING" || self.session.multi.is_some();
    }

    fn args(&self, request: RequestId) -> Arc<[Bytes]> {
        self.env.log.requests[request.0].args.clone()
    }

    pub(super) fn ran(&self, exec: Option<RequestId>) -> Effect {
        Effect::Ran { deposed: self.server.deposed, empty: self.server.empty, exec }
    }

    pub(super) fn answer(&mut self, request: RequestId, reply: Value, effect: Effect) {
        self.net.reply(self.session.link, request, &reply, self.session.protocol);
        self.record(request, reply, effect);
    }

    /// Runs a write for the session.
    pub(super) fn write(&mut self, args: Arc<[Bytes]>) -> Reply {
        let before = self.server.offset;
        let reply = self.server.write(self.env, args);
        if self.server.offset > before {
            self.session.last_change = Some(self.server.offset);
            if self.session.blocked.as_ref().is_none_or(|it| !it.has_waited) {
                self.session.offset = self.server.offset;
            }
        }
        reply
    }

    fn record(&mut self, request: RequestId, mut reply: Value, effect: Effect) {
        let request = &mut self.env.log.requests[request.0];
        // A thousand clients' slot maps would outweigh all else in the log.
        if let Some(parts) = reply.as_slice().filter(|_| request.is("CLUSTER")) {
            reply = format!("{} entries", parts.len()).into();
        }
        let offset = self.session.last_change.take();
        request.answer = Some(Answer { at: self.env.clock.stamp(), reply, effect, offset });
    }

    fn run(&mut self, request: RequestId, spec: Spec, args: &Arc<[Bytes]>) -> Reply {
        let reply = match spec.class {
            Class::Read => self.read(spec, args),
            _ if args[0] == "TIME" => Ok(time(self.env.clock.now())),
            Class::Write => self.write(args.clone()),
            Class::Blocking => self.pop(args),
            Class::Script => Ok(self.eval(args).0),
            Class::Transaction => self.transact(request, args),
            Class::Sharded | Class::Connection | Class::Server => self.administer(args),
        };
        reply.map(|reply| reshape(&args[0], reply, self.session.protocol))
    }

    pub(super) fn read(&mut self, spec: Spec, args: &[Bytes]) -> Reply {
        if let Some(tracked) = &mut self.session.tracked {
            tracked.extend(spec.keys(args).cloned());
        }
        let order = (self.server.id.0 as u64) << 32 | self.server.boots << 8;
        self.server.store.read(args, self.env.clock.now(), order)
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
}

fn may_block(spec: Spec, args: &[Bytes]) -> bool {
    spec.class == Class::Blocking
        || args[0] == "WAIT"
        || args[0] == "XREAD" && StreamRead::parse(args).is_ok_and(|read| read.block.is_some())
}
