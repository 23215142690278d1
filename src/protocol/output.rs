//! The replies to one batch of requests. Long values are not copied, but lent straight from the log.

use std::io::IoSlice;

use smallvec::SmallVec;

use crate::storage::Item;

/// A batch stops once it has this much to send.
const FULL_BYTES: usize = 192 << 10;
const LEND_FROM_BYTES: usize = 8 << 10;

pub struct Output<'b, 'p> {
    buffer: &'b mut Vec<u8>,
    /// Each goes before that offset of the buffer.
    lent: SmallVec<[(usize, &'p [u8]); 8]>,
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
            full_bytes: if tight { FULL_BYTES / 16 } else { FULL_BYTES },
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

    #[inline]
    pub(super) fn number(&mut self, number: u64) -> &mut Self {
        if number < 10 {
            self.buffer.push(b'0' + number as u8);
            return self;
        }
        self.put(itoa::Buffer::new().format(number))
    }

    #[inline]
    pub(super) fn line(&mut self, text: impl AsRef<[u8]>) {
        self.put(text).put(b"\r\n");
    }

    #[inline]
    pub(super) fn value(&mut self, item: Item<'p>) -> &mut Self {
        if item.value_bytes() < LEND_FROM_BYTES {
            item.append_value_to(self.buffer);
        } else {
            item.value(|piece| self.lent.push((self.buffer.len(), piece)));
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
        let (mut slices, mut from) = (SmallVec::with_capacity(self.lent.len() + 8), 0);
        for &(offset, piece) in &self.lent {
            let own = &self.buffer[std::mem::replace(&mut from, offset)..offset];
            slices.extend(
                [own, piece]
                    .into_iter()
                    .filter(|part| !part.is_empty())
                    .map(IoSlice::new),
            );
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
