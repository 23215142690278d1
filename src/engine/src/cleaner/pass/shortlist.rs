//! The segments that one pass considers: reading their items, and having those ranked.
//!
//! Reading has one side effect. An item that turns out to have expired or been flushed is dropped
//! there and then, and does not become a candidate. Ranking has another: an item that its policy
//! releases is removed.

use hashbrown::HashMap;
use tenure_store::{Density, Item, Pin, SegmentId};

use super::order::Order;
use super::task::{Group, Task};
use crate::cache::PartitionView;
use crate::cleaner::candidate::{Candidate, PartitionId};
use crate::cleaner::columns::Columns;
use crate::cleaner::context::Context;

/// With fewer live samples than this in a segment, all its records are taken instead.
const LEAST_SAMPLES_PER_SEGMENT: usize = 2;
/// A sample is too thin to go by if it has fewer items than this, and fewer than one a segment.
const LEAST_SAMPLES_PER_PASS: usize = 24;
/// First sizes of the lists of candidates, which grow if they have to.
const EXPECTED_SAMPLES_PER_SEGMENT: usize = 16;
const EXPECTED_ITEMS_IN_VICTIMS: usize = 512;

pub struct Shortlist<'a, 'p> {
    pub context: &'a Context<'p>,
    pub task: &'a Task<'a>,
    /// Victims, and the segments of candidates, are indexes into this.
    pub segments: Vec<SegmentId>,
    /// The partitions that have been met so far.
    pub groups: Vec<Group<'p>>,
    /// Indexes into `groups`.
    group_numbers: HashMap<PartitionId, u16>,
    /// The last entry that was looked up there. Neighbouring items are mostly of one partition.
    last_group: Option<(PartitionId, u16)>,
}

impl<'a, 'p> Shortlist<'a, 'p> {
    pub fn new(context: &'a Context<'p>, task: &'a Task<'a>, segments: Vec<SegmentId>) -> Self {
        debug_assert!(segments.len() <= usize::from(u8::MAX));
        Self {
            context,
            task,
            segments,
            groups: Vec::new(),
            group_numbers: HashMap::new(),
            last_group: None,
        }
    }

    /// Every segment, as victims.
    pub fn all_segments(&self) -> Vec<usize> {
        (0..self.segments.len()).collect()
    }

    #[inline]
    pub fn group_of(&self, candidate: &Candidate) -> &Group<'p> {
        &self.groups[usize::from(candidate.group)]
    }

    /// Ranks a few items of each segment. `None` if the pass is
    /// thorough, or if too few of them may be evicted to go by.
    pub fn rank_sample(&mut self, columns: &mut Columns, density: Density) -> Option<Order<'p>> {
        if self.task.is_thorough {
            return None;
        }
        let mut samples = self.sample(density);
        if samples.len() < LEAST_SAMPLES_PER_PASS.min(self.segments.len()) {
            return None;
        }
        self.rank(columns, &mut samples);
        Some(self.order_of(&samples))
    }

    /// Ranks every item of the victims. The samples of the other segments stay in the order, where
    /// they show how the victims' items compare with the rest of the lane.
    pub fn rank_in_full(
        &mut self,
        columns: &mut Columns,
        victims: &[usize],
        sample: Option<Order<'p>>,
    ) -> Order<'p> {
        let mut in_victims = Vec::with_capacity(EXPECTED_ITEMS_IN_VICTIMS);
        for &victim in victims {
            self.add_whole_segment(&mut in_victims, victim);
        }
        self.rank(columns, &mut in_victims);

        let Some(sample) = sample else {
            return self.order_of(&in_victims);
        };
        let mut candidates = sample.into_candidates();
        candidates.retain(|candidate| !candidate.is_in(victims));
        candidates.append(&mut in_victims);
        self.order_of(&candidates)
    }

    fn order_of(&self, ranked: &[Candidate<'p>]) -> Order<'p> {
        Order::new(&self.groups, ranked, self.context.yield_point)
    }

    /// A sample of each segment, as far as it may be evicted.
    fn sample(&mut self, density: Density) -> Vec<Candidate<'p>> {
        let pin = self.context.pin;
        for &id in &self.segments {
            pin.prefetch_sample(id, density);
        }
        let mut candidates = Vec::with_capacity(self.segments.len() * EXPECTED_SAMPLES_PER_SEGMENT);
        for segment in 0..self.segments.len() {
            let sample = pin.sample(self.segments[segment], density);
            if sample.len() < LEAST_SAMPLES_PER_SEGMENT {
                self.add_whole_segment(&mut candidates, segment);
                continue;
            }
            for &(item, weight) in &sample {
                self.add(&mut candidates, item, segment, weight as usize);
            }
        }
        candidates.retain(|candidate| self.group_of(candidate).has_excess());
        candidates
    }

    #[inline]
    fn add_whole_segment(&mut self, candidates: &mut Vec<Candidate<'p>>, segment: usize) {
        let pin = self.context.pin;
        for (number, record) in pin.records(self.segments[segment]).enumerate() {
            self.context.yield_point.offer_at(number);
            // A chunk stands for the item that it is a part of.
            if let Some(item) = pin.item_of(record) {
                self.add(candidates, item, segment, record.size());
            }
        }
    }

    #[inline]
    fn add(
        &mut self,
        candidates: &mut Vec<Candidate<'p>>,
        item: Item<'p>,
        segment: usize,
        weight: usize,
    ) {
        let segment = segment as u8;
        let weight = weight as u32;

        // A long item can come several times in a row.
        if let Some(last) = candidates.last_mut()
            && last.segment == segment
            && last.position() == item.record().position()
        {
            last.weight += weight;
            return;
        }
        if self.context.drop_if_invalid(item) {
            return;
        }
        let Some(group) = self.group_number(item) else {
            return;
        };
        let hash = self.context.pin.key_of(item).hash();
        let tick = self.groups[usize::from(group)].view.tick;
        candidates.push(Candidate {
            group,
            segment,
            ..Candidate::new(item, hash, tick, weight)
        });
    }

    /// Adds the item's partition to `groups` if it is new. `None` if its tenant is unknown.
    #[inline]
    fn group_number(&mut self, item: Item) -> Option<u16> {
        let slot = item.owner();
        let class = item.class();
        let partition = (slot, class);
        if let Some((last_partition, number)) = self.last_group
            && last_partition == partition
        {
            return Some(number);
        }
        let context = self.context;
        let member = context.directory.owner(slot)?;
        let number = *self.group_numbers.entry(partition).or_insert_with(|| {
            self.groups.push(Group {
                view: context.view(member, class),
                keep: (self.task.keep)(member, class),
            });
            (self.groups.len() - 1) as u16
        });
        self.last_group = Some((partition, number));
        Some(number)
    }

    /// Has the policy of each partition that may lose items rank its own.
    fn rank(&self, columns: &mut Columns, candidates: &mut [Candidate<'p>]) {
        let pin = self.context.pin;
        let has_long_items = candidates
            .iter()
            .any(|candidate| candidate.item.is_chunked());
        if has_long_items {
            candidates.sort_unstable_by_key(|candidate| (candidate.group, candidate.position()));
        } else if self.groups.len() > 1 {
            candidates.sort_by_key(|candidate| candidate.group);
        }
        for of_group in candidates.chunk_by_mut(|a, b| a.group == b.group) {
            let group = self.group_of(&of_group[0]);
            if !group.has_excess() {
                continue;
            }
            if has_long_items {
                rank_each_item_once(pin, columns, &group.view, of_group);
            } else {
                columns.rank_and_release(pin, &group.view, of_group);
            }
            self.context.yield_point.offer();
        }
    }
}

/// Shows a long item to the policy once, and gives its rank to all its parts. Those must be next to
/// each other.
fn rank_each_item_once<'p>(
    pin: &'p Pin<'p>,
    columns: &mut Columns,
    group: &PartitionView,
    candidates: &mut [Candidate<'p>],
) {
    debug_assert!(candidates.is_sorted_by_key(Candidate::position));
    let same_item = |a: &Candidate, b: &Candidate| a.position() == b.position();
    let mut distinct: Vec<_> = candidates
        .chunk_by(same_item)
        .map(|parts| parts[0])
        .collect();
    columns.rank_and_release(pin, group, &mut distinct);
    for (parts, ranked) in candidates.chunk_by_mut(same_item).zip(distinct) {
        for part in parts {
            *part = Candidate {
                weight: part.weight,
                segment: part.segment,
                ..ranked
            };
        }
    }
}
