//! Reads from flash for one worker's connections, and never waits for the disk.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tenure_engine::flash::Extent;

use super::disk::FlashDisk;
use super::group::{Group, Job};
use crate::state::AlignedRead;
use crate::system::Uring;

/// A read is a miss once the disk has been silent for so long. Clients seldom wait longer than a second.
const PATIENCE: Duration = Duration::from_millis(500);
/// A miss loses its item, so a read waits this long for its turn on a disk that is only busy.
const PATIENCE_WHILE_BUSY: Duration = Duration::from_secs(5);
/// A worker has at most this many reads under way, and starts no more once they come to so many bytes.
const DEPTH: usize = 256;
const MOST_BYTES_UNDER_WAY: usize = 8 << 20;

thread_local! {
    static READER: RefCell<Option<FlashReader>> = const { RefCell::new(None) };
}

/// For a worker of a server that has flash.
pub fn with_reader<R>(work: impl FnOnce(&mut FlashReader) -> R) -> R {
    READER.with_borrow_mut(|reader| work(reader.as_mut().expect("this worker has a reader")))
}

pub struct FlashReader {
    disk: Arc<FlashDisk>,
    /// `None` where the pool reads.
    uring: Option<Uring<(AlignedRead, Job)>>,
    /// For their turn in the uring.
    waiting: VecDeque<Job>,
    bytes_under_way: usize,
    /// Oldest first, each with when it began.
    groups: VecDeque<(Instant, Arc<Group>)>,
}

impl FlashReader {
    pub fn new(disk: Arc<FlashDisk>) -> io::Result<Self> {
        let uring = disk
            .pool
            .is_none()
            .then(|| Uring::new(DEPTH, disk.files.files()));
        Ok(Self {
            uring: uring.transpose()?,
            disk,
            waiting: VecDeque::new(),
            bytes_under_way: 0,
            groups: VecDeque::new(),
        })
    }

    /// One that becomes readable when the worker should [`collect`](Self::collect).
    pub fn descriptor(&self) -> Option<RawFd> {
        self.uring.as_ref().map(Uring::as_raw_fd)
    }

    /// Makes it the one of [`with_reader`] on this thread.
    pub fn install(self) {
        READER.set(Some(self));
    }

    /// `None` if the disk is stalled, so that they have all failed.
    pub fn start(&mut self, reads: &[(usize, Extent)]) -> Option<Arc<Group>> {
        let health = &self.disk.health;
        if health.is_stalled() {
            health.failed_reads.fetch_add(reads.len() as u64, Relaxed);
            return None;
        }
        let (group, jobs) = Group::new(reads, health.clone());
        match &self.disk.pool {
            Some(pool) => pool.add(jobs),
            None => self.waiting.extend(jobs),
        }
        self.groups.push_back((Instant::now(), group.clone()));
        Some(group)
    }

    /// Call before the worker sleeps, so that one system call starts the reads of many connections.
    /// Returns how long it may sleep.
    pub fn submit(&mut self) -> Option<Duration> {
        if let Some(uring) = &mut self.uring {
            while !uring.is_full()
                && self.bytes_under_way < MOST_BYTES_UNDER_WAY
                && let Some(job) = self.waiting.pop_front()
            {
                let mut read = self.disk.files.prepare_read(job.extent);
                let buffer = std::mem::take(&mut read.buffer);
                self.bytes_under_way += buffer.len();
                uring.push(
                    read.part,
                    read.offset,
                    buffer,
                    read.into.clone(),
                    (read, job),
                );
            }
            // They stay queued, and are tried again next time.
            let _ = uring.submit();
        }
        let (began, _) = self.groups.front()?;
        Some(self.time_left(*began))
    }

    fn time_left(&self, began: Instant) -> Duration {
        let last_answer = self.disk.health.last_answer.load();
        let silent_since = last_answer.map_or(began, |at| at.max(began));
        let deadline = (silent_since + PATIENCE).min(began + PATIENCE_WHILE_BUSY);
        deadline.saturating_duration_since(Instant::now())
    }

    /// Wakes the connections whose reads have ended, or are overdue.
    pub fn collect(&mut self) {
        while let Some((buffer, (mut read, job), outcome)) =
            self.uring.as_mut().and_then(Uring::next_ended)
        {
            self.bytes_under_way -= buffer.len();
            read.buffer = buffer;
            job.end(read.finish(outcome));
        }

        let mut has_given_up = false;
        while let Some((began, group)) = self.groups.front() {
            if !group.is_over() {
                if !self.time_left(*began).is_zero() {
                    break;
                }
                group.give_up();
                has_given_up = true;
            }
            self.groups.pop_front();
        }
        if has_given_up {
            self.waiting = self
                .waiting
                .drain(..)
                .filter_map(Job::if_still_wanted)
                .collect();
            self.disk.pool.as_ref().inspect(|pool| pool.drop_overdue());
        }
    }
}
