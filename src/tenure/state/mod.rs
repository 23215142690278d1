//! What the server keeps on disk, in its state folder. `docs/state.md` has the formats in full.
//!
//! There are three kinds of file:
//!
//! - `changes` has the settings that were changed through the API. It survives a crash.
//! - `snapshot` has all items, from a clean shutdown to the next start.
//! - `dump-N` has the items of one tenant while that tenant is quiet, so that others can use its
//!   memory. It does not outlive the process.
//!
//! `flash_files` may lie anywhere, and the snapshot has their index.
//!
//! Read `folder` and `file` first: the folder, and the container that all three kinds use. Then:
//!
//! - For settings: `overlay` (changed keys over one table of the configuration), `related_keys` (keys
//!   that make one setting) and `changes`.
//! - For items: `items` (their encoding) and `transfer` (their way back into the cache). Then
//!   `snapshot` with its `manifest` and `loading`; or `parking`, which watches `traffic` to decide when to write
//!   or load a `dump`.

mod changes;
mod dump;
mod file;
mod flash_files;
mod folder;
mod items;
mod loading;
mod manifest;
mod overlay;
mod parking;
pub mod related_keys;
pub mod snapshot;
mod traffic;
mod transfer;

pub use changes::Changes;
pub use flash_files::{AlignedRead, FlashFiles};
pub use folder::StateDir;
pub use manifest::random_cas_base;
pub use overlay::Edit;
pub use parking::{Parking, Rules};
pub use transfer::Transfer;
