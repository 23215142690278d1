//! Tenants, and the operations on their items. All three protocols and the simulator come through
//! here. `tenure-store` holds the bytes; this module knows whose they are and what they mean.
//!
//! A *tenant* is one user of the cache, with keys, limits and an eviction policy of its own. All
//! tenants' items share one log, which is cut into segments. A write appends to a segment, and the
//! cleaner empties segments for reuse.
//!
//! # A request
//!
//! A thread's [`Worker`] opens a [`Session`] for a batch of requests. The [`Directory`] leads each
//! key to its [`Tenant`]. A read takes no lock. A change locks the key's shard of the index.
//!
//! Either advances the tenant's clock by a *tick*. Ticks count that tenant's requests, not seconds,
//! and the ages of items are measured in them (`tenant/clock.rs`).
//!
//! # A write that finds no room
//!
//! A write never evicts. If the log has no free segment, or the tenant is at its `max`, it returns
//! [`Refusal::Wait`]. The caller lets the cleaner run and repeats the request, so the client sees
//! only a delay. If no room can be made, the write fails with [`Refusal::OutOfMemory`] and the
//! key's old value is removed. `session/put.rs` has both cases in full.
//!
//! # Reading order
//!
//! 1. `settings`, `tuning` and `spec`: how the cache and a tenant are configured.
//! 2. `shared`: the [`Cache`] itself. `memory`: how its memory is divided, with `instances` of
//!    policies and the `high_water` mark of a cache that may not evict. `urgency`: when garbage is
//!    worth gathering.
//! 3. `tenant/`: a tenant's clock and accounts. `directory`: how a key finds its tenant.
//! 4. `session/`: the requests, and the `value` that they give.
//!    `removal/`: how an item leaves, and `whereabouts`: why it has. `partition_view`: how a policy sees
//!    items, with a `yield_point` between its calls. A `lookahead` prefetches for a loop over items.
//! 5. What requests leave for other threads: `crowded` and `flushed_lanes` for the cleaner, and
//!    `tap` for the arbiter and policies, at a `sample_rate`, by `describing`. `miss_times` is for the writes that
//!    follow misses.
//! 6. Changes to whole tenants: `flush` with its `flush_schedule`, `membership`, `handover` and
//!    `transfer`.
//! 7. `families` finds the kinds of key that a tenant has, with a `log_sample` of its items.
//!    `sheltering` finds those that are protected, or within their `fair_share`.
//! 8. `compressing/`: which items are compressed, and how.
//! 9. `tiering/`: how items go to flash.
//! 10. `audience/`: clients that want to hear of every request.

pub mod audience;
mod compressing;
mod crowded;
mod describing;
mod directory;
mod fair_share;
mod families;
mod flush;
mod flush_schedule;
mod flushed_lanes;
mod handover;
mod high_water;
mod instances;
#[cfg(all(test, feature = "shuttle"))]
mod interleavings;
mod key_locks;
mod log_sample;
mod lookahead;
mod membership;
mod memory;
mod miss_times;
mod partition_view;
mod removal;
mod sample_rate;
mod session;
mod settings;
mod shared;
mod sheltering;
mod spec;
mod tap;
mod tenant;
mod tiering;
mod transfer;
mod tuning;
mod urgency;
mod value;
mod whereabouts;
mod yield_point;

pub(crate) use compressing::{Form, Heat, Review};
pub use directory::{Admission, Directory, MAX_TENANTS, Member, Scope};
pub use fair_share::{Claim, Wish, fair_shares, water_level};
pub use log_sample::LogSample;
pub(crate) use lookahead::Lookahead;
pub use memory::INDEX_BYTES_PER_ITEM;
pub use partition_view::PartitionView;
pub(crate) use removal::{Cause, Evicted, Evictions};
pub use sample_rate::SampleRate;
pub use session::{
    Arithmetic, Bookmark, Delete, Fetch, Fetched, IndexFigures, Key, Mode, Outcome,
    PREFETCHED_KEYS, Refusal, Session, Worker, Write,
};
pub use settings::{Capacity, Settings};
pub use shared::Cache;
pub use spec::{CLASSES, Classes, DEFAULT_TENANT, RateLimits, TenantSpec};
pub use tap::{Access, AccessKind, Feed, Request, Verb, sample_hash, sample_threshold, short_hash};
pub use tenant::{
    CasBases, Compression, Counter, Counts, Demand, DemandPoint, HotKey, Measured, Partition,
    Place, Shelter, Tenant, UNPLANNED, envelope_of,
};
pub use tiering::SavedFlash;
pub(crate) use tiering::{Demoter, FlashBooks, LEAST_CHANCE};
pub use transfer::SavedItem;
pub use tuning::Tuning;
pub use urgency::Urgency;
pub use value::{DetachedValue, LentValue, Value, value_bytes};
pub use whereabouts::{KeyState, Whereabouts};
pub use yield_point::{NeverYield, YieldPoint};
