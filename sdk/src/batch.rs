//! Many items at once, for a policy that is quicker that way.

use std::ops::Range;

use crate::item::Item;

/// The items of one call of [`Policy::rank_batch`](crate::Policy::rank_batch), numbered from 0.
pub trait Batch {
    /// How many items it has.
    fn rows(&self) -> usize;

    /// Shows `visit` each of these rows' items, with its number. Fields that it ignores cost
    /// nothing, so a policy can make one pass for each field that it needs.
    fn each(&mut self, rows: Range<usize>, visit: impl FnMut(usize, &Item));
}

/// One item is a batch too, so that `rank` can be written with `rank_batch`.
impl Batch for &Item<'_> {
    fn rows(&self) -> usize {
        1
    }

    fn each(&mut self, rows: Range<usize>, mut visit: impl FnMut(usize, &Item)) {
        if rows.contains(&0) {
            visit(0, self);
        }
    }
}
