//! Shows items to their tenants' policies, in columns.

use super::Context;
use crate::cache::{Member, sample_hash};
use crate::policy::{MAX_BATCH, Turn, wit};
use crate::storage::Item;

/// An item, or the part of a long one, that lies in a segment under consideration.
#[derive(Clone, Copy)]
pub struct Candidate<'p> {
    pub item: Item<'p>,
    pub hash: u64,
    pub rank: f64,
    pub last_access: u64,
    /// The bytes of the segment that it stands for.
    pub weight: u32,
    /// Its place in the order of eviction across partitions. Lowest goes first.
    pub doom: f32,
    /// Indexes into the pass's partitions and segments.
    pub group: u16,
    pub segment: u8,
    /// The generation of the policy that ranked it, unless LRU did.
    pub ranked_by: Option<u8>,
}

/// A partition that a pass has come across.
pub struct Group<'p> {
    pub member: &'p Member,
    pub class: u8,
    /// The bytes that it holds and that it may keep.
    pub bytes: u64,
    pub keep: u64,
    /// Its tenant's clock, held still for the pass so that all its ranks compare.
    pub tick: u64,
}

impl Group<'_> {
    pub fn may_lose(&self) -> bool {
        self.bytes > self.keep
    }

    fn describe(&self, context: &Context) -> wit::Partition {
        self.member.tenant.describe(self.class, self.tick, context.now, context.cache.settings.size_scale)
    }

    /// A small partition gets small batches, since its policy's buffers are charged to it.
    fn batch_rows(&self, context: &Context) -> usize {
        (((self.bytes * context.cache.settings.size_scale) >> 13) as usize).clamp(64, MAX_BATCH)
    }

    fn with_policy<R>(&self, context: &Context, calls: impl FnOnce(&mut Turn) -> R) -> R {
        let tenant = &self.member.tenant;
        tenant.with_policy(context.now, context.cache.policy_memory(tenant, context.directory.count()), calls)
    }
}

pub struct Columns {
    items: wit::Items,
    ranks: Vec<f64>,
}

impl Default for Columns {
    fn default() -> Self {
        Self { items: wit::Items::empty(), ranks: Vec::new() }
    }
}

impl Columns {
    /// Ranks distinct items of one partition. If the policy cannot rank them all, LRU does.
    pub fn rank(&mut self, context: &Context, group: &Group, candidates: &mut [Candidate]) {
        let ranked = group.with_policy(context, |policy| {
            let (partition, generation) = (group.describe(context), policy.generation());
            policy.is_ready().then_some(())?;
            for batch in candidates.chunks_mut(group.batch_rows(context)) {
                self.fill(context, group, policy, batch);
                let ranking = policy.rank(partition, &self.items)?;
                for (candidate, rank) in batch.iter_mut().zip(ranking.ranks) {
                    // Adding zero turns -0 into 0, which must tie with it.
                    (candidate.rank, candidate.ranked_by) = (rank + 0.0, Some(generation));
                }
                for ((candidate, &before), after) in batch.iter().zip(&self.items.state).zip(ranking.states) {
                    if after != before {
                        candidate.item.set_state(generation, after);
                    }
                }
            }
            Some(())
        });
        if ranked.is_none() {
            for candidate in candidates {
                (candidate.rank, candidate.ranked_by) = (candidate.last_access as f64, None);
            }
        }
    }

    pub fn report_evictions(&mut self, context: &Context, group: &Group, evicted: &[Candidate]) {
        group.with_policy(context, |policy| {
            let its_own = evicted.iter().all(|candidate| candidate.ranked_by == Some(policy.generation()));
            if its_own && policy.wants(wit::Inputs::EVICTIONS) {
                for batch in evicted.chunks(group.batch_rows(context)) {
                    self.fill(context, group, policy, batch);
                    self.ranks.clear();
                    self.ranks.extend(batch.iter().map(|candidate| candidate.rank));
                    policy.evicted(group.describe(context), &self.items, &self.ranks);
                }
            }
        });
    }

    fn fill(&mut self, context: &Context, group: &Group, policy: &Turn, batch: &[Candidate]) {
        let (items, now, second) = (&mut self.items, group.tick, context.now.second());
        let (generation, mean_cost) = (policy.generation(), group.member.tenant.costs.mean());
        let scale = context.cache.settings.size_scale;
        items.resize(batch.len());
        for (row, &Candidate { item, hash, .. }) in batch.iter().enumerate() {
            let history = item.history(now);
            items.key_hash[row] = sample_hash(hash);
            items.size[row] = (context.cache.charge(item.log_bytes()) * scale).min(u32::MAX.into()) as u32;
            items.hits[row] = history.hits;
            items.admitted[row] = history.admitted.min(now);
            items.written[row] = history.written.min(now);
            items.last_access[row] = history.last_access.min(now);
            items.gap[row] = history.gap;
            items.ttl_seconds[row] = if item.expires() == 0 { u32::MAX } else { item.expires().saturating_sub(second) };
            items.cost_micros[row] = if item.cost() == 0 { mean_cost } else { item.cost() };
            items.client_flags[row] = item.client_flags();
            items.state[row] = item.state(generation);
        }
        if policy.wants(wit::Inputs::KEYS) {
            batch.iter().for_each(|candidate| items.push_key(candidate.item.key()));
        }
    }
}
