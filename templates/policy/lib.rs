//! An eviction policy for the Tenure cache server. `cargo doc --open -p tenure-sdk` shows what a
//! policy can see and do.

use tenure_sdk::{Item, Params, Policy, export_policy};

/// Keeps what is read often and lately: an item's hits lose half their worth in each `half_life`.
#[derive(Default)]
struct FadingHits {
    /// In ticks. One tick is one request of the policy's tenant.
    half_life: f64,
}

impl Policy for FadingHits {
    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        self.half_life = params.get(
            "half_life",
            100_000.0,
            "requests in which a hit loses half its worth",
        )?;
        if self.half_life > 0.0 {
            Ok(())
        } else {
            Err("half_life must be above 0".into())
        }
    }

    /// The lowest rank is evicted first.
    fn rank(&mut self, item: &Item) -> f64 {
        let accesses = f64::from(item.hits()) + 1.0;
        let halvings = item.idle() as f64 / self.half_life;
        // The logarithm of `accesses / 2^halvings`: the same order, but it never rounds to 0.
        accesses.log2() - halvings
    }
}

export_policy!(FadingHits);

#[cfg(test)]
mod tests {
    use tenure_sdk::testing::Cache;

    use super::FadingHits;

    #[test]
    fn an_item_that_was_read_outlasts_newer_ones() {
        let mut cache = Cache::<FadingHits>::new(300);
        cache.set("popular", 100);
        cache.get("popular");
        for key in ["a", "b", "c"] {
            cache.set(key, 100);
        }
        assert!(cache.contains("popular"));
        assert!(!cache.contains("a"));
    }
}
