//! One client connection. Every request passes through its loop, which has three steps:
//!
//! 1. Wait for what the last batch paused for: input, room in the cache, or a turn.
//! 2. Run a *batch*: read once, answer the requests that have arrived, and write once.
//! 3. Send what the socket would not take at once.
//!
//! A batch never waits, so it can use buffers that belong to the worker thread. The connection
//! keeps only what a batch leaves over, and an idle one holds next to nothing.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::buffers::{FREE_BYTES, PROGRESS_BYTES, RETRY};
use super::link::{Link, Welcome};
use super::peer::Activity;
use super::shared::{RoomWait, Shared};
use super::unsent::Unsent;
use crate::cache::audience::Departure;
use crate::cache::{Place, Session, Worker};
use crate::protocol::{Conversation, Output, Pause};
use crate::time::Now;

pub const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";
/// The size of a worker's input buffer, and so the most that one batch reads.
const READ_BYTES: usize = 128 << 10;
/// An unfinished request up to this long is copied to the worker's buffer, and the rest is read in
/// behind it. It is below `FREE_BYTES`, so that there is room to read even when buffers are tight.
const CARRY_BYTES: usize = FREE_BYTES / 2;
/// A connection's input buffer shrinks once less than one part in this many is in use.
const SHRINK_DIVISOR: usize = 4;
/// The rest of an overlong line may be in the next packet, and must come this soon.
const LINE_PATIENCE: Duration = Duration::from_secs(2);
/// How often a watcher is sent what has happened.
const WATCH_PERIOD: Duration = Duration::from_millis(10);
/// While buffers are tight, a client that takes nothing for this long loses its copies of values,
const COPY_PATIENCE: Duration = Duration::from_millis(100);
/// and after this long its connection.
const READER_PATIENCE: Duration = Duration::from_secs(10);
/// Closing with input unread would reset the connection, and the client might lose the last reply.
/// So input is read and thrown away first, for this long and up to this many bytes.
const LINGER: Duration = Duration::from_millis(250);
const LINGER_BYTES: u64 = 4 << 20;

/// What a worker thread lends to each batch that it runs.
struct Local {
    worker: Worker,
    input: Box<[u8]>,
    output: Vec<u8>,
}

thread_local! {
    static LOCAL: RefCell<Option<Local>> = const { RefCell::new(None) };
}

/// Lets this thread serve connections. No two threads may have the same `number`.
pub fn become_worker(shared: &Shared, number: usize) {
    let worker = Worker::new(shared.cache.clone(), number);
    LOCAL.set(Some(Local {
        worker,
        input: vec![0; READ_BYTES].into(),
        output: Vec::new(),
    }));
}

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
        LOCAL.with_borrow_mut(|local| {
            let local = local.as_mut().expect("this is a worker thread");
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

    /// A watcher's input means nothing. It is read only to learn when the watcher hangs up.
    async fn await_events(&mut self) -> io::Result<()> {
        tokio::time::sleep(WATCH_PERIOD).await;
        let mut ignored = [0; 64];
        match tokio::time::timeout(Duration::ZERO, self.stream.read(&mut ignored)).await {
            Ok(Ok(0) | Err(_)) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(Ok(_)) | Err(_) => Ok(()),
        }
    }

    /// Reads a large request into the connection's own buffer: all of it if its length is known, or
    /// else, when `needed` is 0, some more.
    async fn read_large(&mut self, needed: usize) -> io::Result<()> {
        if self.input.capacity() < needed.max(self.input.len() + 1) {
            let capacity = if needed > 0 {
                needed + CARRY_BYTES
            } else {
                self.input.len() * 2
            };
            while capacity > FREE_BYTES && !self.link.reserve_buffers(capacity) {
                tokio::time::sleep(RETRY).await;
            }
            self.input.try_reserve_exact(capacity - self.input.len())?;
        }
        loop {
            let before = self.input.len();
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.note_transfer(before, self.input.len());
            if self.input.len() >= needed {
                return Ok(());
            }
        }
    }

    async fn send_rest(&mut self) -> io::Result<()> {
        let mut sent = 0;
        self.link.peer.note_progress(self.link.shared.now());
        while !self.unsent.is_empty() {
            let patience = if self.unsent.has_spare_copies() {
                COPY_PATIENCE
            } else {
                READER_PATIENCE
            };
            let send = poll_fn(|context| self.poll_send(context));
            if let Ok(written) = tokio::time::timeout(patience, send).await {
                let written = written?;
                self.note_transfer(sent, sent + written);
                sent += written;
            } else {
                self.give_way()?;
            }
            self.account_for_buffers(self.link.shared.now());
        }
        self.unsent = Unsent::default();
        self.link.peer.note_batch(self.link.shared.now());
        self.stream.flush().await
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<usize>> {
        let shared = &self.link.shared;
        let written = with_session(shared.now(), |session| {
            if self.link.is_revoked(session.directory) {
                return Poll::Ready(Err(io::ErrorKind::PermissionDenied.into()));
            }
            let spare_bytes = shared.buffers.spare_bytes();
            self.unsent
                .poll_send(&mut self.stream, context, spare_bytes, session)
        });
        if matches!(&written, Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::NotFound) {
            shared.buffers.note_closed(&self.link.peer);
        }
        written
    }

    /// For a client that has taken nothing for a while. That harms nobody if buffers are plenty.
    fn give_way(&mut self) -> io::Result<()> {
        let buffers = &self.link.shared.buffers;
        if !buffers.is_tight() && !self.unsent.depends_on_the_log() {
            return Ok(());
        }
        let now = self.link.shared.now();
        if now.since(self.link.peer.last_progress()) >= READER_PATIENCE {
            buffers.note_closed(&self.link.peer);
            return Err(io::ErrorKind::TimedOut.into());
        }
        with_session(now, |session| self.unsent.drop_copies(session));
        Ok(())
    }

    /// A long transfer makes progress each time that it passes a multiple of `PROGRESS_BYTES`.
    fn note_transfer(&self, bytes_before: usize, bytes_after: usize) {
        if bytes_before / PROGRESS_BYTES != bytes_after / PROGRESS_BYTES {
            self.link.peer.note_progress(self.link.shared.now());
        }
    }

    async fn close(self) -> io::Result<()> {
        if !self.conversation.has_quit() {
            *self.link.peer.departure.lock() = Departure::Error;
        }
        let Self {
            mut stream,
            link,
            input,
            ..
        } = self;
        drop(input);
        link.shared.buffers.set(&link.peer, 0, link.shared.now());
        let linger = async {
            stream.shutdown().await?;
            let mut unread = (&mut stream).take(LINGER_BYTES);
            tokio::io::copy(&mut unread, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER, linger).await;
        Ok(())
    }
}

/// Looks at the cache from outside a batch.
fn with_session<R>(now: Now, look: impl FnOnce(&Session) -> R) -> R {
    LOCAL.with_borrow_mut(|local| {
        let local = local.as_mut().expect("this is a worker thread");
        local.worker.batch(now, |session| look(session))
    })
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
