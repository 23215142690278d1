//! A record's first word, which says what it is and where its other parts lie.
//!
//! ```text
//! lowest bit first
//! key length 8 | inline length 14 | owner 12 | class 4 | status bits 9 | cost 13 | generation 4
//! ```
//!
//! Only [`DEAD`], [`WON`] and the generation change once a record is written. So a record's size
//! and offsets come out the same whenever its shape is read.

use super::bit_field::BitField;
use super::minifloat::Minifloat;
use super::offsets::{HALF_WORD_BYTES, HEADER_BYTES, WORD_BYTES};

pub const KEY_LENGTH: BitField = BitField { at: 0, bits: 8 };
/// The bytes of value that are in this record itself.
pub const INLINE_LENGTH: BitField = BitField { at: 8, bits: 14 };
pub const OWNER: BitField = BitField { at: 22, bits: 12 };
pub const CLASS: BitField = BitField { at: 34, bits: 4 };

pub const COMPRESSED: u64 = 1 << 38;
/// Nothing points to the record any more.
pub const DEAD: u64 = 1 << 39;
pub const IS_CHUNK: u64 = 1 << 40;
pub const HAS_CHUNKS: u64 = 1 << 41;
pub const HAS_CAS: u64 = 1 << 42;
pub const HAS_EXPIRY: u64 = 1 << 43;
pub const HAS_CLIENT_FLAGS: u64 = 1 << 44;
pub const STALE: u64 = 1 << 45;
pub const WON: u64 = 1 << 46;

pub const COST: BitField = BitField { at: 47, bits: 13 };
pub const GENERATION: BitField = BitField { at: 60, bits: 4 };

/// Exact below 512 microseconds, then to one part in 256.
pub const COST_CODE: Minifloat = Minifloat {
    bits: COST.bits,
    mantissa_bits: 8,
};

/// memcached's limit.
pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_INLINE_BYTES: usize = INLINE_LENGTH.max_value() as usize;
pub const MAX_OWNERS: usize = 1 << OWNER.bits;

#[derive(Clone, Copy)]
pub struct Shape(pub u64);

impl Shape {
    #[inline]
    pub fn of_chunk(payload_bytes: usize) -> Self {
        Self(IS_CHUNK | INLINE_LENGTH.pack(payload_bytes as u64))
    }

    #[inline]
    pub fn has(self, status_bit: u64) -> bool {
        (self.0 & status_bit) != 0
    }

    #[inline]
    pub fn key_length(self) -> usize {
        KEY_LENGTH.get(self.0) as usize
    }

    #[inline]
    pub fn inline_length(self) -> usize {
        INLINE_LENGTH.get(self.0) as usize
    }

    #[inline]
    pub fn owner(self) -> u16 {
        OWNER.get(self.0) as u16
    }

    #[inline]
    pub fn class(self) -> u8 {
        CLASS.get(self.0) as u8
    }

    #[inline]
    pub fn cost(self) -> u32 {
        COST_CODE.decode(COST.get(self.0)) as u32
    }

    #[inline]
    pub fn generation(self) -> u8 {
        GENERATION.get(self.0) as u8
    }
}

/// Where the parts of an item begin, in bytes from its start. Each follows the one before, and a
/// part that the item lacks takes no room. `chunks` is the item's chunk count.
impl Shape {
    #[inline]
    pub fn chunk_count_at(self) -> usize {
        HEADER_BYTES + self.bytes_if(HAS_CAS, WORD_BYTES)
    }

    #[inline]
    pub fn chunk_position_at(self, chunk: usize) -> usize {
        self.chunk_count_at() + WORD_BYTES * (1 + chunk)
    }

    #[inline]
    pub fn expiry_at(self, chunks: usize) -> usize {
        self.chunk_count_at() + self.bytes_if(HAS_CHUNKS, WORD_BYTES * (1 + chunks))
    }

    #[inline]
    pub fn client_flags_at(self, chunks: usize) -> usize {
        self.expiry_at(chunks) + self.bytes_if(HAS_EXPIRY, HALF_WORD_BYTES)
    }

    #[inline]
    pub fn key_at(self, chunks: usize) -> usize {
        self.client_flags_at(chunks) + self.bytes_if(HAS_CLIENT_FLAGS, HALF_WORD_BYTES)
    }

    #[inline]
    pub fn inline_at(self, chunks: usize) -> usize {
        self.key_at(chunks) + self.key_length()
    }

    /// Where the item's record ends, with its padding.
    #[inline]
    pub fn item_bytes(self, chunks: usize) -> usize {
        (self.inline_at(chunks) + self.inline_length()).next_multiple_of(WORD_BYTES)
    }

    #[inline]
    fn bytes_if(self, status_bit: u64, bytes: usize) -> usize {
        if self.has(status_bit) { bytes } else { 0 }
    }
}
