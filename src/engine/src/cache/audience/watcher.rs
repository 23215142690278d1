//! The events that one watcher has yet to be sent. A full queue drops new ones, so that no request
//! waits for a watcher that reads slowly.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;

use super::event::{Event, Topic};

const QUEUED_EVENTS: usize = 2048;

pub struct Watcher {
    topics: Vec<Topic>,
    queue: ArrayQueue<Event>,
    skipped: AtomicU64,
}

impl Watcher {
    pub(super) fn new(topics: &[Topic]) -> Self {
        Self {
            topics: topics.into(),
            queue: ArrayQueue::new(QUEUED_EVENTS),
            skipped: AtomicU64::new(0),
        }
    }

    pub(super) fn offer(&self, topic: Option<Topic>, event: impl FnOnce() -> Event) {
        let is_wanted = topic.is_some_and(|topic| self.topics.contains(&topic));
        if is_wanted && (self.queue.is_full() || self.queue.push(event()).is_err()) {
            self.skipped.fetch_add(1, Relaxed);
        }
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
