//! All that flash keeps in memory, and the sizes of its parts.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::{Mutex, RwLock};
use tenure_store::{MAX_KEY_BYTES, PAGE_BYTES};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::account::Account;
use super::allowance::Allowance;
use super::ghosts::{GHOST_BYTES, Ghosts};
use super::index::{Fingerprint, Index, Shard};
use super::layout::{Layout, PART_UNIT_BYTES};
use super::purges::Purges;
use super::record::Record;
use super::ring::Ring;
use super::settings::{Admission, FlashRules, FlashSettings};
use super::totals::Totals;
use super::wear::Wear;

/// A block is this fraction of the memory,
const MEMORY_PER_BLOCK: u64 = 256;
/// or of the flash if that is less, from this size up to `PART_UNIT_BYTES`.
const FLASH_PER_BLOCK: u64 = 64;
const LEAST_BLOCK_BYTES: u64 = 16 << 10;
/// Besides two of the longest records, the queue has room for this many blocks,
const QUEUED_BLOCKS: u64 = 8;
/// or for this fraction of a large memory, up to a limit.
const MEMORY_PER_QUEUE: u64 = 128;
const MOST_QUEUE_BYTES: u64 = 64 << 20;
/// A value goes to flash only if the memory and the smallest part each have room for this many.
const LEAST_VALUES: u64 = 16;
/// The tail moves by this fraction of the ring at a time. Each move takes a sweep of the whole index.
const STRETCHES_PER_LAP: u64 = 64;
/// A sweep leaves less than this.
const MOST_SLACK_BYTES_PER_ITEM: u64 = 16;

pub struct Flash {
    pub ring: Ring,
    pub index: Index,
    /// Changed only while the ring is locked.
    pub(crate) purges: RwLock<Purges>,
    pub(crate) ghosts: Ghosts,
    pub totals: Totals,
    pub wear: Mutex<Wear>,
    pub(crate) admission: Admission,
    pub(crate) common_allowance: Mutex<Allowance>,
    rules: AtomicCell<FlashRules>,
    /// As it is stored, compressed or not.
    pub most_value_bytes: usize,
    /// These two last through warm restarts. The second is what an expiry on flash is behind by.
    secret: AtomicU64,
    clock_offset_seconds: AtomicI64,
    // The keeper sets the following.
    /// What the index has memory for.
    pub(crate) most_entries: AtomicU64,
    /// Whether a sweep would give back much of the index's memory.
    pub(crate) is_index_slack: AtomicBool,
    /// The reclaimer sets this while reserved items wait for the budget. They then get all that is common.
    pub(crate) is_awaiting_budget: AtomicBool,
    /// The caller sets this while the disk is too slow for the cleaner to wait for it.
    pub is_too_slow: AtomicBool,
}

impl Flash {
    pub fn new(settings: &FlashSettings, memory: u64, max_value_bytes: usize, seed: u64) -> Self {
        let layout = Layout::new(&settings.parts);
        let smallest_part = settings.parts.iter().copied().min().unwrap_or(0);
        let most_value_bytes =
            max_value_bytes.min((memory.min(smallest_part) / LEAST_VALUES) as usize);
        let block_bytes = (memory / MEMORY_PER_BLOCK)
            .min(layout.capacity() / FLASH_PER_BLOCK)
            .next_power_of_two()
            .clamp(LEAST_BLOCK_BYTES, PART_UNIT_BYTES);
        let for_bursts =
            (memory / MEMORY_PER_QUEUE).clamp(QUEUED_BLOCKS * block_bytes, MOST_QUEUE_BYTES);
        let queue_bytes = for_bursts + 2 * Record::most_bytes(MAX_KEY_BYTES, most_value_bytes);
        Self {
            index: Index::new(layout.capacity(), memory),
            ring: Ring::new(layout, block_bytes, queue_bytes),
            purges: RwLock::default(),
            ghosts: Ghosts::default(),
            totals: Totals::default(),
            wear: Mutex::default(),
            admission: settings.admission,
            common_allowance: Mutex::default(),
            rules: AtomicCell::new(settings.rules),
            most_value_bytes,
            secret: AtomicU64::new(xxh3_64_with_seed(b"flash", seed)),
            clock_offset_seconds: AtomicI64::new(0),
            most_entries: AtomicU64::new(u64::MAX),
            is_awaiting_budget: AtomicBool::new(false),
            is_index_slack: AtomicBool::new(false),
            is_too_slow: AtomicBool::new(false),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.ring.layout.capacity()
    }

    #[inline]
    pub fn rules(&self) -> FlashRules {
        self.rules.load()
    }

    pub fn set_rules(&self, rules: FlashRules) {
        self.rules.store(rules);
    }

    pub fn memory_bytes(&self) -> u64 {
        let ghost_bytes = if self.has_come_round() {
            GHOST_BYTES
        } else {
            0
        };
        self.index.bytes() + self.ring.memory_bytes() + ghost_bytes
    }

    /// Says whether the budget allows writing so many bytes for a tenant, and if so charges for them. They are
    /// expected to save this `worth` each. The common allowance goes by `common_worth`.
    pub(crate) fn pay(&self, account: &Account, bytes: u64, worth: f32, common_worth: f32) -> bool {
        let common_pays = || {
            !self.is_awaiting_budget.load(Relaxed)
                && self.common_allowance.lock().admit(common_worth, bytes)
        };
        self.rules().write_budget.is_none()
            || common_pays()
            || account.allowance.lock().admit(worth, bytes)
    }

    /// Likewise for writing again an item that a reservation keeps. If it fails, ask again later.
    pub(crate) fn pay_for_reserved(&self, bytes: u64) -> bool {
        let is_paid =
            self.rules().write_budget.is_none() || self.common_allowance.lock().borrow(bytes);
        self.is_awaiting_budget.fetch_or(!is_paid, Relaxed);
        is_paid
    }

    #[inline]
    pub(crate) fn fingerprint(&self, account: &Account, key: &[u8]) -> Fingerprint {
        self.index
            .fingerprint(xxh3_64_with_seed(key, self.secret_of(account)))
    }

    #[inline]
    pub(crate) fn lock_shard(&self, shard: usize) -> Shard<'_> {
        self.index.lock(shard, || self.ring.head())
    }

    #[inline]
    pub(crate) fn secret_of(&self, account: &Account) -> u64 {
        self.secret() ^ account.namespace
    }
}

/// When room has to be made.
impl Flash {
    /// Whether anything has been dropped for want of room.
    pub(crate) fn has_come_round(&self) -> bool {
        self.ring.tail() > 0
    }

    pub(crate) fn most_record_bytes(&self) -> u64 {
        Record::most_bytes(MAX_KEY_BYTES, self.most_value_bytes)
    }

    /// How far the tail moves next.
    pub(crate) fn stretch_bytes(&self) -> u64 {
        let tail = self.ring.tail();
        self.ring
            .head()
            .saturating_sub(tail)
            .div_ceil(STRETCHES_PER_LAP)
    }

    pub(crate) fn is_index_full(&self) -> bool {
        self.index.entries() >= self.most_entries.load(Relaxed)
    }

    pub(crate) fn is_index_nearly_full(&self) -> bool {
        let most = self.most_entries.load(Relaxed);
        self.index.entries() > most - most / STRETCHES_PER_LAP
    }

    /// Whether the tail moves for want of memory, though much of the disk is free.
    pub fn is_limited_by_index(&self) -> bool {
        let most = self.most_entries.load(Relaxed);
        self.has_come_round()
            && self.index.entries() > most - most / 8
            && self.ring.free_bytes() > self.capacity() / 8
    }

    /// It moves ahead of need, so that the head seldom has to wait.
    pub(crate) fn must_tail_move(&self) -> bool {
        self.ring.free_bytes() < self.stretch_bytes() + self.most_record_bytes()
            || self.is_index_nearly_full()
    }

    /// Asks for a sweep if many entries have died or gone since the last.
    pub(crate) fn note_slack(&self, live_entries: u64) {
        let least_bytes = self.index.shards() * 2 * PAGE_BYTES;
        let has_slack =
            self.index.bytes() > live_entries * MOST_SLACK_BYTES_PER_ITEM + least_bytes as u64;
        self.is_index_slack.store(has_slack, Relaxed);
    }

    /// Whether the reclaimer has anything to do.
    pub fn needs_reclaiming(&self) -> bool {
        self.must_tail_move() || self.is_index_slack.load(Relaxed)
    }

    /// Whether some of `bytes` of new records might find no room, until the disk or the reclaimer has
    /// caught up.
    pub fn is_behind(&self, bytes: u64) -> bool {
        let bytes = bytes + self.most_record_bytes();
        let is_queue_short =
            self.ring.queue_room_bytes() < bytes && self.ring.unwritten_blocks() > 0;
        let is_ring_short = self.ring.free_bytes() < bytes && self.must_tail_move();
        // The budget is too slow to wait for.
        let is_reclaimer_behind =
            (is_ring_short || self.is_index_full()) && !self.is_awaiting_budget.load(Relaxed);
        is_queue_short || is_reclaimer_behind
    }
}

/// What lasts through a restart.
impl Flash {
    #[inline]
    pub(crate) fn secret(&self) -> u64 {
        self.secret.load(Relaxed)
    }

    pub(crate) fn clock_offset_seconds(&self) -> i64 {
        self.clock_offset_seconds.load(Relaxed)
    }

    pub(crate) fn resume(&self, secret: u64, clock_offset_seconds: i64) {
        self.secret.store(secret, Relaxed);
        self.clock_offset_seconds
            .store(clock_offset_seconds, Relaxed);
    }

    pub(crate) fn expiry_for_record(&self, expires: u32) -> u32 {
        shift(expires, -self.clock_offset_seconds())
    }

    pub(crate) fn expiry_of(&self, record: &Record) -> u32 {
        shift(record.description.expires, self.clock_offset_seconds())
    }
}

/// 0 is never, and stays so.
fn shift(expires: u32, seconds: i64) -> u32 {
    match expires {
        0 => 0,
        _ => (i64::from(expires) + seconds).clamp(1, u32::MAX.into()) as u32,
    }
}
