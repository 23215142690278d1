//! The text formats: one key a line, CSV, and the formats in which traces have been published.
//!
//! `detect` tells which one a file has, from those in `published`, and `roles` says what each
//! column means. `columns` then parses each line, once `fields` has split it.

mod columns;
mod detect;
mod fields;
mod published;
mod roles;

pub use columns::Columns;
pub use detect::detect;
