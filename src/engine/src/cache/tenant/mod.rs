//! What a tenant has that changes while it serves. Its settings are in [`TenantSpec`].
//!
//! All threads share a [`Tenant`]. Each piece of its state is a small type with private fields, and
//! this file puts them together. In the order in which to read them:
//!
//! - `clock` counts requests as *ticks*. `flush_marks` and `cas` build on ticks.
//! - `accounts` adds up the memory that the tenant holds, from `partition` (its items) and
//!   `overhead` (all else). `allowance` and `demand` are what the arbiter wants it to hold.
//! - `booking` and `line` keep it within its `max`, and `rate_limit` within its rates.
//! - `traffic`, `sampling`, `pace`, `hot_keys`, `families`, `costs` and `counters` measure its
//!   traffic.
//! - `shelter` says which of its items go last.
//! - `compression` has its dictionaries.
//! - `parked` knows which of its items on disk are still good.
//! - `past` has its flushes and earlier policies.

mod accounts;
mod allowance;
mod booking;
mod cas;
mod clock;
mod compression;
mod costs;
mod counters;
mod demand;
mod families;
mod flush_marks;
mod hot_keys;
mod line;
mod overhead;
mod pace;
mod parked;
mod partition;
mod past;
mod rate_limit;
mod sampling;
mod shelter;
mod traffic;

use std::ops::Deref;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use tenure_store::Item;
use tenure_store::prefetch;

pub(super) use booking::Booking;
pub use cas::CasBases;
pub(super) use clock::Period;
pub use compression::{Compression, envelope_of};
pub use counters::{Counter, Counts};
pub use demand::{Demand, DemandPoint};
pub use hot_keys::HotKey;
pub use line::Place;
pub(super) use overhead::TotalOverhead;
pub(super) use pace::{Pace, TickRate};
pub use partition::{Partition, UNPLANNED};
pub use shelter::Shelter;
pub use traffic::{Measured, Traffic};

use super::crowded::QueuedMark;
use super::settings::Settings;
use super::spec::{CLASSES, TenantSpec};
use super::tap::Feed;

use crate::families::{RequestSample, Table};
use crate::flash::Account;
use crate::ranking::{FlashInfo, PartitionInfo, Policy, RankerGuard, RankerSlot, Ration};
use crate::time::{Now, Timeline};
use allowance::Allowance;
use booking::Bookings;
use cas::CasSource;
use clock::Clock;
use costs::Costs;
use counters::Counters;
use families::{Families, Room};
use flush_marks::FlushMarks;
use hot_keys::HotKeys;
use line::Line;
use overhead::{Change, ChargedOverhead, Overheads};
use pace::{ReadTuning, scatter};
use parked::Parked;
use partition::UsedClasses;
use past::Past;
use rate_limit::RateDebts;
use sampling::{Feeds, Thresholds};
use shelter::LatestShelter;
use traffic::Meter;

/// What a tenant is charged for itself and its idle ranker. It is stated and not measured, so that
/// a new field does not change the results of simulations.
const TENANT_BYTES: usize = 2432;
const _: () = assert!(size_of::<Tenant>() <= TENANT_BYTES);
/// What hot keys, repeated costs and the timeline take on the heap, at their usual size.
const SKETCH_BYTES: usize = 6 << 10;

/// What requests read and seldom write. It has a cache line to itself, which all cores can share.
/// The fields stay in this order, so that those of a plain read are in the part that is prefetched.
#[derive(Default)]
#[repr(C)]
struct ReadMostly {
    flush_marks: FlushMarks,
    thresholds: Thresholds,
    read_tuning: ReadTuning,
    used_classes: UsedClasses,
    charged_overhead: ChargedOverhead,
    cas: CasSource,
}

/// What requests write. It has a cache line to itself, so that they disturb nothing else.
#[derive(Default)]
struct WriteMostly {
    clock: Clock,
    bookings: Bookings,
}

pub struct Tenant {
    pub name: String,
    /// Its place in the directory. Each of its items stores this as its owner.
    pub slot: u16,
    read_mostly: CachePadded<ReadMostly>,
    write_mostly: CachePadded<WriteMostly>,
    partitions: CachePadded<[Partition; CLASSES]>,
    pub counters: Counters,
    pub costs: CachePadded<Costs>,
    pub policy: RankerSlot,
    pub parked: Parked,
    pub families: Families,
    pub shelter: LatestShelter,
    pub compression: Compression,
    pub flash: Box<Account>,
    pub past: Box<Past>,
    pub rate_debts: Box<RateDebts>,
    /// Its policy reads this too.
    timeline: Arc<Mutex<Timeline>>,
    hot_keys: Mutex<HotKeys>,
    feeds: Feeds,
    allowance: Allowance,
    traffic: Mutex<Traffic>,
    pub(super) queued_as_crowded: QueuedMark,
    pub line: Arc<Line>,
    overheads: Overheads,
}

impl Tenant {
    pub(super) fn new(
        slot: u16,
        spec: &TenantSpec,
        settings: &Settings,

        total_overhead: Arc<TotalOverhead>,
        now: Now,
    ) -> Self {
        let timeline = Arc::<Mutex<Timeline>>::default();
        let table = if settings.has_labelled_keys {
            Table::Labels
        } else {
            Table::default()
        };
        let tenant = Self {
            name: spec.name.clone(),
            slot,
            read_mostly: CachePadded::default(),
            write_mostly: CachePadded::default(),
            partitions: CachePadded::default(),
            counters: Counters::new(settings.workers),
            costs: CachePadded::default(),
            policy: RankerSlot::new(
                spec.policy.clone(),
                &spec.name,
                timeline.clone(),
                settings.tuning.policy_time.clone().map(Ration::new),
            ),
            parked: Parked::default(),
            families: Families::new(table, now),
            shelter: LatestShelter::default(),
            compression: Compression::default(),
            flash: Box::new(Account::new((!spec.is_shared()).then_some(&spec.name))),
            past: Box::default(),
            rate_debts: Box::default(),
            timeline,
            hot_keys: Mutex::default(),
            feeds: Feeds::default(),
            allowance: Allowance::new(spec.reserved),
            traffic: Mutex::default(),
            queued_as_crowded: QueuedMark::default(),
            line: Arc::default(),
            overheads: Overheads::new(total_overhead),
        };
        tenant
            .read_mostly
            .cas
            .set(CasBases::only((settings.tuning.cas_base)(now)));
        // Every key is sampled until the keeper has chosen a rate.
        tenant.set_tap_threshold(u64::MAX);
        let fixed_bytes = TENANT_BYTES + tenant.counters.bytes() + SKETCH_BYTES;
        tenant.change_overhead(Change::Fixed(fixed_bytes as u64));
        tenant
    }

    /// Starts loading what every request needs. With hundreds of tenants it is seldom in the
    /// processor's cache.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(&self.read_mostly);
        prefetch(&self.write_mostly);
        prefetch(&self.counters);
    }

    /// The cleaner has had its turn at the tenant, which may now be queued as crowded again.
    pub fn end_crowded_turn(&self) {
        self.queued_as_crowded.clear();
    }
}

/// Time, and which items it has ended.
impl Tenant {
    #[inline]
    pub(super) fn clock(&self) -> &Clock {
        &self.write_mostly.clock
    }

    #[inline]
    pub(super) fn flush_marks(&self) -> &FlushMarks {
        &self.read_mostly.flush_marks
    }

    /// The tenant's time: about how many requests it has had. See [`Clock`].
    #[inline]
    pub fn ticks(&self) -> u64 {
        self.clock().ticks()
    }

    pub fn reads(&self) -> u64 {
        self.counters.total_of(Counter::Reads)
    }

    /// A tick for a request of this worker. It comes from the worker's lease if there is a `period`.
    #[inline]
    pub(super) fn take_tick(&self, worker: usize, period: Option<Period>) -> u64 {
        match period {
            Some(period) => {
                let lease = self.counters.lease_of(worker);
                self.clock().take_leased_tick(lease, period)
            }
            None => self.clock().take_tick(),
        }
    }

    /// Likewise for a change, which must come after the last flush and after the key's `old` item.
    #[inline]
    pub(super) fn take_tick_for_change(
        &self,
        worker: usize,
        period: Option<Period>,
        old: Option<Item>,
    ) -> u64 {
        let tick = self.take_tick(worker, period);
        let is_too_early = tick <= self.flush_marks().flushed_up_to()
            || old.is_some_and(|old| tick <= old.written(tick));
        if !is_too_early {
            return tick;
        }
        self.counters.lease_of(worker).give_up();
        self.clock().take_tick()
    }

    /// Takes up the clock of an earlier run. Call before the tenant has any item.
    pub fn resume(&self, ticks: u64, cas_bases: CasBases, timeline: &[(u32, u64)]) {
        self.clock().resume_at(ticks);
        self.traffic.lock().ticks = Meter::starting_at(ticks);
        self.read_mostly.cas.set(cas_bases);
        for &(second, tick) in timeline {
            self.timeline.lock().record(second, tick);
        }
    }

    pub fn cas_bases(&self) -> CasBases {
        self.read_mostly.cas.bases()
    }

    #[inline]
    pub fn cas_of(&self, item: Item) -> u64 {
        match item.chosen_cas() {
            Some(chosen) => chosen,
            None => self.read_mostly.cas.value_at(item.written(self.ticks())),
        }
    }

    /// Whether an item has neither expired by this Unix second nor been flushed.
    #[inline]
    pub fn is_valid(&self, item: Item, second: u32) -> bool {
        self.is_current(item.expires(), || item.written(self.ticks()), second)
    }

    /// [`is_valid`](Self::is_valid), from an expiry and a write tick. The tick is asked for only
    /// after a flush, since finding it means loading the clock, which other cores keep writing.
    #[inline]
    pub(super) fn is_current(
        &self,
        expires: u32,
        written: impl FnOnce() -> u64,
        second: u32,
    ) -> bool {
        let flushed_up_to = self.flush_marks().flushed_up_to();
        let unexpired = expires == 0 || expires > second;
        unexpired && (flushed_up_to == 0 || written() > flushed_up_to)
    }

    /// The Unix second of a delayed flush that has yet to happen. The default tenant's is for the
    /// whole shared listener.
    pub fn pending_flush(&self) -> Option<u32> {
        self.flush_marks().pending()
    }

    /// Notes that all requests so far came by the end of this Unix second.
    pub fn close_second(&self, second: u32) {
        self.timeline.lock().record(second, self.ticks());
    }

    /// Locked for as long as the result lives.
    pub fn timeline(&self) -> impl Deref<Target = Timeline> {
        self.timeline.lock()
    }

    pub fn seconds_since(&self, tick: u64, now: Now) -> u32 {
        now.second().saturating_sub(self.second_of(tick, now))
    }

    /// The Unix second in which a tick fell.
    pub fn second_of(&self, tick: u64, now: Now) -> u32 {
        self.timeline.lock().second_of(tick).unwrap_or(now.second())
    }
}

/// Measuring its traffic.
impl Tenant {
    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    pub fn ticks_per_second(&self) -> f64 {
        self.traffic.lock().ticks.per_second
    }

    /// Takes in the last `seconds`, and tunes what depends on the tenant's size.
    pub(super) fn measure_traffic(&self, seconds: f64) {
        let counts = self.counters.total();
        self.traffic
            .lock()
            .update(self.ticks(), &counts, self.item_bytes(), seconds);
        self.read_mostly
            .read_tuning
            .fit_to_size(self.items(), self.item_bytes());
    }

    /// The rate of an earlier run, until this one's is known.
    pub fn resume_read_rate(&self, reads_per_second: f64) {
        self.traffic.lock().reads.per_second = reads_per_second;
    }

    #[inline]
    pub(super) fn usual_item_lines(&self) -> u8 {
        self.read_mostly.read_tuning.item_lines()
    }

    /// Notes in an item that it was read at `tick`.
    #[inline]
    pub(super) fn note_hit(&self, item: Item, tick: u64) {
        item.count_read(tick, self.read_mostly.read_tuning.slack());
    }

    /// Keeps a sample of the requests for its key families and hot keys.
    #[inline]
    pub(super) fn sample_request(
        &self,
        key: &[u8],
        tick: u64,
        request_sample: impl FnOnce() -> Option<RequestSample>,
    ) {
        let tuning = &self.read_mostly.read_tuning;
        if let Some(halvings) = tuning.request_sample_halvings(tick)
            && let Some(sample) = request_sample()
            && self.families.add(key, sample, halvings, scatter(tick)) == Room::RanOut
        {
            tuning.halve_request_samples();
        }
    }

    pub(super) fn fit_request_sampling(&self, pace: Pace) {
        self.read_mostly.read_tuning.fit_request_sampling(pace);
    }

    pub(super) fn hot_keys(&self) -> MutexGuard<'_, HotKeys> {
        self.hot_keys.lock()
    }

    pub fn fade_hot_keys(&self, seconds: f64) {
        self.hot_keys.lock().decay(seconds);
    }

    /// Whether the tap or any feed wants the requests for a key.
    #[inline]
    pub(super) fn is_sampled(&self, sample_hash: u64) -> bool {
        sample_hash < self.read_mostly.thresholds.highest()
    }

    /// Whether any feed does.
    #[inline]
    pub(super) fn is_fed(&self, sample_hash: u64) -> bool {
        sample_hash < self.read_mostly.thresholds.feeds()
    }

    /// Requests go to the tap if their key's sample hash is below this.
    pub fn tap_threshold(&self) -> u64 {
        self.read_mostly.thresholds.tap()
    }

    pub fn set_tap_threshold(&self, threshold: u64) {
        self.read_mostly.thresholds.set_tap(threshold);
    }

    #[inline]
    pub(super) fn feeds(&self) -> impl Deref<Target = Arc<Vec<Arc<Feed>>>> {
        self.feeds.current()
    }

    pub fn attach(&self, feed: &Arc<Feed>) {
        self.feeds.attach(feed, &self.read_mostly.thresholds);
    }

    pub fn detach(&self, feed: &Arc<Feed>) {
        self.feeds.detach(feed, &self.read_mostly.thresholds);
    }
}

/// Calling its policy.
impl Tenant {
    /// Runs calls of the policy, which may use `memory_bytes`, and charges the tenant for what it
    /// does use.
    pub fn with_policy<R>(
        &self,
        now: Now,
        memory_bytes: u64,
        calls: impl FnOnce(&mut RankerGuard) -> R,
    ) -> R {
        let mut ranker = self.policy.lock(now, memory_bytes);
        let result = calls(&mut ranker);
        self.change_overhead(Change::Policy(ranker.resident_bytes()));
        result
    }

    pub(super) fn swap_policy(&self, policy: Arc<dyn Policy>, now: Now) {
        self.policy.swap(policy, &self.name, self.timeline.clone());
        // This ends the charge for the old ranker.
        self.with_policy(now, 0, |_| ());
    }

    /// A partition as its policy sees it at `tick`.
    pub fn describe(&self, class: u8, tick: u64, now: Now, size_scale: u64) -> PartitionInfo {
        let partition = self.partition(class);
        let target = match partition.target() {
            UNPLANNED => partition.bytes(),
            planned => planned,
        };
        PartitionInfo {
            id: class.into(),
            now: tick,
            unix_millis: now.unix_micros / 1000,
            ticks_per_second: self.ticks_per_second(),
            items: partition.items(),
            bytes: partition.bytes() * size_scale,
            target_bytes: target * size_scale,
            flash: self.flash.lap_ticks().map(|lap_ticks| FlashInfo {
                lap_ticks,
                bytes: self.flash.lap_bytes(),
            }),
        }
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.overheads.withdraw_from_total();
    }
}
