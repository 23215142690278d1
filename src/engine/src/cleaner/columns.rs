//! Shows items to their tenant's policy. A batch has a column for each field and a row for each
//! item, so that it is copied into the sandbox in a few large pieces.

use tenure_store::Pin;

use super::candidate::{Candidate, Group};
use crate::cache::{Counter, Member, sample_hash};
use crate::families::Kind;
use crate::ranking::{Items, NO_TTL, RankerGuard};

/// Buffers that are reused from one batch to the next.
#[derive(Default)]
pub struct Columns {
    items: Items,
    ranks: Vec<f64>,
}

impl Columns {
    /// Like [`rank`](Self::rank), and removes the items that the policy releases. Those then rank
    /// lowest.
    pub fn rank_and_release<'p>(
        &mut self,
        pin: &'p Pin<'p>,
        group: &Group,
        candidates: &mut [Candidate<'p>],
    ) {
        self.rank(group, candidates);
        let tenant = &group.member.tenant;
        for candidate in candidates
            .iter_mut()
            .filter(|candidate| candidate.is_released)
        {
            let Candidate { item, hash, .. } = *candidate;
            candidate.rank = f64::NEG_INFINITY;
            // Removing fails if the item has gone since it was ranked.
            if pin.lock(hash).remove(hash, item) {
                group.cache.debit_item(tenant, item);
                tenant.counters.add(Counter::Released, 1);
            }
        }
    }

    /// Ranks distinct items of one partition. If the policy cannot rank them all, LRU ranks them
    /// all, since the two kinds of rank do not compare.
    pub fn rank(&mut self, group: &Group, candidates: &mut [Candidate]) {
        let is_ranked = group.with_policy(|policy| self.rank_by_policy(group, policy, candidates));
        if !is_ranked {
            for candidate in &mut *candidates {
                candidate.rank = candidate.last_access as f64;
                candidate.ranked_by = None;
            }
        }
        mark_protected(group, candidates);
    }

    /// Says whether the policy answered for every batch.
    fn rank_by_policy(
        &mut self,
        group: &Group,
        policy: &mut RankerGuard,
        candidates: &mut [Candidate],
    ) -> bool {
        let partition = group.describe();
        let generation = policy.generation();
        if !policy.is_ready() || !group.cache.admit_policy(group.member) {
            return false;
        }
        for batch in candidates.chunks_mut(group.batch_rows) {
            self.fill(group, policy, batch);
            group.breather.breathe();
            let Some(ranking) = policy.rank(partition, &self.items) else {
                return false;
            };
            for (candidate, rank) in batch.iter_mut().zip(ranking.ranks) {
                // Adding zero turns -0 into 0. Ranks are sorted by their bits, and these must tie.
                candidate.rank = rank + 0.0;
                candidate.ranked_by = Some(generation);
            }
            for row in ranking.released {
                batch[row as usize].is_released = true;
            }
            // A policy may keep a word of state with each item. It returns all of them or none.
            let states = self.items.state.iter().zip(ranking.states);
            for (candidate, (&before, after)) in batch.iter().zip(states) {
                if after != before {
                    candidate.item.set_state(generation, after);
                }
            }
        }
        true
    }

    /// Tells the policy what was evicted, if it wants to know and the ranks were its own.
    pub fn report_evictions(&mut self, group: &Group, evicted: &[Candidate]) {
        group.with_policy(|policy| {
            let are_its_ranks = evicted
                .iter()
                .all(|candidate| candidate.ranked_by == Some(policy.generation()));
            if !are_its_ranks || !policy.wants().evictions {
                return;
            }
            for batch in evicted.chunks(group.batch_rows) {
                self.fill(group, policy, batch);
                group.breather.breathe();
                self.ranks.clear();
                self.ranks
                    .extend(batch.iter().map(|candidate| candidate.rank));
                policy.evicted(group.describe(), &self.items, &self.ranks);
            }
        });
    }

    fn fill(&mut self, group: &Group, policy: &RankerGuard, batch: &[Candidate]) {
        group.breather.breathe();
        let items = &mut self.items;
        let tick = group.tick;
        let second = group.now.second();
        let generation = policy.generation();
        let mean_cost = group.member.tenant.costs.mean();
        items.resize(batch.len());
        for (row, &Candidate { item, hash, .. }) in batch.iter().enumerate() {
            group.breather.breathe_at(row);
            let history = item.history(tick);
            let size = group.cache.scaled_charge(item);
            items.key_hash[row] = sample_hash(hash);
            items.size[row] = size.min(u32::MAX.into()) as u32;
            items.hits[row] = history.hits;
            // Requests go on while the group's clock stands still. A policy never sees the future.
            items.admitted[row] = history.admitted.min(tick);
            items.written[row] = history.written.min(tick);
            items.last_access[row] = history.last_access.min(tick);
            items.gap[row] = history.gap;
            items.ttl_seconds[row] = match item.expires() {
                0 => NO_TTL,
                expires => expires.saturating_sub(second),
            };
            items.cost_micros[row] = match item.cost() {
                0 => mean_cost,
                cost => cost,
            };
            items.client_flags[row] = item.client_flags();
            items.state[row] = item.state(generation);
        }
        if policy.wants().keys {
            for candidate in batch {
                items.push_key(candidate.item.key());
            }
        }
        self.label(group, policy, batch);
    }

    fn label(&mut self, group: &Group, policy: &RankerGuard, batch: &[Candidate]) {
        let wants_families = policy.wants().families;
        let wants_marks = policy.wants().marks;
        if !wants_families && !wants_marks {
            return;
        }
        let tenant = &group.member.tenant;
        let table = tenant.families.table();
        let shelter = tenant.shelter.get();
        for (row, candidate) in batch.iter().enumerate() {
            group.breather.breathe_at(row);
            let family = table.family_of(candidate.item.key());
            if wants_families {
                self.items.labels.families.push(family.0.into());
            }
            if wants_marks {
                let kind = Kind::of(family, self.items.size[row].into());
                let is_small = (shelter.as_ref())
                    .is_some_and(|shelter| shelter.is_small(kind, candidate.last_access));
                self.items
                    .labels
                    .push_marks(candidate.item.is_refill(), is_small);
            }
        }
    }
}

/// A protected item stays, even if its policy has released it.
fn mark_protected(group: &Group, candidates: &mut [Candidate]) {
    let Member { tenant, spec, .. } = group.member;
    if spec.protect.is_empty() {
        return;
    }
    let cutoff = (tenant.shelter.get().as_ref()).map_or(0, |shelter| shelter.protected_from());
    for candidate in candidates {
        candidate.is_protected =
            candidate.last_access >= cutoff && spec.protects(candidate.item.key());
        candidate.is_released &= !candidate.is_protected;
    }
}
