//! A tenant's key families. Requests leave request samples here, and the keeper learns from them.

use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};

use crate::families::{Family, Losses, RequestSample, RequestSamples, Study, Table};
use crate::time::Now;

/// All tenants' request samples together may take this fraction of the memory,
const MEMORY_PER_REQUEST_SAMPLE_BYTE: u64 = 512;
/// and each tenant's this many bytes. The least holds a few of the longest keys.
const REQUEST_SAMPLE_BYTES: RangeInclusive<u64> = 1 << 10..=64 << 10;

pub struct Families {
    /// A copy of the study's, for those who must not wait for its lock.
    table: ArcSwap<Table>,
    /// Held only to add one or to take all. Take `study` first.
    request_samples: Mutex<RequestSamples>,
    /// What `request_samples` may hold. It is set with each change of the tenants.
    room_bytes: AtomicUsize,
    study: Mutex<Study>,
    /// The cleaner adds to it. Take `study` first.
    losses: Mutex<Losses>,
}

/// Whether there was room for a request sample.
#[derive(PartialEq)]
pub enum Room {
    Enough,
    /// Half of the request samples have been dropped, so fewer should be taken.
    RanOut,
}

impl Families {
    pub fn new(table: Table, now: Now) -> Self {
        let study = Study::new(table, now);
        Self {
            table: ArcSwap::new(study.table().clone()),
            request_samples: Mutex::default(),
            room_bytes: AtomicUsize::new(*REQUEST_SAMPLE_BYTES.start() as usize),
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

    /// A request never waits for the lock: its request sample is dropped instead.
    pub(super) fn add(
        &self,
        key: &[u8],
        request_sample: RequestSample,
        halvings: u8,
        luck: u64,
    ) -> Room {
        let Some(mut request_samples) = self.request_samples.try_lock() else {
            return Room::Enough;
        };
        request_samples.push(key, request_sample, halvings);
        if request_samples.bytes() <= self.room_bytes() {
            return Room::Enough;
        }
        request_samples.thin(luck);
        Room::RanOut
    }

    pub(in crate::cache) fn room_bytes(&self) -> usize {
        self.room_bytes.load(Relaxed)
    }

    pub(in crate::cache) fn fit_room(&self, memory: u64, tenants: usize) {
        let share = memory / MEMORY_PER_REQUEST_SAMPLE_BYTE / tenants.max(1) as u64;
        let bytes = share.clamp(*REQUEST_SAMPLE_BYTES.start(), *REQUEST_SAMPLE_BYTES.end());
        self.room_bytes.store(bytes as usize, Relaxed);
    }

    pub(in crate::cache) fn is_half_full(&self) -> bool {
        self.request_samples.lock().bytes() * 2 >= self.room_bytes()
    }

    pub(in crate::cache) fn take_request_samples(&self) -> RequestSamples {
        std::mem::take(&mut self.request_samples.lock())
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
