//! What the decoder will not accept.

use core::fmt;

/// How large a reply may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub(super) depth: usize,
    pub(super) string: u64,
    pub(super) elements: u64,
    pub(super) reply: u64,
}

impl Limits {
    /// How deep aggregates may nest. The default is 128.
    ///
    /// More than 512 counts as 512, since dropping or printing a value recurses.
    #[must_use]
    pub fn depth(self, levels: usize) -> Self {
        Self { depth: levels.min(512), ..self }
    }

    /// How long one string may be. The default is 512 MiB, as in the servers.
    #[must_use]
    pub fn string_bytes(self, bytes: usize) -> Self {
        Self { string: bytes.min(isize::MAX as usize - 2) as u64, ..self }
    }

    /// How many elements a reply may have, over all its aggregates. The default is 2^27.
    #[must_use]
    pub fn elements(self, count: usize) -> Self {
        Self { elements: count as u64, ..self }
    }

    /// How long a whole reply may be on the wire. The default is 1 GiB.
    #[must_use]
    pub fn reply_bytes(self, bytes: usize) -> Self {
        Self { reply: bytes.min(isize::MAX as usize) as u64, ..self }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { depth: 128, string: 512 << 20, elements: 1 << 27, reply: 1 << 30 }
    }
}

/// Why bytes could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecodeError {
    /// A value starts with a byte that cannot start one there.
    UnexpectedByte(u8),
    /// The input holds what is described, which RESP does not allow.
    Malformed(&'static str),
    /// Beyond [`Limits::depth`].
    TooDeep,
    /// Beyond [`Limits::string_bytes`].
    StringTooLong,
    /// Beyond [`Limits::elements`].
    TooManyElements,
    /// Beyond [`Limits::reply_bytes`].
    ReplyTooLarge,
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, limit) = match self {
            Self::UnexpectedByte(byte) => {
                return write!(f, "malformed reply: a value starts with '{}'", byte.escape_ascii());
            }
            Self::Malformed(what) => return write!(f, "malformed reply: {what}"),
            Self::TooDeep => ("nests too deep", "depth"),
            Self::StringTooLong => ("has too long a string", "string_bytes"),
            Self::TooManyElements => ("has too many elements", "elements"),
            Self::ReplyTooLarge => ("is too large", "reply_bytes"),
        };
        write!(f, "the reply {what}; raise `Limits::{limit}` if it is genuine")
    }
}

impl core::error::Error for DecodeError {}
