//! A tenant's families over time, and what is known of each one's traffic.
//!
//! Each sample gives slightly different patterns, and a policy has to learn each family anew. So a
//! family that has been found stays, even through a pause in its traffic, until one of these:
//!
//! - Several samples in a row have plenty of its keys, and yet give other patterns for them. Or
//!   they have so many patterns that its own was likely chance.
//! - It turns out to be one case of a wider pattern.
//! - None of its keys has been seen for an hour.
//! - All slots are taken, and a much larger family needs its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::learner::{Findings, find_patterns};
use super::pattern::Pattern;
use super::request_samples::RequestSamples;
use super::table::{Family, Table};
use super::traffic::Traffic;
use crate::time::Now;

/// A sample speaks against a family if it has this many times the keys that a pattern needs.
const PLENTY_OF_SUPPORT: usize = 3;
const SAMPLES_AGAINST_TO_DROP: u8 = 3;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);
/// A new family takes the slot of one with less than its share of the keys, divided by this.
const TAKEOVER_FACTOR: f64 = 2.0;
/// Each sample moves a family's share of the keys this far toward its own.
const SHARE_SMOOTHING: f64 = 0.25;
/// A request counts toward "recent" figures for about this long.
const RECENT_SECONDS: f64 = 30.0;
/// What a family takes on the heap: its two copies of a usual pattern, and its latest writes.
const HEAP_BYTES_PER_FAMILY: usize = 512;

/// One family, or the last that had its slot.
pub(super) struct Entry {
    pub family: Family,
    /// `None` for `Family::OTHER`, for an empty entry, and where keys are labelled.
    pub pattern: Option<Pattern>,
    pub traffic: Traffic,
    share_of_keys: f64,
    samples_against: u8,
    last_seen: Now,
}

impl Entry {
    fn empty(family: Family) -> Self {
        Self {
            family,
            pattern: None,
            traffic: Traffic::default(),
            share_of_keys: 0.0,
            samples_against: 0,
            last_seen: Now::default(),
        }
    }
}

pub struct Roster {
    /// By slot, as far as slots have been used.
    pub(super) entries: Vec<Entry>,
    table: Arc<Table>,
    /// The time that the recent figures cover, faded as they are, and when they were last counted.
    pub(super) recent_seconds: f64,
    counted_at: Now,
}

impl Roster {
    pub fn new(table: Table, now: Now) -> Self {
        Self {
            entries: vec![Entry::empty(Family::OTHER)],
            table: Arc::new(table),
            recent_seconds: 0.0,
            counted_at: now,
        }
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.len() * (size_of::<Entry>() + HEAP_BYTES_PER_FAMILY)
    }

    /// Counts the requests since the last call toward their families.
    pub fn count(&mut self, request_samples: &RequestSamples, now: Now) {
        let seconds = now.since(self.counted_at).as_secs_f64();
        self.counted_at = now;
        let kept = (-seconds / RECENT_SECONDS).exp();
        self.recent_seconds = self.recent_seconds * kept + seconds;
        for entry in &mut self.entries {
            entry.traffic.fade(kept);
        }
        for (key, request_sample, weight) in request_samples.iter() {
            let family = self.table.family_of(key);
            let entry = self.entry(family.slot());
            entry.traffic.count(request_sample, weight);
            entry.last_seen = now;
        }
    }

    fn entry(&mut self, slot: usize) -> &mut Entry {
        while self.entries.len() <= slot {
            self.entries
                .push(Entry::empty(Family(self.entries.len() as u8)));
        }
        &mut self.entries[slot]
    }

    /// Brings the families up to date with a sample of keys, and says whether they have changed.
    pub fn learn(&mut self, mut keys: Vec<&[u8]>, now: Now) -> bool {
        keys.sort_unstable();
        keys.dedup();
        if keys.is_empty() || matches!(*self.table, Table::Labels) {
            return false;
        }
        let found = find_patterns(&keys);
        let any_left = self.review(&keys, &found, now);
        let any_joined = self.admit(found.patterns, keys.len(), now);
        if !any_left && !any_joined {
            return false;
        }
        let families = self.entries.iter().filter_map(|entry| {
            let pattern = entry.pattern.clone()?;
            Some((pattern, entry.family))
        });
        self.table = Arc::new(Table::new(families));
        true
    }

    /// Drops the families that should go, and says whether there were any.
    fn review(&mut self, keys: &[&[u8]], found: &Findings, now: Now) -> bool {
        let mut keys_by_slot = [0; Family::SLOTS];
        for key in keys {
            keys_by_slot[self.table.family_of(key).slot()] += 1;
        }
        let plenty = PLENTY_OF_SUPPORT * found.support;
        let mut leaving = Vec::new();
        for (entry, own_keys) in self.entries.iter_mut().zip(keys_by_slot) {
            let Some(pattern) = &entry.pattern else {
                continue;
            };
            let share = own_keys as f64 / keys.len() as f64;
            entry.share_of_keys += (share - entry.share_of_keys) * SHARE_SMOOTHING;
            if own_keys > 0 {
                entry.last_seen = now;
            }
            if found.patterns.contains_key(pattern) {
                entry.samples_against = 0;
                continue;
            }
            entry.samples_against += u8::from(own_keys >= plenty || found.is_shattered);
            if entry.samples_against >= SAMPLES_AGAINST_TO_DROP
                || found
                    .patterns
                    .keys()
                    .any(|wider| pattern.is_instance_of(wider))
                || now.since(entry.last_seen) > FORGOTTEN_AFTER
            {
                leaving.push(entry.family.slot());
            }
        }
        for &slot in &leaving {
            self.vacate(slot);
        }
        !leaving.is_empty()
    }

    fn vacate(&mut self, slot: usize) {
        let next = Entry::empty(self.entries[slot].family.successor());
        let gone = std::mem::replace(&mut self.entries[slot], next);
        self.entries[Family::OTHER.slot()]
            .traffic
            .absorb(&gone.traffic);
    }

    /// Enters the patterns that are new, largest first, and says whether any got an entry.
    fn admit(&mut self, found: BTreeMap<Pattern, usize>, sample_keys: usize, now: Now) -> bool {
        let mut newcomers: Vec<_> = found.into_iter().collect();
        newcomers.retain(|(pattern, _)| self.is_new(pattern));
        newcomers.sort_by_key(|&(_, keys)| std::cmp::Reverse(keys));
        let mut any_joined = false;
        for (pattern, keys) in newcomers {
            let share = keys as f64 / sample_keys as f64;
            let Some(slot) = self.make_room(share) else {
                break;
            };
            let entry = self.entry(slot);
            entry.pattern = Some(pattern);
            entry.share_of_keys = share;
            entry.last_seen = now;
            any_joined = true;
        }
        any_joined
    }

    /// A digit that has been seen to vary does not become a version because one value is left.
    fn is_new(&self, pattern: &Pattern) -> bool {
        let mut seated = self
            .entries
            .iter()
            .filter_map(|entry| entry.pattern.as_ref());
        !seated.any(|old| old == pattern || (pattern.has_digit() && pattern.is_instance_of(old)))
    }

    /// An empty slot for a family with this share of the keys.
    fn make_room(&mut self, share: f64) -> Option<usize> {
        let slots = Family::OTHER.slot() + 1..Family::SLOTS;
        let is_empty = |&slot: &usize| {
            self.entries
                .get(slot)
                .is_none_or(|entry| entry.pattern.is_none())
        };
        if let Some(slot) = slots.clone().find(is_empty) {
            return Some(slot);
        }
        let share_of = |slot: usize| self.entries[slot].share_of_keys;
        let smallest = slots.min_by(|&a, &b| share_of(a).total_cmp(&share_of(b)))?;
        if share_of(smallest) * TAKEOVER_FACTOR > share {
            return None;
        }
        self.vacate(smallest);
        Some(smallest)
    }
}
