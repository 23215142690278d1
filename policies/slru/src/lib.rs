//! Segmented LRU. A read moves an item to the protected segment; what falls out of that joins the new items on
//! probation, where eviction happens.
//!
//! So an item's rank is the time at which it joins probation. For an item that has been read, that is its last access
//! plus the time it takes to fall through the protected segment, which a model over the sampled keys measures.

use std::collections::BTreeMap;

use tenure_sdk::{Access, AccessKind, Inputs, Item, Params, Partition, Policy, export_policy};

/// The stay while the protected segment has room: longer than any age, yet small enough to keep ranks exact.
const UNTIL_FULL: u64 = 1 << 48;

#[derive(Default)]
struct Slru {
    protected_share: f64,
    capacity_bytes: f64,
    /// The sampled keys in the protected segment, oldest first: (last access, key) to size.
    queue: BTreeMap<(u64, u64), u32>,
    last_access: BTreeMap<u64, u64>,
    queued_bytes: u64,
    sample_rate: f64,
    stay: Option<u64>,
}

impl Slru {
    fn remove(&mut self, key: u64) -> bool {
        let size = self
            .last_access
            .remove(&key)
            .and_then(|time| self.queue.remove(&(time, key)));
        self.queued_bytes -= u64::from(size.unwrap_or(0));
        size.is_some()
    }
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
        if percent < 100 {
            Ok(())
        } else {
            Err("protected_percent must be below 100".into())
        }
    }

    fn prepare(&mut self, partition: &Partition) {
        self.capacity_bytes = partition.bytes as f64 * self.protected_share;
    }

    fn rank(&mut self, item: &Item) -> f64 {
        let stay = if item.hits() == 0 {
            0
        } else {
            self.stay.unwrap_or(UNTIL_FULL)
        };
        (item.last_access() + stay) as f64
    }

    fn observe(&mut self, access: &Access) {
        if access.sample_rate != self.sample_rate {
            self.sample_rate = access.sample_rate;
            let dropped: Vec<u64> = self
                .last_access
                .keys()
                .copied()
                .filter(|&key| !access.samples(key))
                .collect();
            for key in dropped {
                self.remove(key);
            }
        }
        let was_protected = self.remove(access.key_hash);
        if access.kind == AccessKind::Hit || (access.kind == AccessKind::Write && was_protected) {
            self.queue
                .insert((access.time, access.key_hash), access.size);
            self.last_access.insert(access.key_hash, access.time);
            self.queued_bytes += u64::from(access.size);
        }
        let capacity = self.capacity_bytes * access.sample_rate;
        if (self.queued_bytes as f64) < capacity * 0.9 {
            self.stay = None;
        }
        while self.queued_bytes as f64 > capacity
            && let Some((&(time, key), _)) = self.queue.first_key_value()
        {
            self.remove(key);
            self.stay = Some(access.time.saturating_sub(time));
        }
    }
}

export_policy!(Slru);

#[test]
fn a_scan_spares_items_that_were_read() {
    let mut cache = tenure_sdk::testing::Cache::<Slru>::new(10);
    (0..10).for_each(|n| cache.set(format!("old{n}"), 1));
    assert!(cache.get("old3"));
    (0..100).for_each(|n| cache.set(format!("scan{n}"), 1));
    assert!(cache.contains("old3") && !cache.contains("old4"));
}
