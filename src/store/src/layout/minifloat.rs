//! Whole numbers in few bits: exact while small, then with a fixed relative precision.
//!
//! A number is stored as its leading `mantissa_bits + 1` bits and a count of the bits dropped
//! after them. Codes are in the same order as the numbers.

#[derive(Clone, Copy)]
pub struct Minifloat {
    /// The width of a code.
    pub bits: u32,
    pub mantissa_bits: u32,
}

impl Minifloat {
    #[inline]
    fn dropped_bits(self, value: u64) -> u32 {
        let significant_bits = u64::BITS - value.leading_zeros();
        significant_bits.saturating_sub(self.mantissa_bits + 1)
    }

    /// Rounds down, and saturates.
    #[inline]
    pub fn encode(self, value: u64) -> u64 {
        let dropped = self.dropped_bits(value);
        // The leading 1 of the value carries into the exponent, so it takes no bit of its own.
        let code = (u64::from(dropped) << self.mantissa_bits) + (value >> dropped);
        code.min((1 << self.bits) - 1)
    }

    /// Rounds up or down by `noise`, so that many small increments add up to the right total.
    #[inline]
    pub fn encode_unbiased(self, value: u64, noise: u64) -> u64 {
        let dropped_mask = (1 << self.dropped_bits(value)) - 1;
        self.encode(value + (noise & dropped_mask))
    }

    #[inline]
    pub fn decode(self, code: u64) -> u64 {
        let dropped = (code >> self.mantissa_bits).saturating_sub(1);
        let leading_bits = code - (dropped << self.mantissa_bits);
        leading_bits << dropped
    }
}
