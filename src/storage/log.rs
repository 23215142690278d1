//! The segments: which are free, which are open, and appending to those.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::geometry::{CLEANER_SEGMENTS, Geometry, OVERFLOW_SEGMENTS, Route};
use super::segment::{Segment, SegmentId};
use super::sync::{Mutex, MutexGuard};
use crate::system::{Mapping, prefetch};

/// Lock order: shard, head, then pool or lane.
pub struct Log {
    pub geometry: Geometry,
    arena: Mapping,
    segments: Mapping,
    /// The open segment of each writer in each lane.
    heads: Box<[CachePadded<Mutex<Option<usize>>>]>,
    lanes: Box<[Mutex<Lane>]>,
    pool: Mutex<Pool>,
    /// Copies of the pool's figures, written under its lock.
    counts: CachePadded<Counts>,
}

#[derive(Default)]
struct Counts {
    free: AtomicUsize,
    retired: AtomicUsize,
    touched: AtomicUsize,
    limit: AtomicUsize,
    wanted: AtomicUsize,
    stranded: AtomicUsize,
    /// How many segments clients have ever taken.
    written: AtomicUsize,
}

/// Sealed segments, in the order of their turns. Retired ones drop out when they come up.
#[derive(Default)]
struct Lane {
    queue: VecDeque<SegmentId>,
    /// What clients have just written, oldest first. It gets no turn yet, so that a write can be read back.
    nursery: VecDeque<SegmentId>,
    prune_at: usize,
    /// Where in the queue the last scattered segment was, as a fraction of 2^32.
    scatter: u32,
}

impl Lane {
    /// Segments leave the nursery for the very next turn, for policies that drop a poor newcomer quickly.
    fn graduate(&mut self, all: bool) {
        while self.nursery.len() > if all { 0 } else { self.queue.len() / 24 }
            && let Some(oldest) = self.nursery.pop_front()
        {
            self.queue.push_front(oldest);
        }
    }
}

/// The lowest free segment is taken first, so that the top of the log is easy to give back.
#[derive(Default)]
struct Pool {
    below_limit: BTreeSet<usize>,
    above_limit: BTreeSet<usize>,
    /// With the epoch of their retirement.
    retired: Vec<(u64, usize)>,
    touched: usize,
    limit: usize,
}

impl Pool {
    fn free(&self) -> usize {
        self.below_limit.len() + self.limit.saturating_sub(self.touched)
    }

    fn take(&mut self) -> usize {
        self.below_limit
            .pop_first()
            .or_else(|| self.above_limit.pop_first())
            .unwrap_or_else(|| {
                self.touched += 1;
                self.touched - 1
            })
    }
}

/// Room for a known run of records, in one writer's head and in as many fresh segments as they need.
pub struct Appender<'l> {
    log: &'l Log,
    route: Route,
    privileged: bool,
    head: MutexGuard<'l, Option<usize>>,
    fresh: SmallVec<[usize; 2]>,
}

impl Log {
    pub fn new(geometry: Geometry) -> std::io::Result<Self> {
        let arena = Mapping::new(geometry.max_segments << geometry.stride_bits)?;
        arena.prefer_huge_pages();
        Ok(Self {
            arena,
            segments: Mapping::new(geometry.max_segments * size_of::<Segment>())?,
            heads: (0..geometry.writers * geometry.lanes)
                .map(|_| CachePadded::default())
                .collect(),
            lanes: (0..geometry.lanes).map(|_| Mutex::default()).collect(),
            pool: Mutex::default(),
            counts: CachePadded::default(),
            geometry,
        })
    }

    #[inline]
    pub fn segment(&self, index: usize) -> &Segment {
        assert!(index < self.geometry.max_segments);
        // SAFETY: the mapping is aligned and holds `max_segments` of them; they are all atomics, valid when zeroed.
        unsafe { &*self.segments.start().cast::<Segment>().add(index) }
    }

    #[inline]
    pub fn address(&self, position: u64) -> *mut u8 {
        self.arena.start().wrapping_add(position as usize * 8)
    }

    #[inline]
    pub fn prefetch_header(&self, position: u64) {
        prefetch(self.address(position));
        prefetch(self.address(position + 6));
    }

    /// Enough for a small item; the processor follows a longer one by itself.
    #[inline]
    pub fn prefetch(&self, position: u64) {
        (0..3).for_each(|line| prefetch(self.address(position + 8 * line)));
    }

    /// For a walk through a segment.
    #[inline]
    pub fn prefetch_ahead(&self, position: u64) {
        (0..3).for_each(|line| prefetch(self.address(position + 256 + 8 * line)));
    }

    /// Room for `chunks` chunks and then a record of `bytes`. Only the cleaner is `privileged` to use the last
    /// segments.
    #[inline]
    pub fn appender(
        &self,
        route: Route,
        chunks: usize,
        bytes: usize,
        privileged: bool,
    ) -> Option<Appender<'_>> {
        let (segment_bytes, chunk_bytes) =
            (self.geometry.segment_bytes, self.geometry.chunk_bytes());
        assert!(bytes <= segment_bytes && (chunks == 0 || chunk_bytes <= segment_bytes));
        let head = self.heads[route.writer * self.geometry.lanes + route.lane].lock();
        let (mut room, mut needed) = (
            head.map_or(0, |open| segment_bytes - self.segment(open).used()),
            0,
        );
        for size in std::iter::repeat_n(chunk_bytes, chunks).chain([bytes]) {
            if room < size {
                (room, needed) = (segment_bytes, needed + 1);
            }
            room -= size;
        }
        let fresh = if needed == 0 {
            SmallVec::new()
        } else {
            self.take(needed, privileged)?
        };
        Some(Appender {
            log: self,
            route,
            privileged,
            head,
            fresh,
        })
    }

    #[cold]
    fn take(&self, count: usize, privileged: bool) -> Option<SmallVec<[usize; 2]>> {
        let mut pool = self.pool.lock();
        if privileged {
            let spare = self.geometry.max_segments - pool.touched;
            if pool.below_limit.len() + pool.above_limit.len() + spare < count {
                return None;
            }
        } else if pool.free() < CLEANER_SEGMENTS + count.max(self.wanted()) {
            self.counts.wanted.fetch_max(count, Relaxed);
            return None;
        } else {
            self.counts.written.fetch_add(count, Relaxed);
        }
        // Highest first, as they are used from the end.
        let mut taken: SmallVec<_> = (0..count).map(|_| pool.take()).collect();
        taken.reverse();
        self.publish(&pool);
        Some(taken)
    }

    fn publish(&self, pool: &Pool) {
        self.counts
            .free
            .store(pool.free().saturating_sub(CLEANER_SEGMENTS), Relaxed);
        let retired = pool
            .retired
            .iter()
            .filter(|(_, index)| *index < pool.limit)
            .count();
        self.counts.retired.store(retired, Relaxed);
        let unused_above = pool.above_limit.len() + pool.retired.len() - retired;
        let stranded = pool.touched.saturating_sub(pool.limit + unused_above);
        self.counts.stranded.store(
            if pool.free() >= CLEANER_SEGMENTS {
                stranded
            } else {
                0
            },
            Relaxed,
        );
        self.counts.touched.store(pool.touched, Relaxed);
        self.counts.limit.store(pool.limit, Relaxed);
    }

    fn seal(&self, index: usize, lane: usize, spare: usize, newly_written: bool) {
        let mut lane = self.lanes[lane].lock();
        let id = self.segment(index).seal(index, spare);
        if newly_written {
            lane.nursery.push_back(id);
        } else {
            lane.queue.push_front(id);
        }
        lane.graduate(false);
        if lane.queue.len() > lane.prune_at {
            lane.queue.retain(|id| self.segment(id.index).is(*id));
            lane.prune_at = lane.queue.len() * 2 + 16;
        }
    }

    pub fn seal_heads(&self, from_segment: usize) {
        for (number, head) in self.heads.iter().enumerate() {
            if let Some(index) = head.lock().take_if(|index| *index >= from_segment) {
                let spare = self.geometry.segment_bytes - self.segment(index).used();
                self.seal(index, number % self.geometry.lanes, spare, false);
            }
        }
    }

    pub fn open_in_lane(&self, lane: usize) -> impl Iterator<Item = SegmentId> {
        let id = |head: &CachePadded<Mutex<Option<usize>>>| {
            head.lock().map(|index| self.segment(index).info(index).id)
        };
        self.heads[lane..]
            .iter()
            .step_by(self.geometry.lanes)
            .filter_map(id)
    }

    pub fn next_in_lane(&self, lane: usize, owners: u32, count: usize, into: &mut Vec<SegmentId>) {
        let lane = &mut *self.lanes[lane].lock();
        self.take_turns(&mut lane.queue, owners, count, into);
        if into.len() < count && !lane.nursery.is_empty() {
            lane.graduate(true);
            self.take_turns(&mut lane.queue, owners, count, into);
        }
    }

    pub fn scattered_in_lane(
        &self,
        lane: usize,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        let lane = &mut *self.lanes[lane].lock();
        // Steps of the golden ratio spread evenly over any length.
        const GOLDEN_STEP: u32 = 0x9e37_79b9;
        let wanted = into.len() + count;
        // Up to half of the queue's entries are of segments that have been retired.
        for _ in 0..2 * count {
            lane.scatter = lane.scatter.wrapping_add(GOLDEN_STEP);
            let position = (lane.scatter as usize * lane.queue.len()) >> u32::BITS;
            let Some(&id) = lane.queue.get(position).filter(|_| into.len() < wanted) else {
                break;
            };
            let segment = self.segment(id.index);
            if segment.is(id) && segment.info(id.index).owners & owners != 0 && !into.contains(&id)
            {
                into.push(id);
            }
        }
    }

    fn take_turns(
        &self,
        queue: &mut VecDeque<SegmentId>,
        owners: u32,
        count: usize,
        into: &mut Vec<SegmentId>,
    ) {
        for _ in 0..queue.len() {
            if into.len() >= count {
                break;
            }
            if let Some(id) = queue
                .pop_front()
                .filter(|id| self.segment(id.index).is(*id))
            {
                queue.push_back(id);
                if self.segment(id.index).info(id.index).owners & owners != 0 && !into.contains(&id)
                {
                    into.push(id);
                }
            }
        }
    }

    pub fn retire(&self, index: usize, epoch: u64) {
        let mut pool = self.pool.lock();
        pool.retired.push((epoch, index));
        self.publish(&pool);
    }

    pub fn reclaim(&self, oldest_pin: u64) {
        let pool = &mut *self.pool.lock();
        for (_, index) in pool
            .retired
            .extract_if(.., |(epoch, _)| *epoch < oldest_pin)
        {
            if index < pool.limit {
                pool.below_limit.insert(index);
            } else {
                self.discard(index);
                pool.above_limit.insert(index);
            }
        }
        self.publish(pool);
    }

    pub fn set_limit(&self, limit: usize) {
        let pool = &mut *self.pool.lock();
        pool.limit = limit.min(self.geometry.max_segments - OVERFLOW_SEGMENTS);
        for index in pool.below_limit.split_off(&pool.limit) {
            self.discard(index);
            pool.above_limit.insert(index);
        }
        while let Some(&index) = pool
            .above_limit
            .first()
            .filter(|index| **index < pool.limit)
        {
            pool.above_limit.remove(&index);
            pool.below_limit.insert(index);
        }
        self.publish(pool);
    }

    /// Call under the pool's lock, for a segment that is free.
    fn discard(&self, index: usize) {
        // SAFETY: no pin can see a free segment, and none can take it while the pool is locked.
        unsafe {
            self.arena.discard(
                index << self.geometry.stride_bits,
                1 << self.geometry.stride_bits,
            )
        };
    }

    pub fn free(&self) -> usize {
        self.counts.free.load(Relaxed)
    }

    pub fn retired(&self) -> usize {
        self.counts.retired.load(Relaxed)
    }

    pub fn touched(&self) -> usize {
        self.counts.touched.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.counts.limit.load(Relaxed)
    }

    pub fn stranded(&self) -> usize {
        self.counts.stranded.load(Relaxed)
    }

    pub fn written(&self) -> usize {
        self.counts.written.load(Relaxed)
    }

    pub fn wanted(&self) -> usize {
        self.counts.wanted.load(Relaxed)
    }

    pub fn forget_wanted(&self) {
        self.counts.wanted.store(0, Relaxed);
    }
}

impl Appender<'_> {
    /// Has `write` fill in the next record, and returns its position.
    #[inline]
    pub fn append(&mut self, bytes: usize, write: impl FnOnce(&mut [u8])) -> u64 {
        let (log, geometry) = (self.log, &self.log.geometry);
        let index = match *self.head {
            Some(open) if log.segment(open).used() + bytes <= geometry.segment_bytes => open,
            full => {
                let fresh = self.fresh.pop().expect("room was taken for every record");
                full.inspect(|&full| log.seal(full, self.route.lane, 0, !self.privileged));
                log.segment(fresh).open(self.route.lane);
                *self.head.insert(fresh)
            }
        };
        let offset = log.segment(index).used();
        let position = geometry.position(index, offset);
        // SAFETY: the range is in the unused tail of a segment that this appender holds open, where nobody looks.
        write(unsafe { std::slice::from_raw_parts_mut(log.address(position), bytes) });
        log.segment(index)
            .extend(offset, bytes, geometry.segment_bytes, self.route.owner_bit);
        log.prefetch_ahead(position);
        position
    }
}
