//! Lists, tuples, sets and maps.
//!
//! Pairs come in three shapes: a map, a list of two-element lists, and a flat list. Which one
//! depends on the command and the protocol, so all are flattened first and then read alike.

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::{self, Vec};
#[cfg(feature = "std")]
use core::hash::{BuildHasher, Hash};
#[cfg(feature = "std")]
use std::collections::HashSet;

use super::{FromValue, first_error, mismatch};
use crate::resp::{Common, Flat};
use crate::{Error, Value};

/// The elements of a list, or a map's keys and values in turn.
fn elements(value: Value, wanted: &str) -> Result<Vec<Value>, Error> {
    match value {
        Value::Array(items) | Value::Set(items) | Value::Push(items) => Ok(items),
        Value::Map(pairs) => {
            Ok(Vec::from_iter(pairs.into_iter().map(<[Value; 2]>::from)).into_flattened())
        }
        Value::Attributed { value, .. } => elements(*value, wanted),
        other => Err(mismatch(&other, wanted)),
    }
}

/// Whether each of `items` is a name and its value, as RESP3 sends a member and its score.
fn are_pairs(items: &[Value]) -> bool {
    items.iter().all(|item| matches!(item.as_slice(), Some([name, _]) if name.as_bytes().is_some()))
}

/// The elements of each of `rows`, which are lists, one row after another.
fn flatten(rows: Vec<Value>) -> Vec<Value> {
    rows.into_iter().flat_map(|row| elements(row, "").unwrap_or_default()).collect()
}

pub(super) fn list<T: FromValue>(value: Value) -> Result<Vec<T>, Error> {
    let mut items = elements(value, "a list")?;
    if T::SCALAR && are_pairs(&items) {
        items = flatten(items);
    }
    items.into_iter().map(T::from_value).collect()
}

/// The elements of a list that must have `len` of them.
fn exactly(value: Value, len: usize) -> Result<Vec<Value>, Error> {
    match elements(value, "a tuple or an array")? {
        items if items.len() == len => Ok(items),
        items if items.len() * 2 == len && are_pairs(&items) => Ok(flatten(items)),
        items => {
            Err(items.iter().find_map(first_error).unwrap_or_else(|| wrong_len(items.len(), len)))
        }
    }
}

fn wrong_len(came: usize, wanted: usize) -> Error {
    Error::conversion(format_args!(
        "the reply has length {came} where {wanted} was asked for; ask for a `Vec`"
    ))
}

/// The elements of a list of groups of `width`, one group after another.
pub(super) fn groups(value: Value, width: usize) -> Result<Vec<Value>, Error> {
    let is_map = matches!(value, Value::Map(_));
    let items = elements(value, "a map or a list of tuples")?;
    let is_row =
        |item: &Value| item.as_slice().is_some() || matches!(item, Value::Map(_) | Value::Error(_));
    if !is_map && items.iter().all(is_row) {
        let mut flat = Vec::new();
        for row in items {
            flat.append(&mut exactly(row, width)?);
        }
        return Ok(flat);
    }
    match items.len() {
        len if len % width == 0 => Ok(items),
        len => Err(items.iter().find_map(first_error).unwrap_or_else(|| {
            Error::conversion(format_args!(
                "a list of length {len} does not divide into groups of {width}; \
                 ask for a `Vec` of single values"
            ))
        })),
    }
}

fn next<T: FromValue>(items: &mut vec::IntoIter<Value>) -> Result<T, Error> {
    T::from_value(items.next().unwrap_or_default())
}

macro_rules! tuples {
    ($($len:literal: $($field:ident)*;)*) => {$(
        impl<$($field: FromValue),*> FromValue for ($($field,)*) {
            fn from_value(value: Value) -> Result<Self, Error> {
                let mut items = exactly(value, $len)?.into_iter();
                Ok(($(next::<$field>(&mut items)?,)*))
            }

            fn list_from_value(value: Value) -> Result<Vec<Self>, Error> {
                let mut items = groups(value, $len)?.into_iter();
                let mut list = Vec::with_capacity(items.len() / $len);
                while items.len() > 0 {
                    list.push(($(next::<$field>(&mut items)?,)*));
                }
                Ok(list)
            }
        }
    )*};
}
tuples! {
    1: A;
    2: A B;
    3: A B C;
    4: A B C D;
    5: A B C D E;
    6: A B C D E F;
    7: A B C D E F G;
    8: A B C D E F G H;
    9: A B C D E F G H I;
    10: A B C D E F G H I J;
    11: A B C D E F G H I J K;
    12: A B C D E F G H I J K L;
}

impl<T: FromValue> FromValue for Vec<T> {
    const SCALAR: bool = T::BYTE;

    #[inline]
    fn from_value(value: Value) -> Result<Self, Error> {
        T::list_from_value(value)
    }

    fn from_flat(flat: Flat<'_>) -> Result<Self, Error> {
        if !T::SCALAR || T::BYTE {
            return Self::from_value(flat.to_value());
        }
        let elements = flat.elements();
        let mut list = Self::with_capacity(elements.len());
        for item in elements {
            list.push(element(item)?);
        }
        Ok(list)
    }
}

#[inline]
pub(super) fn element<T: FromValue>(element: Common<'_>) -> Result<T, Error> {
    match element {
        Common::Bulk(text) => T::from_bulk(text),
        other => T::from_value(other.to_value()),
    }
}

impl<T: FromValue, const N: usize> FromValue for [T; N] {
    fn from_value(value: Value) -> Result<Self, Error> {
        Self::try_from(T::list_from_value(value)?).map_err(|items| wrong_len(items.len(), N))
    }
}

impl<T: FromValue> FromValue for VecDeque<T> {
    fn from_value(value: Value) -> Result<Self, Error> {
        T::list_from_value(value).map(Self::from)
    }
}

/// The members of a set. A string is not a set of bytes, so this starts from a list.
fn members<T: FromValue>(value: Value) -> Result<Vec<T>, Error> {
    T::list_from_value(Value::Array(elements(value, "a set")?))
}

impl<T: FromValue + Ord> FromValue for BTreeSet<T> {
    fn from_value(value: Value) -> Result<Self, Error> {
        members(value).map(Self::from_iter)
    }
}

#[cfg(feature = "std")]
impl<T: FromValue + Eq + Hash, S: BuildHasher + Default> FromValue for HashSet<T, S> {
    fn from_value(value: Value) -> Result<Self, Error> {
        members(value).map(Self::from_iter)
    }
}

pub(super) fn repeated_key() -> Error {
    Error::conversion("a key comes twice, so a map would lose a value; ask for a `Vec` of pairs")
}

impl<K: FromValue + Ord, V: FromValue> FromValue for BTreeMap<K, V> {
    fn from_value(value: Value) -> Result<Self, Error> {
        let pairs = <(K, V)>::list_from_value(value)?;
        let count = pairs.len();
        Some(Self::from_iter(pairs)).filter(|map| map.len() == count).ok_or_else(repeated_key)
    }
}

/// RESP3 has a map of lists where RESP2 has lists that start with their key.
pub(crate) fn keyed_lists(value: Value) -> Result<Vec<(bytes::Bytes, Vec<Value>)>, Error> {
    let split = |mut parts: Vec<Value>| match parts.is_empty() {
        true => Err(wrong_len(0, 1)),
        false => Ok((bytes::Bytes::from_value(parts.remove(0))?, parts)),
    };
    match value {
        Value::Map(_) => Vec::from_value(value),
        lists => Vec::from_value(lists)?.into_iter().map(split).collect(),
    }
}
