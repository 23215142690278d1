//! An item's value as clients see it.
//!
//! Only this file knows how that relates to the bytes in the log, which may be compressed. Others
//! must not assume that the two have the same length, or that they can borrow the log's.

use smallvec::SmallVec;
use tenure_store::Item;

use super::tenant::{Tenant, envelope_of};
use crate::compression::{BLOCK_BYTES, Compressed, Dictionaries};

const IS_SOUND: &str =
    "a compressed value is sound when it is stored, and its dictionary outlasts it";

/// The length of an item's value for a client. What it takes in the log is `Item::log_bytes`.
#[inline]
pub fn value_bytes(item: Item) -> usize {
    envelope_of(item).map_or_else(|| item.stored_bytes(), |envelope| envelope.value_bytes)
}

/// The bytes that stand for it in the log, to be stored again under the item's own header.
pub(crate) fn stored_copy(item: Item) -> Vec<u8> {
    let mut copy = Vec::with_capacity(item.stored_bytes());
    item.stored_pieces(|piece| copy.extend_from_slice(piece));
    copy
}

#[derive(Clone, Copy)]
pub struct Value<'p> {
    pub(super) item: Item<'p>,
    dictionaries: &'p Dictionaries,
}

impl<'p> Value<'p> {
    #[inline]
    pub fn of(item: Item<'p>, tenant: &'p Tenant) -> Self {
        debug_assert_eq!(item.owner(), tenant.slot);
        Self {
            item,
            dictionaries: &tenant.compression.dictionaries,
        }
    }

    #[inline]
    pub fn bytes(self) -> usize {
        value_bytes(self.item)
    }

    /// Whether it is too long to be decompressed all at once for a reply.
    #[inline]
    pub fn has_several_blocks(self) -> bool {
        self.bytes() > BLOCK_BYTES
    }

    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        if self.item.is_compressed() {
            self.decompress_to(out);
        } else {
            self.item
                .stored_pieces(|piece| out.extend_from_slice(piece));
        }
    }

    #[inline(never)]
    fn decompress_to(self, out: &mut Vec<u8>) {
        let compressed = self.compressed().expect("the item is compressed");
        let all = 0..compressed.envelope.blocks();
        compressed
            .decompress(all, Some(self.dictionaries), out)
            .expect(IS_SOUND);
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut copy = Vec::with_capacity(self.bytes());
        self.append_to(&mut copy);
        copy
    }

    /// Appends one block of it: `BLOCK_BYTES`, or fewer at its end.
    pub fn append_block_to(self, block: usize, out: &mut Vec<u8>) {
        let end = out.len() + BLOCK_BYTES;
        self.read_from(block * BLOCK_BYTES, |pieces| {
            for piece in pieces {
                out.extend_from_slice(&piece[..piece.len().min(end - out.len())]);
            }
        });
    }

    /// Shows `read` what follows its first `skipped` bytes, in pieces that last only for the call.
    /// They may stop at the end of that block.
    #[inline]
    pub fn read_from<R>(self, mut skipped: usize, read: impl FnOnce(&[&[u8]]) -> R) -> R {
        if let Some(compressed) = self.compressed() {
            return read_rest_of_block(&compressed, Some(self.dictionaries), skipped, read);
        }
        let mut pieces = SmallVec::<[&[u8]; 16]>::new();
        self.item.stored_pieces(|piece| {
            if skipped < piece.len() {
                pieces.push(&piece[skipped..]);
            }
            skipped = skipped.saturating_sub(piece.len());
        });
        read(&pieces)
    }

    /// `None` unless the log has it just as a client gets it.
    #[inline]
    pub fn lend(self) -> Option<LentValue<'p>> {
        (!self.item.is_compressed()).then_some(LentValue(self.item))
    }

    /// The room that [`detach`](Self::detach) takes.
    pub fn detached_bytes(self) -> usize {
        if self.stays_compressed() {
            self.item.stored_bytes()
        } else {
            self.bytes()
        }
    }

    pub fn detach(self) -> DetachedValue {
        let is_compressed = self.stays_compressed();
        let bytes = if is_compressed {
            stored_copy(self.item)
        } else {
            self.to_vec()
        };
        DetachedValue {
            bytes,
            is_compressed,
        }
    }

    fn stays_compressed(self) -> bool {
        self.item.is_compressed() && self.has_several_blocks()
    }

    #[inline]
    fn compressed(self) -> Option<Compressed<'p>> {
        if !self.item.is_compressed() {
            return None;
        }
        let mut pieces = SmallVec::new();
        self.item.stored_pieces(|piece| pieces.push(piece));
        Some(Compressed::new(pieces).expect(IS_SOUND))
    }
}

fn read_rest_of_block<R>(
    compressed: &Compressed,
    dictionaries: Option<&Dictionaries>,
    skipped: usize,
    read: impl FnOnce(&[&[u8]]) -> R,
) -> R {
    let block = skipped / BLOCK_BYTES;
    let mut plain = Vec::new();
    compressed
        .decompress(block..block + 1, dictionaries, &mut plain)
        .expect(IS_SOUND);
    read(&[&plain[skipped % BLOCK_BYTES..]])
}

/// A value that can go to a socket straight from the log.
#[derive(Clone, Copy)]
pub struct LentValue<'p>(Item<'p>);

impl<'p> LentValue<'p> {
    /// Calls `piece` with all of it, in order.
    #[inline]
    pub fn pieces(self, piece: impl FnMut(&'p [u8])) {
        self.0.stored_pieces(piece);
    }
}

/// A copy that needs neither the log nor a dictionary.
pub struct DetachedValue {
    bytes: Vec<u8>,
    is_compressed: bool,
}

impl DetachedValue {
    pub fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// As [`Value::read_from`].
    pub fn read_from<R>(&self, skipped: usize, read: impl FnOnce(&[&[u8]]) -> R) -> R {
        if !self.is_compressed {
            return read(&[&self.bytes[skipped..]]);
        }
        let compressed = Compressed::in_one_piece(&self.bytes).expect(IS_SOUND);
        read_rest_of_block(&compressed, None, skipped, read)
    }
}
