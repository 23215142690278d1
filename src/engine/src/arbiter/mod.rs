//! Decides which tenants give up memory when the cleaner has to evict.
//!
//! It gives each partition a [`Demand`](crate::cache::Demand), which `cleaner/level.rs` acts on. Each
//! tenant also gets a *floor*, usually its reservation, which the cleaner spares, and a *target*, for
//! people and policies to read. A target is no quota, and never stops a write.
//!
//! `docs/architecture.md` has a worked example. Read that first, and then:
//!
//! 1. `interface` is what an arbiter does, and `kinds/` has each. Each gives an award to each
//!    `claimant`, which is a tenant, with the `basis` for it.
//! 2. `arbitration` calls the chosen one: in a *round* once a second, and after each *study*, which
//!    comes by a `schedule`.
//! 3. A `study` renews each tenant's `model`. From its samples and a *survey* of what it holds,
//!    `locality` makes its curve. `long_view` divides the memory by the curves, through `planner`
//!    and `programme`, to see how long each can keep an item. `holdings` then has what its bytes
//!    are worth, after `pooling`. `idleness` measures what it leaves untouched.
//! 4. The default arbiter, `kinds/aet_dp`, makes demands of those worths. The others need a study
//!    only to divide a tenant's memory among its classes.
//! 5. `insight` and `report` turn the models into what `status` shows. `long_run` adds their curves up over
//!    time, and `sizing` plans memory by that.

mod arbitration;
mod basis;

mod claimant;
mod holdings;
mod idleness;
mod insight;
mod interface;
mod kinds;
mod long_run;
mod long_view;
mod planner;
mod pooling;
mod programme;
mod report;

mod schedule;
mod settings;
mod sizing;

mod model;
mod study;

pub use arbitration::Arbitration;
pub use insight::{Insight, SavedCurve};
pub use model::TRACKED_INTERVALS;
pub use planner::{Bid, plan};
pub use report::{Outlook, TenantOutlook, part_of, target_reason};
pub use settings::{Kind, Objective, Settings};
pub use sizing::{Part, Saving, Sizing};
