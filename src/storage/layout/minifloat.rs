//! Whole numbers in few bits: exact while small, then with a fixed relative precision.

#[derive(Clone, Copy)]
pub struct Minifloat {
    pub bits: u32,
    pub mantissa_bits: u32,
}

impl Minifloat {
    #[inline]
    fn dropped_bits(self, value: u64) -> u32 {
        (64 - value.leading_zeros()).saturating_sub(self.mantissa_bits + 1)
    }

    /// Rounds down, and saturates.
    #[inline]
    pub fn encode(self, value: u64) -> u64 {
        let dropped = self.dropped_bits(value);
        ((u64::from(dropped) << self.mantissa_bits) + (value >> dropped)).min((1 << self.bits) - 1)
    }

    /// Rounds up or down by `noise`, so that many small increments add up to the right total.
    #[inline]
    pub fn encode_unbiased(self, value: u64, noise: u64) -> u64 {
        self.encode(value + (noise & ((1 << self.dropped_bits(value)) - 1)))
    }

    /// Reads the low `bits` of `word`.
    #[inline]
    pub fn decode(self, word: u64) -> u64 {
        let code = word & ((1 << self.bits) - 1);
        let dropped = (code >> self.mantissa_bits).saturating_sub(1);
        (code - (dropped << self.mantissa_bits)) << dropped
    }
}
