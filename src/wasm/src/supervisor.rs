//! One tenant's instance of a program over time: starting it when needed, and standing it down when
//! it fails or is slow.
//!
//! A call that fails costs the policy its instance. LRU ranks in its place until a new instance is
//! tried, after a delay that doubles with each failure. A policy that is only slow keeps its
//! instance, and sits out until its ration allows another call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use tenure_engine::ranking::{
    Accesses, Budget, Health, Items, PartitionInfo, Policy, Ranker, Ranking, Shortage, Wants,
};
use tenure_engine::time::{Now, Timeline};

use super::runtime::rough_thread_time;
use super::sandbox::Sandbox;
use super::{Program, builtin};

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

impl Policy for Program {
    fn name(&self) -> &str {
        &self.name
    }

    fn wants(&self) -> Wants {
        self.wants
    }

    fn is_default(&self) -> bool {
        self.module.is_built_in && self.name == builtin::DEFAULT && self.params.is_empty()
    }

    fn is_lru(&self) -> bool {
        self.module.is_built_in && self.name == "lru"
    }

    fn ranker(self: Arc<Self>, tenant: &str, timeline: Arc<Mutex<Timeline>>) -> Box<dyn Ranker> {
        Box::new(Supervisor {
            program: self,
            tenant: tenant.into(),
            timeline,
            health: Health::default(),
            sandbox: None,
            stage: Stage::Instantiated,
            calls: 0,
            retry_at: Now::default(),
            retry_delay: FIRST_RETRY_DELAY,
            recover_at: Now::default(),
        })
    }
}

struct Supervisor {
    program: Arc<Program>,
    tenant: String,
    /// The tenant's, for its instances to read.
    timeline: Arc<Mutex<Timeline>>,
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
}

/// How far the instance has been set up. Each step runs the policy's code, so each is rationed.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Instantiated,
    Described,
    Configured,
}

impl Ranker for Supervisor {
    /// If the policy is out of time, that is noted in its health.
    fn is_ready(&mut self, budget: &mut Budget) -> bool {
        if budget.now < self.retry_at {
            return false;
        }
        if let Some(ration) = &mut budget.ration
            && let Some(shortage) = ration.shortage(self.program.module.is_built_in, budget.now)
        {
            self.note_shortage(shortage, budget.now);
            return false;
        }
        true
    }

    fn rank(
        &mut self,
        budget: &mut Budget,
        partition: PartitionInfo,
        items: &Items,
    ) -> Option<Ranking> {
        self.set_up(budget)?;
        let busy_before = self.health.busy;
        let ranking = self.call(budget, items.rows(), |sandbox| {
            sandbox.rank(partition, items)
        })?;
        self.health.ranking += self.health.busy - busy_before;
        self.health.items_ranked += items.rows() as u64;
        if self.health.fault.is_some() && budget.now >= self.recover_at {
            self.health.fault = None;
            tracing::info!(tenant = self.tenant, "policy is working again");
        }
        Some(ranking)
    }

    fn evicted(
        &mut self,
        budget: &mut Budget,
        partition: PartitionInfo,
        items: &Items,
        ranks: &[f64],
    ) {
        self.call(budget, items.rows(), |sandbox| {
            sandbox.evicted(partition, items, ranks)
        });
    }

    fn observe(&mut self, budget: &mut Budget, partition: PartitionInfo, accesses: &Accesses) {
        self.call(budget, accesses.rows(), |sandbox| {
            sandbox.observe(partition, accesses)
        });
    }

    /// A tenant that has shrunk gets a new instance, since linear memory cannot shrink with it.
    /// This is no fault.
    fn stop_if_oversized(&mut self, budget: &Budget) {
        if self.health.memory_bytes > OVERSIZE_FACTOR * budget.memory_bytes + BASE_BYTES {
            self.stop();
        }
    }

    fn stop(&mut self) {
        self.sandbox = None;
        self.health.is_started = false;
        self.health.memory_bytes = 0;
    }

    fn health(&self) -> &Health {
        &self.health
    }
}

impl Supervisor {
    /// Gives the policy one batch, after starting an instance if there is none.
    fn call<T>(
        &mut self,
        budget: &mut Budget,
        rows: usize,
        call: impl FnOnce(&mut Sandbox) -> Result<T>,
    ) -> Option<T> {
        self.set_up(budget)?;
        self.rationed(budget, rows, |supervisor, budget| {
            supervisor.call_sandbox(budget, call)
        })
    }

    /// `None` if the instance cannot be made ready for batches now.
    fn set_up(&mut self, budget: &mut Budget) -> Option<()> {
        while self.sandbox.is_none() || self.stage != Stage::Configured {
            self.rationed(budget, 0, Self::set_up_further)?;
        }
        Some(())
    }

    /// Makes one call of the policy's code, if it has the time for one. `None` if it has not, or if
    /// the call fails.
    fn rationed<T>(
        &mut self,
        budget: &mut Budget,
        rows: usize,
        call: impl FnOnce(&mut Self, &Budget) -> Result<T>,
    ) -> Option<T> {
        if !self.is_ready(budget) {
            return None;
        }
        let start = rough_thread_time();
        let result = call(self, budget);
        let took = rough_thread_time().saturating_sub(start);
        self.health.busy += took;
        if let Some(ration) = &mut budget.ration {
            ration.pay(took, rows, self.program.module.is_built_in, budget.now);
        }
        result.map_err(|error| self.fail(&error, budget.now)).ok()
    }

    /// Takes the instance to its next stage.
    fn set_up_further(&mut self, budget: &Budget) -> Result<()> {
        let Some(sandbox) = &mut self.sandbox else {
            let code = self.program.module.code()?;
            let mut sandbox = Sandbox::new(&code.pre, &self.tenant, budget.memory_bytes)?;
            sandbox.set_timeline(self.timeline.clone());
            self.sandbox = Some(sandbox);
            self.health.is_started = true;
            self.calls = 0;
            self.stage = Stage::Instantiated;
            return Ok(());
        };
        if self.stage == Stage::Instantiated {
            sandbox.describe()?;
            self.stage = Stage::Described;
        } else {
            sandbox.configure(&self.program.params)?;
            self.stage = Stage::Configured;
        }
        Ok(())
    }

    fn call_sandbox<T>(
        &mut self,
        budget: &Budget,
        call: impl FnOnce(&mut Sandbox) -> Result<T>,
    ) -> Result<T> {
        let sandbox = self.sandbox.as_mut().expect("it has just been set up");
        let limit = sandbox.allow(budget.memory_bytes);
        let result = call(sandbox)?;
        self.calls += 1;
        // The sandbox limits only growth. This also counts the initial pages that have been
        // touched, and does so more often while the instance is new.
        if self.calls.is_power_of_two() || self.calls.is_multiple_of(CALLS_PER_MEMORY_CHECK) {
            self.health.memory_bytes = sandbox.resident_bytes();
            if self.health.memory_bytes > limit + BASE_BYTES {
                bail!("it went over its memory limit of {} KiB", limit >> 10);
            }
        }
        self.stop_if_oversized(budget);
        Ok(result)
    }

    fn note_shortage(&mut self, shortage: Shortage, now: Now) {
        self.recover_at = now.after(SLOW_NOTICE);
        if self.health.fault.is_none() {
            self.health.fault = Some(shortage.reason());
            self.health.faults += 1;
            tracing::warn!(
                tenant = self.tenant,
                "policy is too slow; LRU does part of its work"
            );
        }
    }

    /// Drops the instance, and leaves the ranking to LRU until it is time to try again.
    fn fail(&mut self, error: &anyhow::Error, now: Now) {
        self.stop();
        if now > self.retry_at.after(LONGEST_RETRY_DELAY) {
            self.retry_delay = FIRST_RETRY_DELAY;
        }
        let reason = format!("{error:#}");
        let retry_seconds = self.retry_delay.as_secs();
        tracing::warn!(
            tenant = self.tenant,
            reason,
            retry_seconds,
            "policy failed; LRU stands in"
        );
        self.retry_at = now.after(self.retry_delay);
        self.recover_at = self.retry_at.after(self.retry_delay.min(SLOW_NOTICE));
        self.retry_delay = (self.retry_delay * 2).min(LONGEST_RETRY_DELAY);
        self.health.faults += 1;
        self.health.last_fault = Some(reason.clone());
        self.health.fault = Some(reason);
    }
}
