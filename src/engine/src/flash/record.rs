//! An item as it lies on flash. Numbers are little-endian.
//!
//! ```text
//! checksum u64 | CAS u64 | last access u48 | key length u8 | marks u8
//! value length u32 | client flags u32 | expiry u32 | cost u32
//! its dictionary's digest u32, if it is compressed | key | value | zeros, to a multiple of 8
//! ```
//!
//! The checksum is made in two steps, so that the slow one needs no lock: XXH3 of all that follows it up
//! to the padding, seeded with a secret, and then XXH3 of that number, seeded with the position.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry::ALIGNMENT_BYTES;

const CHECKSUM_BYTES: usize = 8;
const TICK_BYTES: usize = 6;
const HEADER_BYTES: usize = 40;
const DIGEST_BYTES: usize = 4;

// The bits of the marks.
const STALE: u8 = 1;
const WON: u8 = 2;
const COMPRESSED: u8 = 4;
const FETCHED: u8 = 8;

/// All of an item but its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub cas: u64,
    /// In its owner's ticks.
    pub last_access: u64,
    pub client_flags: u32,
    pub expires: u32,
    pub cost: u32,
    pub is_stale: bool,
    pub is_won: bool,
    pub was_fetched: bool,
    /// Set if the value is compressed: the digest of its dictionary, or 0 for none.
    pub dictionary: Option<u32>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Record<'b> {
    pub description: Description,
    pub key: &'b [u8],
    /// As it was stored in memory.
    pub value: &'b [u8],
}

impl<'b> Record<'b> {
    /// No less than a record takes.
    pub fn most_bytes(key_bytes: usize, value_bytes: usize) -> u64 {
        ((HEADER_BYTES + DIGEST_BYTES + key_bytes + value_bytes) as u64)
            .next_multiple_of(ALIGNMENT_BYTES)
    }

    /// Makes `out` a record, which still has to be [sealed](Self::seal). `append_value` adds just that.
    pub fn encode(
        description: &Description,
        key: &[u8],
        append_value: impl FnOnce(&mut Vec<u8>),
        secret: u64,
        out: &mut Vec<u8>,
    ) {
        out.clear();
        out.extend_from_slice(&[0; CHECKSUM_BYTES]);
        out.extend_from_slice(&description.cas.to_le_bytes());
        out.extend_from_slice(&description.last_access.to_le_bytes()[..TICK_BYTES]);
        out.extend_from_slice(&[key.len() as u8, marks_of(description)]);
        let length_at = out.len();
        for field in [
            0,
            description.client_flags,
            description.expires,
            description.cost,
        ] {
            out.extend_from_slice(&field.to_le_bytes());
        }
        debug_assert_eq!(out.len(), HEADER_BYTES);
        if let Some(digest) = description.dictionary {
            out.extend_from_slice(&digest.to_le_bytes());
        }
        out.extend_from_slice(key);
        let value_at = out.len();
        append_value(out);
        let length = ((out.len() - value_at) as u32).to_le_bytes();
        out[length_at..length_at + length.len()].copy_from_slice(&length);

        let first_step = xxh3_64_with_seed(&out[CHECKSUM_BYTES..], secret);
        out[..CHECKSUM_BYTES].copy_from_slice(&first_step.to_le_bytes());
        out.resize(out.len().next_multiple_of(ALIGNMENT_BYTES as usize), 0);
    }

    pub fn seal(encoded: &mut [u8], position: u64) {
        let checksum = xxh3_64_with_seed(&encoded[..CHECKSUM_BYTES], position);
        encoded[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_le_bytes());
    }

    /// `None` unless `bytes` begin with a record that was made with this secret for this position.
    pub fn decode(bytes: &'b [u8], secret: u64, position: u64) -> Option<Self> {
        let mut rest = bytes;
        let checksum = number::<CHECKSUM_BYTES>(&mut rest)?;
        let cas = number::<8>(&mut rest)?;
        let last_access = number::<TICK_BYTES>(&mut rest)?;
        let key_bytes = number::<1>(&mut rest)? as usize;
        let marks = number::<1>(&mut rest)? as u8;
        let value_bytes = number::<4>(&mut rest)? as usize;
        let description = Description {
            cas,
            last_access,
            client_flags: number::<4>(&mut rest)? as u32,
            expires: number::<4>(&mut rest)? as u32,
            cost: number::<4>(&mut rest)? as u32,
            is_stale: (marks & STALE) != 0,
            is_won: (marks & WON) != 0,
            was_fetched: (marks & FETCHED) != 0,
            dictionary: match marks & COMPRESSED {
                0 => None,
                _ => Some(number::<DIGEST_BYTES>(&mut rest)? as u32),
            },
        };
        let key = rest.split_off(..key_bytes)?;
        let value = rest.split_off(..value_bytes)?;

        let first_step =
            xxh3_64_with_seed(&bytes[CHECKSUM_BYTES..bytes.len() - rest.len()], secret);
        let is_sound = xxh3_64_with_seed(&first_step.to_le_bytes(), position) == checksum;
        is_sound.then_some(Self {
            description,
            key,
            value,
        })
    }
}

fn marks_of(description: &Description) -> u8 {
    let bit_if = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    bit_if(description.is_stale, STALE)
        | bit_if(description.is_won, WON)
        | bit_if(description.dictionary.is_some(), COMPRESSED)
        | bit_if(description.was_fetched, FETCHED)
}

/// Takes a number of `BYTES` bytes off the front.
#[inline]
fn number<const BYTES: usize>(rest: &mut &[u8]) -> Option<u64> {
    let mut whole = [0; 8];
    whole[..BYTES].copy_from_slice(rest.split_off(..BYTES)?);
    Some(u64::from_le_bytes(whole))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_believed_only_whole_in_its_place_and_with_its_secret() {
        let record = Record {
            description: Description {
                cas: u64::MAX,
                last_access: 1 << 44,
                client_flags: 3,
                expires: 4,
                cost: 5,
                is_stale: true,
                is_won: false,
                was_fetched: true,
                dictionary: Some(6),
            },
            key: b"a key",
            value: b"a value",
        };
        let mut bytes = Vec::new();
        Record::encode(
            &record.description,
            record.key,
            |out| out.extend(record.value),
            7,
            &mut bytes,
        );
        Record::seal(&mut bytes, 800);
        assert_eq!(bytes.len() as u64, Record::most_bytes(5, 7));
        assert_eq!(Record::decode(&bytes, 7, 800), Some(record));
        assert_eq!(Record::decode(&bytes, 8, 800), None);
        assert_eq!(Record::decode(&bytes, 7, 808), None);
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Record::decode(&damaged, 7, 800), None);
            assert_eq!(Record::decode(&bytes[..bit / 8], 7, 800), None);
        }
    }
}
