//! Compresses items when memory is short, so that fewer have to be evicted, and makes those plain
//! again that are read often.
//!
//! It takes a turn in each step of its cleaner, before any eviction. While it has segments left that
//! it has never seen, eviction is put off. But it stands aside as soon as writes are about to wait, or
//! it has had its share of the time. The cleaner then evicts as it would without it.
//!
//! - `backlog` says which segment comes next.
//! - `review` compresses the items of one segment.
//! - `conversion` is for an item that is too long for one turn, or is to grow.
//! - `work` keeps count of a turn.

mod backlog;
mod conversion;
mod review;
mod work;

use std::collections::VecDeque;

use super::context::Context;
use crate::cache::Review;
use crate::time::{Account, Terms};

use backlog::Backlog;
use conversion::{Conversion, Progress};
use review::Reviewer;
use work::Work;

/// Of its cleaner's thread.
const TIME: Terms = Terms {
    share: 0.5,
    most_seconds: 0.5,
};
/// A turn ends after this many segments, even if they had nothing to compress.
const MOST_SEGMENTS_PER_TURN: usize = 8;
/// Any more hot items wait for their next read.
const MOST_CONVERSIONS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compressing {
    Idle,
    Worked,
    /// It has more room to make, so nothing need be evicted yet.
    MakesRoom,
}

pub struct Compressor {
    backlog: Backlog,
    reviewer: Reviewer,
    work: Work,
    conversions: VecDeque<Conversion>,
    /// The free segments that the first of those is waiting for.
    wanted_segments: usize,
    time: Account,
    /// Set when writes are about to wait, and cleared when the cleaner has caught up.
    stands_aside: bool,
}

impl Compressor {
    pub fn new(cleaner: usize) -> Self {
        Self {
            backlog: Backlog::new(cleaner),
            reviewer: Reviewer::default(),
            work: Work::default(),
            conversions: VecDeque::new(),
            wanted_segments: 0,
            time: Account::full(TIME),
            stands_aside: false,
        }
    }

    /// Beyond the cleaner's usual reserve.
    pub fn wanted_segments(&self) -> usize {
        self.wanted_segments
    }

    /// `is_short` is whether the cleaner would evict now.
    pub fn step(&mut self, context: &Context, is_short: bool) -> Compressing {
        let cache = context.cache;
        self.backlog.refresh_if_due(context);
        self.queue_hot_items(context);
        self.wanted_segments = 0;
        if self.backlog.is_empty() && self.conversions.is_empty() {
            return Compressing::Idle;
        }

        // A move may have to make the same items plain again, and goes by the room that was free as it began.
        if context.directory.is_in_handover() {
            return Compressing::Idle;
        }

        self.stands_aside = is_short && (self.stands_aside || cache.writes_are_about_to_wait());
        if self.stands_aside || self.time.balance(context.now) <= 0.0 {
            if is_short {
                self.backlog.note_falling_behind();
            }
            return Compressing::Idle;
        }

        let (outcome, spent) = cache.settings.tuning.timed(|| self.take_turn(context));
        self.time.pay(spent.as_secs_f64(), context.now);
        self.work.charge(context.directory, spent);
        outcome
    }

    fn queue_hot_items(&mut self, context: &Context) {
        for (slot, key) in context.cache.compressing.take_hot_keys() {
            if let Some(member) = context.directory.owner(slot)
                && let Some(item) = context.pin.get(&context.cache.store.key(slot, &key))
                && item.is_compressed()
                && self.conversions.len() < MOST_CONVERSIONS
            {
                self.conversions.push_back(Conversion::of(member, item));
            }
        }
    }

    /// Goes through about a segment's worth of values.
    fn take_turn(&mut self, context: &Context) -> Compressing {
        let has_done_enough = |this: &Self| this.work.bytes() >= context.segment_bytes();
        let mut outcome = Compressing::Idle;
        while let Some(conversion) = self.conversions.front_mut() {
            let shrinks = conversion.shrinks();
            let bytes_before = self.work.bytes();
            match conversion.advance(context, &mut self.work) {
                Progress::Partial => {}
                Progress::Over => drop(self.conversions.pop_front()),
                Progress::LacksSegments(segments) => {
                    self.wanted_segments = segments;
                    break;
                }
            }
            if !shrinks {
                self.backlog.note_growth(self.work.bytes() - bytes_before);
            }
            outcome = if shrinks {
                Compressing::MakesRoom
            } else {
                Compressing::Worked
            };
            if has_done_enough(self) {
                return outcome;
            }
        }

        for _ in 0..MOST_SEGMENTS_PER_TURN {
            if has_done_enough(self) || self.conversions.len() >= MOST_CONVERSIONS {
                return outcome;
            }
            let Some((id, review)) = self.backlog.pop(context) else {
                return outcome;
            };
            let has_gained =
                self.reviewer
                    .review(context, id, review, &mut self.conversions, &mut self.work);
            if has_gained || review == Review::Unseen {
                outcome = Compressing::MakesRoom;
            } else if outcome == Compressing::Idle {
                outcome = Compressing::Worked;
            }
        }
        outcome
    }
}
