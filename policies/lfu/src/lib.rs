//! Least frequently used, with dynamic ageing (LFU-DA): an item's count of accesses stands on a
//! floor that rises with each eviction, so that yesterday's favourites do not stay for ever.

use tenure_sdk::{Inflation, Inputs, Item, Policy, export_policy};

#[derive(Default)]
struct Lfu {
    floor: Inflation,
}

impl Policy for Lfu {
    const INPUTS: Inputs = Inputs::EVICTIONS;

    fn rank(&mut self, item: &Item) -> f64 {
        // The write that admitted it counts as one access.
        self.floor.at(item.last_access()) + f64::from(item.hits()) + 1.0
    }

    fn evicted(&mut self, item: &Item, rank: f64) {
        self.floor.evicted(item, rank);
    }
}

export_policy!(Lfu);

#[test]
fn a_favourite_outlasts_a_short_scan_but_not_a_long_one() {
    let mut cache = tenure_sdk::testing::Cache::<Lfu>::new(4);
    cache.set("favourite", 1);
    for _ in 0..10 {
        assert!(cache.get("favourite"));
    }
    for n in 0..10 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!(cache.contains("favourite"));
    for n in 10..100 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!(!cache.contains("favourite"));
}
