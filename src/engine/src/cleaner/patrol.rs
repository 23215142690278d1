//! Which segments are screened again, and how fast.
//!
//! A policy changes its mind mostly as requests come, so the patrol's pace follows theirs. Without any, only the
//! wall clock moves, and a slow walk is enough to notice that. Once it finds something to release, or the tenants
//! change, it *hurries* once round the whole log.

use tenure_store::SegmentId;

use super::context::Context;

/// It visits at most this many a second, and goes round the log at most once.
const MOST_SEGMENTS_PER_SECOND: usize = 256;
/// So it has its full pace from about a thousand requests a second.
const REQUESTS_PER_SEGMENT: u64 = 4;
/// Without requests it covers this much a second, which takes about a thousandth of a core.
const LEAST_BYTES_PER_SECOND: usize = 256 << 10;

#[derive(Default)]
pub struct Patrol {
    /// What it has yet to visit in the Unix second `second`.
    due: Vec<SegmentId>,
    second: u32,
    /// The index of the segment at which it goes on in the next.
    cursor: usize,
    /// How far the cursor has yet to move at full pace.
    hurried_segments: usize,
    /// As of the last plan. The requests are those of all tenants that screen.
    directory_version: u64,
    requests: u64,
}

impl Patrol {
    pub fn next_segment(&mut self) -> Option<SegmentId> {
        self.due.pop()
    }

    pub fn hurry(&mut self, context: &Context) {
        self.hurried_segments = context.cache.store.touched_segments();
    }

    /// Lists the segments for this second, if it has just begun.
    pub fn plan_if_due(&mut self, context: &Context) {
        if self.second == context.now.second() {
            return;
        }
        let store = &context.cache.store;
        self.second = context.now.second();
        self.due.clear();
        if !store.has_subscription() {
            return;
        }
        if self.directory_version != context.directory.version() {
            self.directory_version = context.directory.version();
            self.hurry(context);
        }
        let requests = self.count_new_requests(context);
        let is_hurried = self.hurried_segments > 0;
        let is_quiet = requests == 0 && !is_hurried;
        if !is_quiet {
            // New items are there, and should not wait for the cursor.
            for lane in 0..store.geometry().lanes {
                let open = store.open_in_lane(lane);
                self.due
                    .extend(open.filter(|id| store.is_subscribed(id.index)));
            }
        }
        let visits = if is_hurried {
            MOST_SEGMENTS_PER_SECOND
        } else {
            let least = LEAST_BYTES_PER_SECOND.div_ceil(context.segment_bytes());
            (least + (requests / REQUESTS_PER_SEGMENT) as usize).min(MOST_SEGMENTS_PER_SECOND)
        };
        self.advance_cursor(context, visits, is_quiet);
    }

    fn count_new_requests(&mut self, context: &Context) -> u64 {
        let members = context.directory.members();
        let requests = members
            .filter(|member| member.spec.screens_items())
            .map(|member| member.tenant.ticks())
            .sum();
        std::mem::replace(&mut self.requests, requests).abs_diff(requests)
    }

    fn advance_cursor(&mut self, context: &Context, mut visits: usize, takes_open: bool) {
        let store = &context.cache.store;
        let touched = store.touched_segments();
        for _ in 0..touched {
            self.cursor = (self.cursor + 1) % touched;
            self.hurried_segments = self.hurried_segments.saturating_sub(1);
            let segment = store.segment(self.cursor);
            let is_taken = segment.sealed || (segment.in_use && takes_open);
            if is_taken && store.is_subscribed(self.cursor) {
                self.due.push(segment.id);
                visits -= 1;
            }
            if visits == 0 {
                break;
            }
        }
    }
}
