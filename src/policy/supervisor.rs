//! A tenant's policy over time: starting it when needed, standing it down when it fails or is slow,
//! and swapping it for another.
//!
//! A call that fails costs the policy its instance. LRU ranks in its place until a new instance is
//! tried, after a delay that doubles with each failure. A policy that is only slow keeps its
//! instance, and sits out until its ration allows another call.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::{Mutex, MutexGuard};

use super::ration::{Ration, Shortage, TimePool};
use super::runtime::thread_time;
use super::sandbox::{Sandbox, Verdicts};
use super::{Labels, Program, wit};
use crate::time::{Now, Timeline};

/// The delay before a failed policy is tried again. It goes back to the first once the policy has
/// gone without a failure for as long as the longest.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(300);
/// How long `status` goes on reporting that a policy was too slow.
const SLOW_NOTICE: Duration = Duration::from_secs(5);
/// Counting resident pages takes a system call, so it is not done after every call.
const CALLS_PER_MEMORY_CHECK: u64 = 32;
/// Resident memory that is not held against a policy: the instance, its stack and its static data.
const BASE_BYTES: u64 = 128 << 10;
/// An instance is replaced once it holds this many times what its tenant would now allow it.
const OVERSIZE_FACTOR: u64 = 2;
/// An item's header has four bits for the generation.
const GENERATION_MASK: u8 = 0b1111;

/// What `status` shows. It has its own lock, so that reading it never waits for a call.
#[derive(Clone)]
pub struct Health {
    pub program: Arc<Program>,
    /// Why LRU is standing in, if it is.
    pub fault: Option<String>,
    /// Why it last failed, even if it has recovered.
    pub last_fault: Option<String>,
    pub faults: u64,
    pub items_ranked: u64,
    /// The time spent in its calls.
    pub busy: Duration,
    /// The part of that in which it ranked items. The rest is starting, and learning from samples.
    pub ranking: Duration,
    /// Resident, as last measured.
    pub memory_bytes: u64,
}

/// Every write reads `generation`, and prefetches the start of this for it, so that field must come
/// first. The size of this struct is part of what a tenant costs.
#[repr(C)]
pub struct Supervisor {
    /// Counts swaps. An item's state word holds only for the generation that wrote it. Written
    /// under the lock of `running`, so it stands still during a turn.
    generation: AtomicU8,
    tenant: String,
    /// Held for a whole turn. Take it before `health`.
    running: Mutex<Running>,
    /// A copy of that in `running`, made after each turn and each swap.
    health: Mutex<Health>,
    /// Whether `running` has an instance. Written with `health`, and only a hint to its readers.
    started: AtomicBool,
    /// The tenant's, for its instances to read.
    timeline: Arc<Mutex<Timeline>>,
}

struct Running {
    health: Health,
    sandbox: Option<Sandbox>,
    /// Means nothing while there is no sandbox.
    stage: Stage,
    /// The batches that the present instance has been given.
    calls: u64,
    /// No call is made before this.
    retry_at: Now,
    /// What the next failure will cost.
    retry_delay: Duration,
    /// A fault is forgotten at the first good ranking after this.
    recover_at: Now,
    /// `None` in a simulation, whose results must not depend on the machine's speed.
    ration: Option<Ration>,
}

/// How far the instance has been set up. Each step runs the policy's code, so each is rationed.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Instantiated,
    Described,
    Configured,
}

impl Running {
    fn new(program: Arc<Program>, ration: Option<Ration>) -> Self {
        Self {
            health: Health {
                program,
                fault: None,
                last_fault: None,
                faults: 0,
                items_ranked: 0,
                busy: Duration::ZERO,
                ranking: Duration::ZERO,
                memory_bytes: 0,
            },
            sandbox: None,
            stage: Stage::Instantiated,
            calls: 0,
            retry_at: Now::default(),
            retry_delay: FIRST_RETRY_DELAY,
            recover_at: Now::default(),
            ration,
        }
    }

    fn is_set_up(&self) -> bool {
        self.sandbox.is_some() && self.stage == Stage::Configured
    }

    fn is_built_in(&self) -> bool {
        self.health.program.module.is_built_in
    }
}

impl Supervisor {
    pub fn new(
        tenant: &str,
        program: Arc<Program>,
        pool: Option<Arc<TimePool>>,
        timeline: Arc<Mutex<Timeline>>,
    ) -> Self {
        let running = Running::new(program, pool.map(Ration::new));
        Self {
            tenant: tenant.into(),
            health: Mutex::new(running.health.clone()),
            running: Mutex::new(running),
            generation: AtomicU8::new(0),
            started: AtomicBool::new(false),
            timeline,
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    #[inline]
    pub fn generation(&self) -> u8 {
        self.generation.load(Relaxed) & GENERATION_MASK
    }

    /// Whether there is an instance. A tenant gets one only when it is needed, so that small
    /// tenants stay small.
    pub fn is_started(&self) -> bool {
        self.started.load(Relaxed)
    }

    /// Changes the policy between two turns. The tenant keeps its ration.
    pub fn swap(&self, program: Arc<Program>) {
        let mut running = self.running.lock();
        *running = Running::new(program, running.ration.take());
        self.generation.fetch_add(1, Relaxed);
        self.started.store(false, Relaxed);
        *self.health.lock() = running.health.clone();
    }

    /// Takes the policy for a run of calls. It may use `memory_bytes`.
    pub fn turn(&self, now: Now, memory_bytes: u64) -> Turn<'_> {
        Turn {
            supervisor: self,
            running: self.running.lock(),
            now,
            memory_bytes,
        }
    }
}

/// The sole use of a tenant's policy, for a run of calls.
pub struct Turn<'s> {
    supervisor: &'s Supervisor,
    running: MutexGuard<'s, Running>,
    now: Now,
    /// What the policy may use, going by its tenant's present size.
    memory_bytes: u64,
}

impl Turn<'_> {
    pub fn program(&self) -> &Program {
        &self.running.health.program
    }

    pub fn generation(&self) -> u8 {
        self.supervisor.generation()
    }

    pub fn resident_bytes(&self) -> u64 {
        self.running.health.memory_bytes
    }

    /// `None` means that LRU must stand in.
    pub fn rank(
        &mut self,
        partition: wit::Partition,
        items: &wit::Items,
        labels: &Labels,
    ) -> Option<Verdicts> {
        let rows = items.key_hash.len();
        self.set_up()?;
        let busy_before = self.running.health.busy;
        let ranking = self.call(rows, |sandbox| {
            sandbox.with_labels(labels).rank(partition, items)
        })?;
        let running = &mut *self.running;
        running.health.ranking += running.health.busy - busy_before;
        running.health.items_ranked += rows as u64;
        if running.health.fault.is_some() && self.now >= running.recover_at {
            running.health.fault = None;
            tracing::info!(tenant = self.supervisor.tenant, "policy is working again");
        }
        Some(ranking)
    }

    pub fn evicted(
        &mut self,
        partition: wit::Partition,
        items: &wit::Items,
        labels: &Labels,
        ranks: &[f64],
    ) {
        self.call(ranks.len(), |sandbox| {
            sandbox.with_labels(labels).evicted(partition, items, ranks)
        });
    }

    pub fn observe(
        &mut self,
        partition: wit::Partition,
        accesses: &wit::Accesses,
        labels: &Labels,
    ) {
        self.call(accesses.key_hash.len(), |sandbox| {
            sandbox.with_labels(labels).observe(partition, accesses)
        });
    }

    /// Whether a call would reach the policy. If it is out of time, that is noted in its health.
    pub fn is_ready(&mut self) -> bool {
        let running = &mut *self.running;
        if self.now < running.retry_at {
            return false;
        }
        let is_built_in = running.is_built_in();
        if let Some(ration) = &mut running.ration
            && let Some(shortage) = ration.shortage(is_built_in, self.now)
        {
            self.note_shortage(shortage);
            return false;
        }
        true
    }

    /// Gives the policy one batch, after starting an instance if there is none.
    fn call<T>(&mut self, rows: usize, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Option<T> {
        self.set_up()?;
        self.rationed(rows, |turn| turn.call_sandbox(call))
    }

    /// `None` if the instance cannot be made ready for batches now.
    fn set_up(&mut self) -> Option<()> {
        while !self.running.is_set_up() {
            self.rationed(0, Self::set_up_further)?;
        }
        Some(())
    }

    /// Makes one call of the policy's code, if it has the time for one. `None` if it has not, or if
    /// the call fails.
    fn rationed<T>(&mut self, rows: usize, call: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        if !self.is_ready() {
            return None;
        }
        // The wall clock is cheaper to read, but counts the time that the thread was descheduled.
        // That will do for `Health::busy`. A ration is charged only processor time.
        let processor_start = self.running.ration.is_some().then(thread_time);
        let wall_start = Instant::now();
        let result = call(self);
        let took = match processor_start {
            Some(start) => thread_time() - start,
            None => wall_start.elapsed(),
        };
        self.pay(took, rows);
        match result {
            Ok(answer) => Some(answer),
            Err(error) => {
                self.fail(&error);
                None
            }
        }
    }

    #[inline]
    fn pay(&mut self, took: Duration, rows: usize) {
        let running = &mut *self.running;
        running.health.busy += took;
        let is_built_in = running.is_built_in();
        if let Some(ration) = &mut running.ration {
            ration.pay(took, rows, is_built_in, self.now);
        }
    }

    /// Takes the instance to its next stage.
    fn set_up_further(&mut self) -> Result<()> {
        let running = &mut *self.running;
        let program = &running.health.program;
        let Some(sandbox) = &mut running.sandbox else {
            let tenant = &self.supervisor.tenant;
            let mut sandbox = Sandbox::new(&program.module.code()?.pre, tenant, self.memory_bytes)?;
            sandbox.set_timeline(self.supervisor.timeline.clone());
            running.sandbox = Some(sandbox);
            running.calls = 0;
            running.stage = Stage::Instantiated;
            return Ok(());
        };
        if running.stage == Stage::Instantiated {
            sandbox.describe()?;
            running.stage = Stage::Described;
        } else {
            sandbox.configure(&program.params)?;
            running.stage = Stage::Configured;
        }
        Ok(())
    }

    fn call_sandbox<T>(&mut self, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Result<T> {
        let running = &mut *self.running;
        let sandbox = running.sandbox.as_mut().expect("it has just been set up");
        let limit = sandbox.allow(self.memory_bytes);
        let result = call(sandbox)?;
        running.calls += 1;
        // The sandbox limits only growth. This also counts the initial pages that have been
        // touched, and does so more often while the instance is new.
        if running.calls.is_power_of_two() || running.calls.is_multiple_of(CALLS_PER_MEMORY_CHECK) {
            running.health.memory_bytes = sandbox.resident_bytes();
            if running.health.memory_bytes > limit + BASE_BYTES {
                bail!("it went over its memory limit of {} KiB", limit >> 10);
            }
        }
        self.shed_if_oversized();
        Ok(result)
    }

    /// A tenant that has shrunk gets a new instance, since linear memory cannot shrink with it.
    /// This is no fault.
    pub fn shed_if_oversized(&mut self) {
        if self.running.health.memory_bytes > OVERSIZE_FACTOR * self.memory_bytes + BASE_BYTES {
            self.stop();
        }
    }

    /// Drops the instance. The next call starts another.
    pub fn stop(&mut self) {
        self.running.sandbox = None;
        self.running.health.memory_bytes = 0;
    }

    fn note_shortage(&mut self, shortage: Shortage) {
        let running = &mut *self.running;
        running.recover_at = self.now.after(SLOW_NOTICE);
        if running.health.fault.is_none() {
            running.health.fault = Some(shortage.reason());
            running.health.faults += 1;
            tracing::warn!(
                tenant = self.supervisor.tenant,
                "policy is too slow; LRU does part of its work"
            );
        }
    }

    /// Drops the instance, and leaves the ranking to LRU until it is time to try again.
    fn fail(&mut self, error: &anyhow::Error) {
        self.stop();
        let running = &mut *self.running;
        if self.now > running.retry_at.after(LONGEST_RETRY_DELAY) {
            running.retry_delay = FIRST_RETRY_DELAY;
        }
        let reason = format!("{error:#}");
        let retry_seconds = running.retry_delay.as_secs();
        tracing::warn!(
            tenant = self.supervisor.tenant,
            reason,
            retry_seconds,
            "policy failed; LRU stands in"
        );
        running.retry_at = self.now.after(running.retry_delay);
        running.recover_at = running.retry_at.after(running.retry_delay.min(SLOW_NOTICE));
        running.retry_delay = (running.retry_delay * 2).min(LONGEST_RETRY_DELAY);
        running.health.faults += 1;
        running.health.last_fault = Some(reason.clone());
        running.health.fault = Some(reason);
    }
}

/// Publishes what the turn has changed, for those who must not wait for `running`.
impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let supervisor = self.supervisor;
        let is_started = self.running.sandbox.is_some();
        supervisor.started.store(is_started, Relaxed);
        supervisor.health.lock().clone_from(&self.running.health);
    }
}
