//! The bytes of a record. Records are 8-byte aligned, and are either an item or a chunk of a long value.
//!
//! ```text
//! item   0  shape    key length 8 | inline length 15 | owner 12 | class 4 | marks 8 | cost 13 | generation 4
//!        8  use      idle since written 27 | refill 1 | hits 8 | gap 8 | age when written 8 | written, high 12
//!       16  written, low 32 | state 32
//!       24  [CAS 8]  [chunk count 8, positions 8 each]  [expiry 4]  [client flags 4]  key  inline value
//!
//! chunk  0  shape
//!        8  hash of the item's key
//!       16  value bytes
//! ```
//!
//! A value is its chunks in order, then the inline part. The write tick is unique within a tenant and serves as the
//! CAS value, so the CAS field is there only when a client chose one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::geometry::Geometry;
use super::log::Log;
use super::minifloat::Minifloat;

pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_OWNERS: usize = 1 << 12;
pub const HEADER_BYTES: usize = 24;
pub const CHUNK_HEADER_BYTES: usize = 16;

const INLINE_AT: u32 = 8;
const OWNER_AT: u32 = 23;
const CLASS_AT: u32 = 35;
const DEAD: u64 = 1 << 39;
const IS_CHUNK: u64 = 1 << 40;
const HAS_CHUNKS: u64 = 1 << 41;
const HAS_CAS: u64 = 1 << 42;
const HAS_EXPIRY: u64 = 1 << 43;
const HAS_FLAGS: u64 = 1 << 44;
const STALE: u64 = 1 << 45;
const WON: u64 = 1 << 46;
const COST_AT: u32 = 47;
const GENERATION_AT: u32 = 60;

const REFILL: u64 = 1 << 27;
const HITS_AT: u32 = 28;
const GAP_AT: u32 = 36;
const AGE_AT: u32 = 44;
const WRITTEN_AT: u32 = 52;
const WRITTEN_MASK: u64 = (1 << 44) - 1;

const COST: Minifloat = Minifloat {
    bits: 13,
    mantissa_bits: 8,
};
const SINCE_WRITTEN: Minifloat = Minifloat {
    bits: 27,
    mantissa_bits: 22,
};
const HITS: Minifloat = Minifloat {
    bits: 8,
    mantissa_bits: 4,
};
const SPAN: Minifloat = Minifloat {
    bits: 8,
    mantissa_bits: 3,
};

/// How an item has been used, in its tenant's ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub admitted: u64,
    pub written: u64,
    pub last_access: u64,
    pub hits: u32,
    pub gap: u64,
}

/// All of an item but its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub class: u8,
    pub client_flags: u32,
    /// In Unix seconds; 0 for never.
    pub expires: u32,
    pub cas: Option<u64>,
    /// In microseconds; 0 if unknown.
    pub cost: u32,
    pub stale: bool,
    /// Some client has been told that it should refresh the value.
    pub won: bool,
    /// The key entered the cache just after a read that missed it, and not ahead of any read.
    pub refill: bool,
    pub history: History,
    pub state: u32,
    /// Which of the tenant's policies wrote `state`, modulo 16.
    pub generation: u8,
}

impl Header {
    /// The size of the item's own record, and the number of its chunks.
    #[inline]
    pub(super) fn layout(
        &self,
        geometry: &Geometry,
        key_bytes: usize,
        value_bytes: usize,
    ) -> (usize, usize) {
        let payload = geometry.chunk_payload();
        let chunks = if value_bytes < payload {
            0
        } else {
            value_bytes / payload
        };
        let optional = 8 * usize::from(self.cas.is_some())
            + 8 * (chunks + usize::from(chunks > 0))
            + 4 * usize::from(self.expires != 0)
            + 4 * usize::from(self.client_flags != 0);
        (
            (HEADER_BYTES + optional + key_bytes + value_bytes - chunks * payload)
                .next_multiple_of(8),
            chunks,
        )
    }

    /// The bytes of log that such an item takes.
    #[inline]
    pub fn log_bytes(&self, geometry: &Geometry, key_bytes: usize, value_bytes: usize) -> usize {
        let (record, chunks) = self.layout(geometry, key_bytes, value_bytes);
        record + chunks * geometry.chunk_bytes()
    }

    /// Writes the item's record into exactly the space that [`layout`](Self::layout) gave.
    #[inline]
    pub(super) fn encode(
        &self,
        owner: u16,
        key: &[u8],
        chunks: &[u64],
        inline: &[u8],
        mut out: &mut [u8],
    ) {
        assert!(
            key.len() <= MAX_KEY_BYTES && inline.len() < 1 << 15 && usize::from(owner) < MAX_OWNERS
        );
        let mark = |set: bool, mark: u64| if set { mark } else { 0 };
        let shape = key.len() as u64
            | (inline.len() as u64) << INLINE_AT
            | u64::from(owner) << OWNER_AT
            | u64::from(self.class & 15) << CLASS_AT
            | mark(!chunks.is_empty(), HAS_CHUNKS)
            | mark(self.cas.is_some(), HAS_CAS)
            | mark(self.expires != 0, HAS_EXPIRY)
            | mark(self.client_flags != 0, HAS_FLAGS)
            | mark(self.stale, STALE)
            | mark(self.won, WON)
            | COST.encode(self.cost.into()) << COST_AT
            | u64::from(self.generation) << GENERATION_AT;
        let History {
            admitted,
            written,
            last_access,
            hits,
            gap,
        } = self.history;
        let usage = SINCE_WRITTEN.encode(last_access.saturating_sub(written))
            | mark(self.refill, REFILL)
            | HITS.encode(hits.into()) << HITS_AT
            | SPAN.encode(gap) << GAP_AT
            | SPAN.encode_unbiased(written.saturating_sub(admitted), noise(written)) << AGE_AT
            | (written >> 32) << WRITTEN_AT;
        let mut put = |bytes: &[u8]| {
            out.split_off_mut(..bytes.len())
                .expect("the layout's size")
                .copy_from_slice(bytes)
        };
        put(&shape.to_ne_bytes());
        put(&usage.to_ne_bytes());
        put(&(written as u32).to_ne_bytes());
        put(&self.state.to_ne_bytes());
        if let Some(cas) = self.cas {
            put(&cas.to_ne_bytes());
        }
        if !chunks.is_empty() {
            put(&(chunks.len() as u64).to_ne_bytes());
            chunks
                .iter()
                .for_each(|position| put(&position.to_ne_bytes()));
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
}

pub(super) fn encode_chunk(hash: u64, payload: &[u8], copy: fn(&mut [u8], &[u8]), out: &mut [u8]) {
    out[..8].copy_from_slice(&(IS_CHUNK | (payload.len() as u64) << INLINE_AT).to_ne_bytes());
    out[8..CHUNK_HEADER_BYTES].copy_from_slice(&hash.to_ne_bytes());
    copy(&mut out[CHUNK_HEADER_BYTES..], payload);
}

#[inline]
fn noise(tick: u64) -> u64 {
    let mixed = tick.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 24
}

/// A whole record in the log, alive or dead, which stays in place for `'p`.
#[derive(Clone, Copy)]
pub struct Record<'p> {
    log: &'p Log,
    position: u64,
}

impl<'p> Record<'p> {
    /// # Safety
    ///
    /// A whole record must start at `position`, and its segment must not be reused during `'p`.
    #[inline]
    pub(super) unsafe fn at(log: &'p Log, position: u64) -> Self {
        Self { log, position }
    }

    /// `offset` must be that of an 8-byte field of this record.
    #[inline]
    fn word(self, offset: usize) -> &'p AtomicU64 {
        // SAFETY: the field is aligned, inside a record that lasts for `'p`, and only ever accessed atomically.
        unsafe { AtomicU64::from_ptr(self.log.address(self.position).add(offset).cast()) }
    }

    /// `offset` must be that of a 4-byte field of this record.
    #[inline]
    fn half_word(self, offset: usize) -> &'p AtomicU32 {
        // SAFETY: as for `word`.
        unsafe { AtomicU32::from_ptr(self.log.address(self.position).add(offset).cast()) }
    }

    /// The range must be within the key and value of this record.
    #[inline]
    fn bytes(self, offset: usize, length: usize) -> &'p [u8] {
        // SAFETY: keys and values never change, and the record lasts for `'p`.
        unsafe { std::slice::from_raw_parts(self.log.address(self.position).add(offset), length) }
    }

    #[inline]
    fn shape(self) -> u64 {
        self.word(0).load(Acquire)
    }

    #[inline]
    pub fn position(self) -> u64 {
        self.position
    }

    #[inline]
    pub fn segment(self) -> usize {
        self.log.geometry.segment_of(self.position)
    }

    #[inline]
    pub(super) fn is_in(self, log: &Log) -> bool {
        std::ptr::eq(self.log, log)
    }

    #[inline]
    pub fn is_dead(self) -> bool {
        self.shape() & DEAD != 0
    }

    /// The size of this record alone.
    #[inline]
    pub fn size(self) -> usize {
        match self.as_item() {
            Some(item) => {
                let shape = self.shape();
                (item.key_offset(shape) + key_length(shape) + inline_length(shape))
                    .next_multiple_of(8)
            }
            None => self.log.geometry.chunk_bytes(),
        }
    }

    #[inline]
    pub fn as_item(self) -> Option<Item<'p>> {
        (self.shape() & IS_CHUNK == 0).then_some(Item(self))
    }

    /// For a chunk, the hash of its item's key.
    pub(super) fn chunk_hash(self) -> u64 {
        self.word(8).load(Relaxed)
    }

    /// Call once, under the shard's lock, when nothing points here any more.
    #[inline]
    pub(super) fn kill(self) {
        // Counted first: whoever sees every record dead must also find the count complete.
        self.log.segment(self.segment()).count_dead(self.size());
        self.word(0).fetch_or(DEAD, Release);
    }

    /// Call under the shard's lock, so that the fields which it guards stand still.
    #[inline]
    pub(super) fn copy_into(self, out: &mut [u8]) {
        assert_eq!(out.len(), self.size());
        let fixed = if self.as_item().is_some() {
            HEADER_BYTES
        } else {
            CHUNK_HEADER_BYTES
        };
        out[..8].copy_from_slice(&self.shape().to_ne_bytes());
        out[8..16].copy_from_slice(&self.word(8).load(Relaxed).to_ne_bytes());
        if fixed == HEADER_BYTES {
            out[16..20].copy_from_slice(&self.half_word(16).load(Relaxed).to_ne_bytes());
            out[20..24].copy_from_slice(&self.half_word(20).load(Relaxed).to_ne_bytes());
        }
        let rest = out.len() - fixed;
        // SAFETY: the rest of this record is constant or guarded by the lock, and `out` is other, unpublished memory.
        unsafe {
            out[fixed..]
                .as_mut_ptr()
                .copy_from_nonoverlapping(self.log.address(self.position).add(fixed), rest)
        };
    }
}

#[inline]
fn key_length(shape: u64) -> usize {
    (shape & 0xff) as usize
}

#[inline]
fn inline_length(shape: u64) -> usize {
    (shape >> INLINE_AT & 0x7fff) as usize
}

#[inline]
fn chunks_offset(shape: u64) -> usize {
    HEADER_BYTES + if shape & HAS_CAS != 0 { 8 } else { 0 }
}

/// A record that is an item.
#[derive(Clone, Copy)]
pub struct Item<'p>(Record<'p>);

impl<'p> Item<'p> {
    /// # Safety
    ///
    /// As for [`Record::at`]; also the record must be an item that was alive at some time during `'p`'s pin.
    #[inline]
    pub(super) unsafe fn at(log: &'p Log, position: u64) -> Self {
        Self(Record { log, position })
    }

    #[inline]
    pub fn record(self) -> Record<'p> {
        self.0
    }

    #[inline]
    fn chunk_count(self, shape: u64) -> usize {
        if shape & HAS_CHUNKS == 0 {
            0
        } else {
            self.0.word(chunks_offset(shape)).load(Relaxed) as usize
        }
    }

    #[inline]
    fn expiry_offset(self, shape: u64) -> usize {
        chunks_offset(shape)
            + if shape & HAS_CHUNKS == 0 {
                0
            } else {
                8 + 8 * self.chunk_count(shape)
            }
    }

    #[inline]
    fn key_offset(self, shape: u64) -> usize {
        self.expiry_offset(shape)
            + 4 * (usize::from(shape & HAS_EXPIRY != 0) + usize::from(shape & HAS_FLAGS != 0))
    }

    /// The positions of the chunks. The cleaner changes them under the shard's lock.
    pub(super) fn chunk_slots(self) -> impl Iterator<Item = &'p AtomicU64> {
        let shape = self.0.shape();
        (1..=self.chunk_count(shape)).map(move |n| self.0.word(chunks_offset(shape) + 8 * n))
    }

    #[inline]
    pub(super) fn chunks(self) -> impl Iterator<Item = Record<'p>> {
        // The item was alive during this pin, so wherever its chunks were then or since has not been reused.
        self.chunk_slots().map(move |slot| Record {
            log: self.0.log,
            position: slot.load(Acquire),
        })
    }

    #[inline]
    pub fn owner(self) -> u16 {
        (self.0.shape() >> OWNER_AT) as u16 & 0xfff
    }

    #[inline]
    pub fn class(self) -> u8 {
        (self.0.shape() >> CLASS_AT) as u8 & 15
    }

    #[inline]
    pub fn key(self) -> &'p [u8] {
        let shape = self.0.shape();
        self.0.bytes(self.key_offset(shape), key_length(shape))
    }

    #[inline]
    pub fn is_chunked(self) -> bool {
        self.0.shape() & HAS_CHUNKS != 0
    }

    #[inline]
    pub fn value_bytes(self) -> usize {
        let shape = self.0.shape();
        inline_length(shape) + self.chunk_count(shape) * self.0.log.geometry.chunk_payload()
    }

    /// The value's pieces, in order.
    #[inline]
    pub fn value(self, mut piece: impl FnMut(&'p [u8])) {
        let shape = self.0.shape();
        if shape & HAS_CHUNKS != 0 {
            self.chunks()
                .for_each(|chunk| self.0.log.prefetch(chunk.position));
            self.chunks().for_each(|chunk| {
                piece(chunk.bytes(CHUNK_HEADER_BYTES, self.0.log.geometry.chunk_payload()))
            });
        }
        piece(self.0.bytes(
            self.key_offset(shape) + key_length(shape),
            inline_length(shape),
        ));
    }

    pub fn append_value_to(self, out: &mut Vec<u8>) {
        self.value(|piece| out.extend_from_slice(piece));
    }

    /// The bytes of log that it takes, chunks included.
    #[inline]
    pub fn log_bytes(self) -> usize {
        self.0.size() + self.chunk_count(self.0.shape()) * self.0.log.geometry.chunk_bytes()
    }

    /// In Unix seconds; 0 for never.
    #[inline]
    pub fn expires(self) -> u32 {
        match self.0.shape() {
            shape if shape & HAS_EXPIRY == 0 => 0,
            shape => self.0.half_word(self.expiry_offset(shape)).load(Relaxed),
        }
    }

    /// Call under the shard's lock. Fails if the item has no room for an expiry.
    pub(super) fn set_expires(self, expires: u32) -> bool {
        let shape = self.0.shape();
        if shape & HAS_EXPIRY != 0 {
            self.0
                .half_word(self.expiry_offset(shape))
                .store(expires, Relaxed);
        }
        shape & HAS_EXPIRY != 0 || expires == 0
    }

    #[inline]
    pub fn client_flags(self) -> u32 {
        match self.0.shape() {
            shape if shape & HAS_FLAGS == 0 => 0,
            shape => self.0.half_word(self.key_offset(shape) - 4).load(Relaxed),
        }
    }

    #[inline]
    pub fn chosen_cas(self) -> Option<u64> {
        (self.0.shape() & HAS_CAS != 0).then(|| self.0.word(HEADER_BYTES).load(Relaxed))
    }

    #[inline]
    pub fn cost(self) -> u32 {
        COST.decode(self.0.shape() >> COST_AT) as u32
    }

    #[inline]
    pub fn is_stale(self) -> bool {
        self.0.shape() & STALE != 0
    }

    #[inline]
    pub fn is_won(self) -> bool {
        self.0.shape() & WON != 0
    }

    pub(super) fn set_won(self) {
        self.0.word(0).fetch_or(WON, Relaxed);
    }

    /// The tick of the write. Only 44 bits are stored; `now` supplies the rest, and may lag a little.
    #[inline]
    pub fn written(self, now: u64) -> u64 {
        let stored = self.0.word(8).load(Relaxed) >> WRITTEN_AT << 32
            | u64::from(self.0.half_word(16).load(Relaxed));
        let ahead = now + (1 << 32);
        ahead.wrapping_sub(ahead.wrapping_sub(stored) & WRITTEN_MASK)
    }

    #[inline]
    pub fn history(self, now: u64) -> History {
        let (usage, written) = (self.0.word(8).load(Relaxed), self.written(now));
        History {
            admitted: written.saturating_sub(SPAN.decode(usage >> AGE_AT)),
            written,
            last_access: written + SINCE_WRITTEN.decode(usage),
            hits: HITS.decode(usage >> HITS_AT) as u32,
            gap: SPAN.decode(usage >> GAP_AT),
        }
    }

    #[inline]
    pub fn is_refill(self) -> bool {
        self.0.word(8).load(Relaxed) & REFILL != 0
    }

    /// Its hits, and the miss that brought it in if there was one.
    #[inline]
    pub fn reads(self) -> u32 {
        let hits = HITS.decode(self.0.word(8).load(Relaxed) >> HITS_AT) as u32;
        hits + u32::from(self.is_refill())
    }

    /// Counts a read, without a lock: of two at once, one may go uncounted.
    ///
    /// A hot item that was read in the last `slack` ticks is mostly left unwritten, so that cores can share its line.
    #[inline]
    pub fn count_read(self, now: u64, slack: u64) {
        let usage = self.0.word(8).load(Relaxed);
        let (before, since_written) = (
            SINCE_WRITTEN.decode(usage),
            now.saturating_sub(self.written(now)),
        );
        let gap = since_written.saturating_sub(before).max(1);
        let old_hits = usage >> HITS_AT & 0xff;
        let hits = HITS.encode_unbiased(HITS.decode(old_hits) + 1, noise(now));
        if hits != old_hits || gap > slack || before == 0 {
            let fresh =
                SINCE_WRITTEN.encode(before + gap) | hits << HITS_AT | SPAN.encode(gap) << GAP_AT;
            self.0
                .word(8)
                .store(usage >> AGE_AT << AGE_AT | usage & REFILL | fresh, Relaxed);
        }
    }

    /// The policy's word, or 0 if a policy of another generation wrote it.
    #[inline]
    pub fn state(self, generation: u8) -> u32 {
        if self.generation() == generation & 15 {
            self.0.half_word(20).load(Relaxed)
        } else {
            0
        }
    }

    #[inline]
    pub fn generation(self) -> u8 {
        (self.0.shape() >> GENERATION_AT) as u8
    }

    #[inline]
    pub fn set_state(self, generation: u8, state: u32) {
        self.0.half_word(20).store(state, Relaxed);
        if self.generation() != generation & 15 {
            let stamp = |shape: u64| Some(shape << 4 >> 4 | u64::from(generation) << GENERATION_AT);
            let _ = self.0.word(0).fetch_update(Release, Relaxed, stamp);
        }
    }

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
            history: self.history(now),
            state: self.0.half_word(20).load(Relaxed),
            generation: self.generation(),
        }
    }
}
