//! A view of one record in the log, with what items and chunks have in common.
//!
//! Other threads may be changing a record's fields, so each field is accessed as an atomic of its
//! own size. Keys and values never change, and are read as plain bytes.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::layout::offsets::{
    CHUNK_HASH_AT, CHUNK_HEADER_BYTES, HEADER_BYTES, SHAPE_AT, STATE_AT, USAGE_AT, WRITTEN_LOW_AT,
};
use super::layout::shape::{DEAD, HAS_CHUNKS, IS_CHUNK, Shape};
use super::log::Log;

/// A whole record in the log, alive or dead, which stays in place for `'p`, the life of a pin.
#[derive(Clone, Copy)]
pub struct Record<'p> {
    log: &'p Log,
    start: *mut u8,
}

/// Raw access.
impl<'p> Record<'p> {
    /// # Safety
    ///
    /// A whole record must start at `position`, and its segment must not be reused during `'p`.
    #[inline]
    pub(super) unsafe fn at(log: &'p Log, position: u64) -> Self {
        Self {
            log,
            start: log.address(position),
        }
    }

    /// # Safety
    ///
    /// `offset` must be that of an 8-byte field of this record.
    #[inline]
    pub(super) unsafe fn word(self, offset: usize) -> &'p AtomicU64 {
        // SAFETY: the field is aligned, and lasts for `'p`. Since the record was published, the
        // field has been written only through an atomic of this size.
        unsafe { AtomicU64::from_ptr(self.start.add(offset).cast()) }
    }

    /// # Safety
    ///
    /// `offset` must be that of a 4-byte field of this record.
    #[inline]
    pub(super) unsafe fn half_word(self, offset: usize) -> &'p AtomicU32 {
        // SAFETY: as for `word`.
        unsafe { AtomicU32::from_ptr(self.start.add(offset).cast()) }
    }

    /// # Safety
    ///
    /// The range must be within the key and value of this record.
    #[inline]
    pub(super) unsafe fn bytes(self, offset: usize, length: usize) -> &'p [u8] {
        // SAFETY: keys and values never change, and the record lasts for `'p`.
        unsafe { std::slice::from_raw_parts(self.start.add(offset), length) }
    }
}

impl<'p> Record<'p> {
    #[inline]
    pub(super) fn log(self) -> &'p Log {
        self.log
    }

    /// Where it starts, in words from the start of the log.
    #[inline]
    pub fn position(self) -> u64 {
        self.log.position_of(self.start)
    }

    #[inline]
    pub fn segment(self) -> usize {
        self.log.geometry.segment_of(self.position())
    }

    #[inline]
    pub(super) fn is_in(self, log: &Log) -> bool {
        std::ptr::eq(self.log, log)
    }

    #[inline]
    pub(super) fn shape_word(self) -> &'p AtomicU64 {
        // SAFETY: every record begins with its shape.
        unsafe { self.word(SHAPE_AT) }
    }

    #[inline]
    pub(super) fn shape(self) -> Shape {
        // Pairs with the `Release` in `kill` and in `Item::set_state`.
        Shape(self.shape_word().load(Acquire))
    }

    #[inline]
    pub fn is_dead(self) -> bool {
        self.shape().has(DEAD)
    }

    /// How many chunks it points to. `shape` must be this record's own.
    #[inline]
    pub(super) fn chunk_count(self, shape: Shape) -> usize {
        if !shape.has(HAS_CHUNKS) {
            return 0;
        }
        // SAFETY: the record's shape says that it has this field.
        let count = unsafe { self.word(shape.chunk_count_at()) };
        count.load(Relaxed) as usize
    }

    /// The size of this record alone, in bytes.
    #[inline]
    pub fn size(self) -> usize {
        let shape = self.shape();
        if shape.has(IS_CHUNK) {
            self.log.geometry.chunk_bytes()
        } else {
            shape.item_bytes(self.chunk_count(shape))
        }
    }

    /// For a chunk, the hash of its item's key.
    pub(super) fn chunk_hash(self) -> u64 {
        // SAFETY: both kinds of record have an 8-byte field here.
        let hash = unsafe { self.word(CHUNK_HASH_AT) };
        hash.load(Relaxed)
    }

    /// Marks it dead. Call once, under the shard's lock, when no lookup leads here any more.
    #[inline]
    pub(super) fn kill(self) {
        // Counted first: whoever sees every record dead must also find the count complete. The
        // `Release` pairs with the `Acquire` in `shape`.
        self.log.segment(self.segment()).count_dead(self.size());
        self.shape_word().fetch_or(DEAD, Release);
    }

    /// Call under the shard's lock, so that the expiry and the chunk positions stand still.
    #[inline]
    pub(super) fn copy_into(self, out: &mut [u8]) {
        assert_eq!(out.len(), self.size());
        let copied = self.copy_header_into(out);
        let rest = &mut out[copied..];
        // SAFETY: `rest` is as long as the rest of this record, which is constant or guarded by
        // the lock. `out` is other memory, since the caller has it to itself.
        unsafe {
            std::ptr::copy_nonoverlapping(self.start.add(copied), rest.as_mut_ptr(), rest.len());
        }
    }

    /// Copies field by field, since reads and policies change a header without the lock. Returns
    /// the header's size.
    #[inline]
    fn copy_header_into(self, out: &mut [u8]) -> usize {
        let shape = self.shape();
        out[..USAGE_AT].copy_from_slice(&shape.0.to_ne_bytes());
        // SAFETY: both kinds of record have an 8-byte field here: the usage, or the hash.
        let second_word = unsafe { self.word(USAGE_AT) };
        out[USAGE_AT..WRITTEN_LOW_AT].copy_from_slice(&second_word.load(Relaxed).to_ne_bytes());
        if shape.has(IS_CHUNK) {
            return CHUNK_HEADER_BYTES;
        }
        // SAFETY: this is an item, and every item has this field.
        let written_low = unsafe { self.half_word(WRITTEN_LOW_AT) };
        out[WRITTEN_LOW_AT..STATE_AT].copy_from_slice(&written_low.load(Relaxed).to_ne_bytes());
        // SAFETY: likewise.
        let state = unsafe { self.half_word(STATE_AT) };
        out[STATE_AT..HEADER_BYTES].copy_from_slice(&state.load(Relaxed).to_ne_bytes());
        HEADER_BYTES
    }
}
