//! Which segments the compressor has yet to look at, and in what order.
//!
//! First come those that it has never seen, then those that it saw under an earlier plan. Last, a
//! *patrol* goes round the others, for the items that were hot and have cooled.

use std::cmp::Reverse;

use tenure_store::{SegmentId, SegmentInfo};

use crate::cache::{Cache, Member, Review};
use crate::cleaner::context::Context;

/// Memory is short once less than this fraction is free, of the log or of a tenant's `max`. So a burst
/// of writes finds room that has been made ahead of it.
const SHORT_DIVISOR: usize = 4;
/// This fraction of the log stays plain for being the newest. Much of it is soon read or replaced.
const NURSERY_DIVISOR: usize = 64;
/// The list is made anew each time that this fraction of the log has been written,
const REFRESH_DIVISOR: usize = 512;
/// and a segment for this many tenants, since that takes a look at each.
const TENANTS_PER_SEGMENT: usize = 32;
const MOST_LISTED: usize = 1024;
/// The patrol visits this many for each that is written, so it rests while nothing is.
const VISITS_PER_SEGMENT: usize = 8;
const MOST_VISITS_PER_SECOND: usize = 256;

/// The owner bits, in one lane, of the tenants that have something to gain.
#[derive(Clone, Copy, Default)]
struct Owners {
    all: u32,
    /// Those of them that are near their own `max`. They are too small to spare a nursery.
    near_max: u32,
}

#[derive(Default)]
pub struct Backlog {
    /// Each cleaner takes the segments whose index leaves its number as the remainder.
    cleaner: usize,
    owners_by_lane: Vec<Owners>,
    /// The next is last.
    listed: Vec<(SegmentId, Review)>,
    is_cut_short: bool,
    /// The Unix second and the written segments at the last refresh.
    second: u32,
    written_segments: usize,
    due_at_segments: usize,
    /// Whether items are evicted that could have been compressed. The newest then come first, since
    /// the oldest are about to go anyway.
    is_behind: bool,
    patrol: Patrol,
}

#[derive(Default)]
struct Patrol {
    cursor: usize,
    earned_bytes: usize,
    visits_in_second: usize,
}

impl Backlog {
    pub fn new(cleaner: usize) -> Self {
        Self {
            cleaner,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    pub fn note_falling_behind(&mut self) {
        self.is_behind |= matches!(self.listed.last(), Some((_, Review::Unseen)));
    }

    /// Hot items that are made plain take room as writes do.
    pub fn note_growth(&mut self, bytes: usize) {
        self.patrol.earned_bytes += bytes * VISITS_PER_SEGMENT;
    }

    pub fn refresh_if_due(&mut self, context: &Context) {
        let cache = context.cache;
        if !cache.compresses() {
            return self.listed.clear();
        }
        let written_segments = cache.store.written_segments();
        let is_new_second = self.second != context.now.second();
        let has_run_out = self.is_cut_short && self.listed.is_empty();
        if written_segments < self.due_at_segments && !is_new_second && !has_run_out {
            return;
        }
        if is_new_second {
            self.second = context.now.second();
            self.patrol.visits_in_second = 0;
        }
        self.note_growth((written_segments - self.written_segments) * context.segment_bytes());
        self.written_segments = written_segments;
        let interval = (cache.store.segment_limit() / REFRESH_DIVISOR)
            .max(context.directory.count().div_ceil(TENANTS_PER_SEGMENT));
        self.due_at_segments = written_segments + interval;
        cache.compressing.set_due_at(self.due_at_segments);

        self.is_behind &= !self.listed.is_empty() || self.is_cut_short;
        cache.compressing.set_behind(self.is_behind);
        self.listed.clear();
        self.is_cut_short = false;
        if self.find_owners(context) {
            self.list(cache);
        }
    }

    /// Says whether there are any.
    fn find_owners(&mut self, context: &Context) -> bool {
        let geometry = context.cache.store.geometry();
        let is_log_short = is_log_short(context.cache);
        self.owners_by_lane.clear();
        for member in context.directory.members() {
            let is_near_max = is_near_max(member);
            if !member.spec.compress || !(is_log_short || is_near_max) {
                continue;
            }
            let plan = member.tenant.compression.plan_in_use();
            if plan.is_some_and(|plan| plan.leaves_all_alone()) {
                continue;
            }
            self.owners_by_lane
                .resize(geometry.lanes, Owners::default());
            for class in member.tenant.classes() {
                // The lane and the bit are the same for every writer.
                let route = geometry.route(0, member.tenant.slot, class);
                let owners = &mut self.owners_by_lane[route.lane];
                owners.all |= route.owner_bit;
                if is_near_max {
                    owners.near_max |= route.owner_bit;
                }
            }
        }
        !self.owners_by_lane.is_empty()
    }

    fn list(&mut self, cache: &Cache) {
        let store = &cache.store;
        let mut waiting = Vec::new();
        for index in (self.cleaner..store.touched_segments()).step_by(cache.settings.cleaners) {
            let review = Review::of(store, index);
            if review != Review::Done
                && let segment = store.segment(index)
                && self.is_wanted(cache, &segment)
            {
                let age = i64::from(self.age_of(&segment));
                let turn = if self.is_behind { age } else { -age };
                waiting.push((review, turn, segment.id));
            }
        }
        self.is_cut_short = waiting.len() > MOST_LISTED;
        if self.is_cut_short {
            waiting.select_nth_unstable_by_key(MOST_LISTED, |&(review, turn, _)| (review, turn));
            waiting.truncate(MOST_LISTED);
        }
        waiting.sort_unstable_by_key(|&(review, turn, _)| Reverse((review, turn)));

        self.list_for_patrol(cache);
        self.listed
            .extend(waiting.into_iter().map(|(review, _, id)| (id, review)));
    }

    fn list_for_patrol(&mut self, cache: &Cache) {
        let store = &cache.store;
        let segment_bytes = store.geometry().segment_bytes;
        let visits = (self.patrol.earned_bytes / segment_bytes)
            .min(MOST_VISITS_PER_SECOND - self.patrol.visits_in_second);
        self.patrol.visits_in_second += visits;
        self.patrol.earned_bytes %= segment_bytes;
        for _ in 0..visits {
            self.patrol.cursor += cache.settings.cleaners;
            if self.patrol.cursor + self.cleaner >= store.touched_segments() {
                self.patrol.cursor = 0;
            }
            let segment = store.segment(self.patrol.cursor + self.cleaner);
            if Review::of(store, segment.id.index) == Review::Done
                && self.is_wanted(cache, &segment)
            {
                self.listed.push((segment.id, Review::Done));
            }
        }
    }

    /// In segments that clients have taken since it was opened.
    fn age_of(&self, segment: &SegmentInfo) -> i32 {
        (self.written_segments as u32).wrapping_sub(segment.opened_at) as i32
    }

    fn is_wanted(&self, cache: &Cache, segment: &SegmentInfo) -> bool {
        let owners = self.owners_by_lane[segment.lane];
        let nursery_segments = cache.store.segment_limit() / NURSERY_DIVISOR;
        let is_new = self.age_of(segment).unsigned_abs() < nursery_segments as u32;
        let wanted_owners = if is_new { owners.near_max } else { owners.all };
        segment.sealed && (segment.owners & wanted_owners) != 0
    }

    /// With how far it has been reviewed. It stops once enough room has been made.
    pub fn pop(&mut self, context: &Context) -> Option<(SegmentId, Review)> {
        while let Some((id, review)) = self.listed.pop() {
            let segment = context.segment(id);
            let is_for_a_tenant =
                (segment.owners & self.owners_by_lane[segment.lane].near_max) != 0;
            // A segment that has been freed and used again has another id.
            if segment.id == id
                && segment.sealed
                && (is_for_a_tenant || is_log_short(context.cache))
            {
                return Some((id, review));
            }
        }
        None
    }
}

fn is_log_short(cache: &Cache) -> bool {
    cache.store.free_segments() < cache.store.segment_limit() / SHORT_DIVISOR
}

fn is_near_max(member: &Member) -> bool {
    (member.spec.max).is_some_and(|max| member.tenant.bytes() > max - max / SHORT_DIVISOR as u64)
}
