//! One segment's phase and accounts. They lie in a table apart from its records, and outlast them.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

use crate::layout::offsets::WORD_BYTES;
use crate::system::Mapping;

/// Each segment notes which records lie under this many evenly spaced points, its *marks*. That
/// is a sample weighted by size, which can be read without walking the segment.
const MARKS: usize = 16;

// The phases, in order. A retired segment is `FREE` already: only the pool tells the two apart.
const FREE: u32 = 0;
const OPEN: u32 = 1;
const SEALED: u32 = 2;
const CLAIMED: u32 = 3;
const PHASE_BITS: u32 = 2;

/// For `reap_at`.
const NEVER: u32 = u32::MAX;

/// A generation, which counts the segment's uses, above a phase. Adding 1 gives the next phase,
/// and from `CLAIMED` it carries: the segment is `FREE`, in the next generation.
#[derive(Clone, Copy)]
struct State(u32);

impl State {
    #[inline]
    fn new(generation: u32, phase: u32) -> Self {
        Self((generation << PHASE_BITS) | phase)
    }

    #[inline]
    fn generation(self) -> u32 {
        self.0 >> PHASE_BITS
    }

    #[inline]
    fn phase(self) -> u32 {
        self.0 & ((1 << PHASE_BITS) - 1)
    }
}

/// One use of a segment, from its opening to its retirement. It may be kept without a pin, since
/// it does not match a later use of the same segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentId {
    pub index: usize,
    generation: u32,
}

/// A segment's accounts, read without a lock. They may be out of date at once.
#[derive(Clone, Copy, Debug)]
pub struct SegmentInfo {
    pub id: SegmentId,
    pub lane: usize,
    /// Open, sealed or claimed.
    pub in_use: bool,
    /// Sealed and not claimed.
    pub sealed: bool,
    pub live_bytes: usize,
    /// What compacting it would gain: dead records, and a tail that was left unused.
    pub garbage_bytes: usize,
    /// The `Geometry::owner_bit` of every owner that has written to it.
    pub owners: u32,
    /// The Unix second from which a search for expired items is worthwhile.
    pub reap_at: u32,
    /// How many segments clients had taken when it was opened, modulo 2^32.
    pub opened_at: u32,
    /// See `Store::set_note`.
    pub note: u8,
}

/// All zeros is a free segment. Unless a field says otherwise, only the writer that has the segment
/// open changes it, under the lock of its head.
#[repr(align(64))]
pub struct Segment {
    /// A [`State`], changed by the writer and then by the holder of a claim. Each change is a
    /// `Release`, so an `Acquire` load sees the accounts as they were when the phase began.
    state: AtomicU32,
    opened_at: AtomicU32,
    /// Whole records lie end to end up to this many bytes.
    used: AtomicU32,
    /// The bytes of dead records. Whoever kills a record adds to it.
    dead: AtomicU32,
    /// The unused tail of a segment that was sealed early. A full one's tail is not counted, since
    /// it would come back after any compaction.
    spare: AtomicU32,
    owners: AtomicU32,
    /// Anyone may bring it forward. The cleaner clears it before a search.
    reap_at: AtomicU32,
    lane: AtomicU8,
    /// Anyone may set it.
    note: AtomicU8,
    /// How many of `marks` are valid.
    marks_set: AtomicU8,
    /// The offset of the record under each mark, in words.
    marks: [AtomicU16; MARKS],
}

const _: () = assert!(size_of::<Segment>() == 64);

/// For the writer.
impl Segment {
    pub fn open(&self, lane: usize, opened_at: u32) {
        let lane = u8::try_from(lane).expect("there are at most 256 lanes");
        self.lane.store(lane, Relaxed);
        self.opened_at.store(opened_at, Relaxed);
        self.note.store(0, Relaxed);
        self.used.store(0, Relaxed);
        self.dead.store(0, Relaxed);
        self.spare.store(0, Relaxed);
        self.owners.store(0, Relaxed);
        self.reap_at.store(NEVER, Relaxed);
        self.marks_set.store(0, Relaxed);
        self.state.fetch_add(OPEN - FREE, Release);
    }

    /// Publishes a record of `bytes` that has been written at `offset`, the end of the used part.
    #[inline]
    pub fn extend(&self, offset: usize, bytes: usize, segment_bytes: usize, owner_bit: u32) {
        let end = offset + bytes;
        let owners = self.owners.load(Relaxed) | owner_bit;
        self.owners.store(owners, Relaxed);
        let mut marks_set = self.marks_set.load(Relaxed) as usize;
        while marks_set < MARKS && mark_lies_before(marks_set, end, segment_bytes) {
            self.marks[marks_set].store((offset / WORD_BYTES) as u16, Relaxed);
            marks_set += 1;
        }
        // These pair with the `Acquire` in `marked_offsets` and in `used`: whoever is led to the
        // record by either sees it whole.
        self.marks_set.store(marks_set as u8, Release);
        self.used.store(end as u32, Release);
    }

    pub fn seal(&self, index: usize, spare_bytes: usize) -> SegmentId {
        self.spare.store(spare_bytes as u32, Relaxed);
        let state = State(self.state.fetch_add(SEALED - OPEN, Release));
        SegmentId {
            index,
            generation: state.generation(),
        }
    }
}

/// Each mark is in the middle of one of [`MARKS`] equal parts of a segment.
#[inline]
fn mark_lies_before(mark: usize, offset: usize, segment_bytes: usize) -> bool {
    (2 * mark + 1) * segment_bytes < 2 * MARKS * offset
}

/// For a claim.
impl Segment {
    /// Fails unless this use of the segment is sealed, and nobody else has claimed it.
    pub fn try_claim(&self, id: SegmentId) -> bool {
        let sealed = State::new(id.generation, SEALED);
        let claimed = State::new(id.generation, CLAIMED);
        self.state
            .compare_exchange(sealed.0, claimed.0, AcqRel, Relaxed)
            .is_ok()
    }

    /// Makes a claimed segment sealed again.
    pub fn unclaim(&self) {
        self.state.fetch_sub(CLAIMED - SEALED, Release);
    }

    /// Ends this use of a claimed segment. No [`SegmentId`] matches it afterwards.
    pub fn end_generation(&self) {
        self.state.fetch_add(1, AcqRel);
    }

    pub fn is_all_dead(&self) -> bool {
        self.dead.load(Acquire) as usize == self.used()
    }
}

/// For anyone.
impl Segment {
    /// Whether the use that `id` names still goes on.
    pub fn is(&self, id: SegmentId) -> bool {
        let state = State(self.state.load(Acquire));
        state.generation() == id.generation && state.phase() != FREE
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.load(Acquire) as usize
    }

    /// The offsets in bytes of the records under every `step`th mark from `first` on. There are
    /// none if the use that `id` names has ended.
    pub fn marked_offsets(
        &self,
        id: SegmentId,
        first: usize,
        step: usize,
    ) -> impl Iterator<Item = usize> {
        let marks_set = if self.is(id) {
            self.marks_set.load(Acquire) as usize
        } else {
            0
        };
        let marks = self.marks[..marks_set].iter().skip(first).step_by(step);
        marks.map(|mark| usize::from(mark.load(Relaxed)) * WORD_BYTES)
    }

    #[inline]
    pub fn count_dead(&self, bytes: usize) {
        // Pairs with the `Acquire` in `is_all_dead` and in `info`: whoever finds the record counted
        // also finds it unlinked.
        self.dead.fetch_add(bytes as u32, Release);
    }

    /// Brings `reap_at` forward to `second`, unless it is that early already.
    #[inline]
    pub fn reap_by(&self, second: u32) {
        if self.reap_at.load(Relaxed) > second {
            // Pairs with `clear_reap_at`: a search that wipes out this time sees the expiry that
            // it was for.
            self.reap_at.fetch_min(second, AcqRel);
        }
    }

    #[inline]
    pub fn note(&self) -> u8 {
        self.note.load(Relaxed)
    }

    pub fn set_note(&self, note: u8) {
        self.note.store(note, Relaxed);
    }

    pub fn clear_reap_at(&self) {
        self.reap_at.swap(NEVER, AcqRel);
    }

    #[inline]
    pub fn info(&self, index: usize) -> SegmentInfo {
        let state = State(self.state.load(Acquire));
        let dead = self.dead.load(Acquire) as usize;
        SegmentInfo {
            id: SegmentId {
                index,
                generation: state.generation(),
            },
            lane: self.lane.load(Relaxed) as usize,
            in_use: state.phase() != FREE,
            sealed: state.phase() == SEALED,
            live_bytes: self.used().saturating_sub(dead),
            garbage_bytes: dead + self.spare.load(Relaxed) as usize,
            owners: self.owners.load(Relaxed),
            reap_at: self.reap_at.load(Relaxed),
            opened_at: self.opened_at.load(Relaxed),
            note: self.note(),
        }
    }
}

/// Every segment's accounts, in a mapping, so that those of unused segments take no memory.
pub struct SegmentTable {
    mapping: Mapping,
    length: usize,
}

impl SegmentTable {
    pub fn new(length: usize) -> io::Result<Self> {
        let mapping = Mapping::new(length * size_of::<Segment>())?;
        Ok(Self { mapping, length })
    }

    #[inline]
    pub fn get(&self, index: usize) -> &Segment {
        assert!(index < self.length);
        // SAFETY: the mapping is aligned and holds `length` segments. Their fields are all atomics,
        // which are valid when zeroed.
        unsafe { &*self.mapping.start().cast::<Segment>().add(index) }
    }
}
