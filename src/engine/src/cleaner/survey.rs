//! Shows the arbiter what each partition holds, in the order in which its policy would evict it.
//!
//! The policy ranks a sample of real items, as it does in an eviction pass, and may release them or
//! update their state words. It cannot tell the difference, and has nothing more to implement. For
//! a tenant that is too small to be worth starting its policy, the order is LRU's.

use hashbrown::HashMap;
use tenure_store::{Density, Pin, Reader};

use super::candidate::{Candidate, PartitionId, merge_repeats};
use super::columns::Columns;
use crate::cache::NeverYield;
use crate::cache::PartitionView;
use crate::cache::{Cache, Directory, LogSample, Member};
use crate::locality::Resident;
use crate::time::Now;

/// Few, so that a policy that never has to evict does not grow its buffers for a survey.
const BATCH_ROWS: usize = 64;

/// For each partition that the sample met, its items from the last to be evicted to the first.
pub type Survey = HashMap<PartitionId, Vec<Resident>>;

pub struct Surveyor {
    reader: Reader,
    columns: Columns,
    /// Each survey starts at another segment, so that over time all are seen.
    surveys: usize,
}

impl Surveyor {
    pub fn new(cache: &Cache) -> Self {
        Self {
            reader: Reader::new(cache.store.clone()),
            columns: Columns::default(),
            surveys: 0,
        }
    }

    /// Looks at about five items in each of up to `segments` segments.
    pub fn survey(
        &mut self,
        cache: &Cache,
        directory: &Directory,
        segments: usize,
        now: Now,
    ) -> Survey {
        self.surveys += 1;
        // The cleaner would not get at the items of an open segment, however cheap they were.
        let lanes = LogSample::of_log(&cache.store, segments, self.surveys, Density::Sparse)
            .sealed_by_lane();

        // A partition lies in one lane. A pin for each lane keeps every pin short.
        let mut survey = Survey::new();
        for of_lane in &lanes {
            let pin = self.reader.pin();
            let mut sample = Sample {
                cache,
                directory,
                now,
                partitions: Vec::new(),
                numbers: HashMap::new(),
            };
            sample.gather(&pin, of_lane);
            for (group, mut candidates) in sample.partitions {
                merge_repeats(&mut candidates);
                put_in_order(&pin, &mut self.columns, &group, &mut candidates);
                let partition = (group.member.tenant.slot, group.class);
                let earlier = survey.insert(partition, residents(&group, &candidates));
                debug_assert!(earlier.is_none(), "a partition lies in one lane");
            }
        }
        survey
    }
}

/// The sampled items of one lane.
struct Sample<'p> {
    cache: &'p Cache,
    directory: &'p Directory,
    now: Now,
    partitions: Vec<(PartitionView<'p>, Vec<Candidate<'p>>)>,
    /// Indexes into `partitions`.
    numbers: HashMap<PartitionId, usize>,
}

impl<'p> Sample<'p> {
    fn gather(&mut self, pin: &'p Pin<'p>, sample: &LogSample) {
        for (item, weight) in sample.items(pin) {
            if let Some(member) = self.directory.owner(item.owner())
                && member.tenant.is_valid(item, self.now.second())
            {
                let (group, candidates) = self.partition(member, item.class());
                let hash = pin.key_of(item).hash();
                candidates.push(Candidate::new(
                    item,
                    hash,
                    group.tick,
                    (weight as u32).max(1),
                ));
            }
        }
    }

    /// Adds the partition if it is new.
    fn partition(
        &mut self,
        member: &'p Member,
        class: u8,
    ) -> &mut (PartitionView<'p>, Vec<Candidate<'p>>) {
        let number = *self
            .numbers
            .entry((member.tenant.slot, class))
            .or_insert_with(|| {
                let mut group = PartitionView::new(
                    self.cache,
                    self.directory,
                    member,
                    class,
                    self.now,
                    &NeverYield,
                );
                group.batch_rows = BATCH_ROWS;
                self.partitions.push((group, Vec::new()));
                self.partitions.len() - 1
            });
        &mut self.partitions[number]
    }
}

/// The last to be evicted comes first. Without a policy all ranks tie, which gives LRU's order.
fn put_in_order<'p>(
    pin: &'p Pin<'p>,
    columns: &mut Columns,
    group: &PartitionView,
    candidates: &mut [Candidate<'p>],
) {
    if group.cache.is_worth_a_policy(&group.member.tenant) {
        columns.rank_and_release(pin, group, candidates);
    }
    candidates.sort_by(|a, b| b.eviction_order(a));
}

/// The candidates as the arbiter sees them, with weights that add up to the whole partition.
fn residents(group: &PartitionView, candidates: &[Candidate]) -> Vec<Resident> {
    let tenant = &group.member.tenant;
    let sampled_bytes: f64 = candidates
        .iter()
        .map(|candidate| f64::from(candidate.weight))
        .sum();
    let timeline = tenant.timeline();
    let resident = |candidate: &Candidate| {
        let item = candidate.item;
        let last_access = timeline.moment_of(candidate.last_access, group.tick, group.now);
        Resident {
            weight: f64::from(candidate.weight) / sampled_bytes * group.bytes as f64,
            age_micros: group.now.since(last_access).as_micros() as u64,
            reads: item.reads(),
            size: group.cache.expected_charge(group.member, item) as u32,
            cost: tenant.costs.or_mean(item.cost()),
        }
    };
    candidates.iter().map(resident).collect()
}
