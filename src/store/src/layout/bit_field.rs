//! A run of bits in a 64-bit word.

#[derive(Clone, Copy)]
pub struct BitField {
    /// The number of its lowest bit.
    pub at: u32,
    pub bits: u32,
}

impl BitField {
    #[inline]
    pub const fn max_value(self) -> u64 {
        (1 << self.bits) - 1
    }

    #[inline]
    pub fn get(self, word: u64) -> u64 {
        (word >> self.at) & self.max_value()
    }

    /// A word with only this field set. Bits of `value` that do not fit are dropped.
    #[inline]
    pub fn pack(self, value: u64) -> u64 {
        (value & self.max_value()) << self.at
    }

    /// `word` with this field changed.
    #[inline]
    pub fn replace(self, word: u64, value: u64) -> u64 {
        (word & !self.pack(u64::MAX)) | self.pack(value)
    }
}
