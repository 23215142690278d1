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

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};

use crate::host::TEST_TICKS_PER_SECOND;
use crate::item::NO_TTL;
use crate::params::configured;
use crate::timeline;
use crate::{Access, AccessKind, Family, Inputs, Item, Partition, Policy};

pub(crate) fn hash(key: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.finish()
}

/// An item to write with [`Cache::store`].
///
/// ```
/// use tenure_sdk::testing::Value;
///
/// let costly = Value::sized(100).ttl_seconds(60).cost_micros(5000);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Value {
    size: u32,
    ttl_seconds: Option<u32>,
    cost_micros: u32,
    client_flags: u32,
    is_small: bool,
}

impl Value {
    /// An item that is charged `size` bytes, never expires and costs 1 to miss.
    pub fn sized(size: u32) -> Self {
        Self {
            size,
            ttl_seconds: None,
            cost_micros: 1,
            client_flags: 0,
            is_small: false,
        }
    }

    /// Makes it expire this many seconds after it is written.
    #[must_use]
    pub fn ttl_seconds(self, seconds: u32) -> Self {
        Self {
            ttl_seconds: Some(seconds),
            ..self
        }
    }

    /// Sets what a miss on its key costs, in microseconds.
    #[must_use]
    pub fn cost_micros(self, cost_micros: u32) -> Self {
        Self {
            cost_micros,
            ..self
        }
    }

    /// Has [`Item::is_small`] say so. This cache does not work that out.
    #[must_use]
    pub fn small(self) -> Self {
        Self {
            is_small: true,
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
    /// Its `now`, `key` and `ttl_seconds` are not kept up; `view` fills them in.
    item: Item<'static>,
    /// The tick at which it is removed.
    expires: Option<u64>,
}

impl Entry {
    /// The item as the policy `P` sees it at `now`, which is before its expiry.
    fn view<'a, P: Policy>(&self, now: u64, key: &'a [u8]) -> Item<'a> {
        let ttl_seconds = match self.expires {
            Some(expires) => (expires - now).div_ceil(TEST_TICKS_PER_SECOND) as u32,
            None => NO_TTL,
        };
        Item {
            now,
            key: P::INPUTS.contains(Inputs::KEYS).then_some(key),
            ttl_seconds,
            ..self.item.clone()
        }
    }

    /// Has the policy rank the item, and keeps the state word that it sets.
    fn rank<P: Policy>(&self, policy: &mut P, now: u64, key: &[u8]) -> f64 {
        let item = self.view::<P>(now, key);
        let rank = policy.rank(&item);
        assert!(
            !rank.is_nan(),
            "the policy ranked {:?} as NaN",
            String::from_utf8_lossy(key)
        );
        self.item.set_state(item.state());
        self.item.is_released.set(item.is_released.get());
        rank
    }
}

/// An item that might be evicted next.
struct Candidate<'a> {
    key: &'a [u8],
    rank: f64,
    last_access: u64,
}

impl Candidate<'_> {
    /// The lowest rank goes first, and of equals the least recently used.
    fn eviction_order(&self, other: &Self) -> Ordering {
        let by_rank = self.rank.total_cmp(&other.rank);
        by_rank.then(self.last_access.cmp(&other.last_access))
    }
}

/// A small cache that ranks every item at each eviction and evicts exactly the lowest.
///
/// A thousand requests take one second, and every key is sampled. Keys with the same text
/// before their first `:` are a family. A rank of NaN panics.
///
/// The server is less exact, since it ranks only some items at a time. For miss ratios, use
/// `tenure simulate`.
pub struct Cache<P> {
    policy: P,
    partition: Partition,
    entries: BTreeMap<Vec<u8>, Entry>,
    /// The text of each family that has been seen, from slot 1 on.
    families: Vec<Vec<u8>>,
    /// The hash of the key that missed last, until it is written.
    last_miss: Option<u64>,
}

impl<P: Policy> Cache<P> {
    /// A cache of `bytes`, with the policy's default parameters.
    ///
    /// # Panics
    ///
    /// If the policy refuses those.
    pub fn new(bytes: u64) -> Self {
        Self::with_params(bytes, &[]).expect("the policy refused its default parameters")
    }

    /// A cache of `bytes`, with parameters given as names and values.
    ///
    /// # Errors
    ///
    /// The policy's reason for refusing the parameters.
    pub fn with_params(bytes: u64, params: &[(&str, &str)]) -> Result<Self, String> {
        let given: Vec<_> = params
            .iter()
            .map(|&(name, value)| (name.into(), value.into()))
            .collect();
        let partition = Partition {
            target_bytes: bytes,
            ticks_per_second: TEST_TICKS_PER_SECOND as f64,
            ..Partition::default()
        };
        Ok(Self {
            policy: configured(&given)?,
            partition,
            entries: BTreeMap::new(),
            families: Vec::new(),
            last_miss: None,
        })
    }

    /// Reads a key, and says whether that was a hit. A miss stores nothing.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> bool {
        let key = key.as_ref();
        let now = self.tick();
        let Some(Entry { item, .. }) = self.entries.get_mut(key) else {
            self.last_miss = Some(hash(key));
            self.observe(key, AccessKind::Miss);
            return false;
        };
        item.hits += 1;
        item.gap = now - item.last_access;
        item.last_access = now;
        self.observe(key, AccessKind::Hit);
        true
    }

    /// Writes an item of `size` bytes, and evicts until all fits.
    pub fn set(&mut self, key: impl AsRef<[u8]>, size: u32) {
        self.store(key, Value::sized(size));
    }

    /// Writes an item, and evicts until all fits.
    pub fn store(&mut self, key: impl AsRef<[u8]>, value: Value) {
        let key = key.as_ref();
        let now = self.tick();
        // An overwrite keeps the key's hits, gap, state word and time of admission.
        let history = match self.entries.remove(key) {
            Some(old) => old.item,
            None => Item {
                key_hash: hash(key),
                family: self.family_of(key),
                admitted: now,
                ..Item::default()
            },
        };
        let has_marks = P::INPUTS.contains(Inputs::MARKS);
        let follows_miss = self
            .last_miss
            .take_if(|missed| *missed == hash(key))
            .is_some();
        let item = Item {
            is_refill: has_marks && (history.is_refill || follows_miss),
            is_small: has_marks && value.is_small,
            size: value.size,
            cost_micros: value.cost_micros,
            client_flags: value.client_flags,
            written: now,
            last_access: now,
            ..history
        };
        let expires = value
            .ttl_seconds
            .map(|seconds| now + u64::from(seconds) * TEST_TICKS_PER_SECOND);
        self.entries.insert(key.to_vec(), Entry { item, expires });
        self.observe(key, AccessKind::Write);

        if self.policy.screens_items() {
            self.rank(key);
        }
        self.prepare();
        while self.partition.bytes > self.partition.target_bytes {
            self.evict_lowest();
            self.prepare();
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

    /// The rank that the policy gives a key now, or `None` if the cache does not hold it. If the
    /// policy releases the item, it is removed.
    pub fn rank(&mut self, key: impl AsRef<[u8]>) -> Option<f64> {
        self.prepare();
        let (key, entry) = self.entries.get_key_value(key.as_ref())?;
        let rank = entry.rank(&mut self.policy, self.partition.now, key);
        self.remove_released();
        Some(rank)
    }

    /// The policy, to look at its fields.
    pub fn policy(&self) -> &P {
        &self.policy
    }

    /// Advances the clock by one request, removes what has expired, and returns the new time.
    fn tick(&mut self) -> u64 {
        let now = self.partition.now + 1;
        self.partition.now = now;
        self.partition.unix_millis = now * 1000 / TEST_TICKS_PER_SECOND;
        self.entries
            .retain(|_, entry| entry.expires.is_none_or(|expires| expires > now));
        now
    }

    /// Brings the partition's figures up to date, and starts a batch.
    fn prepare(&mut self) {
        self.partition.items = self.entries.len() as u64;
        self.partition.bytes = self
            .entries
            .values()
            .map(|entry| u64::from(entry.item.size))
            .sum();
        timeline::begin_batch(self.partition.now, self.partition.unix_millis);
        self.policy.prepare(&self.partition);
    }

    fn family_of(&mut self, key: &[u8]) -> Family {
        let colon = key.iter().position(|&byte| byte == b':');
        let Some(colon) = colon.filter(|_| P::INPUTS.contains(Inputs::FAMILIES)) else {
            return Family::OTHER;
        };
        let text = &key[..colon];
        let known = self.families.iter().position(|family| family == text);
        let slot = known.unwrap_or(self.families.len()) + 1;
        if slot >= Family::SLOTS {
            return Family::OTHER;
        }
        if known.is_none() {
            self.families.push(text.to_vec());
        }
        Family(slot as u32)
    }

    fn observe(&mut self, key: &[u8], kind: AccessKind) {
        if !P::INPUTS.contains(Inputs::SAMPLES) {
            return;
        }
        self.prepare();
        let family = self.family_of(key);
        let item = self.entries.get(key).map(|entry| &entry.item);
        self.policy.observe(&Access {
            key_hash: hash(key),
            time: self.partition.now,
            kind,
            size: item.map_or(0, Item::size),
            cost_micros: item.map_or(0, Item::cost_micros),
            sample_rate: 1.0,
            family,
            is_refill: item.is_some_and(Item::is_refill),
        });
    }

    /// Says whether there were any.
    fn remove_released(&mut self) -> bool {
        let before = self.entries.len();
        self.entries
            .retain(|_, entry| !entry.item.is_released.get());
        self.entries.len() < before
    }

    fn evict_lowest(&mut self) {
        let now = self.partition.now;
        let candidates = self.entries.iter().map(|(key, entry)| Candidate {
            key,
            rank: entry.rank(&mut self.policy, now, key),
            last_access: entry.item.last_access,
        });
        let Some(victim) = candidates.min_by(Candidate::eviction_order) else {
            return;
        };
        let key = victim.key.to_vec();
        let rank = victim.rank;
        if self.remove_released() {
            return;
        }
        if let Some(entry) = self.entries.remove(&key)
            && P::INPUTS.contains(Inputs::EVICTIONS)
        {
            self.policy.evicted(&entry.view::<P>(now, &key), rank);
        }
    }
}
