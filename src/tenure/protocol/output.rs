//! The replies to one batch of requests.
//!
//! Most bytes are copied into a buffer. Long values are instead *lent*: they go to the socket
//! straight from the log, where the session's pin (`'p`) keeps them until the batch ends.
//!
//! A long value that is compressed is *deferred*: it is decompressed a block at a time, as the client
//! takes it. So the output can be sent at once only up to the first of those.

use std::io::IoSlice;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use smallvec::SmallVec;
use tenure_engine::cache::Value;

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

/// A value that is lent or deferred.
struct Long<'p> {
    /// It is sent just before this offset of the buffer.
    offset: usize,
    value: Value<'p>,
}

/// A stretch of the output.
#[derive(Clone, Copy)]
pub enum Part<'o> {
    Bytes(&'o [u8]),
    Long(Value<'o>),
}

impl Part<'_> {
    pub fn bytes(self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Long(value) => value.bytes(),
        }
    }
}

pub struct Output<'b, 'p> {
    buffer: &'b mut Vec<u8>,
    /// In the order in which they are sent.
    long: SmallVec<[Long<'p>; 8]>,
    long_bytes: usize,
    full_bytes: usize,
}

impl<'b, 'p> Output<'b, 'p> {
    /// When memory is `tight`, a batch stops sooner.
    pub fn new(buffer: &'b mut Vec<u8>, tight: bool) -> Self {
        buffer.clear();
        Self {
            buffer,
            long: SmallVec::new(),
            long_bytes: 0,
            full_bytes: if tight { TIGHT_FULL_BYTES } else { FULL_BYTES },
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.buffer.len() + self.long_bytes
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
        let bytes = value.bytes();
        let is_tight = self.full_bytes == TIGHT_FULL_BYTES;
        if bytes >= LEND_FROM_BYTES
            && (value.lend().is_some() || value.has_several_blocks() || is_tight)
        {
            let offset = self.buffer.len();
            self.long.push(Long { offset, value });
            self.long_bytes += bytes;
        } else {
            value.append_to(self.buffer);
        }
        self
    }

    /// All of it, if nothing is long.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.long.is_empty().then_some(self.buffer)
    }

    /// Calls `part` with all of it, in order.
    pub fn parts<'o>(&'o self, mut part: impl FnMut(Part<'o>)) {
        let mut from = 0;
        for &Long { offset, value } in &self.long {
            part(Part::Bytes(&self.buffer[from..offset]));
            part(Part::Long(value));
            from = offset;
        }
        part(Part::Bytes(&self.buffer[from..]));
    }

    /// All of it up to the first deferred value, in order. No slice is empty.
    pub fn slices(&self) -> SmallVec<[IoSlice<'_>; 16]> {
        let mut slices = SmallVec::new();
        let mut push = |bytes| {
            if !<[u8]>::is_empty(bytes) {
                slices.push(IoSlice::new(bytes));
            }
        };
        let mut has_met_deferred = false;
        self.parts(|part| match part {
            _ if has_met_deferred => {}
            Part::Bytes(bytes) => push(bytes),
            Part::Long(value) => match value.lend() {
                Some(lent) => lent.pieces(&mut push),
                None => has_met_deferred = true,
            },
        });
        slices
    }
}
