//! An item's header as plain values, and the encoding of new records into bytes.

use super::geometry::Geometry;
use super::layout::offsets::{
    CHUNK_HASH_AT, CHUNK_HEADER_BYTES, HALF_WORD_BYTES, HEADER_BYTES, WORD_BYTES,
};
use super::layout::shape::{self, MAX_INLINE_BYTES, MAX_KEY_BYTES, MAX_OWNERS, Shape};
use super::layout::usage::{History, Usage};

/// All of an item but its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Which of its tenant's partitions the item is in.
    pub class: u8,
    pub client_flags: u32,
    /// In Unix seconds; 0 for never.
    pub expires: u32,
    /// A CAS value that a client chose, in place of the write tick.
    pub cas: Option<u64>,
    /// What a miss costs, in microseconds; 0 if unknown.
    pub cost: u32,
    /// A client has marked the value as out of date.
    pub stale: bool,
    /// Some client has been told that it should refresh the value.
    pub won: bool,
    /// The key entered the cache just after a read that missed it, and not ahead of any read.
    pub refill: bool,
    /// The stored bytes are not the value itself. What they are is the caller's business.
    pub compressed: bool,
    pub history: History,
    /// The eviction policy's own note on the item.
    pub state: u32,
    /// Which of the tenant's policies wrote `state`, modulo 16.
    pub generation: u8,
}

/// The records that an item is stored as.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    /// The size of the item's own record.
    pub record_bytes: usize,
    /// Every chunk is full. The rest of the value is inline.
    pub chunks: usize,
}

impl Header {
    #[inline]
    pub(super) fn footprint(
        &self,
        geometry: &Geometry,
        key_bytes: usize,
        value_bytes: usize,
    ) -> Footprint {
        let payload = geometry.chunk_payload();
        // A short value skips the division.
        let chunks = if value_bytes < payload {
            0
        } else {
            value_bytes / payload
        };
        let inline_bytes = value_bytes - chunks * payload;
        let unpadded = HEADER_BYTES + self.optional_bytes(chunks) + key_bytes + inline_bytes;
        Footprint {
            record_bytes: unpadded.next_multiple_of(WORD_BYTES),
            chunks,
        }
    }

    #[inline]
    fn optional_bytes(&self, chunks: usize) -> usize {
        let cas = WORD_BYTES * usize::from(self.cas.is_some());
        let chunk_list = WORD_BYTES * (usize::from(chunks > 0) + chunks);
        let expiry = HALF_WORD_BYTES * usize::from(self.expires != 0);
        let client_flags = HALF_WORD_BYTES * usize::from(self.client_flags != 0);
        cas + chunk_list + expiry + client_flags
    }

    /// The bytes of log that such an item takes, chunks included.
    #[inline]
    pub fn log_bytes(&self, geometry: &Geometry, key_bytes: usize, value_bytes: usize) -> usize {
        let footprint = self.footprint(geometry, key_bytes, value_bytes);
        footprint.record_bytes + footprint.chunks * geometry.chunk_bytes()
    }

    /// Writes the item's record into exactly the space that [`footprint`](Self::footprint) gave.
    #[inline]
    pub(super) fn encode(
        &self,
        owner: u16,
        key: &[u8],
        chunk_positions: &[u64],
        inline: &[u8],
        mut out: &mut [u8],
    ) {
        let shape = self.shape(owner, key, chunk_positions, inline);
        let usage = Usage::new(&self.history, self.refill);
        let written_low = self.history.written as u32;

        let mut put = |bytes: &[u8]| {
            out.split_off_mut(..bytes.len())
                .expect("the layout's size")
                .copy_from_slice(bytes)
        };
        put(&shape.0.to_ne_bytes());
        put(&usage.0.to_ne_bytes());
        put(&written_low.to_ne_bytes());
        put(&self.state.to_ne_bytes());
        if let Some(cas) = self.cas {
            put(&cas.to_ne_bytes());
        }
        if !chunk_positions.is_empty() {
            put(&(chunk_positions.len() as u64).to_ne_bytes());
            for position in chunk_positions {
                put(&position.to_ne_bytes());
            }
        }
        if self.expires != 0 {
            put(&self.expires.to_ne_bytes());
        }
        if self.client_flags != 0 {
            put(&self.client_flags.to_ne_bytes());
        }
        put(key);
        put(inline);
    }

    #[inline]
    fn shape(&self, owner: u16, key: &[u8], chunk_positions: &[u64], inline: &[u8]) -> Shape {
        // Readers trust these fields for the record's bounds and owner, so none may be cut short.
        assert!(key.len() <= MAX_KEY_BYTES);
        assert!(inline.len() <= MAX_INLINE_BYTES);
        assert!(usize::from(owner) < MAX_OWNERS);
        let bit_if = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        Shape(
            shape::KEY_LENGTH.pack(key.len() as u64)
                | shape::INLINE_LENGTH.pack(inline.len() as u64)
                | shape::OWNER.pack(owner.into())
                | shape::CLASS.pack(self.class.into())
                | bit_if(!chunk_positions.is_empty(), shape::HAS_CHUNKS)
                | bit_if(self.cas.is_some(), shape::HAS_CAS)
                | bit_if(self.expires != 0, shape::HAS_EXPIRY)
                | bit_if(self.client_flags != 0, shape::HAS_CLIENT_FLAGS)
                | bit_if(self.stale, shape::STALE)
                | bit_if(self.won, shape::WON)
                | bit_if(self.compressed, shape::COMPRESSED)
                | shape::COST.pack(shape::COST_CODE.encode(self.cost.into()))
                | shape::GENERATION.pack(self.generation.into()),
        )
    }
}

/// Writes a chunk's record. `hash` is that of the item's key, by which the cleaner finds the item.
pub(super) fn encode_chunk(hash: u64, payload: &[u8], copy: fn(&mut [u8], &[u8]), out: &mut [u8]) {
    let shape = Shape::of_chunk(payload.len());
    out[..CHUNK_HASH_AT].copy_from_slice(&shape.0.to_ne_bytes());
    out[CHUNK_HASH_AT..CHUNK_HEADER_BYTES].copy_from_slice(&hash.to_ne_bytes());
    copy(&mut out[CHUNK_HEADER_BYTES..], payload);
}
