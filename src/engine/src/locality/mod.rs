//! Miss-ratio curves, by the model of average eviction time (AET).
//!
//! A *reuse interval* is the time from one access of a key to the next. If a cache evicts whatever
//! has been idle for time `T`, a read hits when it ends an interval shorter than `T`, and an
//! interval holds its item's bytes for its length or for `T`, whichever is less. Adding up both for
//! each `T` gives the curve.
//!
//! A running cache counts intervals in seconds, because memory is held in seconds:
//!
//! 1. [`Tracker`] follows a sample of a tenant's keys, and notes how each interval ends.
//! 2. A [`Profile`] keeps that by *kind* of item, along with the order in which the tenant's policy
//!    would evict items of each kind and age.
//! 3. A [`Forecast`] puts the two together: the policy's own curve, and what each item is worth.
//!
//! The tracker also has an `lru_twin`, which says how LRU would have done on the same reads.
//! [`TraceSampler`] serves `tenure mrc`, which wants LRU's curve over a whole trace, in requests.

mod curve;
mod event;
mod evidence;
mod forecast;
mod grid;
mod histogram;
mod interval;
mod life_table;
mod lru_twin;
mod profile;
mod trace_sampler;
mod tracker;

pub use curve::{Curve, Point, Stream};
pub use event::{Event, Touch};
pub use evidence::Window;
pub use forecast::{CurveStep, Estimate, EvictionAges, Forecast, Worth};
pub use profile::{Profile, Resident};
pub use trace_sampler::TraceSampler;
pub use tracker::{Bounds, Tracker};
