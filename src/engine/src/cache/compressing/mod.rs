//! Compression as the cache sees it. `crate::compression` has the bytes, and `cleaner/compressor/`
//! does the work.
//!
//! - `agenda`: what requests and plans leave for the cleaner to do.
//! - `heat`: which items are read often enough to be kept plain.
//! - `planning`: from a sample of a tenant's items to its plan.
//! - `sizes`: the room that an item is about to take.
//! - `rewriting`: storing an item in another form. `moving`: its form for another tenant.

mod agenda;
mod heat;
mod moving;
mod planning;
mod rewriting;
mod sizes;

pub use agenda::{Agenda, Review};
pub use heat::Heat;
pub(super) use moving::form_for_heir;
pub use rewriting::Form;
