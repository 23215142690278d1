//! Hyperbolic caching: an item is worth its accesses per tick in the cache, times its miss cost per
//! byte.

use tenure_sdk::{Item, Policy, export_policy};

#[derive(Default)]
struct Hyperbolic;

impl Policy for Hyperbolic {
    fn rank(&mut self, item: &Item) -> f64 {
        // The write that admitted it counts as an access.
        let accesses = f64::from(item.hits()) + 1.0;
        // An item written this very tick has an age of 0.
        let ticks = (item.age() + 1) as f64;
        accesses * f64::from(item.cost_micros()) / (ticks * f64::from(item.size()))
    }
}

export_policy!(Hyperbolic);

#[test]
fn frequent_reads_beat_one_recent_write() {
    let mut cache = tenure_sdk::testing::Cache::<Hyperbolic>::new(2);
    cache.set("busy", 1);
    for _ in 0..20 {
        assert!(cache.get("busy"));
    }
    cache.set("quiet", 1);
    cache.set("new", 1);
    assert!(cache.contains("busy") && !cache.contains("quiet"));
}
