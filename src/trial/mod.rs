//! Compares two policies on a sample of a tenant's requests, in two miniature caches of the real engine.

mod autopilot;
mod evidence;
mod fills;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use autopilot::{Autopilot, Decision};
pub use evidence::{Comparison, Verdict};
pub use fills::{Fills, Step};

use crate::arbiter::{self, Kind};
use crate::cache::{Capacity, Counter, DEFAULT_TENANT, Member, Settings, TenantSpec, Write};
use crate::engine::{Inline, Miniature, Op, Shape};
use crate::policy::{Program, wit};
use crate::time::Now;
use evidence::Evidence;

/// Each miniature holds about this many items, in about this much memory.
const ITEMS: f64 = 16_384.0;
const LEAST_ITEMS: f64 = 2048.0;
const BYTES_PER_ITEM: f64 = 128.0;
const BYTES_PER_ITEM_WITH_KEYS: f64 = 384.0;
const LEAST_BYTES: f64 = (1 << 20) as f64;
const MOST_SAMPLES_PER_SECOND: f64 = 100_000.0;

/// How a tenant is scaled down.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub sample_rate: f64,
    /// The tenant's memory, and the mean charge of its items.
    pub bytes: u64,
    pub item_bytes: f64,
}

impl Scale {
    pub fn new(bytes: u64, item_bytes: f64, requests_per_second: f64) -> Self {
        let items = bytes as f64 / item_bytes;
        let affordable =
            (MOST_SAMPLES_PER_SECOND / requests_per_second.max(1.0)).max(LEAST_ITEMS / items);
        Self {
            sample_rate: (ITEMS / items).min(affordable).min(1.0),
            bytes,
            item_bytes,
        }
    }

    /// `None` until the tenant has enough items to tell their size.
    pub fn of(member: &Member, usable_bytes: u64) -> Option<Self> {
        let tenant = &member.tenant;
        let bytes = Some(tenant.target())
            .filter(|&target| target > 0)
            .unwrap_or(usable_bytes);
        let bytes = bytes
            .max(tenant.item_bytes())
            .min(member.spec.max.unwrap_or(u64::MAX));
        let known = tenant.items() >= 200
            || tenant.items() > 0 && tenant.counters.total()[Counter::Evictions] > 0;
        known.then(|| {
            Self::new(
                bytes,
                tenant.item_bytes() as f64 / tenant.items().max(1) as f64,
                tenant.ticks_per_second(),
            )
        })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// Until the miniatures have filled and turned over once, nothing is counted.
    pub warming_up: bool,
    pub sample_rate: f64,
    pub sampled_reads: u64,
    /// Per read.
    pub misses: Comparison,
    /// In microseconds per read.
    pub miss_cost: Comparison,
    /// If the candidate failed, so that LRU did part of its work.
    pub fault: Option<String>,
}

pub struct Trial {
    /// The current policy, then the candidate.
    caches: [Miniature; 2],
    sample_rate: f64,
    evidence: Evidence,
    warm: bool,
    /// The current policy's evictions when the evidence was last cleared.
    evictions_before: u64,
}

impl Trial {
    /// A trial in a server must `ration_policies`, since one thread runs all tenants' trials.
    pub fn new(
        policies: [Arc<Program>; 2],
        scale: Scale,
        seed: u64,
        ration_policies: bool,
        now: Now,
    ) -> Result<Self> {
        let real_keys = policies
            .iter()
            .any(|policy| policy.wants(wit::Inputs::KEYS));
        let sampled_bytes = scale.bytes as f64 * scale.sample_rate;
        let per_item = if real_keys {
            BYTES_PER_ITEM_WITH_KEYS
        } else {
            BYTES_PER_ITEM
        };
        let size_scale = (scale.item_bytes / per_item)
            .min(sampled_bytes / LEAST_BYTES)
            .max(1.0) as u64;
        let bytes = (sampled_bytes as u64 / size_scale).max(64 << 10);
        let miniature = |policy: Arc<Program>| {
            let settings = Settings::inline(
                Capacity::Memory {
                    bytes,
                    ceiling: bytes,
                },
                seed,
            );
            let settings = Settings {
                size_scale,
                ration_policies,
                charge_overhead: false,
                max_value_bytes: bytes as usize / 16,
                ..settings
            };
            let arbiter = arbiter::Settings {
                kind: Kind::Static,
                measures_curves: false,
                ..arbiter::Settings::default()
            };
            let engine = Inline::new(
                settings,
                vec![TenantSpec::new(DEFAULT_TENANT, policy)],
                arbiter,
                now,
            )?;
            anyhow::Ok(Miniature::new(
                engine,
                Shape::Scaled {
                    scale: size_scale,
                    real_keys,
                },
            ))
        };
        let [current, candidate] = policies.map(miniature);
        Ok(Self {
            caches: [current?, candidate?],
            sample_rate: scale.sample_rate,
            evidence: Evidence::default(),
            warm: false,
            evictions_before: 0,
        })
    }

    pub fn play(&mut self, step: &Step) {
        let request = &step.request;
        let cost = Some(request.access.cost).filter(|&cost| cost > 0);
        let write = Write {
            client_flags: request.client_flags,
            expires: request.access.expires,
            cost,
            ..Write::default()
        };
        let missed = self.caches.each_mut().map(|cache| {
            cache.play(
                request.access.at,
                0,
                step.op,
                &request.key,
                request.value_bytes,
                &write,
            )
        });
        if self.warm && matches!(step.op, Op::Read | Op::Probe) {
            // A miss that nobody filled is a miss under any policy, and has no known cost.
            self.evidence
                .count(request.access.hash, missed, request.access.cost);
        } else if !self.warm
            && missed[0]
            && self.caches[0].tallies[0].misses.is_multiple_of(16)
            && self.turnovers() >= 1.0
        {
            self.warm = true;
            self.clear_evidence();
        }
    }

    /// Items evicted or expired since the evidence was last cleared, over those held. Under the current policy.
    pub fn turnovers(&self) -> f64 {
        let (departed, items) = self.departures();
        (departed - self.evictions_before) as f64 / items.max(1) as f64
    }

    fn departures(&self) -> (u64, u64) {
        let directory = self.caches[0].engine.cache.directory();
        directory.owner(0).map_or((0, 0), |member| {
            let counts = member.tenant.counters.total();
            (
                counts[Counter::Evictions] + counts[Counter::Reclaimed],
                member.tenant.items(),
            )
        })
    }

    pub fn clear_evidence(&mut self) {
        (self.evidence, self.evictions_before) = (Evidence::default(), self.departures().0);
    }

    pub fn findings(&self) -> Findings {
        let [misses, miss_cost] = self.evidence.compare();
        let candidate = self.caches[1].engine.cache.directory();
        let health = candidate
            .owner(0)
            .map(|member| member.tenant.policy.health());
        let fault = health.and_then(|health| health.last_fault.or(health.fault));
        Findings {
            warming_up: !self.warm,
            sample_rate: self.sample_rate,
            sampled_reads: self.evidence.reads(),
            misses,
            miss_cost,
            fault,
        }
    }
}
