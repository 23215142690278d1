//! The JSON that the API sends, and how it is gathered. The command line reads the same types.
//!
//! The names of the fields are a released interface, which `openapi.json` describes.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use tenure_engine::arbiter::{Insight, Outlook, Sizing, TenantOutlook, part_of, target_reason};
use tenure_engine::cache::{Classes, Counter, HotKey, Member, UNPLANNED, Whereabouts};
use tenure_engine::families::{FamilyReport, Pattern};
use tenure_wasm::{Params, Program};

use super::flash_model::{FlashStatus, TenantFlashStatus};
use crate::config::TenantConfig;
use crate::control::{Switch, TrialStatus, Trials, warnings_for};
use crate::server::latency::Latency;
use crate::server::{Live, Shared, Upgrades};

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
    /// Bytes that the cleaner has moved in the log, for each byte that clients wrote.
    pub copied_per_written: f64,
    pub estimated_miss_ratios: Option<Outlook>,
    /// Over the last minute. A server of release 0.1 does not send it.
    #[serde(default)]
    pub latency: Latency,
    /// `None` without flash.
    #[serde(default)]
    pub flash: Option<FlashStatus>,
    #[serde(default)]
    pub upgrades: Upgrades,
}

#[derive(Serialize, Deserialize)]
pub struct TenantStatus {
    pub name: String,
    /// The first of `prefixes`, which a server of release 0.2 does not send.
    pub prefix: Option<String>,
    #[serde(default)]
    pub prefixes: Vec<String>,
    /// About its settings, for people.
    #[serde(default)]
    pub warnings: Vec<String>,
    pub listen: Vec<String>,
    /// Whether clients can reach it with a password.
    pub login: bool,
    pub policy: String,
    pub params: Params,
    pub policy_healthy: bool,
    /// Why LRU is standing in.
    pub policy_fault: Option<String>,
    pub policy_faults: u64,
    pub policy_memory_bytes: u64,
    /// The time that it has taken to rank an item.
    pub policy_ns_per_item: Option<f64>,
    pub can_roll_back: bool,
    /// In words. A server of release 0.2 does not send this or the next.
    #[serde(default)]
    pub rolls_back_to: Option<String>,
    /// Even if it has recovered.
    #[serde(default)]
    pub policy_last_fault: Option<String>,
    pub bytes: u64,
    /// The part of that which is not items. A server of release 0.2 does not send it.
    #[serde(default)]
    pub overhead_bytes: u64,
    pub target_bytes: u64,
    /// In a few words. Empty from a server of release 0.1.
    #[serde(default)]
    pub target_reason: String,
    pub reserved_bytes: u64,
    pub max_bytes: Option<u64>,
    /// Whether it would gain from memory that its `max` keeps from it.
    #[serde(default)]
    pub limited_by_max: bool,
    pub weight: f64,
    /// A server of release 0.2 does not send it.
    #[serde(default)]
    pub protect: Vec<String>,
    /// Likewise, these six.
    #[serde(default)]
    pub max_requests_per_second: Option<u64>,
    #[serde(default)]
    pub max_bytes_per_second: Option<u64>,
    #[serde(default)]
    pub rate_waits: u64,
    #[serde(default)]
    pub ignore_shared_flush: bool,
    #[serde(default)]
    pub flushes: u64,
    #[serde(default)]
    pub compression: CompressionStatus,
    /// `None` without flash.
    #[serde(default)]
    pub flash: Option<TenantFlashStatus>,
    /// In memory.
    pub items: u64,
    /// Items that are on disk, not in memory.
    pub dumped_items: u64,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub evictions: u64,
    /// A server of release 0.1 does not send it.
    #[serde(default)]
    pub released: u64,
    pub connections: u64,
    /// The running mean.
    pub miss_cost_micros: u32,
    /// Its penalty classes that hold items. Empty if it does not use them.
    pub classes: Vec<ClassStatus>,
    /// Its miss-ratio curve, once that is known.
    pub locality: Option<TenantOutlook>,
    pub hot_keys: Vec<HotKey>,
    pub trial: Option<TrialStatus>,
    /// The policies that the autopilot tries.
    pub autopilot: Vec<String>,
    pub autopilot_switches: Vec<Switch>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct CompressionStatus {
    pub enabled: bool,
    /// The patterns of the keys that are left out.
    pub except: Vec<String>,
    /// Those that are compressed now, and what that saves.
    pub items: u64,
    pub saved_bytes: u64,
    /// How many times less room all its items take for that.
    pub ratio: f64,
    pub dictionaries: usize,
    pub dictionary_bytes: u64,
    /// Of the processor, on compressing, training and estimating.
    pub busy_seconds: f64,
    /// While it is off: how many times as many items would fit with it on.
    pub estimated_gain: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct ClassStatus {
    pub class: u8,
    pub bytes: u64,
    pub target_bytes: u64,
    pub items: u64,
}

/// How much to say about each tenant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// Without the points of its curve, or its hot keys.
    Brief,
    Full,
}

impl Status {
    /// With `only_tenant`, it says nothing of other tenants or of the server's totals.
    pub fn gather(
        shared: &Shared,
        trials: &Trials,
        only_tenant: Option<&str>,
        detail: Detail,
    ) -> Self {
        let directory = shared.cache.directory();
        let live = shared.live();
        let wanted = directory
            .members()
            .filter(|member| only_tenant.is_none_or(|name| name == member.spec.name));
        let mut members = with_insights(shared, wanted);
        members.sort_by_key(|(member, _)| &member.spec.name);

        let server = match only_tenant {
            Some(_) => None,
            None => Some(ServerStatus::gather(shared, &live, &members)),
        };
        let mut tenants = Vec::new();
        for (member, insight) in &members {
            tenants.push(TenantStatus::gather(
                shared, trials, &live, member, insight, detail,
            ));
        }
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: shared.now().since(shared.clock.started).as_secs(),
            arbiter: live.config.arbiter.kind.name().into(),
            server,
            tenants,
        }
    }
}

/// Asks the arbiter what it knows of each tenant. It cannot run meanwhile, so nothing else is done
/// under its lock.
pub(super) fn with_insights<'m>(
    shared: &Shared,
    members: impl Iterator<Item = &'m Member>,
) -> Vec<(&'m Member, Insight)> {
    let mut keeper = shared.keeper.lock();
    members
        .map(|member| (member, keeper.arbiter.insight(member)))
        .collect()
}

impl ServerStatus {
    fn gather(shared: &Shared, live: &Live, members: &[(&Member, Insight)]) -> Self {
        let mut bytes = 0;
        let mut written_bytes = 0;
        for (member, _) in members {
            bytes += member.tenant.bytes();
            written_bytes += member.tenant.counters.total_of(Counter::LogBytes);
        }
        let parts: Vec<_> = members
            .iter()
            .map(|(member, insight)| part_of(member, insight))
            .collect();
        let sizing = Sizing::new(&parts, shared.cache.memory(), shared.cache.usable_bytes());
        let saving = sizing.map(|sizing| sizing.saving_with_double());
        let copied_bytes = shared.cleaning.copied_bytes.load(Relaxed);
        Self {
            memory_bytes: shared.cache.memory(),
            bytes,
            overhead_bytes: shared.cache.overhead_bytes(),
            connections: shared.peers.counts(None).open,
            listen: addresses(live, None),
            copied_per_written: copied_bytes as f64 / written_bytes.max(1) as f64,
            estimated_miss_ratios: Outlook::of(members, shared.cache.attainable_bytes())
                .map(|outlook| outlook.with_double_saving(saving)),
            latency: shared.timings.recent(),
            flash: FlashStatus::gather(shared),
            upgrades: shared.upgrades.clone(),
        }
    }
}

impl TenantStatus {
    /// Leaves out all that shows keys, or parts of them.
    pub fn hide_keys(&mut self) {
        self.hot_keys.clear();
        self.trial = None;
    }

    fn gather(
        shared: &Shared,
        trials: &Trials,
        live: &Live,
        member: &Member,
        insight: &Insight,
        detail: Detail,
    ) -> Self {
        let Member { tenant, spec, .. } = member;
        let counts = tenant.counters.total();
        let health = tenant.policy.health();
        let program = Program::of(&spec.policy);
        let (trial, autopilot_switches) = trials.report(tenant);
        let config = live.config.tenants.get(&spec.name);
        let candidates = live.candidates.get(&spec.name).into_iter().flatten();

        let as_text = |prefix: &Vec<u8>| String::from_utf8_lossy(prefix).into_owned();
        let prefixes: Vec<String> = spec.prefixes.iter().map(as_text).collect();

        let (alone, bytes) = part_of(member, insight).alone();
        let saving = Sizing::new(&alone, bytes, bytes).map(|sizing| sizing.saving_with_double());
        let outlook = TenantOutlook::of(member, insight, shared.cache.memory());
        let mut locality = outlook.map(|outlook| outlook.with_double_saving(saving));
        if detail == Detail::Brief
            && let Some(locality) = &mut locality
        {
            locality.curve.clear();
        }
        let hot_keys = match detail {
            Detail::Brief => Vec::new(),
            Detail::Full => shared.cache.hottest_keys(tenant, shared.now()),
        };
        Self {
            name: spec.name.clone(),
            prefix: prefixes.first().cloned(),
            prefixes,
            warnings: warnings_for(&shared.cache, member),
            listen: addresses(live, Some(&spec.name)),
            login: config.is_some_and(TenantConfig::has_login),
            policy: program.name.clone(),
            params: program.params.clone(),
            policy_healthy: health.fault.is_none(),
            policy_faults: health.faults,
            policy_memory_bytes: health.memory_bytes,
            policy_ns_per_item: (health.items_ranked > 0)
                .then(|| health.ranking.as_nanos() as f64 / health.items_ranked as f64),
            policy_fault: health.fault,
            policy_last_fault: health.last_fault,
            can_roll_back: live.earlier_policies.contains_key(&spec.name),
            rolls_back_to: live.earlier_policies.get(&spec.name).cloned(),
            bytes: tenant.bytes(),
            overhead_bytes: tenant.overhead_bytes(),
            target_bytes: tenant.target(),
            target_reason: target_reason(member, insight).into(),
            reserved_bytes: spec.reserved,
            max_bytes: spec.max,
            limited_by_max: part_of(member, insight).is_limited_by_max(),
            weight: spec.weight,
            protect: spec.protect.iter().map(Pattern::text).collect(),
            max_requests_per_second: spec.rate_limits.requests_per_second,
            max_bytes_per_second: spec.rate_limits.bytes_per_second,
            rate_waits: tenant.rate_debts.waits.load(Relaxed),
            ignore_shared_flush: spec.ignores_shared_flush,
            flushes: tenant.past.flushes(),
            compression: CompressionStatus::gather(member),
            flash: TenantFlashStatus::gather(shared, member),
            items: tenant.items(),
            dumped_items: tenant.parked.items() as u64,
            hits: counts[Counter::GetHits],
            misses: counts[Counter::GetMisses],
            sets: counts[Counter::Sets],
            evictions: counts[Counter::Evictions],
            released: counts[Counter::Released],
            connections: live
                .scope(&spec.name)
                .map_or(0, |scope| shared.peers.counts(Some(scope)).open),
            miss_cost_micros: tenant.costs.mean(),
            classes: ClassStatus::gather(member),
            locality,
            hot_keys,
            trial,
            autopilot: candidates.map(|program| program.name.clone()).collect(),
            autopilot_switches,
        }
    }
}

impl CompressionStatus {
    fn gather(member: &Member) -> Self {
        let Member { tenant, spec, .. } = member;
        let compression = &tenant.compression;
        Self {
            enabled: spec.compress,
            except: spec.compress_except.iter().map(Pattern::text).collect(),
            items: compression.items(),
            saved_bytes: compression.saved_bytes(),
            ratio: tenant.compression_ratio(),
            dictionaries: compression.dictionaries.count(),
            dictionary_bytes: compression.dictionary_bytes(),
            busy_seconds: compression.time_spent().as_secs_f64(),
            estimated_gain: member.unused_compression_gain(),
        }
    }
}

impl ClassStatus {
    fn gather(member: &Member) -> Vec<Self> {
        let mut classes = Vec::new();
        if member.spec.classes == Classes::Off {
            return classes;
        }
        for class in member.tenant.classes() {
            let partition = member.tenant.partition(class);
            let items = partition.items();
            if items == 0 {
                continue;
            }
            let target_bytes = match partition.target() {
                UNPLANNED => 0,
                target => target,
            };
            classes.push(Self {
                class,
                bytes: partition.bytes(),
                target_bytes,
                items,
            });
        }
        classes
    }
}

/// Of the tenant's own listeners, or with `None`, of the shared ones.
fn addresses(live: &Live, tenant: Option<&str>) -> Vec<String> {
    live.listeners
        .iter()
        .filter(|(_, owner)| owner.as_deref() == tenant)
        .map(|(address, _)| address.clone())
        .collect()
}

/// The answer of `/v1/keys`.
#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub families: Vec<FamilyReport>,
}

/// The answer of `/v1/explain`.
#[derive(Serialize, Deserialize)]
pub struct KeyReport {
    #[serde(flatten)]
    pub whereabouts: Whereabouts,
    /// Other tenants that have or had a key of this name.
    pub also_in: Vec<String>,
}
