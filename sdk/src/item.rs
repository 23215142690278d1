//! What a policy is told about an item and its partition.

use std::cell::Cell;

use crate::family::Family;
use crate::timeline::seconds_since;

/// The TTL of an item that never expires, as the server sends it.
pub(crate) const NO_TTL: u32 = u32::MAX;

/// The group of items that a policy value looks after: a tenant, or one of its penalty classes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Partition {
    /// 0, unless the tenant uses penalty classes.
    pub id: u32,
    /// The tenant's clock, in ticks.
    pub now: u64,
    /// Wall-clock time, in milliseconds since 1970. Virtual in a simulation.
    pub unix_millis: u64,
    /// The tenant's recent request rate, to turn seconds into ticks. 0 until it is known.
    pub ticks_per_second: f64,
    /// The items that it holds.
    pub items: u64,
    /// The bytes that it holds.
    pub bytes: u64,
    /// The bytes that it should hold, as set by the arbiter, which divides the server's memory.
    pub target_bytes: u64,
    /// `None` if the server has no flash.
    pub flash: Option<FlashTier>,
}

/// What a tenant can expect of flash, where evicted items may go. One that comes back from there is new to
/// a policy, as after a miss.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FlashTier {
    /// How long an item lasts there, at the present rate of writes.
    pub lap_ticks: u64,
    /// The most that the tenant could have there.
    pub bytes: u64,
}

/// One cached item. A policy never sees its value.
///
/// Its times, in ticks, for a key that was written, overwritten and then read twice:
///
/// ```text
/// admitted      written       a read        last_access     now
///    │             │             │◀─── gap ───▶│◀── idle ───▶│
///    │◀───────────────────────── age ───────────────────────▶│
/// ```
#[derive(Clone, Debug, Default)]
pub struct Item<'a> {
    pub(crate) now: u64,
    /// `None` unless the policy asked for keys.
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) key_hash: u64,
    pub(crate) family: Family,
    pub(crate) is_refill: bool,
    pub(crate) is_small: bool,
    pub(crate) size: u32,
    pub(crate) hits: u32,
    pub(crate) admitted: u64,
    pub(crate) written: u64,
    pub(crate) last_access: u64,
    /// 0 if the item was never read.
    pub(crate) gap: u64,
    /// `NO_TTL` if it never expires.
    pub(crate) ttl_seconds: u32,
    pub(crate) cost_micros: u32,
    pub(crate) client_flags: u32,
    pub(crate) state: Cell<u32>,
    pub(crate) is_released: Cell<bool>,
    /// As the WIT's `steer-flash` takes it.
    pub(crate) flash_chance: Cell<Option<f32>>,
}

impl Item<'_> {
    /// The key.
    ///
    /// # Panics
    ///
    /// Unless the policy has `const INPUTS: Inputs = Inputs::KEYS;`.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.key
            .expect("Item::key needs `const INPUTS: Inputs = Inputs::KEYS;` in the policy")
    }

    /// Whether the key matches a pattern such as `tenure keys` prints, with `*` for any run of bytes.
    ///
    /// # Panics
    ///
    /// As [`key`](Self::key) does.
    #[inline]
    pub fn key_matches(&self, pattern: impl AsRef<[u8]>) -> bool {
        crate::pattern::matches(pattern.as_ref(), self.key())
    }

    /// Whether the key entered the cache just after a read that missed it, as a copy of something
    /// does. If not, it was written unasked, as a job or a lock is. An overwrite keeps this.
    ///
    /// Always false, unless the policy has `const INPUTS: Inputs = Inputs::MARKS;`.
    #[inline]
    pub fn is_refill(&self) -> bool {
        self.is_refill
    }

    /// Whether it is within the fair share of its kind, which is its family and rough size. Keeping
    /// all such items takes at most a quarter of the memory, and saves sessions, counters and locks.
    ///
    /// Always false, unless the policy has `const INPUTS: Inputs = Inputs::MARKS;`.
    #[inline]
    pub fn is_small(&self) -> bool {
        self.is_small
    }

    /// A uniform hash of the key, the same until the server restarts.
    #[inline]
    pub fn key_hash(&self) -> u64 {
        self.key_hash
    }

    /// The kind of key that it has. Always [`Family::OTHER`], unless the policy has
    /// `const INPUTS: Inputs = Inputs::FAMILIES;`.
    #[inline]
    pub fn family(&self) -> Family {
        self.family
    }

    /// The bytes that the item is charged: key, value and overhead.
    #[inline]
    pub fn size(&self) -> u32 {
        self.size
    }

    /// Reads since the key was admitted. Exact up to 32, then an unbiased estimate. An overwrite
    /// keeps it.
    #[inline]
    pub fn hits(&self) -> u32 {
        self.hits
    }

    /// The tenant's clock, in ticks.
    #[inline]
    pub fn now(&self) -> u64 {
        self.now
    }

    /// The tick at which the key entered the cache. An overwrite keeps it, to within an eighth of
    /// the age.
    #[inline]
    pub fn admitted(&self) -> u64 {
        self.admitted
    }

    /// The tick at which the present value was written.
    #[inline]
    pub fn written(&self) -> u64 {
        self.written
    }

    /// The tick of the last read or write.
    #[inline]
    pub fn last_access(&self) -> u64 {
        self.last_access
    }

    /// Ticks since the key was admitted.
    #[inline]
    pub fn age(&self) -> u64 {
        self.now.saturating_sub(self.admitted)
    }

    /// Ticks since the last read or write.
    #[inline]
    pub fn idle(&self) -> u64 {
        self.now.saturating_sub(self.last_access)
    }

    /// Seconds since the key was admitted. [`seconds_since`] says how exact that is.
    #[inline]
    pub fn age_seconds(&self) -> f64 {
        seconds_since(self.admitted)
    }

    /// Seconds since the last read or write.
    #[inline]
    pub fn idle_seconds(&self) -> f64 {
        seconds_since(self.last_access)
    }

    /// Ticks between the last read and the access before it, to within an eighth. `None` if it was
    /// never read.
    #[inline]
    pub fn gap(&self) -> Option<u64> {
        (self.gap != 0).then_some(self.gap)
    }

    /// Seconds until the item expires, if it does.
    #[inline]
    pub fn ttl_seconds(&self) -> Option<u32> {
        (self.ttl_seconds != NO_TTL).then_some(self.ttl_seconds)
    }

    /// What a miss on this key costs, in microseconds. At least 1.
    #[inline]
    pub fn cost_micros(&self) -> u32 {
        self.cost_micros
    }

    /// The flags that the client stored with the value.
    #[inline]
    pub fn client_flags(&self) -> u32 {
        self.client_flags
    }

    /// The policy's own word. 0 for a new key and after a change of policy. An overwrite keeps
    /// it.
    #[inline]
    pub fn state(&self) -> u32 {
        self.state.get()
    }

    /// Stores a word with the item, when called from [`rank`](crate::Policy::rank).
    ///
    /// An item may be ranked many times, so this is how to do something only once for each:
    ///
    /// ```
    /// # use tenure_sdk::{Item, Policy};
    /// # #[derive(Default)]
    /// # struct Counting { items_seen: u64 }
    /// # impl Policy for Counting {
    /// fn rank(&mut self, item: &Item) -> f64 {
    ///     if item.state() == 0 {
    ///         self.items_seen += 1;
    ///         item.set_state(1);
    ///     }
    ///     item.last_access() as f64
    /// }
    /// # }
    /// ```
    #[inline]
    pub fn set_state(&self, state: u32) {
        self.state.set(state);
    }

    /// Says that the item is not worth keeping at all, when called from
    /// [`rank`](crate::Policy::rank). It is removed at once, and its room serves whoever needs it.
    /// That is no eviction, so [`evicted`](crate::Policy::evicted) does not hear of it.
    ///
    /// ```
    /// use tenure_sdk::{Item, Policy};
    ///
    /// #[derive(Default)]
    /// struct NothingLarge;
    ///
    /// impl Policy for NothingLarge {
    ///     fn screens_items(&self) -> bool {
    ///         true
    ///     }
    ///
    ///     fn rank(&mut self, item: &Item) -> f64 {
    ///         if item.size() > 500 {
    ///             item.release();
    ///         }
    ///         item.last_access() as f64
    ///     }
    /// }
    ///
    /// let mut cache = tenure_sdk::testing::Cache::<NothingLarge>::new(10_000);
    /// cache.set("large", 600);
    /// assert!(!cache.contains("large"));
    /// ```
    #[inline]
    pub fn release(&self) {
        self.is_released.set(true);
    }

    /// Says that the item is not to be written to flash if it is evicted, when called from
    /// [`rank`](crate::Policy::rank).
    ///
    /// ```
    /// use tenure_sdk::{AdaptiveBut, Adjustment, Item, export_policy};
    ///
    /// #[derive(Default)]
    /// struct ThumbnailsOnFlash;
    ///
    /// impl Adjustment for ThumbnailsOnFlash {
    ///     const READS_KEYS: bool = true;
    ///
    ///     fn adjust(&mut self, item: &Item, rank: f64) -> f64 {
    ///         if item.key_matches("thumbnail:*") {
    ///             item.send_to_flash();
    ///         } else {
    ///             item.keep_off_flash();
    ///         }
    ///         rank
    ///     }
    /// }
    ///
    /// export_policy!(AdaptiveBut<ThumbnailsOnFlash>);
    /// ```
    #[inline]
    pub fn keep_off_flash(&self) {
        self.flash_chance.set(Some(0.0));
    }

    /// Likewise, that it is to be written before all others.
    #[inline]
    pub fn send_to_flash(&self) {
        self.flash_chance.set(Some(f32::INFINITY));
    }

    /// Likewise, how likely it would be to be read there, from 0 to 1. Where not all can be written, those
    /// go that save most for each byte. Of these three, the last call counts. Without any, the server goes by
    /// the item's reads.
    #[inline]
    pub fn set_flash_chance(&self, chance: f64) {
        self.flash_chance.set(Some((chance as f32).clamp(0.0, 1.0)));
    }
}
