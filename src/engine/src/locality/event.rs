//! The accesses that curves are made from, and how their keys are sampled by hash.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    /// A read that found the key, or one in a trace that will be followed by a write if it misses.
    Read,
    /// A read that missed in the real cache, so its size is not known. It may hit in a larger one.
    Miss,
    Write,
    Delete,
}

/// One access of a key.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub hash: u64,
    /// In Unix microseconds for a `Tracker`, and in requests for a `TraceSampler`.
    pub time: u64,
    pub touch: Touch,
    pub size: u32,
    pub cost: u32,
    /// In Unix seconds; 0 for never.
    pub expires: u32,
    pub class: u8,
    /// The item's reads so far, with this one and with the miss that brought it in.
    pub reads: u8,
}

/// Sampled hashes all start with zeros, and a hash table needs its high bits to vary.
pub(super) fn spread(hash: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The share of all hashes that are at most `threshold`.
pub(super) fn rate_of(threshold: u64) -> f64 {
    threshold as f64 / u64::MAX as f64
}
