//! What a user is shown of a tenant's families. Every figure is an estimate from samples.

use serde::{Deserialize, Serialize};

use super::losses::{Harm, Losses};
use super::roster::{Entry, Roster};
use super::table::{Family, Table};
use super::traffic::Traffic;

/// What the keys are called that are in no family.
pub const OTHER: &str = "other";
/// A family counts under "other" unless it has this share of the tenant's bytes, items or requests.
const LEAST_SHARE_SHOWN: f64 = 0.002;
/// Fewer recent requests than this are what is left of traffic that has stopped.
const LEAST_RECENT_REQUESTS: f64 = 0.5;
/// A rate is measured over at least this many seconds, so that it stays finite.
const LEAST_SECONDS: f64 = 0.01;

/// What one family has in the cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    /// As the tenant is charged them.
    pub bytes: f64,
    pub items: f64,
    pub value_bytes: f64,
    /// What `bytes` would be without compression, and with all that could be compressed. The second is 0
    /// until there is an estimate.
    pub plain_bytes: f64,
    pub compressed_bytes: f64,
}

impl Holding {
    pub fn add(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.items += other.items;
        self.value_bytes += other.value_bytes;
        self.plain_bytes += other.plain_bytes;
        self.compressed_bytes += other.compressed_bytes;
    }

    pub fn times(self, factor: f64) -> Self {
        Self {
            bytes: self.bytes * factor,
            items: self.items * factor,
            value_bytes: self.value_bytes * factor,
            plain_bytes: self.plain_bytes * factor,
            compressed_bytes: self.compressed_bytes * factor,
        }
    }
}

/// The names of the fields are part of the admin API.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FamilyReport {
    pub tenant: String,
    pub pattern: String,
    pub bytes: u64,
    pub items: u64,
    /// These two count from when the family was found.
    pub reads: u64,
    pub hit_ratio: f64,
    pub reads_per_second: f64,
    pub recent_hit_ratio: f64,
    pub typical_value_bytes: Option<u32>,
    /// 0 if its values do not expire. `None`, like `never_read`, until a write has been sampled.
    pub typical_ttl_seconds: Option<u32>,
    /// The share of the values written that have not been read.
    pub never_read: Option<f64>,
    /// These three are not sent by a server of release 0.2. This one is exact.
    #[serde(default)]
    pub evictions: u64,
    /// How long the items that were evicted lately had gone unused, on average.
    #[serde(default)]
    pub evicted_idle_seconds: Option<f64>,
    /// The uses that missed because their item had been evicted.
    #[serde(default)]
    pub found_gone: u64,
    /// How many times less room it takes for being compressed. `None` if none of it is.
    #[serde(default)]
    pub compression_ratio: Option<f64>,
    /// What that would be if all of it were, going by a sample.
    #[serde(default)]
    pub estimated_compression_ratio: Option<f64>,
    /// For a family of the default tenant, if prefixes can pick its application out.
    #[serde(default)]
    pub application: Option<Application>,
    /// The command that would give that a tenant of its own. Only its largest family has it.
    pub command: Option<String>,
}

/// Families that seem to be one program's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Application {
    /// One that no tenant has.
    pub name: String,
    pub prefixes: Vec<String>,
}

impl Roster {
    /// The largest family first, and "other" last. `holdings` are by slot.
    pub fn report(
        &self,
        tenant: &str,
        holdings: &[Holding; Family::SLOTS],
        losses: &Losses,
    ) -> Vec<FamilyReport> {
        let mut all_holdings = Holding::default();
        let mut all_traffic = Traffic::default();
        for (entry, &holding) in self.entries.iter().zip(holdings) {
            all_holdings.add(holding);
            all_traffic.absorb(&entry.traffic);
        }
        let is_notable = |holding: &Holding, traffic: &Traffic| {
            let least_requests = all_traffic.recent_requests() * LEAST_SHARE_SHOWN;
            holding.bytes > all_holdings.bytes * LEAST_SHARE_SHOWN
                || holding.items > all_holdings.items * LEAST_SHARE_SHOWN
                || traffic.recent_requests() > least_requests.max(LEAST_RECENT_REQUESTS)
        };

        let mut reports = Vec::new();
        let mut other_holding = Holding::default();
        let mut other_traffic = Traffic::default();
        let mut other_harm = Harm::default();
        for (entry, holding) in self.entries.iter().zip(holdings) {
            let harm = losses.harm(entry.family);
            // A family that has just lost all that it had is the one to show.
            let has_just_lost =
                harm.is_recent() && harm.evictions as f64 >= all_holdings.items * LEAST_SHARE_SHOWN;
            match self.name_of(entry) {
                Some(name) if is_notable(holding, &entry.traffic) || has_just_lost => {
                    reports.push(self.describe(tenant, name, holding, &entry.traffic, harm));
                }
                _ => {
                    other_holding.add(*holding);
                    other_traffic.absorb(&entry.traffic);
                    other_harm.add(harm);
                }
            }
        }
        reports.sort_by_key(|report| std::cmp::Reverse(report.bytes));
        if other_holding.items > 0.0 || is_notable(&other_holding, &other_traffic) {
            reports.push(self.describe(
                tenant,
                OTHER.into(),
                &other_holding,
                &other_traffic,
                other_harm,
            ));
        }
        reports
    }

    fn name_of(&self, entry: &Entry) -> Option<String> {
        let slot = entry.family.slot();
        match **self.table() {
            Table::Labels if slot != Family::OTHER.slot() => Some(format!("family {slot}")),
            _ => Some(entry.pattern.as_ref()?.text()),
        }
    }

    fn describe(
        &self,
        tenant: &str,
        pattern: String,
        holding: &Holding,
        traffic: &Traffic,
        harm: Harm,
    ) -> FamilyReport {
        let mean_value_bytes =
            (holding.items > 0.0).then(|| (holding.value_bytes / holding.items) as u32);
        FamilyReport {
            tenant: tenant.into(),
            pattern,
            bytes: holding.bytes.round() as u64,
            items: holding.items.round() as u64,
            reads: traffic.reads.all as u64,
            hit_ratio: traffic.reads.hit_ratio(),
            reads_per_second: traffic.recent_reads.all / self.recent_seconds.max(LEAST_SECONDS),
            recent_hit_ratio: traffic.recent_reads.hit_ratio(),
            typical_value_bytes: traffic.typical_value_bytes().or(mean_value_bytes),
            typical_ttl_seconds: traffic.typical_ttl_seconds(),
            never_read: traffic.never_read(),
            evictions: harm.evictions,
            evicted_idle_seconds: harm.idle_seconds(),
            found_gone: harm.found_gone.round() as u64,
            compression_ratio: (holding.plain_bytes > holding.bytes)
                .then(|| holding.plain_bytes / holding.bytes),
            estimated_compression_ratio: (holding.compressed_bytes > 0.0)
                .then(|| holding.plain_bytes / holding.compressed_bytes),
            application: None,
            command: None,
        }
    }
}
