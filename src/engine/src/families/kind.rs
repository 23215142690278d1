//! A *kind* of item is a family and a rough size. Sizes tell apart what a pattern cannot, as when
//! all keys are hashes.

use super::table::Family;

/// Each band of sizes is twice as wide as the last. The first ends at 64 bytes, and the last takes
/// all from 1 MiB on.
pub const SIZE_BANDS: usize = 16;
const FIRST_BAND_BITS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind(u16);

impl Kind {
    #[inline]
    pub fn of(family: Family, charged_bytes: u64) -> Self {
        let doublings = u64::BITS - (charged_bytes >> FIRST_BAND_BITS).leading_zeros();
        let band = (doublings as usize).min(SIZE_BANDS - 1);
        Self((family.slot() * SIZE_BANDS + band) as u16)
    }

    /// Kinds are numbered by the slot of their family, and then by band.
    #[inline]
    pub fn number(self) -> usize {
        self.0.into()
    }

    pub fn numbered(number: usize) -> Self {
        Self(number as u16)
    }

    /// 0 for the smallest sizes.
    pub fn band(self) -> usize {
        self.number() % SIZE_BANDS
    }
}
