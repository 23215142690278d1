//! Puts the ranked candidates of all partitions in one order of eviction.
//!
//! Within a partition the lowest rank goes first, and among equal ranks the longest unused.
//! Protected items come after all others.
//!
//! Ranks of two partitions cannot be compared, since each policy has a scale of its own. Instead,
//! each candidate gets a *merged rank*, which says how far into its partition's excess it lies:
//! about 0 for the first to go, and 1 for the one with which all of the excess would have gone. So
//! all partitions give up their excess at the same pace, whatever numbers their policies return.

use super::task::Group;
use crate::cache::YieldPoint;
use crate::cleaner::candidate::Candidate;

/// Whole numbers sort several times faster than candidates do, so each candidate is packed into a
/// key. These are the widths of its fields, which lie below the 16 bits of the group.
///
/// ```text
/// | group 16 | protected 1 | rank 64 | recency 26 | index 21 |
/// ```
const RANK_BITS: u32 = 64;
const RECENCY_BITS: u32 = 26;
/// More than enough for all the records in a shortlist.
const INDEX_BITS: u32 = 21;
/// Sorting this many takes about 10 µs.
const KEYS_SORTED_AT_ONCE: usize = 768;

pub struct Order<'p> {
    /// Sorted by partition and rank.
    candidates: Vec<Candidate<'p>>,
    /// The indexes of those whose partitions have an excess, sorted by merged rank.
    evictable: Vec<u32>,
}

impl<'p> Order<'p> {
    pub fn new(groups: &[Group], ranked: &[Candidate<'p>], yield_point: &dyn YieldPoint) -> Self {
        let mut candidates = sort_by_partition_and_rank(groups, ranked, yield_point);
        yield_point.offer();
        let mut evictable = Vec::with_capacity(candidates.len());
        let mut groups_with_excess = 0;
        let mut start = 0;
        for of_group in candidates.chunk_by_mut(|a, b| a.group == b.group) {
            let group = &groups[usize::from(of_group[0].group)];
            let end = start + of_group.len() as u32;
            if group.has_excess() {
                set_merged_ranks(group, of_group);
                evictable.extend(start..end);
                groups_with_excess += 1;
            }
            start = end;
        }
        if groups_with_excess > 1 {
            let merged_rank = |index: u32| candidates[index as usize].merged_rank;
            evictable.sort_by(|&a, &b| merged_rank(a).total_cmp(&merged_rank(b)));
        }
        Self {
            candidates,
            evictable,
        }
    }

    /// The candidates that may be evicted, beginning with the first to go.
    #[inline]
    pub fn lowest_first(&self) -> impl Iterator<Item = &Candidate<'p>> {
        self.evictable
            .iter()
            .map(|&index| &self.candidates[index as usize])
    }

    /// All candidates, including those of partitions that lose nothing.
    pub fn by_partition_and_rank(&self) -> &[Candidate<'p>] {
        &self.candidates
    }

    pub fn into_candidates(self) -> Vec<Candidate<'p>> {
        self.candidates
    }
}

/// The candidates, which are sorted by rank, stand for the whole partition. If a tenth of it is
/// excess, the merged rank reaches 1 a tenth of the way through their bytes.
fn set_merged_ranks(group: &Group, candidates: &mut [Candidate]) {
    debug_assert!(candidates.is_sorted_by_key(|each| (each.is_protected, each.effective_rank())));
    let total_weight: f32 = candidates
        .iter()
        .map(|candidate| candidate.weight as f32)
        .sum();
    debug_assert!(group.has_excess());
    let excess_bytes = (group.view.bytes - group.keep) as f32;
    let rise_per_byte = group.view.bytes as f32 / excess_bytes / total_weight.max(1.0);
    let mut weight_below = 0.0;
    for candidate in candidates {
        let weight = candidate.weight as f32;
        candidate.merged_rank = (weight_below + weight / 2.0) * rise_per_byte;
        weight_below += weight;
    }
}

fn sort_by_partition_and_rank<'p>(
    groups: &[Group],
    candidates: &[Candidate<'p>],
    yield_point: &dyn YieldPoint,
) -> Vec<Candidate<'p>> {
    debug_assert!(candidates.len() < 1 << INDEX_BITS);
    let mut keys: Vec<u128> = candidates
        .iter()
        .enumerate()
        .map(|(index, candidate)| sort_key(groups, candidate, index))
        .collect();
    sort_in_parts(&mut keys, yield_point);
    let index_mask = (1 << INDEX_BITS) - 1;
    keys.into_iter()
        .map(|key| candidates[(key as usize) & index_mask])
        .collect()
}

fn sort_in_parts(keys: &mut [u128], yield_point: &dyn YieldPoint) {
    yield_point.offer();
    if keys.len() <= KEYS_SORTED_AT_ONCE || keys.is_sorted() {
        // This sort makes use of runs, and a pass has long ones: its sample, and each segment in the order of its writes.
        keys.sort();
        return;
    }
    let (lower, _, higher) = keys.select_nth_unstable(keys.len() / 2);
    sort_in_parts(lower, yield_point);
    sort_in_parts(higher, yield_point);
}

#[inline]
fn sort_key(groups: &[Group], candidate: &Candidate, index: usize) -> u128 {
    let tick = groups[usize::from(candidate.group)].view.tick;
    let idle_ticks = tick.saturating_sub(candidate.last_access);
    let tier = (u128::from(candidate.group) << 1) | u128::from(candidate.is_protected);
    (tier << (RANK_BITS + RECENCY_BITS + INDEX_BITS))
        | (u128::from(rank_bits(candidate.effective_rank())) << (RECENCY_BITS + INDEX_BITS))
        | (u128::from(recency_bits(idle_ticks)) << INDEX_BITS)
        | (index as u128)
}

/// A whole number that sorts as the float does.
#[inline]
fn rank_bits(rank: f64) -> u64 {
    const SIGN: u64 = 1 << 63;
    let bits = rank.to_bits();
    if (bits & SIGN) == 0 {
        bits | SIGN
    } else {
        !bits
    }
}

/// Lower for an item that has been idle for longer: the leading bits of a float after its sign,
/// inverted.
#[inline]
fn recency_bits(idle_ticks: u64) -> u32 {
    const DROPPED_BITS: u32 = u32::BITS - 1 - RECENCY_BITS;
    let inverted = !(idle_ticks as f32).to_bits();
    (inverted >> DROPPED_BITS) & ((1 << RECENCY_BITS) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_sort_as_ranks_do_and_the_longer_idle_first() {
        let ranks = [
            f64::NEG_INFINITY,
            -1e300,
            -1.0,
            -1e-300,
            0.0,
            1e-300,
            2.0,
            f64::MAX,
            f64::INFINITY,
        ];
        assert!(
            ranks
                .map(rank_bits)
                .is_sorted_by(|lower, higher| lower < higher)
        );
        let idle_ticks = [1 << 44, 1 << 30, 100_001, 100_000, 2, 1, 0];
        assert!(
            idle_ticks
                .map(recency_bits)
                .is_sorted_by(|lower, higher| lower < higher)
        );
    }
}
