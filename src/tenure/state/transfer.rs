//! How items that come from disk get into the cache.

use tenure_engine::cache::{Refusal, Session};
use tenure_engine::driver::Inline;
use tenure_engine::time::Now;

/// Runs writes that are not a client's, waiting for the cleaner as need be.
pub trait Transfer {
    /// Repeats `write` while it has to wait for room. Says whether the item was stored.
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool;
}

/// For simulations and tests, where the engine cleans on the caller's thread.
impl Transfer for (&mut Inline, Now) {
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool {
        let (engine, now) = self;
        engine.request(*now, write).unwrap_or(false)
    }
}
