//! The outcome of a simulation. These types are what `tenure simulate --json` prints.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;
use tenure_engine::arbiter::{Kind, Outlook, TenantOutlook, target_reason};
use tenure_engine::cache::{Cache, Counter, Member};
use tenure_engine::driver::{Inline, Miniature, Tally};
use tenure_engine::families::FamilyReport;
use tenure_engine::flash::{SECONDS_PER_DAY, Total};

#[derive(Serialize)]
pub struct Score {
    pub reads: u64,
    pub misses: u64,
    pub miss_ratio: f64,
    /// Of all misses together, in microseconds.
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
    /// The names of the tenants' policies, joined by `+`.
    pub policy: String,
    pub arbiter: &'static str,
    pub requests: u64,
    #[serde(flatten)]
    pub score: Score,
    pub after_warm_up: Score,
    /// The bytes that the cleaner copied for each byte that was written to the log.
    pub copied_per_written: f64,
    /// Writes of values that the cache cannot hold.
    pub refused_writes: u64,
    /// Outside the log, at the end: the index, samplers and policies.
    pub overhead_bytes: u64,
    /// How often an idle tenant's items were moved to disk.
    pub dumps: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flash: Option<FlashRun>,
    /// What `status` would say at the end.
    pub estimated_miss_ratios: Option<Outlook>,
    /// Those that had any request, in order of name.
    pub tenants: Vec<TenantRun>,
    /// What `tenure keys` would say at the end.
    pub families: Vec<FamilyReport>,
}

#[derive(Serialize)]
pub struct FlashRun {
    /// Those of the hits that came from flash.
    pub hits: u64,
    pub written_bytes: u64,
    /// At the rate of the whole run, in virtual time.
    pub written_bytes_per_day: u64,
    /// What it holds at the end.
    pub items: u64,
    pub bytes: u64,
}

impl FlashRun {
    fn of(cache: &Cache, elapsed: Duration) -> Option<Self> {
        let written_bytes = cache.flash.as_ref()?.totals.get(Total::BytesWritten);
        let directory = cache.directory();
        let hits = directory
            .members()
            .map(|member| member.tenant.counters.total_of(Counter::FlashHits))
            .sum();
        let holdings = directory.flash_holdings();
        let days = elapsed.as_secs_f64().max(1.0) / SECONDS_PER_DAY;
        Some(Self {
            hits,
            written_bytes,
            written_bytes_per_day: (written_bytes as f64 / days) as u64,
            items: holdings.own_items(),
            bytes: holdings.bytes,
        })
    }
}

#[derive(Serialize)]
pub struct TenantRun {
    pub name: String,
    pub policy: String,
    /// Set if the policy failed, so that LRU did part of its work.
    pub policy_fault: Option<String>,
    #[serde(flatten)]
    pub score: Score,
    pub after_warm_up: Score,
    /// This and all that follows is what `status` would say at the end.
    pub bytes: u64,
    pub target_bytes: u64,
    pub items: u64,
    pub target_reason: &'static str,
    pub locality: Option<TenantOutlook>,
}

impl Run {
    /// `at_warm_up` has the tallies by slot as they stood when the warm-up ended.
    pub(super) fn of(
        cache: &mut Miniature,
        arbiter: Kind,
        at_warm_up: &[Tally],
        requests: u64,
        dumps: u64,
        elapsed: Duration,
    ) -> Self {
        let directory = cache.engine.cache.directory();
        let mut tenants = Vec::new();
        let mut total = Tally::default();
        let mut total_after_warm_up = Tally::default();
        let mut written_bytes = 0;
        // A simulation removes no tenant, so the slots have no gaps and the two lists line up.
        for (member, &tally) in directory.members().zip(&cache.tallies) {
            let tenant = &member.tenant;
            // A tenant that first appeared after the warm-up has no tally from then.
            let before = at_warm_up.get(usize::from(tenant.slot)).copied();
            let after_warm_up = tally.since(before.unwrap_or_default());
            total = total.plus(tally);
            total_after_warm_up = total_after_warm_up.plus(after_warm_up);
            written_bytes += tenant.counters.total_of(Counter::LogBytes);
            if tenant.ticks() > 0 {
                tenants.push(TenantRun::of(
                    member,
                    &mut cache.engine,
                    tally,
                    after_warm_up,
                ));
            }
        }
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        let arbiter_at_end = &mut cache.engine.keeper.arbiter;
        let insights: Vec<_> = directory
            .members()
            .map(|member| (member, arbiter_at_end.insight(member)))
            .collect();
        let copied_bytes = cache.engine.totals.copied_bytes.load(Relaxed);
        Self {
            policy: policy_names(&tenants),
            arbiter: arbiter.name(),
            requests,
            score: total.into(),
            after_warm_up: total_after_warm_up.into(),
            copied_per_written: copied_bytes as f64 / written_bytes.max(1) as f64,
            refused_writes: total.refused,
            overhead_bytes: cache.engine.cache.overhead_bytes(),
            dumps,
            flash: FlashRun::of(&cache.engine.cache, elapsed),
            estimated_miss_ratios: Outlook::of(&insights, cache.engine.cache.attainable_bytes()),
            tenants,
            families: Vec::new(),
        }
    }
}

impl TenantRun {
    fn of(member: &Member, engine: &mut Inline, tally: Tally, after_warm_up: Tally) -> Self {
        let tenant = &member.tenant;
        let policy_fault = tenant.policy.health().last_fault;
        let bytes = tenant.bytes();
        let target_bytes = tenant.target();
        let items = tenant.items();
        let insight = engine.keeper.arbiter.insight(member);
        let target_reason = target_reason(member, &insight);
        let mut locality = TenantOutlook::of(member, &insight, engine.cache.memory());
        if let Some(locality) = &mut locality {
            // The report has the figures that sum up the curve, but not its points.
            locality.curve.clear();
        }
        Self {
            name: tenant.name.clone(),
            policy: member.spec.policy.name().into(),
            policy_fault,
            score: tally.into(),
            after_warm_up: after_warm_up.into(),
            bytes,
            target_bytes,
            items,
            target_reason,
            locality,
        }
    }
}

fn policy_names(tenants: &[TenantRun]) -> String {
    let mut names: Vec<&str> = tenants
        .iter()
        .map(|tenant| tenant.policy.as_str())
        .collect();
    names.sort_unstable();
    names.dedup();
    names.join("+")
}
