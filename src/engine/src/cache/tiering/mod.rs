//! Ties [flash](crate::flash) to tenants. Read that first.
//!
//! | File | Job |
//! | --- | --- |
//! | `books` | Changes entries and their tenants' accounts together |
//! | `demotion` | Copies an item that is being evicted to flash, if it is worth a write |
//! | `flushing` | Flushes and removed tenants |
//! | `upkeep` | Shares out the write budget, and the memory for the index |
//! | `saving` | What a warm restart needs |
//!
//! `session/recall.rs` brings an item back, and `driver/reclaimer.rs` makes room.
//!
//! An item that has been recalled keeps its record, so that evicting it again costs no write. A key of
//! the shared listener has the same fingerprint whichever tenant it leads to, so a move changes nothing
//! here. The former tenant is charged until the item is next recalled.
//!
//! Locks are taken in this order: a key's, the ring's or a shard's of the flash index, and an account's.

mod books;
mod demotion;
mod flushing;
mod saving;
mod upkeep;

pub use books::FlashBooks;
pub use demotion::{Demoter, LEAST_CHANCE};
pub use saving::SavedFlash;
