//! Frees memory without evicting: finds expired and flushed items, and compacts segments that are largely dead.

use std::cmp::Reverse;

use super::Context;
use crate::storage::{SegmentId, SegmentInfo};

/// Segments looked at in one go, while garbage is likely and while it is not.
const WIDE_WINDOW: usize = 4096;
const NARROW_WINDOW: usize = 64;
const BEST_OF_SCAN: usize = 16;
const REAPS_PER_STEP: usize = 4;

/// The share of a segment that must be garbage, in 32nds.
#[derive(Clone, Copy)]
enum Worth {
    /// Before refusing a write.
    Anything = 1,
    /// Before evicting. Freeing a byte then copies at most three.
    Cheap = 8,
    /// With room to spare, to keep the memory that is touched small.
    NearlyFree = 28,
}

#[derive(Default)]
pub struct Collector {
    cursor: usize,
    /// Segments that the present sweep has yet to visit. One starts each second, and after a flush.
    unswept: usize,
    swept_second: u32,
    promising: bool,
    /// Best last.
    sparse: Vec<SegmentInfo>,
    expiries: Vec<(u32, u32)>,
}

impl Collector {
    /// Starts a sweep if there is reason to.
    pub fn look_ahead(&mut self, context: &Context) {
        let (cache, store) = (context.cache, &context.cache.store);
        let flushed = cache.take_flushed_owners();
        if let Some(owners) = &flushed {
            for index in 0..store.touched_segments() {
                let segment = store.segment(index);
                if segment.in_use && segment.owners & owners[segment.lane] != 0 {
                    store.reap_at(index, 0);
                }
            }
        }
        if flushed.is_some() || self.swept_second != context.now.second() {
            (self.swept_second, self.unswept, self.promising) =
                (context.now.second(), store.touched_segments(), true);
        }
    }

    /// Goes on with the sweep, and says whether there was one.
    pub fn sweep(&mut self, context: &Context) -> bool {
        if self.unswept == 0 {
            return false;
        }
        self.sparse.clear();
        self.scan(context, self.unswept.min(NARROW_WINDOW), Worth::NearlyFree);
        self.sparse
            .drain(..)
            .for_each(|segment| _ = context.compact(&[segment.id], std::iter::empty()));
        true
    }

    /// Frees a segment if that needs no eviction.
    pub fn collect(&mut self, context: &Context, desperate: bool) -> bool {
        let mut reaped = false;
        if self.sparse.is_empty() {
            let (window, worth) = match (desperate, self.promising) {
                (true, _) => (usize::MAX, Worth::Anything),
                (_, true) => (WIDE_WINDOW, Worth::Cheap),
                (_, false) => (NARROW_WINDOW, Worth::Cheap),
            };
            reaped = self.scan(context, window, worth);
            self.promising = reaped || !self.sparse.is_empty();
            // The others will have more garbage by the next scan.
            if self.sparse.len() > BEST_OF_SCAN {
                self.sparse
                    .select_nth_unstable_by_key(BEST_OF_SCAN, |segment| {
                        Reverse(segment.garbage_bytes)
                    });
                self.sparse.truncate(BEST_OF_SCAN);
            }
            self.sparse
                .sort_unstable_by_key(|segment| segment.garbage_bytes);
        }
        while let Some(segment) = self.sparse.pop() {
            if context.compact(&[segment.id], std::iter::empty()) {
                return true;
            }
        }
        reaped
    }

    /// Notes segments that are worth compacting. Says whether it came on a good deal of expired data.
    fn scan(&mut self, context: &Context, window: usize, worth: Worth) -> bool {
        let store = &context.cache.store;
        let (touched, segment_bytes) = (store.touched_segments(), store.geometry().segment_bytes);
        let (mut reaps, mut reaped_bytes) = (0, 0);
        for _ in 0..window.min(touched) {
            if reaps == REAPS_PER_STEP {
                break;
            }
            self.cursor = if self.cursor + 1 < touched {
                self.cursor + 1
            } else {
                0
            };
            self.unswept = self.unswept.saturating_sub(1);
            let mut segment = store.segment(self.cursor);
            if segment.in_use && segment.reap_at <= context.now.second() {
                reaps += 1;
                reaped_bytes += self.reap(context, segment.id);
                segment = store.segment(self.cursor);
            }
            if segment.sealed
                && (segment.garbage_bytes * 32 >= segment_bytes * worth as usize
                    || segment.live_bytes == 0)
            {
                self.sparse.push(segment);
            }
        }
        reaped_bytes >= segment_bytes / 4
    }

    /// Removes a segment's expired and flushed items, and sets its next visit for when an eighth more has expired.
    fn reap(&mut self, context: &Context, id: SegmentId) -> usize {
        context.pin.begin_reaping(id);
        self.expiries.clear();
        let mut reaped_bytes = 0;
        for item in context
            .pin
            .records(id)
            .filter_map(|record| record.as_item())
        {
            if context.drop_if_dead(item) {
                reaped_bytes += item.log_bytes();
            } else if item.expires() != 0 {
                self.expiries
                    .push((item.expires(), item.log_bytes() as u32));
            }
        }
        self.expiries.sort_unstable();
        let mut awaited = context.cache.store.geometry().segment_bytes as i64 / 8;
        let enough = self.expiries.iter().find(|(_, bytes)| {
            awaited -= i64::from(*bytes);
            awaited <= 0
        });
        if let Some(&(second, _)) = enough.or(self.expiries.last()) {
            context.cache.store.reap_at(id.index, second);
        }
        reaped_bytes
    }

    /// Empties one segment above the log's limit, which falls as the index and the policies grow.
    pub fn evacuate(&mut self, context: &Context) -> bool {
        let store = &context.cache.store;
        if store.stranded_segments() == 0 {
            return false;
        }
        let above =
            (store.segment_limit()..store.touched_segments()).map(|index| store.segment(index));
        above
            .into_iter()
            .find(|segment| segment.in_use)
            .is_some_and(|segment| {
                if !segment.sealed {
                    store.seal(segment.id.index);
                }
                context.compact(&[segment.id], std::iter::empty())
            })
    }
}
