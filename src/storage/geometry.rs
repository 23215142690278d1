//! The sizes of a store's parts.

use super::record::{CHUNK_HEADER_BYTES, HEADER_BYTES};

const MIN_SEGMENT_BYTES: u64 = 4 << 10;
const MAX_SEGMENT_BYTES: u64 = 256 << 10;
const CHUNKS_PER_SEGMENT: usize = 16;
/// Free segments that only the cleaner may take: it needs somewhere to put survivors.
pub const CLEANER_SEGMENTS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Segments lie `1 << stride_bits` apart.
    pub(super) stride_bits: u32,
    pub segment_bytes: usize,
    /// The address space, in segments. The limit that `memory` sets is lower.
    pub max_segments: usize,
    /// Partitions are spread over lanes, and a segment holds one lane, so that cleaning it calls few policies.
    pub lanes: usize,
    /// Each writer has a segment open in each lane that it writes to.
    pub writers: usize,
    pub shards: usize,
}

/// Which open segment a record goes to.
#[derive(Clone, Copy)]
pub struct Route {
    pub writer: usize,
    pub lane: usize,
    pub owner_bit: u32,
}

impl Geometry {
    /// Small segments make eviction precise and cleaning passes short, so there are about 2,048 until they are large.
    pub fn for_memory(memory: u64, max_memory: u64, max_value: usize, writers: usize) -> Self {
        let mut bytes = (memory / 2048)
            .next_power_of_two()
            .clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES) as usize;
        // The list of a value's chunks must fit in half a segment.
        while max_value / (bytes / CHUNKS_PER_SEGMENT - CHUNK_HEADER_BYTES) * 8 > bytes / 2 {
            bytes *= 2;
        }
        assert!(
            bytes as u64 <= MAX_SEGMENT_BYTES,
            "the largest value is too large"
        );
        let shards = (memory >> 20).clamp(1, 16_384) as usize;
        Self::new(
            bytes,
            (memory / bytes as u64) as usize,
            (max_memory / bytes as u64) as usize,
            writers,
            shards,
        )
    }

    /// A log for `items` records with `payload` bytes after the header. Also returns its length in segments.
    pub fn for_items(items: u64, payload: usize) -> (Self, usize) {
        let per_segment = (items / 512).clamp(1, 512);
        let segments = (items / per_segment) as usize;
        let shards = (items >> 14).clamp(1, 16_384) as usize;
        (
            Self::new(
                per_segment as usize * (HEADER_BYTES + payload),
                segments,
                segments,
                2,
                shards,
            ),
            segments,
        )
    }

    pub(super) fn new(
        bytes: usize,
        segments: usize,
        max_segments: usize,
        writers: usize,
        shards: usize,
    ) -> Self {
        Self {
            stride_bits: bytes.next_power_of_two().trailing_zeros(),
            segment_bytes: bytes,
            // The cleaner may go a little past the limit, so that it never has to wait.
            max_segments: max_segments + 64,
            // At most one segment in 32 is open.
            lanes: (segments / 32 / writers).clamp(1, 256),
            writers,
            shards,
        }
    }

    /// Tells the owners in one lane apart, as far as 32 bits can, so that the cleaner can skip segments without them.
    #[inline]
    pub fn owner_bit(&self, owner: u16) -> u32 {
        1 << (u32::from(owner) / self.lanes as u32 % 32)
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

    /// The size of a chunk record. Longer values are cut into chunks, so that the tail of a segment wastes little.
    #[inline]
    pub(super) fn chunk_bytes(&self) -> usize {
        ((1 << self.stride_bits) / CHUNKS_PER_SEGMENT).max(512)
    }

    #[inline]
    pub(super) fn chunk_payload(&self) -> usize {
        self.chunk_bytes() - CHUNK_HEADER_BYTES
    }

    /// Positions count 8-byte words from the start of the log.
    #[inline]
    pub(super) fn position(&self, segment: usize, offset: usize) -> u64 {
        (((segment << self.stride_bits) + offset) / 8) as u64
    }

    #[inline]
    pub(super) fn segment_of(&self, position: u64) -> usize {
        (position >> (self.stride_bits - 3)) as usize
    }
}
