//! Values in less room: their compressed form, dictionaries, and how to choose among those.
//!
//! A short value has little in it that repeats, but much in common with others of its family. A
//! *dictionary* holds that common text once, so that each value need only refer to it.
//!
//! Read in this order:
//!
//! 1. `format`: the bytes of a compressed value. `encoder` makes them, and `decoder` reads them.
//! 2. `dictionaries`: those of one tenant, and how long each lasts.
//! 3. `recipe`: from a sample of a family's values to how it is best stored.
//! 4. `plan`: the recipes for all families of a tenant.
//! 5. `system`: the calls of zstd.
//!
//! Nothing here knows of the log or of threads. `cache/compressing/` brings the samples, and
//! `cleaner/compressor/` rewrites the items.

mod decoder;
mod dictionaries;
mod encoder;
mod format;
mod plan;
mod recipe;
mod system;

pub use decoder::{Compressed, Damaged};
pub use dictionaries::{Dictionaries, Hold};
pub use encoder::Encoder;
pub use format::{BLOCK_BYTES, Envelope, LEAST_VALUE_BYTES, NO_DICTIONARY, saves_enough};
pub use plan::Plan;
pub use recipe::{Evidence, MOST_DICTIONARY_BYTES, Recipe, Sample};
