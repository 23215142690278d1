//! Miss-ratio curves from sampled reuse times: AET, with EAET's sizes, deletes and expiry.
//!
//! If an LRU cache evicts what has been idle for time `T`, a read misses when its reuse time exceeds `T`, and an access
//! holds its item for its reuse time or `T`, whichever is less. Summing both for each `T` gives the curve.

mod curve;
mod histogram;
mod sampler;

pub use curve::{Curve, Point, Stream};
pub use sampler::{Event, Sampler, Touch};
