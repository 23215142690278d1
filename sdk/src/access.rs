//! Sampled requests, which show a policy what items cannot: misses, and keys that are not cached.

use crate::family::Family;

/// What a request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    /// A read that found the key. That includes one that changed its value, such as `incr`.
    Hit,
    /// A read that did not.
    Miss,
    /// A write, whether or not the key was there.
    Write,
    /// A delete.
    Delete,
}

/// A request for one of a sample of keys, as given to [`Policy::observe`](crate::Policy::observe).
///
/// Keys are chosen by their hash, so a policy sees every request for a sampled key, except that
/// under overload some are dropped.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Access {
    /// As [`Item::key_hash`](crate::Item::key_hash).
    pub key_hash: u64,
    /// The tick of the request.
    pub time: u64,
    /// What it did.
    pub kind: AccessKind,
    /// As [`Item::size`](crate::Item::size); 0 for a miss or a delete.
    pub size: u32,
    /// As [`Item::cost_micros`](crate::Item::cost_micros); 0 for a miss or a delete.
    pub cost_micros: u32,
    /// The share of keys in the sample. It changes as the tenant grows and shrinks.
    pub sample_rate: f64,
    /// As [`Item::family`](crate::Item::family).
    pub family: Family,
    /// As [`Item::is_refill`](crate::Item::is_refill); false for a miss or a delete.
    pub is_refill: bool,
}

impl Access {
    /// Whether a key is in the sample at the rate of this access.
    ///
    /// When the rate falls, no more is heard of some keys. This tells a policy which to forget.
    pub fn samples(&self, key_hash: u64) -> bool {
        key_hash <= (self.sample_rate * u64::MAX as f64) as u64
    }
}
