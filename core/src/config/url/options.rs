//! The options, by name.

use super::draft::Draft;
use super::values::{Parsed, Raw};
use crate::config::{Protocol, ReadFrom, Retry, WhenDown, WhenFull};
use crate::topology::{RingHash, RingNaming, RingShard};

pub(super) type Setter = fn(&mut Draft, Raw<'_>) -> Parsed<()>;

macro_rules! options {
    (|$draft:ident, $value:ident| $($name:literal => $set:expr,)*) => {
        &[$(($name, |$draft, $value| {
            $set;
            Ok(())
        })),*]
    };
}

const OPTIONS: &[(&str, Setter)] = options! { |d, v|
    "user" => d.data.user = Some(v.text()?.into()),
    "password" => d.data.password = Some(v.0.into()),
    "credentials_interval" => d.config.credentials_interval = v.duration()?,
    "database" => d.config.database = v.number()?,
    "client_name" => d.config.client_name = Some(v.text()?.into()),
    "lib_info" => d.config.lib_info = v.flag()?,
    "protocol" => d.config.protocol = v.one_of(&[
        ("resp2", Protocol::Resp2),
        ("resp3", Protocol::Resp3),
        ("2", Protocol::Resp2),
        ("3", Protocol::Resp3),
    ])?,
    "lazy" => d.config.lazy = v.flag()?,

    "connect_timeout" => d.config.connect_timeout = v.duration()?,
    "request_timeout" => d.config.request_timeout = v.duration()?,
    "max_attempts" => d.config.max_attempts = v.number()?,
    "silence_timeout" => d.config.silence_timeout = v.duration()?,
    "block_slice" => d.config.block_slice = v.duration()?,
    "ping_interval" => d.config.ping_interval = v.duration()?,
    "refresh_interval" => d.config.refresh_interval = v.duration()?,
    "retry" => d.config.retry = v.one_of(&[
        ("at_most_once", Retry::AtMostOnce),
        ("at_least_once", Retry::AtLeastOnce),
    ])?,
    "when_down" => d.config.when_down = v.one_of(&[
        ("wait", WhenDown::Wait),
        ("fail", WhenDown::Fail),
    ])?,
    "read_from" => d.config.read_from = v.one_of(&[
        ("primary", ReadFrom::Primary),
        ("prefer_replicas", ReadFrom::PreferReplicas),
        ("any", ReadFrom::Any),
        ("lowest_latency", ReadFrom::LowestLatency),
        ("same_zone", ReadFrom::SameZone),
    ])?,
    "zone" => d.config.zone = Some(v.text()?.into()),
    "wait_replicas" => d.config.wait_replicas = v.number()?,
    "wait_fsync" => d.config.wait_fsync = v.flag()?,

    "queue_bytes" => d.config.queue_bytes = v.size()?,
    "when_full" => d.config.when_full = v.one_of(&[
        ("wait", WhenFull::Wait),
        ("fail", WhenFull::Fail),
    ])?,
    "subscription_bytes" => d.config.subscription_bytes = v.size()?,
    "engines" => d.config.engines = v.number()?,
    "tcp_nodelay" => d.config.tcp_nodelay = v.flag()?,
    "tcp_keepalive" => d.config.tcp_keepalive = v.duration_or_off()?,
    "latency_stats" => d.config.latency_stats = v.flag()?,
    "trace_arguments" => d.config.trace_arguments = v.flag()?,

    "limit_depth" => d.config.limits = d.config.limits.depth(v.number()?),
    "limit_string_bytes" => d.config.limits = d.config.limits.string_bytes(v.size()?),
    "limit_elements" => d.config.limits = d.config.limits.elements(v.number()?),
    "limit_reply_bytes" => d.config.limits = d.config.limits.reply_bytes(v.size()?),

    "pool_max_size" => d.config.pool.max_size = v.number()?,
    "pool_min_idle" => d.config.pool.min_idle = v.number()?,
    "pool_max_idle" => d.config.pool.max_idle = v.number()?,
    "pool_max_wait" => d.config.pool.max_wait = Some(v.duration()?),
    "pool_idle_timeout" => d.config.pool.idle_timeout = v.duration()?,
    "pool_check_after" => d.config.pool.check_after = v.duration()?,

    "cache" => d.cache = Some(v.flag()?),
    "cache_max_bytes" => d.config.cache.get_or_insert_default().max_bytes = v.size()?,
    "cache_max_age" => d.config.cache.get_or_insert_default().max_age = v.duration()?,

    "tls" => d.data.encrypted = v.flag()?,
    "tls_ca_file" => d.data.tls.ca_file = Some(v.text()?.into()),
    "tls_system_roots" => d.data.tls.system_roots = Some(v.flag()?),
    "tls_cert_file" => d.data.tls.cert_file = Some(v.text()?.into()),
    "tls_key_file" => d.data.tls.key_file = Some(v.text()?.into()),
    "tls_server_name" => d.data.tls.server_name = Some(v.text()?.into()),
    "tls_pin_file" => d.data.tls.pin_file = Some(v.text()?.into()),
    "tls_pin_sha256" => d.data.tls.pins = v.list(|it| it.text().map(Into::into))?,
    "tls_danger_accept_any_certificate" => d.data.tls.accept_any = Some(v.flag()?),

    "sentinel_service" => d.service = Some(v.text()?.into()),
    "sentinel_user" => d.sentinels.user = Some(v.text()?.into()),
    "sentinel_password" => d.sentinels.password = Some(v.0.into()),
    "sentinel_tls" => d.sentinels.encrypted = v.flag()?,
    "sentinel_tls_ca_file" => d.sentinels.tls.ca_file = Some(v.text()?.into()),
    "sentinel_tls_system_roots" => d.sentinels.tls.system_roots = Some(v.flag()?),
    "sentinel_tls_cert_file" => d.sentinels.tls.cert_file = Some(v.text()?.into()),
    "sentinel_tls_key_file" => d.sentinels.tls.key_file = Some(v.text()?.into()),
    "sentinel_tls_server_name" => d.sentinels.tls.server_name = Some(v.text()?.into()),
    "sentinel_tls_pin_file" => d.sentinels.tls.pin_file = Some(v.text()?.into()),
    "sentinel_tls_pin_sha256" => d.sentinels.tls.pins = v.list(|it| it.text().map(Into::into))?,
    "sentinel_tls_danger_accept_any_certificate" => d.sentinels.tls.accept_any = Some(v.flag()?),

    "ring_weights" => d.each_shard(v.list(Raw::number)?, RingShard::weight)?,
    "ring_names" => d.each_shard(v.list(Raw::text)?, RingShard::name)?,
    "ring_hash" => d.ring.hash = v.one_of(&[
        ("murmur", RingHash::Murmur),
        ("md5", RingHash::Md5),
    ])?,
    "ring_key_tags" => d.ring.key_tags = v.flag()?,
    "ring_naming" => d.ring.naming = v.one_of(&[
        ("jedis3", RingNaming::Jedis3),
        ("jedis2", RingNaming::Jedis2),
    ])?,
};

/// The option of this name.
pub(super) fn find(name: &str) -> Option<(&'static str, Setter)> {
    OPTIONS.iter().copied().find(|(known, _)| Raw(name.as_bytes()).is(known))
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    OPTIONS.iter().map(|&(name, _)| name)
}

/// The option that `name` is most likely a slip for.
pub(super) fn nearest(name: &str) -> Option<&'static str> {
    let name = name.to_ascii_lowercase().replace("ssl", "tls");
    let distances = names().map(|known| (distance(name.as_bytes(), known.as_bytes()), known));
    distances.min().filter(|&(distance, _)| distance <= name.len() / 3).map(|(_, known)| known)
}

/// Levenshtein's.
fn distance(one: &[u8], other: &[u8]) -> usize {
    let mut row = alloc::vec::Vec::from_iter(0..=other.len());
    for (index, letter) in one.iter().enumerate() {
        let mut diagonal = core::mem::replace(&mut row[0], index + 1);
        for (at, theirs) in other.iter().enumerate() {
            let best = (diagonal + usize::from(letter != theirs)).min(row[at].min(row[at + 1]) + 1);
            diagonal = core::mem::replace(&mut row[at + 1], best);
        }
    }
    row[other.len()]
}
