//! A reply as a `HashMap`.

use core::hash::{BuildHasher, Hash};
use std::collections::HashMap;

use smallvec::SmallVec;

use super::FromValue;
use super::collection::{element, groups, repeated_key};
use crate::resp::Flat;
use crate::{Error, Value};

impl<K: FromValue + Eq + Hash, V: FromValue, S: BuildHasher + Default> FromValue
    for HashMap<K, V, S>
{
    fn from_value(value: Value) -> Result<Self, Error> {
        hash_map(groups(value, 2)?.into_iter(), K::from_value, V::from_value)
    }

    fn from_flat(flat: Flat<'_>) -> Result<Self, Error> {
        match flat.elements() {
            elements if elements.len().is_multiple_of(2) => hash_map(elements, element, element),
            _ => Self::from_value(flat.to_value()),
        }
    }
}

/// A map of `items`, which are keys and values in turn.
fn hash_map<T, K: Eq + Hash, V, S: BuildHasher + Default>(
    mut items: impl ExactSizeIterator<Item = T>,
    key: impl Fn(T) -> Result<K, Error>,
    value: impl Fn(T) -> Result<V, Error>,
) -> Result<HashMap<K, V, S>, Error> {
    let count = items.len() / 2;
    let pairs = (0..count).map_while(|_| items.next().zip(items.next()));
    let pairs = pairs.map(|(first, second)| Ok::<_, Error>((key(first)?, value(second)?)));
    let map = if count <= STAGED_PAIRS && size_of::<(K, V)>() <= STAGED_PAIR_SIZE {
        staged(pairs)?
    } else {
        let mut map = HashMap::with_capacity_and_hasher(count, S::default());
        for pair in pairs {
            let (key, value) = pair?;
            map.insert(key, value);
        }
        map
    };
    Some(map).filter(|map| map.len() == count).ok_or_else(repeated_key)
}

/// How many pairs, of what size at most, wait on the stack for their table.
const STAGED_PAIRS: usize = 128;
const STAGED_PAIR_SIZE: usize = 64;

/// Makes the pairs before their table. glibc merges its small free blocks when it is asked for a large
/// one, and the pairs could have reused them. That saves the benchmark's `hash` load 9% of its CPU.
#[inline(never)]
fn staged<K: Eq + Hash, V, S: BuildHasher + Default>(
    pairs: impl Iterator<Item = Result<(K, V), Error>>,
) -> Result<HashMap<K, V, S>, Error> {
    let mut stack = SmallVec::<[_; STAGED_PAIRS]>::new();
    for pair in pairs {
        stack.push(pair?);
    }
    Ok(stack.drain(..).collect())
}
