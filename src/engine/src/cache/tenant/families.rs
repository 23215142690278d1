//! A tenant's key families. Requests leave glimpses here, and the keeper learns from them.

use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};

use crate::families::{Family, Glimpse, Glimpses, Losses, Study, Table};
use crate::time::Now;

/// All tenants' glimpses together may take this fraction of the memory,
const MEMORY_PER_GLIMPSE_BYTE: u64 = 512;
/// and each tenant's this many bytes. The least holds a few of the longest keys.
const GLIMPSE_BYTES: RangeInclusive<u64> = 1 << 10..=64 << 10;

pub struct Families {
    /// A copy of the study's, for those who must not wait for its lock.
    table: ArcSwap<Table>,
    /// Held only to add one or to take all. Take `study` first.
    glimpses: Mutex<Glimpses>,
    /// What `glimpses` may hold. It is set with each change of the tenants.
    room_bytes: AtomicUsize,
    study: Mutex<Study>,
    /// The cleaner adds to it. Take `study` first.
    losses: Mutex<Losses>,
}

/// Whether there was room for a glimpse.
#[derive(PartialEq)]
pub enum Room {
    Enough,
    /// Half of the glimpses have been dropped, so fewer should be taken.
    RanOut,
}

impl Families {
    pub fn new(table: Table, now: Now) -> Self {
        let study = Study::new(table, now);
        Self {
            table: ArcSwap::new(study.table().clone()),
            glimpses: Mutex::default(),
            room_bytes: AtomicUsize::new(*GLIMPSE_BYTES.start() as usize),
            study: Mutex::new(study),
            losses: Mutex::default(),
        }
    }

    #[inline]
    pub fn table(&self) -> impl Deref<Target = Arc<Table>> + use<> {
        self.table.load()
    }

    #[inline]
    pub fn of(&self, key: &[u8]) -> Family {
        self.table.load().family_of(key)
    }

    /// A request never waits for the lock: its glimpse is dropped instead.
    pub(super) fn add(&self, key: &[u8], glimpse: Glimpse, halvings: u8, luck: u64) -> Room {
        let Some(mut glimpses) = self.glimpses.try_lock() else {
            return Room::Enough;
        };
        glimpses.push(key, glimpse, halvings);
        if glimpses.bytes() <= self.room_bytes() {
            return Room::Enough;
        }
        glimpses.thin(luck);
        Room::RanOut
    }

    pub(in crate::cache) fn room_bytes(&self) -> usize {
        self.room_bytes.load(Relaxed)
    }

    pub(in crate::cache) fn fit_room(&self, memory: u64, tenants: usize) {
        let share = memory / MEMORY_PER_GLIMPSE_BYTE / tenants.max(1) as u64;
        let bytes = share.clamp(*GLIMPSE_BYTES.start(), *GLIMPSE_BYTES.end());
        self.room_bytes.store(bytes as usize, Relaxed);
    }

    pub(in crate::cache) fn is_half_full(&self) -> bool {
        self.glimpses.lock().bytes() * 2 >= self.room_bytes()
    }

    pub(in crate::cache) fn take_glimpses(&self) -> Glimpses {
        std::mem::take(&mut self.glimpses.lock())
    }

    pub(in crate::cache) fn study(&self) -> &Mutex<Study> {
        &self.study
    }

    pub(in crate::cache) fn losses(&self) -> MutexGuard<'_, Losses> {
        self.losses.lock()
    }

    /// Makes the study's table the one that requests and the cleaner go by.
    pub(in crate::cache) fn publish(&self, study: &MutexGuard<Study>) {
        self.table.store(study.table().clone());
    }
}
