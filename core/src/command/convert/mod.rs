//! Replies as Rust values.

mod collection;
#[cfg(feature = "std")]
mod hash_map;
mod scalar;
#[cfg(test)]
mod tests;

use alloc::vec::Vec;

pub(crate) use self::collection::keyed_lists;
use crate::resp::{Common, Flat};
use crate::{Error, Value};

/// A type that a reply can be read as.
///
/// | ask for | to read |
/// |---|---|
/// | `String`, `Bytes`, `Vec<u8>` | a string, or a number as its text |
/// | any integer, `f64`, `f32` | a number, or a string that spells one |
/// | `bool` | a boolean, 1 or 0, `OK` or null |
/// | `Option<T>` | null, or a `T` |
/// | tuples and arrays | a list of just that length |
/// | `Vec<T>`, `VecDeque<T>`, sets | a list |
/// | maps, `Vec<(K, V)>` | a map, a list of pairs, or keys and values in turn |
/// | `()` | anything but an error |
/// | [`Value`] | anything, as it came |
///
/// The result is the same under RESP2 and RESP3. A conversion that would lose data, such as 300 as
/// a `u8` or null as a `String`, is an error.
///
/// ```
/// use slotwise_core::{Error, FromValue, Value};
///
/// struct Celsius(f64);
///
/// impl FromValue for Celsius {
///     fn from_value(value: Value) -> Result<Self, Error> {
///         match f64::from_value(value)? {
///             degrees if degrees >= -273.15 => Ok(Self(degrees)),
///             _ => Err(Error::conversion("the temperature is below absolute zero")),
///         }
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "a reply cannot be read as `{Self}`",
    note = "owned text and bytes, numbers, `Option`s, tuples, collections and `Value` can be read",
    note = "wrap a serde type in `Json`, or in `Fields` if it is a hash, or implement `FromValue` for it"
)]
pub trait FromValue: Sized {
    /// Reads `value`.
    ///
    /// # Errors
    ///
    /// [`Error::conversion`] if it does not fit the type.
    fn from_value(value: Value) -> Result<Self, Error>;

    /// Whether `Self` is never read from a list. A list of such values can then be read from the
    /// pairs that RESP3 sends where RESP2 sends a flat array.
    #[doc(hidden)]
    const SCALAR: bool = false;

    /// Whether `Self` is `u8`, a list of which is a string.
    #[doc(hidden)]
    const BYTE: bool = false;

    /// Whether `Self` is read from a hash, so that one with no fields stands for none.
    #[doc(hidden)]
    const RECORD: bool = false;

    /// Reads a list of `Self`. Bytes and tuples have lists of their own shapes.
    #[doc(hidden)]
    fn list_from_value(value: Value) -> Result<Vec<Self>, Error> {
        collection::list(value)
    }

    /// Fast path of `from_value`, for a list or a map that is still as it came.
    #[doc(hidden)]
    fn from_flat(flat: Flat<'_>) -> Result<Self, Error> {
        Self::from_value(flat.to_value())
    }

    /// Fast path of `from_value`, for a string in such a list.
    #[doc(hidden)]
    #[inline]
    fn from_bulk(text: &[u8]) -> Result<Self, Error> {
        Self::from_value(Common::Bulk(text).to_value())
    }
}

impl FromValue for Value {
    #[inline]
    fn from_value(value: Value) -> Result<Self, Error> {
        Ok(value)
    }
}

impl FromValue for () {
    #[inline]
    fn from_value(value: Value) -> Result<Self, Error> {
        match value {
            Value::Simple(_) => Ok(()),
            other => first_error(&other).map_or(Ok(()), Err),
        }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    const SCALAR: bool = T::SCALAR;

    #[inline]
    fn from_value(value: Value) -> Result<Self, Error> {
        let mut bare = &value;
        while let Value::Attributed { value, .. } = bare {
            bare = value;
        }
        let is_missing = T::RECORD
            && (matches!(bare, Value::Map(pairs) if pairs.is_empty())
                || bare.as_slice().is_some_and(<[_]>::is_empty));
        // Looking without taking apart spares the usual reply a move.
        if bare.is_null() || is_missing { Ok(None) } else { T::from_value(value).map(Some) }
    }

    #[inline]
    fn from_bulk(text: &[u8]) -> Result<Self, Error> {
        T::from_bulk(text).map(Some)
    }
}

/// The first error anywhere in `value`. The decoder's depth limit bounds the recursion.
fn first_error(value: &Value) -> Option<Error> {
    match value {
        Value::Error(error) => Some(Error::server(error.clone())),
        Value::Attributed { value, .. } => first_error(value),
        Value::Map(pairs) => pairs.iter().flat_map(|(k, v)| [k, v]).find_map(first_error),
        other => other.as_slice()?.iter().find_map(first_error),
    }
}

/// The error for a `value` of the wrong kind. It never quotes the value, which may be a secret.
#[cold]
fn mismatch(value: &Value, wanted: &str) -> Error {
    if let Some(error) = first_error(value) {
        return error;
    }
    let remedy = match value {
        Value::Null => "an `Option`",
        Value::Int(_) | Value::BigNumber(_) => "an integer",
        Value::Double(_) => "an `f64`",
        Value::Bool(_) => "a `bool`",
        Value::Map(_) => "a map or a `Vec` of pairs",
        Value::Array(_) | Value::Set(_) | Value::Push(_) => "a `Vec` or a tuple",
        _ => "a `String` or `Bytes`",
    };
    let came = value.describe();
    Error::conversion(format_args!("cannot read {came} as {wanted}; ask for {remedy}"))
}
