//! The replies to one batch of requests.
//!
//! Most bytes are copied into a buffer. Long values are instead *lent*: they go to the socket
//! straight from the log, where the session's pin (`'p`) keeps them until the batch ends.

use std::io::IoSlice;

use smallvec::SmallVec;

use crate::storage::Item;

/// A batch stops once it has this much to send.
const FULL_BYTES: usize = 192 << 10;
/// The same, while the memory for connections' buffers is tight.
const TIGHT_FULL_BYTES: usize = FULL_BYTES / 16;
/// A shorter value is copied.
const LEND_FROM_BYTES: usize = 8 << 10;

/// A piece of a value in the log.
struct Lent<'p> {
    /// It is sent just before this offset of the buffer.
    offset: usize,
    piece: &'p [u8],
}

pub struct Output<'b, 'p> {
    buffer: &'b mut Vec<u8>,
    /// In the order in which they are sent.
    lent: SmallVec<[Lent<'p>; 8]>,
    lent_bytes: usize,
    full_bytes: usize,
}

impl<'b, 'p> Output<'b, 'p> {
    /// When memory is `tight`, a batch stops sooner.
    pub fn new(buffer: &'b mut Vec<u8>, tight: bool) -> Self {
        buffer.clear();
        Self {
            buffer,
            lent: SmallVec::new(),
            lent_bytes: 0,
            full_bytes: if tight { TIGHT_FULL_BYTES } else { FULL_BYTES },
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.buffer.len() + self.lent_bytes
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes() >= self.full_bytes
    }

    #[inline]
    pub(super) fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.buffer.extend_from_slice(bytes.as_ref());
        self
    }

    /// In decimal.
    #[inline]
    pub(super) fn number(&mut self, number: u64) -> &mut Self {
        if number < 10 {
            self.buffer.push(b'0' + number as u8);
            return self;
        }
        self.put(itoa::Buffer::new().format(number))
    }

    /// Adds `text` and ends the line.
    #[inline]
    pub(super) fn line(&mut self, text: impl AsRef<[u8]>) {
        self.put(text).put(b"\r\n");
    }

    #[inline]
    pub(super) fn value(&mut self, item: Item<'p>) -> &mut Self {
        if item.value_bytes() < LEND_FROM_BYTES {
            item.append_value_to(self.buffer);
        } else {
            let offset = self.buffer.len();
            item.value(|piece| self.lent.push(Lent { offset, piece }));
            self.lent_bytes += item.value_bytes();
        }
        self
    }

    /// All of it, if nothing is lent.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.lent.is_empty().then_some(self.buffer)
    }

    /// All of it, in order.
    pub fn slices(&self) -> SmallVec<[IoSlice<'_>; 16]> {
        let mut slices = SmallVec::with_capacity(self.lent.len() + 8);
        let mut from = 0;
        for &Lent { offset, piece } in &self.lent {
            for part in [&self.buffer[from..offset], piece] {
                if !part.is_empty() {
                    slices.push(IoSlice::new(part));
                }
            }
            from = offset;
        }
        slices.push(IoSlice::new(&self.buffer[from..]));
        slices
    }

    /// A copy of all but the first `sent` bytes.
    pub fn unsent(&self, mut sent: usize) -> Vec<u8> {
        let mut rest = Vec::with_capacity(self.bytes() - sent);
        for slice in self.slices() {
            let skipped = sent.min(slice.len());
            rest.extend_from_slice(&slice[skipped..]);
            sent -= skipped;
        }
        rest
    }
}
