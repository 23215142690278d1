//! The text formats: one key a line, CSV, and the formats in which traces have been published.
//!
//! `detect` tells by a file's first `row`s which format it has, such as one of those `published`,
//! and `roles` says what each column means. `columns` then parses each line, once `fields` has
//! split it.

mod columns;
mod detect;
mod fields;
mod published;
mod roles;
mod row;

pub use columns::Columns;
pub use detect::detect;
