//! Samples of the requests, queued for other threads.
//!
//! Keys are chosen by hash, so a sample has all requests for some keys and none for the rest. The
//! cache's one [`Tap`] is always on. A [`Feed`] is attached to one tenant for a while. A full queue
//! drops samples, so that no request waits for whoever reads them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::families::Family;
use crate::time::Now;

/// The tap holds one sample for this much of the cache's memory, within these bounds.
const MEMORY_BYTES_PER_SAMPLE: u64 = 4 << 10;
const LEAST_SAMPLES: u64 = 1 << 14;
const MOST_SAMPLES: u64 = 1 << 18;
/// Its reader is woken when it is this fraction full, well before anything is dropped.
const FILLING_DIVISOR: usize = 8;
/// Room for this many is not worth giving back.
const LEAST_KEPT_ROOM: usize = 512;

/// The hash that policies see and that samples are chosen by. The key's hash is mixed again, so
/// that this is independent of its place in the index.
#[inline]
pub fn sample_hash(hash: u64) -> u64 {
    (hash ^ (hash >> 29))
        .wrapping_mul(0xbf58_476d_1ce4_e5b9)
        .rotate_left(17)
}

/// The hash by which an evicted key is remembered.
#[inline]
pub fn short_hash(hash: u64) -> u32 {
    sample_hash(hash) as u32
}

/// Keys whose sample hash is below this make up `rate` of all keys.
pub fn sample_threshold(rate: f64) -> u64 {
    (rate * u64::MAX as f64) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    Hit,
    Miss,
    Write,
    Delete,
    Eviction,
}

/// The request behind a hit or a miss. Each is a *use*: its outcome depends on the item being there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verb {
    #[default]
    Get,
    Touch,
    /// A hit is an `add` that was refused, and a miss one that was not.
    Add,
    Replace,
    Cas,
    Append,
    Prepend,
    Incr,
    Decr,
}

impl Verb {
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Touch => "touch",
            Self::Add => "add",
            Self::Replace => "replace",
            Self::Cas => "cas",
            Self::Append => "append",
            Self::Prepend => "prepend",
            Self::Incr => "incr",
            Self::Decr => "decr",
        }
    }
}

/// One sampled request, or eviction.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The key's [`sample_hash`].
    pub hash: u64,
    pub tick: u64,
    pub at: Now,
    /// What the item is charged, its cost and its expiry; 0 where there is no item.
    pub size: u32,
    pub cost: u32,
    pub expires: u32,
    pub slot: u16,
    pub class: u8,
    /// See `Item::reads`; up to 255.
    pub reads: u8,
    pub kind: AccessKind,
    /// Means nothing but for a hit or a miss.
    pub verb: Verb,
    /// See `Header::refill`.
    pub is_refill: bool,
    pub family: Family,
}

/// The queue behind curves, shadow queues and policies' `observe`.
pub struct Tap {
    queue: Mutex<Vec<Access>>,
    capacity: usize,
    /// The queue's. Written under its lock, and read without it.
    length: AtomicUsize,
    dropped: AtomicU64,
}

impl Tap {
    pub(super) fn new(memory: u64) -> Self {
        let capacity =
            (memory / MEMORY_BYTES_PER_SAMPLE).clamp(LEAST_SAMPLES, MOST_SAMPLES) as usize;
        Self {
            queue: Mutex::default(),
            capacity,
            length: AtomicUsize::new(0),
            dropped: AtomicU64::new(0),
        }
    }

    /// Empties `accesses` into the queue, or drops them all if they do not fit.
    pub fn push(&self, accesses: &mut Vec<Access>) {
        let mut queue = self.queue.lock();
        if queue.len() + accesses.len() > self.capacity {
            self.dropped.fetch_add(accesses.len() as u64, Relaxed);
            accesses.clear();
        }
        queue.append(accesses);
        self.length.store(queue.len(), Relaxed);
    }

    /// Replaces `accesses` with the queue's contents.
    pub fn drain(&self, accesses: &mut Vec<Access>) {
        // Only a burst needs much more than last time, as when every key is sampled at the start.
        let usual = accesses.len().max(LEAST_KEPT_ROOM);
        accesses.clear();
        if accesses.capacity() > 2 * usual {
            accesses.shrink_to(usual);
        }
        let mut queue = self.queue.lock();
        std::mem::swap(&mut *queue, accesses);
        self.length.store(0, Relaxed);
    }

    #[inline]
    pub fn length(&self) -> usize {
        self.length.load(Relaxed)
    }

    /// Whether whoever drains it should be woken.
    #[inline]
    pub fn is_filling(&self) -> bool {
        self.length() > self.capacity / FILLING_DIVISOR
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

/// A sampled request in full, but for its value.
#[derive(Clone, Debug)]
pub struct Request {
    pub access: Access,
    pub key: SmallVec<[u8; 32]>,
    pub value_bytes: u32,
    /// What the value takes in the log, or soon will. It is less only if the tenant compresses.
    pub stored_bytes: u32,
    pub client_flags: u32,
}

/// One tenant's requests, for a trial or a recording.
pub struct Feed {
    /// It gets the keys whose [`sample_hash`] is below this.
    pub threshold: u64,
    queue: ArrayQueue<Request>,
    dropped: AtomicU64,
}

impl Feed {
    pub fn new(rate: f64, capacity: usize) -> Self {
        Self {
            threshold: sample_threshold(rate),
            queue: ArrayQueue::new(capacity),
            dropped: AtomicU64::new(0),
        }
    }

    pub(super) fn offer(&self, request: Request) {
        if self.queue.push(request).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn next(&self) -> Option<Request> {
        self.queue.pop()
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}
