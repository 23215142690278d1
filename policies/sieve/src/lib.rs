//! SIEVE (Zhang and others, NSDI '24).
//!
//! The published policy keeps items in the order of their admission, and a read only marks an item
//! as *visited*. To evict, a *hand* moves from older items to newer ones. It takes the mark off each
//! visited item that it passes, and evicts the first that has none. At the newest it starts over.
//!
//! Here that runs on the sampled keys alone, which shows where the hand is and when it passed each
//! place. Any item is then visited if it has been used since the hand last passed it, and its rank
//! is how far the hand has to go before it would evict it.

mod hand;

use std::collections::BTreeSet;

use tenure_sdk::{
    Access, AccessKind, Inputs, Item, Partition, Policy, Queue, Scale, export_policy,
};

use hand::Hand;

#[derive(Default)]
struct Sieve {
    scale: Scale,
    /// The sampled keys, by the tick of their admission, and the hashes of those that are visited.
    queue: Queue,
    visited: BTreeSet<u64>,
    hand: Hand,
}

impl Policy for Sieve {
    const INPUTS: Inputs = Inputs::SAMPLES;

    fn prepare(&mut self, partition: &Partition) {
        self.scale.fit(partition);
    }

    fn observe(&mut self, access: &Access) {
        self.queue.follow_sample(access);
        while self
            .visited
            .last()
            .is_some_and(|&highest| !access.samples(highest))
        {
            self.visited.pop_last();
        }
        let key = access.key_hash;
        match access.kind {
            AccessKind::Delete => {
                self.queue.remove(key);
                self.visited.remove(&key);
            }
            AccessKind::Hit | AccessKind::Miss if self.queue.contains(key) => {
                self.visited.insert(key);
            }
            AccessKind::Hit | AccessKind::Write if !self.queue.contains(key) => {
                self.queue.push(key, access.time, access.size);
            }
            _ => {}
        }
        while self.queue.bytes() > self.scale.bytes(access) {
            self.move_hand(access.time);
        }
    }

    fn rank(&mut self, item: &Item) -> f64 {
        let place = item.admitted();
        let last_read = if item.hits() == 0 {
            0
        } else {
            item.last_access()
        };
        // A pass after its last read takes its mark off, and the next evicts it.
        let passes_to_survive = u32::from(item.hits() > 0);
        let passes_since_read = self.hand.passes(place, last_read);
        let laps_left = f64::from(passes_to_survive) - f64::from(passes_since_read);
        let laps_to_arrive = f64::from(self.hand.has_passed(place));
        laps_left + laps_to_arrive + place as f64 / (item.now() + 1) as f64
    }
}

impl Sieve {
    /// Moves the miniature's hand past one key.
    fn move_hand(&mut self, now: u64) {
        let Some(next) = self.queue.first_from(self.hand.place()) else {
            return self.hand.start_over(now);
        };
        self.hand.move_to(next.joined + 1, now);
        if !self.visited.remove(&next.key_hash) {
            self.queue.remove(next.key_hash);
        }
    }
}

export_policy!(Sieve);

#[test]
fn an_item_that_was_read_stays_behind_the_hand_while_newer_ones_go() {
    let mut cache = tenure_sdk::testing::Cache::<Sieve>::new(10);
    cache.set("read", 1);
    cache.get("read");
    for n in 0..100 {
        cache.set(format!("scan{n}"), 1);
    }
    assert!(cache.contains("read") && cache.contains("scan99") && !cache.contains("scan80"));
}
