//! The JSON that the API sends, and how it is gathered.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::arbiter::{Insight, Outlook, TenantOutlook, target_reason};
use crate::cache::{Counter, HotKey, Member};
use crate::control::{Switch, TrialStatus, Trials};
use crate::policy::Params;
use crate::server::{Live, Shared};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub arbiter: String,
    /// Left out for a tenant's token, as it is about all tenants.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<ServerStatus>,
    pub tenants: Vec<TenantStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct ServerStatus {
    pub memory_bytes: u64,
    /// What the tenants are charged in all.
    pub bytes: u64,
    /// Outside the log: the index, samplers and policies.
    pub overhead_bytes: u64,
    pub connections: u64,
    /// The addresses of the shared listener.
    pub listen: Vec<String>,
    pub copied_per_written: f64,
    pub estimated_miss_ratios: Option<Outlook>,
}

#[derive(Serialize, Deserialize)]
pub struct TenantStatus {
    pub name: String,
    pub prefix: Option<String>,
    pub listen: Vec<String>,
    pub login: bool,
    pub policy: String,
    pub params: Params,
    pub policy_healthy: bool,
    /// Why LRU is standing in.
    pub policy_fault: Option<String>,
    pub policy_faults: u64,
    pub policy_memory_bytes: u64,
    /// All of its calls' time, over the items that it has ranked.
    pub policy_ns_per_item: Option<f64>,
    pub can_roll_back: bool,
    pub bytes: u64,
    pub target_bytes: u64,
    /// In a few words. Empty from a server of release 0.1.
    #[serde(default)]
    pub target_reason: String,
    pub reserved_bytes: u64,
    pub max_bytes: Option<u64>,
    pub weight: f64,
    pub items: u64,
    pub dumped_items: u64,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub evictions: u64,
    pub connections: u64,
    /// The running mean.
    pub miss_cost_micros: u32,
    pub classes: Vec<ClassStatus>,
    pub locality: Option<TenantOutlook>,
    pub hot_keys: Vec<HotKey>,
    pub trial: Option<TrialStatus>,
    pub autopilot: Vec<String>,
    pub autopilot_switches: Vec<Switch>,
}

#[derive(Serialize, Deserialize)]
pub struct ClassStatus {
    pub class: u8,
    pub bytes: u64,
    pub target_bytes: u64,
    pub items: u64,
}

fn listeners(live: &Live, tenant: Option<&str>) -> Vec<String> {
    live.listeners
        .iter()
        .filter(|(_, owner)| owner.as_deref() == tenant)
        .map(|(address, _)| address.clone())
        .collect()
}

impl Status {
    /// With `brief`, tenants have no curve or hot keys.
    pub fn gather(shared: &Shared, trials: &Trials, only: Option<&str>, brief: bool) -> Self {
        let (directory, live) = (shared.cache.directory(), shared.live());
        let members = directory
            .members()
            .filter(|member| only.is_none_or(|name| name == member.spec.name));
        let mut keeper = shared.keeper.lock();
        let mut members: Vec<_> = members
            .map(|member| (member, keeper.arbiter.insight(member)))
            .collect();
        drop(keeper);
        members.sort_by_key(|(member, _)| &member.spec.name);
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: shared.now().since(shared.clock.started).as_secs(),
            arbiter: live.config.arbiter.kind.name().into(),
            server: only
                .is_none()
                .then(|| ServerStatus::gather(shared, &live, &members)),
            tenants: members
                .iter()
                .map(|(member, insight)| {
                    TenantStatus::gather(shared, trials, &live, member, insight, brief)
                })
                .collect(),
        }
    }
}

impl ServerStatus {
    fn gather(shared: &Shared, live: &Live, members: &[(&Member, Insight)]) -> Self {
        let written: u64 = members
            .iter()
            .map(|(member, _)| member.tenant.counters.total()[Counter::LogBytes])
            .sum();
        Self {
            memory_bytes: shared.cache.memory(),
            bytes: members
                .iter()
                .map(|(member, _)| member.tenant.bytes())
                .sum(),
            overhead_bytes: shared.cache.overhead_bytes(),
            connections: shared.peers.counts(None).open,
            listen: listeners(live, None),
            copied_per_written: shared.cleaning.copied_bytes.load(Relaxed) as f64
                / written.max(1) as f64,
            estimated_miss_ratios: Outlook::of(members, shared.cache.attainable_bytes()),
        }
    }
}

impl TenantStatus {
    fn gather(
        shared: &Shared,
        trials: &Trials,
        live: &Live,
        member: &Member,
        insight: &Insight,
        brief: bool,
    ) -> Self {
        let Member { tenant, spec, .. } = member;
        let (counts, health, (trial, autopilot_switches)) = (
            tenant.counters.total(),
            tenant.policy.health(),
            trials.report(tenant),
        );
        let class = |class: u8| {
            let partition = tenant.partition(class);
            let target_bytes = Some(partition.target())
                .filter(|&target| target != crate::cache::UNPLANNED)
                .unwrap_or(0);
            ClassStatus {
                class,
                bytes: partition.bytes(),
                target_bytes,
                items: partition.items(),
            }
        };
        let classes = tenant
            .classes()
            .filter(|_| spec.classes != crate::cache::Classes::Off)
            .map(class);
        let mut locality = TenantOutlook::of(member, insight, shared.cache.memory());
        locality
            .iter_mut()
            .filter(|_| brief)
            .for_each(|locality| locality.curve.clear());
        Self {
            name: spec.name.clone(),
            prefix: spec
                .prefix
                .as_deref()
                .map(|prefix| String::from_utf8_lossy(prefix).into()),
            listen: listeners(live, Some(&spec.name)),
            login: live
                .config
                .tenants
                .get(&spec.name)
                .is_some_and(|config| config.password.is_some()),
            policy: health.program.name.clone(),
            params: health.program.params.clone(),
            policy_healthy: health.fault.is_none(),
            policy_faults: health.faults,
            policy_memory_bytes: health.memory_bytes,
            policy_ns_per_item: (health.items_ranked > 0)
                .then(|| health.busy.as_nanos() as f64 / health.items_ranked as f64),
            policy_fault: health.fault,
            can_roll_back: live.can_roll_back.binary_search(&spec.name).is_ok(),
            bytes: tenant.bytes(),
            target_bytes: tenant.target(),
            target_reason: target_reason(member, insight).into(),
            reserved_bytes: spec.reserved,
            max_bytes: spec.max,
            weight: spec.weight,
            items: tenant.items(),
            dumped_items: tenant.parked.items() as u64,
            hits: counts[Counter::GetHits],
            misses: counts[Counter::GetMisses],
            sets: counts[Counter::Sets],
            evictions: counts[Counter::Evictions],
            connections: live
                .scope(&spec.name)
                .map_or(0, |scope| shared.peers.counts(Some(scope)).open),
            miss_cost_micros: tenant.costs.mean(),
            classes: classes.filter(|class| class.items > 0).collect(),
            locality,
            hot_keys: if brief {
                Vec::new()
            } else {
                tenant.hottest_keys()
            },
            trial,
            autopilot: live
                .candidates
                .get(&spec.name)
                .into_iter()
                .flatten()
                .map(|program| program.name.clone())
                .collect(),
            autopilot_switches,
        }
    }
}
