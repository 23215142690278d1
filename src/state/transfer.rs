//! How items that come from disk get into the cache.

use crate::cache::{Refusal, Session};
use crate::engine::Inline;
use crate::time::Now;

/// Runs writes that are not a client's, waiting for the cleaner as need be.
pub trait Transfer {
    /// Says whether the item was stored.
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool;
}

impl Transfer for (&mut Inline, Now) {
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool {
        self.0.request(self.1, write).unwrap_or(false)
    }
}
