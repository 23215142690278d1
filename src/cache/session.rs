//! A worker's hold on the cache for one batch of requests, and the steps that all operations share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::tenant::Booking;
use super::{
    Access, AccessKind, Cache, Counter, Directory, Member, Place, Refusal, Request, Scope, Tenant,
    sample_hash,
};
use crate::storage::{self, Header, Item, Locked, Pin, PutError, Reader};
use crate::time::Now;

/// Reads are added to the tenant's clock at least this often.
const READS_PER_SETTLEMENT: u64 = 256;

/// One thread's way into the cache. Each has a number of its own, below `Settings::workers`.
pub struct Worker {
    cache: Arc<Cache>,
    reader: Reader,
    directory: Arc<Directory>,
    number: usize,
    samples: Vec<Access>,
    /// Of the write on which the last batch had to wait. The next batch repeats that write from there.
    pub place: Option<Place>,
}

impl Worker {
    pub fn new(cache: Arc<Cache>, number: usize) -> Self {
        assert!(number < cache.settings.workers);
        let (reader, directory) = (Reader::new(cache.store.clone()), cache.directory());
        Self {
            cache,
            reader,
            directory,
            number,
            samples: Vec::new(),
            place: None,
        }
    }

    /// Runs requests that all happen at `now`. Items stay readable to the end, so `work` must not wait for anything.
    #[inline]
    pub fn batch<R>(&mut self, now: Now, work: impl for<'p> FnOnce(&mut Session<'p>) -> R) -> R {
        let pin = self.reader.pin();
        // Refreshed under the pin, so that `Store::synchronize` waits for every user of an old directory.
        self.cache.directory.refresh(&mut self.directory);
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
            reading: None,
            place: self.place.take(),
            must_wait: false,
        };
        let result = work(&mut session);
        session.settle_reads();
        self.place = session.place.take().filter(|_| session.must_wait);
        if !self.samples.is_empty() {
            self.cache.tap.push(&mut self.samples);
        }
        result
    }
}

/// A key that has found its tenant.
#[derive(Clone, Copy)]
pub struct Key<'k, 'p> {
    pub member: &'p Member,
    pub(super) stored: storage::Key<'k>,
}

impl<'k, 'p> Key<'k, 'p> {
    #[inline]
    pub fn tenant(&self) -> &'p Tenant {
        &self.member.tenant
    }

    pub fn bytes(&self) -> &'k [u8] {
        self.stored.bytes()
    }

    /// Starts loading what a write needs of the tenant, besides what a read does.
    #[inline]
    pub fn prefetch_for_write(&self) {
        let Member { tenant, spec, .. } = self.member;
        crate::system::prefetch(&spec.max);
        crate::system::prefetch(&spec.costs);
        crate::system::prefetch(&spec.classes);
        crate::system::prefetch(tenant.partition(0));
        crate::system::prefetch(&tenant.parked);
        crate::system::prefetch(&tenant.policy);
    }
}

/// Reads of one tenant that are not yet on its clock.
struct Reading<'p> {
    tenant: &'p Tenant,
    base: u64,
    count: u64,
}

pub struct Session<'p> {
    pub cache: &'p Cache,
    pub directory: &'p Directory,
    pub pin: &'p Pin<'p>,
    pub now: Now,
    pub second: u32,
    /// Set when the cleaner can free no segment: a write then fails instead of asking to wait.
    pub give_up: bool,
    /// The work done so far, as bytes written to the log.
    pub effort_bytes: usize,
    worker: usize,
    samples: &'p mut Vec<Access>,
    reading: Option<Reading<'p>>,
    place: Option<Place>,
    must_wait: bool,
}

/// A key under its shard's lock, with a tick of its own.
pub(super) struct Entry<'p> {
    pub locked: Locked<'p>,
    pub live: Option<Item<'p>>,
    pub tick: u64,
}

impl<'p> Session<'p> {
    /// `None` if the scope is no longer valid.
    #[inline]
    pub fn key<'k>(&self, scope: Scope, bytes: &'k [u8]) -> Option<Key<'k, 'p>> {
        self.directory
            .route(scope, bytes)
            .map(|member| self.key_in(member, bytes))
    }

    #[inline]
    pub fn key_in<'k>(&self, member: &'p Member, bytes: &'k [u8]) -> Key<'k, 'p> {
        member.tenant.prefetch();
        Key {
            member,
            stored: self.cache.store.key(member.slot, bytes),
        }
    }

    /// Starts loading what requests for these keys will need, so that their cache misses overlap.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k Key<'k, 'p>> + Clone)
    where
        'p: 'k,
    {
        keys.clone()
            .for_each(|key| self.pin.prefetch_index(key.stored.hash()));
        for key in keys {
            self.pin.prefetch_item(key.stored.hash());
            key.tenant().counters.prefetch(self.worker);
        }
    }

    #[inline]
    pub fn count(&self, tenant: &Tenant, counter: Counter, amount: u64) {
        tenant.counters.add_as(self.worker, counter, amount);
    }

    /// Reads a key, without a lock.
    #[inline]
    pub fn get(&mut self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        self.cache.flush_if_due(key.tenant(), self.second);
        let item = self.pin.get(&key.stored).filter(|&item| {
            let live = key.tenant().is_live(item, self.second);
            if !live && item.expires() != 0 && item.expires() <= self.second {
                self.count(key.tenant(), Counter::GetExpired, 1);
            }
            live
        });
        self.count(
            key.tenant(),
            if item.is_some() {
                Counter::GetHits
            } else {
                Counter::GetMisses
            },
            1,
        );
        self.note_read(key, item);
        item
    }

    /// Looks at a key and leaves no trace.
    #[inline]
    pub fn peek(&self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        self.cache.flush_if_due(key.tenant(), self.second);
        self.pin
            .get(&key.stored)
            .filter(|&item| key.tenant().is_live(item, self.second))
    }

    #[inline]
    pub(super) fn note_read(&mut self, key: &Key<'_, 'p>, item: Option<Item<'p>>) {
        let (tenant, hash) = (key.tenant(), key.stored.hash());
        let tick = self.read_tick(tenant);
        match item {
            Some(item) => item.count_read(tick, tenant.gate.slack.load(Relaxed)),
            None => self.cache.misses.missed(hash, self.now),
        }
        self.sample(
            key,
            if item.is_some() {
                AccessKind::Hit
            } else {
                AccessKind::Miss
            },
            tick,
            item,
        );
        let shift = tenant.gate.hot_key_shift.load(Relaxed);
        if (tick.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) < (1 << 32) >> shift
            && let Some(mut hot_keys) = tenant.hot_keys.try_lock()
        {
            hot_keys.count(hash, key.bytes(), (1u64 << shift) as f64);
        }
    }

    #[inline]
    fn read_tick(&mut self, tenant: &'p Tenant) -> u64 {
        let same = |reading: &Reading| {
            std::ptr::eq(reading.tenant, tenant) && reading.count < READS_PER_SETTLEMENT
        };
        if !self.reading.as_ref().is_some_and(same) {
            self.settle_reads();
        }
        let reading = self.reading.get_or_insert_with(|| Reading {
            tenant,
            base: tenant.ticks(),
            count: 0,
        });
        reading.count += 1;
        reading.base + reading.count
    }

    #[inline]
    fn settle_reads(&mut self) {
        if let Some(Reading { tenant, count, .. }) = self.reading.take() {
            tenant.clock.ticks.fetch_add(count, Relaxed);
            tenant.clock.reads.fetch_add(count, Relaxed);
        }
    }

    #[inline]
    pub(super) fn sample(
        &mut self,
        key: &Key<'_, 'p>,
        kind: AccessKind,
        tick: u64,
        item: Option<Item>,
    ) {
        let hash = sample_hash(key.stored.hash());
        if hash < key.tenant().gate.any_threshold.load(Relaxed) {
            self.queue_sample(key, hash, kind, tick, item);
        }
    }

    #[inline(never)]
    fn queue_sample(
        &mut self,
        key: &Key<'_, 'p>,
        hash: u64,
        kind: AccessKind,
        tick: u64,
        item: Option<Item>,
    ) {
        let tenant = key.tenant();
        let access = Access {
            hash,
            tick,
            at: self.now,
            size: item.map_or(0, |item| self.cache.charge(item.log_bytes()) as u32),
            cost: item.map_or(0, |item| tenant.costs.or_mean(item.cost())),
            expires: item.map_or(0, Item::expires),
            slot: tenant.slot,
            class: item.map_or(0, Item::class),
            reads: item.map_or(0, |item| item.reads().min(u8::MAX.into()) as u8),
            kind,
        };
        if hash < tenant.tap_threshold() {
            self.samples.push(access);
        }
        for feed in tenant
            .feeds
            .load()
            .iter()
            .filter(|feed| hash < feed.threshold)
        {
            let (value_bytes, client_flags) = item.map_or((0, 0), |item| {
                (item.value_bytes() as u32, item.client_flags())
            });
            feed.offer(Request {
                access,
                key: key.bytes().into(),
                value_bytes,
                client_flags,
            });
        }
    }

    /// Locks a key in order to change it. An expired or flushed item is removed on the way.
    #[inline]
    pub(super) fn enter(&mut self, key: &Key<'_, 'p>) -> Entry<'p> {
        self.settle_reads();
        let (tenant, hash) = (key.tenant(), key.stored.hash());
        self.cache.flush_if_due(tenant, self.second);
        let mut locked = self.pin.lock(hash);
        // The tick comes before the look at the flush mark; `Cache::flush` relies on that order.
        let tick = tenant.clock.ticks.fetch_add(1, SeqCst) + 1;
        // Whether or not the change succeeds, the client no longer expects the value that is on disk.
        tenant.parked.take(hash);
        let mut live = locked.get(&key.stored);
        if let Some(dead) = live.take_if(|item| !tenant.is_live(*item, self.second)) {
            locked.remove(hash, dead);
            self.cache.discharge(tenant, dead);
            self.count(tenant, Counter::Reclaimed, 1);
        }
        Entry { locked, live, tick }
    }

    pub(super) fn remove(&mut self, key: &Key<'_, 'p>, entry: &mut Entry<'p>) {
        if let Some(item) = entry.live.take() {
            entry.locked.remove(key.stored.hash(), item);
            self.cache.discharge(key.tenant(), item);
        }
    }

    /// Writes an item in place of the entry's. On failure nothing has changed.
    #[inline]
    pub(super) fn put(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        header: &Header,
        value: &[u8],
    ) -> Result<Item<'p>, Refusal> {
        let (cache, tenant) = (self.cache, key.tenant());
        if value.len() > cache.settings.max_value_bytes {
            return Err(Refusal::TooLarge);
        }
        let log_bytes = header.log_bytes(cache.store.geometry(), key.bytes().len(), value.len());
        let charge = cache.charge(log_bytes);
        let _booking = match key.member.spec.max {
            None => None,
            Some(max) if charge + tenant.overhead_bytes() > max => {
                return Err(Refusal::OutOfMemory);
            }
            Some(max) => {
                let replaced = entry.live.map_or(0, |old| cache.charge(old.log_bytes()));
                Some(self.book(tenant, charge, max + replaced)?)
            }
        };
        let item = match entry
            .locked
            .put(&key.stored, entry.live, header, value, self.worker)
        {
            Ok(item) => item,
            Err(PutError::NoSegment) if self.give_up => return Err(Refusal::OutOfMemory),
            Err(PutError::NoSegment) => return Err(self.wait()),
            Err(PutError::NoSlot) => return Err(Refusal::OutOfMemory),
        };
        // Nothing can remove the new item before the shard is unlocked, so its credit comes before any debit.
        if let Some(old) = entry.live.replace(item) {
            cache.discharge(tenant, old);
        }
        tenant.credit(header.class, charge, 1);
        self.count(tenant, Counter::LogBytes, log_bytes as u64);
        self.effort_bytes += log_bytes;
        self.place = None;
        cache.note_if_crowded(key.member);
        Ok(item)
    }

    /// Holds room for a write within its tenant's `limit`, or else a place in the tenant's line.
    fn book(&mut self, tenant: &'p Tenant, bytes: u64, limit: u64) -> Result<Booking<'p>, Refusal> {
        self.place
            .take_if(|place| !place.suits(&tenant.line, bytes));
        let kept = tenant.line.kept_from(self.place.as_ref());
        if let Some(booking) = tenant.book(bytes, limit.saturating_sub(kept)) {
            return Ok(booking);
        }
        let may_wait = self.cache.settings.evictions
            && self.place.take_if(|place| place.is_refused()).is_none();
        if may_wait && self.place.is_none() {
            self.place = Some(tenant.line.join(bytes));
        }
        self.cache.note_crowded(tenant);
        Err(if may_wait {
            self.wait()
        } else {
            Refusal::OutOfMemory
        })
    }

    fn wait(&mut self) -> Refusal {
        self.must_wait = true;
        Refusal::Wait
    }
}
