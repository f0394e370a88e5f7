//! What the families share in reading their replies.

use alloc::{string::String, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use crate::{Error, FromValue, Value};

/// A reply made of named fields, in whichever shape the protocol gives it.
pub(super) struct Fields(Vec<(Bytes, Value)>);

impl FromValue for Fields {
    fn from_value(value: Value) -> Result<Self, Error> {
        Vec::from_value(value).map(Self)
    }
}

impl Fields {
    /// The field called `name`. One that this server does not send reads as null.
    pub(super) fn take<T: FromValue>(&mut self, name: &str) -> Result<T, Error> {
        let field = self.0.iter_mut().find(|(key, _)| key == name);
        T::from_value(field.map(|(_, value)| core::mem::take(value)).unwrap_or_default())
            .map_err(|error| error.context(format_args!("field `{name}`")))
    }
}

/// A time in milliseconds. Servers' clocks can step back, so a negative one is zero.
pub(super) struct Millis(pub(super) Duration);

impl FromValue for Millis {
    fn from_value(value: Value) -> Result<Self, Error> {
        Ok(Self(Duration::from_millis(i64::from_value(value)?.try_into().unwrap_or(0))))
    }
}

/// A list, for the commands that say null where they mean an empty one.
pub(super) fn or_empty<T: FromValue>(value: Value) -> Result<Vec<T>, Error> {
    Option::from_value(value).map(Option::unwrap_or_default)
}

/// A list with one `T` for each element, even where `T` is a tuple or a byte.
pub(super) fn each<T: FromValue>(value: Value) -> Result<Vec<T>, Error> {
    Vec::<Value>::from_value(value)?.into_iter().map(T::from_value).collect()
}

/// A position, where a negative number says that there is none.
pub(super) fn position(value: Value) -> Result<Option<u64>, Error> {
    Ok(i64::from_value(value)?.try_into().ok())
}

/// A sum that the server worked out in a wider type than `f64`. The write has happened, so the
/// nearest double serves the caller better than an error.
pub(super) fn rounded(value: Value) -> Result<f64, Error> {
    String::from_value(value)?.parse().map_err(|_| unexpected("a number"))
}

/// The error for a reply that is not what the command is documented to give.
#[cold]
pub(super) fn unexpected(wanted: &str) -> Error {
    Error::conversion(format_args!("the reply is not {wanted}; `call` can read it as a `Value`"))
}
