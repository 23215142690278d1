//! The form in which a value moves to another tenant.
//!
//! A dictionary never crosses, so a value that has one is decompressed. If all moved plain, a full cache
//! would overflow. So the heir first gets dictionaries of its own, from the values that are coming.
//! That goes for one that does not compress too: what is compressed stays so.

use std::collections::BTreeMap;

use tenure_store::{Density, Item};

use super::heat::Heat;
use crate::cache::directory::{Directory, Member, Scope};
use crate::cache::log_sample::LogSample;
use crate::cache::shared::Cache;
use crate::cache::tenant::envelope_of;
use crate::cache::value::{Value, stored_copy};
use crate::compression::{Encoder, NO_DICTIONARY, Plan};
use crate::time::Now;

/// An heir that gets too little to show among so many items is not worth a dictionary.
const SAMPLED_ITEMS: usize = 4096;

impl Cache {
    /// For the heirs of the source, by their slots.
    pub(in crate::cache) fn plans_for_move(
        &self,
        directory: &Directory,
        source: &Member,
        now: Now,
    ) -> BTreeMap<u16, Plan> {
        let heir_of = |key: &[u8]| {
            directory
                .route(Scope::Shared, key)
                .filter(|heir| heir.slot != source.slot)
        };
        let mut heirs = BTreeMap::new();
        if source.tenant.compression.items() > 0 {
            let sample = LogSample::of_tenant(self, &source.tenant, SAMPLED_ITEMS, Density::Full);
            sample.for_each(&self.store, |item, _| {
                heirs.extend(heir_of(item.key()).map(|heir| (heir.slot, heir)));
            });
        }
        let plan_for = |(slot, heir): (u16, &Member)| {
            let is_coming = |key: &[u8]| heir_of(key).is_some_and(|other| other.slot == slot);
            let dictionaries = &heir.tenant.compression.dictionaries;
            let plan = self.make_plan(&source.tenant, heir, dictionaries, is_coming, now);
            self.remove_unused_dictionaries(&heir.tenant);
            (slot, plan)
        };
        heirs.into_iter().map(plan_for).collect()
    }
}

/// The bytes to store, and whether they are compressed. A request moves its key without a `plan`,
/// and so never compresses.
pub(in crate::cache) fn form_for_heir(
    item: Item,
    source: &Member,
    heir: &Member,
    plan: Option<&Plan>,
) -> (Vec<u8>, bool) {
    let may_be_compressed =
        (heir.spec.compress || item.is_compressed()) && !heir.spec.keeps_plain(item.key());
    if may_be_compressed
        && envelope_of(item).is_some_and(|envelope| envelope.dictionary == NO_DICTIONARY)
    {
        return (stored_copy(item), true);
    }
    let tenant = &source.tenant;
    let plain = Value::of(item, tenant).to_vec();
    let is_hot = || !item.is_compressed() && Heat::of(tenant, tenant.ticks()).is_still_hot(item);
    let Some(plan) = plan.filter(|_| may_be_compressed && !is_hot()) else {
        return (plain, false);
    };
    let encoder = match plan.recipe_for(item.key()).map(|recipe| &recipe.encoder) {
        Some(Some(encoder)) => encoder,
        Some(None) if !item.is_compressed() => return (plain, false),
        _ => &Encoder::default(),
    };
    match encoder.compress_if_it_pays(&plain) {
        Some(compressed) => (compressed, true),
        None => (plain, false),
    }
}
