//! Reading what people write: text in the encodings they save, TOML tables, sizes and durations.

pub mod json;
pub mod section;
pub mod text;
pub mod units;
