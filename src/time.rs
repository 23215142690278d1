//! The time that the engine is handed: real in the server, virtual in a simulation.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Now {
    pub unix_micros: u64,
}

impl Now {
    /// Where virtual time starts.
    pub const SIMULATION_START: Self = Self {
        unix_micros: 1_000_000_000 * 1_000_000,
    };

    #[inline]
    pub fn second(self) -> u32 {
        (self.unix_micros / 1_000_000) as u32
    }

    pub fn after(self, span: Duration) -> Self {
        Self {
            unix_micros: self.unix_micros.saturating_add(span.as_micros() as u64),
        }
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.unix_micros.saturating_sub(earlier.unix_micros))
    }
}
