//! What the index knows of one record, in 12 bytes.
//!
//! ```text
//! lowest bit first
//! first word    in memory 1 | was read 1 | fingerprint 30
//! other two     position 42 | size 10 | owner 12
//! ```
//!
//! The position and the size count in steps of 8 bytes. The size is rounded up, by at most a 32nd.

/// Records begin at multiples of this.
pub const ALIGNMENT_BYTES: u64 = 8;
pub const FINGERPRINT_BITS: u32 = 30;

const IN_MEMORY: u32 = 1;
const WAS_READ: u32 = 2;
const FINGERPRINT_AT: u32 = u32::BITS - FINGERPRINT_BITS;
const POSITION_BITS: u32 = 42;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
const SIZE_BITS: u32 = 10;
const OWNER_AT: u32 = POSITION_BITS + SIZE_BITS;
/// Of a size. The other bits are its exponent.
const MANTISSA_BITS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Never 0.
    pub fingerprint: u32,
    pub position: u64,
    /// No less than the record's, as [`Entry::rounded`] gives it.
    pub bytes: u64,
    /// The slot of the tenant that is charged for it. The key may have moved to another since.
    pub owner: u16,
    /// The item has been recalled, and is in memory too.
    pub is_in_memory: bool,
    /// It has been recalled since it was written here.
    pub was_read: bool,
}

/// All zeros is no entry.
pub type PackedEntry = [u32; 3];

#[inline]
pub fn fingerprint_of(packed: &PackedEntry) -> u32 {
    packed[0] >> FINGERPRINT_AT
}

impl Entry {
    #[inline]
    pub fn rounded(bytes: u64) -> u64 {
        decode_size(encode_size(bytes))
    }

    #[inline]
    pub fn pack(self) -> PackedEntry {
        debug_assert!(self.fingerprint != 0 && self.position.is_multiple_of(ALIGNMENT_BYTES));
        let bit_if = |is_set: bool, bit: u32| if is_set { bit } else { 0 };
        let first = (self.fingerprint << FINGERPRINT_AT)
            | bit_if(self.is_in_memory, IN_MEMORY)
            | bit_if(self.was_read, WAS_READ);
        let rest = ((self.position / ALIGNMENT_BYTES) & POSITION_MASK)
            | (encode_size(self.bytes) << POSITION_BITS)
            | (u64::from(self.owner) << OWNER_AT);
        [first, rest as u32, (rest >> u32::BITS) as u32]
    }

    /// Its position is the latest up to `head` that ends in the stored bits.
    #[inline]
    pub fn unpack(packed: &PackedEntry, head: u64) -> Self {
        let rest = u64::from(packed[1]) | (u64::from(packed[2]) << u32::BITS);
        let steps_back = (head / ALIGNMENT_BYTES).wrapping_sub(rest) & POSITION_MASK;
        Self {
            fingerprint: fingerprint_of(packed),
            position: head.wrapping_sub(steps_back * ALIGNMENT_BYTES),
            bytes: decode_size((rest >> POSITION_BITS) & ((1 << SIZE_BITS) - 1)),
            owner: (rest >> OWNER_AT) as u16,
            is_in_memory: (packed[0] & IN_MEMORY) != 0,
            was_read: (packed[0] & WAS_READ) != 0,
        }
    }
}

#[inline]
fn encode_size(bytes: u64) -> u64 {
    let steps = bytes.div_ceil(ALIGNMENT_BYTES).max(1);
    let exponent = steps.ilog2().saturating_sub(MANTISSA_BITS);
    // A mantissa that is rounded up to its limit carries into the exponent.
    (u64::from(exponent) << MANTISSA_BITS) + steps.div_ceil(1 << exponent)
}

#[inline]
fn decode_size(code: u64) -> u64 {
    let exponent = (code >> MANTISSA_BITS).saturating_sub(1);
    ((code - (exponent << MANTISSA_BITS)) << exponent) * ALIGNMENT_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_rounded_up_by_little_and_only_once() {
        for bytes in (8..100_000).chain([1 << 20, (1 << 26) + 1, 1 << 30]) {
            let rounded = Entry::rounded(bytes);
            assert!(
                rounded >= bytes && rounded <= bytes + bytes / 32 + 8,
                "{bytes}"
            );
            assert_eq!(Entry::rounded(rounded), rounded);
        }
    }

    #[test]
    fn an_entry_unpacks_as_it_was_however_many_laps_have_gone_by() {
        for head in [4096, 1 << 45, (1 << 45) + 8, 1 << 60] {
            let entry = Entry {
                fingerprint: (1 << FINGERPRINT_BITS) - 1,
                position: head - (16u64 << 40).min(head),
                bytes: Entry::rounded(1 << 26),
                owner: 4095,
                is_in_memory: false,
                was_read: true,
            };
            assert_eq!(Entry::unpack(&entry.pack(), head), entry);
        }
    }
}
