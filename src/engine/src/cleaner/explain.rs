//! Says why one cached item has its rank, and where that puts it among its partition's items.

use serde::{Deserialize, Serialize};
use tenure_store::{Density, Item, Pin, Reader};

use super::candidate::{Candidate, merge_repeats};
use super::columns::Columns;
use crate::cache::NeverYield;
use crate::cache::PartitionView;
use crate::cache::{Cache, LogSample, Member};
use crate::time::Now;

/// The item is compared with about this many others.
const COMPARED_ITEMS: usize = 1024;

/// The names of the fields are part of the admin API.
#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// `lru` while that stands in for the tenant's own.
    pub policy: String,
    pub inputs: Inputs,
    /// As text, since JSON has no infinities.
    pub rank: String,
    /// Whether the policy wants it gone at once.
    pub released: bool,
    /// Whether `protect` puts it after all others. A server of release 0.2 does not send it.
    #[serde(default)]
    pub protected: bool,
    /// The share of the partition's bytes that would be evicted before it.
    pub share_before: f64,
    pub compared_items: usize,
}

/// What the policy is told, under the names of a formula where it has one.
#[derive(Debug, Serialize, Deserialize)]
pub struct Inputs {
    pub size: u64,
    pub hits: u32,
    pub age: f64,
    pub idle: f64,
    pub age_ticks: u64,
    pub idle_ticks: u64,
    pub gap_ticks: Option<u64>,
    pub ttl: Option<u32>,
    pub cost: u32,
    pub flags: u32,
    pub family: Option<String>,
    pub state: u32,
}

/// `None` if the tenant has no such item. This does not count as a read, and releases nothing.
pub fn explain(cache: &Cache, member: &Member, key: &[u8], now: Now) -> Option<Explanation> {
    let tenant = &member.tenant;
    let mut reader = Reader::new(cache.store.clone());
    let pin = reader.pin();
    // Asked under the pin, so that the slot cannot go to another tenant meanwhile.
    let directory = cache.directory();
    if !directory.has(tenant) {
        return None;
    }
    let item = pin.get(&cache.store.key(tenant.slot, key));
    let item = item.filter(|&item| tenant.is_valid(item, now.second()))?;
    let group = PartitionView::new(cache, &directory, member, item.class(), now, &NeverYield);

    let mut candidates = sample_others(&pin, &group, item);
    candidates.push(Candidate::new(item, pin.key_of(item).hash(), group.tick, 0));
    Columns::default().rank(&group, &mut candidates);
    let own = candidates.pop()?;

    let goes_before = |other: &&Candidate| other.eviction_order(&own).is_lt();
    let weight = |candidate: &Candidate| f64::from(candidate.weight);
    let bytes_before: f64 = candidates.iter().filter(goes_before).map(weight).sum();
    let all_bytes: f64 = candidates.iter().map(weight).sum();
    Some(Explanation {
        policy: match own.ranked_by {
            Some(_) => member.spec.policy.name().into(),
            None => "lru".into(),
        },
        inputs: inputs_of(&group, item),
        rank: format!("{:?}", own.rank),
        released: own.is_released,
        protected: own.is_protected,
        // Adding zero turns the -0 of an empty sum into 0.
        share_before: bytes_before / all_bytes.max(1.0) + 0.0,
        compared_items: candidates.len(),
    })
}

/// Distinct valid items of the group, other than `own`, each weighed by the bytes that it stands for.
fn sample_others<'p>(pin: &'p Pin<'p>, group: &PartitionView, own: Item) -> Vec<Candidate<'p>> {
    let tenant = &group.member.tenant;
    let sample = LogSample::of_tenant(group.cache, tenant, COMPARED_ITEMS, Density::Full);
    let is_comparable = |item: Item| {
        item.class() == group.class
            && item.record().position() != own.record().position()
            && tenant.is_valid(item, group.now.second())
    };
    let mut candidates: Vec<_> = sample
        .items(pin)
        .filter(|&(item, _)| is_comparable(item))
        .map(|(item, weight)| {
            Candidate::new(item, pin.key_of(item).hash(), group.tick, weight as u32)
        })
        .collect();
    merge_repeats(&mut candidates);
    candidates
}

fn inputs_of(group: &PartitionView, item: Item) -> Inputs {
    let tenant = &group.member.tenant;
    let history = item.history(group.tick);
    let seconds_since = |tick: u64| {
        let moment = tenant
            .timeline()
            .moment_of(tick.min(group.tick), group.tick, group.now);
        group.now.since(moment).as_secs_f64()
    };
    Inputs {
        size: group.cache.charge(item.log_bytes()),
        hits: history.hits,
        age: seconds_since(history.admitted),
        idle: seconds_since(history.last_access),
        age_ticks: group.tick.saturating_sub(history.admitted),
        idle_ticks: group.tick.saturating_sub(history.last_access),
        gap_ticks: (history.gap != 0).then_some(history.gap),
        ttl: (item.expires() != 0).then(|| item.expires().saturating_sub(group.now.second())),
        cost: tenant.costs.or_mean(item.cost()),
        flags: item.client_flags(),
        family: tenant.families.table().pattern_of(item.key()),
        state: item.state(tenant.policy.generation()),
    }
}
