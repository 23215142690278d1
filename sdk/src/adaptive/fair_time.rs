//! Gives a new value a fair time to be read, whatever it is worth for its size.
//!
//! By hits for each byte alone, a large session that is sure to be read would lose to small items
//! that might be. But an application that has just stored something counts on finding it. So a
//! value that has not been read yet is *spared* for as long as both of these hold:
//!
//! - Its *fair time* is not over. That lasts until the tenant has written as much as it holds, which
//!   is about as long as LRU would keep it. So a queue whose consumer pauses keeps its backlog. A
//!   refill can be made again, so refills are spared only within a quarter of the memory.
//! - Its kind, which is its family and rough size, has not shown that there is no point: that less
//!   than one in four of the values that have waited as long is read in what is left of that time.
//!
//! A read that misses counts too. So if a kind's values come to be wanted, it is spared again.

use std::collections::VecDeque;

/// The fair time is measured in this many equal parts of what has been written.
const PARTS: usize = 32;
/// The parts at which each *stage* of the fair time ends.
const STAGE_ENDS: [usize; 4] = [4, 8, 16, PARTS];
const STAGES: usize = STAGE_ENDS.len();
/// A refill that is spared counts this many times its size toward the fair time of other refills.
const SPARED_REFILL_WEIGHT: f64 = 4.0;
/// One sampled write counts for no more parts than this. It may be the only one of its size.
const MOST_PARTS_PER_WRITE: f64 = 4.0;

/// A kind is spared while it has at most this many values that go unread for each that is read.
const UNREAD_PER_READ: f32 = 3.0;
/// A kind's counts are halved when they reach this, so that it can change its ways.
const MOST_COUNTED: f32 = 256.0;

/// Each band of sizes is four times as wide as the last, and the first ends at 256 bytes.
const SIZE_BANDS: usize = 8;
const FIRST_BAND_BITS: u32 = 8;

/// A family and a band of sizes.
#[derive(Clone, Copy, Default)]
pub struct Kind(pub u8);

impl Kind {
    #[inline]
    pub fn new(family: usize, size: u32) -> Self {
        let doublings = u32::BITS - (size >> FIRST_BAND_BITS).leading_zeros();
        let band = (doublings.div_ceil(2) as usize).min(SIZE_BANDS - 1);
        Self((family * SIZE_BANDS + band) as u8)
    }

    /// The slot of its family.
    #[inline]
    pub fn family(self) -> usize {
        usize::from(self.0) / SIZE_BANDS
    }

    pub fn in_family(self, family: usize) -> Self {
        Self((family * SIZE_BANDS + usize::from(self.0) % SIZE_BANDS) as u8)
    }
}

/// What became of a kind's new values.
#[derive(Clone, Copy, Default)]
struct Record {
    /// For each stage, those that were first read in it or in a later one.
    read_from_stage: [f32; STAGES],
    unread: f32,
}

/// How a key came to be cached. Each origin has a fair time of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Unasked,
    Refill,
}

impl Origin {
    #[inline]
    pub fn new(is_refill: bool) -> Self {
        if is_refill {
            Self::Refill
        } else {
            Self::Unasked
        }
    }
}

#[derive(Default)]
pub struct FairTimes([FairTime; 2]);

impl FairTimes {
    #[inline]
    pub fn of(&mut self, origin: Origin) -> &mut FairTime {
        &mut self.0[origin as usize]
    }

    /// Counts a write at the tick `now`, of this share of the tenant's memory.
    pub fn count_write(&mut self, kind: Kind, origin: Origin, share: f64, now: u64) {
        let refills = self.of(Origin::Refill);
        let is_spared_refill = origin == Origin::Refill && refills.is_worth_sparing(kind, 0);
        let weight = if is_spared_refill {
            SPARED_REFILL_WEIGHT
        } else {
            1.0
        };
        refills.advance(share * weight, now);
        self.of(Origin::Unasked).advance(share, now);
    }

    /// Call when another family has taken this slot.
    pub fn forget(&mut self, family: usize) {
        self.0.iter_mut().for_each(|time| time.forget(family));
    }
}

#[derive(Default)]
pub struct FairTime {
    /// The ticks at which the last parts began, newest first.
    parts: VecDeque<u64>,
    /// How much of the present part has been written, from 0 to 1.
    filled: f64,
    /// For each stage, the earliest tick of a write that has not passed it.
    stage_starts: [u64; STAGES],
    /// By kind.
    records: Vec<Record>,
}

impl FairTime {
    /// Lets this share of the fair time pass, at the tick `now`.
    fn advance(&mut self, share: f64, now: u64) {
        self.filled += (share * PARTS as f64).min(MOST_PARTS_PER_WRITE);
        while self.filled >= 1.0 {
            self.filled -= 1.0;
            self.parts.truncate(PARTS - 1);
            self.parts.push_front(now);
            self.stage_starts = STAGE_ENDS.map(|end| self.parts.get(end - 1).copied().unwrap_or(0));
        }
    }

    #[inline]
    pub fn is_over(&self, written: u64) -> bool {
        written < self.stage_starts[STAGES - 1]
    }

    /// `None` once the fair time is over.
    #[inline]
    fn stage(&self, written: u64) -> Option<usize> {
        self.stage_starts.iter().position(|&start| written >= start)
    }

    /// For a value that has not been read since the tick `written`.
    #[inline]
    pub fn spares(&self, kind: Kind, written: u64) -> bool {
        self.stage(written)
            .is_some_and(|stage| self.is_worth_sparing(kind, stage))
    }

    /// One read is taken on trust, so that a new kind is spared.
    #[inline]
    fn is_worth_sparing(&self, kind: Kind, stage: usize) -> bool {
        self.records.get(usize::from(kind.0)).is_none_or(|record| {
            (record.read_from_stage[stage] + 1.0) * UNREAD_PER_READ >= record.unread
        })
    }

    /// Counts the first read of a value, whether or not it was still there.
    pub fn count_read(&mut self, kind: Kind, written: u64) {
        let Some(stage) = self.stage(written) else {
            return self.count_unread(kind);
        };
        for reads in &mut self.record(kind).read_from_stage[..=stage] {
            *reads += 1.0;
        }
    }

    /// Counts a value that was replaced, or that outlasted its fair time, with no read.
    pub fn count_unread(&mut self, kind: Kind) {
        self.record(kind).unread += 1.0;
    }

    fn record(&mut self, kind: Kind) -> &mut Record {
        let index = usize::from(kind.0);
        if self.records.len() <= index {
            self.records.resize(index + 1, Record::default());
        }
        let record = &mut self.records[index];
        if record.read_from_stage[0] + record.unread >= MOST_COUNTED {
            record.read_from_stage = record.read_from_stage.map(|reads| reads / 2.0);
            record.unread /= 2.0;
        }
        record
    }

    fn forget(&mut self, family: usize) {
        let of_family = self.records.iter_mut().skip(family * SIZE_BANDS);
        of_family
            .take(SIZE_BANDS)
            .for_each(|record| *record = Record::default());
    }
}
