//! The replies that a client has yet to take.
//!
//! A batch sends long values straight from the log, but cannot keep them there for a slow reader:
//! that would stop the log's memory from being reused. So such a value is copied, if the budget of
//! buffers has room. Until it has, only a bookmark is kept, and the value is looked up again
//! whenever the client can take more. Should it have gone by then, half a reply has been sent, and
//! the connection has to end.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tenure_engine::cache::{Bookmark, Session, Value};
use tokio::io::AsyncWrite;

use super::buffers::ValueCopy;
use crate::protocol::{Output, Part};

/// A [`Part`] of the replies.
struct Stretch {
    content: Content,
    bytes: usize,
    sent: usize,
}

enum Content {
    Bytes(Vec<u8>),
    Value {
        bookmark: Bookmark,
        copy: Option<Arc<ValueCopy>>,
    },
}

impl Stretch {
    fn of_bytes(bytes: Vec<u8>) -> Self {
        Self {
            bytes: bytes.len(),
            sent: 0,
            content: Content::Bytes(bytes),
        }
    }

    fn of_part(
        part: Part,
        sent: usize,
        session: &Session,
        copy_of: impl Fn(&Bookmark, Value) -> Option<Arc<ValueCopy>>,
    ) -> Self {
        match part {
            Part::Bytes(bytes) => Self::of_bytes(bytes[sent..].to_vec()),
            Part::Long(value) => {
                let bookmark = session.bookmark(value);
                let copy = copy_of(&bookmark, value);
                Self {
                    content: Content::Value { bookmark, copy },
                    bytes: part.bytes(),
                    sent,
                }
            }
        }
    }

    /// Shows `read` what is to be sent next. `None` if its value has gone.
    fn read_rest<R>(&self, session: &Session, read: impl FnOnce(&[&[u8]]) -> R) -> Option<R> {
        Some(match &self.content {
            Content::Bytes(bytes) => read(&[&bytes[self.sent..]]),
            Content::Value {
                copy: Some(copy), ..
            } => copy.value.read_from(self.sent, read),
            Content::Value { bookmark, .. } => {
                session.find_again(bookmark)?.read_from(self.sent, read)
            }
        })
    }
}

#[derive(Default)]
pub struct Unsent(VecDeque<Stretch>);

impl Unsent {
    /// Keeps all but the first `sent` bytes of `replies`. `copy_of` is asked for each long value as the
    /// batch found it, since a later request of the same batch may have replaced it.
    pub fn of(
        replies: &Output,
        mut sent: usize,
        session: &Session,
        copy_of: impl Fn(&Bookmark, Value) -> Option<Arc<ValueCopy>>,
    ) -> Self {
        let mut stretches = VecDeque::new();
        replies.parts(|part| {
            if sent < part.bytes() {
                stretches.push_back(Stretch::of_part(part, sent, session, &copy_of));
            }
            sent = sent.saturating_sub(part.bytes());
        });
        Self(stretches)
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self(VecDeque::from([Stretch::of_bytes(bytes.into())]))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Without the copies of values.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        let own = |stretch: &Stretch| match &stretch.content {
            Content::Bytes(bytes) => bytes.len(),
            Content::Value { .. } => 0,
        };
        self.0.iter().map(own).sum()
    }

    /// Its even part of each copy.
    pub fn copied_bytes(&self) -> usize {
        let part = |stretch: &Stretch| match &stretch.content {
            Content::Value {
                copy: Some(copy), ..
            } => copy.value.heap_bytes().div_ceil(Arc::strong_count(copy)),
            _ => 0,
        };
        self.0.iter().map(part).sum()
    }

    /// Asks `copy_of` for each value that has no copy.
    pub fn copy_values(&mut self, copy_of: impl Fn(&Bookmark) -> Option<Arc<ValueCopy>>) {
        for stretch in &mut self.0 {
            if let Content::Value {
                bookmark,
                copy: copy @ None,
            } = &mut stretch.content
            {
                *copy = copy_of(bookmark);
            }
        }
    }

    pub fn drop_copies(&mut self) {
        for stretch in &mut self.0 {
            if let Content::Value { copy, .. } = &mut stretch.content {
                *copy = None;
            }
        }
    }

    /// Writes once, and returns how many bytes. `NotFound` means that a value has gone.
    pub fn poll_send<S: AsyncWrite + Unpin>(
        &mut self,
        stream: &mut S,
        context: &mut Context,
        session: &Session,
    ) -> Poll<io::Result<usize>> {
        let Some(stretch) = self.0.front_mut() else {
            return Poll::Ready(Ok(0));
        };
        let write = |pieces: &[&[u8]]| {
            let slices: SmallVec<[IoSlice; 16]> =
                pieces.iter().map(|piece| IoSlice::new(piece)).collect();
            Pin::new(stream).poll_write_vectored(context, &slices)
        };
        let written = ready!(
            stretch
                .read_rest(session, write)
                .ok_or(io::ErrorKind::NotFound)?
        )?;
        stretch.sent += written;
        if stretch.sent == stretch.bytes {
            self.0.pop_front();
        }
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        Poll::Ready(Ok(written))
    }
}
