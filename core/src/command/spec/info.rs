//! Rows for commands outside the routing table, from what a server says of them.
//!
//! An entry is a list: name, arity, flags, first key, last key and step; then, from Redis 7 on, ACL
//! categories, tips, key specifications and subcommands. Whatever is missing or makes no sense is
//! read in the way that can do least harm: as a write, to one node.

use alloc::{boxed::Box, vec::Vec};
use core::num::NonZeroUsize;

use super::keys::{Extent, Rule, Start};
use super::{Access, Block, Keys, Merge, Spec, Spread};
use crate::Value;

/// Far more key specifications than any command has. Each costs a pass over every call's arguments.
const MAX_RULES: usize = 32;

pub(super) fn read(entry: &Value) -> Option<Spec> {
    let mut spec = row(entry)?;
    let is_ours =
        |sub: &Spec| sub.name.strip_prefix(&*spec.name).is_some_and(|word| word.starts_with(' '));
    let subcommands: Vec<_> = list(entry, 9).iter().filter_map(row).filter(is_ours).collect();
    spec.subcommands = subcommands.into();
    Some(spec)
}

fn row(entry: &Value) -> Option<Spec> {
    let [name, _arity, _flags, first, last, step, ..] = entry.as_slice()? else { return None };
    let name = name.as_str().filter(|name| !name.is_empty())?;
    let has = |flag| list(entry, 2).iter().any(|item| item.as_str() == Some(flag));

    let mut rules: Vec<_> = list(entry, 8).iter().filter_map(rule).take(MAX_RULES).collect();
    if rules.is_empty() {
        rules.extend(legacy_rule(first, last, step));
    }
    let keys = if rules.is_empty() { Keys::None } else { Keys::Described(rules.into()) };
    Some(Spec {
        name: name.to_ascii_uppercase().replace('|', " ").into(),
        // Never cacheable: nothing says that a module's reply depends on its keys alone.
        access: if has("readonly") && !has("write") { Access::Read } else { Access::Write },
        // Never split: nothing says that the command need not be atomic.
        spread: fan_out(list(entry, 7)).filter(|_| keys == Keys::None).unwrap_or(Spread::One),
        block: if has("blocking") { Block::Unstated } else { Block::Never },
        keys,
        ..Spec::unknown().clone()
    })
}

fn list(entry: &Value, position: usize) -> &[Value] {
    entry.as_slice().and_then(|fields| fields.get(position)?.as_slice()).unwrap_or_default()
}

fn fan_out(tips: &[Value]) -> Option<Spread> {
    let tip = |name| tips.iter().find_map(|tip| tip.as_str()?.strip_prefix(name));
    let merge = match tip("response_policy:")? {
        "all_succeeded" => Merge::First,
        "one_succeeded" => Merge::AnySuccess,
        "agg_sum" => Merge::Sum,
        "agg_min" | "agg_logical_and" => Merge::Min,
        _ => return None,
    };
    match tip("request_policy:")? {
        "all_shards" => Some(Spread::Primaries(merge)),
        "all_nodes" => Some(Spread::AllNodes(merge)),
        _ => None,
    }
}

fn rule(spec: &Value) -> Option<Rule> {
    let step = |name| Some((spec.get(name)?.get("type")?.as_str()?, spec.get(name)?.get("spec")?));
    let start = match step("begin_search")? {
        ("index", spec) => Start::At(positive(spec.get("index")?)?.get()),
        ("keyword", spec) => Start::After {
            word: Box::from(spec.get("keyword")?.as_bytes()?),
            from: int(spec.get("startfrom")?)?,
        },
        _ => return None,
    };
    let (kind, spec) = step("find_keys")?;
    let extent = match kind {
        "range" => Extent::Range {
            last: int(spec.get("lastkey")?)?,
            shares: spec.get("limit").and_then(positive).unwrap_or(NonZeroUsize::MIN),
        },
        "keynum" => Extent::Counted {
            count: int(spec.get("keynumidx")?)?,
            first: int(spec.get("firstkey")?)?,
        },
        _ => return None,
    };
    Some(Rule { start, extent, step: positive(spec.get("keystep")?)? })
}

fn legacy_rule(first: &Value, last: &Value, step: &Value) -> Option<Rule> {
    let first = positive(first)?.get();
    let last = match int::<isize>(last)? {
        last @ ..0 => last,
        last => last.unsigned_abs().checked_sub(first)?.try_into().ok()?,
    };
    let extent = Extent::Range { last, shares: NonZeroUsize::MIN };
    Some(Rule { start: Start::At(first), extent, step: positive(step)? })
}

fn int<T: TryFrom<i64>>(value: &Value) -> Option<T> {
    value.as_int()?.try_into().ok()
}

fn positive(value: &Value) -> Option<NonZeroUsize> {
    NonZeroUsize::new(int(value)?)
}
