//! What has been learned of each class in each key family.
//!
//! [`Model::count`] counts each interval that ends. [`Model::learn`] now and then turns the counts into
//! chances (`life_table`) and those into worths (`worth`), so that ranking an item is only a
//! look-up.
//!
//! Many classes have few intervals. So a class leans on its read group, that group on its family, the
//! family on all keys, and all keys on a fixed guess.

use super::class::{BUCKETS, CLASSES, GAP_BANDS};
use super::life_table::{Chance, Ending, LifeTable};
use super::worth::{Prospect, Worth, prospect_at, worth_by_age};

/// Counts halve once this many intervals have ended for each tracked key, so that the model follows a
/// workload that changes.
const HALF_LIFE_INTERVALS_PER_KEY: f32 = 8.0;
/// With fewer tracked keys than this, counts fade no faster.
const LEAST_KEYS_FOR_HALF_LIFE: usize = 256;
/// However long it has been since the model last learned, this share of its counts is kept.
const LEAST_KEPT: f32 = 0.5;

/// Learning visits every tracked key, so it waits until one interval has ended for this many of them.
const KEYS_PER_INTERVAL_BEFORE_LEARNING: usize = 8;
/// It also visits every class, so it waits for this many intervals in any case.
const LEAST_INTERVALS_BEFORE_LEARNING: usize = 256;

/// The time from one access of a key until the next, or until now.
#[derive(Clone, Copy)]
pub struct ReuseInterval {
    /// The slot of the key's family.
    pub family: usize,
    pub class: usize,
    /// By the policy's clock.
    pub age: u64,
}

#[derive(Default)]
pub struct Model {
    /// By slot.
    families: Vec<FamilyModel>,
    /// For all keys together. It stands in for a family that has not been learned yet.
    overall_worth: Vec<Worth>,
    ended_since_learning: usize,
}

#[derive(Default)]
struct FamilyModel {
    /// By class. Empty until an interval has been counted.
    tables: Vec<LifeTable>,
    /// By class and then by age bucket. Empty for a class that has not been seen.
    class_worth: Vec<Vec<Worth>>,
    /// By read group and then by age bucket. It stands in for such a class.
    group_worth: Vec<Vec<Worth>>,
}

impl Model {
    #[inline]
    pub fn count(&mut self, interval: ReuseInterval, ending: Ending) {
        self.table_of(interval).count(interval.age, ending);
        self.ended_since_learning += 1;
    }

    #[inline]
    fn table_of(&mut self, interval: ReuseInterval) -> &mut LifeTable {
        if self.families.len() <= interval.family {
            self.families
                .resize_with(interval.family + 1, FamilyModel::default);
        }
        let tables = &mut self.families[interval.family].tables;
        tables.resize_with(CLASSES, LifeTable::default);
        &mut tables[interval.class]
    }

    /// Call when another family has taken this slot.
    pub fn forget(&mut self, family: usize) {
        if let Some(model) = self.families.get_mut(family) {
            *model = FamilyModel::default();
        }
    }

    /// Whether enough intervals have ended that it is time to [`learn`](Self::learn).
    #[inline]
    pub fn is_stale(&self, tracked_keys: usize) -> bool {
        let enough = tracked_keys / KEYS_PER_INTERVAL_BEFORE_LEARNING;
        self.ended_since_learning > enough.max(LEAST_INTERVALS_BEFORE_LEARNING)
    }

    /// For an item that is this far into its interval.
    #[inline]
    pub fn prospect(&self, interval: ReuseInterval) -> Prospect {
        let family = self.families.get(interval.family);
        let row = family.and_then(|family| family.worth_of(interval.class));
        prospect_at(row.unwrap_or(&self.overall_worth), interval.age)
    }

    /// Works out every class's worth anew.
    pub fn learn(
        &mut self,
        open_intervals: impl Iterator<Item = ReuseInterval>,
        tracked_keys: usize,
        lap_ticks: Option<u64>,
    ) {
        // Without the intervals that are still open, short intervals would seem commoner than they are.
        for interval in open_intervals {
            self.table_of(interval).count(interval.age, Ending::NotYet);
        }
        let all = pool(self.families.iter().flat_map(|family| &family.tables));
        let buckets = (all.buckets() + 1).min(BUCKETS);
        let of_all = all.chances(&vec![Chance::GUESS; buckets]);
        self.overall_worth = worth_by_age(&of_all, lap_ticks);

        let ended = std::mem::take(&mut self.ended_since_learning) as f32;
        let half_life =
            HALF_LIFE_INTERVALS_PER_KEY * tracked_keys.max(LEAST_KEYS_FOR_HALF_LIFE) as f32;
        let kept = (-ended / half_life).exp2().max(LEAST_KEPT);
        for family in &mut self.families {
            family.learn(&of_all, lap_ticks);
            for table in &mut family.tables {
                table.fade(kept);
            }
        }
    }
}

impl FamilyModel {
    /// By age bucket. `None` until the family has been learned.
    #[inline]
    fn worth_of(&self, class: usize) -> Option<&[Worth]> {
        let row = self.class_worth.get(class)?;
        if row.is_empty() {
            return Some(&self.group_worth[class / GAP_BANDS]);
        }
        Some(row)
    }

    fn learn(&mut self, of_all: &[Chance], lap_ticks: Option<u64>) {
        let of_family = pool(&self.tables).chances(of_all);
        self.class_worth.clear();
        // Growing in steps would leave holes in the heap, which a small tenant pays for.
        self.class_worth.reserve_exact(self.tables.len());
        self.group_worth.clear();
        for group in self.tables.chunks(GAP_BANDS) {
            let of_group = pool(group).chances(&of_family);
            self.class_worth.extend(group.iter().map(|class| {
                if class.buckets() == 0 {
                    Vec::new()
                } else {
                    worth_by_age(&class.chances(&of_group), lap_ticks)
                }
            }));
            self.group_worth.push(worth_by_age(&of_group, lap_ticks));
        }
    }
}

fn pool<'t>(tables: impl IntoIterator<Item = &'t LifeTable>) -> LifeTable {
    let mut pooled = LifeTable::default();
    for table in tables {
        pooled.add(table);
    }
    pooled
}
