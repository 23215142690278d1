//! Makes the first configuration, from the file and the stored changes, and a cache to go with it.

use std::io::BufReader;
use std::sync::Arc;

use anyhow::Result;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tenure_engine::cache::{Cache, Capacity, Settings, Tuning};
use tokio::runtime::Handle;

use super::apply::{Control, admissions, warn_of_new_terms};
use super::blueprint::Blueprint;
use super::draft::Prepared;
use super::occasion::Occasion;
use super::upgrade::Inheritance;
use super::warnings::log_warnings;
use crate::config::{Config, MAX_MEMORY};
use crate::server::{Clock, FlashDisk, Listeners, Shared, Upgrades, footprint};
use crate::state::StateDir;
use crate::state::random_cas_base;

/// Memory can be raised this many times over without a restart, since address space is set aside
/// for that. Where address space is limited, none is.
const MEMORY_HEADROOM: u64 = 4;

impl Control {
    /// Changes nothing in the state folder. That waits for [`finish_start`](Self::finish_start).
    pub(super) fn start(
        mut blueprint: Blueprint,
        inheritance: Inheritance,
        runtime: Handle,
    ) -> Result<Self> {
        let state = match &blueprint.config.fixed.state_dir {
            Some(path) => Some(Arc::new(StateDir::open(path)?)),
            None => None,
        };
        if let Some(state) = &state {
            blueprint.load_changes(state.path())?;
        }
        let stored = blueprint.draft.changes.clone();
        if let Some(changes) = inheritance.changes {
            blueprint.read_changes(BufReader::new(changes))?;
        }
        let plan = blueprint.plan(Occasion::Start)?;

        let Blueprint {
            document,
            mut draft,
            ..
        } = blueprint;
        let mut listeners = Listeners::new(runtime, inheritance.listeners);
        let prepared = document.blame(draft.prepare(plan, &listeners, Occasion::Start))?;
        let shared = publish_first(prepared, &mut listeners, inheritance.upgrades)?;
        Ok(Self {
            shared,
            trials: Arc::default(),
            listeners,
            document,
            draft,
            state,
            stored,
        })
    }

    /// Call once nothing can refuse the start any more.
    pub(super) fn finish_start(&mut self) {
        let live = self.shared.live();
        warn_of_new_terms(None, &live.config);
        log_warnings(&self.shared.cache, None, &live.config);
        if let Some(state) = &self.state
            && let Err(error) = state.tidy()
        {
            tracing::warn!("cannot tidy the state folder: {error:#}");
        }
        if let Err(error) = self.forget_lapsed_changes() {
            tracing::warn!("{error:#}");
        }
    }

    /// Once a change has lapsed, going back to the old file must not revive it.
    fn forget_lapsed_changes(&mut self) -> Result<()> {
        let draft = &self.draft;
        if let Some(state) = self.state_to_update(draft) {
            let staged = draft.changes.stage(state.path(), &draft.sources)?;
            staged.commit()?;
            self.stored = draft.changes.clone();
        }
        Ok(())
    }
}

/// Makes the cache. Unlike a later change, this has nothing to revoke.
fn publish_first(
    prepared: Prepared,
    listeners: &mut Listeners,
    upgrades: Upgrades,
) -> Result<Arc<Shared>> {
    prepared.log_lapses();
    let Prepared {
        mut live,
        specs,
        sockets,
        ..
    } = prepared;
    let clock = Clock::start();
    let cache = Cache::new(cache_settings(&live.config)?, specs, clock.now())?;
    live.admissions = admissions(&cache);
    let disk = live
        .config
        .flash
        .is_on()
        .then(|| FlashDisk::open(&live.config.flash))
        .transpose()?;
    let shared = Arc::new(Shared::new(cache, disk, clock, live, upgrades));
    footprint::warn_if_over_limit(&shared);
    listeners.adopt(sockets, &shared);
    shared.keeper.lock().replan(clock.now());
    Ok(shared)
}

fn cache_settings(config: &Config) -> Result<Settings> {
    let (address_space, _) = getrlimit(Resource::RLIMIT_AS)?;
    let headroom = if address_space == RLIM_INFINITY {
        MEMORY_HEADROOM
    } else {
        1
    };
    Ok(Settings {
        capacity: Capacity::Memory {
            bytes: config.memory,
            ceiling: (config.memory * headroom).min(MAX_MEMORY),
        },
        max_value_bytes: config.fixed.max_value,
        // One more, for items that come from disk.
        workers: config.fixed.threads + 1,
        cleaners: config.fixed.cleaners,
        seed: rand::random(),
        evictions: config.fixed.evictions,
        flash: config.flash.settings(),
        tuning: tuning(),
        charge_overhead: true,
        size_scale: 1,
        has_labelled_keys: false,
    })
}

fn tuning() -> Tuning {
    Tuning {
        reserve_segments: 4..=1024,
        remembered_misses: 1 << 10..=1 << 16,
        measures_costs: true,
        // About 20 µs of work.
        most_batch_rows: 448,
        most_samples_per_second: 30_000.0,
        policy_time: Some(Arc::default()),
        thread_time: Some(tenure_wasm::thread_time),
        estimates_compression: true,
        finds_hot_keys: true,
        remembers_removals: true,
        leases_ticks: true,
        cas_base: |_| random_cas_base(),
    }
}
