//! What the values hold. Each follows from its key, so a value that belongs to another key shows, with
//! no record kept of what was written.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::examples::Examples;

/// A stamp is shorter only where the key or the value is.
const STAMP_BYTES: usize = 16;
const RANDOM_WORD_BYTES: usize = 8;

#[derive(Clone)]
pub enum Values {
    /// A *stamp*, which is the end of the key, and then dots.
    Stamped,
    /// Bytes that cannot be compressed.
    Random,
    /// Those of a file, with their own lengths and flags.
    Examples(Arc<Examples>),
}

impl Values {
    /// For a write that asks for `wanted_bytes`.
    #[inline]
    pub fn flags_and_bytes(&self, key: &[u8], wanted_bytes: u32) -> (u32, u32) {
        match self {
            Self::Examples(examples) => {
                let example = examples.behind(key);
                (example.flags, example.value.len() as u32)
            }
            _ => (0, wanted_bytes),
        }
    }

    #[inline]
    pub fn append(&self, key: &[u8], bytes: usize, out: &mut Vec<u8>) {
        let end = out.len() + bytes;
        match self {
            Self::Stamped => out.extend_from_slice(stamp(key, bytes)),
            Self::Random => {
                for place in 0..bytes.div_ceil(RANDOM_WORD_BYTES) {
                    out.extend_from_slice(&random_word(key, place));
                }
            }
            Self::Examples(examples) => out.extend_from_slice(&examples.behind(key).value),
        }
        out.resize(end, b'.');
    }

    /// An example is compared whole, and the others by their start.
    #[inline]
    pub fn belongs_to(&self, key: &[u8], value: &[u8]) -> bool {
        match self {
            Self::Stamped => value.starts_with(stamp(key, value.len())),
            Self::Random => {
                value.starts_with(&random_word(key, 0)[..RANDOM_WORD_BYTES.min(value.len())])
            }
            Self::Examples(examples) => value == examples.behind(key).value,
        }
    }
}

#[inline]
fn stamp(key: &[u8], value_bytes: usize) -> &[u8] {
    let stamp_bytes = STAMP_BYTES.min(value_bytes);
    &key[key.len().saturating_sub(stamp_bytes)..]
}

#[inline]
fn random_word(key: &[u8], place: usize) -> [u8; RANDOM_WORD_BYTES] {
    xxh3_64_with_seed(key, place as u64).to_le_bytes()
}
