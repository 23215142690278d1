//! One instance of a policy, held to its limits. After any error the instance must be dropped.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;
use tenure_engine::ranking::{Accesses, Items, Labels, PartitionInfo, Ranking};
use tenure_engine::time::Timeline;
use wasmtime::{Store, UpdateDeadline};

use super::bindings::{Policy, PolicyPre};
use super::guest::Guest;
use super::params::Params;
use super::runtime::Runtime;
use super::text::{MESSAGE_CHARS, shorten};
use super::wants::Asked;
use super::{batch, wit};
use crate::system::guest_memory::{self, GuestMemory};

/// Processor time for one call. It is stopped at the first tick after that.
const CALL_TIME: Duration = Duration::from_millis(50);
/// What a policy may have the host copy out of it at once.
const MAX_REPLY_BYTES: usize = 256 << 10;
/// Handles take the host's memory, outside the limit on linear memory.
const MAX_HANDLES: usize = 256;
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

/// Call `describe` and `configure`, in that order, before giving it any batch.
pub struct Sandbox {
    store: Store<Guest>,
    policy: Policy,
    memories: Vec<GuestMemory>,
    runtime: &'static Runtime,
}

impl Sandbox {
    /// `allowed_bytes` is how much its memory may grow.
    pub fn new(pre: &PolicyPre<Guest>, tenant: &str, allowed_bytes: u64) -> Result<Self> {
        let runtime = Runtime::get()?;
        let mut store = limited_store(runtime, Guest::new(tenant, allowed_bytes));
        // Instantiating can run the policy's code, so it is a call like any other.
        let (policy, memories) = guest_memory::track(|| {
            timed_call(&mut store, runtime, "start", |store| pre.instantiate(store))
        });
        store.data_mut().note_instantiated();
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
        timed_call(&mut self.store, self.runtime, name, |store| {
            call(&self.policy, store)
        })
    }

    pub fn describe(&mut self) -> Result<wit::Description> {
        self.call("describe", |policy, store| policy.call_describe(store))
    }

    /// What it has asked for, once it has been described and configured.
    pub fn asked(&self) -> Asked {
        self.store.data().asked
    }

    pub fn set_timeline(&mut self, timeline: Arc<Mutex<Timeline>>) {
        self.store.data_mut().timeline = timeline;
    }

    /// Sets what the policy may ask about the next batch.
    fn begin_batch(&mut self, partition: PartitionInfo, labels: &Labels) {
        self.store.data_mut().flash = partition.flash;
        let own = &mut self.store.data_mut().labels;
        own.families.clone_from(&labels.families);
        own.marks.clone_from(&labels.marks);
    }

    pub fn configure(&mut self, params: &Params) -> Result<()> {
        let settings: Vec<_> = params
            .iter()
            .map(|(name, value)| wit::Setting { name, value })
            .collect();
        let answer = self.call("configure", |policy, store| {
            policy.call_configure(store, &settings)
        })?;
        answer.map_err(|reason| {
            anyhow!(
                "the policy refused its parameters: {}",
                shorten(&reason, MESSAGE_CHARS)
            )
        })
    }

    pub fn rank(&mut self, partition: PartitionInfo, items: &Items) -> Result<Ranking> {
        self.begin_batch(partition, &items.labels);
        let answer = self.call("rank", |policy, store| {
            policy.call_rank(store, batch::partition(partition), batch::items(items))
        })?;
        let ranking = Ranking {
            ranks: answer.ranks,
            states: answer.states,
            released: std::mem::take(&mut self.store.data_mut().released),
            flash_chances: std::mem::take(&mut self.store.data_mut().flash_chances),
        };
        check_ranking(&ranking, items.rows())?;
        Ok(ranking)
    }

    pub fn evicted(
        &mut self,
        partition: PartitionInfo,
        items: &Items,
        ranks: &[f64],
    ) -> Result<()> {
        self.begin_batch(partition, &items.labels);
        self.call("evicted", |policy, store| {
            policy.call_evicted(
                store,
                batch::partition(partition),
                batch::items(items),
                ranks,
            )
        })
    }

    pub fn observe(&mut self, partition: PartitionInfo, accesses: &Accesses) -> Result<()> {
        self.begin_batch(partition, &accesses.labels);
        let kinds = batch::kinds(accesses);
        self.call("observe", |policy, store| {
            policy.call_observe(
                store,
                batch::partition(partition),
                batch::accesses(accesses, &kinds),
            )
        })
    }

    /// Raises the memory limit, and returns it.
    pub fn allow(&mut self, bytes: u64) -> u64 {
        self.store.data_mut().allow(bytes)
    }

    /// Of its linear memory, this counts only the pages that it has touched.
    pub fn resident_bytes(&self) -> u64 {
        let linear: usize = self.memories.iter().map(GuestMemory::resident_bytes).sum();
        INSTANCE_BYTES + (linear + self.store.data().table_bytes()) as u64
    }
}

fn limited_store(runtime: &Runtime, guest: Guest) -> Store<Guest> {
    let mut store = Store::new(&runtime.engine, guest);
    store.limiter(|guest| guest);
    store.set_hostcall_fuel(MAX_REPLY_BYTES);
    store.set_max_component_handles(MAX_HANDLES);
    // This runs during a call, at each tick of the runtime.
    store.epoch_deadline_callback(|store| {
        if store.data().call_time() > CALL_TIME {
            return Err(wasmtime::Error::new(Overtime));
        }
        Ok(UpdateDeadline::Continue(1))
    });
    store
}

/// Runs the policy's code under the time limit. `name` is what errors call it.
fn timed_call<T>(
    store: &mut Store<Guest>,
    runtime: &Runtime,
    name: &str,
    call: impl FnOnce(&mut Store<Guest>) -> wasmtime::Result<T>,
) -> Result<T> {
    store.set_epoch_deadline(1);
    store.data_mut().begin_call();
    let _running = runtime.begin_call();
    call(store).map_err(|error| explain_failure(name, &error, store.data_mut()))
}

fn explain_failure(name: &str, error: &wasmtime::Error, guest: &mut Guest) -> anyhow::Error {
    let cause = shorten(&error.root_cause().to_string(), MESSAGE_CHARS);
    if error.is::<Overtime>() {
        anyhow::Error::new(Overtime).context(format!("{name} failed"))
    } else if error.is::<wasmtime::Trap>() {
        let reason = guest.take_last_error().unwrap_or(cause);
        anyhow!("{name} trapped: {reason}")
    } else if cause.contains("fuel allocated for hostcalls") {
        // wasmtime's type for this error is private.
        anyhow!(
            "{name} failed: it sent more than the limit of {} KiB at once",
            MAX_REPLY_BYTES >> 10
        )
    } else {
        anyhow!("{name} failed: {cause}")
    }
}

/// The cleaner relies on a rank for every row, and on all of them being comparable.
#[inline]
fn check_ranking(ranking: &Ranking, rows: usize) -> Result<()> {
    let ranks = ranking.ranks.len();
    let states = ranking.states.len();
    ensure!(
        ranks == rows,
        "rank returned {ranks} ranks for {rows} items"
    );
    ensure!(
        states == rows || states == 0,
        "rank returned {states} state words for {rows} items"
    );
    ensure!(
        ranking.released.iter().all(|&row| (row as usize) < rows),
        "rank released a row beyond its {rows} items"
    );
    let chances = ranking.flash_chances.len();
    ensure!(
        chances == rows || chances == 0,
        "rank steered {chances} items to flash, and has {rows}"
    );
    // Unlike `any`, this has no early exit, so it can be vectorised.
    let has_nan = ranking
        .ranks
        .iter()
        .fold(false, |found, rank| found | rank.is_nan());
    ensure!(!has_nan, "rank returned NaN");
    Ok(())
}
