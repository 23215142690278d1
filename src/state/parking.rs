//! pRedis's dump and load: a tenant's items go to disk while its traffic is in a valley, and come back with it.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::file::{Kind, Reader, Writer};
use super::{Transfer, items};
use crate::cache::{Cache, Counter, SavedItem, Tenant};
use crate::time::Now;

pub const FILE_PREFIX: &str = "dump-";
/// Shares of the peak's rate: below the first is a valley, and above the second it is over.
const VALLEY: f64 = 0.2;
const RETURN: f64 = 0.4;
/// A tenant that hits less than this at its peak is thrashing, and would not want its items back.
const LEAST_HIT_RATIO: f64 = 0.2;
const LEAST_PEAK_READS: f64 = 10.0;
/// A peak fades by half in this many seconds, so that a lasting fall becomes the new normal.
const PEAK_HALF_LIFE: f64 = 2.0 * 86_400.0;
/// After a load the tenant keeps its memory for this long, while the arbiter catches up with its rate.
const HOLD_AFTER_LOAD: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Rules {
    pub budget_bytes: u64,
    /// How long a valley must last.
    pub after: Duration,
}

#[derive(Clone, Copy)]
enum Phase {
    Busy { hold_until: Now },
    Falling { since: Now, tick: u64 },
    Parked { bytes: u64 },
}

struct Traffic {
    tenant: Arc<Tenant>,
    phase: Phase,
    hits: u64,
    reads: u64,
    /// Per second, over about the length of a valley.
    mean_reads: f64,
    mean_hits: f64,
    peak_reads: f64,
    peak_hits: f64,
}

pub struct Parking {
    cache: Arc<Cache>,
    folder: PathBuf,
    tenants: HashMap<u16, Traffic>,
    last_tick: Now,
    pub dumps: u64,
    pub loads: u64,
}

impl Parking {
    pub fn new(cache: Arc<Cache>, folder: PathBuf, now: Now) -> Self {
        Self {
            cache,
            folder,
            tenants: HashMap::new(),
            last_tick: now,
            dumps: 0,
            loads: 0,
        }
    }

    /// Call every so often. It takes as long as any dump or load that is due.
    pub fn tick(
        &mut self,
        now: Now,
        rules: impl Fn(&str) -> Option<Rules>,
        transfer: &mut dyn Transfer,
    ) {
        let seconds = now
            .since(std::mem::replace(&mut self.last_tick, now))
            .as_secs_f64()
            .max(0.01);
        let (directory, mut tenants) = (self.cache.directory(), std::mem::take(&mut self.tenants));
        for (_, gone) in tenants.extract_if(|_, traffic| {
            !directory.has(&traffic.tenant) || rules(&traffic.tenant.name).is_none()
        }) {
            gone.tenant.set_transfer_floor(0);
            self.discard(&gone.tenant);
        }
        for (member, rules) in directory
            .members()
            .filter_map(|member| Some((member, rules(&member.spec.name)?)))
        {
            let traffic = tenants
                .entry(member.tenant.slot)
                .or_insert_with(|| Traffic::new(member.tenant.clone(), now));
            let rate = traffic.measure(seconds, rules.after);
            traffic.phase = self.advance(traffic, rate, rules, now, transfer);
        }
        self.tenants = tenants;
    }

    fn advance(
        &mut self,
        traffic: &Traffic,
        rate: f64,
        rules: Rules,
        now: Now,
        transfer: &mut dyn Transfer,
    ) -> Phase {
        let (tenant, peak) = (&traffic.tenant, traffic.peak_reads);
        let hold = |bytes: u64| tenant.set_transfer_floor(bytes);
        let worthwhile = peak >= LEAST_PEAK_READS
            && traffic.peak_hits >= peak * LEAST_HIT_RATIO
            && tenant.items() > 0;
        // While there is memory to spare, nobody gains from a dump and the tenant loses nothing without one.
        let contended = self.cache.store.free_segments() <= self.cache.store.segment_limit() / 16;
        match traffic.phase {
            Phase::Busy { .. } if rate < peak * VALLEY && worthwhile && contended => {
                // Or the arbiter would evict the items before the valley has proved itself.
                hold(tenant.bytes().min(rules.budget_bytes));
                Phase::Falling {
                    since: now,
                    tick: tenant.ticks(),
                }
            }
            Phase::Busy { hold_until } => {
                (now >= hold_until).then(|| hold(0));
                traffic.phase
            }
            Phase::Falling { .. } if rate >= peak * RETURN => Phase::Busy { hold_until: now },
            Phase::Falling { since, tick } if now.since(since) >= rules.after => {
                let bytes = tenant.bytes().min(rules.budget_bytes);
                if let Err(error) = self.dump(tenant, tick, rules.budget_bytes, now) {
                    tracing::warn!(
                        tenant = tenant.name,
                        error = format!("{error:#}"),
                        "cannot dump; the items stay in memory"
                    );
                    self.discard(tenant);
                }
                hold(0);
                Phase::Parked { bytes }
            }
            Phase::Parked { bytes } if rate >= peak * RETURN => {
                if tenant.parked.items() > 0 {
                    hold(bytes);
                    tenant.set_target(tenant.target().max(bytes), tenant.floor().max(bytes));
                    if let Err(error) = self.load(tenant, transfer) {
                        tracing::warn!(
                            tenant = tenant.name,
                            error = format!("{error:#}"),
                            "cannot load the rest of the dump"
                        );
                    }
                }
                self.discard(tenant);
                Phase::Busy {
                    hold_until: now.after(HOLD_AFTER_LOAD),
                }
            }
            Phase::Falling { .. } | Phase::Parked { .. } => traffic.phase,
        }
    }

    fn path(&self, tenant: &Tenant) -> PathBuf {
        self.folder.join(format!("{FILE_PREFIX}{}", tenant.slot))
    }

    fn discard(&self, tenant: &Tenant) {
        tenant.parked.clear();
        let _ = fs::remove_file(self.path(tenant));
    }

    /// Items in use since the valley began at `tick` stay. Of the others, those that were ever read go first.
    pub fn dump(&mut self, tenant: &Tenant, tick: u64, budget_bytes: u64, now: Now) -> Result<()> {
        let mut writer = Writer::create(self.path(tenant), Kind::Dump)?;
        let (mut frame, mut room) = (Vec::new(), budget_bytes.saturating_sub(64));
        for (slice, least_hits) in [1, 0]
            .into_iter()
            .flat_map(|hits| (0..self.cache.store.slices()).map(move |slice| (slice, hits)))
        {
            self.cache.park_slice(tenant, slice, now, |item| {
                // With room for a CAS value and a frame of its own.
                let bytes = (items::FIXED_BYTES + 16 + item.key.len() + item.value.len()) as u64;
                let wanted = item.header.history.last_access <= tick
                    && item.header.history.hits >= least_hits
                    && bytes <= room;
                wanted
                    .then(|| (room -= bytes, items::encode(0, item, &mut frame)))
                    .is_some()
            });
            writer.frame(&frame)?;
            frame.clear();
        }
        writer.commit()?;
        self.cache.release_parked(tenant);
        self.dumps += 1;
        tracing::info!(
            tenant = tenant.name,
            items = tenant.parked.items(),
            "dumped to disk"
        );
        Ok(())
    }

    pub fn load(&mut self, tenant: &Tenant, transfer: &mut dyn Transfer) -> Result<()> {
        let mut reader = Reader::open(BufReader::new(File::open(self.path(tenant))?), Kind::Dump)?;
        let (mut item, mut loaded) = (SavedItem::default(), 0u64);
        while let Some(mut frame) = reader.frame()? {
            while !frame.is_empty() {
                items::decode(&mut frame, &mut item)?;
                loaded += u64::from(self.cache.while_settled(|| {
                    transfer.put(&mut |session| match session.directory.owner(tenant.slot) {
                        Some(member) if session.directory.has(tenant) => {
                            session.unpark(member, &item)
                        }
                        _ => Ok(false),
                    })
                }));
            }
        }
        self.loads += 1;
        tracing::info!(tenant = tenant.name, items = loaded, "loaded from disk");
        Ok(())
    }
}

impl Drop for Parking {
    fn drop(&mut self) {
        self.tenants
            .values()
            .for_each(|traffic| self.discard(&traffic.tenant));
    }
}

impl Traffic {
    fn new(tenant: Arc<Tenant>, now: Now) -> Self {
        let (hits, reads, phase) = (
            tenant.counters.total()[Counter::GetHits],
            tenant.reads(),
            Phase::Busy { hold_until: now },
        );
        Self {
            tenant,
            phase,
            hits,
            reads,
            mean_reads: 0.0,
            mean_hits: 0.0,
            peak_reads: 0.0,
            peak_hits: 0.0,
        }
    }

    /// Returns the reads per second since the last call.
    fn measure(&mut self, seconds: f64, window: Duration) -> f64 {
        let per_second =
            |total: &mut u64, new: u64| (new - std::mem::replace(total, new)) as f64 / seconds;
        let hits = per_second(
            &mut self.hits,
            self.tenant.counters.total()[Counter::GetHits],
        );
        let reads = per_second(&mut self.reads, self.tenant.reads());
        let weight = (seconds / window.as_secs_f64().max(1.0)).min(1.0);
        self.mean_reads += (reads - self.mean_reads) * weight;
        self.mean_hits += (hits - self.mean_hits) * weight;
        let fade = (-seconds / PEAK_HALF_LIFE).exp2();
        self.peak_reads = self.mean_reads.max(self.peak_reads * fade);
        self.peak_hits = self.mean_hits.max(self.peak_hits * fade);
        reads
    }
}
