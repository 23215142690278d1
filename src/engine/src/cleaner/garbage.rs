//! Frees memory without evicting: step 1 of a pass, and the cleaner's work when it has time.
//!
//! An item that is overwritten or deleted is garbage at once. One that has expired or been flushed
//! must be found first, by *reaping* its segment. Each segment notes the second from which that is
//! worthwhile.
//!
//! A cursor goes round the log. It reaps the segments whose time has come, and notes those with
//! enough garbage to compact. A *sweep* is one full round. One starts each second, and after a
//! flush.

use std::cmp::Reverse;

use tenure_store::{SegmentId, SegmentInfo};

use super::context::Context;
use super::effort::Effort;
use crate::cache::Urgency;

/// The segments that one scan looks at, while garbage is likely and while it is not.
const WIDE_SCAN_SEGMENTS: usize = 4096;
const NARROW_SCAN_SEGMENTS: usize = 64;
/// Of the segments that a scan finds, only this many are kept for compacting. The others will have
/// more garbage by the next scan.
const SEGMENTS_KEPT_PER_SCAN: usize = 16;
/// Reaping reads a whole segment, so a scan ends after this many, to keep the step short.
const MOST_REAPS_PER_SCAN: usize = 4;
/// Reaping counts as progress if a scan drops a segment's worth, divided by this.
const GOOD_REAP_DIVISOR: usize = 4;
/// A segment is reaped again when a segment's worth, divided by this, has expired in it.
const NEXT_REAP_DIVISOR: i64 = 8;

/// When an item expires, and how much garbage it then makes. Sorts by time.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Expiry {
    second: u32,
    bytes: u32,
}

#[derive(Default)]
pub struct Collector {
    /// The segment that was scanned last.
    cursor: usize,
    /// How many segments the present sweep has yet to visit.
    unswept: usize,
    /// The Unix second in which the last sweep started.
    sweep_started: u32,
    /// Whether a sweep has just started, or the last search for garbage found some.
    is_garbage_likely: bool,
    /// Segments that are worth compacting. Between steps, the one with most garbage is last.
    to_compact: Vec<SegmentInfo>,
    /// Scratch space for `reap`.
    expiries: Vec<Expiry>,
}

impl Collector {
    pub fn start_sweep_if_due(&mut self, context: &Context) {
        let was_flushed = schedule_flushed_segments(context);
        if was_flushed || self.sweep_started != context.now.second() {
            self.sweep_started = context.now.second();
            self.unswept = context.cache.store.touched_segments();
            self.is_garbage_likely = true;
        }
    }

    /// Takes the sweep a little further, and says whether one was under way.
    pub fn sweep(&mut self, context: &Context) -> bool {
        if self.unswept == 0 {
            return false;
        }
        self.to_compact.clear();
        let segments = self.unswept.min(NARROW_SCAN_SEGMENTS);
        self.scan(context, segments, Urgency::None);
        for segment in self.to_compact.drain(..) {
            context.compact_one(segment.id);
        }
        true
    }

    /// Says whether it freed a segment, or at least dropped a good deal of expired items.
    pub fn collect(&mut self, context: &Context, effort: Effort) -> bool {
        let mut reaped_much = false;
        if self.to_compact.is_empty() {
            reaped_much = if effort.is_thorough() && context.cache.settings.evictions {
                self.scan(context, usize::MAX, Urgency::High)
            } else if effort.is_thorough() {
                self.scan(context, usize::MAX, Urgency::Utmost)
            } else if self.is_garbage_likely {
                self.scan(context, WIDE_SCAN_SEGMENTS, Urgency::Usual)
            } else {
                self.scan(context, NARROW_SCAN_SEGMENTS, Urgency::Usual)
            };
            self.is_garbage_likely = reaped_much || !self.to_compact.is_empty();
            keep_those_with_most_garbage(&mut self.to_compact);
        }
        while let Some(segment) = self.to_compact.pop() {
            if context.compact_one(segment.id) {
                return true;
            }
        }
        reaped_much
    }

    /// Empties one segment above the log's limit, which falls as the index and the policies grow.
    /// Says whether it did.
    pub fn evacuate_above_limit(&self, context: &Context) -> bool {
        let store = &context.cache.store;
        if store.stranded_segments() == 0 {
            return false;
        }
        for index in store.segment_limit()..store.touched_segments() {
            let segment = store.segment(index);
            if segment.in_use {
                if !segment.sealed {
                    store.seal_open_from(segment.id.index);
                }
                return context.compact_one(segment.id);
            }
        }
        false
    }

    /// Moves the cursor over up to `segments` segments, reaps those whose time has come, and adds
    /// those that are worth it to `to_compact`. Says whether it reaped a good deal.
    fn scan(&mut self, context: &Context, segments: usize, urgency: Urgency) -> bool {
        let store = &context.cache.store;
        let touched = store.touched_segments();
        let segment_bytes = context.segment_bytes();
        let mut reaps = 0;
        let mut reaped_bytes = 0;
        for _ in 0..segments.min(touched) {
            if reaps == MOST_REAPS_PER_SCAN {
                break;
            }
            self.cursor += 1;
            if self.cursor >= touched {
                self.cursor = 0;
            }
            self.unswept = self.unswept.saturating_sub(1);

            let mut segment = store.segment(self.cursor);
            if segment.in_use && segment.reap_at <= context.now.second() {
                reaps += 1;
                reaped_bytes += self.reap(context, segment.id);
                segment = store.segment(self.cursor);
            }
            if segment.sealed && urgency.is_worth_compacting(&segment, segment_bytes) {
                self.to_compact.push(segment);
            }
        }
        reaped_bytes >= segment_bytes / GOOD_REAP_DIVISOR
    }

    /// Drops a segment's expired and flushed items, and sets the time to do so again. Returns the
    /// bytes dropped.
    fn reap(&mut self, context: &Context, id: SegmentId) -> usize {
        context.pin.begin_reaping(id);
        self.expiries.clear();
        let mut reaped_bytes = 0;
        for record in context.pin.records(id) {
            let Some(item) = record.as_item() else {
                continue;
            };
            if context.drop_if_invalid(item) {
                reaped_bytes += item.log_bytes();
            } else if item.expires() != 0 {
                self.expiries.push(Expiry {
                    second: item.expires(),
                    bytes: item.log_bytes() as u32,
                });
            }
        }
        if let Some(second) = next_reap(&mut self.expiries, context.segment_bytes()) {
            context.cache.store.reap_at(id.index, second);
        }
        reaped_bytes
    }
}

/// Marks for reaping every segment that may hold items of a tenant that has just been flushed.
/// Says whether there was a flush.
fn schedule_flushed_segments(context: &Context) -> bool {
    let Some(owners_by_lane) = context.cache.take_flushed_owners() else {
        return false;
    };
    let store = &context.cache.store;
    for index in 0..store.touched_segments() {
        let segment = store.segment(index);
        if segment.in_use && (segment.owners & owners_by_lane[segment.lane]) != 0 {
            store.reap_at(index, 0);
        }
    }
    true
}

/// Leaves the very best last.
fn keep_those_with_most_garbage(segments: &mut Vec<SegmentInfo>) {
    if segments.len() > SEGMENTS_KEPT_PER_SCAN {
        segments.select_nth_unstable_by_key(SEGMENTS_KEPT_PER_SCAN, |segment| {
            Reverse(segment.garbage_bytes)
        });
        segments.truncate(SEGMENTS_KEPT_PER_SCAN);
    }
    segments.sort_unstable_by_key(|segment| segment.garbage_bytes);
}

/// The second by which enough of these items will have expired to be worth reaping, or else all.
fn next_reap(expiries: &mut [Expiry], segment_bytes: usize) -> Option<u32> {
    expiries.sort_unstable();
    let mut awaited_bytes = segment_bytes as i64 / NEXT_REAP_DIVISOR;
    for expiry in expiries.iter() {
        awaited_bytes -= i64::from(expiry.bytes);
        if awaited_bytes <= 0 {
            return Some(expiry.second);
        }
    }
    expiries.last().map(|expiry| expiry.second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_is_reaped_once_an_eighth_has_expired_or_else_all_that_will() {
        let expiries =
            || [(30, 60), (10, 50), (20, 50)].map(|(second, bytes)| Expiry { second, bytes });
        assert_eq!(next_reap(&mut expiries(), 800), Some(20));
        assert_eq!(next_reap(&mut expiries(), 8000), Some(30));
        assert_eq!(next_reap(&mut [], 800), None);
    }
}
