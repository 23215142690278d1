//! The unsafe edges of the operating system and the processor.

mod mapping;
mod pages;
mod processor;

pub use mapping::{Mapping, PAGE_BYTES};
pub use pages::Pages;
pub use processor::{Line, copy_uncached, prefetch};
