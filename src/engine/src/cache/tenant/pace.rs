//! How fast a tenant's clock runs, and how much bookkeeping its reads do at that speed and size.
//! The keeper sets all of it, about once a second.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

/// The slack is one tick for this many items, so that it is small beside the ages of items.
const ITEMS_PER_SLACK_TICK: u64 = 64;

const CACHE_LINE_BYTES: u64 = 64;
/// Of an item, so many cache lines are prefetched. The processor follows a longer one by itself.
const ITEM_LINES: RangeInclusive<u64> = 2..=8;

/// The requests a second that are sampled, for all tenants together. Each takes a lock. Up to
/// `FEW_TENANTS` share them evenly.
const SAMPLES_PER_SECOND: f64 = 10_000.0;
const FEW_TENANTS: usize = 32;
/// Among more, a sample finds its tenant's tables outside the processor's cache, and costs several
/// times as much. So there are fewer, and they are shared by traffic.
const SAMPLES_PER_SECOND_AMONG_MANY: f64 = 2000.0;
/// The bounds on one tenant's share of those.
const LEAST_SAMPLES_PER_SECOND: f64 = 2.0;

const MOST_SAMPLES_PER_SECOND: f64 = 2000.0;
/// One read in two thousand million: as good as none.
const RAREST_SHIFT: u32 = 31;
/// 2^64 over the golden ratio. Multiplying by it scatters consecutive numbers evenly.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline]
pub fn scatter(tick: u64) -> u64 {
    tick.wrapping_mul(SCATTER)
}

/// True for one tick in `1 << shift`.
#[inline]
fn is_drawn(tick: u64, shift: u32) -> bool {
    scatter(tick) <= u64::MAX >> shift
}

/// How busy a tenant is, beside the others.
#[derive(Clone, Copy)]
pub struct Pace {
    pub ticks_per_second: f64,
    pub all_ticks_per_second: f64,
    pub tenants: usize,
}

impl Pace {
    /// The shift that draws about the tenant's share of the samples.
    fn shift(self) -> u32 {
        let share = if self.tenants <= FEW_TENANTS {
            SAMPLES_PER_SECOND / self.tenants as f64
        } else {
            let share_of_traffic = self.ticks_per_second / self.all_ticks_per_second.max(1.0);
            SAMPLES_PER_SECOND_AMONG_MANY * share_of_traffic
        };
        let samples_per_second = share.clamp(LEAST_SAMPLES_PER_SECOND, MOST_SAMPLES_PER_SECOND);
        let ticks_per_sample = (self.ticks_per_second / samples_per_second) as u32;
        ticks_per_sample.max(1).ilog2()
    }
}

/// Ticks a second, as the bits of an `f64`.
#[derive(Default)]
pub struct TickRate(AtomicU64);

impl TickRate {
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    pub fn set(&self, ticks_per_second: f64) {
        self.0.store(ticks_per_second.to_bits(), Relaxed);
    }
}

#[derive(Default)]
pub struct ReadTuning {
    slack: AtomicU64,
    /// One request in `1 << shift` is sampled. A request raises it when samples come too fast.
    shift: AtomicU32,
    /// 0 until it has been fitted.
    item_lines: AtomicU8,
}

impl ReadTuning {
    /// A hot item that was read within this many ticks need not record another read. See
    /// `Item::count_read`.
    #[inline]
    pub fn slack(&self) -> u64 {
        self.slack.load(Relaxed)
    }

    /// The cache lines that an item of the mean size takes.
    #[inline]
    pub fn item_lines(&self) -> u8 {
        self.item_lines.load(Relaxed).max(*ITEM_LINES.start() as u8)
    }

    pub fn fit_to_size(&self, items: u64, bytes: u64) {
        self.slack.store(items / ITEMS_PER_SLACK_TICK, Relaxed);
        // On average an item starts in the middle of a line.
        let span_bytes = bytes / items.max(1) + CACHE_LINE_BYTES / 2;
        let lines = span_bytes.div_ceil(CACHE_LINE_BYTES).min(*ITEM_LINES.end());
        self.item_lines.store(lines as u8, Relaxed);
    }

    /// If the request at `tick` is sampled, how many times 1 is halved to give its chance.
    #[inline]
    pub fn request_sample_halvings(&self, tick: u64) -> Option<u8> {
        let shift = self.shift.load(Relaxed);
        is_drawn(tick, shift).then_some(shift as u8)
    }

    pub fn fit_request_sampling(&self, pace: Pace) {
        let shift = pace.shift();
        // A needless store would take the cache line away from every worker.
        if shift != self.shift.load(Relaxed) {
            self.shift.store(shift, Relaxed);
        }
    }

    pub fn halve_request_samples(&self) {
        let shift = self.shift.load(Relaxed);
        self.shift.store((shift + 1).min(RAREST_SHIFT), Relaxed);
    }
}
