//! One client connection. Every request passes through its loop, which has three steps:
//!
//! 1. Wait for what the last batch paused for: input, room in the cache, or a turn.
//! 2. Run a *batch*: read once, answer the requests that have arrived, and write once.
//! 3. Send what the socket would not take at once.
//!
//! A batch never waits, so it can use buffers that belong to the worker thread (`local`). The
//! connection keeps only what a batch leaves over, and an idle one holds next to nothing. The
//! first and last steps, which ordinary requests skip, are in `waits`.

mod local;
mod waits;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

pub use local::become_worker;

use super::buffers::{FREE_BYTES, PROGRESS_BYTES};
use super::link::{Link, Welcome};
use super::peer::Activity;
use super::shared::RoomWait;
use super::unsent::Unsent;
use crate::cache::{Place, Worker};
use crate::protocol::{Conversation, Output, Pause};
use crate::time::Now;
use local::{READ_BYTES, with_local};

pub const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";
/// An unfinished request up to this long is copied to the worker's buffer, and the rest is read in
/// behind it. It is below `FREE_BYTES`, so that there is room to read even when buffers are tight.
const CARRY_BYTES: usize = FREE_BYTES / 2;
/// A connection's input buffer shrinks once less than one part in this many is in use.
const SHRINK_DIVISOR: usize = 4;
/// The rest of an overlong line may be in the next packet, and must come this soon.
const LINE_PATIENCE: Duration = Duration::from_secs(2);

struct Connection<S> {
    stream: S,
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
}

/// How a batch begins.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    /// With a read into the worker's buffer.
    Read,
    /// With the input that the connection has.
    Resume,
    /// Likewise, but a write that finds no room fails, since the cleaner can make none.
    ResumeAndGiveUp,
}

struct Batch<'w> {
    /// All unanswered input, if the batch has read. Otherwise that is in the connection's buffer.
    input_in_worker: Option<&'w [u8]>,
    now: Now,
    buffers_are_tight: bool,
    give_up: bool,
}

struct BatchEnd {
    pause: Pause,
    /// The read took all that it had room for, so more is probably waiting.
    read_was_full: bool,
}

/// Run on a thread that has called [`become_worker`].
pub async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    mut stream: S,
    link: Link,
    welcome: Welcome,
) -> io::Result<()> {
    let scope = match welcome {
        Welcome::As(scope) => Some(scope),
        Welcome::MustLogIn => None,
        Welcome::TenantFull => {
            let written = stream.write_all(TOO_MANY).await;
            return written.and(stream.shutdown().await);
        }
    };
    link.shared.peers.note_handshake(&link.peer);
    link.peer.note_batch(link.peer.opened);
    let conversation = Conversation::new(scope, link.terms());
    let connection = Connection {
        stream,
        link,
        conversation,
        input: Vec::new(),
        unsent: Unsent::default(),
        unflushed: false,
        place: None,
    };
    connection.run().await
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    async fn run(mut self) -> io::Result<()> {
        let mut pause = Pause::Input(0);
        loop {
            let start = match pause {
                Pause::Input(needed) if self.fits_worker_buffer(needed) => Start::Read,
                Pause::Input(needed) => {
                    self.read_large(needed).await?;
                    Start::Resume
                }
                Pause::LineEnd => {
                    tokio::time::timeout(LINE_PATIENCE, self.read_large(0)).await??;
                    Start::Resume
                }
                Pause::Output => {
                    tokio::task::yield_now().await;
                    Start::Resume
                }
                Pause::Cleaner => match self.link.shared.await_room().await {
                    RoomWait::TryAgain => Start::Resume,
                    RoomWait::CleanerStuck => Start::ResumeAndGiveUp,
                },
                Pause::Events => {
                    self.await_events().await?;
                    Start::Resume
                }
                Pause::Sleep(span) => {
                    tokio::time::sleep(span).await;
                    Start::Resume
                }
                // Boxed, so that open connections do not carry the size of closing.
                Pause::Close => return Box::pin(self.close()).await,
            };

            let end = poll_fn(|context| self.poll_batch(context, start)).await?;
            pause = end.pause;

            if !self.unsent.is_empty() || self.unflushed {
                // A client that does not read must not hold up the writes in line behind its own.
                self.place = None;
                Box::pin(self.send_rest()).await?;
                self.link.peer.note_activity(self.activity(pause));
            } else if end.read_was_full {
                // The next read would not wait, and other connections must get their turn.
                tokio::task::yield_now().await;
            }
        }
    }

    /// `needed` is the length of the unfinished request, or 0 if that is not known yet.
    #[inline]
    fn fits_worker_buffer(&self, needed: usize) -> bool {
        self.input.len() <= CARRY_BYTES && needed <= READ_BYTES
    }

    /// Runs one batch. If it is pending, it has changed nothing.
    #[inline]
    fn poll_batch(&mut self, context: &mut Context, start: Start) -> Poll<io::Result<BatchEnd>> {
        if self.link.shared.buffers.is_overdrawn() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        with_local(|local| {
            let buffers_are_tight = self.link.shared.buffers.is_tight();
            let mut input_in_worker = None;
            let mut read_was_full = false;
            if start == Start::Read {
                let limit = if buffers_are_tight {
                    FREE_BYTES
                } else {
                    READ_BYTES
                };
                let filled = ready!(self.poll_read_into(context, &mut local.input[..limit]))?;
                input_in_worker = Some(&local.input[..filled]);
                read_was_full = filled == limit;
            }
            let batch = Batch {
                input_in_worker,
                now: self.link.shared.now(),
                buffers_are_tight,
                give_up: start == Start::ResumeAndGiveUp,
            };
            let (answered_bytes, pause) =
                self.answer(context, &batch, &mut local.worker, &mut local.output)?;
            self.keep_unanswered(&batch, answered_bytes);
            self.account_for_batch(answered_bytes, pause, batch.now);
            self.link.shared.wake_background();
            Poll::Ready(Ok(BatchEnd {
                pause,
                read_was_full,
            }))
        })
    }

    /// Fills `buffer` with the unfinished request and what has arrived since. Returns their length.
    #[inline]
    fn poll_read_into(
        &mut self,
        context: &mut Context,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let carried = self.input.len();
        let mut space = ReadBuf::new(&mut buffer[carried..]);
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
        let received = space.filled().len();
        if received == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        buffer[..carried].copy_from_slice(&self.input);
        Poll::Ready(Ok(carried + received))
    }

    /// Answers requests, and sends what the socket will take at once. Returns how many bytes of
    /// input are done with, and why it has stopped.
    #[inline]
    fn answer(
        &mut self,
        context: &mut Context,
        batch: &Batch,
        worker: &mut Worker,
        output: &mut Vec<u8>,
    ) -> io::Result<(usize, Pause)> {
        let input = batch.input_in_worker.unwrap_or(&self.input);
        worker.place = self.place.take();
        let answered = worker.batch(batch.now, |session| {
            if self.link.is_revoked(session.directory) {
                self.unflushed = false;
                return Ok((0, Pause::Close));
            }
            session.give_up = batch.give_up;
            let mut replies = Output::new(output, batch.buffers_are_tight);
            let answered = self
                .conversation
                .process(&mut self.link, session, input, &mut replies);
            let sent = send_at_once(&mut self.stream, context, &replies)?;
            if sent < replies.bytes() {
                // Large replies point into the log, which stays in place only until the batch ends.
                let spare_bytes = self.link.shared.buffers.spare_bytes();
                self.unsent = Unsent::of(&replies, sent, spare_bytes, session);
            }
            self.unflushed =
                sent > 0 && Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
            Ok(answered)
        });
        self.place = worker.place.take();
        answered
    }

    /// Leaves just the unanswered input in the connection's own buffer.
    #[inline]
    fn keep_unanswered(&mut self, batch: &Batch, answered_bytes: usize) {
        if let Some(input) = batch.input_in_worker {
            self.input.clear();
            self.input.extend_from_slice(&input[answered_bytes..]);
        } else {
            self.input.drain(..answered_bytes);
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
        let held_bytes = self.input.capacity() + self.unsent.held_bytes();
        self.link.hold_buffers(held_bytes, now);
    }

    #[inline]
    fn activity(&self, pause: Pause) -> Activity {
        match (pause, self.unsent.is_empty(), self.input.is_empty()) {
            (_, false, true) => Activity::Sending,
            (_, false, false) => Activity::SendingWithRequestsWaiting,
            (Pause::Input(0), ..) => Activity::Idle,
            (Pause::Input(_) | Pause::LineEnd, ..) => Activity::Receiving,
            (Pause::Events, ..) => Activity::Watching,
            _ => Activity::Working,
        }
    }
}

/// Writes once, without waiting, and returns how much the socket has taken.
#[inline]
fn send_at_once<S: AsyncWrite + Unpin>(
    stream: &mut S,
    context: &mut Context,
    replies: &Output,
) -> io::Result<usize> {
    if replies.bytes() == 0 {
        return Ok(0);
    }
    let written = match replies.contiguous() {
        Some(bytes) => Pin::new(stream).poll_write(context, bytes),
        None => Pin::new(stream).poll_write_vectored(context, &replies.slices()),
    };
    match written {
        Poll::Ready(sent) => sent,
        Poll::Pending => Ok(0),
    }
}
