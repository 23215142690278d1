//! The unsafe edges of the operating system and the processor.

mod mapping;
mod processor;

pub use mapping::{Mapping, PAGE_BYTES};
pub use processor::{copy_uncached, prefetch};
