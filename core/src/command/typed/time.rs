//! Times as arguments and as replies.

use alloc::vec::Vec;
use core::time::Duration;

use super::args::{Options, words};
use super::reply;
use crate::command::Convert;
use crate::{Arg, Command, Error, FromValue, ToArg, Value};

/// A moment on the server's clock. A `SystemTime` converts to one and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(Duration);

impl Timestamp {
    /// The moment that is `elapsed` after the start of 1970, UTC.
    pub const fn from_unix(elapsed: Duration) -> Self {
        Self(elapsed)
    }

    /// How long it is after the start of 1970, UTC.
    pub const fn to_unix(self) -> Duration {
        self.0
    }

    /// As an argument. Zero means "none" to some commands, and the next millisecond is as past.
    pub(super) fn millis(self) -> Arg<'static> {
        millis(self.0.max(Duration::from_millis(1)))
    }
}

/// A time before 1970 becomes the start of 1970.
#[cfg(feature = "std")]
impl From<std::time::SystemTime> for Timestamp {
    fn from(time: std::time::SystemTime) -> Self {
        Self(time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default())
    }
}

/// It fails for a moment that is beyond the range of this platform's `SystemTime`.
#[cfg(feature = "std")]
impl TryFrom<Timestamp> for std::time::SystemTime {
    type Error = Error;

    fn try_from(time: Timestamp) -> Result<Self, Error> {
        let time = std::time::UNIX_EPOCH.checked_add(time.0);
        time.ok_or_else(|| Error::conversion("the time is too far off for a `SystemTime`"))
    }
}

/// `time` in milliseconds, rounded up so that a short time never becomes none.
pub(super) fn millis(time: Duration) -> Arg<'static> {
    match i64::try_from(time.as_nanos().div_ceil(1_000_000)) {
        Ok(millis) => millis.into_arg(),
        Err(_) => Arg::invalid("the time is longer than a server can count"),
    }
}

/// `time` in seconds, rounded up.
pub(super) fn seconds(time: Duration) -> u64 {
    time.as_secs().saturating_add((time.subsec_nanos() > 0).into())
}

/// A time to live in milliseconds, for the commands that refuse zero or take it to mean for ever.
pub(super) fn lifetime(time: Duration) -> Arg<'static> {
    if time.is_zero() {
        Arg::invalid("a time to live must be more than zero")
    } else {
        millis(time)
    }
}

/// How long a blocking command may wait. A [`Duration`] converts to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Wait {
    /// At most this long. Zero is refused, since a server would take it to mean for ever.
    For(Duration),
    /// Until there is something to give.
    Forever,
}

impl From<Duration> for Wait {
    fn from(time: Duration) -> Self {
        Self::For(time)
    }
}

impl Wait {
    pub(super) fn millis(self) -> Arg<'static> {
        match self {
            Self::For(Duration::ZERO) => Arg::invalid(
                "a server takes a wait of zero to mean for ever; \
                 give a longer one or `Wait::Forever`, or use the command that does not block",
            ),
            Self::For(time) => millis(time),
            Self::Forever => 0.into_arg(),
        }
    }

    pub(super) fn seconds(self) -> Arg<'static> {
        match self {
            Self::For(time) if !time.is_zero() && time.as_millis() < i64::MAX as u128 => {
                let millis = time.as_nanos().div_ceil(1_000_000);
                // Some servers parse this as a float and round it down, which would turn one
                // millisecond into for ever. The last digit keeps it above the mark.
                alloc::format!("{}.{:03}1", millis / 1000, millis % 1000).into_arg()
            }
            // For ever, or invalid, in any unit.
            other => other.millis(),
        }
    }
}

/// When a key or a field is to expire. A [`Duration`], a [`Timestamp`] or a `SystemTime` converts
/// to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Expiry {
    /// After this long, which must be more than zero.
    In(Duration),
    /// At this moment.
    At(Timestamp),
    /// Never: any expiry that it had is removed.
    Never,
}

impl From<Duration> for Expiry {
    fn from(time: Duration) -> Self {
        Self::In(time)
    }
}

impl From<Timestamp> for Expiry {
    fn from(time: Timestamp) -> Self {
        Self::At(time)
    }
}

#[cfg(feature = "std")]
impl From<std::time::SystemTime> for Expiry {
    fn from(time: std::time::SystemTime) -> Self {
        Self::At(time.into())
    }
}

impl Options for Expiry {
    fn append(self, command: Command) -> Command {
        match self {
            Self::In(time) => command.arg("PX").arg(lifetime(time)),
            Self::At(time) => command.arg("PXAT").arg(time.millis()),
            Self::Never => command.arg("PERSIST"),
        }
    }
}

/// What a write of a new value does to the old one's expiry.
#[derive(Clone, Copy, Debug)]
pub(super) enum NewExpiry {
    Keep,
    Set(Expiry),
}

impl Options for NewExpiry {
    fn append(self, command: Command) -> Command {
        match self {
            Self::Keep => command.arg("KEEPTTL"),
            // That is what a write does unless told otherwise, and it has no word for it.
            Self::Set(Expiry::Never) => command,
            Self::Set(expiry) => command.with(expiry),
        }
    }
}

words! {
    /// When an expiry is to be changed. Having none counts as expiring later than any time.
    pub enum ExpireIf {
        /// Only if there is none yet (`NX`).
        Persistent = "NX",
        /// Only if there is one already (`XX`).
        Expiring = "XX",
        /// Only if the new one is later (`GT`).
        Later = "GT",
        /// Only if the new one is sooner (`LT`).
        Sooner = "LT",
    }
}

/// When a key or a field expires: as the time that is left, or as a [`Timestamp`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ttl<T = Duration> {
    /// It does not exist.
    Missing,
    /// It exists and does not expire.
    Persistent,
    /// It expires.
    Expires(T),
}

impl<T> Ttl<T> {
    /// The time, if it exists and expires.
    pub fn expires(self) -> Option<T> {
        match self {
            Self::Expires(time) => Some(time),
            Self::Missing | Self::Persistent => None,
        }
    }

    /// Reads a list, as the commands on a hash's fields give.
    pub(super) fn read_each(value: Value, read: Convert<Self>) -> Result<Vec<Self>, Error> {
        Vec::<Value>::from_value(value)?.into_iter().map(read).collect()
    }

    /// Reads milliseconds. There is no `FromValue`, which could be given seconds.
    fn read(value: Value, time: fn(Duration) -> T) -> Result<Self, Error> {
        match i64::from_value(value)? {
            -2 => Ok(Self::Missing),
            -1 => Ok(Self::Persistent),
            millis @ 0.. => Ok(Self::Expires(time(Duration::from_millis(millis.unsigned_abs())))),
            _ => Err(reply::unexpected("a time to live")),
        }
    }
}

impl Ttl {
    pub(super) fn left(value: Value) -> Result<Self, Error> {
        Self::read(value, |left| left)
    }
}

impl Ttl<Timestamp> {
    pub(super) fn moment(value: Value) -> Result<Self, Error> {
        Self::read(value, Timestamp)
    }
}
