//! Looking through a segment's records, all of them or a sample, without the index.
//!
//! A [`SegmentId`] may be older than the pin, so each walk first checks that it still matches. If
//! it does, the segment can only be retired during this pin or later, and is not reused under it.
//!
//! An item's chunks lie elsewhere, but die after it. So those of an item that is found alive are
//! not reused under this pin either.

use super::log::SegmentId;
use super::pin::Pin;
use super::record::Record;

/// A sparse sample takes the middle one of each three marks.
const SPARSE_STEP: usize = 3;

impl Pin<'_> {
    /// The live records of a segment, or none if it has been retired.
    pub fn records(&self, id: SegmentId) -> impl Iterator<Item = Record<'_>> {
        let log = &self.store.log;
        let segment = log.segment(id.index);
        let end = if segment.is(id) { segment.used() } else { 0 };
        let mut offset = 0;
        let all_records = std::iter::from_fn(move || {
            if offset >= end {
                return None;
            }
            let position = log.geometry.position(id.index, offset);
            // SAFETY: the segment was in use during this pin, and whole records lie end to end up
            // to `used`.
            let record = unsafe { Record::at(log, position) };
            let bytes = record.size();
            log.prefetch_ahead(position, bytes);
            offset += bytes;
            Some(record)
        });
        all_records.filter(|record| !record.is_dead())
    }

    /// The live records under a segment's evenly spaced marks, or under every third if `sparse`. A
    /// long record may come several times in a row.
    pub fn sample(&self, id: SegmentId, sparse: bool) -> impl Iterator<Item = Record<'_>> {
        let marked_records = self.marked_positions(id, sparse).map(|position| {
            // SAFETY: the segment was in use during this pin, and a mark is set only after its
            // record is whole.
            unsafe { Record::at(&self.store.log, position) }
        });
        marked_records.filter(|record| !record.is_dead())
    }

    /// Starts loading the headers that [`sample`](Self::sample) will look at.
    pub fn prefetch_sample(&self, id: SegmentId, sparse: bool) {
        for position in self.marked_positions(id, sparse) {
            self.store.log.prefetch_header(position);
        }
    }

    fn marked_positions(&self, id: SegmentId, sparse: bool) -> impl Iterator<Item = u64> {
        let log = &self.store.log;
        let step = if sparse { SPARSE_STEP } else { 1 };
        let offsets = log.segment(id.index).marked_offsets(id, step / 2, step);
        offsets.map(move |offset| log.geometry.position(id.index, offset))
    }

    /// Clears a segment's `reap_at`, before a search for expired items that will set it again.
    pub fn begin_reaping(&self, id: SegmentId) {
        let segment = self.store.log.segment(id.index);
        if segment.is(id) {
            segment.clear_reap_at();
        }
    }
}
