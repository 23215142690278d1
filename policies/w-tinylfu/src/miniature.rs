//! The published algorithm, on the sampled keys.

use std::collections::VecDeque;

use tenure_sdk::{Access, AccessKind, Partition, Queue, Queued, Scale, Sketch};

/// As published: the protected segment's share of the main cache.
const PROTECTED_SHARE: f64 = 0.8;
/// The ticks that an item stays protected while that segment has room: longer than any age, yet
/// small enough to keep ranks exact in an `f64`.
const UNTIL_FULL: u64 = 1 << 48;
/// This many changes of the bar are remembered.
const MOST_BARS: usize = 2048;

/// The uses that it took to enter the main cache, for a key that was last used from this tick on.
struct Bar {
    from: u64,
    uses: u32,
}

#[derive(Default)]
pub struct Miniature {
    pub window_share: f64,
    scale: Scale,
    items: f64,
    window: Queue,
    probation: Queue,
    protected: Queue,
    uses: Sketch,
    /// The last use of the key that left the window last.
    window_end: u64,
    /// Oldest first.
    bars: VecDeque<Bar>,
    protected_ticks: Option<u64>,
}

impl Miniature {
    pub fn fit(&mut self, partition: &Partition) {
        self.scale.fit(partition);
        self.items = partition.items as f64;
    }

    pub fn halve_counts(&mut self) {
        self.uses.halve();
    }

    pub fn is_in_window(&self, last_access: u64) -> bool {
        last_access > self.window_end
    }

    /// For an item that left the window after its use at this tick.
    pub fn uses_to_enter(&self, last_access: u64) -> u32 {
        let later = self.bars.partition_point(|bar| bar.from <= last_access);
        later
            .checked_sub(1)
            .map_or(0, |index| self.bars[index].uses)
    }

    /// How long it takes to fall from the protected segment back to probation.
    pub fn protected_ticks(&self) -> u64 {
        self.protected_ticks.unwrap_or(UNTIL_FULL)
    }

    pub fn observe(&mut self, access: &Access) {
        for queue in [&mut self.window, &mut self.probation, &mut self.protected] {
            queue.follow_sample(access);
        }
        let key = access.key_hash;
        if access.kind == AccessKind::Miss {
            // The write that follows it counts as the use.
            return;
        }
        let in_main = self.protected.remove(key).or(self.probation.remove(key));
        self.window.remove(key);
        if access.kind == AccessKind::Delete {
            return;
        }
        self.uses.fit((self.items * access.sample_rate) as usize);
        self.uses.add(key, 1);
        let queue = match in_main {
            Some(_) => &mut self.protected,
            None => &mut self.window,
        };
        queue.push(key, access.time, access.size);
        self.make_room(access);
    }

    fn make_room(&mut self, access: &Access) {
        let now = access.time;
        let capacity = self.scale.bytes(access) as f64;
        let window_bytes = capacity * self.window_share;
        let main_bytes = capacity - window_bytes;
        while self.protected.bytes() as f64 > main_bytes * PROTECTED_SHARE
            && let Some(oldest) = self.protected.pop()
        {
            self.protected_ticks = Some(now.saturating_sub(oldest.joined));
            self.probation.push(oldest.key_hash, now, oldest.size);
        }
        while self.window.bytes() as f64 > window_bytes
            && let Some(candidate) = self.window.pop()
        {
            self.window_end = candidate.joined;
            self.offer_to_main(candidate, main_bytes as u64, now);
        }
    }

    fn offer_to_main(&mut self, candidate: Queued, capacity: u64, now: u64) {
        let held = |this: &Self| this.probation.bytes() + this.protected.bytes();
        let has_room = held(self) + u64::from(candidate.size) <= capacity;
        let victim = self.probation.tail().filter(|_| !has_room);
        let uses = victim.map_or(0, |victim| self.uses.count(victim.key_hash) + 1);
        if self.bars.back().is_none_or(|bar| bar.uses != uses) {
            if self.bars.len() == MOST_BARS {
                self.bars.pop_front();
            }
            let from = candidate.joined;
            self.bars.push_back(Bar { from, uses });
        }
        if self.uses.count(candidate.key_hash) >= uses {
            self.probation.push(candidate.key_hash, now, candidate.size);
        }
        while held(self) > capacity && self.probation.pop().is_some() {}
    }
}
