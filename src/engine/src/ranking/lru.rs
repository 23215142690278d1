//! LRU in native code, so that the engine can run without a sandbox.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Accesses, Budget, Health, Items, PartitionInfo, Policy, Ranker, Ranking, Wants};
use crate::time::Timeline;

pub struct Lru;

impl Policy for Lru {
    fn name(&self) -> &str {
        "lru"
    }

    fn wants(&self) -> Wants {
        Wants::default()
    }

    fn is_default(&self) -> bool {
        false
    }

    fn is_lru(&self) -> bool {
        true
    }

    fn ranker(self: Arc<Self>, _: &str, _: Arc<Mutex<Timeline>>) -> Box<dyn Ranker> {
        Box::new(LruRanker(Health::default()))
    }
}

struct LruRanker(Health);

impl Ranker for LruRanker {
    fn is_ready(&mut self, _: &mut Budget) -> bool {
        true
    }

    fn rank(&mut self, _: &mut Budget, _: PartitionInfo, items: &Items) -> Option<Ranking> {
        self.0.is_started = true;
        self.0.items_ranked += items.rows() as u64;
        Some(Ranking {
            ranks: items.last_access.iter().map(|&tick| tick as f64).collect(),
            ..Ranking::default()
        })
    }

    fn evicted(&mut self, _: &mut Budget, _: PartitionInfo, _: &Items, _: &[f64]) {}

    fn observe(&mut self, _: &mut Budget, _: PartitionInfo, _: &Accesses) {}

    fn stop_if_oversized(&mut self, _: &Budget) {}

    fn stop(&mut self) {
        self.0.is_started = false;
    }

    fn health(&self) -> &Health {
        &self.0
    }
}
