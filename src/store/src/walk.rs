//! Looking through a segment's records, all of them or a sample, without the index.
//!
//! A [`SegmentId`] may be older than the pin, so each walk first checks that it still matches. If
//! it does, the segment can only be retired during this pin or later, and is not reused under it.
//!
//! An item's chunks lie elsewhere, but die after it. So those of an item that is found alive are
//! not reused under this pin either.

use smallvec::SmallVec;

use super::item::Item;
use super::log::SegmentId;
use super::pin::Pin;
use super::record::Record;

/// A sparse sample takes the middle one of each three marks.
const SPARSE_STEP: usize = 3;

/// How many of a segment's items a sample has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Density {
    /// All of them.
    Whole,
    /// Those under 16 evenly spaced marks.
    Full,
    /// Those under every third mark.
    Sparse,
}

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

    /// Some live items of a segment, each with the bytes of the log that it stands for.
    ///
    /// A larger item is more likely to lie under a mark, so each of those stands for an equal part
    /// of the segment's live bytes. A long one may come several times in a row.
    #[inline]
    pub fn sample(&self, id: SegmentId, density: Density) -> SmallVec<[(Item<'_>, f64); 16]> {
        if density == Density::Whole {
            let items = self.records(id).filter_map(|record| record.as_item());
            return items.map(|item| (item, item.log_bytes() as f64)).collect();
        }
        let mut sample = SmallVec::new();
        for position in self.marked_positions(id, density) {
            // SAFETY: the segment was in use during this pin, and a mark is set only after its
            // record is whole.
            let record = unsafe { Record::at(&self.store.log, position) };
            if !record.is_dead()
                && let Some(item) = self.item_of(record)
            {
                sample.push((item, 0.0));
            }
        }
        let weight = self.store.segment(id.index).live_bytes as f64 / sample.len() as f64;
        sample.iter_mut().for_each(|(_, own)| *own = weight);
        sample
    }

    /// Starts loading the headers that [`sample`](Self::sample) will look at.
    pub fn prefetch_sample(&self, id: SegmentId, density: Density) {
        for position in self.marked_positions(id, density) {
            self.store.log.prefetch_header(position);
        }
    }

    fn marked_positions(&self, id: SegmentId, density: Density) -> impl Iterator<Item = u64> {
        let log = &self.store.log;
        let step = if density == Density::Sparse {
            SPARSE_STEP
        } else {
            1
        };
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
