//! Reads what people write, forgiving what has only one meaning and refusing what has two.
//!
//! Read the modules in this order:
//!
//! 1. [`text`] turns a file into UTF-8, however it was saved, and [`packed`] undoes gzip or zstd.
//! 2. [`units`] parses numbers, sizes and durations, and [`marks`] tells what their points and
//!    commas mean.
//! 3. [`section`] reads TOML key by key, with errors that name the file, the line and the key.
//! 4. [`json`] turns the admin API's settings into TOML values, so that one parser serves both.

pub mod json;
pub mod marks;
pub mod packed;
pub mod section;
pub mod text;
pub mod units;
