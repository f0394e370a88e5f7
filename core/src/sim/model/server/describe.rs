//! What a server says about itself and its peers.

use std::fmt::Write;

use bytes::Bytes;

use super::super::{Env, Mode, NodeId, PORT, SERVICE};
use super::reply::{Reply, count, error, map, unknown_subcommand, word};
use super::session::Session;
use super::{Server, admit};
use crate::slot::Slot;
use crate::{Protocol, Value};

pub(super) fn hello(server: &Server, env: &Env, session: &Session) -> Value {
    let (name, version) = env.conditions.version.greeting();
    let role =
        (!server.is_sentinel()).then(|| ("role", word(role_name(server, server.id, "replica"))));
    let fields = [
        ("server", word(name)),
        ("version", word(version)),
        ("proto", Value::Int(if session.protocol == Protocol::Resp3 { 3 } else { 2 })),
        ("id", count(session.id)),
        ("mode", word(mode(server))),
    ];
    map(fields.into_iter().chain(role).chain([("modules", Value::Array(Vec::new()))]))
}

pub(super) fn info(server: &Server, env: &Env, wanted: &[Bytes]) -> Value {
    let (mode, run_id) = (mode(server), run_id(server.id, server.boots));
    let version = env.conditions.version.redis_version();
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{version}\r\nredis_mode:{mode}\r\nrun_id:{run_id}\r\ntcp_port:{PORT}\r\n"
            ),
        ),
        ("Replication", replication(server, env)),
        ("Cluster", format!("cluster_enabled:{}\r\n", u8::from(server.view.mode == Mode::Cluster))),
    ];
    let is_named = |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
    let all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(is_named);
    let shown = sections.iter().filter(|(name, body)| !body.is_empty() && (all || is_named(name)));
    text(shown.map(|(name, body)| format!("# {name}\r\n{body}")).collect::<Vec<_>>().join("\r\n"))
}

fn replication(server: &Server, env: &Env) -> String {
    let (view, offset) = (&server.view, server.offset);
    let Some(primary) = view.leader(server.id) else { return String::new() };
    let mut lines = vec![format!("role:{}", role_name(server, server.id, "slave"))];
    if primary != server.id {
        let state = link_state(server, env, primary);
        let is_up = state == "connected";
        lines.extend([
            format!("master_host:{}", view.address(primary).ip()),
            format!("master_port:{PORT}"),
            format!("master_link_status:{}", if is_up { "up" } else { "down" }),
            format!("master_last_io_seconds_ago:{}", if is_up { 0 } else { -1 }),
            format!("master_sync_in_progress:{}", u8::from(state == "sync")),
            format!("slave_repl_offset:{offset}"),
        ]);
        if !is_up {
            // Negative if it has never been up.
            lines.push(format!("master_link_down_since_seconds:{}", -i8::from(server.empty)));
        }
    }
    let replicas: Vec<_> = online_replicas(server, server.id).collect();
    lines.push(format!("connected_slaves:{}", replicas.len()));
    for (index, node) in replicas.into_iter().enumerate() {
        let ip = view.address(node).ip();
        lines.push(format!("slave{index}:ip={ip},port={PORT},state=online,offset={offset},lag=0"));
    }
    lines.push(format!("master_repl_offset:{offset}\r\n"));
    lines.join("\r\n")
}

pub(super) fn role(server: &Server, env: &Env) -> Value {
    let (view, offset) = (&server.view, server.offset);
    Value::Array(match view.leader(server.id) {
        None => vec![word("sentinel"), Value::Array(vec![word(SERVICE)])],
        Some(leader) if leader == server.id => {
            let replicas = online_replicas(server, leader);
            let replica = |node| {
                let offset = server.acks.get(&node).unwrap_or(&0);
                vec![ip(server, node), PORT.to_string().into(), offset.to_string().into()]
            };
            let replicas = replicas.map(replica).map(Value::Array).collect();
            vec![word("master"), count(offset as usize), Value::Array(replicas)]
        }
        Some(leader) => {
            let state = link_state(server, env, leader);
            let offset = Value::Int(if state == "connected" { offset as i64 } else { -1 });
            vec![word("slave"), ip(server, leader), count(PORT.into()), word(state), offset]
        }
    })
}

pub(super) fn cluster(server: &Server, env: &Env, args: &[Bytes]) -> Reply {
    Ok(match (&args[1].to_ascii_uppercase()[..], &args[2..]) {
        (b"SLOTS", []) if env.conditions.slots_denied => {
            return Err(error(
                "NOPERM this user has no permissions to run the 'cluster|slots' command",
            ));
        }
        (b"SLOTS", []) => slots(server),
        (b"SHARDS", []) => shards(server),
        (b"NODES", []) => nodes(server),
        (b"MYID", []) => id(server.id).into(),
        (b"KEYSLOT", [key]) => count(Slot::of(key).index()),
        (b"INFO", []) => {
            let state = if admit::is_down(server, env) { "fail" } else { "ok" };
            let (view, own) = (&server.view, epoch(server, server.id));
            let (nodes, size, current) = (view.nodes().count(), view.owners().len(), view.epoch);
            text(format!(
                "cluster_state:{state}\r\ncluster_known_nodes:{nodes}\r\ncluster_size:{size}\r\n\
                 cluster_current_epoch:{current}\r\ncluster_my_epoch:{own}\r\n"
            ))
        }
        _ => return Err(unknown_subcommand(args)),
    })
}

fn slots(server: &Server) -> Value {
    let view = &server.view;
    let entry =
        |node| Value::Array(vec![ip(server, node), count(PORT.into()), id(node).into(), map([])]);
    let ranges = view.ranges().map(|(range, shard)| {
        // A failed primary is listed until it is replaced. Failed and empty replicas are left out.
        let primary = view.primary(shard);
        let replicas = online_replicas(server, primary).filter(|&it| !calls_primary(server, it));
        let ends = [*range.start(), *range.end()].map(|slot| count(slot.into()));
        Value::Array(
            ends.into_iter().chain([primary].into_iter().chain(replicas).map(entry)).collect(),
        )
    });
    Value::Array(ranges.collect())
}

fn shards(server: &Server) -> Value {
    let view = &server.view;
    let health = |node| match view.has_failed(node) {
        true => "fail",
        false if view.members[node.0].empty => "loading",
        false => "online",
    };
    let entry = |node| {
        map([
            ("id", id(node).into()),
            ("port", count(PORT.into())),
            ("ip", ip(server, node)),
            ("endpoint", ip(server, node)),
            ("role", word(role_name(server, node, "replica"))),
            ("replication-offset", count(server.offset as usize)),
            ("health", word(health(node))),
        ])
    };
    let shards = view.nodes().filter(|&node| calls_primary(server, node)).map(|primary| {
        let owned = view.ranges().filter(|&(_, shard)| view.primary(shard) == primary);
        let ends = owned.flat_map(|(range, _)| [*range.start(), *range.end()]);
        let replicas = view.replicas(primary).filter(|&node| !calls_primary(server, node));
        let nodes = [primary].into_iter().chain(replicas).map(entry);
        map([
            ("slots", Value::Array(ends.map(|slot| count(slot.into())).collect())),
            ("nodes", Value::Array(nodes.collect())),
        ])
    });
    Value::Array(shards.collect())
}

fn nodes(server: &Server) -> Value {
    let (view, mut out) = (&server.view, String::new());
    for node in view.nodes() {
        let myself = if node == server.id { "myself," } else { "" };
        let role = role_name(server, node, "slave");
        let (fail, link) =
            if view.has_failed(node) { (",fail", "disconnected") } else { ("", "connected") };
        let leader =
            view.leader(node).filter(|_| !calls_primary(server, node)).map_or("-".into(), id);
        let (name, address, bus) = (id(node), view.address(node), PORT + 10_000);
        let epoch = epoch(server, node);
        let _ =
            write!(out, "{name} {address}@{bus} {myself}{role}{fail} {leader} 0 0 {epoch} {link}");
        for (range, _) in view.ranges().filter(|&(_, shard)| view.primary(shard) == node) {
            let _ = match range.into_inner() {
                (first, last) if first == last => write!(out, " {first}"),
                (first, last) => write!(out, " {first}-{last}"),
            };
        }
        for &(slot, to) in view.moves.iter().filter(|_| node == server.id) {
            let _ = match (view.primary(view.owner(slot)), view.primary(to)) {
                (source, target) if source == node => write!(out, " [{slot}->-{}]", id(target)),
                (source, target) if target == node => write!(out, " [{slot}-<-{}]", id(source)),
                _ => Ok(()),
            };
        }
        out.push('\n');
    }
    text(out)
}

pub(super) fn sentinel(server: &Server, args: &[Bytes]) -> Reply {
    let (view, primary) = (&server.view, server.view.primaries[0]);
    let entry = |node, kind: &str, extra: (&'static str, Value)| {
        let down = if view.has_failed(node) { "s_down," } else { "" };
        let name = if node == primary { SERVICE.into() } else { view.address(node).to_string() };
        map([
            ("name", name.into()),
            ("ip", ip(server, node)),
            ("port", PORT.to_string().into()),
            ("runid", run_id(node, view.members[node.0].boots).into()),
            ("flags", format!("{down}{kind}").into()),
            extra,
        ])
    };
    let [_, question, service] = args else { return Err(unknown_subcommand(args)) };
    Ok(match (&question.to_ascii_uppercase()[..], service == SERVICE) {
        (b"GET-MASTER-ADDR-BY-NAME", false) => Value::Null,
        (b"GET-MASTER-ADDR-BY-NAME", true) => {
            Value::Array(vec![ip(server, primary), PORT.to_string().into()])
        }
        (b"MASTER" | b"REPLICAS" | b"SLAVES" | b"SENTINELS", false) => {
            return Err(error("ERR No such master with that name"));
        }
        (b"MASTER", _) => entry(primary, "master", ("config-epoch", view.epoch.to_string().into())),
        (b"REPLICAS" | b"SLAVES", _) => {
            // Sentinels poll every ten seconds, so a client cannot count on them for this.
            let replica = |node| entry(node, "slave", ("master-link-status", word("ok")));
            Value::Array(view.replicas(primary).map(replica).collect())
        }
        (b"SENTINELS", _) => {
            let peer = |node| entry(node, "sentinel", ("voted-leader", word("?")));
            Value::Array(view.sentinels().filter(|&node| node != server.id).map(peer).collect())
        }
        _ => return Err(unknown_subcommand(args)),
    })
}

fn online_replicas(server: &Server, primary: NodeId) -> impl Iterator<Item = NodeId> {
    let view = &server.view;
    view.replicas(primary).filter(|&node| !view.has_failed(node) && !view.members[node.0].empty)
}

/// The state of a replica's link to `primary`, as `ROLE` words it.
fn link_state(server: &Server, env: &Env, primary: NodeId) -> &'static str {
    let now = env.clock.now();
    match server.copy_of == Some(primary) {
        _ if server.view.has_failed(primary) => "connect",
        true if server.is_loading(now) => "sync",
        true => "connected",
        false if server.isolated => "connecting",
        false if now < server.transfer.start => "handshake",
        false if now < server.transfer.end => "sync",
        false => "connect",
    }
}

fn mode(server: &Server) -> &'static str {
    match server.view.mode {
        _ if server.is_sentinel() => "sentinel",
        Mode::Cluster => "cluster",
        Mode::Standalone => "standalone",
    }
}

/// Replies differ in what they call a replica.
fn role_name(server: &Server, node: NodeId, replica: &'static str) -> &'static str {
    if calls_primary(server, node) { "master" } else { replica }
}

fn calls_primary(server: &Server, node: NodeId) -> bool {
    let view = &server.view;
    view.is_primary(node) || node != server.id && view.members[node.0].is_listed_as_primary
}

/// A replica goes by its primary's config epoch.
fn epoch(server: &Server, node: NodeId) -> u64 {
    let leader = server.view.leader(node).filter(|_| !calls_primary(server, node));
    server.view.members[leader.unwrap_or(node).0].epoch
}

fn ip(server: &Server, node: NodeId) -> Value {
    server.view.address(node).ip().to_string().into()
}

fn id(node: NodeId) -> String {
    format!("{:040x}", node.0)
}

fn run_id(node: NodeId, boots: u64) -> String {
    format!("{:020x}{boots:020x}", node.0)
}

fn text(text: String) -> Value {
    Value::Verbatim { format: *b"txt", text: text.into() }
}
