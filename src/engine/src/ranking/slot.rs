//! Where a tenant keeps its ranker, through all changes of policy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::{
    Accesses, Budget, Health, Items, PartitionInfo, Policy, Ranker, Ranking, Ration, Wants,
};
use crate::time::{Now, Timeline};

/// An item's header has four bits for the generation.
const GENERATION_MASK: u8 = 0b1111;

/// Every write reads `generation`, and prefetches the start of this for it, so that field must come
/// first.
#[repr(C)]
pub struct RankerSlot {
    /// Counts swaps. An item's state word holds only for the generation that wrote it. Written
    /// under the lock of `loaded`, so it stands still while a guard lives.
    generation: AtomicU8,
    /// Take it before `health`.
    loaded: Mutex<Loaded>,
    /// A copy of the ranker's, so that reading it never waits for a call.
    health: Mutex<Health>,
    /// Written with `health`, and only a hint to its readers.
    is_started: AtomicBool,
}

struct Loaded {
    ranker: Box<dyn Ranker>,
    wants: Wants,
    budget: Budget,
}

impl RankerSlot {
    pub fn new(
        policy: Arc<dyn Policy>,
        tenant: &str,
        timeline: Arc<Mutex<Timeline>>,
        ration: Option<Ration>,
    ) -> Self {
        let budget = Budget {
            now: Now::default(),
            memory_bytes: 0,
            ration,
        };
        Self {
            generation: AtomicU8::new(0),
            loaded: Mutex::new(Loaded {
                wants: policy.wants(),
                ranker: policy.ranker(tenant, timeline),
                budget,
            }),
            health: Mutex::default(),
            is_started: AtomicBool::new(false),
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    #[inline]
    pub fn generation(&self) -> u8 {
        self.generation.load(Relaxed) & GENERATION_MASK
    }

    pub fn is_started(&self) -> bool {
        self.is_started.load(Relaxed)
    }

    /// The tenant keeps its ration, so loading a policy again does not cancel what it owes.
    pub fn swap(&self, policy: Arc<dyn Policy>, tenant: &str, timeline: Arc<Mutex<Timeline>>) {
        let mut guard = self.lock(Now::default(), 0);
        guard.loaded.wants = policy.wants();
        guard.loaded.ranker = policy.ranker(tenant, timeline);
        self.generation.fetch_add(1, Relaxed);
    }

    /// Takes the ranker for a run of calls, in which it may use `memory_bytes`.
    pub fn lock(&self, now: Now, memory_bytes: u64) -> RankerGuard<'_> {
        let mut loaded = self.loaded.lock();
        loaded.budget.now = now;
        loaded.budget.memory_bytes = memory_bytes;
        RankerGuard { slot: self, loaded }
    }
}

/// The sole use of a tenant's ranker. [`Ranker`] says what each call does.
pub struct RankerGuard<'s> {
    slot: &'s RankerSlot,
    loaded: MutexGuard<'s, Loaded>,
}

impl RankerGuard<'_> {
    pub fn wants(&self) -> Wants {
        self.loaded.wants
    }

    pub fn generation(&self) -> u8 {
        self.slot.generation()
    }

    pub fn resident_bytes(&self) -> u64 {
        self.loaded.ranker.health().memory_bytes
    }

    pub fn is_ready(&mut self) -> bool {
        let Loaded { ranker, budget, .. } = &mut *self.loaded;
        ranker.is_ready(budget)
    }

    pub fn rank(&mut self, partition: PartitionInfo, items: &Items) -> Option<Ranking> {
        let Loaded { ranker, budget, .. } = &mut *self.loaded;
        let ranking = ranker.rank(budget, partition, items)?;
        debug_assert_eq!(ranking.ranks.len(), items.rows());
        Some(ranking)
    }

    pub fn evicted(&mut self, partition: PartitionInfo, items: &Items, ranks: &[f64]) {
        debug_assert_eq!(ranks.len(), items.rows());
        let Loaded { ranker, budget, .. } = &mut *self.loaded;
        ranker.evicted(budget, partition, items, ranks);
    }

    pub fn observe(&mut self, partition: PartitionInfo, accesses: &Accesses) {
        let Loaded { ranker, budget, .. } = &mut *self.loaded;
        ranker.observe(budget, partition, accesses);
    }

    pub fn stop_if_oversized(&mut self) {
        let Loaded { ranker, budget, .. } = &mut *self.loaded;
        ranker.stop_if_oversized(budget);
    }

    pub fn stop(&mut self) {
        self.loaded.ranker.stop();
    }
}

/// Publishes what the calls have changed, for those who must not wait for the lock.
impl Drop for RankerGuard<'_> {
    fn drop(&mut self) {
        let health = self.loaded.ranker.health();
        self.slot.is_started.store(health.is_started, Relaxed);
        self.slot.health.lock().clone_from(health);
    }
}
