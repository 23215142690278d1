//! The events that one watcher has yet to be sent. A full queue drops new ones, so that no request
//! waits for a watcher that reads slowly.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, Waker};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::event::{Event, Topic};

const QUEUED_EVENTS: usize = 2048;

pub struct Watcher {
    topics: Vec<Topic>,
    queue: ArrayQueue<Event>,
    skipped: AtomicU64,
    /// Whether the next event should wake `waker`. It is set before the queue is looked at, and read after a push. Both
    /// are `SeqCst`, as the queue's own counts are, so one side always sees the other.
    is_asleep: AtomicBool,
    waker: Mutex<Option<Waker>>,
}

impl Watcher {
    pub(super) fn new(topics: &[Topic]) -> Self {
        Self {
            topics: topics.into(),
            queue: ArrayQueue::new(QUEUED_EVENTS),
            skipped: AtomicU64::new(0),
            is_asleep: AtomicBool::new(false),
            waker: Mutex::default(),
        }
    }

    pub(super) fn offer(&self, topic: Option<Topic>, event: impl FnOnce() -> Event) {
        if !topic.is_some_and(|topic| self.topics.contains(&topic)) {
            return;
        }
        if self.queue.is_full() || self.queue.push(event()).is_err() {
            self.skipped.fetch_add(1, Relaxed);
        }
        if self.is_asleep.load(SeqCst)
            && self.is_asleep.swap(false, SeqCst)
            && let Some(waker) = &*self.waker.lock()
        {
            waker.wake_by_ref();
        }
    }

    /// Ready once there is an event.
    pub fn poll_event(&self, context: &Context) -> Poll<()> {
        *self.waker.lock() = Some(context.waker().clone());
        self.is_asleep.store(true, SeqCst);
        if self.queue.is_empty() {
            return Poll::Pending;
        }
        self.is_asleep.store(false, SeqCst);
        Poll::Ready(())
    }

    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    pub fn next(&self) -> Option<Event> {
        self.queue.pop()
    }

    /// How many events have been dropped since the last call.
    pub fn take_skipped(&self) -> u64 {
        self.skipped.swap(0, Relaxed)
    }
}
