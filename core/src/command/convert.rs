//! Replies as Rust values.

use crate::{Error, Value};

/// A type that a reply can be read as.
pub trait FromValue: Sized {
    /// Reads `value`.
    fn from_value(value: Value) -> Result<Self, Error>;
}

impl FromValue for Value {
    fn from_value(value: Value) -> Result<Self, Error> {
        Ok(value)
    }
}
