//! Where items are kept: a log and its index, on raw memory, behind a safe interface.
//!
//! **This crate is internal to Tenure.** It is no public interface, and any release may change it.
//!
//! The *log* is cut into *segments*. A write appends a *record* to an open segment, and points the
//! *index* at it. The record that it replaces is marked dead, and stays where it is. Memory comes
//! back a whole segment at a time: the cleaner moves or removes what is still alive in one, and
//! *retires* it. A read takes no lock. It holds a [`Pin`], and uses the log's bytes in place.
//!
//! This crate decides nothing about what to evict, and knows a tenant only as an *owner* number.
//!
//! # Why a reader never sees a reused segment
//!
//! 1. A record is written whole before anything points to it, and only its atomic fields change
//!    afterwards (`locked`, `relocation`).
//! 2. A record is marked dead only under its shard's lock, once no lookup leads to it. A segment is
//!    retired only when every record in it is dead (`claim`).
//! 3. A retired segment is reused only after every pin that was held at the time has gone (`epoch`,
//!    [`Store::reclaim`]). Records borrow from a pin, so none outlives it.
//! 4. The cleaner walks segments by ids that may be older than its pin. Retiring a segment changes
//!    its id, and each walk checks the id under the pin (`walk`).
//!
//! So a pin that began before a segment was retired holds back its reuse, and one that began after
//! has no way to find it. A reader may see a record that has just died, but its bytes are intact.
//! The index's old tables are kept in the same way: `index` tells how a lookup survives a resize.
//!
//! # Order of reading
//!
//! | Files | What they are |
//! | --- | --- |
//! | `store`, `pin`, `key`, `locked` | The interface for requests: get, put and remove |
//! | `walk`, `claim`, `relocation` | The interface for the cleaner: look, claim and move |
//! | `epoch` | When retired memory may be reused |
//! | `geometry`, `log` | Segments, from free to retired |
//! | `index` | From a hash to a position in the log |
//! | `layout`, `header`, `record`, `item` | A record's bytes: where they lie, written and read |
//! | `sync` | Locks that the tests in `interleavings` can schedule |
//! | `system` | Memory from the operating system, and the processor's cache |

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

mod claim;
mod epoch;
mod geometry;
mod header;
mod index;
#[cfg(all(test, feature = "shuttle"))]
mod interleavings;
mod item;
mod key;
mod layout;
mod locked;
mod log;
mod pin;
mod record;
mod relocation;
mod store;
pub mod sync;
mod system;
#[cfg(test)]
mod tests;
mod walk;

pub use claim::Claim;
pub use geometry::Geometry;
pub use header::Header;
pub use item::Item;
pub use key::Key;
pub use layout::offsets::HEADER_BYTES;
pub use layout::shape::{MAX_KEY_BYTES, MAX_OWNERS};
pub use layout::usage::History;
pub use locked::{Locked, PutError};
pub use log::{Author, SegmentId, SegmentInfo};
pub use pin::{Pin, Reader};
pub use record::Record;
pub use store::Store;
pub use system::{Mapping, PAGE_BYTES, Pages, prefetch};
pub use walk::Density;
