//! The replies that a client has yet to take.
//!
//! A batch sends long values straight from the log, but cannot keep them there for a slow reader:
//! that would stop the log's memory from being reused. So the rest of such a value is copied, if
//! the budget of buffers has room. If not, only a *bookmark* is kept, and the value is looked up
//! again whenever the client can take more. Should it have gone by then, half a reply has been
//! sent, and the connection has to end.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use crate::cache::{Session, Tenant};
use crate::protocol::{Output, Part};
use crate::storage::Item;

/// Enough to find one value again, and to tell it from any later one of its key.
struct Bookmark {
    slot: u16,
    /// Only compared, in case another tenant has the slot by then.
    tenant: Weak<Tenant>,
    key: Box<[u8]>,
    /// The tick of its write.
    written: u64,
}

impl Bookmark {
    fn of(item: Item, session: &Session) -> Option<Self> {
        let tenant = &session.directory.owner(item.owner())?.tenant;
        Some(Self {
            slot: item.owner(),
            tenant: Arc::downgrade(tenant),
            key: item.key().into(),
            written: item.written(tenant.ticks()),
        })
    }

    /// The value may have expired since, but it was good when the client asked for it.
    fn find<'p>(&self, session: &Session<'p>) -> Option<Item<'p>> {
        let tenant = &session.directory.owner(self.slot)?.tenant;
        let item = session
            .pin
            .get(&session.cache.store.key(self.slot, &self.key))?;
        let is_same = Arc::as_ptr(tenant) == self.tenant.as_ptr()
            && item.written(tenant.ticks()) == self.written;
        is_same.then_some(item)
    }
}

/// A [`Part`] of the replies. It has a copy, a bookmark or both.
struct Stretch {
    bytes: usize,
    sent: usize,
    /// Of its end, from wherever it had got to when the copy was made.
    copy: Option<Box<[u8]>>,
    bookmark: Option<Bookmark>,
}

impl Stretch {
    fn left(&self) -> usize {
        self.bytes - self.sent
    }

    fn copy_from(&mut self, part: Part) {
        let mut copy = Vec::with_capacity(self.left());
        part.pieces(self.sent, |piece| copy.extend_from_slice(piece));
        self.copy = Some(copy.into());
    }
}

#[derive(Default)]
pub struct Unsent(VecDeque<Stretch>);

impl Unsent {
    /// Keeps all but the first `sent` bytes of `replies`. Long values are copied as far as
    /// `spare_bytes` allow.
    pub fn of(
        replies: &Output,
        mut sent: usize,
        mut spare_bytes: usize,
        session: &Session,
    ) -> Self {
        let mut stretches = VecDeque::new();
        replies.parts(|part| {
            let mut stretch = Stretch {
                bytes: part.bytes(),
                sent: sent.min(part.bytes()),
                copy: None,
                bookmark: None,
            };
            sent -= stretch.sent;
            if stretch.left() == 0 {
                return;
            }
            if let Part::ValueOf(item) = part {
                stretch.bookmark = Bookmark::of(item, session);
            }
            if stretch.bookmark.is_none() || stretch.left() <= spare_bytes {
                spare_bytes = spare_bytes.saturating_sub(stretch.left());
                stretch.copy_from(part);
            }
            stretches.push_back(stretch);
        });
        Self(stretches)
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self(VecDeque::from([Stretch {
            bytes: bytes.len(),
            sent: 0,
            copy: Some(bytes.into()),
            bookmark: None,
        }]))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        let copies = self.0.iter().filter_map(|stretch| stretch.copy.as_ref());
        copies.map(|copy| copy.len()).sum()
    }

    /// Whether [`drop_copies`](Self::drop_copies) would free anything.
    pub fn has_spare_copies(&self) -> bool {
        let is_spare = |stretch: &Stretch| stretch.copy.is_some() && stretch.bookmark.is_some();
        self.0.iter().any(is_spare)
    }

    /// Whether there has been no room to copy some value.
    pub fn depends_on_the_log(&self) -> bool {
        self.0.iter().any(|stretch| stretch.copy.is_none())
    }

    /// Drops the copies of values that are still in the log.
    pub fn drop_copies(&mut self, session: &Session) {
        for stretch in &mut self.0 {
            let bookmark = stretch.bookmark.take();
            stretch.bookmark = bookmark
                .filter(|bookmark| stretch.copy.is_none() || bookmark.find(session).is_some());
            if stretch.bookmark.is_some() {
                stretch.copy = None;
            }
        }
    }

    /// Writes once, and returns how many bytes. A client that is reading gets its copy back if
    /// `spare_bytes` allow, so that it no longer depends on the log.
    pub fn poll_send<S: AsyncWrite + Unpin>(
        &mut self,
        stream: &mut S,
        context: &mut Context,
        spare_bytes: usize,
        session: &Session,
    ) -> Poll<io::Result<usize>> {
        let Some(stretch) = self.0.front_mut() else {
            return Poll::Ready(Ok(0));
        };
        let stream = Pin::new(stream);
        let written = if let Some(copy) = &stretch.copy {
            let written = ready!(stream.poll_write(context, &copy[copy.len() - stretch.left()..]))?;
            stretch.sent += written;
            written
        } else {
            let item = stretch
                .bookmark
                .as_ref()
                .and_then(|mark| mark.find(session));
            let value = Part::ValueOf(item.ok_or(io::ErrorKind::NotFound)?);
            let mut slices = SmallVec::<[IoSlice; 16]>::new();
            value.pieces(stretch.sent, |piece| slices.push(IoSlice::new(piece)));
            let written = ready!(stream.poll_write_vectored(context, &slices))?;
            stretch.sent += written;
            if stretch.left() <= spare_bytes {
                stretch.copy_from(value);
            }
            written
        };
        if stretch.left() == 0 {
            self.0.pop_front();
        }
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        Poll::Ready(Ok(written))
    }
}
