//! What the engine asks of an eviction policy.
//!
//! A [`Policy`] is a way to rank items, with its parameters. Tenants may share one, and each gets a
//! [`Ranker`] of its own from it, which has what it has learned. The lowest rank is evicted first.
//! The engine does not know what runs behind the two traits: `tenure-wasm` implements them for
//! WebAssembly, and [`Lru`] natively.
//!
//! A tenant keeps its ranker in a `slot`. Each call has a `batch` of rows, and a [`Budget`] of memory
//! and time, of which the time is a `ration`.

mod batch;
mod lru;
mod ration;
mod slot;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use batch::{
    Accesses, FlashInfo, Items, Labels, MAX_BATCH, NO_TTL, PartitionInfo, Ranking, SeenAccess,
    batch_rows,
};
pub use lru::Lru;
pub use ration::{Ration, Shortage, TimePool};
pub use slot::{RankerGuard, RankerSlot};

use crate::time::{Now, Timeline};

pub trait Policy: Any + Send + Sync {
    /// What `status` calls it.
    fn name(&self) -> &str;

    fn wants(&self) -> Wants;

    /// Whether a tenant gets it without asking for any.
    fn is_default(&self) -> bool;

    /// Whether it ranks just as the engine does when a ranker cannot.
    fn is_lru(&self) -> bool;

    /// This must be cheap. A ranker takes its memory at its first call.
    fn ranker(self: Arc<Self>, tenant: &str, timeline: Arc<Mutex<Timeline>>) -> Box<dyn Ranker>;
}

/// What a policy gets only if it asks, since each has a cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wants {
    pub keys: bool,
    pub families: bool,
    /// Whether each item is a refill, and whether it is small.
    pub marks: bool,
    /// Calls of [`Ranker::evicted`].
    pub evictions: bool,
    /// Calls of [`Ranker::observe`].
    pub samples: bool,
    /// To rank items even while no room is needed, so that it can release them.
    pub screening: bool,
}

/// One tenant's instance of a policy. It is never called on the path of a request.
pub trait Ranker: Send {
    /// Whether a call would reach the policy now. If not, the engine need not prepare one.
    fn is_ready(&mut self, budget: &mut Budget) -> bool;

    /// `None` means that LRU must stand in. Otherwise there is a rank for each row, and none is NaN.
    fn rank(
        &mut self,
        budget: &mut Budget,
        partition: PartitionInfo,
        items: &Items,
    ) -> Option<Ranking>;

    /// `ranks` are those that it gave the items.
    fn evicted(
        &mut self,
        budget: &mut Budget,
        partition: PartitionInfo,
        items: &Items,
        ranks: &[f64],
    );

    fn observe(&mut self, budget: &mut Budget, partition: PartitionInfo, accesses: &Accesses);

    /// Stops if it holds far more memory than its tenant now allows it.
    fn stop_if_oversized(&mut self, budget: &Budget);

    /// Gives back its memory, and forgets all. The next call starts it again.
    fn stop(&mut self);

    fn health(&self) -> &Health;
}

/// What a ranker may use.
pub struct Budget {
    pub now: Now,
    /// Going by its tenant's present size.
    pub memory_bytes: u64,
    /// `None` in a simulation, whose results must not depend on the machine's speed.
    pub ration: Option<Ration>,
}

/// How a ranker has fared.
#[derive(Clone, Default)]
pub struct Health {
    /// Whether it has been called since it last stopped.
    pub is_started: bool,
    /// Why LRU is standing in, if it is.
    pub fault: Option<String>,
    /// Why it last failed, even if it has recovered.
    pub last_fault: Option<String>,
    pub faults: u64,
    pub items_ranked: u64,
    /// The time spent in its calls.
    pub busy: Duration,
    /// The part of that in which it ranked items. The rest is starting, and learning from samples.
    pub ranking: Duration,
    /// Resident, as last measured. Its tenant is charged for this.
    pub memory_bytes: u64,
}
