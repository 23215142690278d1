//! What one tenant has on flash.
//!
//! Its entries are counted in a few dozen *spans* of positions. So its oldest span, or all, can be given
//! up at once. Their entries are then *dead*, and stay in the index until it is next swept.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::allowance::Allowance;
use super::entry::Entry;
use crate::compression::Hold;

/// A new span begins once the last has this fraction of all.
const USUAL_SPANS: u64 = 32;
const MOST_SPANS: usize = 64;
/// The pace of the ring is judged by about this fraction of a lap.
const PACE_LAPS: f64 = 0.25;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    pub items: u64,
    pub bytes: u64,
    /// Those of the items that are in memory too.
    pub recalled_items: u64,
}

impl Holdings {
    fn of(entry: Entry) -> Self {
        Self {
            items: 1,
            bytes: entry.bytes,
            recalled_items: entry.is_in_memory.into(),
        }
    }

    pub fn add(&mut self, other: Self) {
        self.items += other.items;
        self.bytes += other.bytes;
        self.recalled_items += other.recalled_items;
    }

    fn subtract(&mut self, other: Self) {
        self.items -= other.items;
        self.bytes -= other.bytes;
        self.recalled_items -= other.recalled_items;
    }

    /// Those that are nowhere else.
    pub fn own_items(&self) -> u64 {
        self.items - self.recalled_items
    }
}

impl std::iter::Sum for Holdings {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        parts.for_each(|part| all.add(part));
        all
    }
}

struct Span {
    start: u64,
    holdings: Holdings,
}

#[derive(Default)]
struct Books {
    /// Oldest first. The first begins at `live_from`, and each reaches to the next.
    spans: VecDeque<Span>,
    live: Holdings,
    /// The dead ones too.
    entries: u64,
    /// No entry is beyond this position, so a span can begin after it.
    latest: u64,
    /// Those that its records need, each with the position of the last that does.
    dictionaries: Vec<(Hold, u64)>,
}

/// Recent sums of the tenant's ticks, and of the bytes by which the head has moved meanwhile.
#[derive(Default)]
struct Pace {
    /// The clock and the head, when they were last read.
    readings: Option<(u64, u64)>,
    ticks: f64,
    bytes: f64,
}

/// A flush that is under way. No key that it covers is recalled meanwhile.
#[derive(Default)]
struct Flushes {
    of_all: usize,
    of_prefix: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct Account {
    /// Tenants with the same one can take over each other's keys. It is 0 for those of the shared
    /// listener. It goes into each fingerprint and checksum.
    pub namespace: u64,
    /// Entries before this position are dead. It is changed under the lock of `books`.
    live_from: AtomicU64,
    books: Mutex<Books>,
    pub(crate) allowance: Mutex<Allowance>,
    flushes: Mutex<Flushes>,
    pace: Mutex<Pace>,
    /// 0 while there is no flash.
    lap_ticks: AtomicU64,
    lap_bytes: AtomicU64,
    /// What has been written of its items, since the start.
    pub written_bytes: AtomicU64,
    /// An estimate of its misses that twice the flash would have saved.
    pub avoidable_misses: AtomicU64,
}

/// Its entries.
impl Account {
    /// `private_name` is that of a tenant which the shared listener does not reach.
    pub fn new(private_name: Option<&str>) -> Self {
        Self {
            namespace: private_name.map_or(0, |name| xxh3_64(name.as_bytes()).max(1)),
            ..Self::default()
        }
    }

    pub fn holdings(&self) -> Holdings {
        self.books.lock().live
    }

    /// Live or dead.
    pub(crate) fn entries(&self) -> u64 {
        self.books.lock().entries
    }

    #[inline]
    pub(crate) fn is_live(&self, position: u64) -> bool {
        position >= self.live_from.load(SeqCst)
    }

    /// Call under the lock of the entry's shard, like `debit`.
    pub(crate) fn credit(&self, entry: Entry) {
        let mut books = self.books.lock();
        books.entries += 1;
        if !self.is_live(entry.position) {
            return;
        }
        match books.spans.back() {
            None => books.begin_span(self.live_from.load(SeqCst)),
            Some(last)
                if entry.position > books.latest
                    && last.holdings.bytes > books.live.bytes / USUAL_SPANS =>
            {
                books.begin_span(entry.position);
            }
            Some(_) => {}
        }
        books.latest = books.latest.max(entry.position);
        books.span_of(entry).add(Holdings::of(entry));
        books.live.add(Holdings::of(entry));
    }

    pub(crate) fn debit(&self, entry: Entry) {
        let mut books = self.books.lock();
        books.entries -= 1;
        if self.is_live(entry.position) {
            books.span_of(entry).subtract(Holdings::of(entry));
            books.live.subtract(Holdings::of(entry));
        }
    }

    /// Gives up its oldest spans until it holds no more than `most_bytes`. Returns what they had.
    pub(crate) fn trim(&self, most_bytes: u64) -> Holdings {
        let mut books = self.books.lock();
        let mut lost = Holdings::default();
        while books.live.bytes > most_bytes {
            let oldest = books.spans.pop_front().expect("its bytes are in spans");
            books.live.subtract(oldest.holdings);
            lost.add(oldest.holdings);
            let next = books
                .spans
                .front()
                .map_or(books.latest + 1, |span| span.start);
            self.live_from.store(next, SeqCst);
        }
        lost
    }

    /// Gives up all. The ring must be locked, so that no entry can come to lie before `head` later on.
    pub(crate) fn clear(&self, head: u64) {
        let mut books = self.books.lock();
        books.spans.clear();
        books.live = Holdings::default();
        books.dictionaries.clear();
        self.live_from.fetch_max(head, SeqCst);
    }

    pub fn span_starts(&self) -> Vec<u64> {
        self.books
            .lock()
            .spans
            .iter()
            .map(|span| span.start)
            .collect()
    }

    /// Takes up the spans of an earlier run, and its dictionaries. Call before it has any entry.
    pub(crate) fn resume(&self, span_starts: &[u64], head: u64, dictionaries: Vec<Hold>) {
        let mut books = self.books.lock();
        debug_assert!(books.entries == 0 && span_starts.is_sorted());
        for &start in span_starts {
            books.begin_span(start);
        }
        self.live_from
            .store(span_starts.first().copied().unwrap_or(0), SeqCst);
        books.latest = head;
        books.dictionaries = dictionaries.into_iter().map(|hold| (hold, head)).collect();
    }
}

/// Its dictionaries.
impl Account {
    pub(crate) fn keep_dictionary(&self, hold: Hold, position: u64) {
        let mut books = self.books.lock();
        if !self.is_live(position) {
            return;
        }
        match books
            .dictionaries
            .iter_mut()
            .find(|(held, _)| held.id() == hold.id())
        {
            Some((_, last)) => *last = position.max(*last),
            None => books.dictionaries.push((hold, position)),
        }
    }

    /// Lets go of those that no record needs any more.
    pub(crate) fn release_dictionaries(&self, tail: u64) {
        let mut books = self.books.lock();
        let has_items = books.live.items > 0;
        books
            .dictionaries
            .retain(|&(_, last)| has_items && last >= tail && self.is_live(last));
    }
}

/// Flushes that are under way.
impl Account {
    /// Only one of a prefix may be under way at a time.
    pub(crate) fn begin_flush(&self, prefix: Option<&[u8]>) {
        let mut flushes = self.flushes.lock();
        match prefix {
            None => flushes.of_all += 1,
            Some(prefix) => flushes.of_prefix = Some(prefix.into()),
        }
    }

    pub(crate) fn end_flush(&self, prefix: Option<&[u8]>) {
        let mut flushes = self.flushes.lock();
        match prefix {
            None => flushes.of_all -= 1,
            Some(_) => flushes.of_prefix = None,
        }
    }

    pub(crate) fn is_being_flushed(&self, key: &[u8]) -> bool {
        let flushes = self.flushes.lock();
        flushes.of_all > 0
            || flushes
                .of_prefix
                .as_ref()
                .is_some_and(|prefix| key.starts_with(prefix))
    }
}

/// How long its items last.
impl Account {
    /// The ticks of the tenant's clock in which the ring goes round once. `None` if there is no flash.
    pub fn lap_ticks(&self) -> Option<u64> {
        Some(self.lap_ticks.load(Relaxed)).filter(|&ticks| ticks > 0)
    }

    /// The most that it could have.
    pub fn lap_bytes(&self) -> u64 {
        self.lap_bytes.load(Relaxed)
    }

    /// Call now and then, with the tenant's clock and the ring's head.
    pub(crate) fn measure_pace(&self, ticks: u64, head: u64, lap_bytes: u64, max: Option<u64>) {
        self.lap_bytes
            .store(lap_bytes.min(max.unwrap_or(u64::MAX)), Relaxed);
        let mut pace = self.pace.lock();
        let (last_ticks, last_head) = pace
            .readings
            .replace((ticks, head))
            .unwrap_or((ticks, head));
        // Two threads may have taken their readings in the other order.
        let moved_bytes = head.saturating_sub(last_head) as f64;
        let kept = (-moved_bytes / (lap_bytes as f64 * PACE_LAPS)).exp();
        pace.ticks = pace.ticks * kept + ticks.saturating_sub(last_ticks) as f64;
        pace.bytes = pace.bytes * kept + moved_bytes;
        // Until the head has moved, a lap takes for ever.
        let lap_ticks = (pace.ticks + 1.0) / pace.bytes * lap_bytes as f64;
        self.lap_ticks.store((lap_ticks as u64).max(1), Relaxed);
    }
}

impl Books {
    fn span_of(&mut self, entry: Entry) -> &mut Holdings {
        let after = self
            .spans
            .partition_point(|span| span.start <= entry.position);
        &mut self.spans[after - 1].holdings
    }

    fn begin_span(&mut self, start: u64) {
        if self.spans.len() >= MOST_SPANS {
            let pair_bytes = |second: &usize| {
                self.spans[second - 1].holdings.bytes + self.spans[*second].holdings.bytes
            };
            let second = (1..self.spans.len())
                .min_by_key(pair_bytes)
                .expect("there are many");
            let merged = self.spans.remove(second).expect("it is one of them");
            self.spans[second - 1].holdings.add(merged.holdings);
        }
        self.spans.push_back(Span {
            start,
            holdings: Holdings::default(),
        });
    }
}
