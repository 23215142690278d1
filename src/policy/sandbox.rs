//! One instance of a policy, held to its limits. After any error the instance must be dropped.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use wasmtime::{ResourceLimiter, Store, UpdateDeadline};

use super::bindings::{Policy, PolicyImports, PolicyPre};
use super::runtime::{Runtime, thread_time};
use super::{Params, wit};
use crate::system::guest_memory::{self, GuestMemory};

pub const MAX_BATCH: usize = 1024;
/// Processor time for one call. It is stopped at the first tick after that.
const CALL_TIME: Duration = Duration::from_millis(50);
/// Stack and static data. Only the pages that are touched count against the policy.
const MAX_INITIAL_MEMORY_BYTES: usize = 8 << 20;
const MAX_TABLE_ELEMENTS: usize = 16_384;
const MAX_REPLY_BYTES: usize = 256 << 10;
const LOG_LINES_PER_PERIOD: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(10);
/// What wasmtime keeps for an instance, outside its linear memory.
const INSTANCE_BYTES: u64 = 12 << 10;

/// A call took too long. Unlike its other faults, this one depends on the machine too.
#[derive(Debug)]
pub struct Overtime;

impl fmt::Display for Overtime {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "it ran past the time limit of {} ms",
            CALL_TIME.as_millis()
        )
    }
}

impl std::error::Error for Overtime {}

/// The host's side of an instance.
pub struct Guest {
    tenant: String,
    started: bool,
    initial_bytes: usize,
    grown_bytes: usize,
    allowed_bytes: u64,
    table_elements: usize,
    /// The thread's processor time as the present call began.
    call_began: Duration,
    log_period: Instant,
    log_lines: u32,
    last_error: Option<String>,
}

/// Cuts a policy's text and blanks control characters, so that it stays one harmless line wherever it is shown.
pub fn shorten(text: &str, chars: usize) -> String {
    text.chars()
        .take(chars)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

impl wit::Host for Guest {}

impl PolicyImports for Guest {
    fn log(&mut self, level: wit::Level, message: String) {
        let (tenant, text) = (self.tenant.as_str(), shorten(&message, 300));
        if self.log_period.elapsed() > LOG_PERIOD {
            (self.log_period, self.log_lines) = (Instant::now(), 0);
        }
        if self.log_lines < LOG_LINES_PER_PERIOD {
            self.log_lines += 1;
            match level {
                wit::Level::Debug => tracing::debug!(tenant, text, "policy says"),
                wit::Level::Info => tracing::info!(tenant, text, "policy says"),
                wit::Level::Warn | wit::Level::Error => tracing::warn!(tenant, text, "policy says"),
            }
        }
        if level == wit::Level::Error {
            self.last_error = Some(text);
        }
    }
}

impl ResourceLimiter for Guest {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if !self.started && current == 0 {
            self.initial_bytes = self.initial_bytes.saturating_add(desired);
            if self.initial_bytes > MAX_INITIAL_MEMORY_BYTES {
                wasmtime::bail!(
                    "it starts with more than {} MiB of memory",
                    MAX_INITIAL_MEMORY_BYTES >> 20
                );
            }
        } else {
            self.grown_bytes = self.grown_bytes.saturating_add(desired - current);
            if self.grown_bytes as u64 > self.allowed_bytes {
                wasmtime::bail!(
                    "it went over its memory limit of {} KiB",
                    self.allowed_bytes >> 10
                );
            }
        }
        Ok(true)
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.table_elements = self.table_elements.saturating_add(desired - current);
        if self.table_elements > MAX_TABLE_ELEMENTS {
            wasmtime::bail!("its tables went over the limit of {MAX_TABLE_ELEMENTS} elements");
        }
        Ok(true)
    }

    fn instances(&self) -> usize {
        16
    }

    fn tables(&self) -> usize {
        8
    }

    fn memories(&self) -> usize {
        1
    }
}

pub struct Sandbox {
    store: Store<Guest>,
    policy: Policy,
    memories: Vec<GuestMemory>,
    runtime: &'static Runtime,
}

fn limited<T>(
    store: &mut Store<Guest>,
    runtime: &Runtime,
    name: &str,
    call: impl FnOnce(&mut Store<Guest>) -> wasmtime::Result<T>,
) -> Result<T> {
    store.set_epoch_deadline(1);
    store.data_mut().call_began = thread_time();
    store.data_mut().last_error = None;
    let _running = runtime.begin_call();
    call(store).map_err(|error| {
        let cause = shorten(&error.root_cause().to_string(), 300);
        if error.is::<Overtime>() {
            anyhow::Error::new(Overtime).context(format!("{name} failed"))
        } else if error.is::<wasmtime::Trap>() {
            anyhow!(
                "{name} trapped: {}",
                store.data_mut().last_error.take().unwrap_or(cause)
            )
        } else if cause.contains("fuel allocated for hostcalls") {
            // wasmtime's type for this error is private.
            anyhow!(
                "{name} failed: it sent more than the limit of {} KiB at once",
                MAX_REPLY_BYTES >> 10
            )
        } else {
            anyhow!("{name} failed: {cause}")
        }
    })
}

impl Sandbox {
    pub fn new(pre: &PolicyPre<Guest>, tenant: &str, allowed_bytes: u64) -> Result<Self> {
        let runtime = Runtime::get()?;
        let guest = Guest {
            tenant: tenant.into(),
            started: false,
            initial_bytes: 0,
            grown_bytes: 0,
            allowed_bytes,
            table_elements: 0,
            call_began: Duration::ZERO,
            log_period: Instant::now(),
            log_lines: 0,
            last_error: None,
        };
        let mut store = Store::new(&runtime.engine, guest);
        store.limiter(|guest| guest);
        store.set_hostcall_fuel(MAX_REPLY_BYTES);
        store.set_max_component_handles(256);
        store.epoch_deadline_callback(|store| {
            if thread_time() - store.data().call_began > CALL_TIME {
                return Err(wasmtime::Error::new(Overtime));
            }
            Ok(UpdateDeadline::Continue(1))
        });
        let (policy, memories) =
            guest_memory::track(|| limited(&mut store, runtime, "start", |s| pre.instantiate(s)));
        store.data_mut().started = true;
        Ok(Self {
            policy: policy?,
            store,
            memories,
            runtime,
        })
    }

    fn call<T>(
        &mut self,
        name: &str,
        call: impl FnOnce(&Policy, &mut Store<Guest>) -> wasmtime::Result<T>,
    ) -> Result<T> {
        limited(&mut self.store, self.runtime, name, |store| {
            call(&self.policy, store)
        })
    }

    pub fn describe(&mut self) -> Result<wit::Description> {
        self.call("describe", |policy, store| policy.call_describe(store))
    }

    pub fn configure(&mut self, params: &Params) -> Result<()> {
        let setting = |(name, value): (&String, &String)| wit::Setting {
            name: name.clone(),
            value: value.clone(),
        };
        let settings: Vec<_> = params.iter().map(setting).collect();
        let answer = self.call("configure", |policy, store| {
            policy.call_configure(store, &settings)
        })?;
        answer.map_err(|reason| {
            anyhow!(
                "the policy refused its parameters: {}",
                shorten(&reason, 300)
            )
        })
    }

    pub fn rank(&mut self, partition: wit::Partition, items: &wit::Items) -> Result<wit::Ranking> {
        let ranking = self.call("rank", |policy, store| {
            policy.call_rank(store, partition, items)
        })?;
        let (rows, ranks, states) = (
            items.key_hash.len(),
            ranking.ranks.len(),
            ranking.states.len(),
        );
        ensure!(
            ranks == rows,
            "rank returned {ranks} ranks for {rows} items"
        );
        ensure!(
            states == rows || states == 0,
            "rank returned {states} state words for {rows} items"
        );
        ensure!(
            !ranking
                .ranks
                .iter()
                .fold(false, |any, rank| any | rank.is_nan()),
            "rank returned NaN"
        );
        Ok(ranking)
    }

    pub fn evicted(
        &mut self,
        partition: wit::Partition,
        items: &wit::Items,
        ranks: &[f64],
    ) -> Result<()> {
        self.call("evicted", |policy, store| {
            policy.call_evicted(store, partition, items, ranks)
        })
    }

    pub fn observe(&mut self, partition: wit::Partition, accesses: &wit::Accesses) -> Result<()> {
        self.call("observe", |policy, store| {
            policy.call_observe(store, partition, accesses)
        })
    }

    /// Raises the memory limit. It never falls, since linear memory cannot shrink.
    pub fn allow(&mut self, bytes: u64) -> u64 {
        let allowed = &mut self.store.data_mut().allowed_bytes;
        *allowed = bytes.max(*allowed);
        *allowed
    }

    pub fn resident_bytes(&self) -> u64 {
        let linear: usize = self.memories.iter().map(GuestMemory::resident_bytes).sum();
        INSTANCE_BYTES + (linear + self.store.data().table_elements * 8) as u64
    }
}
