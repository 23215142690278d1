//! Evicts what expires soonest, like Redis's `volatile-ttl`. Items with no TTL go last, in LRU
//! order.

use tenure_sdk::{Item, Policy, export_policy};

#[derive(Default)]
struct SoonestExpiry;

impl Policy for SoonestExpiry {
    fn rank(&mut self, item: &Item) -> f64 {
        item.ttl_seconds().map_or(f64::INFINITY, f64::from)
    }
}

export_policy!(SoonestExpiry);

#[test]
fn the_shortest_ttl_goes_first_even_if_it_is_newer() {
    use tenure_sdk::testing::{Cache, Value};

    let mut cache = Cache::<SoonestExpiry>::new(300);
    cache.set("forever", 100);
    cache.store("day", Value::sized(100).ttl_seconds(86_400));
    cache.store("minute", Value::sized(100).ttl_seconds(60));
    cache.store("hour", Value::sized(100).ttl_seconds(3600));
    assert!(!cache.contains("minute"));
    assert!(cache.contains("forever") && cache.contains("day") && cache.contains("hour"));
}
