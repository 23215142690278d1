//! Makes the first configuration, from the file and the stored changes, and a cache to go with it.

use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::apply::{Control, admissions, warn_of_optional_logins};
use super::draft::{Blueprint, Draft, Prepared};
use super::lineup::Lineup;
use crate::cache::{Cache, Capacity, Settings};
use crate::config::{Config, Document, MAX_MEMORY};
use crate::server::{Clock, Listeners, Shared, footprint, logging};
use crate::state::{Changes, StateDir};

/// Memory can be raised this many times over without a restart, since address space is set aside
/// for that. Where address space is limited, none is.
const MEMORY_HEADROOM: u64 = 4;

impl Control {
    /// Changes nothing in the state folder. That waits for [`finish_start`](Self::finish_start).
    pub(super) fn start(blueprint: Blueprint) -> Result<Self> {
        let Blueprint {
            document,
            mut draft,
            config: without_tenants,
        } = blueprint;
        logging::start(without_tenants.fixed.json_logs);
        logging::set_level(without_tenants.log_level);

        let state = match &without_tenants.fixed.state_dir {
            Some(path) => Some(Arc::new(StateDir::open(path)?)),
            None => None,
        };
        let stored = match &state {
            Some(state) => Changes::load(state.path(), &mut draft.sources)?,
            None => Changes::default(),
        };
        draft.take_changes(stored.clone(), &document);
        let config = first_config(&mut draft, &document, state.as_deref())?;

        let lineup = document.blame(Lineup::at_start(&config, &draft.changes))?;
        let mut listeners = Listeners::new(tokio::runtime::Handle::current());
        let prepared = document.blame(draft.prepare(config, lineup, None, &listeners))?;
        let shared = publish_first(prepared, &mut listeners)?;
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
        if self.shared.live().config.has_optional_logins() {
            warn_of_optional_logins();
        }
        if let Some(state) = &self.state
            && let Err(error) = state.tidy()
        {
            tracing::warn!("cannot tidy the state folder: {error:#}");
        }
        if let Err(error) = self.forget_overruled_changes() {
            tracing::warn!("{error:#}");
        }
    }

    /// Once the file has overruled a change, going back to the file's old value must not revive it.
    fn forget_overruled_changes(&mut self) -> Result<()> {
        let draft = &self.draft;
        if let Some(state) = self.state_to_update(draft) {
            let staged = draft.changes.stage(state.path(), &draft.sources)?;
            staged.commit()?;
            self.stored = draft.changes.clone();
        }
        Ok(())
    }
}

/// An error names the stored changes if there are any, since the fault may not be in the file.
fn first_config(
    draft: &mut Draft,
    document: &Document,
    state: Option<&StateDir>,
) -> Result<Config> {
    let config = document.blame(draft.config());
    match state {
        Some(state) if !draft.changes.is_empty() => config.with_context(|| {
            format!(
                "with the changes made through the API, which are in {}",
                state.path().join("changes").display()
            )
        }),
        _ => config,
    }
}

/// Makes the cache. Unlike a later change, this has nothing to revoke.
fn publish_first(prepared: Prepared, listeners: &mut Listeners) -> Result<Arc<Shared>> {
    let Prepared {
        mut live,
        specs,
        sockets,
    } = prepared;
    let clock = Clock::start();
    let cache = Cache::new(cache_settings(&live.config)?, specs, clock.now())?;
    live.admissions = admissions(&cache);
    let shared = Arc::new(Shared::new(cache, clock, live));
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
        real_time: true,
        ration_policies: true,
        charge_overhead: true,
        size_scale: 1,
        has_labelled_keys: false,
    })
}
