//! The places that are the same in every record, in bytes from its start.

/// Records are aligned to a word, and a position in the log counts words.
pub const WORD_BYTES: usize = 8;
pub const HALF_WORD_BYTES: usize = 4;

pub const SHAPE_AT: usize = 0;

pub const USAGE_AT: usize = 8;
pub const WRITTEN_LOW_AT: usize = 16;
pub const STATE_AT: usize = 20;
/// The part of an item that comes before its optional fields, its key and its value.
pub const HEADER_BYTES: usize = 24;
/// In an item that has a CAS field.
pub const CAS_AT: usize = HEADER_BYTES;

pub const CHUNK_HASH_AT: usize = 8;
/// The part of a chunk that comes before its value bytes.
pub const CHUNK_HEADER_BYTES: usize = 16;
