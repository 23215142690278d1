//! The replies to one batch of requests.
//!
//! Most bytes are copied into a buffer. Long values are instead *lent*: they go to the socket
//! straight from the log, where the session's pin (`'p`) keeps them until the batch ends.

use std::io::IoSlice;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use smallvec::SmallVec;
use tenure_engine::cache::{LentValue, Value};

/// A batch stops once it has this much to send.
const FULL_BYTES: usize = 192 << 10;
/// The same, while the memory for connections' buffers is tight.
const TIGHT_FULL_BYTES: usize = 4 << 10;
/// A shorter value is copied.
const LEND_FROM_BYTES: usize = 8 << 10;
/// What is escaped in a URL.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

struct Lent<'p> {
    /// Its value is sent just before this offset of the buffer.
    offset: usize,
    value: LentValue<'p>,
}

/// A stretch of the output.
#[derive(Clone, Copy)]
pub enum Part<'o> {
    Bytes(&'o [u8]),
    Lent(LentValue<'o>),
}

impl<'o> Part<'o> {
    pub fn bytes(self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Lent(value) => value.bytes(),
        }
    }

    /// Calls `piece` with all but its first `skipped` bytes, in order. No piece is empty.
    pub fn pieces(self, mut skipped: usize, mut piece: impl FnMut(&'o [u8])) {
        let mut trim = |bytes: &'o [u8]| {
            if skipped < bytes.len() {
                piece(&bytes[skipped..]);
            }
            skipped = skipped.saturating_sub(bytes.len());
        };
        match self {
            Self::Bytes(bytes) => trim(bytes),
            Self::Lent(value) => value.pieces(trim),
        }
    }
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
        // Most numbers are this short, and then need no call.
        let digit = |place: u64| b'0' + (number / place % 10) as u8;
        match number {
            0..10 => self.put([digit(1)]),
            10..100 => self.put([digit(10), digit(1)]),
            100..1000 => self.put([digit(100), digit(10), digit(1)]),
            _ => self.put(itoa::Buffer::new().format(number)),
        }
    }

    pub(super) fn percent_encoded(&mut self, bytes: &[u8]) -> &mut Self {
        for text in percent_encode(bytes, RESERVED) {
            self.put(text);
        }
        self
    }

    /// Adds `text` and ends the line.
    #[inline]
    pub(super) fn line(&mut self, text: impl AsRef<[u8]>) {
        self.put(text).put(b"\r\n");
    }

    #[inline]
    pub(super) fn value(&mut self, value: Value<'p>) -> &mut Self {
        if value.bytes() >= LEND_FROM_BYTES
            && let Some(value) = value.lend()
        {
            let offset = self.buffer.len();
            self.lent.push(Lent { offset, value });
            self.lent_bytes += value.bytes();
        } else {
            value.append_to(self.buffer);
        }
        self
    }

    /// All of it, if nothing is lent.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.lent.is_empty().then_some(self.buffer)
    }

    /// Calls `part` with all of it, in order.
    pub fn parts<'o>(&'o self, mut part: impl FnMut(Part<'o>)) {
        let mut from = 0;
        for &Lent { offset, value } in &self.lent {
            part(Part::Bytes(&self.buffer[from..offset]));
            part(Part::Lent(value));
            from = offset;
        }
        part(Part::Bytes(&self.buffer[from..]));
    }

    /// All of it, in order.
    pub fn slices(&self) -> SmallVec<[IoSlice<'_>; 16]> {
        let mut slices = SmallVec::new();
        self.parts(|part| part.pieces(0, |piece| slices.push(IoSlice::new(piece))));
        slices
    }
}
