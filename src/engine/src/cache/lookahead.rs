//! Prefetches for the items that a loop is about to reach.

/// Prefetches that lie close together in the code wait for memory side by side, and others in turn.
const BURST: usize = 16;

/// Runs over the same items as the loop, one or two bursts ahead of it.
pub struct Lookahead<I>(pub I);

impl<I: Iterator> Lookahead<I> {
    /// Call for each item of the loop, with its number.
    #[inline]
    pub fn keep_ahead(&mut self, number: usize, prefetch: impl FnMut(I::Item)) {
        if number.is_multiple_of(BURST) {
            let count = if number == 0 { 2 * BURST } else { BURST };
            self.0.by_ref().take(count).for_each(prefetch);
        }
    }
}
