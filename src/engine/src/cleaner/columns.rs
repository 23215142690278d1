//! Has a tenant's policy rank candidates, and acts on what else it says of them.

use tenure_store::Pin;

use super::candidate::Candidate;
use crate::cache::{Cause, Member, PartitionView};
use crate::ranking::{Items, MAX_BATCH, RankerGuard};

/// Room for more rows than this is not kept from one pass to the next.
const MOST_KEPT_ROWS: usize = 4 * MAX_BATCH;

/// Buffers that are reused from one batch to the next.
#[derive(Default)]
pub struct Columns {
    pub items: Items,
    /// What policies have been shown, with the state words that they gave back. A policy that hears of
    /// evictions is shown those rows again, which saves reading the items twice.
    pub shown: Items,
    keeps_shown: bool,
}

impl Columns {
    /// Until [`forget_shown`](Self::forget_shown), each candidate that is ranked gets its `shown_row`.
    pub fn keep_shown(&mut self) {
        self.keeps_shown = true;
    }

    pub fn forget_shown(&mut self) {
        self.keeps_shown = false;
        if self.shown.rows() > MOST_KEPT_ROWS {
            self.shown = Items::default();
        }
        self.shown.resize(0);
    }

    /// Like [`rank`](Self::rank), and removes the items that the policy releases. Those then rank
    /// lowest.
    pub fn rank_and_release<'p>(
        &mut self,
        pin: &'p Pin<'p>,
        group: &PartitionView,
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
            group
                .cache
                .remove(&mut pin.lock(hash), tenant, hash, item, Cause::Released);
        }
    }

    /// Ranks distinct items of one partition. If the policy cannot rank them all, LRU ranks them
    /// all, since the two kinds of rank do not compare.
    pub fn rank(&mut self, group: &PartitionView, candidates: &mut [Candidate]) {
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
        group: &PartitionView,
        policy: &mut RankerGuard,
        candidates: &mut [Candidate],
    ) -> bool {
        let partition = group.describe();
        let generation = policy.generation();
        if !policy.is_ready() || !group.cache.admit_policy(group.member) {
            return false;
        }
        for batch in candidates.chunks_mut(group.batch_rows) {
            group.fill(
                &mut self.items,
                policy,
                batch.iter().map(|row| (row.item, row.hash)),
            );
            group.yield_point.offer();
            let Some(ranking) = policy.rank(partition, &self.items) else {
                return false;
            };
            for (candidate, rank) in batch.iter_mut().zip(ranking.ranks) {
                debug_assert!(!rank.is_nan());
                // Adding zero turns -0 into 0. Ranks are sorted by their bits, and these must tie.
                candidate.rank = rank + 0.0;
                candidate.ranked_by = Some(generation);
            }
            for (candidate, chance) in batch.iter_mut().zip(ranking.flash_chances) {
                candidate.flash_chance = chance;
            }
            for row in ranking.released {
                batch[row as usize].is_released = true;
            }
            // A policy may keep a word of state with each item. It returns all of them or none.
            let states = self.items.state.iter_mut().zip(ranking.states);
            for (candidate, (state, new_state)) in batch.iter().zip(states) {
                if new_state != *state {
                    *state = new_state;
                    candidate.item.set_state(generation, new_state);
                }
            }
            if self.keeps_shown && policy.wants().evictions {
                for (candidate, row) in batch.iter_mut().zip(self.shown.rows() as u32..) {
                    candidate.shown_row = row;
                }
                self.shown.append(&self.items);
            }
        }
        true
    }
}

/// A protected item stays, even if its policy has released it.
fn mark_protected(group: &PartitionView, candidates: &mut [Candidate]) {
    let Member { tenant, spec, .. } = group.member;
    if spec.protect.is_empty() {
        return;
    }
    let cutoff = (tenant.shelter.get().as_ref()).map_or(0, |shelter| shelter.protected_from());
    for candidate in candidates {
        candidate.is_protected =
            candidate.last_access >= cutoff && spec.protects(candidate.item.key());
        candidate.is_released &= !candidate.is_protected;
        // Unless its policy keeps it off flash, as it may for a secret.
        if candidate.is_protected && candidate.flash_chance != 0.0 {
            candidate.flash_chance = f32::INFINITY;
        }
    }
}
