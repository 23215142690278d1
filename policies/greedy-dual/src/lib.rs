//! GreedyDual-Size: an item is worth its miss cost per byte, on top of a floor that rises with
//! each eviction. So a costly item stays longer than a cheap one, but not for ever unless it is
//! used.

use tenure_sdk::{Inflation, Inputs, Item, Policy, export_policy};

#[derive(Default)]
struct GreedyDual {
    floor: Inflation,
}

impl Policy for GreedyDual {
    const INPUTS: Inputs = Inputs::EVICTIONS;

    fn rank(&mut self, item: &Item) -> f64 {
        let cost_per_byte = f64::from(item.cost_micros()) / f64::from(item.size());
        self.floor.at(item.last_access()) + cost_per_byte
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
    for n in 0..10 {
        cache.set(format!("cheap{n}"), 1);
    }
    assert!(cache.contains("costly"));
    for n in 10..100 {
        cache.set(format!("cheap{n}"), 1);
    }
    assert!(!cache.contains("costly"));
}
