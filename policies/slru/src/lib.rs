//! Segmented LRU, which keeps a scan from pushing out items that have been read.
//!
//! New items are on *probation*, where eviction happens. A read moves an item to the *protected*
//! segment, and what falls out of that goes back on probation. Both are in LRU order.
//!
//! So an item's rank is the tick at which it joins probation. For an item that has been read, that
//! is its last access plus the time that it takes to fall through the protected segment. A
//! miniature of that segment, which holds only the sampled keys, measures this time.

use tenure_sdk::{
    Access, AccessKind, Inputs, Item, Params, Partition, Policy, Queue, export_policy,
};

/// The ticks that an item stays protected while the segment has room: longer than any age, yet
/// small enough to keep ranks exact in an `f64`.
const UNTIL_FULL: u64 = 1 << 48;
/// Below this share of its capacity the segment has room again. A full one is always a little
/// short, since whole items leave it.
const FULL_SHARE: f64 = 0.9;

#[derive(Default)]
struct Slru {
    /// The protected segment's share of the partition, from 0 to 1.
    protected_share: f64,
    /// Of the real protected segment.
    capacity_bytes: f64,
    /// The sampled keys in it.
    protected: Queue,
    /// How long the last key to fall out had been protected. `None` while the segment has room.
    protected_ticks: Option<u64>,
}

impl Policy for Slru {
    const INPUTS: Inputs = Inputs::SAMPLES;

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        let percent: u8 = params.get(
            "protected_percent",
            80,
            "the protected segment's share of the memory",
        )?;
        self.protected_share = f64::from(percent) / 100.0;
        if percent >= 100 {
            return Err("protected_percent must be below 100".into());
        }
        Ok(())
    }

    fn prepare(&mut self, partition: &Partition) {
        self.capacity_bytes = partition.bytes as f64 * self.protected_share;
    }

    fn rank(&mut self, item: &Item) -> f64 {
        let protected_ticks = if item.hits() == 0 {
            0
        } else {
            self.protected_ticks.unwrap_or(UNTIL_FULL)
        };
        (item.last_access() + protected_ticks) as f64
    }

    fn observe(&mut self, access: &Access) {
        self.protected.follow_sample(access);
        let was_protected = self.protected.remove(access.key_hash).is_some();
        let is_protected = match access.kind {
            AccessKind::Hit => true,
            AccessKind::Write => was_protected,
            AccessKind::Miss | AccessKind::Delete => false,
        };
        if is_protected {
            self.protected
                .push(access.key_hash, access.time, access.size);
        }

        let capacity = self.capacity_bytes * access.sample_rate;
        if (self.protected.bytes() as f64) < capacity * FULL_SHARE {
            self.protected_ticks = None;
        }
        while self.protected.bytes() as f64 > capacity
            && let Some(oldest) = self.protected.pop()
        {
            self.protected_ticks = Some(access.time.saturating_sub(oldest.joined));
        }
    }
}

export_policy!(Slru);

#[test]
fn a_scan_spares_items_that_were_read() {
    let mut cache = tenure_sdk::testing::Cache::<Slru>::new(10);
    for n in 0..10 {
        cache.set(format!("old{n}"), 1);
    }
    assert!(cache.get("old3"));
    for n in 0..100 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!(cache.contains("old3") && !cache.contains("old4"));
}
