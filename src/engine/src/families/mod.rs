//! Finds the kinds of key that a tenant has, from nothing but samples of its keys.
//!
//! Applications spell their keys by rule, such as `shop:product:123`. The keys of one rule are a
//! *family*, and tend to be alike in size and in how they are read. A family is known by its
//! *pattern*, which has `*` for the parts that vary: `shop:product:*`.
//!
//! Read in this order:
//!
//! 1. `pattern` and `table`: how a key's family is found. That is all that the cleaner needs.
//! 2. `token`, `learner` and `place`: from a sample of keys to the patterns in it.
//! 3. `roster`: which of those patterns are the tenant's families, as samples come and go.
//!    `study`: when to look again.
//! 4. `request_samples` and `traffic`: a sample of requests, and what it says of each family.
//! 5. `losses`: what each family, and each `kind` of item in it, has lost to eviction.
//! 6. `report`: what a user is shown. `applications`: which families should share a tenant.
//!
//! Nothing here knows of the log or of threads. `cache/families.rs` brings the samples.

mod applications;
mod kind;
mod learner;
mod losses;
mod pattern;
mod place;
mod report;
mod request_samples;
mod roster;
mod study;
mod table;
mod token;
mod traffic;

pub use applications::propose_applications;
pub use kind::Kind;
pub use losses::{Loss, Losses};
pub use pattern::Pattern;
pub use report::{FamilyReport, Holding, OTHER};
pub use request_samples::{RequestSample, RequestSamples};
pub use study::Study;
pub use table::{Family, Table};
