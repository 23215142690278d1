//! GreedyDual-Size: an item is worth its miss cost per byte, on top of a floor that rises with each eviction.

use tenure_sdk::{Inflation, Inputs, Item, Policy, export_policy};

#[derive(Default)]
struct GreedyDual {
    floor: Inflation,
}

impl Policy for GreedyDual {
    const INPUTS: Inputs = Inputs::EVICTIONS;

    fn rank(&mut self, item: &Item) -> f64 {
        self.floor.at(item.last_access()) + f64::from(item.cost_micros()) / f64::from(item.size())
    }

    fn evicted(&mut self, item: &Item, rank: f64) {
        self.floor.evicted(item, rank);
    }
}

export_policy!(GreedyDual);

#[test]
fn a_costly_item_stays_longer_but_not_for_ever() {
    use tenure_sdk::testing::{Cache, Value};
    let mut cache = Cache::<GreedyDual>::new(4);
    cache.store("costly", Value::sized(1).cost_micros(10));
    (0..10).for_each(|n| cache.set(format!("cheap{n}"), 1));
    assert!(cache.contains("costly"));
    (10..100).for_each(|n| cache.set(format!("cheap{n}"), 1));
    assert!(!cache.contains("costly"));
}
