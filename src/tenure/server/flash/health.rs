//! What has gone wrong with the disk. Each trouble is counted, and logged now and then.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;

/// A trouble is logged at most this often, and `status` shows it for this long.
const TROUBLE_PERIOD: Duration = Duration::from_secs(60);
/// While reads are overdue, others fail at once. But so long after the last became so, some are tried.
const STALL_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
enum Trouble {
    FailedRead,
    FailedWrite,
    SlowReads,
    SlowWrites,
    Damage,
}

const TROUBLES: usize = Trouble::Damage as usize + 1;

struct Occurrence {
    at: Instant,
    logged_at: Instant,
    text: String,
}

#[derive(Default)]
pub struct Health {
    /// Those that failed, were given up, or were not even tried.
    pub failed_reads: AtomicU64,
    pub failed_writes: AtomicU64,
    /// When the latest read ended, of those that someone was still waiting for.
    pub last_answer: AtomicCell<Option<Instant>>,
    /// Reads that have been given up, and that the disk has still not answered.
    overdue_reads: AtomicUsize,
    /// The latest of each trouble.
    latest: Mutex<[Option<Occurrence>; TROUBLES]>,
}

impl Health {
    pub fn note_failed_read(&self, error: &dyn Display) {
        self.failed_reads.fetch_add(1, Relaxed);
        self.note(
            Trouble::FailedRead,
            format!("a read from flash has failed, and is a miss: {error}"),
        );
    }

    pub fn note_failed_write(&self, error: &dyn Display) {
        self.failed_writes.fetch_add(1, Relaxed);
        self.note(
            Trouble::FailedWrite,
            format!("a write to flash has failed, and its items are lost: {error}"),
        );
    }

    pub fn note_slow_writes(&self) {
        self.note(
            Trouble::SlowWrites,
            "flash cannot keep up, so some evicted items do not go there".into(),
        );
    }

    pub fn note_damage(&self) {
        self.note(
            Trouble::Damage,
            "records on flash were not as they had been written, and are misses".into(),
        );
    }

    pub fn note_overdue(&self, reads: usize) {
        self.overdue_reads.fetch_add(reads, Relaxed);
        self.failed_reads.fetch_add(reads as u64, Relaxed);
        self.note(
            Trouble::SlowReads,
            "flash has not answered in time, so its items are misses until it does".into(),
        );
    }

    pub fn note_overdue_ended(&self) {
        self.overdue_reads.fetch_sub(1, Relaxed);
    }

    /// Whether a read should fail without being tried.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        let is_recent = |latest: &Occurrence| latest.at.elapsed() < STALL_RETRY;
        self.overdue_reads.load(Relaxed) > 0
            && self.latest.lock()[Trouble::SlowReads as usize]
                .as_ref()
                .is_some_and(is_recent)
    }

    /// Those of the last minute.
    pub fn troubles(&self) -> Vec<String> {
        let latest = self.latest.lock();
        let recent = latest
            .iter()
            .flatten()
            .filter(|latest| latest.at.elapsed() < TROUBLE_PERIOD);
        recent.map(|latest| latest.text.clone()).collect()
    }

    fn note(&self, trouble: Trouble, text: String) {
        let at = Instant::now();
        let latest = &mut self.latest.lock()[trouble as usize];
        let logged_at = latest.as_ref().map(|latest| latest.logged_at);
        let logged_at = logged_at
            .filter(|&then| at - then < TROUBLE_PERIOD)
            .unwrap_or_else(|| {
                tracing::warn!("{text}");
                at
            });
        *latest = Some(Occurrence {
            at,
            logged_at,
            text,
        });
    }
}
