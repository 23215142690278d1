//! Reads a compressed value, which may lie in several pieces.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::dictionaries::Dictionaries;
use super::format::{BLOCK_BYTES, Envelope, FRAME_LENGTH_BYTES, NO_DICTIONARY};
use super::system::{self, DecodingTables};

/// The bytes are not what an encoder makes, or their dictionary is missing.
#[derive(Debug, PartialEq, Eq)]
pub struct Damaged;

pub struct Compressed<'s> {
    pub envelope: Envelope,
    /// All that follows the envelope.
    pieces: SmallVec<[&'s [u8]; 4]>,
}

impl<'s> Compressed<'s> {
    /// The first piece must have the whole envelope.
    #[inline]
    pub fn new(mut pieces: SmallVec<[&'s [u8]; 4]>) -> Result<Self, Damaged> {
        let first = pieces.first_mut().ok_or(Damaged)?;
        let (envelope, rest) = Envelope::read(first).ok_or(Damaged)?;
        *first = rest;
        if envelope.blocks() != 1 && envelope.dictionary != NO_DICTIONARY {
            return Err(Damaged);
        }
        Ok(Self { envelope, pieces })
    }

    pub fn in_one_piece(stored: &'s [u8]) -> Result<Self, Damaged> {
        Self::new(SmallVec::from_slice(&[stored]))
    }

    /// Appends these blocks of the value to `out`. `dictionaries` may be `None` for a value of
    /// several blocks.
    #[inline]
    pub fn decompress(
        &self,
        blocks: Range<usize>,
        dictionaries: Option<&Dictionaries>,
        out: &mut Vec<u8>,
    ) -> Result<(), Damaged> {
        let id = self.envelope.dictionary;
        if id == NO_DICTIONARY {
            return self.decompress_with(blocks, None, out);
        }
        dictionaries.ok_or(Damaged)?.with_tables(id, |tables| {
            self.decompress_with(blocks, Some(tables.ok_or(Damaged)?), out)
        })
    }

    /// Reads all of it, with room for no more than a block.
    pub fn verify(&self, dictionaries: &Dictionaries) -> Result<(), Damaged> {
        let mut plain = Vec::new();
        for block in 0..self.envelope.blocks() {
            plain.clear();
            self.decompress(block..block + 1, Some(dictionaries), &mut plain)?;
        }
        Ok(())
    }

    fn decompress_with(
        &self,
        blocks: Range<usize>,
        tables: Option<&DecodingTables>,
        out: &mut Vec<u8>,
    ) -> Result<(), Damaged> {
        debug_assert!(blocks.end <= self.envelope.blocks());
        let mut cursor = Cursor {
            piece: &[],
            later_pieces: &self.pieces,
        };
        for block in 0..blocks.end {
            let frame_bytes = if self.envelope.blocks() == 1 {
                self.pieces.iter().map(|piece| piece.len()).sum()
            } else {
                let length = cursor.take(FRAME_LENGTH_BYTES)?;
                u32::from_le_bytes(*length.first_chunk().ok_or(Damaged)?) as usize
            };
            if block < blocks.start {
                cursor.advance(frame_bytes, |_| ())?;
                continue;
            }
            let plain_bytes = BLOCK_BYTES.min(self.envelope.value_bytes - block * BLOCK_BYTES);
            if !system::decompress(&cursor.take(frame_bytes)?, plain_bytes, tables, out) {
                return Err(Damaged);
            }
        }
        Ok(())
    }
}

struct Cursor<'c, 's> {
    piece: &'s [u8],
    later_pieces: &'c [&'s [u8]],
}

impl<'s> Cursor<'_, 's> {
    /// Copies the bytes only if they are not all in one piece.
    fn take(&mut self, bytes: usize) -> Result<Cow<'s, [u8]>, Damaged> {
        let mut taken = Cow::Borrowed(&[][..]);
        self.advance(bytes, |part| {
            if part.len() == bytes {
                taken = Cow::Borrowed(part);
            } else {
                if taken.is_empty() {
                    // A damaged length must not decide how much is allocated.
                    taken = Cow::Owned(Vec::with_capacity(bytes.min(BLOCK_BYTES)));
                }
                taken.to_mut().extend_from_slice(part);
            }
        })?;
        Ok(taken)
    }

    fn advance(&mut self, mut bytes: usize, mut part: impl FnMut(&'s [u8])) -> Result<(), Damaged> {
        while bytes > 0 {
            if self.piece.is_empty() {
                self.piece = self.later_pieces.split_off_first().ok_or(Damaged)?;
            }
            let (passed, rest) = self.piece.split_at(bytes.min(self.piece.len()));
            part(passed);
            bytes -= passed.len();
            self.piece = rest;
        }
        Ok(())
    }
}
