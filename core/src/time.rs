//! Time as an argument.

use core::ops::{Add, Sub};
use core::time::Duration;

/// A point in time, measured from an origin that the driver picks.
///
/// The core never reads a clock. Arithmetic saturates, so an enormous timeout means "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The driver's origin.
    pub const ZERO: Self = Self(0);

    /// Where arithmetic saturates.
    pub(crate) const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        let nanos = span.as_secs().saturating_mul(1_000_000_000);
        Self(self.0.saturating_add(nanos).saturating_add(span.subsec_nanos().into()))
    }
}

impl Sub for Instant {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// The earliest of the moments that it has been set to, if any.
///
/// It is kept as one number, since every request sets or compares several.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timer(Instant);

impl Timer {
    pub(crate) fn at(at: Instant) -> Self {
        Self(at)
    }

    /// Makes it fire at `at`, unless it is due sooner.
    #[inline]
    pub(crate) fn set_by(&mut self, at: impl Into<Option<Instant>>) {
        self.0 = self.0.min(at.into().unwrap_or(Instant::NEVER));
    }

    /// Whichever is due first.
    #[inline]
    pub(crate) fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    #[inline]
    pub(crate) fn get(self) -> Option<Instant> {
        (self.0 != Instant::NEVER).then_some(self.0)
    }

    /// Clears it and returns `true`, if it is due.
    pub(crate) fn fire(&mut self, now: Instant) -> bool {
        let is_due = self.get().is_some_and(|at| at <= now);
        if is_due {
            *self = Self::default();
        }
        is_due
    }
}

impl Default for Timer {
    fn default() -> Self {
        Self(Instant::NEVER)
    }
}

/// The earliest of those that are set, and that will ever come.
#[inline]
pub(crate) fn earliest<const N: usize>(times: [Option<Instant>; N]) -> Option<Instant> {
    let mut timer = Timer::default();
    times.iter().for_each(|&at| timer.set_by(at));
    timer.get()
}

/// A random span between half of `span` and all of it, so that a fleet does not act in step.
pub(crate) fn jitter(span: Duration, entropy: u32) -> Duration {
    let half = span / 2;
    half + (half / 1024).saturating_mul(entropy % 1025)
}

/// `first`, doubled `times` times, up to `cap`.
pub(crate) fn doubled(first: Duration, times: u32, cap: Duration) -> Duration {
    first.saturating_mul(1 << times.min(20)).min(cap)
}

#[cfg(feature = "sim")]
impl Timer {
    /// Whether it stands for `deadline`: it fires by then, or is due already.
    pub(crate) fn covers(self, deadline: Instant, now: Instant) -> bool {
        self.0 <= deadline.max(now)
    }
}
