//! What a tenant has that changes while it serves: its clock, accounts and policy.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::cas::{self, CasBases, CasSource};
use super::cost::Costs;
use super::counters::Counters;
use super::hot_keys::{HotKey, HotKeys};
use super::line::Line;
use super::parked::Parked;
use super::timeline::Timeline;
use super::{Cache, Feed, TenantSpec};
use crate::policy::{Supervisor, Turn, wit};
use crate::storage::Item;
use crate::system::prefetch;
use crate::time::Now;

pub const CLASSES: usize = 16;
/// The target of a partition that was empty when the arbiter last ran.
pub const UNPLANNED: u64 = u64::MAX;
/// Hot keys, repeated costs and the timeline, at their usual size.
const SKETCH_BYTES: usize = 6 << 10;

/// For all tenants together.
const HOT_KEY_SAMPLES_PER_SECOND: f64 = 10_000.0;

/// A tenant, or one penalty class of it. All figures are of items alone.
pub struct Partition {
    bytes: AtomicU64,
    items: AtomicU64,
    target: AtomicU64,
    /// The bytes that the arbiter wants evicted before any of other partitions.
    due: AtomicU64,
}

impl Partition {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn items(&self) -> u64 {
        self.items.load(Relaxed)
    }

    pub fn target(&self) -> u64 {
        self.target.load(Relaxed)
    }

    pub fn set_target(&self, bytes: u64, due: u64) {
        self.target.store(bytes, Relaxed);
        self.due.store(due, Relaxed);
    }

    pub fn due(&self) -> u64 {
        self.due.load(Relaxed).min(self.bytes())
    }

    /// Counts evicted bytes toward what is due.
    pub fn pay(&self, bytes: u64) {
        self.due
            .update(Relaxed, Relaxed, |due| due.saturating_sub(bytes));
    }
}

/// Read by every request, and seldom written.
#[derive(Default)]
pub(super) struct Gate {
    /// Items written at or before this tick have been flushed.
    pub flushed: AtomicU64,
    /// The Unix second of a delayed flush, or 0.
    pub flush_at: AtomicU32,
    /// Sample hashes below this go to the tap, and those below `any_threshold` to the tap or to a feed.
    pub tap_threshold: AtomicU64,
    pub any_threshold: AtomicU64,
    /// See `Item::count_read`.
    pub slack: AtomicU64,
    /// One read in `1 << hot_key_shift` counts toward hot keys.
    pub hot_key_shift: AtomicU32,
    /// A bit for each class that has ever held an item.
    pub classes: AtomicU16,
    pub cas: CasSource,
    /// Memory outside the log that the tenant is charged for.
    pub overhead: AtomicU64,
}

#[derive(Default)]
pub(super) struct Clock {
    /// A write takes a tick of its own; workers add their reads in batches.
    pub ticks: AtomicU64,
    pub reads: AtomicU64,
    /// Bytes of writes under way, which count against `max` until they are credited.
    booked: AtomicU64,
}

pub(super) struct Booking<'t>(&'t AtomicU64, u64);

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

#[derive(Default)]
struct Overheads {
    fixed: u64,
    policy: u64,
    code: u64,
    sampling: u64,
    most_charged: u64,
    reported: u64,
}

pub struct Tenant {
    pub name: String,
    pub slot: u16,
    pub(super) gate: CachePadded<Gate>,
    pub(super) clock: CachePadded<Clock>,
    partitions: CachePadded<[Partition; CLASSES]>,
    pub counters: Counters,
    pub costs: CachePadded<Costs>,
    pub policy: Supervisor,
    pub parked: Parked,
    timeline: Mutex<Timeline>,
    pub(super) hot_keys: Mutex<HotKeys>,
    /// Changed under the `overheads` lock, with the thresholds.
    pub(super) feeds: ArcSwap<Vec<Arc<Feed>>>,
    /// The arbiter's figures, overhead included. Nothing is evicted below the floor.
    target: AtomicU64,
    floor: AtomicU64,
    /// Memory that the arbiter must leave with the tenant for now, while its items go to disk or come back.
    transfer_floor: AtomicU64,
    ticks_per_second: AtomicU64,
    /// Whether the slot is in `Cache::crowded`.
    pub(super) crowded: AtomicBool,
    pub line: Arc<Line>,
    overheads: Mutex<Overheads>,
    cache_overhead: Arc<AtomicU64>,
}

impl Tenant {
    pub(super) fn new(cache: &Cache, slot: u16, spec: &TenantSpec, now: Now) -> Self {
        let partition = |_| Partition {
            bytes: AtomicU64::new(0),
            items: AtomicU64::new(0),
            target: AtomicU64::new(UNPLANNED),
            due: AtomicU64::new(0),
        };
        let tenant = Self {
            name: spec.name.clone(),
            slot,
            gate: CachePadded::default(),
            clock: CachePadded::default(),
            partitions: CachePadded::new(std::array::from_fn(partition)),
            counters: Counters::new(cache.settings.workers),
            costs: CachePadded::default(),
            policy: Supervisor::new(&spec.name, spec.policy.clone(), cache.policy_time.clone()),
            parked: Parked::default(),
            timeline: Mutex::default(),
            hot_keys: Mutex::default(),
            feeds: ArcSwap::default(),
            target: AtomicU64::new(spec.reserved),
            floor: AtomicU64::new(spec.reserved),
            transfer_floor: AtomicU64::new(0),
            ticks_per_second: AtomicU64::new(0),
            crowded: AtomicBool::new(false),
            line: Arc::default(),
            overheads: Mutex::default(),
            cache_overhead: cache.overhead.clone(),
        };
        // A simulation must repeat exactly.
        let cas_base = if cache.settings.real_time {
            cas::random_base()
        } else {
            u64::from(now.second()) << 20
        };
        tenant.gate.cas.set(CasBases::only(cas_base));
        tenant
            .gate
            .hot_key_shift
            .store(if cache.settings.real_time { 0 } else { 31 }, Relaxed);
        tenant.set_tap_threshold(u64::MAX);
        let fixed = (size_of::<Self>() + tenant.counters.bytes() + SKETCH_BYTES) as u64;
        tenant.change_overheads(|overheads| overheads.fixed = fixed);
        tenant
    }

    /// Starts loading what every request needs. With hundreds of tenants it is seldom in the processor's cache.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(&self.gate);
        prefetch(&self.clock);
        prefetch(&self.counters);
    }

    #[inline]
    pub fn ticks(&self) -> u64 {
        self.clock.ticks.load(Relaxed)
    }

    pub fn reads(&self) -> u64 {
        self.clock.reads.load(Relaxed)
    }

    pub fn cas_bases(&self) -> CasBases {
        self.gate.cas.bases()
    }

    /// Takes up the clock of an earlier run. Call before the tenant has any item.
    pub fn resume(&self, ticks: u64, cas_bases: CasBases, timeline: &[(u32, u64)]) {
        self.clock.ticks.store(ticks, SeqCst);
        self.gate.cas.set(cas_bases);
        timeline
            .iter()
            .for_each(|&(second, tick)| self.timeline.lock().record(second, tick));
    }

    #[inline]
    pub fn cas_of(&self, item: Item) -> u64 {
        item.chosen_cas()
            .unwrap_or_else(|| self.gate.cas.value_at(item.written(self.ticks())))
    }

    #[inline]
    pub fn is_live(&self, item: Item, second: u32) -> bool {
        self.is_current(item.expires(), || item.written(self.ticks()), second)
    }

    #[inline]
    pub(super) fn is_current(
        &self,
        expires: u32,
        written: impl FnOnce() -> u64,
        second: u32,
    ) -> bool {
        let flushed = self.gate.flushed.load(SeqCst);
        (expires == 0 || expires > second) && (flushed == 0 || written() > flushed)
    }

    /// Notes that all requests so far came by the end of this Unix second.
    pub fn close_second(&self, second: u32) {
        self.timeline.lock().record(second, self.ticks());
    }

    /// Locked for as long as the result lives.
    pub fn timeline(&self) -> impl Deref<Target = Timeline> {
        self.timeline.lock()
    }

    pub fn hottest_keys(&self) -> Vec<HotKey> {
        self.hot_keys.lock().hottest()
    }

    /// Call once a second.
    pub fn fade_hot_keys(&self) {
        self.hot_keys.lock().decay();
    }

    pub fn transfer_floor(&self) -> u64 {
        self.transfer_floor.load(Relaxed)
    }

    /// Has the arbiter leave this much with the tenant while its items go to disk or come back. 0 ends that.
    pub fn set_transfer_floor(&self, bytes: u64) {
        self.transfer_floor.store(bytes, Relaxed);
    }

    /// The cleaner has had its turn at the tenant, which may now join the queue of crowded ones again.
    pub fn end_crowded_turn(&self) {
        self.crowded.store(false, SeqCst);
    }

    /// The Unix second in which a tick fell.
    pub fn second_of(&self, tick: u64, now: Now) -> u32 {
        self.timeline.lock().second_of(tick).unwrap_or(now.second())
    }

    /// The Unix second of a delayed flush that has yet to happen.
    pub fn pending_flush(&self) -> Option<u32> {
        Some(self.gate.flush_at.load(SeqCst)).filter(|&second| second != 0)
    }

    pub fn partition(&self, class: u8) -> &Partition {
        &self.partitions[usize::from(class) % CLASSES]
    }

    /// The classes that have ever held an item, and class 0.
    #[inline]
    pub fn classes(&self) -> impl Iterator<Item = u8> + Clone + use<> {
        let used = self.gate.classes.load(Relaxed) | 1;
        (0..=used.ilog2() as u8).filter(move |class| used >> class & 1 != 0)
    }

    pub fn items(&self) -> u64 {
        self.classes()
            .map(|class| self.partition(class).items())
            .sum()
    }

    #[inline]
    pub fn item_bytes(&self) -> u64 {
        self.classes()
            .map(|class| self.partition(class).bytes())
            .sum()
    }

    #[inline]
    pub fn overhead_bytes(&self) -> u64 {
        self.gate.overhead.load(Relaxed)
    }

    /// What counts against `reserved` and `max`.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.item_bytes() + self.overhead_bytes()
    }

    /// Holds room for a write, unless it could take the tenant above `limit` together with those of other workers.
    pub(super) fn book(&self, bytes: u64, limit: u64) -> Option<Booking<'_>> {
        let (others, booking) = (
            self.clock.booked.fetch_add(bytes, SeqCst),
            Booking(&self.clock.booked, bytes),
        );
        (self.bytes() + others + bytes <= limit).then_some(booking)
    }

    #[inline]
    pub(super) fn credit(&self, class: u8, bytes: u64, items: u64) {
        if self.gate.classes.load(Relaxed) >> class & 1 == 0 {
            self.gate.classes.fetch_or(1 << class, Relaxed);
        }
        self.partition(class).bytes.fetch_add(bytes, Relaxed);
        self.partition(class).items.fetch_add(items, Relaxed);
    }

    #[inline]
    pub fn debit(&self, class: u8, bytes: u64, items: u64) {
        self.partition(class).bytes.fetch_sub(bytes, Relaxed);
        self.partition(class).items.fetch_sub(items, Relaxed);
    }

    pub fn target(&self) -> u64 {
        self.target.load(Relaxed)
    }

    pub fn floor(&self) -> u64 {
        self.floor.load(Relaxed)
    }

    pub fn set_target(&self, target: u64, floor: u64) {
        self.target.store(target, Relaxed);
        self.floor.store(floor, Relaxed);
    }

    pub fn ticks_per_second(&self) -> f64 {
        f64::from_bits(self.ticks_per_second.load(Relaxed))
    }

    /// Tunes what depends on the tenant's size and speed.
    pub fn set_pace(&self, ticks_per_second: f64, tenants: usize, real_time: bool) {
        self.ticks_per_second
            .store(ticks_per_second.to_bits(), Relaxed);
        self.gate.slack.store(self.items() / 64, Relaxed);
        if real_time {
            let samples = (HOT_KEY_SAMPLES_PER_SECOND / tenants as f64).clamp(10.0, 500.0);
            self.gate
                .hot_key_shift
                .store(((ticks_per_second / samples) as u32 | 1).ilog2(), Relaxed);
        }
    }

    pub fn tap_threshold(&self) -> u64 {
        self.gate.tap_threshold.load(Relaxed)
    }

    pub fn set_tap_threshold(&self, threshold: u64) {
        self.change_feeds(|_| self.gate.tap_threshold.store(threshold, Relaxed));
    }

    pub fn attach(&self, feed: &Arc<Feed>) {
        self.change_feeds(|feeds| feeds.push(feed.clone()));
    }

    pub fn detach(&self, feed: &Arc<Feed>) {
        self.change_feeds(|feeds| feeds.retain(|other| !Arc::ptr_eq(other, feed)));
    }

    fn change_feeds(&self, change: impl FnOnce(&mut Vec<Arc<Feed>>)) {
        let _serial = self.overheads.lock();
        let mut feeds = Vec::clone(&self.feeds.load());
        change(&mut feeds);
        let any = feeds
            .iter()
            .map(|feed| feed.threshold)
            .fold(self.tap_threshold(), u64::max);
        self.gate.any_threshold.store(any, Relaxed);
        self.feeds.store(Arc::new(feeds));
    }

    /// Overhead counts against the tenant up to `bytes`, so that a tiny `max` still leaves room for items.
    pub(super) fn set_most_overhead(&self, bytes: u64) {
        self.change_overheads(|overheads| overheads.most_charged = bytes);
    }

    pub(super) fn set_code_bytes(&self, bytes: u64) {
        self.change_overheads(|overheads| overheads.code = bytes);
    }

    pub fn set_sampling_bytes(&self, bytes: u64) {
        self.change_overheads(|overheads| overheads.sampling = bytes);
    }

    fn change_overheads(&self, change: impl FnOnce(&mut Overheads)) {
        let overheads = &mut *self.overheads.lock();
        change(overheads);
        let total = overheads.fixed + overheads.policy + overheads.code + overheads.sampling;
        if total != overheads.reported {
            self.cache_overhead
                .fetch_add(total.wrapping_sub(overheads.reported), Relaxed);
            overheads.reported = total;
        }
        // At `max`, a rise is charged only as the cleaner makes room for it.
        let room = overheads
            .most_charged
            .saturating_mul(2)
            .saturating_sub(self.item_bytes() + self.clock.booked.load(SeqCst));
        let charged = (total - overheads.fixed)
            .min(overheads.most_charged)
            .min(room.max(self.overhead_bytes()));
        if charged != self.overhead_bytes() {
            self.gate.overhead.store(charged, Relaxed);
        }
    }

    /// Runs calls of the policy, and charges the tenant for its memory.
    pub fn with_policy<R>(
        &self,
        now: Now,
        memory_bytes: u64,
        calls: impl FnOnce(&mut Turn) -> R,
    ) -> R {
        let mut turn = self.policy.turn(now, memory_bytes);
        let result = calls(&mut turn);
        self.change_overheads(|overheads| overheads.policy = turn.resident_bytes());
        result
    }

    /// A partition as its policy sees it at `tick`.
    pub fn describe(&self, class: u8, tick: u64, now: Now, size_scale: u64) -> wit::Partition {
        let partition = self.partition(class);
        let target = Some(partition.target())
            .filter(|&target| target != UNPLANNED)
            .unwrap_or(partition.bytes());
        wit::Partition {
            id: class.into(),
            now: tick,
            unix_millis: now.unix_micros / 1000,
            ticks_per_second: self.ticks_per_second(),
            items: partition.items(),
            bytes: partition.bytes() * size_scale,
            target_bytes: target * size_scale,
        }
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.cache_overhead
            .fetch_sub(self.overheads.get_mut().reported, Relaxed);
    }
}
