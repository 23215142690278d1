//! The loops of the threads that drive the engine's steps by the real clock.
//!
//! - [`clean`] evicts and compacts, so that writes find room.
//! - [`keep`] passes sampled requests to the arbiter, and does what is due once a second.
//! - [`train`] makes dictionaries for compression.
//! - [`park`] moves idle tenants' items to disk and back.

use std::path::Path;
use std::time::Duration;

use tenure_engine::cache::{Directory, Refusal, Session, Worker, YieldPoint};
use tenure_engine::cleaner::{Cleaner, Step};
use tenure_engine::driver::Trainer;
use tenure_engine::time::Now;

use super::flash::Patience;
use super::shared::Shared;
use super::time_slices::TimeSlice;
use crate::state::{Parking, Rules, Transfer};

/// A cleaner that has more to do lets writers wait this long. Waking them for each single segment
/// would cost more in thread switches than it saves in waiting.
const WRITERS_PATIENCE: Duration = Duration::from_millis(1);
/// How long a cleaner sleeps while readers may still see what it has freed, which lasts one batch, or while
/// flash is behind.
const READERS_RETRY: Duration = Duration::from_micros(50);
/// How long sampled requests wait for the keeper, unless their queue fills first.
const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// With more tenants samples wait longer, or each call of a policy would get only a few.
const TENANTS_PER_SAMPLE_PERIOD: u32 = 64;
/// The allocator keeps what large requests have freed, unless it is told to give it back.
const TRIM_SECONDS: u32 = 4;
/// While any tenant compresses, plans are seen to this often, so that they are ready before a fast
/// fill runs short of memory. Otherwise that is once a second.
const TRAINING_PERIOD: Duration = Duration::from_millis(100);
/// How often tenants are looked at, to see whose items should go to disk or come back.
const PARKING_PERIOD: Duration = Duration::from_millis(250);
/// How long an item from disk waits for the cleaner before it is tried again.
const ROOM_RETRY: Duration = Duration::from_micros(100);
/// More threads would only wait for the one that is reading the snapshot.
const MOST_LOADERS: usize = 8;

fn until_next_second(now: Now) -> Duration {
    Duration::from_micros(1_000_000 - now.unix_micros % 1_000_000)
}

pub fn clean(shared: &Shared, number: usize) {
    let mut cleaner = Cleaner::new(shared.cache.clone(), number, shared.cleaning.clone());
    let store = &shared.cache.store;
    let turn = TimeSlice::new(&shared.cache, &shared.stretches);
    let mut nobody_waited_at = shared.now();
    let mut last_step = Step::Idle;
    let mut patience = Patience::new();
    while !shared.is_stopping() {
        let step = cleaner.step(shared.now(), &turn);
        if step == Step::Stuck {
            shared.note_cleaner_stuck();
        }

        if let Some((flash, disk)) = shared.flash() {
            shared.wake_flash_writer();
            if flash.needs_reclaiming() {
                disk.wake_reclaimer.wake();
            }
            patience.update(flash, &disk.health, step == Step::AwaitingFlash);
        }

        let now = shared.now();
        let is_time = step != Step::Worked || now.since(nobody_waited_at) >= WRITERS_PATIENCE;
        let has_room = store.has_room_for_writers();
        // No writer may be left waiting for a cleaner that sleeps.
        let will_sleep = matches!(step, Step::Idle | Step::Stuck);
        if !shared.has_waiting_writers() {
            nobody_waited_at = now;
        } else if (is_time && has_room) || will_sleep {
            shared.wake_writers();
            nobody_waited_at = now;
        }

        match step {
            Step::Worked => turn.offer(),
            // The reader may be a worker that this thread has interrupted.
            Step::AwaitingReaders if last_step != step => turn.give_way(),
            Step::AwaitingReaders | Step::AwaitingFlash => {
                turn.rest(|| std::thread::sleep(READERS_RETRY))
            }
            Step::Idle | Step::Stuck => {
                turn.rest(|| shared.wake_cleaners.wait(until_next_second(now)));
            }
        }
        last_step = step;
    }
}

/// `each_second` is called without the keeper's lock.
pub fn keep(shared: &Shared, each_second: impl Fn(&Directory, Now)) {
    let mut second = shared.now().second();
    let mut is_lull = false;
    while !shared.is_stopping() {
        await_samples_or_next_second(shared, std::mem::take(&mut is_lull));
        // Buffers that come and go leave holes in the heap, which the budget does not see.
        if shared.buffers.is_tight() {
            crate::system::heap::trim_heap();
        }
        let now = shared.now();
        let mut keeper = shared.keeper.lock();
        if now.second() == second {
            keeper.drain(now);
            keeper.plan_for_newcomers(now);
            continue;
        }
        second = now.second();
        is_lull = keeper.begin_second(now);
        drop(keeper);

        let directory = shared.cache.directory();
        shared.timings.close_second();
        each_second(&directory, now);
        shared.peers.close_unwelcome(&shared.cache, now);
        if let Some(timeout) = shared.live().config.clients.idle_timeout {
            shared.peers.close_idle(timeout, now);
        }
        shared
            .cache
            .audiences
            .forget_lapsed(|| shared.cache.directory());
        shared.wake_cleaners.wake();
        if second.is_multiple_of(TRIM_SECONDS) {
            crate::system::heap::trim_heap();
            shared.buffers.repay_loan();
        }
    }
}

fn await_samples_or_next_second(shared: &Shared, is_lull: bool) {
    if is_lull {
        return shared.doze_until_first_sample(until_next_second(shared.now()));
    }
    let tenants = shared.cache.directory().count() as u32;
    let period = SAMPLE_PERIOD * tenants.div_ceil(TENANTS_PER_SAMPLE_PERIOD);
    let at_most = until_next_second(shared.now()).min(period);
    shared.wake_keeper.wait(at_most);
}

pub fn train(shared: &Shared) {
    // The keeper is locked while the snapshot loads, which brings dictionaries of its own.
    drop(shared.keeper.lock());
    let mut trainer = Trainer::new(shared.cache.clone());
    while !shared.is_stopping() {
        if trainer.step(shared.now()) {
            // Its samples and tables have taken several MiB, which nobody is charged for.
            crate::system::heap::trim_heap();
        } else {
            let pause = if shared.cache.compresses() {
                TRAINING_PERIOD
            } else {
                until_next_second(shared.now())
            };
            shared.wake_trainer.wait(pause);
        }
    }
}

pub fn park(shared: &Shared, folder: &Path) {
    // The keeper is locked while the snapshot loads. Wait for that: it is no traffic to learn from.
    drop(shared.keeper.lock());
    let mut parking = Parking::new(shared.cache.clone(), folder.into(), shared.now());
    // No worker has the last number.
    let mut writer = Writer::new(shared, shared.cache.settings.workers - 1);
    while !shared.is_stopping() {
        std::thread::sleep(PARKING_PERIOD);
        let live = shared.live();
        let has_budget = live
            .config
            .tenants
            .values()
            .any(|tenant| tenant.dump_budget.is_some());
        if !has_budget && !parking.is_watching() {
            continue;
        }
        let rules = |name: &str| {
            let tenant = live.config.tenants.get(name)?;
            Some(Rules {
                budget_bytes: tenant.dump_budget?,
                after: tenant.dump_after,
            })
        };
        parking.step(shared.now(), rules, &mut writer);
    }
}

/// Writes items that come from disk.
pub struct Writer<'s> {
    shared: &'s Shared,
    worker: Worker,
}

impl<'s> Writer<'s> {
    /// One for each core that can help to load a snapshot. They borrow the numbers of the workers and of [`park`], which
    /// must not have begun.
    pub fn for_snapshot(shared: &'s Shared) -> Vec<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let count = shared.cache.settings.workers.min(cores).min(MOST_LOADERS);
        (0..count).map(|number| Self::new(shared, number)).collect()
    }

    fn new(shared: &'s Shared, number: usize) -> Self {
        Self {
            shared,
            worker: Worker::new(shared.cache.clone(), number),
        }
    }
}

impl Transfer for Writer<'_> {
    /// Blocks until there is room. Gives up if the cleaner can make none, or the server stops.
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool {
        let shared = self.shared;
        let stuck_before = shared.times_stuck();
        while !shared.is_stopping() && shared.times_stuck() == stuck_before {
            let result = self.worker.batch(shared.now(), |session| write(session));
            shared.wake_background();
            if result != Err(Refusal::Wait) {
                return result == Ok(true);
            }
            shared.wake_cleaners.wake();
            std::thread::sleep(ROOM_RETRY);
        }
        // Leave the line of writes that wait for room in the tenant.
        self.worker.place = None;
        false
    }
}
