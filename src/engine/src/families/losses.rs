//! What each family has lost to eviction, and how often a client then wanted it.
//!
//! Evictions are counted in full. Where a family loses much, their sizes and ages come from a sample.
//!
//! A few evicted keys of each family are remembered, chosen by hash: all of a family that loses
//! little, and a thin sample of one that loses much. A request sample of a miss on such a key is a
//! use that found its item *gone*.

use std::collections::VecDeque;

use super::kind::{Kind, SIZE_BANDS};
use super::request_samples::{RequestSample, RequestSamples};
use super::table::{Family, Table};

/// Each family remembers a key for each so many bytes that its tenant has for request samples,
const ROOM_PER_REMEMBERED_KEY: usize = 64;
/// up to this many.
const MOST_REMEMBERED_KEYS: usize = 128;
/// They are sampled so as to reach back over this many turnovers of the cache.
const REMEMBERED_TURNOVERS: f64 = 4.0;

/// With more recent evictions than this, a family's are sampled,
const MOST_UNSAMPLED_EVICTIONS: f64 = 4096.0;
/// one in this many. Looking at each would add 2% to the cost of a write.
const EVICTIONS_PER_SAMPLE: u32 = 16;

/// One evicted item.
pub struct Loss {
    /// As a policy is told them.
    pub bytes: u64,
    pub last_access: u64,
    pub expires: u32,
    /// Whether anything has asked for the key, before or since it was written.
    pub was_wanted: bool,
}

/// What a user is shown, since the family was found.
#[derive(Clone, Copy, Default)]
pub struct Harm {
    pub evictions: u64,
    pub found_gone: f64,
    /// These two fade. The second is the sum of the times for which those items had gone unused.
    recent_evictions: f64,
    recent_idle_seconds: f64,
}

impl Harm {
    pub fn add(&mut self, other: Self) {
        self.evictions += other.evictions;
        self.found_gone += other.found_gone;
        self.recent_evictions += other.recent_evictions;
        self.recent_idle_seconds += other.recent_idle_seconds;
    }

    pub fn is_recent(&self) -> bool {
        self.recent_evictions >= 1.0
    }

    /// The mean for recent evictions. `None` without any.
    pub fn idle_seconds(&self) -> Option<f64> {
        (self.recent_evictions > 0.0).then(|| self.recent_idle_seconds / self.recent_evictions)
    }
}

struct Remembered {
    hash: u32,
    /// The low half of the tick of its eviction.
    tick: u32,
    /// It would have been gone by then in any case. 0 for never.
    expires: u32,
    stands_for: f32,
}

#[derive(Default)]
struct Record {
    family: Family,
    harm: Harm,
    /// By band of sizes. They fade.
    recent_bytes: [f32; SIZE_BANDS],
    /// Newest first.
    remembered: VecDeque<Remembered>,
}

impl Record {
    /// Counts an eviction. If it is in the sample, says how many it stands for.
    #[inline]
    fn count(&mut self, hash: u32) -> Option<u32> {
        self.harm.evictions += 1;
        let weight = if self.harm.recent_evictions > MOST_UNSAMPLED_EVICTIONS {
            EVICTIONS_PER_SAMPLE
        } else {
            1
        };
        (hash <= u32::MAX / weight).then_some(weight)
    }

    /// Counts an eviction of the sample, which stands for `weight`.
    fn count_details(&mut self, loss: &Loss, weight: u32) {
        self.harm.recent_evictions += f64::from(weight);
        let band = Kind::of(self.family, loss.bytes).band();
        self.recent_bytes[band] += loss.bytes as f32 * weight as f32;
    }

    /// Those that it chooses have the lowest hashes, so all are in the sample.
    fn remember(&mut self, hash: u32, loss: &Loss, tick: u64, most_keys: usize) {
        let keys_to_cover = self.harm.recent_evictions * REMEMBERED_TURNOVERS;
        let stands_for = (keys_to_cover / most_keys as f64).max(1.0);
        if f64::from(hash) * stands_for <= f64::from(u32::MAX) {
            self.remembered.truncate(most_keys - 1);
            self.remembered.push_front(Remembered {
                hash,
                tick: tick as u32,
                expires: loss.expires,
                stands_for: stands_for as f32,
            });
        }
    }

    /// How many keys a miss stands for, if eviction was its cause, and otherwise 0.
    fn blame(&self, hash: u32, tick: u32, second: u32) -> f64 {
        let came_before = |evicted: &Remembered| tick.wrapping_sub(evicted.tick).cast_signed() > 0;
        let mut all = self.remembered.iter();
        let cause = all.find(|evicted| evicted.hash == hash && came_before(evicted));
        cause
            .filter(|evicted| evicted.expires == 0 || evicted.expires > second)
            .map_or(0.0, |evicted| evicted.stands_for.into())
    }
}

#[derive(Default)]
pub struct Losses {
    /// By slot, as far as any has lost something.
    records: Vec<Record>,
    /// Of all families. They fade.
    recent_bytes: f64,
    recent_unwanted_bytes: f64,
    /// What the cache had been written when they last faded.
    faded_at_bytes: u64,
    /// For each family.
    remembered_keys: usize,
}

impl Losses {
    /// Call before counting, with the bytes that the tenant has for request samples.
    pub fn fit_room(&mut self, room_bytes: usize) {
        self.remembered_keys =
            (room_bytes / ROOM_PER_REMEMBERED_KEY).clamp(1, MOST_REMEMBERED_KEYS);
    }

    /// Lets what is *recent* fade, so that it covers about one turnover of the cache.
    pub fn fade(&mut self, written_bytes: u64, turnover_bytes: u64) {
        let bytes = written_bytes.saturating_sub(self.faded_at_bytes);
        self.faded_at_bytes += bytes;
        let kept = (-(bytes as f64) / turnover_bytes.max(1) as f64).exp();
        self.recent_bytes *= kept;
        self.recent_unwanted_bytes *= kept;
        for record in &mut self.records {
            record.harm.recent_evictions *= kept;
            record.harm.recent_idle_seconds *= kept;
            record.recent_bytes = record.recent_bytes.map(|bytes| bytes * kept as f32);
        }
    }

    /// Each of `evicted` has its family, its hash, and a way to learn more. `seconds_since` turns a
    /// tick into an age.
    pub fn count(
        &mut self,
        evicted: impl Iterator<Item = (Family, u32, impl Fn() -> Loss)>,
        tick: u64,
        seconds_since: impl Fn(u64) -> f64,
    ) {
        // By slot, the items and the sum of their idle ticks. Seconds are too dear to find for each.
        let mut idleness = [(0u64, 0u64); Family::SLOTS];
        let remembered_keys = self.remembered_keys;
        for (family, hash, describe) in evicted {
            let record = self.record_of(family);
            let Some(weight) = record.count(hash) else {
                continue;
            };
            let loss = describe();
            record.count_details(&loss, weight);
            record.remember(hash, &loss, tick, remembered_keys);

            let bytes = loss.bytes as f64 * f64::from(weight);
            self.recent_bytes += bytes;
            if !loss.was_wanted {
                self.recent_unwanted_bytes += bytes;
            }
            let (items, idle_ticks) = &mut idleness[family.slot()];
            *items += u64::from(weight);
            *idle_ticks += tick.saturating_sub(loss.last_access) * u64::from(weight);
        }
        for (record, (items, idle_ticks)) in self.records.iter_mut().zip(idleness) {
            if let Some(mean_ticks) = idle_ticks.checked_div(items) {
                record.harm.recent_idle_seconds += seconds_since(tick - mean_ticks) * items as f64;
            }
        }
    }

    #[inline(always)]
    fn record_of(&mut self, family: Family) -> &mut Record {
        if self.find(family).is_none() {
            self.start_record(family);
        }
        &mut self.records[family.slot()]
    }

    /// It replaces that of any family that has had the slot.
    #[cold]
    fn start_record(&mut self, family: Family) {
        if self.records.len() <= family.slot() {
            self.records
                .reserve_exact(family.slot() + 1 - self.records.len());
            self.records.resize_with(family.slot() + 1, Record::default);
        }
        self.records[family.slot()] = Record {
            family,
            ..Record::default()
        };
    }

    #[inline]
    fn find(&self, family: Family) -> Option<&Record> {
        let record = self.records.get(family.slot());
        record.filter(|record| record.family == family)
    }

    /// Counts the misses that evictions have caused. `second` is the present Unix second.
    pub fn count_misses(&mut self, request_samples: &RequestSamples, table: &Table, second: u32) {
        if self.records.is_empty() {
            return;
        }
        for (key, request_sample, weight) in request_samples.iter() {
            if let RequestSample::Miss { hash, tick } = request_sample {
                let record = self.record_of(table.family_of(key));
                record.harm.found_gone += record.blame(hash, tick, second) * weight;
            }
        }
    }

    pub fn harm(&self, family: Family) -> Harm {
        self.find(family)
            .map_or_else(Harm::default, |record| record.harm)
    }

    /// By the number of each kind, as far as any has lost something.
    pub fn recent_bytes_by_kind(&self) -> Vec<f32> {
        self.records
            .iter()
            .flat_map(|record| record.recent_bytes)
            .collect()
    }

    pub fn recent_bytes(&self) -> f64 {
        self.recent_bytes
    }

    /// The part of those that was written unasked, and never used.
    pub fn recent_unwanted_bytes(&self) -> f64 {
        self.recent_unwanted_bytes
    }

    pub fn heap_bytes(&self) -> usize {
        let keys: usize = self
            .records
            .iter()
            .map(|record| record.remembered.capacity())
            .sum();
        self.records.capacity() * size_of::<Record>() + keys * size_of::<Remembered>()
    }
}
