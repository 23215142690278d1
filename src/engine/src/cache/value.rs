//! An item's value as clients see it.
//!
//! Only this file knows how that relates to the bytes in the log. Others must not assume that the two
//! have the same length, or that they can borrow the log's.

use smallvec::SmallVec;
use tenure_store::Item;

#[derive(Clone, Copy)]
pub struct Value<'p>(Item<'p>);

impl<'p> Value<'p> {
    #[inline]
    pub fn of(item: Item<'p>) -> Self {
        Self(item)
    }

    /// Its length for a client. What it takes in the log is `Item::log_bytes`.
    #[inline]
    pub fn bytes(self) -> usize {
        self.0.stored_bytes()
    }

    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        self.0.stored_pieces(|piece| out.extend_from_slice(piece));
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut copy = Vec::with_capacity(self.bytes());
        self.append_to(&mut copy);
        copy
    }

    /// Shows `read` all but its first `skipped` bytes, in pieces that last only for the call.
    #[inline]
    pub fn read_from<R>(self, mut skipped: usize, read: impl FnOnce(&[&[u8]]) -> R) -> R {
        let mut pieces = SmallVec::<[&[u8]; 16]>::new();
        self.0.stored_pieces(|piece| {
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
        Some(LentValue(self.0))
    }
}

/// A value that can go to a socket straight from the log.
#[derive(Clone, Copy)]
pub struct LentValue<'p>(pub(super) Item<'p>);

impl<'p> LentValue<'p> {
    #[inline]
    pub fn bytes(self) -> usize {
        self.0.stored_bytes()
    }

    /// Calls `piece` with all of it, in order.
    #[inline]
    pub fn pieces(self, piece: impl FnMut(&'p [u8])) {
        self.0.stored_pieces(piece);
    }
}
