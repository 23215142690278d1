//! Writing records at the end of a writer's open segment.
//!
//! All the room for an item and its chunks is taken first, so that a write cannot fail half way.

use super::Log;
use super::lane::Placement;
use super::pool::{Author, FreshSegments};
use crate::geometry::Route;
use crate::sync::MutexGuard;

/// Room for a known run of records: the rest of one head, and as many fresh segments as they need.
pub struct Appender<'l> {
    log: &'l Log,
    route: Route,
    author: Author,
    head: MutexGuard<'l, Option<usize>>,
    fresh: FreshSegments,
}

impl Log {
    /// Room for `chunks` chunks and then a record of `bytes`, unless too few segments are free.
    #[inline]
    pub fn appender(
        &self,
        route: Route,
        chunks: usize,
        bytes: usize,
        author: Author,
    ) -> Option<Appender<'_>> {
        let segment_bytes = self.geometry.segment_bytes;
        assert!(bytes <= segment_bytes);
        assert!(chunks == 0 || self.geometry.chunk_bytes() <= segment_bytes);

        let head = self.heads[route.writer * self.geometry.lanes + route.lane].lock();
        let room = match *head {
            Some(open) => segment_bytes - self.segment(open).used(),
            None => 0,
        };
        let needed = self.fresh_segments_needed(room, chunks, bytes);
        let fresh = if needed == 0 {
            FreshSegments::new()
        } else {
            self.pool.take(needed, author)?
        };
        Some(Appender {
            log: self,
            route,
            author,
            head,
            fresh,
        })
    }

    /// Places the records as [`Appender::append`] will: none is split between two segments.
    #[inline]
    fn fresh_segments_needed(&self, mut room: usize, chunks: usize, bytes: usize) -> usize {
        let mut needed = 0;
        for _ in 0..chunks {
            if room < self.geometry.chunk_bytes() {
                needed += 1;
                room = self.geometry.segment_bytes;
            }
            room -= self.geometry.chunk_bytes();
        }
        needed + usize::from(room < bytes)
    }
}

impl Appender<'_> {
    /// Has `write` fill in the next record, and returns its position.
    #[inline]
    pub fn append(&mut self, bytes: usize, write: impl FnOnce(&mut [u8])) -> u64 {
        let log = self.log;
        let segment_bytes = log.geometry.segment_bytes;
        let index = match *self.head {
            Some(open) if log.segment(open).used() + bytes <= segment_bytes => open,
            _ => self.open_fresh_segment(),
        };
        let segment = log.segment(index);
        let offset = segment.used();
        let position = log.geometry.position(index, offset);
        // SAFETY: the range is in the unused tail of a segment that this appender holds open.
        // Nobody looks there before `extend`, and no pin is left from the segment's last use.
        let out = unsafe { std::slice::from_raw_parts_mut(log.address(position), bytes) };
        write(out);
        segment.extend(offset, bytes, segment_bytes, self.route.owner_bit);
        log.prefetch_ahead(position, bytes);
        position
    }

    /// Seals the head's full segment, if it has one, and returns the index of its new one.
    #[inline]
    fn open_fresh_segment(&mut self) -> usize {
        let fresh = self.fresh.pop().expect("room was taken for every record");
        if let Some(full) = *self.head {
            let turn = match self.author {
                Author::Client => Placement::AfterNursery,
                Author::Cleaner => Placement::Next,
                // It fills hundreds at once. If they came up together, a pass would have no others to choose from.
                Author::Mover => Placement::Scattered,
            };
            self.log.seal(full, self.route.lane, 0, turn);
        }
        let opened_at = self.log.pool.written() as u32;
        self.log.segment(fresh).open(self.route.lane, opened_at);
        *self.head = Some(fresh);
        fresh
    }
}
