//! A segment's accounts, and the cleaner's ways of looking inside it.
//!
//! A segment goes from free to open, sealed, claimed and retired, and is then free under a new generation.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::sync::switch_point;
use super::{Pin, Record};

/// Each segment notes which records lie under this many evenly spaced points: a sample weighted by size.
pub const MARKS: usize = 16;

const FREE: u32 = 0;
const OPEN: u32 = 1;
const SEALED: u32 = 2;
const CLAIMED: u32 = 3;
const NEVER: u32 = u32::MAX;

/// All zeros is a free segment.
#[repr(align(64))]
pub struct Segment {
    /// The generation, then two bits of phase.
    state: AtomicU32,
    lane: AtomicU32,
    /// Written by whoever holds the segment open, after the records that it covers.
    used: AtomicU32,
    dead: AtomicU32,
    /// The unused tail of a segment that was sealed early. A full one's tail would come back after any compaction.
    spare: AtomicU32,
    /// The `Geometry::owner_bit` of every owner that has written to it.
    owners: AtomicU32,
    /// The Unix second from which a search for expired items is worthwhile.
    reap_at: AtomicU32,
    marks_set: AtomicU32,
    /// Offsets, in words.
    marks: [AtomicU16; MARKS],
}

/// One use of a segment, from its opening to its retirement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentId {
    pub index: usize,
    generation: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct SegmentInfo {
    pub id: SegmentId,
    pub lane: usize,
    pub in_use: bool,
    pub sealed: bool,
    pub live_bytes: usize,
    /// What compacting it would gain: dead records, and a tail that was left unused.
    pub garbage_bytes: usize,
    pub owners: u32,
    pub reap_at: u32,
}

impl Segment {
    pub fn open(&self, lane: usize) {
        self.lane.store(lane as u32, Relaxed);
        self.used.store(0, Relaxed);
        self.dead.store(0, Relaxed);
        self.spare.store(0, Relaxed);
        self.owners.store(0, Relaxed);
        self.reap_at.store(NEVER, Relaxed);
        self.marks_set.store(0, Relaxed);
        self.state.fetch_add(OPEN, Release);
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.load(Acquire) as usize
    }

    /// Publishes a record that has been written at the end.
    #[inline]
    pub fn extend(&self, offset: usize, bytes: usize, segment_bytes: usize, owner_bit: u32) {
        self.owners
            .store(self.owners.load(Relaxed) | owner_bit, Relaxed);
        let mut marks = self.marks_set.load(Relaxed) as usize;
        while marks < MARKS && (2 * marks + 1) * segment_bytes < 2 * MARKS * (offset + bytes) {
            self.marks[marks].store((offset / 8) as u16, Relaxed);
            marks += 1;
        }
        self.marks_set.store(marks as u32, Release);
        self.used.store((offset + bytes) as u32, Release);
    }

    pub fn seal(&self, index: usize, spare: usize) -> SegmentId {
        self.spare.store(spare as u32, Relaxed);
        SegmentId {
            index,
            generation: self.state.fetch_add(SEALED - OPEN, Release) >> 2,
        }
    }

    pub fn is(&self, id: SegmentId) -> bool {
        let state = self.state.load(Acquire);
        state >> 2 == id.generation && state & 3 != FREE
    }

    #[inline]
    pub fn count_dead(&self, bytes: usize) {
        self.dead.fetch_add(bytes as u32, Release);
    }

    #[inline]
    pub fn reap_by(&self, second: u32) {
        if self.reap_at.load(Relaxed) > second {
            self.reap_at.fetch_min(second, AcqRel);
        }
    }

    #[inline]
    pub fn info(&self, index: usize) -> SegmentInfo {
        let state = self.state.load(Acquire);
        let dead = self.dead.load(Acquire) as usize;
        SegmentInfo {
            id: SegmentId {
                index,
                generation: state >> 2,
            },
            lane: self.lane.load(Relaxed) as usize,
            in_use: state & 3 != FREE,
            sealed: state & 3 == SEALED,
            live_bytes: self.used().saturating_sub(dead),
            garbage_bytes: dead + self.spare.load(Relaxed) as usize,
            owners: self.owners.load(Relaxed),
            reap_at: self.reap_at.load(Relaxed),
        }
    }
}

/// The sole right to empty a sealed segment. Dropping it retires the segment if all in it is dead.
pub struct Claim<'p> {
    pin: &'p Pin<'p>,
    pub id: SegmentId,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let store = self.pin.store;
        let segment = store.log.segment(self.id.index);
        if segment.dead.load(Acquire) as usize == segment.used() {
            // From CLAIMED this carries into the generation and leaves FREE.
            segment.state.fetch_add(1, AcqRel);
            switch_point();
            store.log.retire(self.id.index, store.epochs.retire());
        } else {
            segment.state.fetch_sub(CLAIMED - SEALED, Release);
        }
    }
}

impl Pin<'_> {
    pub fn claim(&self, id: SegmentId) -> Option<Claim<'_>> {
        let (state, base) = (&self.store.log.segment(id.index).state, id.generation << 2);
        state
            .compare_exchange(base | SEALED, base | CLAIMED, AcqRel, Relaxed)
            .ok()
            .map(|_| Claim { pin: self, id })
    }

    /// The live records of a segment, or none if it has been retired.
    pub fn records(&self, id: SegmentId) -> impl Iterator<Item = Record<'_>> {
        let log = &self.store.log;
        let segment = log.segment(id.index);
        let (mut offset, end) = (0, if segment.is(id) { segment.used() } else { 0 });
        let next = move || {
            (offset < end).then(|| {
                // SAFETY: the segment was in use during this pin, and whole records lie end to end up to `used`.
                let record = unsafe { Record::at(log, log.geometry.position(id.index, offset)) };
                log.prefetch_ahead(record.position());
                offset += record.size();
                record
            })
        };
        std::iter::from_fn(next).filter(|record| !record.is_dead())
    }

    fn mark_positions(&self, id: SegmentId, sparse: bool) -> impl Iterator<Item = u64> {
        let log = &self.store.log;
        let segment = log.segment(id.index);
        let set = if segment.is(id) {
            segment.marks_set.load(Acquire) as usize
        } else {
            0
        };
        let position = move |mark: &AtomicU16| {
            log.geometry
                .position(id.index, usize::from(mark.load(Relaxed)) * 8)
        };
        segment.marks[..set]
            .iter()
            .skip(usize::from(sparse))
            .step_by(if sparse { 3 } else { 1 })
            .map(position)
    }

    pub fn prefetch_sample(&self, id: SegmentId, sparse: bool) {
        self.mark_positions(id, sparse)
            .for_each(|position| self.store.log.prefetch_header(position));
    }

    /// The live records under a segment's marks, or under every third. A long record may come several times in a row.
    pub fn sample(&self, id: SegmentId, sparse: bool) -> impl Iterator<Item = Record<'_>> {
        // SAFETY: the segment was in use during this pin, and a mark is set only after its record is whole.
        let record = |position: u64| unsafe { Record::at(&self.store.log, position) };
        self.mark_positions(id, sparse)
            .map(record)
            .filter(|record| !record.is_dead())
    }

    /// Clears a segment's `reap_at`, before a search that will set it again.
    pub fn begin_reaping(&self, id: SegmentId) {
        let segment = self.store.log.segment(id.index);
        if segment.is(id) {
            segment.reap_at.swap(NEVER, AcqRel);
        }
    }
}
