//! Keeps keys with a given prefix for as long as there are others to evict. Shows parameters,
//! and asking for keys.

use tenure_sdk::{Inputs, Item, Params, Policy, export_policy};

#[derive(Default)]
struct ProtectPrefix {
    prefix: String,
}

impl Policy for ProtectPrefix {
    // Copying keys takes time, so a policy gets them only if it asks.
    const INPUTS: Inputs = Inputs::KEYS;

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        self.prefix = params.get(
            "prefix",
            "keep:".into(),
            "keys that start so are evicted last",
        )?;
        Ok(())
    }

    // Of equal ranks the least recently used goes first, so each of the two groups is an LRU.
    fn rank(&mut self, item: &Item) -> f64 {
        if item.key().starts_with(self.prefix.as_bytes()) {
            1.0
        } else {
            0.0
        }
    }
}

export_policy!(ProtectPrefix);

#[test]
fn protected_keys_go_only_when_no_others_are_left() {
    use tenure_sdk::testing::Cache;

    let mut cache = Cache::<ProtectPrefix>::with_params(200, &[("prefix", "cart:")]).unwrap();
    for key in ["cart:1", "page:1", "page:2"] {
        cache.set(key, 100);
    }
    assert!(cache.contains("cart:1") && !cache.contains("page:1"));

    cache.set("cart:2", 100);
    cache.set("cart:3", 100);
    assert!(cache.contains("cart:2") && !cache.contains("cart:1") && !cache.contains("page:2"));
}
