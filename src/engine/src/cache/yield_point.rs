//! The points at which a step can let other threads run. A pass over a large segment takes most of
//! a millisecond, which is too long for a request on the same core to wait.

/// A loop over items offers to yield this often, which is about every 10 µs.
const ITEMS_PER_OFFER: usize = 64;

/// Whoever drives the cleaner decides whether to pause.
pub trait YieldPoint {
    /// Called with no shard locked.
    fn offer(&self);
}

impl dyn YieldPoint + '_ {
    /// For a loop, with the number of its item.
    #[inline]
    pub(crate) fn offer_at(&self, item: usize) {
        if item % ITEMS_PER_OFFER == ITEMS_PER_OFFER - 1 {
            self.offer();
        }
    }
}

/// For a caller that has nobody to give way to.
pub struct NeverYield;

impl YieldPoint for NeverYield {
    fn offer(&self) {}
}
