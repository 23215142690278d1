//! The items in the segments that a pass is considering, and their order of eviction.

use hashbrown::HashMap;

use super::Context;
use super::ranking::{Candidate, Columns, Group};
use crate::cache::Member;
use crate::storage::{Item, Record, SegmentId};

/// With fewer live samples than this in a segment, all its records are ranked instead.
const LEAST_SAMPLES_PER_SEGMENT: usize = 2;

/// The bytes that a partition may keep.
pub type Keep<'k> = dyn Fn(&Member, u8) -> u64 + 'k;

pub struct Pass<'a, 'p> {
    pub context: &'a Context<'p>,
    keep: &'a Keep<'a>,
    pub segments: Vec<SegmentId>,
    pub groups: Vec<Group<'p>>,
    group_numbers: HashMap<(u16, u8), u16>,
    last_group: Option<((u16, u8), u16)>,
}

impl<'a, 'p> Pass<'a, 'p> {
    pub fn new(context: &'a Context<'p>, keep: &'a Keep<'a>, segments: Vec<SegmentId>) -> Self {
        Self {
            context,
            keep,
            segments,
            groups: Vec::new(),
            group_numbers: HashMap::new(),
            last_group: None,
        }
    }

    /// Items under the marks of each segment, each standing for an equal part of what is alive there.
    pub fn sample(&mut self, sparse: bool) -> Vec<Candidate<'p>> {
        let Context { cache, pin, .. } = *self.context;
        self.segments
            .iter()
            .for_each(|&id| pin.prefetch_sample(id, sparse));
        let (mut candidates, mut records) =
            (Vec::with_capacity(self.segments.len() * 16), Vec::new());
        for number in 0..self.segments.len() {
            let id = self.segments[number];
            records.clear();
            records.extend(pin.sample(id, sparse));
            if records.len() < LEAST_SAMPLES_PER_SEGMENT {
                pin.records(id)
                    .for_each(|record| self.add(&mut candidates, record, number, record.size()));
            } else {
                let weight = cache.store.segment(id.index).live_bytes / records.len();
                records
                    .iter()
                    .for_each(|&record| self.add(&mut candidates, record, number, weight));
            }
        }
        candidates.retain(|candidate| self.groups[usize::from(candidate.group)].may_lose());
        candidates
    }

    pub fn gather(&mut self, victims: &[usize]) -> Vec<Candidate<'p>> {
        let (pin, mut candidates) = (self.context.pin, Vec::with_capacity(512));
        for &number in victims {
            pin.records(self.segments[number])
                .for_each(|record| self.add(&mut candidates, record, number, record.size()));
        }
        candidates
    }

    #[inline]
    fn add(
        &mut self,
        candidates: &mut Vec<Candidate<'p>>,
        record: Record<'p>,
        segment: usize,
        weight: usize,
    ) {
        let (segment, weight) = (segment as u8, weight as u32);
        let Some(item) = self.context.pin.item_of(record) else {
            return;
        };
        let same = |last: &&mut Candidate| last.segment == segment && same_item(last.item, item);
        if let Some(last) = candidates.last_mut().filter(same) {
            last.weight += weight;
        } else if !self.context.drop_if_dead(item)
            && let Some(group) = self.group_of(item)
        {
            let hash = self.context.pin.key_of(item).hash();
            let tick = self.groups[usize::from(group)].tick;
            candidates.push(Candidate {
                group,
                segment,
                ..Candidate::new(item, hash, tick, weight)
            });
        }
    }

    #[inline]
    fn group_of(&mut self, item: Item) -> Option<u16> {
        let (slot, class) = (item.owner(), item.class());
        if let Some((_, group)) = self
            .last_group
            .filter(|(partition, _)| *partition == (slot, class))
        {
            return Some(group);
        }
        let member = self.context.directory.owner(slot)?;
        let group = *self.group_numbers.entry((slot, class)).or_insert_with(|| {
            let Context {
                cache,
                directory,
                now,
                ..
            } = *self.context;
            let mut group = Group::new(cache, directory, member, class, now);
            group.keep = (self.keep)(member, class);
            self.groups.push(group);
            (self.groups.len() - 1) as u16
        });
        self.last_group = Some(((slot, class), group));
        Some(group)
    }

    /// Has each partition that may lose items rank its own. A long item is shown once, however many parts it has here.
    pub fn rank(&self, columns: &mut Columns, candidates: &mut [Candidate<'p>]) {
        let chunked = candidates
            .iter()
            .any(|candidate| candidate.item.is_chunked());
        if chunked {
            candidates.sort_unstable_by_key(|candidate| {
                (candidate.group, candidate.item.record().position())
            });
        } else if self.groups.len() > 1 {
            candidates.sort_by_key(|candidate| candidate.group);
        }
        for run in candidates.chunk_by_mut(|a, b| a.group == b.group) {
            let group = &self.groups[usize::from(run[0].group)];
            if group.may_lose() && !chunked {
                columns.rank(group, run);
            } else if group.may_lose() {
                let mut distinct: Vec<_> = run
                    .chunk_by(|a, b| same_item(a.item, b.item))
                    .map(|parts| parts[0])
                    .collect();
                columns.rank(group, &mut distinct);
                for (parts, ranked) in run
                    .chunk_by_mut(|a, b| same_item(a.item, b.item))
                    .zip(distinct)
                {
                    parts.iter_mut().for_each(|part| {
                        (part.rank, part.ranked_by) = (ranked.rank, ranked.ranked_by)
                    });
                }
            }
        }
    }

    /// Sorts by partition and rank, then interleaves the partitions so that each gives up its excess at the same pace.
    /// Returns the indexes of the candidates that may be evicted, first to go first.
    pub fn order(&self, candidates: &mut Vec<Candidate>) -> Vec<u32> {
        // Whole numbers sort several times faster than candidates do. Bits: group 16, rank 64, age 26, index 22.
        let key = |(index, candidate): (usize, &Candidate)| {
            let bits = candidate.rank.to_bits();
            let rank = if bits >> 63 == 0 {
                bits | 1 << 63
            } else {
                !bits
            };
            let idle = self.groups[usize::from(candidate.group)]
                .tick
                .saturating_sub(candidate.last_access);
            let recency = !(idle as f32).to_bits() >> 5 & 0x3ff_ffff;
            u128::from(candidate.group) << 112
                | u128::from(rank) << 48
                | u128::from(recency) << 22
                | index as u128
        };
        let mut keys: Vec<u128> = candidates.iter().enumerate().map(key).collect();
        keys.sort_unstable();
        *candidates = keys
            .into_iter()
            .map(|key| candidates[key as usize & 0x3f_ffff])
            .collect();
        let (mut indexes, mut start, mut losers) = (Vec::with_capacity(candidates.len()), 0, 0);
        for run in candidates.chunk_by_mut(|a, b| a.group == b.group) {
            let group = &self.groups[usize::from(run[0].group)];
            if group.may_lose() {
                let total: f32 = run.iter().map(|candidate| candidate.weight as f32).sum();
                let (pace, mut below) = (
                    group.bytes as f32 / (group.bytes - group.keep) as f32 / total.max(1.0),
                    0.0,
                );
                for candidate in run.iter_mut() {
                    candidate.doom = (below + candidate.weight as f32 / 2.0) * pace;
                    below += candidate.weight as f32;
                }
                indexes.extend(start..start + run.len() as u32);
                losers += 1;
            }
            start += run.len() as u32;
        }
        if losers > 1 {
            indexes.sort_by(|&a, &b| {
                candidates[a as usize]
                    .doom
                    .total_cmp(&candidates[b as usize].doom)
            });
        }
        indexes
    }
}

fn same_item(a: Item, b: Item) -> bool {
    a.record().position() == b.record().position()
}
