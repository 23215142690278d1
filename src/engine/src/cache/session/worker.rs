//! One thread's way into the cache.

use std::sync::Arc;

use tenure_store::Reader;

use super::Session;
use crate::cache::tenant::Period;
use crate::cache::{Access, Cache, Directory, Place};
use crate::flash::Reads;
use crate::time::Now;

/// What a thread keeps from one batch to the next.
pub struct Worker {
    cache: Arc<Cache>,
    reader: Reader,
    directory: Arc<Directory>,
    number: usize,
    /// Empty between batches, and kept for its allocation.
    samples: Vec<Access>,
    /// The place in line of the write on which the last batch had to wait. The batch that repeats
    /// that write must find it here, so a thread with many connections keeps one for each.
    pub place: Option<Place>,
    /// Likewise what that client has asked of flash.
    pub reads: Reads,
}

impl Worker {
    /// No two workers at a time may have the same `number`.
    pub fn new(cache: Arc<Cache>, number: usize) -> Self {
        assert!(number < cache.settings.workers);
        let reader = Reader::new(cache.store.clone());
        Self {
            cache,
            reader,
            // Older than any that is published, so the first batch takes up the present one.
            directory: Arc::default(),
            number,
            samples: Vec::new(),
            place: None,
            reads: Reads::default(),
        }
    }

    /// How many the cache had at the last batch.
    #[inline]
    pub fn tenants(&self) -> usize {
        self.directory.count()
    }

    /// Runs requests that all happen at `now`. Items stay readable to the end, and memory that is
    /// freed meanwhile cannot be reused, so `work` must not wait for anything.
    #[inline]
    pub fn batch<R>(&mut self, now: Now, work: impl for<'p> FnOnce(&mut Session<'p>) -> R) -> R {
        let mut pin = self.reader.pin();
        // Under the pin, so that `Store::synchronize` waits for every user of an old directory.
        while self.cache.directory.refresh(&mut self.directory) && self.directory.is_in_handover() {
            // No item may move while another worker still writes to its former tenant.
            drop(pin);
            self.cache.store.synchronize();
            pin = self.reader.pin();
        }
        let mut session = Session {
            cache: &self.cache,
            directory: &self.directory,
            pin: &pin,
            now,
            second: now.second(),
            give_up: false,
            effort_bytes: 0,
            worker: self.number,
            samples: &mut self.samples,
            period: self
                .cache
                .settings
                .tuning
                .leases_ticks
                .then(|| Period::of(now)),
            listeners: None,
            place: self.place.take(),
            must_wait: false,
            reads: &mut self.reads,
            awaits_flash: false,
        };
        let result = work(&mut session);

        if !session.must_wait {
            session.place = None;
        }
        self.place = session.place.take();
        if session.awaits_flash {
            self.reads.drop_needless();
        }
        if !self.samples.is_empty() {
            self.cache.tap.push(&mut self.samples);
        }
        result
    }
}
