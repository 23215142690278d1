//! The steps that keep a cache running, and a driver for one thread.
//!
//! A running cache has three kinds of work. A `Worker` runs requests, a `Cleaner` makes room, and
//! the [`Keeper`] learns from the traffic and has the arbiter set targets. None has a thread of its
//! own: the caller drives each, and hands it the time. The server does so from its threads.
//!
//! Beside them the [`Trainer`] makes dictionaries, if values are compressed.
//!
//! Read `keeper` first. `inline` then drives them all on one thread in virtual time, for
//! simulations, trials and tests, and `miniature` feeds that with requests that have no values.

mod inline;
mod keeper;
mod miniature;
mod trainer;

pub use inline::Inline;
pub use keeper::Keeper;
pub use miniature::{Miniature, Op, Sizing, Tally};
pub use trainer::Trainer;
