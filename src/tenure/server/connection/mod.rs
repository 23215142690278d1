//! One client connection. Every request passes through its three steps, which together are a
//! *batch*:
//!
//! 1. [`Connection::poll_read_into`] reads once.
//! 2. [`Connection::answer`] answers the requests that have arrived.
//! 3. [`Connection::end_batch`] writes once, and says what comes next.
//!
//! A batch never waits, so it can use buffers that belong to the worker thread. The connection keeps
//! only what a batch leaves over, and an idle one holds next to nothing. Ordinary requests need no
//! more. For the rest, `waits` has what may come between two batches, and `arrival` what comes
//! before the first.

mod arrival;
mod local;
mod waits;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tenure_engine::cache::{Key, Place, Session, Worker};
use tenure_engine::flash::Reads;
use tenure_engine::time::Now;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub use arrival::{Arrival, TOO_MANY};
pub use local::{become_worker, with_session, with_worker};

use super::buffers::{FREE_BYTES, PROGRESS_BYTES};
use super::link::Link;
use super::peer::Activity;
use super::stream::Stream;
use super::unsent::Unsent;
use crate::protocol::{Conversation, Output, Pause};

/// The most that one batch reads.
pub const READ_BYTES: usize = 128 << 10;
/// An unfinished request up to this long is copied to the worker's buffer, and the rest is read in
/// behind it. It is below `FREE_BYTES`, so that there is room to read even when buffers are tight.
const CARRY_BYTES: usize = FREE_BYTES / 2;
/// A connection's input buffer shrinks once less than one part in this many is in use.
const SHRINK_DIVISOR: usize = 4;
/// Replies up to this long are held back until the end of the round. Longer ones are sent at once.
const MOST_HELD_BYTES: usize = 16 << 10;

pub struct Connection {
    stream: Stream,
    link: Link,
    conversation: Conversation,
    /// Received and not yet answered.
    input: Vec<u8>,
    /// Replies that the socket has not taken. It is empty when a batch begins.
    unsent: Unsent,
    /// TLS may hold back bytes that it has accepted.
    unflushed: bool,
    /// Its place in line, while a write waits for room in its tenant.
    place: Option<Place>,
    /// What its unanswered requests have asked of flash.
    reads: Reads,
    /// Whether all of a large request has ever arrived on it.
    has_sent_large: bool,
    /// When the unfinished request first asked for room, if it has.
    large_request_began: Option<Now>,
}

/// How a batch begins.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    /// With a read into the worker's buffer.
    Read,
    /// With the input that the connection has.
    Resume,
    /// Likewise, but a write that finds no room fails, since the cleaner can make none.
    ResumeAndGiveUp,
}

/// A connection whose next batch needs nothing but its turn, and perhaps input.
pub struct Ready {
    pub connection: Box<Connection>,
    pub start: Start,
}

/// What follows a batch.
pub enum Next {
    Ready(Ready),
    /// Call [`Connection::wait`].
    Wait(Box<Connection>, Pause),
}

pub struct Batch<'w> {
    /// All unanswered input, if the batch has read. Otherwise that is in the connection's buffer.
    pub fresh_input: Option<&'w [u8]>,
    pub now: Now,
    pub give_up: bool,
}

#[derive(Clone, Copy)]
pub struct Answered {
    /// Of the input.
    pub bytes: usize,
    /// Why the batch has ended.
    pub pause: Pause,
}

/// What a worker lends to its batches, for their replies.
#[derive(Default)]
pub struct Buffers {
    /// For one batch.
    output: Vec<u8>,
    /// For all the batches of a round.
    pub held_replies: Vec<u8>,
}

impl Connection {
    /// Fills `buffer` with the unfinished request and what has arrived since. Returns their length.
    #[inline]
    pub fn poll_read_into(
        &mut self,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        // What a slowed client sends is better left in its socket.
        let limit = if self.link.shared.buffers.is_tight() || self.conversation.is_slowed() {
            FREE_BYTES
        } else {
            READ_BYTES
        };
        let carried = self.input.len();
        let mut space = ReadBuf::new(&mut buffer[carried..limit]);
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
        let received = space.filled().len();
        if received == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        if carried > 0 {
            buffer[..carried].copy_from_slice(&self.input);
        }
        Poll::Ready(Ok(carried + received))
    }

    #[inline]
    pub fn is_drained(&self) -> bool {
        self.stream.is_drained()
    }

    /// A slot.
    #[inline]
    pub fn last_tenant(&self) -> u16 {
        self.conversation.last_tenant
    }

    /// A guess at the first key in `input`, for prefetching.
    #[inline]
    pub fn likely_key<'i, 'p>(
        &self,
        session: &Session<'p>,
        input: &'i [u8],
    ) -> Option<Key<'i, 'p>> {
        self.conversation.likely_key(session, input)
    }

    /// Answers requests. Short replies are added to the held ones, and long ones are sent
    /// as far as the socket will take them at once.
    #[inline]
    pub fn answer(
        &mut self,
        context: &mut Context,
        batch: &Batch,
        worker: &mut Worker,
        buffers: &mut Buffers,
    ) -> io::Result<Answered> {
        let input = batch.fresh_input.unwrap_or(&self.input);
        worker.place = self.place.take();
        if !self.reads.is_empty() {
            worker.reads = std::mem::take(&mut self.reads);
        }
        let answered: io::Result<_> = worker.batch(batch.now, |session| {
            if self.link.is_revoked(session.directory) {
                return Ok((0, Pause::Close));
            }
            session.give_up = batch.give_up;
            let is_tight = self.link.shared.buffers.is_tight();
            let mut replies = Output::new(&mut buffers.output, is_tight);
            let answered = self
                .conversation
                .process(&mut self.link, session, input, &mut replies);
            if let Some(bytes) = replies.contiguous()
                && bytes.len() <= MOST_HELD_BYTES
            {
                buffers.held_replies.extend_from_slice(bytes);
                return Ok(answered);
            }
            let stream = Pin::new(&mut self.stream);
            let sent = sent_at_once(stream.poll_write_vectored(context, &replies.slices()))?;
            self.unflushed = true;
            if sent < replies.bytes() {
                // Large replies point into the log, which stays in place only until the batch ends.
                self.unsent = Unsent::of(&replies, sent, session, |bookmark, value| {
                    self.link.copy_of(bookmark, Some(value), session.now)
                });
            }
            Ok(answered)
        });
        self.place = worker.place.take();
        if !worker.reads.is_empty() {
            self.reads = std::mem::take(&mut worker.reads);
            if !matches!(
                answered,
                Ok((
                    _,
                    Pause::Flash | Pause::Cleaner | Pause::Output | Pause::Sleep(_)
                ))
            ) {
                self.reads = Reads::default();
            }
        }
        let (answered_bytes, pause) = answered?;
        self.keep_unanswered(batch, answered_bytes);
        self.account_for_batch(answered_bytes, pause, batch.now);
        Ok(Answered {
            bytes: answered_bytes,
            pause,
        })
    }

    /// Sends the replies that were held back, as far as the socket will take them at once.
    #[inline]
    pub fn end_batch(
        mut self: Box<Self>,
        context: &mut Context,
        held_replies: &[u8],
        pause: Pause,
        now: Now,
    ) -> io::Result<Next> {
        if !held_replies.is_empty() {
            let sent = sent_at_once(Pin::new(&mut self.stream).poll_write(context, held_replies))?;
            self.unflushed = true;
            if sent < held_replies.len() {
                self.unsent = Unsent::copy_of(&held_replies[sent..]);
                self.account_for_batch(0, pause, now);
            }
        }
        if self.unflushed {
            self.unflushed = Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
        }
        let start = self.start_without_waiting(pause);
        Ok(match start {
            Some(start) if !self.has_more_to_send() => Next::Ready(Ready {
                connection: self,
                start,
            }),
            _ => Next::Wait(self, pause),
        })
    }

    #[inline]
    fn has_more_to_send(&self) -> bool {
        !self.unsent.is_empty() || self.unflushed
    }

    /// `None` if the pause is for more than a short request or a turn.
    #[inline]
    fn start_without_waiting(&self, pause: Pause) -> Option<Start> {
        match pause {
            Pause::Input(needed) if self.input.len() <= CARRY_BYTES && needed <= READ_BYTES => {
                Some(Start::Read)
            }
            Pause::Output => Some(Start::Resume),
            _ => None,
        }
    }

    /// Leaves just the unanswered input in the connection's own buffer.
    #[inline]
    fn keep_unanswered(&mut self, batch: &Batch, answered_bytes: usize) {
        if let Some(input) = batch.fresh_input {
            self.input.clear();
            self.input.extend_from_slice(&input[answered_bytes..]);
        } else {
            self.input.drain(..answered_bytes);
        }
        if answered_bytes > 0 {
            self.large_request_began = None;
        }
        // With nothing answered, the spare room may be reserved for the rest of a large request.
        let capacity = self.input.capacity();
        if capacity > CARRY_BYTES
            && answered_bytes > 0
            && self.input.len() < capacity / SHRINK_DIVISOR
        {
            self.input.shrink_to_fit();
        }
    }

    /// Tells the budget of buffers what the connection now holds, and how well it is moving.
    #[inline]
    fn account_for_batch(&self, answered_bytes: usize, pause: Pause, now: Now) {
        let peer = &self.link.peer;
        peer.note_batch(now);
        if answered_bytes >= PROGRESS_BYTES {
            peer.note_progress(now);
        }
        peer.note_activity(self.activity(pause));
        self.account_for_buffers(now);
    }

    #[inline]
    fn account_for_buffers(&self, now: Now) {
        let held_bytes = self.input.capacity() + self.unsent.held_bytes() + self.reads.held_bytes();
        self.link.hold_buffers(held_bytes, now);
    }

    #[inline]
    fn activity(&self, pause: Pause) -> Activity {
        match (pause, self.unsent.is_empty(), self.input.is_empty()) {
            (_, false, true) => Activity::Sending,
            (_, false, false) => Activity::SendingWithRequestsWaiting,
            (Pause::Input(0), ..) if self.input.len() <= CARRY_BYTES => Activity::Idle,
            (Pause::Input(_) | Pause::LineEnd, ..) => Activity::Receiving,
            (Pause::Events, ..) => Activity::Watching,
            _ => Activity::Working,
        }
    }
}

/// How much the socket has taken without waiting.
#[inline]
fn sent_at_once(written: Poll<io::Result<usize>>) -> io::Result<usize> {
    match written {
        Poll::Ready(sent) => sent,
        Poll::Pending => Ok(0),
    }
}
