//! One client connection: one read, one batch of requests and one write at a time.
//!
//! The buffers for that belong to the worker thread, so an idle connection holds none.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::Shared;
use super::buffers::{FREE_BYTES, PROGRESS_BYTES, RETRY};
use super::link::{Link, Welcome};
use crate::cache::{Place, Worker};
use crate::protocol::{Conversation, Output, Pause};

pub const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";
const READ_BYTES: usize = 128 << 10;
/// A shorter unfinished request is copied to the worker's buffer, and the rest is read in behind it.
const CARRY_BYTES: usize = FREE_BYTES / 2;
/// Closing with input unread would reset the connection, and the client might lose the last reply.
const LINGER: Duration = Duration::from_millis(250);

struct Local {
    worker: Worker,
    input: Box<[u8]>,
    output: Vec<u8>,
}

thread_local! {
    static LOCAL: RefCell<Option<Local>> = const { RefCell::new(None) };
}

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
    unsent: Vec<u8>,
    /// TLS may hold back bytes that it has accepted.
    unflushed: bool,
    /// Of a write that waits for room in its tenant.
    place: Option<Place>,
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
            return stream
                .write_all(TOO_MANY)
                .await
                .and(stream.shutdown().await);
        }
    };
    link.shared.peers.note_handshake(&link.peer);
    link.peer
        .active_second
        .store(link.peer.opened.second(), Relaxed);
    let conversation = Conversation::new(scope);
    Connection {
        stream,
        link,
        conversation,
        input: Vec::new(),
        unsent: Vec::new(),
        unflushed: false,
        place: None,
    }
    .run()
    .await
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    async fn run(mut self) -> io::Result<()> {
        let mut pause = Pause::Input(0);
        loop {
            let (mut read, mut give_up) = (false, false);
            match pause {
                Pause::Input(needed) if self.input.len() <= CARRY_BYTES && needed <= READ_BYTES => {
                    read = true
                }
                Pause::Input(needed) => self.read_large(needed).await?,
                Pause::Output => tokio::task::yield_now().await,
                Pause::Cleaner => give_up = self.link.shared.await_room().await,
                Pause::Sleep(span) => tokio::time::sleep(span).await,
                Pause::Close => return Box::pin(self.close()).await,
            }
            let was_full;
            (pause, was_full) = poll_fn(|context| self.poll_batch(context, read, give_up)).await?;
            if !self.unsent.is_empty() || self.unflushed {
                // A client that does not read must not hold up the line.
                self.place = None;
                self.send_rest().await?;
            } else if was_full {
                // More is probably waiting, and other connections must get their turn.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Reads if asked to, answers what has arrived, and sends what the socket will take at once.
    #[inline]
    fn poll_batch(
        &mut self,
        context: &mut Context,
        read: bool,
        give_up: bool,
    ) -> Poll<io::Result<(Pause, bool)>> {
        if self.link.shared.buffers.is_overdrawn() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        LOCAL.with_borrow_mut(|local| {
            let Local {
                worker,
                input: shared_input,
                output,
            } = local.as_mut().expect("this is a worker thread");
            let (tight, carried) = (self.link.shared.buffers.is_tight(), self.input.len());
            let (mut input, mut was_full) = (&self.input[..], false);
            if read {
                let mut space = ReadBuf::new(
                    &mut shared_input[carried..if tight { FREE_BYTES } else { READ_BYTES }],
                );
                ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
                let received = space.filled().len();
                if received == 0 {
                    return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
                }
                was_full = space.remaining() == 0;
                shared_input[..carried].copy_from_slice(&self.input);
                input = &shared_input[..carried + received];
            }

            let now = self.link.shared.now();
            worker.place = self.place.take();
            let (done, pause, sent) = worker.batch(now, |session| {
                if self.link.is_revoked(session.directory) {
                    return (0, Pause::Close, Ok(false));
                }
                session.give_up = give_up;
                let mut out = Output::new(output, tight);
                let (done, pause) =
                    self.conversation
                        .process(&mut self.link, session, input, &mut out);
                (
                    done,
                    pause,
                    send_at_once(&mut self.stream, context, &out, &mut self.unsent),
                )
            });
            self.place = worker.place.take();
            self.unflushed = sent?;
            let end = input.len();
            if read {
                self.input.clear();
                self.input.extend_from_slice(&shared_input[done..end]);
            } else {
                self.input.drain(..done);
            }
            if self.input.capacity() > CARRY_BYTES
                && (done > 0 && self.input.len() < self.input.capacity() / 4)
            {
                self.input.shrink_to_fit();
            }
            let Link { shared, peer, .. } = &self.link;
            peer.active_second.store(now.second(), Relaxed);
            if done >= PROGRESS_BYTES {
                peer.progressed.store(now.unix_micros, Relaxed);
            }
            peer.backlog.store(
                if self.unsent.is_empty() {
                    0
                } else {
                    1 + u8::from(!self.input.is_empty())
                },
                Relaxed,
            );
            shared.buffers.hold(
                peer,
                self.input.capacity() + self.unsent.capacity(),
                &shared.peers,
                now,
            );
            shared.wake_background();
            Poll::Ready(Ok((pause, was_full)))
        })
    }

    /// Reads a large request into the connection's own buffer: all of it if its length is known, or else some more.
    async fn read_large(&mut self, needed: usize) -> io::Result<()> {
        let Link { shared, peer, .. } = &self.link;
        if self.input.capacity() < needed.max(self.input.len() + 1) {
            let capacity = if needed > 0 {
                needed + CARRY_BYTES
            } else {
                self.input.len() * 2
            };
            while capacity > FREE_BYTES
                && !shared
                    .buffers
                    .reserve(peer, capacity, &shared.peers, shared.now())
            {
                tokio::time::sleep(RETRY).await;
            }
            self.input.try_reserve_exact(capacity - self.input.len())?;
        }
        loop {
            let before = self.input.len();
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.note_progress(before, self.input.len());
            if self.input.len() >= needed {
                return Ok(());
            }
        }
    }

    async fn send_rest(&mut self) -> io::Result<()> {
        let mut sent = 0;
        while sent < self.unsent.len() {
            let before = sent;
            sent += self.stream.write(&self.unsent[sent..]).await?;
            if sent == before {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.note_progress(before, sent);
        }
        self.unsent = Vec::new();
        let Link { shared, peer, .. } = &self.link;
        peer.backlog.store(0, Relaxed);
        shared
            .buffers
            .hold(peer, self.input.capacity(), &shared.peers, shared.now());
        self.stream.flush().await
    }

    fn note_progress(&self, before: usize, after: usize) {
        if before / PROGRESS_BYTES != after / PROGRESS_BYTES {
            self.link
                .peer
                .progressed
                .store(self.link.shared.now().unix_micros, Relaxed);
        }
    }

    async fn close(self) -> io::Result<()> {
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
            tokio::io::copy(&mut (&mut stream).take(4 << 20), &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER, linger).await;
        Ok(())
    }
}

/// Copies what the socket will not take now into `unsent`, so that a slow reader never pins the log.
/// Says whether a flush is still due.
#[inline]
fn send_at_once<S: AsyncWrite + Unpin>(
    stream: &mut S,
    context: &mut Context,
    out: &Output,
    unsent: &mut Vec<u8>,
) -> io::Result<bool> {
    if out.bytes() == 0 {
        return Ok(false);
    }
    let written = match out.contiguous() {
        Some(bytes) => Pin::new(&mut *stream).poll_write(context, bytes),
        None => Pin::new(&mut *stream).poll_write_vectored(context, &out.slices()),
    };
    let sent = if let Poll::Ready(sent) = written {
        sent?
    } else {
        0
    };
    if sent < out.bytes() {
        *unsent = out.unsent(sent);
    }
    Ok(Pin::new(stream).poll_flush(context)?.is_pending())
}
