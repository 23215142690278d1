//! Brings a tenant's samples to the study of its key families and hot keys, and reports what that
//! has found.

use parking_lot::MutexGuard;
use tenure_store::Density;

use super::directory::{Directory, Member};
use super::log_sample::LogSample;
use super::shared::Cache;
use super::spec::DEFAULT_TENANT;
use super::tenant::{HotKey, Tenant};
use super::value::value_bytes;
use crate::families::{
    Family, FamilyReport, Holding, Losses, RequestSample, RequestSamples, Study, Table,
    propose_applications,
};
use crate::time::Now;

/// The cached keys that a look for families has, besides those of recent requests.
const KEYS_PER_LOOK: usize = 768;
const KEYS_PER_SEARCH: usize = 4096;
/// The items sampled for one report, over all the tenants in it. With this many, a family that has
/// a twentieth of the bytes is usually measured to within 3%.
const ITEMS_PER_REPORT: usize = 32_768;
const LEAST_ITEMS_PER_TENANT: usize = 256;

impl Cache {
    /// Takes in a tenant's request samples, if enough have come. `tenants` is how many the cache has.
    pub fn tend_families(&self, tenant: &Tenant, tenants: usize, now: Now) {
        let families = &tenant.families;
        // If a report has the study, that takes them in.
        let Some(mut study) = families.study().try_lock() else {
            return;
        };
        if !families.is_half_full() && !study.has_waited_long(now) {
            return;
        }
        let samples = self.take_in_samples(tenant, &mut study, false, now);

        tenant.fit_request_sampling(self.pace_of(tenant.ticks_per_second(), tenants));
        if samples > 0 {
            let learned_bytes = study.roster.heap_bytes() + families.losses().heap_bytes();
            tenant.set_family_bytes((families.room_bytes() + learned_bytes) as u64);
        }
    }

    pub fn hottest_keys(&self, tenant: &Tenant, now: Now) -> Vec<HotKey> {
        self.take_in_samples(tenant, &mut tenant.families.study().lock(), false, now);
        tenant.hot_keys().hottest()
    }

    /// Returns how many there were. Unless it `must_look` for families, it does so only if that is
    /// due.
    fn take_in_samples(
        &self,
        tenant: &Tenant,
        study: &mut MutexGuard<Study>,
        must_look: bool,
        now: Now,
    ) -> usize {
        let samples = tenant.families.take_request_samples();
        if must_look || study.is_time_to_look(&samples) {
            self.look_for_families(tenant, study, &samples, now);
        }
        study.count(&samples, now);
        tenant
            .families
            .losses()
            .count_misses(&samples, study.table(), now.second());
        if self.settings.tuning.finds_hot_keys {
            let mut hot_keys = tenant.hot_keys();
            for (key, sample, weight) in samples.iter() {
                if !matches!(sample, RequestSample::Write { .. }) {
                    hot_keys.count(key, weight);
                }
            }
        }
        samples.count()
    }

    /// What the tenant has lost to eviction, faded up to the present.
    pub fn losses_of<'t>(&self, tenant: &'t Tenant) -> MutexGuard<'t, Losses> {
        let mut losses = tenant.families.losses();
        losses.fit_room(tenant.families.room_bytes());
        losses.fade(self.store.written_bytes(), self.memory());
        losses
    }

    fn look_for_families(
        &self,
        tenant: &Tenant,
        study: &mut MutexGuard<Study>,
        request_samples: &RequestSamples,
        now: Now,
    ) {
        let mut cached_keys = Vec::new();
        LogSample::of_tenant(self, tenant, KEYS_PER_LOOK, Density::Full).for_each(
            &self.store,
            |item, _| {
                if tenant.is_valid(item, now.second()) {
                    cached_keys.push(item.key().to_vec());
                }
            },
        );
        if study.look(request_samples, &cached_keys, now) {
            tenant.families.publish(study);
        }
    }

    /// Whether any of a sample of the tenant's keys starts so.
    pub fn has_key_under(&self, tenant: &Tenant, prefix: &[u8]) -> bool {
        let mut is_found = false;
        LogSample::of_tenant(self, tenant, KEYS_PER_SEARCH, Density::Full)
            .for_each(&self.store, |item, _| {
                is_found |= item.key().starts_with(prefix)
            });
        is_found
    }

    /// The families of these tenants as they are now, each tenant's largest first.
    pub fn report_families(
        &self,
        directory: &Directory,
        members: &[&Member],
        now: Now,
    ) -> Vec<FamilyReport> {
        let items_each = (ITEMS_PER_REPORT / members.len().max(1)).max(LEAST_ITEMS_PER_TENANT);
        let mut reports = Vec::new();
        for member @ Member { spec, .. } in members {
            let mut own = self.families_of(member, items_each, now);
            if spec.name == DEFAULT_TENANT {
                // A family that has been split off is listed here too, until its traffic has faded.
                let is_here = |prefix: &str| directory.belongs(member, prefix.as_bytes());
                let is_taken = |name: &str| directory.named(name).is_some();
                propose_applications(&mut own, &spec.compress_except, is_here, is_taken);
            }
            reports.append(&mut own);
        }
        reports
    }

    fn families_of(&self, member: &Member, items: usize, now: Now) -> Vec<FamilyReport> {
        let tenant = &member.tenant;
        let mut study = tenant.families.study().lock();
        self.take_in_samples(tenant, &mut study, true, now);
        let holdings = self.holdings(member, study.table(), items, now);
        study
            .roster
            .report(&tenant.name, &holdings, &self.losses_of(tenant))
    }

    /// By the slot of each family, from a census of about `items` items.
    fn holdings(
        &self,
        member: &Member,
        table: &Table,
        items: usize,
        now: Now,
    ) -> [Holding; Family::SLOTS] {
        let tenant = &member.tenant;
        let has_estimate = tenant.compression.last_plan().is_some();
        let mut holdings = [Holding::default(); Family::SLOTS];
        // This includes what has expired, as the tenant's account does.
        let mut sampled_bytes = 0.0;
        LogSample::of_tenant(self, tenant, items, Density::Full).for_each(
            &self.store,
            |item, weight| {
                let plain_bytes = self.plain_charge(item);
                let compressed_bytes = if has_estimate {
                    plain_bytes - Self::saving_by_plan(member, item) as u64
                } else {
                    0
                };
                let one = Holding {
                    plain_bytes: plain_bytes as f64,
                    compressed_bytes: compressed_bytes as f64,
                    bytes: self.charge(item.log_bytes()) as f64,
                    items: 1.0,
                    value_bytes: value_bytes(item) as f64,
                };
                let all_like_it = one.times(weight / item.log_bytes() as f64);
                sampled_bytes += all_like_it.bytes;
                if tenant.is_valid(item, now.second()) {
                    holdings[table.family_of(item.key()).slot()].add(all_like_it);
                }
            },
        );
        let scale = tenant.item_bytes() as f64 / f64::max(sampled_bytes, 1.0);
        holdings.map(|holding| holding.times(scale))
    }
}
