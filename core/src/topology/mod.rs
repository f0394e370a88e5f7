//! Who owns a key.

mod ring;

pub use ring::*;
