//! The bytes of a record: where each field lies, and how it is packed. Nothing here touches the
//! log.
//!
//! A record is 8-byte aligned, and is either an item or a chunk of a long value.
//!
//! ```text
//! item   0  shape              lengths, owner, and which optional fields follow
//!        8  usage              when and how often it has been read
//!       16  write tick, low half
//!       20  the policy's state
//!       24  [CAS 8]  [chunk count 8, positions 8 each]  [expiry 4]  [client flags 4]
//!           key  inline value
//!
//! chunk  0  shape
//!        8  hash of the item's key
//!       16  value bytes
//! ```
//!
//! A value is its chunks in order, then the inline part. The write tick is unique within a tenant
//! and serves as the CAS value, so the CAS field is there only when a client chose one.
//!
//! [`offsets`] has the fixed places above. [`shape`] and [`usage`] draw the bits of the two packed
//! words, which they build from a `bit_field` and a `minifloat`.

mod bit_field;
mod minifloat;
pub mod offsets;
pub mod shape;
pub mod usage;
