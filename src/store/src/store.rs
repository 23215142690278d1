//! The store as a whole: a log, its index and their epochs, and all that needs no pin.

use std::time::Duration;

use super::epoch::Epochs;
use super::geometry::Geometry;
use super::index::{Growth, Index, SLICES_PER_SHARD};
use super::key::Key;
use super::log::{Log, SegmentId, SegmentInfo};

/// How long to sleep between looks at the pins, which are held only briefly.
const PIN_POLL_INTERVAL: Duration = Duration::from_micros(50);

pub struct Store {
    pub(super) log: Log,
    pub(super) index: Index,
    pub(super) epochs: Epochs,
    /// For hashing keys.
    seed: u64,
}

impl Store {
    /// Reserves address space. Memory is touched only as it is used. Clients can write nothing
    /// until [`set_segment_limit`](Self::set_segment_limit) has been called.
    pub fn new(geometry: Geometry, seed: u64) -> std::io::Result<Self> {
        Ok(Self {
            index: Index::new(geometry.shards)?,
            log: Log::new(geometry)?,
            epochs: Epochs::default(),
            seed,
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.log.geometry
    }

    #[inline]
    pub fn key<'k>(&self, owner: u16, bytes: &'k [u8]) -> Key<'k> {
        Key::new(owner, bytes, self.seed)
    }

    /// Frees the retired segments and index tables that no pin can see any more.
    pub fn reclaim(&self) {
        let oldest_pin = self.epochs.oldest_pin();
        self.log.reclaim(oldest_pin);
        self.index.reclaim(oldest_pin);
    }

    /// Waits until every pin that is held now has gone. The caller must hold none.
    pub fn synchronize(&self) {
        let epoch = self.epochs.retire();
        while self.epochs.oldest_pin() <= epoch {
            std::thread::sleep(PIN_POLL_INTERVAL);
        }
    }
}

/// How much of the log is in use.
impl Store {
    /// Segments that clients' writes may still take.
    pub fn free_segments(&self) -> usize {
        self.log.pool.free()
    }

    /// Whether the largest write that has been refused would now get its segments.
    pub fn has_room_for_writers(&self) -> bool {
        self.free_segments().max(self.log.pool.on_credit()) >= self.wanted_segments().max(1)
    }

    /// Segments below the limit that will be free once the present pins have gone.
    pub fn retired_segments(&self) -> usize {
        self.log.pool.retired()
    }

    /// Segments that have ever been used. Their indexes are below this.
    pub fn touched_segments(&self) -> usize {
        self.log.pool.touched()
    }

    /// Segments in use above the limit, or 0 while there is nowhere to move them.
    pub fn stranded_segments(&self) -> usize {
        self.log.pool.stranded()
    }

    /// Of the segments that have been used, and not given back to the system since.
    pub fn resident_bytes(&self) -> u64 {
        (self.log.pool.resident() * self.geometry().segment_bytes) as u64
    }

    /// What clients have written since the start, in bytes, counted a whole segment at a time.
    pub fn written_bytes(&self) -> u64 {
        self.written_segments() as u64 * self.geometry().segment_bytes as u64
    }

    #[inline]
    pub fn written_segments(&self) -> usize {
        self.log.pool.written()
    }

    pub fn segment_limit(&self) -> usize {
        self.log.pool.limit()
    }

    /// Free segments at or above `limit` go back to the system. See `log/pool.rs` for the others.
    pub fn set_segment_limit(&self, limit: usize) {
        self.log.set_limit(limit);
    }

    /// The most segments that a refused write has asked for. No client gets a segment while fewer
    /// are free, so that small writes cannot keep a large one out.
    pub fn wanted_segments(&self) -> usize {
        self.log.pool.wanted()
    }

    /// As if a write of so many bytes had been refused.
    pub fn want_room(&self, bytes: usize) {
        // An eighth more covers the headers of chunks, and the unused ends of segments.
        let segments = (bytes + bytes / 8).div_ceil(self.geometry().segment_bytes);
        self.log.pool.want(segments);
    }

    pub fn forget_wanted_segments(&self) {
        self.log.pool.forget_wanted();
    }
}

/// Choosing segments to clean. `owners` is a set of [`Geometry::owner_bit`]s.
impl Store {
    pub fn segment(&self, index: usize) -> SegmentInfo {
        self.log.segment(index).info(index)
    }

    /// Asks for the segment to be searched for expired items, from `second` on at the latest.
    pub fn reap_at(&self, index: usize, second: u32) {
        self.log.segment(index).reap_by(second);
    }

    /// Leaves a byte with a segment, which is 0 again when that is next opened.
    pub fn set_note(&self, index: usize, note: u8) {
        self.log.segment(index).set_note(note);
    }

    #[inline]
    pub fn note(&self, index: usize) -> u8 {
        self.log.segment(index).note()
    }

    /// Closes the segments that writers have open, from this one up, so that they can be compacted.
    pub fn seal_open_from(&self, from_segment: usize) {
        self.log.seal_heads(from_segment);
    }

    pub fn open_in_lane(&self, lane: usize) -> impl Iterator<Item = SegmentId> {
        self.log.open_in_lane(lane)
    }

    /// Adds to `into`, up to `count` in all, a lane's sealed segments whose turn it is and that
    /// may hold records of these owners.
    pub fn next_in_lane(&self, lane: usize, owners: u32, count: usize, into: &mut Vec<SegmentId>) {
        self.log.next_in_lane(lane, owners, count, into);
    }

    /// Adds up to `count` more such segments, from all over the lane and out of turn.
    pub fn scattered_in_lane(
        &self,
        lane: usize,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        self.log.scattered_in_lane(lane, owners, count, into);
    }
}

/// Subscribing to the segments of certain owners.
impl Store {
    /// `owners_by_lane` has a set of [`Geometry::owner_bit`]s for each lane.
    pub fn subscribe(&self, owners_by_lane: &[u32]) {
        self.log.subscription.set(owners_by_lane);
    }

    pub fn has_subscription(&self) -> bool {
        self.log.subscription.is_on()
    }

    pub fn is_subscribed(&self, index: usize) -> bool {
        self.log.subscription.covers(&self.segment(index))
    }

    /// Whether clients have filled a subscribed segment that has not been taken yet.
    #[inline]
    pub fn has_filled_segment(&self) -> bool {
        self.log.subscription.has_filled()
    }

    pub fn take_filled_segment(&self) -> Option<SegmentId> {
        self.log.subscription.take_filled()
    }
}

/// The index.
impl Store {
    /// A walk over all keys takes them in this many parts. See `Pin::slice`.
    pub fn slices(&self) -> usize {
        self.geometry().shards * SLICES_PER_SHARD
    }

    pub fn index_bytes(&self) -> u64 {
        self.index.bytes()
    }

    /// How often a writer has found a shard full, and has had to grow it.
    pub fn index_waits(&self) -> u64 {
        self.index.waits()
    }

    pub fn has_nearly_full_shard(&self) -> bool {
        self.index.has_nearly_full()
    }

    /// Grows one shard that is filling up, before a writer has to. Says whether there was one.
    /// `pause` is called now and then, with no lock held.
    pub fn grow_nearly_full_shard(&self, pause: &dyn Fn()) -> bool {
        // While the log is mostly empty, the index has far to go.
        let growth = if self.touched_segments() * 2 < self.segment_limit() {
            Growth::Fast
        } else {
            Growth::Slow
        };
        self.index.grow_nearly_full(growth, &self.epochs, pause)
    }

    /// Grows the index at once, so that it can hold so many items.
    pub fn size_index_for(&self, items: usize) {
        self.index.size_for(items, &self.epochs);
    }

    pub fn shrink_sparse_shards(&self) {
        self.index.shrink_sparse(&self.epochs);
    }
}
