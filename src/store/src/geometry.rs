//! The sizes of a store's parts, which are fixed when it is made.

use super::layout::offsets::{CHUNK_HEADER_BYTES, HEADER_BYTES, WORD_BYTES};

/// Small segments make eviction precise and cleaning passes short. So a log has about this many,
/// until they reach their largest size.
const USUAL_SEGMENTS: u64 = 2048;
/// A page, so that a free segment can be given back to the system.
const MIN_SEGMENT_BYTES: u64 = 4 << 10;
const MAX_SEGMENT_BYTES: u64 = 256 << 10;
/// Longer values are cut into chunks, so that the unused tail of a segment is about this small a
/// part of it.
const CHUNKS_PER_SEGMENT: usize = 16;
/// Each chunk costs a header and a position, however small the segments are.
const MIN_CHUNK_BYTES: usize = 512;

/// Free segments that only the cleaner may take: it needs somewhere to put survivors.
pub const CLEANER_SEGMENTS: usize = 2;
/// The cleaner may go this many segments past the highest limit, so that it never has to wait.
pub const OVERFLOW_SEGMENTS: usize = 64;

/// Open segments are partly empty, so there are only so many lanes that one in this many is open.
const SEGMENTS_PER_OPEN: usize = 32;
const MAX_LANES: usize = 256;

/// A shard of the index is locked and resized as a whole, so each covers little of the log.
const MEMORY_BYTES_PER_SHARD: u64 = 1 << 20;
const MAX_SHARDS: u64 = 16_384;

/// The counterparts of those, for a log whose size is a number of items.
mod by_items {
    pub const USUAL_SEGMENTS: u64 = 512;
    pub const MAX_ITEMS_PER_SEGMENT: u64 = 512;
    pub const ITEMS_PER_SHARD: u64 = 1 << 14;
    /// One for requests, and one for the cleaner.
    pub const WRITERS: usize = 2;
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Segments lie `1 << stride_bits` bytes apart, so that a shift finds a position's segment.
    pub(super) stride_bits: u32,
    pub segment_bytes: usize,
    chunk_bytes: usize,
    /// The address space, in segments. The limit that `memory` sets is lower.
    pub max_segments: usize,
    /// Partitions are spread over lanes, and a segment holds one lane, so that cleaning it calls
    /// few policies.
    pub lanes: usize,
    /// Each writer has a segment open in each lane that it writes to.
    pub writers: usize,
    /// Of the index.
    pub shards: usize,
}

/// Which open segment a record goes to.
#[derive(Clone, Copy)]
pub struct Route {
    pub writer: usize,
    pub lane: usize,
    /// See [`Geometry::owner_bit`].
    pub owner_bit: u32,
}

impl Geometry {
    /// A log of `memory` bytes, with the address space to grow to `max_memory`.
    pub fn for_memory(memory: u64, max_memory: u64, max_value: usize, writers: usize) -> Self {
        let segment_bytes = choose_segment_bytes(memory, max_value);
        let segments = (memory / segment_bytes as u64) as usize;
        let max_segments = (max_memory / segment_bytes as u64) as usize;
        let shards = (memory / MEMORY_BYTES_PER_SHARD).clamp(1, MAX_SHARDS) as usize;
        Self::new(segment_bytes, segments, max_segments, writers, shards)
    }

    /// A log for `items` records with `payload` bytes after the header. Also returns its length in
    /// segments.
    pub fn for_items(items: u64, payload: usize) -> (Self, usize) {
        let per_segment =
            (items / by_items::USUAL_SEGMENTS).clamp(1, by_items::MAX_ITEMS_PER_SEGMENT);
        let segment_bytes = per_segment as usize * (HEADER_BYTES + payload);
        let segments = (items / per_segment) as usize;
        let shards = (items / by_items::ITEMS_PER_SHARD).clamp(1, MAX_SHARDS) as usize;
        let geometry = Self::new(segment_bytes, segments, segments, by_items::WRITERS, shards);
        (geometry, segments)
    }

    pub(super) fn new(
        segment_bytes: usize,
        segments: usize,
        max_segments: usize,
        writers: usize,
        shards: usize,
    ) -> Self {
        let stride = segment_bytes.next_power_of_two();
        Self {
            stride_bits: stride.trailing_zeros(),
            segment_bytes,
            chunk_bytes: (stride / CHUNKS_PER_SEGMENT).max(MIN_CHUNK_BYTES),
            max_segments: max_segments + OVERFLOW_SEGMENTS,
            lanes: (segments / SEGMENTS_PER_OPEN / writers).clamp(1, MAX_LANES),
            writers,
            shards,
        }
    }

    /// Tells the owners in one lane apart, as far as 32 bits can, so that the cleaner can skip
    /// segments without them.
    #[inline]
    pub fn owner_bit(&self, owner: u16) -> u32 {
        let number_in_lane = u32::from(owner) / self.lanes as u32;
        1 << (number_in_lane % u32::BITS)
    }

    /// Neighbouring partitions get different lanes.
    #[inline]
    pub fn route(&self, writer: usize, owner: u16, class: u8) -> Route {
        let lane = (u32::from(owner) + u32::from(class)) % self.lanes as u32;
        Route {
            writer,
            lane: lane as usize,
            owner_bit: self.owner_bit(owner),
        }
    }

    /// The size of every chunk's record.
    #[inline]
    pub(super) fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    /// The bytes of value in every chunk.
    #[inline]
    pub fn chunk_payload(&self) -> usize {
        self.chunk_bytes() - CHUNK_HEADER_BYTES
    }

    /// A position counts words from the start of the log. `offset` is in bytes.
    #[inline]
    pub(super) fn position(&self, segment: usize, offset: usize) -> u64 {
        (((segment << self.stride_bits) + offset) / WORD_BYTES) as u64
    }

    #[inline]
    pub(super) fn segment_of(&self, position: u64) -> usize {
        (position >> (self.stride_bits - WORD_BYTES.trailing_zeros())) as usize
    }
}

fn choose_segment_bytes(memory: u64, max_value: usize) -> usize {
    let mut bytes = (memory / USUAL_SEGMENTS)
        .next_power_of_two()
        .clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES) as usize;
    // An item lists the positions of all its chunks, and that list must fit in half a segment.
    while chunk_list_bytes(max_value, bytes) > bytes / 2 {
        bytes *= 2;
    }
    assert!(
        bytes as u64 <= MAX_SEGMENT_BYTES,
        "the largest value is too large"
    );
    bytes
}

/// An upper bound, since it leaves out `MIN_CHUNK_BYTES`.
fn chunk_list_bytes(value_bytes: usize, segment_bytes: usize) -> usize {
    let payload = segment_bytes / CHUNKS_PER_SEGMENT - CHUNK_HEADER_BYTES;
    value_bytes / payload * WORD_BYTES
}
