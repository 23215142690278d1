//! The threads that drive the engine's steps by the real clock.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Shared;
use crate::cache::{Directory, Refusal, Session, Worker};
use crate::cleaner::{Cleaner, Step};
use crate::state::{Parking, Rules, Transfer};
use crate::time::Now;

const CLEANING_TURN: Duration = Duration::from_micros(200);
const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// With more tenants samples wait longer, or each call of a policy would get only a few.
const TENANTS_PER_SAMPLE_PERIOD: u32 = 64;
/// The allocator keeps what large requests have freed, unless it is told to give it back.
const TRIM_SECONDS: u32 = 4;
const PARKING_PERIOD: Duration = Duration::from_millis(250);

fn until_next_second(now: Now) -> Duration {
    Duration::from_micros(1_000_000 - now.unix_micros % 1_000_000)
}

pub fn clean(shared: &Shared, number: usize) {
    let (mut cleaner, store) = (
        Cleaner::new(shared.cache.clone(), number, shared.cleaning.clone()),
        &shared.cache.store,
    );
    let mut turn_began = shared.now();
    while !shared.is_stopping() {
        let step = cleaner.step(shared.now());
        if step == Step::Stuck {
            shared.times_stuck.fetch_add(1, SeqCst);
        }
        // Waking writers for each single segment would cost more in switches than it saves in waiting.
        let turn_over = step != Step::Worked || shared.now().since(turn_began) >= CLEANING_TURN;
        let room = store.free_segments() >= store.wanted_segments().max(1);
        if shared.waiting_writers.load(SeqCst) > 0
            && (turn_over && room || matches!(step, Step::Idle | Step::Stuck))
        {
            shared.room.notify_waiters();
        }
        match step {
            Step::Worked if !turn_over => continue,
            // A worker on the same core should not have to wait out a time slice.
            Step::Worked => std::thread::yield_now(),
            Step::AwaitingReaders => std::thread::sleep(Duration::from_micros(50)),
            Step::Idle | Step::Stuck => shared.wake_cleaners.wait(until_next_second(shared.now())),
        }
        turn_began = shared.now();
    }
}

pub fn keep(shared: &Shared, each_second: impl Fn(&Directory, Now)) {
    let mut second = shared.now().second();
    while !shared.is_stopping() {
        let period = SAMPLE_PERIOD
            * (shared.cache.directory().count() as u32).div_ceil(TENANTS_PER_SAMPLE_PERIOD);
        shared
            .wake_keeper
            .wait(until_next_second(shared.now()).min(period));
        let (now, mut keeper) = (shared.now(), shared.keeper.lock());
        if now.second() == second {
            keeper.drain(now);
            continue;
        }
        second = now.second();
        keeper.close_second(second - 1);
        keeper.tick(now);
        drop(keeper);
        let directory = shared.cache.directory();
        each_second(&directory, now);
        shared.peers.close_unwelcome(&shared.cache, now);
        shared.wake_cleaners.wake();
        if second.is_multiple_of(TRIM_SECONDS) {
            crate::system::heap::trim_heap();
        }
    }
}

pub fn park(shared: &Shared, folder: &Path) {
    // The keeper is held while the snapshot loads, and that is no traffic to learn from.
    drop(shared.keeper.lock());
    let (mut parking, mut writer) = (
        Parking::new(shared.cache.clone(), folder.into(), shared.now()),
        Writer::new(shared),
    );
    while !shared.is_stopping() {
        std::thread::sleep(PARKING_PERIOD);
        let live = shared.live();
        let rules = |name: &str| {
            let tenant = live.config.tenants.get(name)?;
            Some(Rules {
                budget_bytes: tenant.dump_budget?,
                after: tenant.dump_after,
            })
        };
        parking.tick(shared.now(), rules, &mut writer);
    }
}

/// Writes items that come from disk. It is the cache's last worker, and there is one at a time.
pub struct Writer<'s> {
    shared: &'s Shared,
    worker: Worker,
}

impl<'s> Writer<'s> {
    pub fn new(shared: &'s Shared) -> Self {
        Self {
            shared,
            worker: Worker::new(shared.cache.clone(), shared.cache.settings.workers - 1),
        }
    }
}

impl Transfer for Writer<'_> {
    fn put(
        &mut self,
        write: &mut dyn for<'p> FnMut(&mut Session<'p>) -> Result<bool, Refusal>,
    ) -> bool {
        let stuck_before = self.shared.times_stuck.load(SeqCst);
        while !self.shared.is_stopping() && self.shared.times_stuck.load(SeqCst) == stuck_before {
            let result = self
                .worker
                .batch(self.shared.now(), |session| write(session));
            self.shared.wake_background();
            if result != Err(Refusal::Wait) {
                return result == Ok(true);
            }
            self.shared.wake_cleaners.wake();
            std::thread::sleep(Duration::from_micros(100));
        }
        self.worker.place = None;
        false
    }
}
