//! Tests a policy natively, with `cargo test`.
//!
//! ```
//! use tenure_sdk::testing::Cache;
//! # #[derive(Default)]
//! # struct KeepSmall;
//! # impl tenure_sdk::Policy for KeepSmall {
//! #     fn rank(&mut self, item: &tenure_sdk::Item) -> f64 { -(item.size() as f64) }
//! # }
//!
//! let mut cache = Cache::<KeepSmall>::new(1000);
//! cache.set("small", 100);
//! cache.set("large", 800);
//! cache.set("medium", 300);
//! assert!(cache.contains("small") && !cache.contains("large"));
//! ```

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};

use crate::item::NO_TTL;
use crate::params::configured;
use crate::{Access, AccessKind, Inputs, Item, Partition, Policy};

const TICKS_PER_SECOND: u64 = 1000;

pub(crate) fn hash(key: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.finish()
}

/// An item to write with [`Cache::store`].
#[derive(Clone, Copy, Debug)]
pub struct Value {
    size: u32,
    ttl_seconds: Option<u32>,
    cost_micros: u32,
    client_flags: u32,
}

impl Value {
    /// An item that is charged `size` bytes, never expires and costs 1 to miss.
    pub fn sized(size: u32) -> Self {
        Self {
            size,
            ttl_seconds: None,
            cost_micros: 1,
            client_flags: 0,
        }
    }

    /// Gives it a TTL.
    #[must_use]
    pub fn ttl_seconds(self, seconds: u32) -> Self {
        Self {
            ttl_seconds: Some(seconds),
            ..self
        }
    }

    /// Gives it a miss cost.
    #[must_use]
    pub fn cost_micros(self, cost_micros: u32) -> Self {
        Self {
            cost_micros,
            ..self
        }
    }

    /// Gives it client flags.
    #[must_use]
    pub fn client_flags(self, client_flags: u32) -> Self {
        Self {
            client_flags,
            ..self
        }
    }
}

struct Entry {
    item: Item<'static>,
    expires: Option<u64>,
}

/// A small cache that ranks every item at each eviction and evicts exactly the lowest.
///
/// A thousand requests take one second, and every key is sampled. For miss ratios, use `tenure simulate`.
pub struct Cache<P> {
    policy: P,
    partition: Partition,
    entries: BTreeMap<Vec<u8>, Entry>,
}

impl<P: Policy> Cache<P> {
    /// A cache of `bytes`, with the policy's default parameters. Panics if the policy refuses those.
    pub fn new(bytes: u64) -> Self {
        Self::with_params(bytes, &[]).expect("the policy refused its default parameters")
    }

    /// A cache of `bytes`, or the policy's reason for refusing the parameters.
    pub fn with_params(bytes: u64, params: &[(&str, &str)]) -> Result<Self, String> {
        let given: Vec<_> = params
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let partition = Partition {
            target_bytes: bytes,
            ticks_per_second: TICKS_PER_SECOND as f64,
            ..Partition::default()
        };
        Ok(Self {
            policy: configured(&given)?,
            partition,
            entries: BTreeMap::new(),
        })
    }

    /// Reads a key, and says whether that was a hit.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> bool {
        let (key, now) = (key.as_ref(), self.tick());
        let Some(Entry { item, .. }) = self.entries.get_mut(key) else {
            self.observe(key, AccessKind::Miss);
            return false;
        };
        item.hits += 1;
        item.gap = now - std::mem::replace(&mut item.last_access, now);
        self.observe(key, AccessKind::Hit);
        true
    }

    /// Writes an item of `size` bytes, and evicts until all fits.
    pub fn set(&mut self, key: impl AsRef<[u8]>, size: u32) {
        self.store(key, Value::sized(size));
    }

    /// Writes an item, and evicts until all fits.
    pub fn store(&mut self, key: impl AsRef<[u8]>, value: Value) {
        let (key, now) = (key.as_ref(), self.tick());
        let fresh = || Item {
            key_hash: hash(key),
            admitted: now,
            ..Item::default()
        };
        let history = self.entries.remove(key).map_or_else(fresh, |old| old.item);
        let Value {
            size,
            cost_micros,
            client_flags,
            ttl_seconds,
        } = value;
        let item = Item {
            size,
            cost_micros,
            client_flags,
            written: now,
            last_access: now,
            ..history
        };
        let expires = ttl_seconds.map(|seconds| now + u64::from(seconds) * TICKS_PER_SECOND);
        self.entries.insert(key.to_vec(), Entry { item, expires });
        self.observe(key, AccessKind::Write);
        while self.prepare() > self.partition.target_bytes {
            self.evict_lowest();
        }
    }

    /// Deletes a key.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.tick();
        self.entries.remove(key.as_ref());
        self.observe(key.as_ref(), AccessKind::Delete);
    }

    /// Whether the cache holds a key. This is not a request.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.entries.contains_key(key.as_ref())
    }

    /// The rank that the policy gives a key now.
    pub fn rank(&mut self, key: impl AsRef<[u8]>) -> Option<f64> {
        self.prepare();
        let (key, entry) = self.entries.get_key_value(key.as_ref())?;
        Some(rank(&mut self.policy, self.partition.now, key, entry))
    }

    /// The policy, to look at its fields.
    pub fn policy(&self) -> &P {
        &self.policy
    }

    fn tick(&mut self) -> u64 {
        let now = self.partition.now + 1;
        (self.partition.now, self.partition.unix_millis) = (now, now * 1000 / TICKS_PER_SECOND);
        self.entries
            .retain(|_, entry| entry.expires.is_none_or(|expires| expires > now));
        now
    }

    /// Starts a batch, and returns the bytes held.
    fn prepare(&mut self) -> u64 {
        self.partition.items = self.entries.len() as u64;
        self.partition.bytes = self
            .entries
            .values()
            .map(|entry| u64::from(entry.item.size))
            .sum();
        self.policy.prepare(&self.partition);
        self.partition.bytes
    }

    fn observe(&mut self, key: &[u8], kind: AccessKind) {
        if P::INPUTS.contains(Inputs::SAMPLES) {
            self.prepare();
            let (size, cost_micros) = self
                .entries
                .get(key)
                .map_or((0, 0), |e| (e.item.size, e.item.cost_micros));
            let time = self.partition.now;
            self.policy.observe(&Access {
                key_hash: hash(key),
                time,
                kind,
                size,
                cost_micros,
                sample_rate: 1.0,
            });
        }
    }

    fn evict_lowest(&mut self) {
        let now = self.partition.now;
        let ranked = self
            .entries
            .iter()
            .map(|(key, e)| (rank(&mut self.policy, now, key, e), e.item.last_access, key));
        let Some((rank, _, key)) = ranked.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))
        else {
            return;
        };
        if let Some((key, entry)) = self.entries.remove_entry(&key.clone())
            && P::INPUTS.contains(Inputs::EVICTIONS)
        {
            self.policy.evicted(&view::<P>(now, &key, &entry), rank);
        }
    }
}

fn view<'a, P: Policy>(now: u64, key: &'a [u8], entry: &Entry) -> Item<'a> {
    let ttl_seconds = entry.expires.map_or(NO_TTL, |expires| {
        (expires - now).div_ceil(TICKS_PER_SECOND) as u32
    });
    Item {
        now,
        key: P::INPUTS.contains(Inputs::KEYS).then_some(key),
        ttl_seconds,
        ..entry.item.clone()
    }
}

fn rank<P: Policy>(policy: &mut P, now: u64, key: &[u8], entry: &Entry) -> f64 {
    let item = view::<P>(now, key, entry);
    let rank = policy.rank(&item);
    assert!(
        !rank.is_nan(),
        "the policy ranked {:?} as NaN",
        String::from_utf8_lossy(key)
    );
    entry.item.set_state(item.state());
    rank
}
