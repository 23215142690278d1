//! Takes a sample of a tenant's values, a family at a time, and makes a plan of their recipes.

use std::sync::Arc;

use hashbrown::HashMap;
use tenure_store::{Density, Reader};

use super::agenda::Review;
use crate::cache::directory::Member;
use crate::cache::log_sample::LogSample;
use crate::cache::shared::Cache;
use crate::cache::tenant::{Tenant, envelope_of};
use crate::cache::value::Value;
use crate::compression::{Dictionaries, Encoder, Evidence, Plan, Recipe, Sample};
use crate::families::{Family, Table};
use crate::time::Now;

const CENSUS_ITEMS: usize = 8192;
/// A family's sample has this fraction of the memory, but no fewer or more bytes than these. It is
/// not charged to anyone, and lasts some milliseconds.
const MEMORY_PER_SAMPLE_BYTE: u64 = 64;
const LEAST_SAMPLE_BYTES: u64 = 256 << 10;
const MOST_SAMPLE_BYTES: u64 = 1 << 20;

/// What a census has found of one family.
#[derive(Default)]
struct Found {
    /// How many items each key stands for.
    counts: HashMap<Box<[u8]>, f64>,
    plain_bytes: f64,
    /// How many of those items use each dictionary.
    users: HashMap<u8, f64>,
}

impl Cache {
    /// Gives a tenant a new plan. If it does not compress, that is only an estimate.
    pub fn replan_compression(&self, member: &Member, now: Now) {
        let Member { tenant, spec, .. } = member;
        let compression = &tenant.compression;
        let plan = if spec.compress {
            self.make_plan(tenant, member, &compression.dictionaries, |_| true, now)
        } else {
            let mut plan = self.make_plan(tenant, member, &Dictionaries::default(), |_| true, now);
            plan.is_in_use = false;
            for recipe in plan.recipes.iter_mut().flatten() {
                recipe.encoder = None;
            }
            plan
        };
        let has_changed = compression
            .plan_in_use()
            .is_none_or(|last| choices(&last) != choices(&plan));
        compression.set_plan(Some(plan));
        self.remove_unused_dictionaries(tenant);
        if spec.compress && has_changed {
            for segment in self.segments_of(tenant) {
                let index = segment.id.index;
                Review::of(&self.store, index)
                    .min(Review::Outdated)
                    .set(&self.store, index);
            }
        }
    }

    /// Drops a plan that a flush or a change of `compress` has made useless, and the dictionaries
    /// that nothing uses. The caller must hold no pin.
    pub fn tidy_compression(&self, Member { tenant, spec, .. }: &Member) {
        let compression = &tenant.compression;
        let is_useless = (compression.last_plan().as_ref()).is_some_and(|plan| {
            plan.era != compression.dictionaries.era() || (plan.is_in_use && !spec.compress)
        });
        if is_useless {
            compression.set_plan(None);
        }
        if compression.dictionaries.count() > 0 {
            self.remove_unused_dictionaries(tenant);
        }
    }

    pub(in crate::cache) fn remove_unused_dictionaries(&self, tenant: &Tenant) {
        let dictionaries = &tenant.compression.dictionaries;
        dictionaries.remove_unused(|| self.store.synchronize());
        tenant.charge_for_compression();
    }

    /// A plan for `owner`, from those values of `source` whose keys it `takes`. The two differ only
    /// while items move between tenants. New dictionaries go to `dictionaries`.
    pub(in crate::cache) fn make_plan(
        &self,
        source: &Tenant,
        owner: &Member,
        dictionaries: &Dictionaries,
        takes: impl Fn(&[u8]) -> bool,
        now: Now,
    ) -> Plan {
        // Read before any value, so that a flush from now on makes the plan useless.
        let era = owner.tenant.compression.dictionaries.era();
        let table = Arc::clone(&source.families.table());
        let (families, kept_plain_bytes) = self.take_census(source, owner, &table, takes, now);
        let is_own = source.slot == owner.slot && owner.spec.compress;
        let last_plan = source.compression.plan_in_use().filter(|_| is_own);

        let mut recipes = Vec::new();
        for found in &families {
            let samples = self.fetch_samples(source, found, now);
            let any_key = found.counts.keys().min();
            let last_recipe = any_key.and_then(|key| last_plan.as_ref()?.recipe_for(key));
            let incumbent = match last_recipe.and_then(|recipe| recipe.encoder.clone()) {
                Some(encoder) if encoder.dictionary().is_some() => Some(encoder),
                _ if is_own => most_used_dictionary(found, dictionaries, era),
                _ => None,
            };
            let evidence = Evidence {
                samples: &samples,
                plain_bytes: found.plain_bytes,
                last_recipe,
                incumbent,
            };
            recipes
                .push((!samples.is_empty()).then(|| Recipe::choose(evidence, dictionaries, era)));
        }
        let mut plain_bytes: Vec<f64> = families.iter().map(|found| found.plain_bytes).collect();
        // What is left out counts as one more family, which no key leads to.
        recipes.push(None);
        plain_bytes.push(kept_plain_bytes);
        Plan {
            table,
            recipes,
            plain_bytes,
            era,
            is_in_use: true,
        }
    }

    /// By the slot of each family. Also gives the room of the items that `owner` keeps plain.
    fn take_census(
        &self,
        source: &Tenant,
        owner: &Member,
        table: &Table,
        takes: impl Fn(&[u8]) -> bool,
        now: Now,
    ) -> (Vec<Found>, f64) {
        let mut families: Vec<Found> = (0..Family::SLOTS).map(|_| Found::default()).collect();
        let mut kept_plain_bytes = 0.0;
        // This includes what has expired, as the tenant's account does.
        let mut sampled_bytes = 0.0;
        let sample = LogSample::of_tenant(self, source, CENSUS_ITEMS, Density::Full);
        sample.for_each(&self.store, |item, weight| {
            let count = weight / item.log_bytes() as f64;
            sampled_bytes += count * self.charge(item.log_bytes()) as f64;
            if !source.is_valid(item, now.second()) || !takes(item.key()) {
                return;
            }
            let plain_bytes = count * self.plain_charge(item) as f64;
            if owner.spec.keeps_plain(item.key()) {
                kept_plain_bytes += plain_bytes;
                return;
            }
            let found = &mut families[table.family_of(item.key()).slot()];
            *found.counts.entry(item.key().into()).or_default() += count;
            found.plain_bytes += plain_bytes;
            if let Some(envelope) = envelope_of(item) {
                *found.users.entry(envelope.dictionary).or_default() += count;
            }
        });
        let scale = source.item_bytes() as f64 / f64::max(sampled_bytes, 1.0);
        for found in &mut families {
            found.plain_bytes *= scale;
        }
        (families, kept_plain_bytes * scale)
    }

    /// In the order of their keys' hashes, which has nothing to do with their age or size.
    fn fetch_samples(&self, tenant: &Tenant, found: &Found, now: Now) -> Vec<Sample> {
        let mut keys: Vec<_> = (found.counts.iter())
            .map(|(key, &count)| (self.store.key(tenant.slot, key), count))
            .collect();
        keys.sort_unstable_by_key(|(key, _)| key.hash());

        let mut room = (self.memory() / MEMORY_PER_SAMPLE_BYTE)
            .clamp(LEAST_SAMPLE_BYTES, MOST_SAMPLE_BYTES) as usize;
        let mut samples = Vec::new();
        let mut reader = Reader::new(self.store.clone());
        for (key, count) in keys {
            let pin = reader.pin();
            let Some(item) = pin
                .get(&key)
                .filter(|item| tenant.is_valid(*item, now.second()))
            else {
                continue;
            };
            let value = Value::of(item, tenant);
            let mut start = Vec::new();
            value.append_block_to(0, &mut start);
            room = room.saturating_sub(start.len());
            samples.push(Sample {
                start,
                value_bytes: value.bytes(),
                other_bytes: self.plain_charge(item) as usize - value.bytes(),
                count,
            });
            if room == 0 {
                break;
            }
        }
        samples
    }
}

/// After a restart or a move, a family has dictionaries that no plan knows of.
fn most_used_dictionary(found: &Found, dictionaries: &Dictionaries, era: u64) -> Option<Encoder> {
    let (&id, _) = (found.users.iter()).max_by(|a, b| a.1.total_cmp(b.1).then(a.0.cmp(b.0)))?;
    Encoder::with(dictionaries.hold(id).filter(|hold| hold.era() == era)?)
}

/// For each family that is compressed, its slot and its dictionary.
fn choices(plan: &Plan) -> Vec<(usize, Option<u8>)> {
    let choice = |(slot, recipe): (usize, &Option<Recipe>)| {
        let encoder = recipe.as_ref()?.encoder.as_ref()?;
        Some((slot, encoder.dictionary().map(|hold| hold.id())))
    };
    plan.recipes.iter().enumerate().filter_map(choice).collect()
}
