//! What the arbiter knows of one tenant.

use std::sync::{Arc, Weak};

use super::basis::Basis;

use super::holdings::Holdings;
use super::long_run::Readings;

use crate::cache::{Access, AccessKind, Cache, Counter, Member, SampleRate, Tenant};
use crate::locality::{Bounds, Event, Touch, Tracker, Window};
use crate::ranking::Policy;
use crate::time::Now;

/// All trackers' tables together take about this fraction of the memory.
const MEMORY_PER_TRACKED_BYTE: u64 = 256;
/// The intervals that one tenant's tracker may follow. They fill tables of 128 and of 16,384 slots.
pub const TRACKED_INTERVALS: std::ops::RangeInclusive<usize> = 112..=14_336;
/// A tracker looks this many times as far as the memory reaches, since a policy can gain from
/// keeping a part of a loop that is longer than the cache.
const REACH_IN_MEMORIES: f64 = 8.0;

pub struct TenantModel {
    tenant: Weak<Tenant>,
    program: Weak<dyn Policy>,
    pub tracker: Tracker,
    /// The tracker samples fewer keys than this only if its table is full.
    highest_rate: SampleRate,

    /// For the idle tax.
    pub active_share: f64,
    /// What the tenant wrote between the last two studies, and in all before the last.
    pub written_bytes: u64,
    total_written_bytes: u64,
    /// The tenant's reads at the last study.
    total_reads: u64,
    /// What the last study found.
    pub holdings: Holdings,

    /// What it should keep, whatever that is worth. See `safekeeping`.
    pub safe_bytes: u64,
    pub basis: Basis,

    pub readings: Readings,
    /// The tenant's reads at the last of those.
    reads_at_reading: u64,
    circumstances: Circumstances,
}

/// When any of this changes, earlier readings of the curve no longer hold.
#[derive(PartialEq)]
struct Circumstances {
    memory: u64,
    max: Option<u64>,
    compress: bool,
    prefixes: usize,
    policy_generation: u8,
}

impl Circumstances {
    fn of(cache: &Cache, Member { tenant, spec, .. }: &Member) -> Self {
        Self {
            memory: cache.memory(),
            max: spec.max,
            compress: spec.compress,
            prefixes: spec.prefixes.len(),
            policy_generation: tenant.policy.generation(),
        }
    }
}

/// How many tenants there are, and how many of them hold data.
#[derive(Clone, Copy)]
pub struct Crowd {
    pub tenants: usize,
    pub holders: usize,
}

fn bounds(cache: &Cache, tenant: &Tenant, crowd: Crowd, highest_rate: f64) -> Bounds {
    let budget = cache.memory() * cache.settings.size_scale / MEMORY_PER_TRACKED_BYTE;
    let affordable = budget as usize / crowd.tenants.max(1) / Tracker::BYTES_PER_INTERVAL;
    // A table has a power of two of slots, and fills seven eighths of them.
    let intervals = (affordable * 8 / 7).next_power_of_two() / 8 * 7;
    let even_share = cache.memory() / crowd.holders.max(1) as u64;
    Bounds {
        intervals: intervals.clamp(*TRACKED_INTERVALS.start(), *TRACKED_INTERVALS.end()),
        close_bytes: tenant.item_bytes().max(even_share) as f64,
        furthest_bytes: cache.memory() as f64 * REACH_IN_MEMORIES,
        highest_rate,
        held_bytes: tenant.item_bytes() as f64,
    }
}

impl TenantModel {
    pub fn new(cache: &Cache, member: &Member, tenants: usize, now: Now) -> Self {
        let crowd = Crowd {
            tenants,
            holders: tenants,
        };
        Self {
            tenant: Arc::downgrade(&member.tenant),
            program: Arc::downgrade(&member.spec.policy),
            tracker: Tracker::new(bounds(cache, &member.tenant, crowd, 1.0), now),

            highest_rate: SampleRate::default(),
            active_share: 1.0,
            total_reads: 0,
            written_bytes: 0,
            total_written_bytes: 0,
            safe_bytes: 0,

            holdings: Holdings::default(),
            basis: Basis::Spare,
            readings: Readings::new(now),
            reads_at_reading: 0,
            circumstances: Circumstances::of(cache, member),
        }
    }

    pub fn is_of(&self, tenant: &Arc<Tenant>) -> bool {
        self.tenant.as_ptr() == Arc::as_ptr(tenant)
    }

    /// Shows `observe` each access that is in the tracker's sample, with how many it stands for.
    pub fn record(&mut self, accesses: &[Access], mut observe: impl FnMut(&Access, f64)) {
        for access in accesses {
            let Access {
                hash,
                at,
                size,
                cost,
                expires,
                class,
                reads,
                kind,
                ..
            } = *access;
            if hash > self.tracker.threshold() {
                continue;
            }
            observe(access, 1.0 / self.tracker.rate());
            let touch = match kind {
                AccessKind::Hit => Touch::Read,
                AccessKind::Miss => Touch::Miss,
                AccessKind::Write => Touch::Write,
                AccessKind::Delete => Touch::Delete,
                AccessKind::Eviction => continue,
            };
            self.tracker.record(Event {
                hash,
                time: at.unix_micros,
                touch,
                size,
                cost,
                expires,
                class,
                reads,
            });
        }
    }

    /// Brings the tracker up to `now`, at the start of a study.
    pub fn advance(&mut self, cache: &Cache, member: &Member, crowd: Crowd, now: Now) {
        let tenant = &member.tenant;
        let total_reads = tenant.reads();
        let reads = total_reads - self.total_reads;
        self.total_reads = total_reads;

        if !self.program.ptr_eq(&Arc::downgrade(&member.spec.policy)) {
            self.program = Arc::downgrade(&member.spec.policy);
            self.tracker.forget_order();
        }
        let keys = self.tracker.intervals().max(1) as f64 / self.tracker.rate();
        let highest_rate = self
            .highest_rate
            .adjust(keys, keys, tenant, &cache.settings.tuning);
        self.tracker
            .advance(now, reads, bounds(cache, tenant, crowd, highest_rate));
        let total_written_bytes = tenant.counters.total_of(Counter::LogBytes);
        self.written_bytes = total_written_bytes - self.total_written_bytes;
        self.total_written_bytes = total_written_bytes;
    }

    /// Returns the reads since the last call.
    pub fn begin_reading(&mut self, cache: &Cache, member: &Member, now: Now) -> u64 {
        let circumstances = Circumstances::of(cache, member);
        if circumstances != self.circumstances {
            self.circumstances = circumstances;
            self.readings = Readings::new(now);
        }
        let reads = member.tenant.reads();
        reads - std::mem::replace(&mut self.reads_at_reading, reads)
    }

    pub fn window(&self, tenant: &Tenant) -> Window {
        self.tracker.window(tenant.reads() - self.total_reads)
    }

    /// Charges the tenant for all this, and for what the arbiter keeps about it.
    pub fn charge(&self, tenant: &Tenant, arbiters_bytes: usize) {
        let bytes = self.tracker.heap_bytes()
            + arbiters_bytes
            + self.holdings.heap_bytes()
            + self.readings.heap_bytes();
        tenant.set_sampling_bytes(bytes as u64 + tenant.parked.bytes());
    }
}
