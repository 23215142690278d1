//! A tenant's policy over time: starting it when needed, standing it down when it fails or is slow, and swapping it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use parking_lot::{Mutex, MutexGuard};

use super::runtime::thread_time;
use super::sandbox::Sandbox;
use super::{Program, wit};
use crate::time::Now;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(300);
/// A policy earns this share of the wall clock, and a little for each call and item. The built-in ones need only that.
const TIME_SHARE: f64 = 0.1;
const SECONDS_PER_CALL: f64 = 10e-6;
const SECONDS_PER_ITEM: f64 = 150e-9;
const BURST_SECONDS: f64 = 0.25;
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
    /// Off in a simulation, whose results must not depend on the machine's speed.
    ration_time: bool,
    running: Mutex<Running>,
    health: Mutex<Health>,
    started: AtomicBool,
}

struct Running {
    health: Health,
    sandbox: Option<Sandbox>,
    calls: u64,
    retry_at: Now,
    retry_delay: Duration,
    /// A fault is forgotten at the first good ranking after this.
    recover_at: Now,
    credit_seconds: f64,
    credited_at: Now,
}

impl Running {
    fn new(program: Arc<Program>) -> Self {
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
            calls: 0,
            retry_at: Now::default(),
            retry_delay: FIRST_RETRY,
            recover_at: Now::default(),
            credit_seconds: BURST_SECONDS,
            credited_at: Now::default(),
        }
    }
}

impl Supervisor {
    pub fn new(tenant: &str, program: Arc<Program>, ration_time: bool) -> Self {
        let running = Running::new(program);
        Self {
            tenant: tenant.into(),
            ration_time,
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
        // Time already used stays used, or reloading would buy more.
        let (credit_seconds, credited_at) = (running.credit_seconds, running.credited_at);
        *running = Running { credit_seconds, credited_at, ..Running::new(program) };
        self.generation.fetch_add(1, Relaxed);
        self.started.store(false, Relaxed);
        *self.health.lock() = running.health.clone();
    }

    /// Takes the policy for a run of calls. It may use `memory_bytes`.
    pub fn turn(&self, now: Now, memory_bytes: u64) -> Turn<'_> {
        Turn { supervisor: self, running: self.running.lock(), now, memory_bytes }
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
        let ranking = self.call(items.key_hash.len(), |sandbox| sandbox.rank(partition, items))?;
        let running = &mut *self.running;
        running.health.items_ranked += items.key_hash.len() as u64;
        if self.now >= running.recover_at && running.health.fault.take().is_some() {
            tracing::info!(tenant = self.supervisor.tenant, "policy is working again");
        }
        Some(ranking)
    }

    pub fn evicted(&mut self, partition: wit::Partition, items: &wit::Items, ranks: &[f64]) {
        self.call(ranks.len(), |sandbox| sandbox.evicted(partition, items, ranks));
    }

    pub fn observe(&mut self, partition: wit::Partition, accesses: &wit::Accesses) {
        self.call(accesses.key_hash.len(), |sandbox| sandbox.observe(partition, accesses));
    }

    /// Whether a call would reach the policy.
    pub fn is_ready(&mut self) -> bool {
        let running = &mut *self.running;
        let earned = self.now.since(running.credited_at).as_secs_f64() * TIME_SHARE;
        running.credit_seconds = (running.credit_seconds + earned).min(BURST_SECONDS);
        running.credited_at = running.credited_at.max(self.now);
        self.now >= running.retry_at
    }

    fn call<T>(&mut self, rows: usize, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Option<T> {
        if !self.is_ready() {
            return None;
        }
        // The wall clock is cheaper to read but counts time spent descheduled, so it never gets to convict.
        let (exact_start, start) = (self.supervisor.ration_time.then(thread_time), Instant::now());
        let result = self.call_sandbox(call);
        let took = exact_start.map_or_else(|| start.elapsed(), |start| thread_time() - start);
        self.running.health.busy += took;
        if self.supervisor.ration_time {
            self.spend(took.as_secs_f64() - SECONDS_PER_CALL - rows as f64 * SECONDS_PER_ITEM);
        }
        result.map_err(|error| self.fail(&error)).ok()
    }

    fn call_sandbox<T>(&mut self, call: impl FnOnce(&mut Sandbox) -> Result<T>) -> Result<T> {
        let running = &mut *self.running;
        let sandbox = match &mut running.sandbox {
            Some(sandbox) => sandbox,
            vacant => {
                running.calls = 0;
                vacant.insert(running.health.program.start(&self.supervisor.tenant, self.memory_bytes)?)
            }
        };
        let limit = sandbox.allow(self.memory_bytes);
        let result = call(sandbox)?;
        running.calls += 1;
        if running.calls.is_power_of_two() || running.calls.is_multiple_of(CALLS_PER_MEMORY_CHECK) {
            running.health.memory_bytes = sandbox.resident_bytes();
            if running.health.memory_bytes > limit + BASE_BYTES {
                return Err(anyhow!("it went over its memory limit of {} KiB", limit >> 10));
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

    fn spend(&mut self, seconds: f64) {
        let running = &mut *self.running;
        running.credit_seconds -= seconds;
        if running.credit_seconds < 0.0 {
            running.retry_at = self.now.after(Duration::from_secs_f64(-running.credit_seconds / TIME_SHARE));
            running.recover_at = running.retry_at.after(SLOW_NOTICE);
            let reason = format!("it is too slow: it needs more than its {}% of the time", TIME_SHARE * 100.0);
            if running.health.fault.replace(reason).is_none() {
                running.health.faults += 1;
                tracing::warn!(tenant = self.supervisor.tenant, "policy is too slow; LRU does part of its work");
            }
        }
    }

    fn fail(&mut self, error: &anyhow::Error) {
        self.stop();
        let running = &mut *self.running;
        if self.now > running.retry_at.after(LAST_RETRY) {
            running.retry_delay = FIRST_RETRY;
        }
        let (reason, retry_seconds) = (format!("{error:#}"), running.retry_delay.as_secs());
        tracing::warn!(tenant = self.supervisor.tenant, reason, retry_seconds, "policy failed; LRU stands in");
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
        self.supervisor.started.store(self.running.sandbox.is_some(), Relaxed);
        self.supervisor.health.lock().clone_from(&self.running.health);
    }
}
