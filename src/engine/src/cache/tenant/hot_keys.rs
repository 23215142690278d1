//! A tenant's most read keys, found from a sample of its reads by the Space-Saving algorithm.
//!
//! A fixed number of keys have a count. A new key displaces the one with the lowest count, and
//! inherits that count. So a key that is read often cannot be kept out.

use serde::{Deserialize, Serialize};

/// Several times as many keys are tracked as shown, since the lowest counts keep changing hands.
const TRACKED: usize = 48;
const SHOWN: usize = 10;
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
        {
            key.clone_into(&mut least.key);
            least.hash = hash;
            least.inherited = least.count;
            least.count += weight;
        }
    }

    pub fn decay(&mut self) {
        self.total *= DECAY;
        for tracked in &mut self.tracked {
            tracked.count *= DECAY;
            tracked.inherited *= DECAY;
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
        hottest.truncate(SHOWN);
        hottest
    }
}
