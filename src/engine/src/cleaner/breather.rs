//! The points at which a step can let other threads run. A pass over a large segment takes most of
//! a millisecond, which is too long for a request on the same core to wait.

/// A loop over items offers a breather this often, which is about every 10 µs.
const ITEMS_PER_BREATHER: usize = 64;

/// Whoever drives the cleaner decides whether to pause.
pub trait Breather {
    /// Called with no shard locked.
    fn breathe(&self);
}

impl dyn Breather + '_ {
    /// For a loop, with the number of its item.
    #[inline]
    pub(super) fn breathe_at(&self, item: usize) {
        if item % ITEMS_PER_BREATHER == ITEMS_PER_BREATHER - 1 {
            self.breathe();
        }
    }
}

/// For a caller that has nobody to give way to.
pub struct NoBreather;

impl Breather for NoBreather {
    fn breathe(&self) {}
}
