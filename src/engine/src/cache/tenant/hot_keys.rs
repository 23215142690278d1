//! A tenant's most read keys, found from a sample of its reads by Space-Saving with randomised admission.
//!
//! A fixed number of keys have a count. A new key may displace the one with the lowest count, and the higher that is,
//! the less likely. So the many keys that are read once stay out, and one that is read often soon gets in.

use serde::{Deserialize, Serialize};

const TRACKED: usize = 64;
/// So many are shown, and more if they have this share of the reads.
const USUALLY_SHOWN: usize = 10;
const SHARE_ALWAYS_SHOWN: f64 = 0.01;
/// Each second, counts fall to this share of themselves.
const DECAY: f64 = 0.95;
/// A key is forgotten once its count has fallen to this many reads.
const FORGOTTEN_AT_COUNT: f64 = 0.01;
/// A key with less than this share of the reads is not hot.
const LEAST_SHARE_SHOWN: f64 = 0.002;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    /// With bytes outside printable ASCII escaped.
    pub key: String,
    /// Of the tenant's recent reads.
    pub share: f64,
}

struct Tracked {
    hash: u64,
    key: Vec<u8>,
    count: f64,
    /// The part of `count` that came from the key which this one displaced.
    inherited: f64,
}

#[derive(Default)]
pub struct HotKeys {
    tracked: Vec<Tracked>,
    total: f64,
}

impl HotKeys {
    /// Counts a sampled read that stands for `weight` reads.
    pub fn count(&mut self, key: &[u8], weight: f64) {
        let hash = xxhash_rust::xxh3::xxh3_64(key);
        self.total += weight;
        if let Some(known) = self.tracked.iter_mut().find(|tracked| tracked.hash == hash) {
            known.count += weight;
        } else if self.tracked.len() < TRACKED {
            self.tracked.push(Tracked {
                hash,
                key: key.to_vec(),
                count: weight,
                inherited: 0.0,
            });
        } else if let Some(least) = self
            .tracked
            .iter_mut()
            .min_by(|a, b| a.count.total_cmp(&b.count))
            .filter(|least| luck(hash, self.total) < weight / (least.count + weight))
        {
            key.clone_into(&mut least.key);
            least.hash = hash;
            least.inherited = least.count;
            least.count += weight;
        }
    }

    pub fn decay(&mut self, seconds: f64) {
        let left = DECAY.powf(seconds);
        self.total *= left;
        for tracked in &mut self.tracked {
            tracked.count *= left;
            tracked.inherited *= left;
        }
        self.tracked
            .retain(|tracked| tracked.count > FORGOTTEN_AT_COUNT);
    }

    pub fn hottest(&self) -> Vec<HotKey> {
        let mut hottest = Vec::new();
        for tracked in &self.tracked {
            let share = (tracked.count - tracked.inherited) / self.total;
            if share >= LEAST_SHARE_SHOWN {
                let key = tracked.key.escape_ascii().to_string();
                hottest.push(HotKey { key, share });
            }
        }
        hottest.sort_by(|a, b| b.share.total_cmp(&a.share));
        let very_hot = hottest.partition_point(|hot| hot.share >= SHARE_ALWAYS_SHOWN);
        hottest.truncate(very_hot.max(USUALLY_SHOWN));
        hottest
    }
}

/// From 0 to 1, and another for each read.
fn luck(key_hash: u64, total: f64) -> f64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(&total.to_le_bytes(), key_hash) as f64 / u64::MAX as f64
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::HotKeys;

    #[test]
    fn twenty_keys_with_a_small_share_each_stand_out_of_a_long_tail() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut hot_keys = HotKeys::default();
        for _second in 0..30 {
            for _ in 0..2000 {
                let key = match random.random_bool(20.0 * 0.015) {
                    true => format!("hot{}", random.random_range(0..20)),
                    false => format!("cold{}", random.random::<u32>()),
                };
                hot_keys.count(key.as_bytes(), 16.0);
            }
            hot_keys.decay(1.0);
        }
        let hottest = hot_keys.hottest();
        let is_right =
            |hot: &super::HotKey| hot.key.starts_with("hot") && (hot.share - 0.015).abs() < 0.003;
        assert!(
            hottest.len() == 20 && hottest.iter().all(is_right),
            "{hottest:?}"
        );
    }
}
