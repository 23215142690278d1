//! W-TinyLFU (Einziger, Friedman and Manes, ACM ToS 2017).
//!
//! In the published policy a new item enters a small LRU *window*. When it falls out of that, it
//! may enter the *main* cache only if it has been used more often than the item that it would push
//! out. A sketch counts the uses of all keys. The main cache is a segmented LRU: an item is on
//! *probation* until it is read there, and then *protected*.
//!
//! Here that runs on the sampled keys alone (`miniature`). It shows how long the window is, how many
//! uses it takes to enter the main cache, and how long protection lasts. An item's state word says
//! which way it went when it was first seen outside the window.

mod miniature;

use tenure_sdk::{Access, Inputs, Item, Params, Partition, Policy, Sketch, export_policy};

use miniature::Miniature;

/// Counts are halved after this many requests for each item that the cache holds. With fewer, keys
/// that come back after long are forgotten.
const REQUESTS_PER_ITEM_BEFORE_HALVING: u64 = 32;

/// An item's state word is 0 until it has left the window. In the main cache, the rest of the word
/// has the hits with which it entered.
const IN_MAIN: u32 = 1 << 31;
const TURNED_AWAY: u32 = 1;

#[derive(Default)]
struct WTinyLfu {
    miniature: Miniature,
    /// The uses of items that have been evicted. Those of a cached item are in its `hits`.
    earlier_uses: Sketch,
    last_halving: u64,
}

impl Policy for WTinyLfu {
    const INPUTS: Inputs = Inputs::SAMPLES.and(Inputs::EVICTIONS);

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        let percent: u8 = params.get("window_percent", 1, "the window's share of the memory")?;
        self.miniature.window_share = f64::from(percent) / 100.0;
        if !(1..100).contains(&percent) {
            return Err("window_percent must be from 1 to 99".into());
        }
        Ok(())
    }

    fn prepare(&mut self, partition: &Partition) {
        self.miniature.fit(partition);
        self.earlier_uses.fit(partition.items as usize);
        let period = partition.items.max(1) * REQUESTS_PER_ITEM_BEFORE_HALVING;
        if partition.now.saturating_sub(self.last_halving) >= period {
            self.last_halving = partition.now;
            self.earlier_uses.halve();
            self.miniature.halve_counts();
        }
    }

    fn observe(&mut self, access: &Access) {
        self.miniature.observe(access);
    }

    fn rank(&mut self, item: &Item) -> f64 {
        if (item.state() & IN_MAIN) == 0 {
            if self.miniature.is_in_window(item.last_access()) {
                return f64::INFINITY;
            }
            item.set_state(self.judge(item));
        }
        if item.state() == TURNED_AWAY {
            return f64::NEG_INFINITY;
        }
        let is_protected = item.hits() > (item.state() & !IN_MAIN);
        let protected_ticks = if is_protected {
            self.miniature.protected_ticks()
        } else {
            0
        };
        (item.last_access() + protected_ticks) as f64
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        // Uses from before the last halving have been halved too.
        let halvings = u32::from(item.last_access() < self.last_halving);
        self.earlier_uses
            .add(item.key_hash(), uses_while_cached(item) >> halvings);
    }
}

impl WTinyLfu {
    /// The state of an item that has fallen out of the window.
    fn judge(&self, item: &Item) -> u32 {
        let uses = self.earlier_uses.count(item.key_hash()) + uses_while_cached(item);
        if uses.min(Sketch::MOST) >= self.miniature.uses_to_enter(item.last_access()) {
            IN_MAIN | item.hits()
        } else {
            TURNED_AWAY
        }
    }
}

/// The write that admitted it counts too.
fn uses_while_cached(item: &Item) -> u32 {
    item.hits().saturating_add(1).min(Sketch::MOST)
}

export_policy!(WTinyLfu);

#[test]
fn a_key_gets_in_only_once_it_is_used_more_often_than_those_that_are_there() {
    let mut cache = tenure_sdk::testing::Cache::<WTinyLfu>::new(100);
    let mut read = |key: String| {
        if !cache.get(&key) {
            cache.set(&key, 1);
        }
    };
    for n in (0..3).flat_map(|_| 0..99) {
        read(format!("old{n}"));
    }
    for n in 0..40 {
        read(format!("scan{n}"));
        if n % 4 == 0 && n < 32 {
            read("often".into());
        }
    }
    let old_kept = (0..99)
        .filter(|n| cache.contains(format!("old{n}")))
        .count();
    assert!(old_kept >= 95 && cache.contains("often") && !cache.contains("scan20"));
}
