//! What a connection waits for between batches: a large request, a slow reader, room in the
//! cache, flash, a watcher's events, and its own end.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tenure_engine::cache::audience::Departure;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::local::with_session;
use super::{CARRY_BYTES, Connection, READ_BYTES, Ready, Start};
use crate::protocol::Pause;
use crate::server::buffers::{FREE_BYTES, PROGRESS_BYTES, Standing, is_stalled};
use crate::server::flash::with_reader;
use crate::server::peer::Activity;
use crate::server::shared::RoomWait;
use crate::server::unsent::Unsent;

/// The rest of an overlong line may be in the next packet, and must come this soon.
const LINE_PATIENCE: Duration = Duration::from_secs(2);
/// A watcher is sent what has happened at most this often.
const WATCH_PERIOD: Duration = Duration::from_millis(10);
/// While nothing happens, it is woken this often, in case watching is no longer allowed.
const SILENT_WATCH_PERIOD: Duration = Duration::from_secs(1);
/// How often a slow reader is tried. Its socket tells only once a good part of its buffer is free.
const READER_RETRY: Duration = Duration::from_millis(100);
/// Other connections get a turn after this much of a long reply, which may have to be decompressed.
const TURN_BYTES: usize = 256 << 10;
/// Closing with input unread would reset the connection, and the client might lose the last reply.
/// So input is read and thrown away first, for this long and up to this many bytes.
const LINGER: Duration = Duration::from_millis(250);
const LINGER_BYTES: u64 = 4 << 20;

impl Connection {
    /// Sends what the last batch has left over, and waits for what it paused for. An error ends the
    /// connection.
    pub async fn wait(mut self: Box<Self>, pause: Pause) -> io::Result<Ready> {
        if self.has_more_to_send() {
            // A client that does not read must not hold up the writes in line behind its own.
            self.place = None;
            self.send_rest().await?;
            self.link.peer.note_activity(self.activity(pause));
        }
        let mut start = Start::Resume;
        match (self.start_without_waiting(pause), pause) {
            (Some(at_once), _) => start = at_once,
            (None, Pause::Output) => {}
            (None, Pause::Input(needed)) => self.read_large(needed).await?,
            (None, Pause::LineEnd) => {
                tokio::time::timeout(LINE_PATIENCE, self.read_large(0)).await??;
            }
            (None, Pause::Cleaner) => {
                if let RoomWait::CleanerStuck = self.link.shared.await_room().await {
                    start = Start::ResumeAndGiveUp;
                }
            }
            (None, Pause::Flash) => self.read_from_flash().await,
            (None, Pause::Events) => self.await_events().await?,
            (None, Pause::Sleep(span)) => tokio::time::sleep(span).await,
            (None, Pause::Close) => {
                Box::pin(self.close()).await;
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
        Ok(Ready {
            connection: self,
            start,
        })
    }

    async fn read_from_flash(&mut self) {
        let shared = &self.link.shared;
        let wanted: Vec<_> = self.reads.wanted().collect();
        let files = &shared.disk.as_ref().expect("only flash has reads").files;
        let new_bytes: usize = wanted
            .iter()
            .map(|&(_, extent)| files.buffer_bytes(extent))
            .sum();
        let bytes = self.input.capacity() + self.reads.held_bytes() + new_bytes;
        if bytes > FREE_BYTES {
            let standing = Standing {
                is_proven: true,
                began: shared.now(),
                connection: self.link.peer.id,
            };
            self.link.reserve_buffers(bytes, standing, false).await;
            self.link.peer.note_activity(Activity::Working);
        }

        let began = Instant::now();
        for &(number, _) in &wanted {
            self.reads.deliver(number, None);
        }
        if let Some(group) = with_reader(|reader| reader.start(&wanted)) {
            for (number, bytes) in poll_fn(|context| group.poll(context)).await {
                self.reads.deliver(number, Some(bytes));
            }
            shared.timings.flash_reads.record(began.elapsed(), 1);
        }
    }

    /// A watcher's input means nothing. It is read only to learn when the watcher hangs up.
    async fn await_events(&mut self) -> io::Result<()> {
        tokio::time::sleep(WATCH_PERIOD).await;
        let mut ignored = [0; 64];
        let watcher = self
            .conversation
            .watcher()
            .expect("only a watcher waits for events");
        tokio::select! {
            // First, so that a stream of events cannot hide a hang-up.
            biased;
            read = self.stream.read(&mut ignored) => if read? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            },
            () = poll_fn(|context| watcher.poll_event(context)) => {}
            () = tokio::time::sleep(SILENT_WATCH_PERIOD) => {}
        }
        Ok(())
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
            if capacity > FREE_BYTES {
                let standing = Standing {
                    is_proven: self.has_sent_large,
                    began: *self
                        .large_request_began
                        .get_or_insert(self.link.shared.now()),
                    connection: self.link.peer.id,
                };
                self.link
                    .reserve_buffers(capacity, standing, needed == 0)
                    .await;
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
                self.has_sent_large |= needed > READ_BYTES;
                return Ok(());
            }
        }
    }

    async fn send_rest(&mut self) -> io::Result<()> {
        let mut sent = 0;
        self.link.peer.note_progress(self.link.shared.now());
        while !self.unsent.is_empty() {
            let send = poll_fn(|context| self.poll_send(context));
            if let Ok(written) = tokio::time::timeout(READER_RETRY, send).await {
                let written = written?;
                self.note_transfer(sent, sent + written);
                if (sent + written) / TURN_BYTES > sent / TURN_BYTES {
                    tokio::task::yield_now().await;
                }
                sent += written;
            }
            self.account_for_buffers(self.link.shared.now());
        }
        self.unsent = Unsent::default();
        self.link.peer.note_batch(self.link.shared.now());
        self.unflushed = false;
        self.stream.flush().await
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<usize>> {
        let shared = &self.link.shared;
        let written = with_session(shared.now(), |session| {
            if self.link.is_revoked(session.directory) {
                return Poll::Ready(Err(io::ErrorKind::PermissionDenied.into()));
            }
            if self.link.peer.must_drop_copies() {
                self.unsent.drop_copies();
            } else if !is_stalled(&self.link.peer, session.now) {
                self.unsent.copy_values(|bookmark| {
                    self.link
                        .copy_of(bookmark, session.find_again(bookmark), session.now)
                });
            }
            self.unsent.poll_send(&mut self.stream, context, session)
        });
        self.link.peer.note_copied_bytes(self.unsent.copied_bytes());
        if matches!(&written, Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::NotFound) {
            shared.buffers.note_closed(&self.link.peer);
        }
        written
    }

    /// A long transfer makes progress each time that it passes a multiple of `PROGRESS_BYTES`.
    fn note_transfer(&self, bytes_before: usize, bytes_after: usize) {
        if bytes_before / PROGRESS_BYTES != bytes_after / PROGRESS_BYTES {
            self.link.peer.note_progress(self.link.shared.now());
        }
    }

    async fn close(self) {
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
    }
}
