//! Shows items to their tenants' policies, in columns.

use crate::cache::{Cache, Directory, Member, sample_hash};
use crate::policy::{MAX_BATCH, Turn, wit};
use crate::storage::Item;
use crate::time::Now;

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

impl<'p> Candidate<'p> {
    /// Ranked as LRU would. `tick` is its tenant's clock.
    #[inline]
    pub fn new(item: Item<'p>, hash: u64, tick: u64, weight: u32) -> Self {
        let last_access = item.history(tick).last_access;
        Self {
            item,
            hash,
            rank: 0.0,
            last_access,
            weight,
            doom: 0.0,
            group: 0,
            segment: 0,
            ranked_by: None,
        }
    }
}

/// A partition that a pass or a survey has come across.
pub struct Group<'p> {
    pub cache: &'p Cache,
    tenants: usize,
    pub now: Now,
    pub member: &'p Member,
    pub class: u8,
    /// The bytes that it holds and that it may keep.
    pub bytes: u64,
    pub keep: u64,
    /// Its tenant's clock, held still for the pass so that all its ranks compare.
    pub tick: u64,
    /// The most items in one call of the policy.
    pub batch_rows: usize,
}

impl<'p> Group<'p> {
    /// It may keep all that it holds.
    pub fn new(
        cache: &'p Cache,
        directory: &Directory,
        member: &'p Member,
        class: u8,
        now: Now,
    ) -> Self {
        let bytes = member.tenant.partition(class).bytes();
        // A small partition gets small batches, since its policy's buffers are charged to it.
        let batch_rows =
            (((bytes * cache.settings.size_scale) >> 13) as usize).clamp(64, MAX_BATCH);
        let tick = member.tenant.ticks();
        Self {
            cache,
            tenants: directory.count(),
            now,
            member,
            class,
            bytes,
            keep: bytes,
            tick,
            batch_rows,
        }
    }

    pub fn may_lose(&self) -> bool {
        self.bytes > self.keep
    }

    fn describe(&self) -> wit::Partition {
        self.member.tenant.describe(
            self.class,
            self.tick,
            self.now,
            self.cache.settings.size_scale,
        )
    }

    fn with_policy<R>(&self, calls: impl FnOnce(&mut Turn) -> R) -> R {
        let tenant = &self.member.tenant;
        tenant.with_policy(
            self.now,
            self.cache.policy_memory(tenant, self.tenants),
            calls,
        )
    }
}

pub struct Columns {
    items: wit::Items,
    ranks: Vec<f64>,
}

impl Default for Columns {
    fn default() -> Self {
        Self {
            items: wit::Items::empty(),
            ranks: Vec::new(),
        }
    }
}

impl Columns {
    /// Ranks distinct items of one partition. If the policy cannot rank them all, LRU does.
    pub fn rank(&mut self, group: &Group, candidates: &mut [Candidate]) {
        let ranked = group.with_policy(|policy| {
            let (partition, generation) = (group.describe(), policy.generation());
            policy.is_ready().then_some(())?;
            for batch in candidates.chunks_mut(group.batch_rows) {
                self.fill(group, policy, batch);
                let ranking = policy.rank(partition, &self.items)?;
                for (candidate, rank) in batch.iter_mut().zip(ranking.ranks) {
                    // Adding zero turns -0 into 0, which must tie with it.
                    (candidate.rank, candidate.ranked_by) = (rank + 0.0, Some(generation));
                }
                for ((candidate, &before), after) in
                    batch.iter().zip(&self.items.state).zip(ranking.states)
                {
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

    pub fn report_evictions(&mut self, group: &Group, evicted: &[Candidate]) {
        group.with_policy(|policy| {
            let its_own = evicted
                .iter()
                .all(|candidate| candidate.ranked_by == Some(policy.generation()));
            if its_own && policy.wants(wit::Inputs::EVICTIONS) {
                for batch in evicted.chunks(group.batch_rows) {
                    self.fill(group, policy, batch);
                    self.ranks.clear();
                    self.ranks
                        .extend(batch.iter().map(|candidate| candidate.rank));
                    policy.evicted(group.describe(), &self.items, &self.ranks);
                }
            }
        });
    }

    fn fill(&mut self, group: &Group, policy: &Turn, batch: &[Candidate]) {
        let (items, now, second) = (&mut self.items, group.tick, group.now.second());
        let (generation, mean_cost) = (policy.generation(), group.member.tenant.costs.mean());
        let scale = group.cache.settings.size_scale;
        items.resize(batch.len());
        for (row, &Candidate { item, hash, .. }) in batch.iter().enumerate() {
            let history = item.history(now);
            items.key_hash[row] = sample_hash(hash);
            items.size[row] =
                (group.cache.charge(item.log_bytes()) * scale).min(u32::MAX.into()) as u32;
            items.hits[row] = history.hits;
            items.admitted[row] = history.admitted.min(now);
            items.written[row] = history.written.min(now);
            items.last_access[row] = history.last_access.min(now);
            items.gap[row] = history.gap;
            items.ttl_seconds[row] = if item.expires() == 0 {
                u32::MAX
            } else {
                item.expires().saturating_sub(second)
            };
            items.cost_micros[row] = if item.cost() == 0 {
                mean_cost
            } else {
                item.cost()
            };
            items.client_flags[row] = item.client_flags();
            items.state[row] = item.state(generation);
        }
        if policy.wants(wit::Inputs::KEYS) {
            batch
                .iter()
                .for_each(|candidate| items.push_key(candidate.item.key()));
        }
    }
}
