//! Miss-ratio curves, by the model of average eviction time (AET).
//!
//! A *stay* is the time from one access of a key to the next. If a cache evicts whatever has been
//! idle for time `T`, a read hits when it ends a stay shorter than `T`, and a stay holds its item's
//! bytes for its length or for `T`, whichever is less. Adding up both for each `T` gives the curve.
//!
//! A running cache counts stays in seconds, because memory is held in seconds:
//!
//! 1. [`Tracker`] follows a sample of a tenant's keys, and notes how each stay ends.
//! 2. A [`Profile`] keeps that by *kind* of item, along with the order in which the tenant's policy
//!    would evict items of each kind and age.
//! 3. A [`Forecast`] puts the two together: the policy's own curve, and what each item is worth.
//!
//! [`TraceSampler`] serves `tenure mrc`, which wants LRU's curve over a whole trace, in requests.

mod curve;
mod forecast;
mod grid;
mod histogram;
mod life_table;
mod profile;
mod trace_sampler;
mod tracker;

pub use curve::{Curve, Point, Stream};
pub use forecast::{Forecast, Horizon, Rung, Stance, Worth};
pub use profile::{Profile, Resident};
pub use trace_sampler::TraceSampler;
pub use tracker::{Bounds, Lapse, Tracker, Window};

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
    /// In Unix microseconds for a [`Tracker`], and in requests for a [`TraceSampler`].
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
fn spread(hash: u64) -> u64 {
    hash.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The share of all hashes that are at most `threshold`.
fn rate_of(threshold: u64) -> f64 {
    threshold as f64 / u64::MAX as f64
}
