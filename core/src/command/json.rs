//! Values stored as JSON.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::error::Category;

use super::arg::Sealed;
use super::{Arg, Command, FromValue, ToArg, ToArgs};
use crate::{Error, Value};

/// Sends a serde type as compact JSON, or reads one back: `set(key, Json(&user))`,
/// `get::<Json<User>>(key)`.
///
/// The server sees an ordinary string, so it needs no module. The text is what `serde_json` writes,
/// which has `null` for a float that is not finite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Json<T>(pub T);

impl<T: Serialize> ToArg for Json<T> {
    fn to_arg(&self) -> Arg<'_> {
        match serde_json::to_vec(&self.0) {
            Ok(text) => text.into_arg(),
            Err(error) => Arg::invalid(format_args!("it cannot be written as JSON: {error}")),
        }
    }
}

impl<T: Serialize> ToArgs for Json<T> {
    fn append_all(self, command: &mut Command, _: Sealed) {
        self.append_to(command);
    }
}

impl<T: Serialize> ToArgs for &Json<T> {
    fn append_all(self, command: &mut Command, _: Sealed) {
        self.append_to(command);
    }
}

impl<T: DeserializeOwned> FromValue for Json<T> {
    const SCALAR: bool = true;

    fn from_value(value: Value) -> Result<Self, Error> {
        let text = Bytes::from_value(value)?;
        serde_json::from_slice(&text)
            .map(Self)
            .map_err(|e| unreadable(&e, core::any::type_name::<T>()))
    }
}

#[cold]
fn unreadable(error: &serde_json::Error, wanted: &str) -> Error {
    let message = alloc::format!("{error}");
    // Most of serde's complaints about data quote it. These name only the type's own fields.
    let is_discreet =
        message.starts_with("missing field") || message.starts_with("duplicate field");
    match error.classify() {
        Category::Data if is_discreet => {
            Error::conversion(format_args!("the JSON does not fit `{wanted}`: {message}"))
        }
        Category::Data => Error::conversion(format_args!(
            "the JSON does not fit `{wanted}` at line {} column {}; ask for a `String` to see it",
            error.line(),
            error.column(),
        )),
        _ => Error::conversion(format_args!(
            "the string is not JSON: {message}; ask for a `String` or `Bytes`"
        )),
    }
}
