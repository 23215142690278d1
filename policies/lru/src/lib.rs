//! Least recently used: evicts the item that has gone longest without a read or a write.

use tenure_sdk::{Item, Policy, export_policy};

#[derive(Default)]
struct Lru;

impl Policy for Lru {
    fn rank(&mut self, item: &Item) -> f64 {
        item.last_access() as f64
    }
}

export_policy!(Lru);

#[test]
fn a_read_saves_an_item() {
    let mut cache = tenure_sdk::testing::Cache::<Lru>::new(2);
    cache.set("a", 1);
    cache.set("b", 1);
    cache.get("a");
    cache.set("c", 1);
    assert!(cache.contains("a") && !cache.contains("b"));
}
