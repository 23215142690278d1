//! The log: one large mapping, cut into segments that are filled from front to back.
//!
//! ```text
//!            a writer        it is full,           the cleaner          all its records
//!            takes it        or closed early       picks it             are dead
//!    free ─────────▶ open ─────────────▶ sealed ◀──────────▶ claimed ─────────────▶ retired
//!      ▲                                                                               │
//!      └─────────────────────── every pin that could see it has gone ──────────────────┘
//! ```
//!
//! Read in this order:
//!
//! 1. `segment`: one segment's phase and accounts.
//! 2. `pool`: the free and the retired segments.
//! 3. `appender`: writing records into open segments.
//! 4. `lane`: the order in which sealed segments are offered to the cleaner. `subscription`: those
//!    that it wants to hear of at once.
//!
//! The log knows nothing of what is in a record. Lock order: a shard of the index, then a head,
//! then the pool or a lane.

mod appender;
mod lane;
mod pool;
mod segment;
mod subscription;

use crossbeam_utils::CachePadded;

pub use pool::Author;
pub use segment::{Segment, SegmentId, SegmentInfo};

use super::geometry::{Geometry, OVERFLOW_SEGMENTS};
use super::layout::offsets::WORD_BYTES;
use super::sync::Mutex;
use crate::system::{Mapping, prefetch};
use lane::{Lane, Placement};
use pool::Pool;
use segment::SegmentTable;
use subscription::Subscription;

const CACHE_LINE_WORDS: u64 = 8;
/// Enough for a small item. The processor follows a longer one by itself.
const PREFETCHED_LINES: u8 = 3;
/// 48 bytes into a record: past its header, and into its key.
const INTO_KEY_WORDS: u64 = 6;
/// How far in front of itself a walk through a segment prefetches: 2 KiB.
const LOOKAHEAD_WORDS: u64 = 256;
/// Of a longer record, a walk reads too little to repay loading all.
const MOST_LINES_AHEAD: usize = 8;

/// The index of a writer's open segment in one lane. Its lock is the right to append there.
type Head = Mutex<Option<usize>>;

pub struct Log {
    pub geometry: Geometry,
    /// The records of all segments.
    arena: Mapping,
    segments: SegmentTable,
    /// By writer, then by lane.
    heads: Box<[CachePadded<Head>]>,
    lanes: Box<[Mutex<Lane>]>,
    pub pool: Pool,
    pub subscription: Subscription,
}

impl Log {
    pub fn new(geometry: Geometry) -> std::io::Result<Self> {
        let arena = Mapping::new(geometry.max_segments << geometry.stride_bits)?;
        Ok(Self {
            arena,
            segments: SegmentTable::new(geometry.max_segments)?,
            heads: (0..geometry.writers * geometry.lanes)
                .map(|_| CachePadded::default())
                .collect(),
            lanes: (0..geometry.lanes).map(|_| Mutex::default()).collect(),
            pool: Pool::new(geometry.max_segments),
            subscription: Subscription::new(geometry.lanes),
            geometry,
        })
    }

    #[inline]
    pub fn segment(&self, index: usize) -> &Segment {
        self.segments.get(index)
    }

    /// Checks nothing: whoever uses the pointer answers for the position.
    #[inline]
    pub fn address(&self, position: u64) -> *mut u8 {
        let offset = position as usize * WORD_BYTES;
        self.arena.start().wrapping_add(offset)
    }

    /// The reverse of [`address`](Self::address).
    #[inline]
    pub fn position_of(&self, address: *const u8) -> u64 {
        ((address.addr() - self.arena.start().addr()) / WORD_BYTES) as u64
    }

    /// Starts loading a record's header and the start of its key.
    #[inline]
    pub fn prefetch_header(&self, position: u64) {
        prefetch(self.address(position));
        prefetch(self.address(position + INTO_KEY_WORDS));
    }

    /// Starts loading a record.
    #[inline]
    pub fn prefetch(&self, position: u64) {
        self.prefetch_lines(position, PREFETCHED_LINES);
    }

    #[inline]
    pub fn prefetch_lines(&self, position: u64, lines: u8) {
        for line in 0..u64::from(lines) {
            prefetch(self.address(position + line * CACHE_LINE_WORDS));
        }
    }

    /// Starts loading what a walk through a segment, or its writer, will soon reach. Call for each
    /// record, with its size.
    #[inline]
    pub fn prefetch_ahead(&self, position: u64, bytes: usize) {
        let lines = bytes.div_ceil(CACHE_LINE_WORDS as usize * WORD_BYTES);
        let lines = lines.min(MOST_LINES_AHEAD) as u8;
        self.prefetch_lines(position + LOOKAHEAD_WORDS, lines);
    }
}

/// Sealing segments, and offering them to the cleaner.
impl Log {
    /// Call under the lock of the head that had the segment open.
    fn seal(&self, index: usize, lane: usize, spare_bytes: usize, turn: Placement) {
        let mut lane = self.lanes[lane].lock();
        let id = self.segment(index).seal(index, spare_bytes);
        lane.add(id, turn, &self.segments);
        if matches!(turn, Placement::AfterNursery) {
            self.subscription
                .note_filled(&self.segment(index).info(index));
        }
    }

    /// Seals every open segment whose index is `from_segment` or more, however empty it is.
    pub fn seal_heads(&self, from_segment: usize) {
        for (number, head) in self.heads.iter().enumerate() {
            let mut head = head.lock();
            if let Some(index) = head.take_if(|index| *index >= from_segment) {
                let lane = number % self.geometry.lanes;
                let spare_bytes = self.geometry.segment_bytes - self.segment(index).used();
                self.seal(index, lane, spare_bytes, Placement::Next);
            }
        }
    }

    pub fn open_in_lane(&self, lane: usize) -> impl Iterator<Item = SegmentId> {
        let heads = self.heads[lane..].iter().step_by(self.geometry.lanes);
        heads.filter_map(|head| {
            let head = head.lock();
            head.map(|index| self.segment(index).info(index).id)
        })
    }

    pub fn next_in_lane(&self, lane: usize, owners: u32, count: usize, into: &mut Vec<SegmentId>) {
        let mut lane = self.lanes[lane].lock();
        lane.add_next(&self.segments, owners, count, into);
    }

    pub fn scattered_in_lane(
        &self,
        lane: usize,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        let mut lane = self.lanes[lane].lock();
        lane.add_scattered(&self.segments, owners, count, into);
    }
}

/// Freeing segments, and giving their pages back.
impl Log {
    /// Frees the segments that were retired before the epoch `oldest_pin`.
    pub fn reclaim(&self, oldest_pin: u64) {
        self.pool.reclaim(oldest_pin, |index| {
            // SAFETY: the pool passes only free segments, and holds its lock meanwhile.
            unsafe { self.discard(index) }
        });
    }

    pub fn set_limit(&self, limit: usize) {
        let limit = limit.min(self.geometry.max_segments - OVERFLOW_SEGMENTS);
        self.arena
            .prefer_huge_pages_within(limit << self.geometry.stride_bits);
        self.pool.set_limit(limit, |index| {
            // SAFETY: the pool passes only free segments, and holds its lock meanwhile.
            unsafe { self.discard(index) }
        });
    }

    /// Gives a segment's pages back to the system.
    ///
    /// # Safety
    ///
    /// The segment must be free, and the pool locked.
    unsafe fn discard(&self, index: usize) {
        let stride = 1 << self.geometry.stride_bits;
        // SAFETY: no pin can see a free segment, and no writer can take it from a locked pool.
        unsafe { self.arena.discard(index * stride, stride) };
    }
}
