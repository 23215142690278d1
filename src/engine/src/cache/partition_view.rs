//! A partition at one moment, and its items as its policy is shown them.

use tenure_store::Item;

use super::directory::{Directory, Member};
use super::shared::Cache;
use super::tap::sample_hash;
use super::yield_point::YieldPoint;
use crate::families::Kind;
use crate::ranking::{Items, NO_TTL, PartitionInfo, RankerGuard, batch_rows};
use crate::time::Now;

pub struct PartitionView<'p> {
    pub cache: &'p Cache,
    /// How many the cache has, which bears on the memory that a policy may use.
    tenants: usize,
    pub now: Now,
    pub member: &'p Member,
    pub class: u8,
    /// What it holds.
    pub bytes: u64,
    /// Its tenant's clock, held still so that the ranks of all its batches compare.
    pub tick: u64,
    /// The most items in one call of the policy.
    pub batch_rows: usize,
    /// Offered between those calls.
    pub yield_point: &'p dyn YieldPoint,
}

impl<'p> PartitionView<'p> {
    pub fn new(
        cache: &'p Cache,
        directory: &Directory,
        member: &'p Member,
        class: u8,
        now: Now,
        yield_point: &'p dyn YieldPoint,
    ) -> Self {
        let bytes = member.tenant.partition(class).bytes();
        let batch_rows = batch_rows(bytes * cache.settings.size_scale)
            .min(cache.settings.tuning.most_batch_rows);
        Self {
            cache,
            tenants: directory.count(),
            now,
            member,
            class,
            bytes,

            tick: member.tenant.ticks(),
            batch_rows,
            yield_point,
        }
    }

    /// The partition as its policy sees it.
    pub fn describe(&self) -> PartitionInfo {
        let scale = self.cache.settings.size_scale;
        let tenant = &self.member.tenant;
        tenant.describe(self.class, self.tick, self.now, scale)
    }

    /// Holds the tenant's policy for a run of calls.
    pub fn with_policy<R>(&self, calls: impl FnOnce(&mut RankerGuard) -> R) -> R {
        let tenant = &self.member.tenant;
        let memory_bytes = self.cache.policy_memory(tenant, self.tenants);
        tenant.with_policy(self.now, memory_bytes, calls)
    }

    /// Makes a batch of `rows`, each an item with the hash of its key.
    pub fn fill(
        &self,
        items: &mut Items,
        policy: &RankerGuard,
        rows: impl ExactSizeIterator<Item = (Item<'p>, u64)> + Clone,
    ) {
        self.yield_point.offer();
        let tick = self.tick;
        let second = self.now.second();
        let generation = policy.generation();
        let mean_cost = self.member.tenant.costs.mean();
        let count = rows.len();
        items.resize(count);
        // Slices of one known length, so that the loop checks one bound and reloads no pointer.
        let key_hashes = &mut items.key_hash[..count];
        let sizes = &mut items.size[..count];
        let hits = &mut items.hits[..count];
        let admitted = &mut items.admitted[..count];
        let written = &mut items.written[..count];
        let last_accesses = &mut items.last_access[..count];
        let gaps = &mut items.gap[..count];
        let ttls = &mut items.ttl_seconds[..count];
        let costs = &mut items.cost_micros[..count];
        let client_flags = &mut items.client_flags[..count];
        let states = &mut items.state[..count];
        for (row, (item, hash)) in (0..count).zip(rows.clone()) {
            self.yield_point.offer_at(row);
            let history = item.history(tick);
            let size = self.cache.scaled_charge(self.member, item);
            key_hashes[row] = sample_hash(hash);
            sizes[row] = size.min(u32::MAX.into()) as u32;
            hits[row] = history.hits;
            // Requests go on while the view's clock stands still. A policy never sees the future.
            admitted[row] = history.admitted.min(tick);
            written[row] = history.written.min(tick);
            last_accesses[row] = history.last_access.min(tick);
            gaps[row] = history.gap;
            ttls[row] = match item.expires() {
                0 => NO_TTL,
                expires => expires.saturating_sub(second),
            };
            costs[row] = match item.cost() {
                0 => mean_cost,
                cost => cost,
            };
            client_flags[row] = item.client_flags();
            states[row] = item.state(generation);
        }
        if policy.wants().keys {
            for (item, _) in rows.clone() {
                items.push_key(item.key());
            }
        }
        self.label(items, policy, rows.map(|(item, _)| item));
    }

    fn label(&self, items: &mut Items, policy: &RankerGuard, rows: impl Iterator<Item = Item<'p>>) {
        let wants_families = policy.wants().families;
        let wants_marks = policy.wants().marks;
        if !wants_families && !wants_marks {
            return;
        }
        let tenant = &self.member.tenant;
        let table = tenant.families.table();
        let shelter = tenant.shelter.get();
        for (row, item) in rows.enumerate() {
            self.yield_point.offer_at(row);
            let family = table.family_of(item.key());
            if wants_families {
                items.labels.families.push(family.0.into());
            }
            if wants_marks {
                let kind = Kind::of(family, items.size[row].into());
                let is_small = (shelter.as_ref())
                    .is_some_and(|shelter| shelter.is_small(kind, items.last_access[row]));
                items.labels.push_marks(item.is_refill(), is_small);
            }
        }
    }
}
