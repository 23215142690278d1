//! Shows the arbiter what each partition holds, in the order in which its policy would evict it.
//!
//! The policy ranks a sample of real items, just as it does in an eviction pass. It cannot tell
//! the difference, and has nothing more to implement.

use hashbrown::HashMap;

use super::ranking::{Candidate, Columns, Group};
use crate::cache::{Cache, Directory, Member};
use crate::locality::Resident;
use crate::storage::{Pin, Reader, SegmentId};
use crate::time::Now;

/// Few, so that a policy that never has to evict does not grow its buffers for a survey.
const BATCH_ROWS: usize = 64;

/// A tenant's slot and a class.
pub type PartitionId = (u16, u8);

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
        let touched = cache.store.touched_segments();
        let stride = touched.div_ceil(segments).max(1);
        let mut chosen: Vec<_> = (self.surveys % stride..touched)
            .step_by(stride)
            .map(|index| cache.store.segment(index))
            // The cleaner would not get at the items of an open segment, however cheap they were.
            .filter(|segment| segment.sealed)
            .map(|segment| (segment.lane, segment.id))
            .collect();
        chosen.sort_by_key(|&(lane, _)| lane);

        // A partition lies in one lane. A pin for each lane keeps every pin short.
        let mut survey = Survey::new();
        for lane in chosen.chunk_by(|a, b| a.0 == b.0) {
            let pin = self.reader.pin();
            let ids: Vec<SegmentId> = lane.iter().map(|&(_, id)| id).collect();
            let mut sample = Sample {
                cache,
                directory,
                now,
                partitions: Vec::new(),
                numbers: HashMap::new(),
            };
            sample.gather(&pin, &ids);
            for (group, mut candidates) in sample.partitions {
                put_in_order(&mut self.columns, &group, &mut candidates);
                survey.insert(
                    (group.member.tenant.slot, group.class),
                    residents(&group, &candidates),
                );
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
    partitions: Vec<(Group<'p>, Vec<Candidate<'p>>)>,
    /// Indexes into `partitions`.
    numbers: HashMap<PartitionId, usize>,
}

impl<'p> Sample<'p> {
    fn gather(&mut self, pin: &'p Pin<'p>, segments: &[SegmentId]) {
        const SEGMENTS_AHEAD: usize = 2;
        let mut records = Vec::new();
        for (number, &id) in segments.iter().enumerate() {
            if let Some(&ahead) = segments.get(number + SEGMENTS_AHEAD) {
                pin.prefetch_sample(ahead, true);
            }
            records.clear();
            records.extend(pin.sample(id, true));
            let weight = self.cache.store.segment(id.index).live_bytes / records.len().max(1);
            for item in records.iter().filter_map(|&record| pin.item_of(record)) {
                let Some(member) = self.directory.owner(item.owner()) else {
                    continue;
                };
                if member.tenant.is_live(item, self.now.second()) {
                    let (group, candidates) = self.partition(member, item.class());
                    candidates.push(Candidate::new(
                        item,
                        pin.key_of(item).hash(),
                        group.tick,
                        weight.max(1) as u32,
                    ));
                }
            }
        }
    }

    fn partition(&mut self, member: &'p Member, class: u8) -> &mut (Group<'p>, Vec<Candidate<'p>>) {
        let number = *self
            .numbers
            .entry((member.tenant.slot, class))
            .or_insert_with(|| {
                let mut group = Group::new(self.cache, self.directory, member, class, self.now);
                group.batch_rows = BATCH_ROWS;
                self.partitions.push((group, Vec::new()));
                self.partitions.len() - 1
            });
        &mut self.partitions[number]
    }
}

/// Leaves each item once, and the last to be evicted first.
fn put_in_order(columns: &mut Columns, group: &Group, candidates: &mut Vec<Candidate>) {
    // A long item can lie under several marks.
    candidates.sort_unstable_by_key(|candidate| candidate.item.record().position());
    candidates.dedup_by(|repeat, kept| {
        let is_repeat = repeat.item.record().position() == kept.item.record().position();
        if is_repeat {
            kept.weight = kept.weight.saturating_add(repeat.weight);
        }
        is_repeat
    });
    if group.cache.is_worth_a_policy(&group.member.tenant) {
        columns.rank(group, candidates);
    }
    candidates.sort_by(|a, b| {
        b.rank
            .total_cmp(&a.rank)
            .then(b.last_access.cmp(&a.last_access))
    });
}

fn residents(group: &Group, candidates: &[Candidate]) -> Vec<Resident> {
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
            size: group.cache.charge(item.log_bytes()) as u32,
            cost: tenant.costs.or_mean(item.cost()),
        }
    };
    candidates.iter().map(resident).collect()
}
