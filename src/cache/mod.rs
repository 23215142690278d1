//! Tenants and the operations on their items. All three protocols, and the simulator, come through here.

mod cas;
mod cost;
mod counters;
mod directory;
mod hot_keys;
mod line;
mod membership;
mod operations;
mod parked;
mod session;
mod tap;
mod tenant;
mod timeline;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use anyhow::{Context, Result};
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;

pub use cas::CasBases;
pub use counters::{Counter, Counts};
pub use directory::{
    Admission, Classes, DEFAULT_TENANT, Directory, MAX_TENANTS, Member, Scope, TenantSpec,
};
pub use hot_keys::HotKey;
pub use line::Place;
pub use operations::{Arithmetic, Delete, Fetch, Fetched, Mode, Outcome, Refusal, Write};
pub use session::{Key, Session, Worker};
pub use tap::{Access, AccessKind, Feed, Request, sample_hash, sample_threshold};
pub use tenant::{CLASSES, Partition, Tenant, UNPLANNED};
pub use transfer::SavedItem;

use crate::policy::TimePool;
use crate::storage::{Geometry, Item, Store};
use crate::time::Now;

/// What an item is charged for its slot in the index, at the usual load.
pub const INDEX_BYTES_PER_ITEM: u64 = 10;
/// The cleaner compacts a segment that is a quarter dead, so a full log holds well over this.
const LEAST_FILL_PERCENT: u64 = 60;
const LEAST_BYTES_FOR_A_POLICY: u64 = 512 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Capacity {
    /// Covers all that grows with the data. It can be raised to `ceiling` while running.
    Memory { bytes: u64, ceiling: u64 },
    /// A log for `items` items with `payload` bytes after the header.
    Items { items: u64, payload: usize },
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub capacity: Capacity,
    pub max_value_bytes: usize,
    pub workers: usize,
    pub cleaners: usize,
    pub seed: u64,
    /// Without evictions a full cache refuses writes.
    pub evictions: bool,
    /// Whether the time passed in is real. Only then are costs measured.
    pub real_time: bool,
    /// Whether policies are held to a share of the time. A simulation's results must not depend on their speed.
    pub ration_policies: bool,
    /// Whether the index, samplers and policies take from the log's memory, or are only reported.
    pub charge_overhead: bool,
    /// A miniature cache stores items this many times smaller than it tells policies.
    pub size_scale: u64,
}

impl Settings {
    /// For one thread that drives the cache in virtual time.
    pub fn inline(capacity: Capacity, seed: u64) -> Self {
        let max_value_bytes = match capacity {
            Capacity::Memory { bytes, .. } => (bytes / 4).min(1 << 20) as usize,
            Capacity::Items { payload, .. } => payload,
        };
        let charge_overhead = matches!(capacity, Capacity::Memory { .. });
        Self {
            capacity,
            max_value_bytes,
            workers: 1,
            cleaners: 1,
            seed,
            evictions: true,
            real_time: false,
            ration_policies: false,
            charge_overhead,
            size_scale: 1,
        }
    }
}

pub struct Cache {
    pub settings: Settings,
    pub store: Arc<Store>,
    memory: AtomicU64,
    /// Memory outside the log and the index.
    overhead: Arc<AtomicU64>,
    directory: directory::Published,
    /// Serialises changes to the set of tenants.
    membership: Mutex<()>,
    misses: cost::MissTimes,
    /// `None` unless the time is real.
    policy_time: Option<Arc<TimePool>>,
    pub tap: tap::Tap,
    /// Whether any of `flushed_lanes` is set.
    flushed: AtomicBool,
    /// The slots of tenants that are at or near their `max`.
    crowded: SegQueue<u16>,
    /// For each lane, the owner bits of tenants that were flushed since the cleaner last looked.
    flushed_lanes: Box<[AtomicU32]>,
}

impl Cache {
    pub fn new(settings: Settings, tenants: Vec<TenantSpec>, now: Now) -> Result<Arc<Self>> {
        let (geometry, memory) = match settings.capacity {
            Capacity::Memory { bytes, ceiling } => {
                let writers = settings.workers + settings.cleaners;
                (
                    Geometry::for_memory(bytes, ceiling, settings.max_value_bytes, writers),
                    bytes,
                )
            }
            Capacity::Items { items, payload } => {
                let (geometry, segments) = Geometry::for_items(items, payload);
                (geometry, (segments * geometry.segment_bytes) as u64)
            }
        };
        let store =
            Store::new(geometry, settings.seed).context("cannot reserve the cache's memory")?;
        let misses = cost::MissTimes::new(memory, settings.real_time);
        let cache = Arc::new(Self {
            store: Arc::new(store),
            memory: AtomicU64::new(memory),
            overhead: Arc::new(AtomicU64::new(
                misses.bytes() + memory / geometry.segment_bytes as u64 * 96,
            )),
            directory: directory::Published::default(),
            membership: Mutex::default(),
            misses,
            policy_time: settings.ration_policies.then(Arc::default),
            tap: tap::Tap::new(memory),
            flushed: AtomicBool::new(false),
            crowded: SegQueue::new(),
            flushed_lanes: (0..geometry.lanes).map(|_| AtomicU32::new(0)).collect(),
            settings,
        });
        cache.set_tenants(tenants, now);
        cache.fit_log();
        Ok(cache)
    }

    pub fn directory(&self) -> Arc<Directory> {
        self.directory.load()
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    /// What [`set_memory`](Self::set_memory) may be given: the address space is fixed, and so is the segments' size.
    pub fn memory_range(&self) -> std::ops::RangeInclusive<u64> {
        match self.settings.capacity {
            Capacity::Memory { bytes, ceiling } => {
                (bytes / 8).max(2 * self.settings.max_value_bytes as u64)..=ceiling
            }
            Capacity::Items { .. } => self.memory()..=self.memory(),
        }
    }

    pub fn set_memory(&self, bytes: u64) {
        self.memory.store(bytes, Relaxed);
        self.fit_log();
    }

    /// Memory outside the log: the index, samplers and policies.
    pub fn overhead_bytes(&self) -> u64 {
        self.overhead.load(Relaxed) + self.store.index_bytes()
    }

    /// Gives the log whatever of `memory` is not needed elsewhere.
    pub fn fit_log(&self) {
        let overhead = if self.settings.charge_overhead {
            self.overhead_bytes()
        } else {
            0
        };
        let log_bytes = self
            .memory()
            .saturating_sub(overhead)
            .max(self.memory() / 4);
        let limit = log_bytes as usize / self.store.geometry().segment_bytes;
        if limit != self.store.segment_limit() {
            self.store.set_segment_limit(limit);
        }
    }

    /// The free segments that the cleaner keeps ready. Driven in line, it is never late and needs no reserve.
    pub fn reserve_segments(&self) -> usize {
        if self.settings.real_time {
            (self.store.segment_limit() / 128).clamp(4, 1024)
        } else {
            1
        }
    }

    /// What tenants can hold in all, before any is lost to dead items.
    pub fn usable_bytes(&self) -> u64 {
        self.memory() - self.memory() / 32
    }

    /// The room that can be written to before anything has to be evicted.
    pub fn free_bytes(&self) -> u64 {
        let segments = self
            .store
            .free_segments()
            .saturating_sub(self.reserve_segments());
        (segments * self.store.geometry().segment_bytes) as u64
    }

    /// What tenants can really hold in all, with dead items taking as much as they do now.
    pub fn attainable_bytes(&self) -> u64 {
        let held: u64 = self
            .directory()
            .members()
            .map(|member| member.tenant.bytes())
            .sum();
        (held + self.free_bytes()).clamp(
            self.usable_bytes() * LEAST_FILL_PERCENT / 100,
            self.usable_bytes(),
        )
    }

    /// Whether a tenant's policy may be started before it has to evict. A small tenant would spend
    /// too much of its memory on the instance.
    pub fn is_worth_a_policy(&self, tenant: &Tenant) -> bool {
        let scale = self.settings.size_scale;
        let least_bytes = LEAST_BYTES_FOR_A_POLICY.min(self.memory() * scale / 64);
        tenant.policy.is_started() || tenant.item_bytes() * scale >= least_bytes
    }

    /// Whether the cleaner should be woken.
    #[inline]
    pub fn needs_cleaning(&self) -> bool {
        self.store.free_segments() * 2 < self.reserve_segments()
            || self.store.has_crowded_shard()
            || !self.crowded.is_empty()
            || self.flushed.load(Relaxed)
    }

    pub fn has_crowded_tenant(&self) -> bool {
        !self.crowded.is_empty()
    }

    /// The slot of a tenant that is near its `max`. Call `Tenant::end_crowded_turn` after seeing to it.
    pub fn take_crowded_tenant(&self) -> Option<u16> {
        self.crowded.pop()
    }

    /// For each lane, the owner bits of the tenants that were flushed since the last call, if any were.
    pub fn take_flushed_owners(&self) -> Option<Vec<u32>> {
        let any = self.flushed.load(SeqCst) && self.flushed.swap(false, SeqCst);
        any.then(|| {
            self.flushed_lanes
                .iter()
                .map(|lane| lane.swap(0, SeqCst))
                .collect()
        })
    }

    /// What a tenant is charged for an item that takes `log_bytes`.
    #[inline]
    pub fn charge(&self, log_bytes: usize) -> u64 {
        log_bytes as u64
            + if self.settings.charge_overhead {
                INDEX_BYTES_PER_ITEM
            } else {
                0
            }
    }

    /// Takes an item that has left the index off its tenant's account.
    #[inline]
    pub fn discharge(&self, tenant: &Tenant, item: Item) {
        tenant.debit(item.class(), self.charge(item.log_bytes()), 1);
    }

    /// The memory that a tenant's policy may use: an eighth of the tenant's, or more while there are few tenants.
    pub fn policy_memory(&self, tenant: &Tenant, tenants: usize) -> u64 {
        let scale = self.settings.size_scale;
        let least = (self.memory() * scale / (2 * tenants as u64)).clamp(192 << 10, 2 << 20);
        (tenant.bytes().max(tenant.target()) * scale / 8).clamp(least, 1 << 30)
    }
}
