//! A zeroed buffer of whole pages, straight from the system.

use std::io;
use std::ops::{Deref, DerefMut};

use super::mapping::Mapping;

/// It is aligned as direct I/O needs, and leaves no hole in the heap when it goes.
pub struct Pages(Mapping);

impl Pages {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Mapping::new(bytes).map(Self)
    }

    #[inline]
    pub fn words(&self) -> &[u32] {
        // SAFETY: as for `deref`. A page is aligned for any word, and any bits are one.
        unsafe { std::slice::from_raw_parts(self.0.start().cast(), self.len() / size_of::<u32>()) }
    }

    #[inline]
    pub fn words_mut(&mut self) -> &mut [u32] {
        let words = self.len() / size_of::<u32>();
        // SAFETY: as for `words`, and `self` is borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.0.start().cast(), words) }
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the whole mapping is readable and initialised, and is reached only through `self`.
        unsafe { std::slice::from_raw_parts(self.0.start(), self.0.bytes()) }
    }
}

impl DerefMut for Pages {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `self` is borrowed alone.
        unsafe { std::slice::from_raw_parts_mut(self.0.start(), self.0.bytes()) }
    }
}
