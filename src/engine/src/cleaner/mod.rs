//! Keeps segments free for writers, by dropping garbage and, when that is not enough, by evicting.
//!
//! Items lie end to end in the *segments* of a log, and memory can be reused only a whole segment
//! at a time. Removing an item just turns its bytes into *garbage*. To free a segment, the cleaner
//! *compacts* it: it copies out the items that are still alive. So it has two aims, which are to
//! evict the items that matter least, and to copy few of the others.
//!
//! Two parties decide what matters least. The arbiter says how much each *partition* (a tenant, or
//! one class of its items) keeps. The tenant's policy *ranks* the items within a partition,
//! and the lowest rank goes first. Ranks of different partitions are never compared.
//!
//! Each partition writes to one *lane* of segments. A lane may be shared, so each segment has a
//! bit mask of the *owners* that may have items in it.
//!
//! Read in this order:
//!
//! 1. [`Cleaner::step`], below: what is done first. `effort` is its state, and `context` is what
//!    all its parts share.
//! 2. `pass`: how a segment is freed and its victims are chosen, in five steps. The first two are
//!    in `garbage` and `level`.
//! 3. `crowded`: the same eviction, for one tenant that is near its own `max`.
//! 4. `screening` and its `patrol`: items that a policy does not want at all. `ageing`: those that go to flash for being idle.
//! 5. `compressor`: making room without evicting.
//! 6. `candidate` and `columns`: how items are shown to a policy.
//!
//! The other callers of policies are here too, though they evict nothing. `survey` shows the
//! arbiter the order in which each policy would evict, `explain` shows a user one item's place in
//! it, and `observer` gives policies samples of requests.

mod ageing;
mod candidate;
mod columns;
mod compressor;
mod context;
mod crowded;
mod effort;
mod explain;
mod garbage;
mod level;
mod observer;
mod pass;
mod patrol;
mod screening;
mod survey;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tenure_store::Reader;

use crate::cache::{Cache, YieldPoint};
use crate::time::Now;

use ageing::Ager;
use compressor::{Compressing, Compressor};
use context::Context;
pub use context::Totals;
use effort::{Effort, SEGMENTS_FOR_FRESH_START};
pub use explain::{Explanation, explain};
use garbage::Collector;
use level::Ledger;
pub use observer::Observer;
use pass::Evictor;
use screening::{Screened, Screener};
pub use survey::{Survey, Surveyor};

/// What flash should have room for. A pass evicts about one segment, and the records of small items take more room than they did.
const SEGMENTS_PER_PASS: u64 = 3;

/// What one step came to, which tells the caller when to take the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// There may be more to do.
    Worked,
    /// Enough segments are retired, but a reader may still be looking at them.
    AwaitingReaders,
    /// Segments are short, but what would be evicted might find no room on flash yet.
    AwaitingFlash,
    /// Enough segments are free, and there was nothing else to do.
    Idle,
    /// Segments are short, and nothing may be evicted. Waiting writes get one last try.
    Stuck,
}

/// Several may run at once, each with a number of its own, below `Settings::cleaners`.
pub struct Cleaner {
    cache: Arc<Cache>,
    reader: Reader,
    /// Its number among the writers of the log, where the cleaners come after the workers.
    writer: usize,
    totals: Arc<Totals>,
    collector: Collector,
    screener: Screener,
    ager: Ager,
    compressor: Compressor,
    ledger: Ledger,
    evictor: Evictor,
    effort: Effort,
    /// How many segments clients had taken when the effort was last normal.
    written_when_normal: usize,
}

impl Cleaner {
    pub fn new(cache: Arc<Cache>, number: usize, totals: Arc<Totals>) -> Self {
        assert!(number < cache.settings.cleaners);
        Self {
            reader: Reader::new(cache.store.clone()),
            writer: cache.settings.workers + number,
            totals,
            collector: Collector::default(),
            screener: Screener::default(),
            ager: Ager::default(),
            compressor: Compressor::new(number),
            ledger: Ledger::default(),
            evictor: Evictor::new(cache.store.geometry().lanes),
            effort: Effort::LEAST,
            written_when_normal: 0,
            cache,
        }
    }

    /// Does a bounded amount of the most urgent work.
    pub fn step(&mut self, now: Now, yield_point: &dyn YieldPoint) -> Step {
        let cache = &*self.cache;
        let store = &cache.store;
        let collector = &mut self.collector;
        let ledger = &mut self.ledger;
        let evictor = &mut self.evictor;

        let mut worked = store.grow_nearly_full_shard(&|| yield_point.offer());
        yield_point.offer();
        cache.fit_log();

        let pin = self.reader.pin();
        let directory = cache.directory();
        let context = Context {
            cache,
            directory: &directory,
            pin: &pin,
            totals: &self.totals,
            yield_point,
            writer: self.writer,
            now,
        };
        collector.start_sweep_if_due(&context);
        worked |= collector.evacuate_above_limit(&context);
        let is_first_cleaner = self.writer == cache.settings.workers;
        let screened = self.screener.step(&context, is_first_cleaner);
        worked |= screened != Screened::Nothing;
        let is_short = is_short_of_segments(cache, 0);
        let compressing = self.compressor.step(&context, is_short);
        worked |= compressing != Compressing::Idle;
        let makes_room = compressing == Compressing::MakesRoom;
        let awaits_flash = is_flash_worth_waiting_for(cache);
        if !awaits_flash {
            worked |= crowded::attend_to_next(&context, makes_room, collector, evictor);
            worked |= self.ager.step(&context, is_first_cleaner);
        }

        // While screening or compressing frees segments, nobody need lose an item that is wanted.
        let is_short = is_short_of_segments(cache, self.compressor.wanted_segments());
        let must_evict = is_short && screened != Screened::Freed && !makes_room;
        if must_evict && !awaits_flash {
            let written = store.written_segments();
            if !self.effort.is_thorough() {
                self.written_when_normal = written;
            } else if written >= self.written_when_normal + SEGMENTS_FOR_FRESH_START {
                self.effort = Effort::LEAST;
            }
            if self.effort == Effort::SealOpenSegments {
                store.seal_open_from(0);
            }
            let progressed = pass::free_segment(&context, self.effort, collector, ledger, evictor);
            self.effort = self.effort.after_pass(progressed);
            worked = true;
        } else {
            self.effort = Effort::LEAST;
            worked |= collector.sweep(&context);
        }

        // While it is held, this cleaner's own pin keeps what it has just retired from being freed.
        drop(pin);
        yield_point.offer();
        store.reclaim();
        if awaits_flash && !worked && (must_evict || cache.has_crowded_tenant()) {
            return Step::AwaitingFlash;
        }
        self.conclude(worked)
    }

    fn conclude(&self, worked: bool) -> Step {
        let store = &self.cache.store;
        let is_stuck = self.effort.is_exhausted();
        let has_enough = store.free_segments() >= segments_to_keep_free(&self.cache);
        if has_enough || is_stuck {
            // Segments that were held back for a large write are open to all writes again.
            store.forget_wanted_segments();
        }
        if is_stuck {
            Step::Stuck
        } else if worked {
            Step::Worked
        } else if has_enough && self.compressor.wanted_segments() == 0 {
            Step::Idle
        } else {
            Step::AwaitingReaders
        }
    }
}

fn is_flash_worth_waiting_for(cache: &Cache) -> bool {
    cache.flash.as_ref().is_some_and(|flash| {
        let pass_bytes = SEGMENTS_PER_PASS * cache.store.geometry().segment_bytes as u64;
        !flash.is_too_slow.load(Relaxed) && flash.is_behind(pass_bytes)
    })
}

/// A retired segment counts as free here, since it only waits for readers to move on.
fn is_short_of_segments(cache: &Cache, more_segments: usize) -> bool {
    cache.store.free_segments() + cache.store.retired_segments()
        < segments_to_keep_free(cache) + more_segments
}

/// The usual reserve, and more while a write that takes several segments is waiting.
fn segments_to_keep_free(cache: &Cache) -> usize {
    cache.reserve_segments() + cache.store.wanted_segments().saturating_sub(1)
}

#[cfg(all(test, not(feature = "shuttle")))]
impl Cleaner {
    pub(crate) fn make_thorough(&mut self) {
        self.effort = Effort::Thorough { failed_passes: 0 };
    }

    pub(crate) fn is_thorough(&self) -> bool {
        self.effort.is_thorough()
    }
}
