//! The wall clock that expiry times refer to.

use std::time::Duration;

/// The time since 1970 at which every simulation begins: the start of 2025.
pub(crate) const EPOCH: Duration = Duration::from_secs(1_735_689_600);

/// The virtual time that an option such as `EX 10` or `PXAT 1735689600000` names. It is zero if that is
/// before the simulation began.
pub(super) fn moment(unit: &[u8], time: i64, now: Duration) -> Duration {
    let millis = if unit.starts_with(b"P") { time } else { time.saturating_mul(1000) };
    let span = Duration::from_millis(millis.max(0).unsigned_abs());
    if unit.ends_with(b"AT") { span.saturating_sub(EPOCH) } else { now + span }
}
