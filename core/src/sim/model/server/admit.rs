//! Whether a server will run a command. The checks come in a real server's order.

use std::fmt::Write;

use bytes::Bytes;
use smallvec::SmallVec;

use super::super::{Env, Mode, NodeId};
use super::Server;
use super::reply::{READONLY, Reply, error, wrong_arity};
use super::session::Session;
use super::table::{Class, Spec, is_subscription, sentinels_know};
use crate::Value;
use crate::slot::Slot;

/// What a command, or a whole transaction, asks of a server.
#[derive(Default)]
struct Demand<'a> {
    keys: SmallVec<[&'a Bytes; 4]>,
    writes: bool,
    needs_data: bool,
    /// Its keys are channels.
    sharded: bool,
}

impl<'a> Demand<'a> {
    fn add(&mut self, spec: Spec, args: &'a [Bytes]) {
        self.keys.extend(spec.keys(args));
        self.writes |= spec.writes();
        self.needs_data |=
            spec.writes() || matches!(spec.class, Class::Read | Class::Script | Class::Server);
        self.sharded |= spec.class == Class::Sharded;
    }
}

pub(super) fn admit(server: &Server, env: &Env, session: &Session, args: &[Bytes]) -> Reply<Spec> {
    let name = &args[0][..];
    let known = if server.is_sentinel() { sentinels_know(name) } else { name != b"SENTINEL" };
    let spec = Spec::find(name).filter(|_| known).ok_or_else(|| unknown_command(args))?;
    if !spec.accepts(args) {
        return Err(wrong_arity(name));
    }
    let mut demand = Demand::default();
    demand.add(spec, args);
    let block = session.multi.as_ref().filter(|_| name == b"EXEC");
    for request in block.iter().flat_map(|block| &block.queued) {
        let args = &env.log.requests[request.0].args;
        Spec::find(&args[0]).into_iter().for_each(|spec| demand.add(spec, args));
    }
    let unauthenticated = session.auth_expired && name != b"AUTH" && name != b"HELLO";
    if server.view.mode == Mode::Cluster && !unauthenticated {
        route(server, env, session, &demand)?;
    }
    let refusal = if unauthenticated {
        "NOAUTH Authentication required.".into()
    } else if demand.writes && !server.view.is_primary(server.id) {
        READONLY.into()
    } else if session.only_listens() && !is_subscription(name) && name != b"PING" {
        format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            name.to_ascii_lowercase().escape_ascii()
        )
    } else if demand.needs_data && server.is_loading(env.clock.now()) {
        "LOADING Redis is loading the dataset in memory".into()
    } else {
        return Ok(spec);
    };
    Err(match name {
        b"EXEC" => error(format!("EXECABORT Transaction discarded because of: {refusal}")),
        _ => error(refusal),
    })
}

fn route(server: &Server, env: &Env, session: &Session, demand: &Demand<'_>) -> Reply<()> {
    let (view, keys) = (&server.view, &demand.keys);
    let Some(slot) = keys.first().map(Slot::of) else { return Ok(()) };
    if view.runs.is_empty() {
        return Err(error("CLUSTERDOWN Hash slot not served"));
    }
    if keys[1..].iter().any(|key| Slot::of(key) != slot) {
        return Err(error("CROSSSLOT Keys in request don't hash to the same slot"));
    }
    if is_down(server, env) && !demand.sharded {
        return Err(cluster_down());
    }
    let owner = view.primary(view.owner(slot));
    if let Some(target) = view.destination(slot).map(|shard| view.primary(shard)) {
        let absent = |key: &&&Bytes| !demand.sharded && !server.store.contains(key);
        let missing = keys.iter().filter(absent).count();
        let split = Err(error("TRYAGAIN Multiple keys request during rehashing of slot"));
        if owner == server.id && missing > 0 {
            return if missing < keys.len() {
                split
            } else {
                Err(redirect(server, "ASK", slot, target))
            };
        }
        if target == server.id && session.asking {
            return if missing > 0 && keys.iter().any(|key| *key != keys[0]) {
                split
            } else {
                Ok(())
            };
        }
    }
    let replica_will_do = (session.readonly || demand.sharded) && !demand.writes;
    if owner == server.id || replica_will_do && view.leader(server.id) == Some(owner) {
        return Ok(());
    }
    Err(redirect(server, "MOVED", slot, owner))
}

pub(super) fn is_down(server: &Server, env: &Env) -> bool {
    let view = &server.view;
    view.runs.is_empty()
        || server.isolated && server.absence(env.clock.now()) > env.conditions.node_timeout
        || env.conditions.full_coverage
            && view.runs.iter().any(|&(_, shard)| view.has_failed(view.primary(shard)))
}

pub(super) fn cluster_down() -> Value {
    error("CLUSTERDOWN The cluster is down")
}

pub(super) fn redirect(server: &Server, code: &str, slot: Slot, to: NodeId) -> Value {
    error(format!("{code} {slot} {}", server.view.address(to)))
}

fn unknown_command(args: &[Bytes]) -> Value {
    let name = args[0].escape_ascii();
    let mut text = format!("ERR unknown command '{name}', with args beginning with: ");
    for arg in &args[1..] {
        let _ = write!(text, "'{}' ", arg.escape_ascii());
    }
    error(text)
}
