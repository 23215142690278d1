//! A tenant's policy over time: starting it when needed, standing it down when it fails or is slow, and swapping it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use parking_lot::{Mutex, MutexGuard};

use super::ration::{Ration, Shortage, TimePool};
use super::runtime::thread_time;
use super::sandbox::Sandbox;
use super::{Program, wit};
use crate::time::Now;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(300);
/// How long `status` goes on reporting that a policy was too slow.
const SLOW_NOTICE: Duration = Duration::from_secs(5);
const CALLS_PER_MEMORY_CHECK: u64 = 32;
/// Resident memory that is not held against a policy: the instance, its stack and its static data.
const BASE_BYTES: u64 = 128 << 10;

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
    pub busy: Duration,
    pub memory_bytes: u64,
}

/// Every write reads `generation`, and prefetches the start of this for it.
#[repr(C)]
pub struct Supervisor {
    /// Counts swaps. An item's state word holds only for the generation that wrote it.
    generation: AtomicU8,
    tenant: String,
    running: Mutex<Running>,
    health: Mutex<Health>,
    started: AtomicBool,
}

struct Running {
    health: Health,
    sandbox: Option<Sandbox>,
    stage: Stage,
    calls: u64,
    retry_at: Now,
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
                memory_bytes: 0,
            },
            sandbox: None,
            stage: Stage::Instantiated,
            calls: 0,
            retry_at: Now::default(),
            retry_delay: FIRST_RETRY,
            recover_at: Now::default(),
            ration,
        }
    }
}

impl Supervisor {
    pub fn new(tenant: &str, program: Arc<Program>, pool: Option<Arc<TimePool>>) -> Self {
        let running = Running::new(program, pool.map(Ration::new));
        Self {
            tenant: tenant.into(),
            health: Mutex::new(running.health.clone()),
            running: Mutex::new(running),
            generation: AtomicU8::new(0),
            started: AtomicBool::new(false),
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    #[inline]
    pub fn generation(&self) -> u8 {
        self.generation.load(Relaxed) & 15
    }

    /// Whether there is an instance. A tenant gets one only when it is needed, so that small tenants stay small.
    pub fn is_started(&self) -> bool {
        self.started.load(Relaxed)
    }

    /// Changes the policy between two calls.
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

pub struct Turn<'s> {
    supervisor: &'s Supervisor,
    running: MutexGuard<'s, Running>,
    now: Now,
    memory_bytes: u64,
}

impl Turn<'_> {
    pub fn wants(&self, input: wit::Inputs) -> bool {
        self.running.health.program.wants(input)
    }

    pub fn generation(&self) -> u8 {
        self.supervisor.generation()
    }

    pub fn resident_bytes(&self) -> u64 {
        self.running.health.memory_bytes
    }

    /// `None` means that LRU must stand in.
    pub fn rank(&mut self, partition: wit::Partition, items: &wit::Items) -> Option<wit::Ranking> {
        let ranking = self.call(items.key_hash.len(), |sandbox| {
            sandbox.rank(partition, items)
        })?;
        let running = &mut *self.running;
        running.health.items_ranked += items.key_hash.len() as u64;
        if self.now >= running.recover_at && running.health.fault.take().is_some() {
            tracing::info!(tenant = self.supervisor.tenant, "policy is working again");
        }
        Some(ranking)
    }

    pub fn evicted(&mut self, partition: wit::Partition, items: &wit::Items, ranks: &[f64]) {
        self.call(ranks.len(), |sandbox| {
            sandbox.evicted(partition, items, ranks)
        });
    }

    pub fn observe(&mut self, partition: wit::Partition, accesses: &wit::Accesses) {
        self.call(accesses.key_hash.len(), |sandbox| {
            sandbox.observe(partition, accesses)
        });
    }

    /// Whether a call would reach the policy.
    pub fn is_ready(&mut self) -> bool {
        let running = &mut *self.running;
        if self.now < running.retry_at {
            return false;
        }
        let is_built_in = running.health.program.module.is_built_in;
        let shortage = running
            .ration
            .as_mut()
            .and_then(|ration| ration.shortage(is_built_in, self.now));
        if let Some(shortage) = shortage {
            self.report(shortage);
        }
        shortage.is_none()
    }

    fn call<T>(&mut self, rows: usize, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Option<T> {
        while self.running.sandbox.is_none() || self.running.stage != Stage::Configured {
            self.rationed(0, Self::set_up_further)?;
        }
        self.rationed(rows, |turn| turn.call_sandbox(call))
    }

    /// Makes one call of the policy's code, if it has the time for one.
    fn rationed<T>(&mut self, rows: usize, call: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        if !self.is_ready() {
            return None;
        }
        // The wall clock is cheaper to read but counts time spent descheduled, so it never gets to convict.
        let exact_start = self.running.ration.is_some().then(thread_time);
        let start = Instant::now();
        let result = call(self);
        let took = exact_start.map_or_else(|| start.elapsed(), |start| thread_time() - start);
        let running = &mut *self.running;
        running.health.busy += took;
        if let Some(ration) = &mut running.ration {
            ration.pay(
                took,
                rows,
                running.health.program.module.is_built_in,
                self.now,
            );
        }
        result.map_err(|error| self.fail(&error)).ok()
    }

    fn set_up_further(&mut self) -> Result<()> {
        let running = &mut *self.running;
        let program = &running.health.program;
        running.stage = match (&mut running.sandbox, running.stage) {
            (None, _) => {
                running.sandbox = Some(Sandbox::new(
                    &program.module.pre,
                    &self.supervisor.tenant,
                    self.memory_bytes,
                )?);
                running.calls = 0;
                Stage::Instantiated
            }
            (Some(sandbox), Stage::Instantiated) => sandbox.describe().map(|_| Stage::Described)?,
            (Some(sandbox), _) => sandbox
                .configure(&program.params)
                .map(|()| Stage::Configured)?,
        };
        Ok(())
    }

    fn call_sandbox<T>(&mut self, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Result<T> {
        let running = &mut *self.running;
        let sandbox = running.sandbox.as_mut().expect("it has just been set up");
        let limit = sandbox.allow(self.memory_bytes);
        let result = call(sandbox)?;
        running.calls += 1;
        if running.calls.is_power_of_two() || running.calls.is_multiple_of(CALLS_PER_MEMORY_CHECK) {
            running.health.memory_bytes = sandbox.resident_bytes();
            if running.health.memory_bytes > limit + BASE_BYTES {
                return Err(anyhow!(
                    "it went over its memory limit of {} KiB",
                    limit >> 10
                ));
            }
        }
        self.shed_if_oversized();
        Ok(result)
    }

    /// A tenant that has shrunk gets a new instance, since linear memory cannot shrink with it. This is no fault.
    pub fn shed_if_oversized(&mut self) {
        if self.running.health.memory_bytes > 2 * self.memory_bytes + BASE_BYTES {
            self.stop();
        }
    }

    pub fn stop(&mut self) {
        self.running.sandbox = None;
        self.running.health.memory_bytes = 0;
    }

    fn report(&mut self, shortage: Shortage) {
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

    fn fail(&mut self, error: &anyhow::Error) {
        self.stop();
        let running = &mut *self.running;
        if self.now > running.retry_at.after(LAST_RETRY) {
            running.retry_delay = FIRST_RETRY;
        }
        let (reason, retry_seconds) = (format!("{error:#}"), running.retry_delay.as_secs());
        tracing::warn!(
            tenant = self.supervisor.tenant,
            reason,
            retry_seconds,
            "policy failed; LRU stands in"
        );
        running.retry_at = self.now.after(running.retry_delay);
        running.recover_at = running.retry_at.after(running.retry_delay.min(SLOW_NOTICE));
        running.retry_delay = (running.retry_delay * 2).min(LAST_RETRY);
        running.health.faults += 1;
        running.health.last_fault = Some(reason.clone());
        running.health.fault = Some(reason);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.supervisor
            .started
            .store(self.running.sandbox.is_some(), Relaxed);
        self.supervisor
            .health
            .lock()
            .clone_from(&self.running.health);
    }
}
