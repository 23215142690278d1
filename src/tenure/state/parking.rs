//! Moves a quiet tenant's items to disk, and brings them back when its reads return.
//!
//! A tenant that is busy only by day would lose its items overnight to the tenants that are awake,
//! and miss them all each morning. *Parking* them on disk frees the same memory without that loss.
//! This is the "dump and load" of pRedis.
//!
//! A *valley* is a time in which the tenant's reads are far below their peak. Each tenant that has
//! [`Rules`] is in one of three phases:
//!
//! ```text
//!         a valley begins              it has lasted: dump
//!  Busy ──────────────────▶ Falling ──────────────────────▶ Parked
//!   ▲                          │                               │
//!   ├───── it is over ─────────┘                               │
//!   └───── it is over: load ───────────────────────────────────┘
//! ```
//!
//! While it is falling, and for a moment after a load, the tenant has a *transfer floor*: memory
//! that the arbiter leaves with it, although its reads do not earn that much.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tenure_engine::cache::{Cache, Tenant};
use tenure_engine::time::Now;

use super::dump;
use super::traffic::Traffic;
use super::transfer::Transfer;

/// A valley begins when reads fall below this share of their peak rate.
const VALLEY_BEGINS_BELOW: f64 = 0.2;
/// It is over when they reach this share. The gap keeps a rate that wavers from ending it.
const VALLEY_ENDS_AT: f64 = 0.4;
/// A tenant that hits less than this at its peak is thrashing, and would not want its items back.
const LEAST_HIT_RATIO: f64 = 0.2;
/// A tenant whose peak is below this is not parked.
const LEAST_PEAK_READS_PER_SECOND: f64 = 10.0;
/// Memory is short when no more than one in this many segments of the log is free.
const SEGMENTS_PER_FREE_WHEN_SHORT: usize = 16;
/// After a load the tenant keeps its memory for this long, while the arbiter catches up with its
/// rate.
const FLOOR_AFTER_LOAD: Duration = Duration::from_secs(5);
/// Rates are divided by the time between ticks, so that counts as at least this.
const LEAST_TICK_SECONDS: f64 = 0.01;

/// One tenant's settings for parking.
#[derive(Clone, Copy)]
pub struct Rules {
    /// The most disk that its dump may take.
    pub budget_bytes: u64,
    /// How long a valley must last.
    pub after: Duration,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Its items are in memory. Any floor from the phase before is kept until `floor_until`.
    Busy { floor_until: Now },
    /// It is in a valley that may yet prove short. `since_tick` is `since` on the tenant's clock.
    Falling { since: Now, since_tick: u64 },
    /// Its idle items are on disk, unless the dump failed. It gets `bytes` to load them into.
    Parked { bytes: u64 },
}

/// A tenant that has rules.
struct Watched {
    tenant: Arc<Tenant>,
    traffic: Traffic,
    phase: Phase,
}

impl Watched {
    fn new(tenant: Arc<Tenant>, now: Now) -> Self {
        Self {
            traffic: Traffic::new(&tenant),
            tenant,
            phase: Phase::Busy { floor_until: now },
        }
    }

    fn valley_begins(&self) -> bool {
        let reads = &self.traffic.reads;
        reads.latest < reads.peak * VALLEY_BEGINS_BELOW
    }

    fn valley_is_over(&self) -> bool {
        let reads = &self.traffic.reads;
        reads.latest >= reads.peak * VALLEY_ENDS_AT
    }

    fn is_worth_parking(&self) -> bool {
        let Traffic { reads, hits } = &self.traffic;
        reads.peak >= LEAST_PEAK_READS_PER_SECOND
            && hits.peak >= reads.peak * LEAST_HIT_RATIO
            && self.tenant.items() > 0
    }
}

pub struct Parking {
    cache: Arc<Cache>,
    folder: PathBuf,
    /// By slot.
    watched: HashMap<u16, Watched>,
    last_tick: Now,
    /// How many of each have succeeded.
    pub dumps: u64,
    pub loads: u64,
}

impl Parking {
    pub fn new(cache: Arc<Cache>, folder: PathBuf, now: Now) -> Self {
        Self {
            cache,
            folder,
            watched: HashMap::new(),
            last_tick: now,
            dumps: 0,
            loads: 0,
        }
    }

    pub fn is_watching(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Call every so often. It takes as long as any dump or load that is due. `rules_of` is given
    /// a tenant's name, and returns `None` for one that is not to be parked.
    pub fn step(
        &mut self,
        now: Now,
        rules_of: impl Fn(&str) -> Option<Rules>,
        transfer: &mut dyn Transfer,
    ) {
        let elapsed = now.since(self.last_tick);
        let seconds = elapsed.as_secs_f64().max(LEAST_TICK_SECONDS);
        self.last_tick = now;
        let directory = self.cache.directory();
        // Taken out for the while, since a change of phase needs all of `self`.
        let mut all_watched = std::mem::take(&mut self.watched);

        let no_longer_watched = all_watched.extract_if(|_, Watched { tenant, .. }| {
            !directory.has(tenant) || rules_of(&tenant.name).is_none()
        });
        for (_, Watched { tenant, .. }) in no_longer_watched {
            tenant.set_transfer_floor(0);
            self.discard_dump(&tenant);
        }

        for member in directory.members() {
            let Some(rules) = rules_of(&member.spec.name) else {
                continue;
            };
            let tenant = &member.tenant;
            let watched = all_watched
                .entry(tenant.slot)
                .or_insert_with(|| Watched::new(tenant.clone(), now));
            watched.traffic.measure(tenant, seconds, rules.after);
            watched.phase = self.next_phase(watched, rules, now, transfer);
        }
        self.watched = all_watched;
    }

    fn next_phase(
        &mut self,
        watched: &Watched,
        rules: Rules,
        now: Now,
        transfer: &mut dyn Transfer,
    ) -> Phase {
        let tenant = &watched.tenant;
        match watched.phase {
            Phase::Busy { floor_until } => {
                if watched.valley_begins() && watched.is_worth_parking() && self.memory_is_short() {
                    return Self::start_falling(tenant, rules, now);
                }
                if now >= floor_until {
                    tenant.set_transfer_floor(0);
                }
            }
            Phase::Falling { since, since_tick } => {
                if watched.valley_is_over() {
                    return Phase::Busy { floor_until: now };
                }
                if now.since(since) >= rules.after {
                    return self.park(tenant, since_tick, rules, now);
                }
            }
            Phase::Parked { bytes } => {
                if watched.valley_is_over() {
                    return self.unpark(tenant, bytes, now, transfer);
                }
            }
        }
        watched.phase
    }

    /// While there is memory to spare, nobody gains from a dump, and the tenant loses nothing
    /// without one.
    fn memory_is_short(&self) -> bool {
        let store = &self.cache.store;
        store.free_segments() <= store.segment_limit() / SEGMENTS_PER_FREE_WHEN_SHORT
    }

    /// From `Busy` to `Falling`.
    fn start_falling(tenant: &Tenant, rules: Rules, now: Now) -> Phase {
        // Without a floor, the items would be evicted before the valley has proved itself.
        tenant.set_transfer_floor(tenant.bytes().min(rules.budget_bytes));
        Phase::Falling {
            since: now,
            since_tick: tenant.ticks(),
        }
    }

    /// From `Falling` to `Parked`.
    fn park(&mut self, tenant: &Tenant, since_tick: u64, rules: Rules, now: Now) -> Phase {
        let bytes = tenant.bytes().min(rules.budget_bytes);
        if let Err(error) = self.dump(tenant, since_tick, rules.budget_bytes, now) {
            tracing::warn!(
                tenant = tenant.name,
                error = format!("{error:#}"),
                "cannot dump; the items stay in memory"
            );
            self.discard_dump(tenant);
        }
        tenant.set_transfer_floor(0);
        Phase::Parked { bytes }
    }

    /// From `Parked` to `Busy`.
    fn unpark(
        &mut self,
        tenant: &Tenant,
        bytes: u64,
        now: Now,
        transfer: &mut dyn Transfer,
    ) -> Phase {
        if tenant.parked.items() > 0 {
            // The cleaner goes by the target, and the load does not wait for the arbiter to set it.
            tenant.set_transfer_floor(bytes);
            tenant.set_target(tenant.target().max(bytes), tenant.floor().max(bytes));
            if let Err(error) = self.load(tenant, transfer) {
                tracing::warn!(
                    tenant = tenant.name,
                    error = format!("{error:#}"),
                    "cannot load the rest of the dump"
                );
            }
        }
        self.discard_dump(tenant);
        Phase::Busy {
            floor_until: now.after(FLOOR_AFTER_LOAD),
        }
    }

    /// Moves to disk the items that have not been used after `tick` of the tenant's clock.
    pub fn dump(&mut self, tenant: &Tenant, tick: u64, budget_bytes: u64, now: Now) -> Result<()> {
        dump::write(&self.folder, &self.cache, tenant, tick, budget_bytes, now)?;
        self.cache.release_parked(tenant);
        self.dumps += 1;
        tracing::info!(
            tenant = tenant.name,
            items = tenant.parked.items(),
            "dumped to disk"
        );
        Ok(())
    }

    /// Brings back the dumped items that are still good. The file stays.
    pub fn load(&mut self, tenant: &Tenant, transfer: &mut dyn Transfer) -> Result<()> {
        let loaded = dump::load(&self.folder, &self.cache, tenant, transfer)?;
        self.loads += 1;
        tracing::info!(tenant = tenant.name, items = loaded, "loaded from disk");
        Ok(())
    }

    fn discard_dump(&self, tenant: &Tenant) {
        tenant.parked.clear();
        // There may be no file.
        let _ = fs::remove_file(dump::path(&self.folder, tenant));
    }
}

impl Drop for Parking {
    fn drop(&mut self) {
        for watched in self.watched.values() {
            self.discard_dump(&watched.tenant);
        }
    }
}
