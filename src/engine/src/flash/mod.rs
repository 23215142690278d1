//! A second tier for evicted items, on a disk. This folder has its parts. `cache/tiering` ties them to
//! tenants, and the engine's caller does the reading and writing.
//!
//! Flash is a *ring* of bytes. *Records* are appended at its *head*, and room is made at its *tail*,
//! where the oldest are. A *position* counts all bytes that were ever appended, so none comes twice.
//!
//! ```text
//!        tail                                            head
//!   ─ ─ ─ ┼──────────────── on the disk ───────┼─ queued ─┼ ─ ─ ─ free ─ ─ ─
//! ```
//!
//! An index in memory has an *entry* of 12 bytes for each record that counts. An entry has only a
//! *fingerprint* of the key, so a match is a *maybe* until the record has been read.
//!
//! # Why it never lies
//!
//! 1. An entry is made while the key is locked and its item is still in memory.
//! 2. A change of a key drops all its maybes before the lock is released. To drop another key's by
//!    chance is only to forget it. So the record of any entry has the key's present value.
//! 3. A record that has been read is used only if its entry is still there, under the key's lock.
//! 4. Its checksum covers its position and a secret. So neither damage, nor an earlier lap of the ring,
//!    nor a client's bytes can pass for it.
//! 5. A flush cannot find its keys' entries, and leaves a *purge* that is checked at each read.
//!
//! # Reading order
//!
//! 1. `settings` and `tier`: the whole, with its `totals` and `wear`.
//! 2. `record`, `layout` and `ring`: the bytes on the disk. `reads` brings them to a request.
//! 3. `entry`, `table` and `index`: finding them. `purges`: those that are not to be believed.
//! 4. `account`: what one tenant has there. `allowance`: what it may write.
//! 5. `ghosts`: what more flash would buy.

mod account;
mod allowance;
mod entry;
mod ghosts;
mod index;
mod layout;
mod purges;
mod reads;
mod record;
mod ring;
mod settings;
mod table;
mod tier;
mod totals;
mod wear;

pub use account::{Account, Holdings};
pub(crate) use entry::Entry;
pub use entry::PackedEntry;
pub(crate) use ghosts::GHOST_BYTES;
pub use index::MOST_BYTES_PER_ITEM;
pub(crate) use index::{Fingerprint, Shard};
pub use layout::{Extent, LEAST_PART_BYTES, MOST_BYTES, PART_UNIT_BYTES};
pub use purges::Purge;
pub(crate) use reads::Progress;
pub use reads::{ReadBytes, Reads};
pub(crate) use record::{Description, Record};
pub(crate) use ring::NoRoom;
pub use ring::Writing;
pub use settings::{Admission, FlashRules, FlashSettings, SECONDS_PER_DAY};
pub use tier::Flash;
pub use totals::{Total, Totals};
