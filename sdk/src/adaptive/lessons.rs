//! All that is learned from the intervals of the tracked keys.

use crate::Family;

use super::clock::Clock;
use super::fair_time::FairTimes;
use super::key::Key;
use super::life_table::Ending;
use super::model::{Model, ReuseInterval};

#[derive(Default)]
pub struct Lessons {
    pub model: Model,
    pub clock: Clock,
    pub fair_times: FairTimes,
    /// How long an item lasts on flash, if there is any.
    pub lap_ticks: Option<u64>,
    /// By slot, the family that they are about.
    families: [Family; Family::SLOTS],
}

impl Lessons {
    /// The family's slot. If another has had it, what was learned of that one is forgotten.
    #[inline]
    pub fn slot_of(&mut self, family: Family) -> usize {
        let slot = family.slot();
        if self.families[slot] != family {
            self.families[slot] = family;
            self.model.forget(slot);
            self.fair_times.forget(slot);
        }
        slot
    }

    /// Counts a key's interval, which has ended at the tick `now`.
    pub fn end_interval(&mut self, key: &Key, ending: Ending, now: u64) {
        let since = key.since(now);
        let interval = ReuseInterval {
            family: key.kind.family(),
            class: key.past.class(),
            age: self.clock.between(since, now),
        };
        self.model.count(interval, ending);
        if matches!(ending, Ending::Read) {
            self.clock.count_read(interval.family, since, now);
        }
        if key.has_new_value() {
            let fair_time = self.fair_times.of(key.origin());
            match ending {
                Ending::Read => fair_time.count_read(key.kind, since),
                Ending::Gone => fair_time.count_unread(key.kind),
                Ending::Unseen | Ending::NotYet => {}
            }
        }
    }

    /// Brings everything up to date with the intervals that are open at `now`, the tick of this batch.
    pub fn review<'k>(&mut self, keys: impl Iterator<Item = &'k mut Key>, count: usize, now: u64) {
        self.clock.choose();
        let open_intervals = keys.map(|key| {
            let since = key.since(now);
            let fair_time = self.fair_times.of(key.origin());
            if key.has_new_value() && fair_time.is_over(since) {
                fair_time.count_unread(key.kind);
                key.set_new_value(false);
            }
            ReuseInterval {
                family: key.kind.family(),
                class: key.past.class(),
                age: self.clock.since(since, now),
            }
        });
        self.model.learn(open_intervals, count, self.lap_ticks);
    }
}
