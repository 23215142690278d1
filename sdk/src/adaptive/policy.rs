//! Ranks items by what has been learned, and remembers evicted keys as ghosts.

use crate::{Access, AccessKind, Ghosts, Inputs, Item, Partition, Policy};

use super::class::{Past, age_bucket, bucket_start, usual_gap_bucket};
use super::fair_time::{Kind, Origin};
use super::lessons::Lessons;
use super::model::ReuseInterval;
use super::tracker::Tracker;
use super::worth::Prospect;

/// The ghosts and the tracker each cover this many keys for each item that is cached, so that they
/// see reads which come too late for the cache as it is.
const KEYS_PER_ITEM: f64 = 4.0;
/// With flash, which keeps items for far longer, they cover this many.
const KEYS_PER_ITEM_WITH_FLASH: f64 = 8.0;
/// But the ghosts take no more than this share of the partition's memory.
const MOST_GHOST_SHARE: f64 = 0.015;
const BYTES_PER_GHOST: f64 = 4.0;

// An item's state word holds what its ghost said. A ghost's note has the same shape:
//
//                bit 31        bits 8 and up                 bits 0 to 7
//   state word   GHOST_ASKED   reads before its admission    bucket of the gap before its return
//   note                       reads before its eviction     bucket of its idle time by then
//
/// Keeps the state word from being 0 once the ghosts have been asked, even if they had nothing.
const GHOST_ASKED: u32 = 1 << 31;
const READS_SHIFT: u32 = 8;

/// The server's default policy. It learns how soon items of each kind are used again.
///
/// A rank is the miss cost that an item is expected to save, for each byte and tick. A new value
/// that is still given time to be read has `f64::MAX`, and one that [is small](Item::is_small) has
/// infinity. It uses the state word. [`AdaptiveBut`](crate::AdaptiveBut) builds on it.
#[derive(Default)]
pub struct Adaptive {
    /// As of this batch.
    partition: Partition,
    ghosts: Ghosts,
    tracker: Tracker,
    lessons: Lessons,
}

impl Policy for Adaptive {
    const INPUTS: Inputs = Inputs::EVICTIONS
        .and(Inputs::SAMPLES)
        .and(Inputs::FAMILIES)
        .and(Inputs::MARKS);

    fn prepare(&mut self, partition: &Partition) {
        self.partition = *partition;
        let times_longer = partition
            .flash
            .map_or(1, |flash| flash.bytes / partition.bytes.max(1));
        self.tracker.cover(self.keys_to_cover(), times_longer);
        self.lessons.lap_ticks = partition.flash.map(|flash| flash.lap_ticks);
    }

    fn observe(&mut self, access: &Access) {
        let kind = Kind::new(self.lessons.slot_of(access.family), access.size);
        self.tracker.observe(access, kind, &mut self.lessons);
        if access.kind == AccessKind::Write {
            let bytes = f64::from(access.size) / access.sample_rate;
            let memory = self.partition.bytes.max(self.partition.target_bytes).max(1);
            let share = bytes / memory as f64;
            let origin = Origin::new(access.is_refill);
            self.lessons
                .fair_times
                .count_write(kind, origin, share, access.time);
        }
    }

    fn prefetch(&self, key_hashes: &[u64]) {
        self.ghosts.prefetch(key_hashes);
    }

    #[inline]
    fn rank(&mut self, item: &Item) -> f64 {
        let tracked_keys = self.tracker.keys();
        if self.lessons.model.is_stale(tracked_keys) {
            self.lessons
                .review(self.tracker.keys_mut(), tracked_keys, item.now());
        }
        if item.state() == 0 {
            item.set_state(GHOST_ASKED | self.recall(item));
        }
        if item.is_small() {
            self.steer(item, 1.0);
            return f64::INFINITY;
        }
        let family = self.lessons.slot_of(item.family());
        let is_unread = item.last_access() == item.written();
        let kind = Kind::new(family, item.size());
        let fair_time = self.lessons.fair_times.of(Origin::new(item.is_refill()));
        if is_unread && fair_time.spares(kind, item.written()) {
            self.steer(item, 1.0);
            return f64::MAX;
        }
        let prospect = self.lessons.model.prospect(ReuseInterval {
            family,
            class: past_of(item).class(),
            age: self.lessons.clock.since(item.last_access(), item.now()),
        });
        self.steer(item, prospect.flash_chance);
        let hits_per_tick = self.hits_per_tick_before_expiry(item, prospect);
        hits_per_tick * f64::from(item.cost_micros()) / f64::from(item.size())
    }

    fn evicted(&mut self, item: &Item, _rank: f64) {
        // A tenant that only writes has nothing to remember a key for.
        if !self.tracker.has_reads() {
            return;
        }
        let wanted = self.keys_to_cover();
        let affordable = self.partition.bytes as f64 * MOST_GHOST_SHARE / BYTES_PER_GHOST;
        self.ghosts.fit(wanted.min(affordable) as usize);

        // Four bits of reads and eight of bucket are the twelve that a note can hold.
        let note = (past_of(item).reads() << READS_SHIFT) | age_bucket(item.idle()) as u32;
        self.ghosts.insert(item.key_hash(), note as u16, item.now());
    }
}

impl Adaptive {
    fn keys_to_cover(&self) -> f64 {
        let has_flash = self.partition.flash.is_some();
        self.partition.items as f64
            * if has_flash {
                KEYS_PER_ITEM_WITH_FLASH
            } else {
                KEYS_PER_ITEM
            }
    }

    /// `chance` is that of a read on flash, for an item that never expires.
    #[inline]
    fn steer(&self, item: &Item, chance: f64) {
        if self.partition.flash.is_none() {
            return;
        }
        // Its next read is likely to take about as long again as it has waited.
        let ticks_left = item
            .ttl_seconds()
            .map(|seconds| f64::from(seconds) * self.partition.ticks_per_second);
        let share_in_time = match ticks_left {
            Some(ticks) if ticks > 0.0 => ticks / (ticks + item.idle() as f64),
            _ => 1.0,
        };
        // 0 would keep it off flash even while there is room.
        item.set_flash_chance((chance * share_in_time).max(f32::MIN_POSITIVE.into()));
    }

    /// What the item's ghost says, as bits of the state word. 0 if it has none.
    #[inline]
    fn recall(&mut self, item: &Item) -> u32 {
        let Some(ghost) = self.ghosts.take(item.key_hash()) else {
            return 0;
        };
        // Its coming back was a read too, one that missed.
        let reads = u32::from(ghost.note >> READS_SHIFT) + 1;
        let idle_before_eviction = bucket_start(usize::from(ghost.note as u8)) as u64;
        let absence = item.admitted().saturating_sub(ghost.evicted);
        (reads << READS_SHIFT) | age_bucket(absence + idle_before_eviction) as u32
    }

    /// Hits that would come after the item's expiry never do.
    #[inline]
    fn hits_per_tick_before_expiry(&self, item: &Item, prospect: Prospect) -> f64 {
        let Some(ttl_seconds) = item.ttl_seconds() else {
            return prospect.hits_per_tick;
        };
        // This is 0 while the request rate is not known.
        let pace = self.lessons.clock.pace(self.partition.ticks_per_second);
        let ticks_left = f64::from(ttl_seconds) * pace;
        if ticks_left > 0.0 && ticks_left < prospect.ticks {
            prospect.hits_per_tick * (ticks_left / prospect.ticks)
        } else {
            prospect.hits_per_tick
        }
    }
}

/// What the server knows of the item's reads, together with what its ghost said.
#[inline]
fn past_of(item: &Item) -> Past {
    let earlier_reads = (item.state() >> READS_SHIFT) & 0xff;
    let gap_bucket = match item.gap() {
        Some(gap) => {
            let span = item.last_access().saturating_sub(item.admitted());
            usual_gap_bucket(gap, span, item.hits())
        }
        None => usize::from(item.state() as u8),
    };
    Past::new(earlier_reads + item.hits(), gap_bucket)
}

#[cfg(test)]
mod tests {
    use crate::testing::Cache;

    use super::Adaptive;

    #[test]
    fn starts_as_lru() {
        let mut cache = Cache::<Adaptive>::new(300);
        for key in ["a", "b", "c"] {
            cache.set(key, 100);
        }
        assert!(cache.get("b"));
        for _ in 0..40 {
            assert!(cache.get("c") && cache.get("a"));
        }
        cache.set("d", 100);
        assert!(cache.contains("a") && !cache.contains("b"));
    }

    /// Reads 150 keys of 1,000 bytes in order, stores those that miss, and counts the hits.
    fn lap(cache: &mut Cache<Adaptive>) -> usize {
        let mut hits = 0;
        for n in 0..150 {
            let key = n.to_string();
            if cache.get(&key) {
                hits += 1;
            } else {
                cache.set(&key, 1000);
            }
        }
        hits
    }

    #[test]
    fn learns_to_keep_part_of_a_loop_on_which_lru_never_hits() {
        let mut cache = Cache::<Adaptive>::new(100_000);
        let hits: Vec<usize> = (0..30).map(|_| lap(&mut cache)).collect();
        assert!(hits[29] >= 80, "{hits:?}");
    }
}
