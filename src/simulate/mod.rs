//! Replays traces and generated scenarios through the real engine and real policies, in virtual time.

mod columns;
pub mod mrc;
mod scenario;
mod trace;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

pub use scenario::Scenario;
pub use trace::{Format, Trace, TraceOptions};
pub use workload::Generator;

use crate::arbiter::{Kind, TenantOutlook, target_reason};
use crate::cache::{Capacity, Classes, Counter, MAX_TENANTS, Scope, Settings, TenantSpec, Write};
use crate::config::{Config, Programs, check_name};
use crate::engine::{Inline, Miniature, Op, Shape, Tally};
use crate::policy::{Compiler, Program, wit};
use crate::state::{Parking, Rules};
use crate::time::Now;

/// With `--items`, policies and samplers are told that an item has about this many bytes, so that their own memory,
/// which is not charged, does not hold them back.
const NOMINAL_ITEM_BYTES: usize = 8192;

#[derive(Clone, Debug)]
pub struct Request {
    /// Since the first request.
    pub micros: u64,
    pub key: Vec<u8>,
    pub op: Op,
    pub size: u32,
    /// In seconds; 0 for none.
    pub ttl: u32,
    pub cost: Option<u32>,
    /// Empty if the key's prefix is to decide.
    pub tenant: String,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            micros: 0,
            key: Vec::new(),
            op: Op::Read,
            size: 0,
            ttl: 0,
            cost: None,
            tenant: String::new(),
        }
    }
}

pub trait Source {
    /// Overwrites `request`, or returns false at the end.
    fn next(&mut self, request: &mut Request) -> Result<bool>;

    /// From 0 to 1.
    fn progress(&self) -> f64;
}

impl Source for &mut dyn Source {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        (**self).next(request)
    }

    fn progress(&self) -> f64 {
        (**self).progress()
    }
}

/// One run's settings.
#[derive(Clone)]
pub struct Experiment {
    pub config: Config,
    /// Hold this many items, whatever their sizes, instead of `config.memory`.
    pub items: Option<u64>,
    /// For every tenant, instead of what `config` gives it.
    pub policy: Option<Arc<Program>>,
    /// Whether a trace may name tenants that `config` does not have.
    pub open: bool,
    pub warm_up: Duration,
    pub seed: u64,
}

#[derive(Serialize)]
pub struct Score {
    pub reads: u64,
    pub misses: u64,
    pub miss_ratio: f64,
    /// In all, in microseconds.
    pub miss_cost: f64,
}

impl From<Tally> for Score {
    fn from(tally: Tally) -> Self {
        Self {
            reads: tally.reads,
            misses: tally.misses,
            miss_ratio: tally.miss_ratio(),
            miss_cost: tally.miss_cost,
        }
    }
}

#[derive(Serialize)]
pub struct Run {
    pub policy: String,
    pub arbiter: &'static str,
    pub requests: u64,
    #[serde(flatten)]
    pub score: Score,
    pub after_warm_up: Score,
    pub copied_per_written: f64,
    /// Writes of values that the cache cannot hold.
    pub refused_writes: u64,
    /// Outside the log, at the end: the index, samplers and policies.
    pub overhead_bytes: u64,
    pub dumps: u64,
    pub tenants: Vec<TenantRun>,
}

#[derive(Serialize)]
pub struct TenantRun {
    pub name: String,
    pub policy: String,
    /// If the policy failed, so that LRU did part of its work.
    pub policy_fault: Option<String>,
    #[serde(flatten)]
    pub score: Score,
    pub after_warm_up: Score,
    /// These three are at the end.
    pub bytes: u64,
    pub target_bytes: u64,
    pub items: u64,
    /// What `status` would say at the end.
    pub target_reason: &'static str,
    pub locality: Option<TenantOutlook>,
}

impl Experiment {
    pub fn with_arbiter(mut self, kind: Kind) -> Self {
        self.config.arbiter.kind = kind;
        self
    }

    fn specs(&self) -> Result<Vec<TenantSpec>> {
        let (mut programs, mut specs) = (Programs::new(Compiler::InProcess), Vec::new());
        for (name, tenant) in &self.config.tenants {
            let policy = self
                .policy
                .clone()
                .map_or_else(|| programs.for_tenant(name, tenant), Ok)?;
            specs.push(tenant.spec(name, policy));
        }
        Ok(specs)
    }

    fn miniature(&self, specs: &mut [TenantSpec]) -> Result<Miniature> {
        let memory = self.config.memory;
        let (settings, shape) = match self.items {
            None => {
                let settings = Settings::inline(
                    Capacity::Memory {
                        bytes: memory,
                        ceiling: memory,
                    },
                    self.seed,
                );
                (
                    Settings {
                        max_value_bytes: self.config.fixed.max_value,
                        evictions: self.config.fixed.evictions,
                        ..settings
                    },
                    Shape::Real,
                )
            }
            Some(items) => {
                let needs_keys = |spec: &TenantSpec| {
                    spec.policy.wants(wit::Inputs::KEYS)
                        || !spec.costs.is_empty()
                        || matches!(spec.classes, Classes::ByPrefix(_))
                };
                let real_keys = specs.iter().any(needs_keys);
                let payload = if real_keys { 264 } else { 16 };
                let record = crate::storage::HEADER_BYTES + payload;
                // Reservations and limits keep their share of the whole.
                let share = |bytes: u64| {
                    (bytes as f64 / memory as f64 * items as f64) as u64 * record as u64
                };
                specs.iter_mut().for_each(|spec| {
                    (spec.reserved, spec.max) = (share(spec.reserved), spec.max.map(share))
                });
                let settings = Settings::inline(Capacity::Items { items, payload }, self.seed);
                (
                    Settings {
                        size_scale: (NOMINAL_ITEM_BYTES / record) as u64,
                        ..settings
                    },
                    Shape::Uniform { payload, real_keys },
                )
            }
        };
        Ok(Miniature::new(
            Inline::new(
                settings,
                specs.to_vec(),
                self.config.arbiter.clone(),
                Now::SIMULATION_START,
            )?,
            shape,
        ))
    }

    pub fn run(&self, source: &mut dyn Source, progress: &dyn Fn(f64)) -> Result<Run> {
        let mut specs = self.specs()?;
        let mut cache = self.miniature(&mut specs)?;
        let rules = |name: &str| {
            self.config.tenants.get(name).and_then(|t| {
                Some(Rules {
                    budget_bytes: t.dump_budget?,
                    after: t.dump_after,
                })
            })
        };
        let folder = self
            .config
            .tenants
            .keys()
            .any(|name| rules(name).is_some())
            .then(tempfile::tempdir)
            .transpose()?;
        let mut parking = folder.as_ref().map(|folder| {
            Parking::new(
                cache.engine.cache.clone(),
                folder.path().into(),
                Now::SIMULATION_START,
            )
        });
        let (mut request, mut directory) = (Request::default(), cache.engine.cache.directory());
        let (mut requests, mut second, mut warm) = (0u64, 0, None);
        while source.next(&mut request)? {
            let now = Now::SIMULATION_START.after(Duration::from_micros(request.micros));
            if warm.is_none() && request.micros >= self.warm_up.as_micros() as u64 {
                warm = Some(cache.tallies.clone());
            }
            if let Some(parking) = parking
                .as_mut()
                .filter(|_| std::mem::replace(&mut second, now.second()) != now.second())
            {
                parking.tick(now, rules, &mut (&mut cache.engine, now));
            }
            if !request.tenant.is_empty() && directory.named(&request.tenant).is_none() {
                let name = &request.tenant;
                ensure!(
                    self.open,
                    "request {}: the configuration has no tenant {name:?}",
                    requests + 1
                );
                ensure!(
                    specs.len() < MAX_TENANTS,
                    "request {}: the trace has more than {MAX_TENANTS} tenants",
                    requests + 1
                );
                check_name(name)
                    .with_context(|| format!("request {}: tenant {name:?}", requests + 1))?;
                specs.push(TenantSpec::new(name, specs[0].policy.clone()));
                cache.engine.cache.set_tenants(specs.clone(), now);
                cache.tallies.push(Tally::default());
                directory = cache.engine.cache.directory();
            }
            let member = if request.tenant.is_empty() {
                directory.route(Scope::Shared, &request.key)
            } else {
                directory.named(&request.tenant)
            };
            let expires = if request.ttl == 0 {
                0
            } else {
                now.second().saturating_add(request.ttl)
            };
            let write = Write {
                expires,
                cost: request.cost,
                ..Write::default()
            };
            cache.play(
                now,
                member.map_or(0, |member| member.tenant.slot),
                request.op,
                &request.key,
                request.size,
                &write,
            );
            requests += 1;
            if requests.is_multiple_of(1 << 15) {
                progress(source.progress());
            }
        }
        ensure!(requests > 0, "there are no requests");
        let warm = warm.unwrap_or_else(|| cache.tallies.clone());
        Ok(self.report(
            &mut cache,
            &warm,
            requests,
            parking.map_or(0, |parking| parking.dumps),
        ))
    }

    fn report(
        &self,
        cache: &mut Miniature,
        at_warm_up: &[Tally],
        requests: u64,
        dumps: u64,
    ) -> Run {
        let (directory, mut tenants) = (cache.engine.cache.directory(), BTreeMap::new());
        let (mut whole, mut late, mut written) = (Tally::default(), Tally::default(), 0);
        for (member, &tally) in directory.members().zip(&cache.tallies) {
            let (tenant, counts) = (&member.tenant, member.tenant.counters.total());
            let after = tally.plus(
                at_warm_up
                    .get(usize::from(tenant.slot))
                    .copied()
                    .unwrap_or_default(),
                -1,
            );
            (whole, late, written) = (
                whole.plus(tally, 1),
                late.plus(after, 1),
                written + counts[Counter::LogBytes],
            );
            if tenant.ticks() > 0 {
                let (name, policy, policy_fault) = (
                    tenant.name.clone(),
                    member.spec.policy.name.clone(),
                    tenant.policy.health().last_fault,
                );
                let (bytes, target_bytes, items) =
                    (tenant.bytes(), tenant.target(), tenant.items());
                let (score, after_warm_up) = (tally.into(), after.into());
                let insight = cache.engine.keeper.arbiter.insight(member);
                let target_reason = target_reason(member, &insight);
                let mut locality = TenantOutlook::of(member, &insight, cache.engine.cache.memory());
                locality
                    .iter_mut()
                    .for_each(|locality| locality.curve.clear());
                tenants.insert(
                    &tenant.name,
                    TenantRun {
                        name,
                        policy,
                        policy_fault,
                        score,
                        after_warm_up,
                        bytes,
                        target_bytes,
                        items,
                        target_reason,
                        locality,
                    },
                );
            }
        }
        let mut policies: Vec<&str> = tenants
            .values()
            .map(|tenant| tenant.policy.as_str())
            .collect();
        policies.sort_unstable();
        policies.dedup();
        Run {
            policy: policies.join("+"),
            arbiter: self.config.arbiter.kind.name(),
            requests,
            score: whole.into(),
            after_warm_up: late.into(),
            copied_per_written: cache.engine.totals.copied_bytes.load(Relaxed) as f64
                / written.max(1) as f64,
            refused_writes: whole.refused,
            overhead_bytes: cache.engine.cache.overhead_bytes(),
            dumps,
            tenants: tenants.into_values().collect(),
        }
    }
}
