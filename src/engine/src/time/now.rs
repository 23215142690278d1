//! A moment.

use std::time::Duration;

const MICROS_PER_SECOND: u64 = 1_000_000;

/// A moment. The engine takes one as an argument, so that a simulation can be repeated exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Now {
    pub unix_micros: u64,
}

impl Now {
    /// Where virtual time starts: in September 2001.
    pub const SIMULATION_START: Self = Self {
        unix_micros: 1_000_000_000 * MICROS_PER_SECOND,
    };

    /// In Unix seconds, as an item's expiry is.
    #[inline]
    pub fn second(self) -> u32 {
        (self.unix_micros / MICROS_PER_SECOND) as u32
    }

    pub fn after(self, span: Duration) -> Self {
        Self {
            unix_micros: self.unix_micros.saturating_add(span.as_micros() as u64),
        }
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.unix_micros.saturating_sub(earlier.unix_micros))
    }
}
