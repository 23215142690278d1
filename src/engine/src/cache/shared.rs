//! The [`Cache`]: all that workers, cleaners and the keeper share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tenure_store::{Geometry, Item, Locked, Pin, Reader, Store};

use super::audience::Audiences;
use super::compressing::Agenda;
use super::crowded::CrowdedQueue;
use super::directory::{Directory, Member, Published};
use super::flush_schedule::FlushSchedule;
use super::flushed_lanes::FlushedLanes;
use super::high_water::HighWater;

use super::key_locks::KeyLocks;
use super::miss_times::MissTimes;
use super::removal::History;
use super::settings::{Capacity, Settings};
use super::spec::TenantSpec;
use super::tap::Tap;
use super::tenant::{Pace, Tenant, TickRate, TotalOverhead};

use crate::flash::Flash;
use crate::time::Now;

/// What is allowed for the store's own record of each segment.
const BOOKKEEPING_BYTES_PER_SEGMENT: u64 = 96;

/// For `instances`. The keeper sets both once a round, and whoever starts an instance adds to them.
/// Two threads can pass a bound together, by one instance each.
#[derive(Default)]
pub(super) struct Instances {
    pub starts_in_round: AtomicU64,
    pub of_small_tenants_bytes: AtomicU64,
}

pub struct Cache {
    pub settings: Settings,
    pub store: Arc<Store>,
    pub flash: Option<Box<Flash>>,
    /// The bytes for the log and all overhead together. Only `set_memory` writes it.
    memory: AtomicU64,
    overhead: Arc<TotalOverhead>,
    /// Replaced only under `membership`.
    pub(super) directory: Published,
    /// Held while the set of tenants changes, a prefix is flushed, or items are parked or loaded,
    /// so that these take turns. Requests for single keys never take it.
    pub(super) membership: Mutex<()>,
    pub(super) key_locks: KeyLocks,
    pub(super) misses: MissTimes,
    pub(crate) history: History,
    /// The sum of all tenants'.
    tick_rate: TickRate,
    pub tap: Tap,
    pub audiences: Arc<Audiences>,
    crowded: CrowdedQueue,
    pub(crate) compressing: Agenda,
    pub(super) flushed_lanes: FlushedLanes,
    pub(super) flush_schedule: FlushSchedule,
    pub(super) instances: Instances,
    pub(super) high_water: HighWater,
    /// What connections' buffers have borrowed of `memory`.
    pub(super) lent_bytes: AtomicU64,
}

impl Cache {
    pub fn new(settings: Settings, tenants: Vec<TenantSpec>, now: Now) -> Result<Arc<Self>> {
        let (geometry, memory) = geometry_and_memory(&settings);
        let store =
            Store::new(geometry, settings.seed).context("cannot reserve the cache's memory")?;
        let misses = MissTimes::new(memory, &settings.tuning.remembered_misses);
        let segments = memory / geometry.segment_bytes as u64;
        let overhead_bytes = misses.bytes() + segments * BOOKKEEPING_BYTES_PER_SEGMENT;
        let cache = Arc::new(Self {
            store: Arc::new(store),
            flash: settings.flash.as_ref().map(|flash| {
                Box::new(Flash::new(
                    flash,
                    memory,
                    settings.max_value_bytes,
                    settings.seed,
                ))
            }),
            memory: AtomicU64::new(memory),
            overhead: Arc::new(TotalOverhead::new(overhead_bytes)),
            directory: Published::default(),
            membership: Mutex::default(),
            key_locks: KeyLocks::default(),
            misses,
            history: History::new(memory, settings.tuning.remembers_removals, now),
            tick_rate: TickRate::default(),
            tap: Tap::new(memory),
            audiences: Arc::default(),
            crowded: CrowdedQueue::default(),
            compressing: Agenda::default(),
            flushed_lanes: FlushedLanes::new(geometry.lanes),
            flush_schedule: FlushSchedule::default(),
            instances: Instances::default(),
            high_water: HighWater::default(),
            lent_bytes: AtomicU64::new(0),
            settings,
        });
        cache.set_tenants(tenants, now);
        cache.fit_log();
        Ok(cache)
    }

    pub(super) fn new_tenant(&self, slot: u16, spec: &TenantSpec, now: Now) -> Tenant {
        let overhead = self.overhead.clone();
        Tenant::new(slot, spec, &self.settings, overhead, now)
    }

    pub fn directory(&self) -> Arc<Directory> {
        self.directory.load()
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    pub fn set_memory(&self, bytes: u64) {
        self.memory.store(bytes, Relaxed);
        self.history.fit(bytes);
        self.fit_log();
    }

    /// Memory outside the log: the indexes, samplers, policies, the history, and what buffers have borrowed.
    pub fn overhead_bytes(&self) -> u64 {
        self.overhead.bytes()
            + self.store.index_bytes()
            + self.history.bytes()
            + self.lent_bytes.load(Relaxed)
            + self.flash_memory_bytes()
    }

    pub fn flash_memory_bytes(&self) -> u64 {
        self.flash.as_ref().map_or(0, |flash| flash.memory_bytes())
    }

    /// Call about once a second, with the time since the last call.
    pub fn measure_traffic(&self, directory: &Directory, seconds: f64) {
        let mut ticks_per_second = 0.0;
        for Member { tenant, .. } in directory.members() {
            tenant.measure_traffic(seconds);
            ticks_per_second += tenant.ticks_per_second();
        }
        self.tick_rate.set(ticks_per_second);
    }

    pub(super) fn pace_of(&self, ticks_per_second: f64, tenants: usize) -> Pace {
        Pace {
            ticks_per_second,
            all_ticks_per_second: self.tick_rate.get(),
            tenants,
        }
    }

    /// Walks the whole index, locking a slice at a time.
    pub(super) fn for_each_locked_item(
        &self,
        mut visit: impl for<'p> FnMut(&Pin, &mut Locked<'p>, Item<'p>),
    ) {
        let mut reader = Reader::new(self.store.clone());
        for slice in 0..self.store.slices() {
            let pin = reader.pin();
            let (mut locked, items) = pin.slice(slice);
            for item in items {
                visit(&pin, &mut locked, item);
            }
        }
    }
}

/// Work for the cleaner.
impl Cache {
    /// Whether the cleaner should be woken.
    #[inline]
    pub fn needs_cleaning(&self) -> bool {
        self.store.free_segments() * 2 < self.reserve_segments()
            || self.store.has_nearly_full_shard()
            || self.has_crowded_tenant()
            || self.store.has_filled_segment()
            || self.flushed_lanes.any()
            || self.compressing.is_due(&self.store)
    }

    /// Whether any tenant has `compress` set.
    pub fn compresses(&self) -> bool {
        self.compressing.is_on()
    }

    /// Has the cleaner look at a tenant, if it is near its `max` or a write waits for room there.
    #[inline]
    pub fn note_if_crowded(&self, member: &Member) {
        let Some(max) = member.spec.max else { return };
        let tenant = &member.tenant;
        let bytes = tenant.bytes();
        // With no items left to evict, the waiting write has to fail by itself.
        let blocks_a_write = bytes + tenant.line.wanted_bytes() > max && tenant.items() > 0;
        let start_above = member.spec.near_max(max, false).start_above;
        if bytes > start_above || blocks_a_write {
            self.note_crowded(tenant);
        }
    }

    pub(super) fn note_crowded(&self, tenant: &Tenant) {
        self.crowded
            .push_once(tenant.slot, &tenant.queued_as_crowded);
    }

    #[inline]
    pub fn has_crowded_tenant(&self) -> bool {
        !self.crowded.is_empty()
    }

    /// The slot of a tenant that is near its `max`. Call [`Tenant::end_crowded_turn`] after seeing
    /// to it.
    pub fn take_crowded_tenant(&self) -> Option<u16> {
        self.crowded.pop()
    }

    /// For each lane, the owner bits of the tenants that were flushed since the last call, if any
    /// were.
    pub fn take_flushed_owners(&self) -> Option<Vec<u32>> {
        self.flushed_lanes.take()
    }
}

fn geometry_and_memory(settings: &Settings) -> (Geometry, u64) {
    match settings.capacity {
        Capacity::Memory { bytes, ceiling } => {
            let writers = settings.workers + settings.cleaners;
            let geometry = Geometry::for_memory(bytes, ceiling, settings.max_value_bytes, writers);
            (geometry, bytes)
        }
        Capacity::Items { items, payload } => {
            let (geometry, segments) = Geometry::for_items(items, payload);
            (geometry, (segments * geometry.segment_bytes) as u64)
        }
    }
}
