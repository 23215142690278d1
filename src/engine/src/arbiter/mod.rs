//! Decides which tenants give up memory when the cleaner has to evict.
//!
//! It sets three figures, which `Claimant::apply` hands over and `cleaner/level.rs` acts on:
//!
//! - What is *due* from a partition: how many of its bytes are among the least valuable in the
//!   whole cache. While enough is due, the cleaner evicts from those that owe, and picks the items.
//! - A *target*: the memory that it should have. When little or nothing is due, the cleaner evicts
//!   from those that hold most for their targets. It is no quota, and never stops a write.
//! - A tenant's *floor*, usually its reservation, which the cleaner spares when it makes room for
//!   others. `cleaner/level.rs` has the two exceptions.
//!
//! # The default arbiter, `aet-dp`
//!
//! A *round* comes once a second, and sets the figures anew if a tenant or a setting has changed.
//! Otherwise they change only in a *study*, which comes after enough requests or, while partitions
//! compete, each time that a 64th of the memory has been written (`schedule`, `study`):
//!
//! 1. Each tenant's sample of keys is brought up to date (`model`), and a *survey* has its policy
//!    rank a sample of what it holds.
//! 2. From those, `locality` makes each partition's curve of hits over memory, and a dynamic
//!    programme divides the memory by the curves (`horizons`). Those bytes are not the target. They
//!    are turned into a *horizon*: for each kind of item, the age until which it can be kept.
//! 3. Each surveyed item is worth the hits that it can expect within that horizon, for each byte
//!    and second (`holdings`).
//! 4. The bytes that are worth least are due (`dues`). A target is what the tenant holds, less what
//!    is due, plus an even part of the free memory and any room for a burst of writes. Those that
//!    owe nothing also share the room that the dues make. A tenant that is alone owes nothing.
//!
//! Whatever it is worth, what is small or awaited is kept: a study raises floors for it (`safekeeping`).
//!
//! The other arbiters make nothing due. They set targets by rules of their own (`even_split`,
//! `idle_tax`, `shadow`), and study only for the sake of a tenant's classes and of what `status`
//! shows (`insight`, `report`).

mod arbitration;
mod basis;
mod bursts;
mod claimant;
mod holdings;
mod horizons;
mod idleness;
mod insight;
mod interface;
mod kinds;
mod planner;
mod pooling;
mod programme;
mod report;

mod schedule;
mod settings;

mod model;
mod study;

pub use arbitration::Arbitration;
pub use insight::{Insight, SavedCurve};
pub use model::TRACKED_INTERVALS;
pub use planner::{Bid, plan};
pub use report::{Outlook, TenantOutlook, target_reason};
pub use settings::{Kind, Objective, Settings};
