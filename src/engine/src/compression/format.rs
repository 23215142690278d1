//! The bytes of a compressed value, in the log and in state files.
//!
//! ```text
//! up to a block   dictionary u8 | length | frame
//! longer          0             | length | frame's length u32, frame | frame's length u32, frame ...
//! ```
//!
//! The first two fields are the *envelope*. The length is that for a client, seven bits to a byte,
//! lowest first, with the top bit set in all but the last. A frame is zstd's, without its magic
//! number, and holds one *block* of the value. So any part of a long value can be read by itself.

/// One takes about 60 µs to decompress, and 250 to compress.
pub const BLOCK_BYTES: usize = 64 << 10;
/// A shorter value could hardly save what the envelope and the frame take.
pub const LEAST_VALUE_BYTES: usize = 48;
pub const NO_DICTIONARY: u8 = 0;
pub(super) const FRAME_LENGTH_BYTES: usize = 4;

/// To save less than this fraction of its room is not worth making every read of an item dearer.
const LEAST_SAVING_DIVISOR: usize = 8;
const BITS_PER_BYTE: usize = 7;
const MORE_FOLLOWS: u8 = 1 << BITS_PER_BYTE;
const MOST_LENGTH_BYTES: usize = 5;

pub fn saves_enough(plain_bytes: usize, compressed_bytes: usize) -> bool {
    compressed_bytes <= plain_bytes - plain_bytes / LEAST_SAVING_DIVISOR
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// Among those of the item's tenant.
    pub dictionary: u8,
    pub value_bytes: usize,
}

impl Envelope {
    /// Also gives the bytes that follow it.
    #[inline]
    pub fn read(stored: &[u8]) -> Option<(Self, &[u8])> {
        let (&dictionary, rest) = stored.split_first()?;
        let mut value_bytes = 0;
        for (place, &byte) in rest.iter().take(MOST_LENGTH_BYTES).enumerate() {
            value_bytes |= usize::from(byte & !MORE_FOLLOWS) << (place * BITS_PER_BYTE);
            if byte & MORE_FOLLOWS == 0 {
                return Some((
                    Self {
                        dictionary,
                        value_bytes,
                    },
                    &rest[place + 1..],
                ));
            }
        }
        None
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.push(self.dictionary);
        let mut rest = self.value_bytes;
        while rest >= usize::from(MORE_FOLLOWS) {
            out.push(rest as u8 | MORE_FOLLOWS);
            rest >>= BITS_PER_BYTE;
        }
        out.push(rest as u8);
    }

    #[inline]
    pub fn blocks(self) -> usize {
        self.value_bytes.div_ceil(BLOCK_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_is_read_as_it_was_written_and_not_if_it_is_cut() {
        for value_bytes in [0, 127, 128, 16_383, 16_384, 1 << 30] {
            let envelope = Envelope {
                dictionary: 7,
                value_bytes,
            };
            let mut bytes = Vec::new();
            envelope.write(&mut bytes);
            assert_eq!(Envelope::read(&bytes[..bytes.len() - 1]), None);
            bytes.push(0xff);
            assert_eq!(Envelope::read(&bytes), Some((envelope, &[0xff][..])));
        }
    }
}
