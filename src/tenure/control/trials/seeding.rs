//! Starts a trial's miniatures with what the tenant holds. Otherwise they would first have to fill, which on modest
//! traffic takes hours.

use tenure_engine::cache::{Member, Request};

use crate::server::Shared;
use crate::trial::Trial;

pub struct Seeding {
    threshold: u64,
    /// Of the index.
    next_slice: usize,
    /// Once all slices have been read, the least recently used is last.
    items: Vec<Request>,
}

impl Seeding {
    /// For the keys that a feed with this threshold gets.
    pub fn new(threshold: u64) -> Self {
        Self {
            threshold,
            next_slice: 0,
            items: Vec::new(),
        }
    }

    /// Reads one slice, or seeds one item. Says whether there is more to do.
    pub fn step(&mut self, shared: &Shared, member: &Member, trial: &mut Trial) -> bool {
        let cache = &shared.cache;
        if self.next_slice < cache.store.slices() {
            self.items.extend(cache.sample_of_slice(
                member,
                self.next_slice,
                self.threshold,
                shared.now(),
            ));
            self.next_slice += 1;
            if self.next_slice == cache.store.slices() {
                self.items
                    .sort_by_key(|item| std::cmp::Reverse(item.access.tick));
            }
        } else if let Some(mut item) = self.items.pop() {
            item.access.at = shared.now();
            trial.seed(item);
        } else {
            trial.end_seeding();
            return false;
        }
        true
    }
}
