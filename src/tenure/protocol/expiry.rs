//! Times as clients write them, and as the cache keeps them.
//!
//! A client's *exptime* is 0 for never, seconds from now, a Unix time, or negative for at once. The
//! cache's own clock starts at the system's and then runs steadily. If the system's is corrected,
//! the two differ from then on, so a Unix time is converted on its way in and on its way out.

use super::exchange::Exchange;

/// The expiry of an item that does not expire.
pub const NEVER: u32 = 0;
/// The earliest expiry that there is.
const LONG_AGO: u32 = 1;

/// memcached takes an exptime of up to 30 days as seconds from now, and a larger one as Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 86_400;
/// Some clients send a negative exptime as an unsigned number of 32 bits, -1 as 4294967295. Such
/// numbers are also dates. Those from the year 2101 on are taken as negative, which reaches down
/// to minus five years.
const LEAST_WRAPPED_NEGATIVE: i64 = 4_133_980_800;
const MOST_WRAPPED_NEGATIVE: i64 = u32::MAX as i64;

impl Exchange<'_, '_, '_> {
    /// Turns an exptime into a second of the cache's clock.
    #[inline]
    pub(super) fn expiry(&self, exptime: i64) -> u32 {
        match exptime {
            0 => NEVER,
            ..0 | LEAST_WRAPPED_NEGATIVE..=MOST_WRAPPED_NEGATIVE => LONG_AGO,
            1..=MAX_RELATIVE_SECONDS => self.session.second + exptime as u32,
            _ => {
                let second = exptime.saturating_sub(self.host.clock_correction_seconds());
                second.clamp(LONG_AGO.into(), u32::MAX.into()) as u32
            }
        }
    }

    /// Turns a second of the cache's clock into Unix time.
    pub(super) fn unix_second(&self, second: u32) -> i64 {
        i64::from(second) + self.host.clock_correction_seconds()
    }
}
