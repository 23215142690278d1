//! Keeps segments free for writers. Garbage goes first; then the partitions furthest above their targets give up the
//! items that their policies rank lowest.

mod candidates;
mod eviction;
mod garbage;
mod level;
mod observer;
mod ranking;
mod survey;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::{Cache, Counter, Directory, Member};
use crate::storage::{Item, Pin, Reader, SegmentId};
use crate::time::Now;

use eviction::{Evictor, Goal};
use garbage::Collector;
use level::Level;
pub use observer::Observer;
pub use survey::{Survey, Surveyor};

/// After this many passes in a row that found nothing to evict, the cleaner takes whatever it can get.
const PASSES_BEFORE_DESPAIR: usize = 8;
/// And after this many more for each lane, it gives up.
const DESPERATE_PASSES_PER_LANE: usize = 64;

/// How many items ahead the index is prefetched while evicting or relocating.
const PREFETCH_DISTANCE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// There may be more to do.
    Worked,
    /// Enough has been freed, but a reader may still be looking at it.
    AwaitingReaders,
    Idle,
    /// Writers need a segment and none can be freed.
    Stuck,
}

/// Shared by all cleaners of a cache.
#[derive(Default)]
pub struct Totals {
    pub passes: AtomicU64,
    pub copied_bytes: AtomicU64,
    pub freed_segments: AtomicU64,
}

/// Several may run at once, each with a number of its own, below `Settings::cleaners`.
pub struct Cleaner {
    cache: Arc<Cache>,
    reader: Reader,
    writer: usize,
    totals: Arc<Totals>,
    collector: Collector,
    evictor: Evictor,
    level: Level,
    barren_passes: usize,
}

/// What every part of one step needs.
struct Context<'p> {
    cache: &'p Cache,
    directory: &'p Directory,
    pin: &'p Pin<'p>,
    totals: &'p Totals,
    writer: usize,
    now: Now,
}

impl Cleaner {
    pub fn new(cache: Arc<Cache>, number: usize, totals: Arc<Totals>) -> Self {
        assert!(number < cache.settings.cleaners);
        Self {
            reader: Reader::new(cache.store.clone()),
            writer: cache.settings.workers + number,
            totals,
            collector: Collector::default(),
            evictor: Evictor::new(cache.store.geometry().lanes),
            level: Level::default(),
            barren_passes: 0,
            cache,
        }
    }

    /// Does a bounded amount of the most urgent work.
    pub fn step(&mut self, now: Now) -> Step {
        let Self {
            cache,
            reader,
            writer,
            totals,
            collector,
            evictor,
            level,
            barren_passes,
        } = self;
        let store = &cache.store;
        let mut worked = store.grow_crowded_shard();
        cache.fit_log();
        let pin = reader.pin();
        let directory = cache.directory();
        let context = Context {
            cache,
            directory: &directory,
            pin: &pin,
            totals,
            writer: *writer,
            now,
        };
        collector.look_ahead(&context);
        worked |= collector.evacuate(&context);

        if let Some(member) = cache
            .take_crowded_tenant()
            .and_then(|slot| directory.owner(slot))
        {
            attend_to_crowded(&context, collector, evictor, member);
            worked = true;
        }

        let mut stuck = false;
        let wanted = || cache.reserve_segments() + store.wanted_segments().saturating_sub(1);
        if store.free_segments() + store.retired_segments() < wanted() {
            let desperate = *barren_passes >= PASSES_BEFORE_DESPAIR;
            if *barren_passes == PASSES_BEFORE_DESPAIR {
                store.seal(0);
            }
            let progress = collector.collect(&context, desperate)
                || cache.settings.evictions && make_room(&context, evictor, level, desperate);
            // Sealing makes garbage of its own, so compacting must not lead back to it.
            *barren_passes = if progress {
                usize::from(desperate) * (PASSES_BEFORE_DESPAIR + 1)
            } else {
                *barren_passes + 1
            };
            let lanes = if level.has_debts() {
                store.geometry().lanes
            } else {
                0
            };
            stuck = *barren_passes > 2 * PASSES_BEFORE_DESPAIR + DESPERATE_PASSES_PER_LANE * lanes;
            worked = true;
        } else {
            *barren_passes = 0;
            worked |= collector.sweep(&context);
        }
        drop(pin);
        store.reclaim();

        let satisfied = store.free_segments() >= wanted();
        if satisfied || stuck {
            store.forget_wanted_segments();
        }
        match (stuck, worked, satisfied) {
            (true, ..) => Step::Stuck,
            (_, true, _) => Step::Worked,
            (.., false) => Step::AwaitingReaders,
            (.., true) => Step::Idle,
        }
    }
}

/// One eviction pass in the lane that owes most.
fn make_room(context: &Context, evictor: &mut Evictor, level: &mut Level, desperate: bool) -> bool {
    let Some((lane, owners)) = level.most_indebted_lane(context) else {
        return false;
    };
    let keep = |member: &Member, class: u8| level.keep(member, class);
    let evicted = evictor.pass(
        context,
        lane,
        owners,
        Goal::FreeSegment {
            desperate,
            dues: level.has_dues(),
        },
        &keep,
    );
    level.repay(
        lane,
        evicted.max(context.cache.store.geometry().segment_bytes as u64 / 2),
    );
    evicted > 0
}

/// One step for a tenant near its `max`. If many in a row free nothing, that tenant's waiting writes fail.
fn attend_to_crowded(
    context: &Context,
    collector: &mut Collector,
    evictor: &mut Evictor,
    member: &Member,
) {
    let line = &member.tenant.line;
    let barren_passes = line.take_failed_passes();
    // Items that have expired or been flushed may be all that stands in the tenant's way.
    let relieved = collector.sweep(context) | relieve(context, evictor, member, barren_passes > 0);
    member.tenant.end_crowded_turn();
    if !relieved && barren_passes >= DESPERATE_PASSES_PER_LANE {
        line.refuse_all();
        return;
    }
    if !relieved {
        line.note_failed_passes(barren_passes + 1);
    }
    context.cache.note_if_crowded(member);
}

/// One eviction pass for a tenant near its `max`. Says whether that helped, or was not needed.
fn relieve(context: &Context, evictor: &mut Evictor, member: &Member, thorough: bool) -> bool {
    let tenant = &member.tenant;
    let wanted = tenant.line.wanted_bytes();
    let excess = || {
        let stop = member
            .spec
            .max
            .map_or(u64::MAX, |max| member.spec.near_max(max, wanted > 0).1);
        tenant
            .bytes()
            .saturating_sub(stop.saturating_sub(wanted))
            .min(tenant.item_bytes())
    };
    let mut evicted = 0;
    if excess() > 0 && context.cache.settings.evictions {
        let class = level::most_oversized_class(tenant);
        let (bytes, route) = (
            excess(),
            context.cache.store.geometry().route(0, tenant.slot, class),
        );
        let kept = tenant.partition(class).bytes().saturating_sub(bytes);
        let keep = |other: &Member, its: u8| {
            if other.tenant.slot == tenant.slot && its == class {
                kept
            } else {
                u64::MAX
            }
        };
        evicted = evictor.pass(
            context,
            route.lane,
            route.owner_bit,
            Goal::Shrink { bytes, thorough },
            &keep,
        );
    }
    evicted > 0 || excess() == 0
}

impl<'p> Context<'p> {
    /// Removes an item that has expired or been flushed, and says whether it had.
    #[inline]
    fn drop_if_dead(&self, item: Item<'p>) -> bool {
        let Some(member) = self.directory.owner(item.owner()) else {
            return false;
        };
        let dead = !member.tenant.is_live(item, self.now.second());
        if dead {
            let hash = self.pin.key_of(item).hash();
            if self.pin.lock(hash).remove(hash, item) {
                self.cache.discharge(&member.tenant, item);
                member.tenant.counters.add(Counter::Reclaimed, 1);
            }
        }
        dead
    }

    /// Moves all that is alive out of these segments, `first` before the rest, and retires them.
    fn compact(&self, segments: &[SegmentId], first: impl Iterator<Item = Item<'p>>) -> bool {
        let claims: Vec<_> = segments
            .iter()
            .filter_map(|&id| self.pin.claim(id))
            .collect();
        let claimed = |item: &Item| {
            claims
                .iter()
                .any(|claim| claim.id.index == item.record().segment())
        };
        let mut copied: usize = first
            .filter(claimed)
            .map(|item| self.pin.relocate(item.record(), self.writer))
            .sum();
        for claim in claims
            .iter()
            .filter(|claim| self.cache.store.segment(claim.id.index).live_bytes > 0)
        {
            let mut ahead = self.pin.records(claim.id).skip(PREFETCH_DISTANCE);
            for record in self.pin.records(claim.id) {
                ahead.next().inspect(|&ahead| self.pin.prefetch_slot(ahead));
                if !record.as_item().is_some_and(|item| self.drop_if_dead(item)) {
                    copied += self.pin.relocate(record, self.writer);
                }
            }
        }
        let emptied = claims
            .iter()
            .filter(|claim| self.cache.store.segment(claim.id.index).live_bytes == 0)
            .count();
        self.totals.copied_bytes.fetch_add(copied as u64, Relaxed);
        self.totals
            .freed_segments
            .fetch_add(emptied as u64, Relaxed);
        emptied > 0
    }
}
