//! Drives the whole engine on one thread, in virtual time.

use std::sync::Arc;

use anyhow::Result;

use super::disk::{Disk, MemoryDisk, write_next};
use super::keeper::Keeper;
use super::reclaimer::{Reclaimed, Reclaimer};
use super::trainer::Trainer;
use crate::arbiter;
use crate::cache::{Cache, Refusal, Session, Settings, TenantSpec, Worker};
use crate::cleaner::{Cleaner, Step, Totals};
use crate::flash::Reads;
use crate::time::Now;

/// The tap is drained at this length, as the keeper's thread would drain it by the clock.
const SAMPLES_PER_DRAIN: usize = 256;

/// The same requests, times and seed give the same result.
pub struct Inline {
    pub cache: Arc<Cache>,
    pub keeper: Keeper,
    pub totals: Arc<Totals>,
    worker: Worker,
    cleaner: Cleaner,
    trainer: Trainer,
    reclaimer: Reclaimer,
    /// For flash, if there is any.
    pub disk: Arc<dyn Disk>,
    /// The latest Unix second that has begun.
    second: u32,
}

impl Inline {
    pub fn new(
        settings: Settings,
        tenants: Vec<TenantSpec>,
        arbiter: arbiter::Settings,
        now: Now,
    ) -> Result<Self> {
        let cache = Cache::new(settings, tenants, now)?;
        let totals = Arc::<Totals>::default();
        Ok(Self {
            keeper: Keeper::new(cache.clone(), arbiter, now),
            worker: Worker::new(cache.clone(), 0),
            cleaner: Cleaner::new(cache.clone(), 0, totals.clone()),
            trainer: Trainer::new(cache.clone()),
            reclaimer: Reclaimer::new(cache.clone()),
            disk: Arc::new(MemoryDisk::default()),
            second: now.second(),
            totals,
            cache,
        })
    }

    /// Runs one request, repeating it after cleaning for as long as it asks to wait. If the
    /// cleaner is stuck, the next attempt fails instead of waiting for a segment.
    #[inline]
    pub fn request<T>(
        &mut self,
        now: Now,
        mut request: impl for<'p> FnMut(&mut Session<'p>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.advance(now);
        let mut give_up = false;
        loop {
            let result = self.worker.batch(now, |session| {
                session.give_up = give_up;
                request(session)
            });
            if self.cache.tap.length() >= SAMPLES_PER_DRAIN {
                self.keeper.drain(now);
            }
            match result {
                Err(Refusal::Wait) => {}
                Err(Refusal::AwaitFlash) => {
                    self.read_from_disk();
                    continue;
                }
                _ => {
                    self.worker.reads = Reads::default();
                    return result;
                }
            }
            // The cleaner should not evict by a plan that the writes have overtaken.
            if self.keeper.arbiter.is_outrun(now) {
                self.keeper.drain(now);
            }
            give_up = self.clean(now) == Step::Stuck;
        }
    }

    fn read_from_disk(&mut self) {
        let reads = &mut self.worker.reads;
        for (number, extent) in reads.wanted().collect::<Vec<_>>() {
            reads.deliver(number, self.disk.read(extent));
        }
    }

    /// Writes one stretch of what is queued for flash. Says whether there was any.
    pub fn write_to_disk(&mut self) -> bool {
        self.cache
            .flash
            .as_ref()
            .is_some_and(|flash| write_next(flash, &*self.disk))
    }

    /// One step of the reclaimer.
    pub fn reclaim(&mut self, now: Now) -> Reclaimed {
        self.reclaimer.step(now, &*self.disk)
    }

    /// Writes and reclaims until flash has caught up.
    pub fn tend_flash(&mut self, now: Now) {
        while self.write_to_disk() || self.reclaim(now) == Reclaimed::Worked {}
    }

    /// Does the work of a new second if one has begun, and any cleaning that is called for without
    /// a write having to wait.
    #[inline]
    pub fn advance(&mut self, now: Now) {
        if now.second() > self.second {
            // Idle seconds may lie between. The requests so far came in the last one that began.
            self.keeper.close_second(self.second);
            self.second = now.second();
            self.keeper.round(now);
            self.train(now);
            self.clean(now);
        } else if self.cache.store.has_nearly_full_shard()
            || self.cache.has_crowded_tenant()
            || self.cache.store.has_filled_segment()
            || self.cache.compressing.is_due(&self.cache.store)
        {
            self.clean(now);
        }
    }

    /// Makes all the plans for compression that are due.
    pub fn train(&mut self, now: Now) {
        while self.trainer.step(now) {}
    }

    /// One step of the cleaner.
    pub fn step(&mut self, now: Now) -> Step {
        self.cleaner.step(now, &crate::cache::NeverYield)
    }

    /// Cleans until there is nothing left to do, or nothing that can be done.
    pub fn clean(&mut self, now: Now) -> Step {
        loop {
            let step = self.step(now);
            if self.cache.flash.is_some() {
                self.tend_flash(now);
            }
            match step {
                Step::Worked | Step::AwaitingFlash => {}
                other => return other,
            }
        }
    }
}
