//! The host's side of one instance: what it may allocate, and the functions that it may call.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tenure_engine::ranking::{FlashInfo, Labels};
use tenure_engine::time::Timeline;
use wasmtime::ResourceLimiter;

use super::bindings::PolicyImports;
use super::bindings::tenure::policy::batch::{self, Extras, FlashTier, Moment};
use super::runtime::rough_thread_time;
use super::text::{MESSAGE_CHARS, shorten};
use super::wants::Asked;
use super::wit;

/// Stack and static data. Only the pages that are touched count against the policy.
const MAX_INITIAL_MEMORY_BYTES: usize = 8 << 20;
/// In all its tables together.
const MAX_TABLE_ELEMENTS: usize = 16_384;
/// What wasmtime keeps for each, which is a pointer.
const TABLE_ELEMENT_BYTES: usize = 8;
/// A component is made of several core instances.
const MAX_CORE_INSTANCES: usize = 16;
const MAX_TABLES: usize = 8;
/// `checkpoints::bulk` relies on there being only one.
const MAX_MEMORIES: usize = 1;
/// Further lines in the period are dropped.
const LOG_LINES_PER_PERIOD: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(10);

pub struct Guest {
    tenant: String,
    /// Until then, a new memory counts as initial, and not as growth.
    is_instantiated: bool,
    initial_bytes: usize,
    grown_bytes: usize,
    /// The limit on `grown_bytes`.
    allowed_bytes: u64,
    table_elements: usize,
    /// The thread's processor time as the present call began.
    call_began: Duration,
    log_period_began: Instant,
    log_lines: u32,
    /// The last error that it logged in the present call. If it then traps, this says why.
    last_error: Option<String>,
    /// What it has asked for so far.
    pub asked: Asked,
    /// Of the present batch's rows.
    pub labels: Labels,
    /// The rows that it has released in the present call. They have not been checked.
    pub released: Vec<u32>,
    /// Likewise what it has said of flash.
    pub flash_chances: Vec<f32>,
    /// Of the present batch's partition.
    pub flash: Option<FlashInfo>,
    /// Its tenant's. Empty for an instance that is only being checked.
    pub timeline: Arc<Mutex<Timeline>>,
}

impl Guest {
    pub fn new(tenant: &str, allowed_bytes: u64) -> Self {
        Self {
            tenant: tenant.into(),
            is_instantiated: false,
            initial_bytes: 0,
            grown_bytes: 0,
            allowed_bytes,
            table_elements: 0,
            call_began: Duration::ZERO,
            log_period_began: Instant::now(),
            log_lines: 0,
            last_error: None,
            asked: Asked::default(),
            labels: Labels::default(),
            released: Vec::new(),
            flash_chances: Vec::new(),
            flash: None,
            timeline: Arc::default(),
        }
    }

    pub fn note_instantiated(&mut self) {
        self.is_instantiated = true;
    }

    #[inline]
    pub fn begin_call(&mut self) {
        self.call_began = rough_thread_time();
        self.last_error = None;
        self.released = Vec::new();
        self.flash_chances = Vec::new();
    }

    /// The processor time that the present call has taken. Ask on the thread that makes it.
    pub fn call_time(&self) -> Duration {
        rough_thread_time().saturating_sub(self.call_began)
    }

    pub fn take_last_error(&mut self) -> Option<String> {
        self.last_error.take()
    }

    /// Raises the memory limit, and returns it. It never falls, since linear memory cannot shrink.
    pub fn allow(&mut self, bytes: u64) -> u64 {
        self.allowed_bytes = self.allowed_bytes.max(bytes);
        self.allowed_bytes
    }

    pub fn table_bytes(&self) -> usize {
        self.table_elements * TABLE_ELEMENT_BYTES
    }
}

impl wit::Host for Guest {}

impl batch::Host for Guest {
    fn ask_for(&mut self, extras: Extras) {
        self.asked.extras |= extras;
    }

    fn ask_for_marks(&mut self) {
        self.asked.marks = true;
    }

    fn decline(&mut self, inputs: wit::Inputs) {
        self.asked.declined |= inputs;
    }

    fn marks(&mut self) -> Vec<u8> {
        self.labels.marks.clone()
    }

    fn families(&mut self) -> Vec<u32> {
        self.labels.families.clone()
    }

    fn release(&mut self, rows: Vec<u32>) {
        self.released = rows;
    }

    fn flash(&mut self) -> Option<FlashTier> {
        self.flash
            .map(|FlashInfo { lap_ticks, bytes }| FlashTier { lap_ticks, bytes })
    }

    fn steer_flash(&mut self, chances: Vec<f32>) {
        self.flash_chances = chances;
    }

    fn timeline(&mut self) -> Vec<Moment> {
        let timeline = self.timeline.lock();
        let moment = |&(unix_second, tick): &(u32, u64)| Moment { tick, unix_second };
        timeline.points().iter().map(moment).collect()
    }
}

impl PolicyImports for Guest {
    fn log(&mut self, level: wit::Level, message: String) {
        let tenant = self.tenant.as_str();
        let text = shorten(&message, MESSAGE_CHARS);
        if self.log_period_began.elapsed() > LOG_PERIOD {
            self.log_period_began = Instant::now();
            self.log_lines = 0;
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

/// Going over a limit is an error, which ends the call and says which limit it was.
impl ResourceLimiter for Guest {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if !self.is_instantiated && current == 0 {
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
        MAX_CORE_INSTANCES
    }

    fn tables(&self) -> usize {
        MAX_TABLES
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }
}
