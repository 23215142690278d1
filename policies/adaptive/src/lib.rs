//! The default policy. It is in the SDK, as `tenure_sdk::Adaptive`, so that others can build on it.
//!
//! To make it your own, change a rank in `adjust`. The lowest is evicted first.

use tenure_sdk::{AdaptiveBut, Adjustment, Item, export_policy};

#[derive(Default)]
struct Unchanged;

impl Adjustment for Unchanged {
    fn adjust(&mut self, _item: &Item, rank: f64) -> f64 {
        rank
    }
}

export_policy!(AdaptiveBut<Unchanged>);
