//! A view of one item in the log: its key, its value and its header's fields.
//!
//! Whoever has an item has already synchronised with its writer, through the index or through the
//! segment. So a field that publishes nothing further is accessed `Relaxed`.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::header::Header;
use super::layout::offsets::{CAS_AT, CHUNK_HEADER_BYTES, STATE_AT, USAGE_AT, WRITTEN_LOW_AT};
use super::layout::shape::{
    COMPRESSED, GENERATION, HAS_CAS, HAS_CHUNKS, HAS_CLIENT_FLAGS, HAS_EXPIRY, IS_CHUNK, STALE,
    Shape, WON,
};
use super::layout::usage::{History, Usage};
use super::log::Log;
use super::record::Record;

/// A record that is an item.
#[derive(Clone, Copy)]
pub struct Item<'p>(Record<'p>);

// Two words are passed in registers. With a third, such as a copy of the shape, pipelined reads are 5% slower.
const _: () = assert!(size_of::<Item>() == 2 * size_of::<usize>());

impl<'p> Record<'p> {
    /// `None` for a chunk.
    #[inline]
    pub fn as_item(self) -> Option<Item<'p>> {
        (!self.shape().has(IS_CHUNK)).then_some(Item(self))
    }
}

/// The key and the value.
impl<'p> Item<'p> {
    /// # Safety
    ///
    /// As for [`Record::at`]. Also the record must be an item, and it and its chunks must have
    /// been alive at some time during `'p`'s pin.
    #[inline]
    pub(super) unsafe fn at(log: &'p Log, position: u64) -> Self {
        // SAFETY: the caller promises this and more.
        Self(unsafe { Record::at(log, position) })
    }

    /// For the bits that never change.
    #[inline]
    fn shape(self) -> Shape {
        Shape(self.0.shape_word().load(Relaxed))
    }

    #[inline]
    pub fn record(self) -> Record<'p> {
        self.0
    }

    #[inline]
    pub fn key(self) -> &'p [u8] {
        let shape = self.shape();
        let offset = shape.key_at(self.0.chunk_count(shape));
        // SAFETY: this is where the item's shape says that its key is.
        unsafe { self.0.bytes(offset, shape.key_length()) }
    }

    /// The length of the value as it is stored.
    #[inline]
    pub fn stored_bytes(self) -> usize {
        let shape = self.shape();
        let chunked_bytes = self.0.chunk_count(shape) * self.0.log().geometry.chunk_payload();
        shape.inline_length() + chunked_bytes
    }

    /// Calls `piece` with each of the stored value's pieces, in order.
    #[inline]
    pub fn stored_pieces(self, mut piece: impl FnMut(&'p [u8])) {
        let shape = self.shape();
        if shape.has(HAS_CHUNKS) {
            let log = self.0.log();
            for chunk in self.chunks() {
                log.prefetch(chunk.position());
            }
            for chunk in self.chunks() {
                // SAFETY: every chunk has this many bytes of value after its header.
                piece(unsafe { chunk.bytes(CHUNK_HEADER_BYTES, log.geometry.chunk_payload()) });
            }
        }
        let offset = shape.inline_at(self.0.chunk_count(shape));
        // SAFETY: this is where the item's shape says that its inline value is.
        piece(unsafe { self.0.bytes(offset, shape.inline_length()) });
    }

    /// The first of those pieces: all of a short value, or else a few hundred bytes at least.
    #[inline]
    pub fn first_stored_piece(self) -> &'p [u8] {
        let shape = self.shape();
        match self.chunks().next() {
            // SAFETY: every chunk has this many bytes of value after its header.
            Some(chunk) => unsafe {
                chunk.bytes(CHUNK_HEADER_BYTES, self.0.log().geometry.chunk_payload())
            },
            // SAFETY: this is where the shape of an item without chunks says that its value is.
            None => unsafe { self.0.bytes(shape.inline_at(0), shape.inline_length()) },
        }
    }

    /// The segment of each of its records.
    pub fn segments(self) -> impl Iterator<Item = usize> {
        self.chunks().chain([self.0]).map(Record::segment)
    }

    /// The bytes of log that it takes, chunks included.
    #[inline]
    pub fn log_bytes(self) -> usize {
        let shape = self.shape();
        let chunks = self.0.chunk_count(shape);
        shape.item_bytes(chunks) + chunks * self.0.log().geometry.chunk_bytes()
    }

    #[inline]
    pub fn is_chunked(self) -> bool {
        self.shape().has(HAS_CHUNKS)
    }

    /// The fields that hold the chunks' positions. The cleaner changes them under the shard's lock.
    pub(super) fn chunk_slots(self) -> impl Iterator<Item = &'p AtomicU64> {
        let shape = self.shape();
        (0..self.0.chunk_count(shape)).map(move |chunk| {
            // SAFETY: the item has a position for each of its chunks.
            unsafe { self.0.word(shape.chunk_position_at(chunk)) }
        })
    }

    #[inline]
    pub(super) fn chunks(self) -> impl Iterator<Item = Record<'p>> {
        self.chunk_slots().map(move |slot| {
            // Pairs with the `Release` in `Pin::relocate_chunk`, so a moved chunk is seen whole.
            let position = slot.load(Acquire);
            // SAFETY: the item's chunks were alive during this pin, so wherever they were then, or
            // have been moved to since, is not reused before the pin has gone. The index vouches
            // for that. For an item found in another way, `walk` says when it holds.
            unsafe { Record::at(self.0.log(), position) }
        })
    }
}

/// The fields of the [`Header`], which says what each means.
impl<'p> Item<'p> {
    pub fn header(self, now: u64) -> Header {
        Header {
            class: self.class(),
            client_flags: self.client_flags(),
            expires: self.expires(),
            cas: self.chosen_cas(),
            cost: self.cost(),
            stale: self.is_stale(),
            won: self.is_won(),
            refill: self.is_refill(),
            compressed: self.is_compressed(),
            history: self.history(now),
            state: self.state_field().load(Relaxed),
            generation: self.generation(),
        }
    }

    #[inline]
    pub fn owner(self) -> u16 {
        self.shape().owner()
    }

    #[inline]
    pub fn class(self) -> u8 {
        self.shape().class()
    }

    #[inline]
    pub fn cost(self) -> u32 {
        self.shape().cost()
    }

    #[inline]
    pub fn is_compressed(self) -> bool {
        self.shape().has(COMPRESSED)
    }

    #[inline]
    pub fn is_stale(self) -> bool {
        self.shape().has(STALE)
    }

    #[inline]
    pub fn is_won(self) -> bool {
        self.0.shape().has(WON)
    }

    /// Call under the shard's lock, or a relocation could lose the change.
    pub(super) fn set_won(self) {
        self.0.shape_word().fetch_or(WON, Relaxed);
    }

    /// In Unix seconds; 0 for never.
    #[inline]
    pub fn expires(self) -> u32 {
        match self.expiry_field() {
            Some(field) => field.load(Relaxed),
            None => 0,
        }
    }

    /// Call under the shard's lock. Fails if the item has no room for an expiry, and needs some.
    pub(super) fn set_expires(self, expires: u32) -> bool {
        let Some(field) = self.expiry_field() else {
            return expires == 0;
        };
        field.store(expires, Relaxed);
        true
    }

    #[inline]
    fn expiry_field(self) -> Option<&'p AtomicU32> {
        let shape = self.shape();
        if !shape.has(HAS_EXPIRY) {
            return None;
        }
        let offset = shape.expiry_at(self.0.chunk_count(shape));
        // SAFETY: the item's shape says that it has this field.
        Some(unsafe { self.0.half_word(offset) })
    }

    #[inline]
    pub fn client_flags(self) -> u32 {
        let shape = self.shape();
        if !shape.has(HAS_CLIENT_FLAGS) {
            return 0;
        }
        let offset = shape.client_flags_at(self.0.chunk_count(shape));
        // SAFETY: the item's shape says that it has this field.
        let field = unsafe { self.0.half_word(offset) };
        field.load(Relaxed)
    }

    #[inline]
    pub fn chosen_cas(self) -> Option<u64> {
        if !self.shape().has(HAS_CAS) {
            return None;
        }
        // SAFETY: the item's shape says that it has this field.
        let field = unsafe { self.0.word(CAS_AT) };
        Some(field.load(Relaxed))
    }
}

/// How it has been used. `now` is the tenant's present tick, and may lag a little.
impl<'p> Item<'p> {
    /// The tick of the write. Only 44 bits are stored, and `now` supplies the rest.
    #[inline]
    pub fn written(self, now: u64) -> u64 {
        // SAFETY: every item has this field.
        let low_half = unsafe { self.0.half_word(WRITTEN_LOW_AT) };
        self.usage().written(low_half.load(Relaxed), now)
    }

    #[inline]
    pub fn history(self, now: u64) -> History {
        self.usage().history(self.written(now))
    }

    /// As `History::was_read`, without working out any tick.
    #[inline]
    pub fn was_read(self) -> bool {
        self.usage().was_read()
    }

    #[inline]
    pub fn is_refill(self) -> bool {
        self.usage().is_refill()
    }

    #[inline]
    pub fn hits(self) -> u32 {
        self.usage().hits()
    }

    /// Its hits, and the miss that brought it in if there was one.
    #[inline]
    pub fn reads(self) -> u32 {
        let usage = self.usage();
        usage.hits() + u32::from(usage.is_refill())
    }

    /// Counts a read, without a lock: of two at once, one may go uncounted.
    ///
    /// A hot item that was read in the last `slack` ticks is mostly left unwritten, so that cores
    /// can share its cache line.
    #[inline]
    pub fn count_read(self, now: u64, slack: u64) {
        if let Some(usage) = self.usage().after_read(self.written(now), now, slack) {
            self.usage_field().store(usage.0, Relaxed);
        }
    }

    /// Counts a use that neither fetches nor changes the value.
    #[inline]
    pub fn count_use(self, now: u64) {
        let usage = self.usage().after_use(self.written(now), now);
        self.usage_field().store(usage.0, Relaxed);
    }

    /// The history for a new value that a use makes of this one at `now`.
    #[inline]
    pub fn history_after_change(self, now: u64) -> History {
        let written = self.written(now);
        History {
            written: now,
            // Later than the write, which is how a policy tells that a value has been of use.
            last_access: now + 1,
            is_unfetched: true,
            ..self.usage().after_use(written, now).history(written)
        }
    }

    #[inline]
    fn usage(self) -> Usage {
        Usage(self.usage_field().load(Relaxed))
    }

    #[inline]
    fn usage_field(self) -> &'p AtomicU64 {
        // SAFETY: every item has this field.
        unsafe { self.0.word(USAGE_AT) }
    }
}

/// The eviction policy's note on it. A *generation* counts the policies that a tenant has had, so
/// that a new policy does not read what the last one wrote.
impl<'p> Item<'p> {
    /// The policy's word, or 0 if a policy of another generation wrote it.
    #[inline]
    pub fn state(self, generation: u8) -> u32 {
        if self.is_of_generation(generation) {
            self.state_field().load(Relaxed)
        } else {
            0
        }
    }

    #[inline]
    pub fn set_state(self, generation: u8, state: u32) {
        self.state_field().store(state, Relaxed);
        if !self.is_of_generation(generation) {
            // Another thread may set `DEAD` or `WON` meanwhile, so a plain store will not do. The
            // `Release` pairs with `Record::shape`: whoever sees the generation sees its state.
            let stamp = |shape: u64| Some(GENERATION.replace(shape, generation.into()));
            let _ = self.0.shape_word().fetch_update(Release, Relaxed, stamp);
        }
    }

    /// Modulo 16.
    #[inline]
    pub fn generation(self) -> u8 {
        self.0.shape().generation()
    }

    #[inline]
    fn is_of_generation(self, generation: u8) -> bool {
        self.generation() == (generation & GENERATION.max_value() as u8)
    }

    #[inline]
    fn state_field(self) -> &'p AtomicU32 {
        // SAFETY: every item has this field.
        unsafe { self.0.half_word(STATE_AT) }
    }
}
