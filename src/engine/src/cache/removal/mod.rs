//! The one way by which an item leaves the cache.
//!
//! In `exit`, it is taken out of the index and off its tenant's account, and its [`Cause`] is
//! counted. Evictions come by the hundred and have more listeners. So `eviction` gathers them on
//! their way through there, and then tells counters, watchers, the arbiter and the policy of a
//! batch at a time. `history` remembers the latest removals.

mod eviction;
mod exit;
mod history;

pub use eviction::{Evicted, Evictions};
pub use exit::Cause;
pub(crate) use history::{Fate, History, Removal};
