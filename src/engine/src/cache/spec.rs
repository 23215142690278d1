//! A tenant's settings. They never change in place: a new spec replaces the old one.

use std::sync::Arc;

use crate::families::Pattern;
use crate::ranking::Policy;

/// Always in slot 0. It gets the keys that match no prefix.
pub const DEFAULT_TENANT: &str = "default";
/// An item stores its class in four bits.
pub const CLASSES: usize = 16;

/// The width of the cheapest range of costs. Each further range is twice as wide.
const CHEAPEST_CLASS_MICROS: u32 = 10;
/// The cleaner keeps a tenant this fraction of its `max` below it, so that writes seldom wait,
const HEADROOM_DIVISOR: u64 = 64;
/// but no further than this.
const MOST_HEADROOM_BYTES: u64 = 1 << 20;

/// How a tenant's items are divided into *penalty classes*, by what a miss costs. Each class is a
/// partition with a target of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Classes {
    #[default]
    Off,
    /// By a miss's cost in microseconds: below 10, 30, 70, 150 and so on, as in pRedis.
    ByCost,
    /// A class for each prefix, and class 0 for other keys.
    ByPrefix(Vec<Vec<u8>>),
}

/// Neither is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RateLimits {
    pub requests_per_second: Option<u64>,
    pub bytes_per_second: Option<u64>,
}

impl RateLimits {
    pub fn is_any(self) -> bool {
        self != Self::default()
    }
}

#[derive(Clone)]
pub struct TenantSpec {
    pub name: String,
    /// With any, the shared listener reaches the tenant.
    pub prefixes: Vec<Vec<u8>>,
    /// Stands for the tenant's own listener and login. When it changes, connections made through
    /// them end.
    pub access: u64,
    /// Whether it has a listener or a login of its own.
    pub has_own_access: bool,
    /// Whether a flush of the whole shared listener leaves it alone.
    pub ignores_shared_flush: bool,
    /// The bytes that it can count on. Others may use them while it does not.
    pub reserved: u64,
    /// No write takes it above this many bytes, even if the cache has room.
    pub max: Option<u64>,
    pub rate_limits: RateLimits,
    /// How much its misses count with the arbiter.
    pub weight: f64,
    pub policy: Arc<dyn Policy>,
    /// What the tenant is charged for the code of its policies.
    pub code_bytes: u64,
    /// Key prefixes and what a miss under each costs, in microseconds.
    pub costs: Vec<(Vec<u8>, u32)>,
    pub classes: Classes,
    /// Keys that match one of these are evicted last. See `cache/sheltering.rs`.
    pub protect: Arc<[Pattern]>,
    /// Whether the cleaner compresses its values when memory is short.
    pub compress: bool,
    /// Keys that match one of these are neither compressed nor learned from.
    pub compress_except: Arc<[Pattern]>,
    /// The bytes of flash that it can count on, and the most that it may have there.
    pub flash_reserved: u64,
    pub flash_max: Option<u64>,
}

impl TenantSpec {
    pub fn new(name: &str, policy: Arc<dyn Policy>) -> Self {
        Self {
            name: name.into(),
            prefixes: Vec::new(),
            access: 0,
            has_own_access: false,
            ignores_shared_flush: false,
            reserved: 0,
            max: None,
            rate_limits: RateLimits::default(),
            weight: 1.0,
            policy,
            code_bytes: 0,
            costs: Vec::new(),
            classes: Classes::Off,
            protect: Arc::default(),
            compress: false,
            compress_except: Arc::default(),
            flash_reserved: 0,
            flash_max: None,
        }
    }

    /// Whether the shared listener reaches the tenant.
    pub fn is_shared(&self) -> bool {
        !self.prefixes.is_empty() || self.name == DEFAULT_TENANT
    }

    /// Whether it would lose something that it has asked for, if LRU ranked its items.
    pub fn has_chosen_policy(&self) -> bool {
        !self.policy.is_default() && !self.policy.is_lru()
    }

    /// Whether its policy wants to see items even while no room is needed.
    pub fn screens_items(&self) -> bool {
        self.policy.wants().screening
    }

    #[inline]
    pub fn protects(&self, key: &[u8]) -> bool {
        self.protect.iter().any(|pattern| pattern.matches(key))
    }

    #[inline]
    pub fn keeps_plain(&self, key: &[u8]) -> bool {
        self.compress_except
            .iter()
            .any(|pattern| pattern.matches(key))
    }

    #[inline]
    pub fn compresses(&self, key: &[u8]) -> bool {
        self.compress && !self.keeps_plain(key)
    }

    /// The cost under the longest prefix that matches.
    #[inline]
    pub fn cost_rule(&self, key: &[u8]) -> Option<u32> {
        self.costs
            .iter()
            .filter(|(prefix, _)| key.starts_with(prefix))
            .max_by_key(|(prefix, _)| prefix.len())
            .map(|&(_, cost)| cost)
    }

    #[inline]
    pub(super) fn class_of(&self, key: &[u8], cost: impl FnOnce() -> u32) -> u8 {
        let class = match &self.classes {
            Classes::Off => 0,
            Classes::ByCost => (cost() / CHEAPEST_CLASS_MICROS + 1).ilog2() as usize,
            Classes::ByPrefix(prefixes) => prefixes
                .iter()
                .enumerate()
                .filter(|(_, prefix)| key.starts_with(prefix))
                .max_by_key(|(_, prefix)| prefix.len())
                .map_or(0, |(index, _)| index + 1),
        };
        class.min(CLASSES - 1) as u8
    }

    /// The cleaner cuts into `reserved` only for a write that is waiting.
    #[inline]
    pub fn near_max(&self, max: u64, writer_waiting: bool) -> NearMax {
        let headroom = (max / HEADROOM_DIVISOR).min(MOST_HEADROOM_BYTES);
        let least = if writer_waiting { 0 } else { self.reserved };
        NearMax {
            start_above: (max - headroom).max(least),
            stop_at: (max - 2 * headroom).max(least),
        }
    }
}

/// The sizes, a little below a tenant's `max`, between which the cleaner evicts its items.
pub struct NearMax {
    pub start_above: u64,
    pub stop_at: u64,
}
