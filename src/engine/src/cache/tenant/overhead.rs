//! The memory that a tenant takes besides its items.
//!
//! All of it counts toward the cache's total, by which the log shrinks. Only some is *charged* to
//! the tenant, and so counts against its own `reserved` and `max`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

/// The whole cache's bytes outside the log and the index. Each tenant keeps its part up to date.
pub struct TotalOverhead(AtomicU64);

impl TotalOverhead {
    pub fn new(bytes_without_tenants: u64) -> Self {
        Self(AtomicU64::new(bytes_without_tenants))
    }

    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn replace_part(&self, old_bytes: u64, new_bytes: u64) {
        // A fall wraps round twice, and so comes out right.
        self.0.fetch_add(new_bytes.wrapping_sub(old_bytes), Relaxed);
    }
}

/// What a tenant is charged. It is written under the lock of [`Overheads`], and kept apart so that
/// requests can read it without one.
#[derive(Default)]
pub struct ChargedOverhead(AtomicU64);

impl ChargedOverhead {
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A new figure, in bytes.
#[derive(Clone, Copy)]
pub enum Change {
    /// What every tenant takes just by being there. It is never charged.
    Fixed(u64),
    /// What is kept about its key families. It is never charged either.
    Families(u64),
    /// The pages that its policy's instance has touched.
    Policy(u64),
    /// The compiled code of its policies.
    Code(u64),
    /// What the arbiter keeps about its keys, and the list of its items on disk.
    Sampling(u64),
    /// Its dictionaries, and the long values that are being converted.
    Compression(u64),
    /// The limit on the charge: half of the tenant's `max`, or 0 if overhead is not charged.
    MostCharged(u64),
}

/// The latest figure of each [`Change`].
#[derive(Default)]
struct Ledger {
    fixed: u64,
    families: u64,
    policy: u64,
    code: u64,
    sampling: u64,
    compression: u64,
    most_charged: u64,
    /// This tenant's part of the [`TotalOverhead`].
    reported: u64,
}

impl Ledger {
    fn record(&mut self, change: Change) {
        match change {
            Change::Fixed(bytes) => self.fixed = bytes,
            Change::Families(bytes) => self.families = bytes,
            Change::Policy(bytes) => self.policy = bytes,
            Change::Code(bytes) => self.code = bytes,
            Change::Sampling(bytes) => self.sampling = bytes,
            Change::Compression(bytes) => self.compression = bytes,
            Change::MostCharged(bytes) => self.most_charged = bytes,
        }
    }

    fn chargeable(&self) -> u64 {
        self.policy + self.code + self.sampling + self.compression
    }

    /// A rise must not take the tenant above its `max`, so there it is charged only as the cleaner
    /// makes room for it.
    fn next_charge(&self, present_charge: u64, item_bytes: u64) -> u64 {
        let max = self.most_charged.saturating_mul(2);
        let room = max.saturating_sub(item_bytes);
        self.chargeable()
            .min(self.most_charged)
            .min(room.max(present_charge))
    }
}

pub struct Overheads {
    ledger: Mutex<Ledger>,
    total: Arc<TotalOverhead>,
}

impl Overheads {
    pub fn new(total: Arc<TotalOverhead>) -> Self {
        Self {
            ledger: Mutex::default(),
            total,
        }
    }

    /// Brings the cache's total and the tenant's charge up to date. `item_bytes` must include the
    /// writes under way.
    pub fn apply(
        &self,
        change: Change,
        charged: &ChargedOverhead,
        item_bytes: impl FnOnce() -> u64,
    ) {
        let mut ledger = self.ledger.lock();
        ledger.record(change);

        let bytes = ledger.fixed + ledger.families + ledger.chargeable();
        if bytes != ledger.reported {
            self.total.replace_part(ledger.reported, bytes);
            ledger.reported = bytes;
        }

        let charge = ledger.next_charge(charged.bytes(), item_bytes());
        // A needless store would take the cache line away from every worker.
        if charge != charged.bytes() {
            charged.0.store(charge, Relaxed);
        }
    }

    /// Call once, when the tenant goes.
    pub fn withdraw_from_total(&mut self) {
        self.total.replace_part(self.ledger.get_mut().reported, 0);
    }
}
