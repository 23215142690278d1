//! Claiming a sealed segment, and retiring it once it has been emptied.

use super::log::SegmentId;
use super::pin::Pin;
use super::sync::switch_point;

/// The sole right to empty a sealed segment, so that several cleaners can run at once.
///
/// Dropping it retires the segment if all in it is dead, and leaves it sealed otherwise. No segment
/// is retired in any other way.
pub struct Claim<'p> {
    pin: &'p Pin<'p>,
    pub id: SegmentId,
}

impl Pin<'_> {
    /// Fails if the segment is still open, is claimed already, or has been retired.
    pub fn claim(&self, id: SegmentId) -> Option<Claim<'_>> {
        if !self.store.log.segment(id.index).try_claim(id) {
            return None;
        }
        Some(Claim { pin: self, id })
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let store = self.pin.store;
        let segment = store.log.segment(self.id.index);
        if !segment.is_all_dead() {
            segment.unclaim();
            return;
        }
        // No lookup leads to a dead record, and after this no walk enters the segment either.
        segment.end_generation();
        switch_point();
        // Only now is the epoch taken, so a pin of a later one has no way in.
        let epoch = store.epochs.retire();
        store.log.pool.retire(self.id.index, epoch);
    }
}
