//! Every change to a running server takes one path: check it, prepare it, publish it, and only then revoke and save.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use toml::Table;

use super::draft::{Blueprint, Draft, Prepared};
use super::lineup::Lineup;
use super::{Refused, Trials};
use crate::cache::{Admission, Cache, Capacity, DEFAULT_TENANT, Settings};
use crate::config::{Config, Document, MAX_MEMORY, PolicySource, check_name};
use crate::input::units::show_size;
use crate::policy::Params;
use crate::server::{Clock, Listeners, Shared, logging};
use crate::state::{Changes, Edit, StateDir, kindred};

/// Memory can be raised this many times over without a restart, since address space is set aside for that.
const MEMORY_HEADROOM: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
enum Occasion<'t> {
    Edit,
    Reload,
    /// This tenant's policy starts afresh, even if it is the same.
    NewPolicy(&'t str),
    Rollback(&'t str),
}

pub struct Control {
    pub shared: Arc<Shared>,
    pub(super) trials: Arc<Trials>,
    pub(super) listeners: Listeners,
    document: Document,
    draft: Draft,
    state: Option<Arc<StateDir>>,
    /// What the state folder has.
    stored: Changes,
}

fn params_table(params: &Params) -> Table {
    params
        .iter()
        .map(|(name, value)| (name.clone(), value.as_str().into()))
        .collect()
}

fn admissions(cache: &Cache) -> HashMap<String, Admission> {
    cache
        .directory()
        .members()
        .map(|member| (member.spec.name.clone(), member.admission()))
        .collect()
}

fn new_cache_settings(config: &Config) -> Result<Settings> {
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
    })
}

fn warn_of_optional_logins() {
    tracing::warn!(
        "logins are optional, so a text login with an unknown user is taken for a write, and stored with its password \
         where any client can read it; set require_login to rule that out"
    );
}

impl Control {
    /// Changes nothing in the state folder. That waits for [`settle_in`](Self::settle_in).
    pub(super) fn start(blueprint: Blueprint) -> Result<(Self, Option<Arc<StateDir>>)> {
        let Blueprint {
            document,
            mut draft,
            config,
        } = blueprint;
        logging::start(config.fixed.json_logs);
        logging::set_level(config.log_level);
        let state = config
            .fixed
            .state_dir
            .as_deref()
            .map(StateDir::open)
            .transpose()?
            .map(Arc::new);
        let stored = match &state {
            Some(state) => Changes::load(state.path(), &mut draft.sources)?,
            None => Changes::default(),
        };
        draft.take_changes(stored.clone(), &document);
        let mut config = document.blame(draft.config());
        if let Some(state) = state.as_ref().filter(|_| !draft.changes.is_empty()) {
            let path = state.path().join("changes");
            config = config.with_context(|| {
                format!(
                    "with the changes made through the API, which are in {}",
                    path.display()
                )
            });
        }
        let config = config?;
        let lineup = document.blame(Lineup::at_start(&config, &draft.changes))?;
        let mut listeners = Listeners::new(tokio::runtime::Handle::current());
        let Prepared {
            mut live,
            specs,
            sockets,
        } = document.blame(draft.prepare(config, lineup, None, &listeners))?;

        let clock = Clock::start();
        let cache = Cache::new(new_cache_settings(&live.config)?, specs, clock.now())?;
        live.admissions = admissions(&cache);
        let shared = Arc::new(Shared::new(cache, clock, live));
        listeners.adopt(sockets, &shared);
        shared.keeper.lock().replan(clock.now());
        Ok((
            Self {
                shared,
                trials: Arc::default(),
                listeners,
                document,
                draft,
                state: state.clone(),
                stored,
            },
            state,
        ))
    }

    /// Call once nothing can refuse the start any more.
    pub(super) fn settle_in(&mut self) {
        if self.shared.live().config.has_optional_logins() {
            warn_of_optional_logins();
        }
        let Some(state) = &self.state else { return };
        state
            .tidy()
            .unwrap_or_else(|error| tracing::warn!("cannot tidy the state folder: {error:#}"));
        // Once the file has overruled a change, going back to the file's old value must not revive it.
        if self.draft.changes != self.stored {
            match self
                .draft
                .changes
                .stage(state.path(), &self.draft.sources)
                .and_then(|staged| staged.commit())
            {
                Ok(()) => self.stored = self.draft.changes.clone(),
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }

    fn apply(&mut self, mut draft: Draft, occasion: Occasion) -> Result<()> {
        let before = self.shared.live();
        let config = self.check(&mut draft, &before.config)?;
        if !matches!(occasion, Occasion::Rollback(_)) {
            remember_replaced_policies(&mut draft, &before.config, &config);
        }
        draft
            .sources
            .keep_uploads(|label| draft.changes.uses(label));
        let restart = match occasion {
            Occasion::NewPolicy(name) | Occasion::Rollback(name) => Some(name),
            Occasion::Edit | Occasion::Reload => None,
        };
        let lineup = Lineup::after_change(&config, &self.shared, restart)?;
        let prepared = draft.prepare(config, lineup, Some(&before.config), &self.listeners)?;
        let state = self.state.as_ref().filter(|_| draft.changes != self.stored);
        let staged = state
            .map(|state| draft.changes.stage(state.path(), &draft.sources))
            .transpose()?;

        self.publish(prepared, &before.config, occasion);
        self.draft = draft;
        if let Some(staged) = staged {
            staged.commit().context(
                "the change is in force, but could not be stored, so a restart would undo it",
            )?;
            self.stored = self.draft.changes.clone();
        }
        Ok(())
    }

    fn check(&self, draft: &mut Draft, before: &Config) -> Result<Config> {
        let mut config = draft.config()?;
        ensure!(
            !self.shared.is_stopping(),
            Refused::Busy("the server is stopping".into())
        );
        config.fixed.keep_unchanged(&before.fixed);
        let mut fixed = config.fixed.differences(&before.fixed);
        let range = self.shared.cache.memory_range();
        let memory = format!(
            "memory (outside {} to {})",
            show_size(*range.start()),
            show_size(*range.end())
        );
        fixed.extend((!range.contains(&config.memory)).then_some(memory.as_str()));
        if !fixed.is_empty() {
            bail!(
                "nothing was changed, because this needs a restart: {}",
                fixed.join(", ")
            );
        }
        Ok(config)
    }

    /// Cannot fail. When it returns, nothing that rested on the old configuration works any more.
    fn publish(&mut self, prepared: Prepared, before: &Config, occasion: Occasion) {
        let Prepared {
            mut live,
            specs,
            sockets,
        } = prepared;
        let shared = &self.shared;
        let reserved: u64 = specs.iter().map(|spec| spec.reserved).sum();
        let all_are_shared = specs.iter().all(|spec| spec.is_shared());
        shared.cache.set_tenants(specs, shared.now());
        live.admissions = admissions(&shared.cache);
        let live = Arc::new(live);
        shared.replace_live(live.clone());
        self.listeners.adopt(sockets, shared);
        shared.cache.store.synchronize();
        shared.peers.close_unwelcome(&shared.cache, shared.now());

        // A client's `cache_memlimit` lasts until a reload, or until the client could not have set it.
        if occasion == Occasion::Reload || !all_are_shared || reserved > shared.cache.memory() {
            shared.cache.set_memory(live.config.memory);
        }
        logging::set_level(live.config.log_level);
        if live.config.has_optional_logins() && !before.has_optional_logins() {
            warn_of_optional_logins();
        }
        let mut keeper = shared.keeper.lock();
        keeper.arbiter.set_settings(live.config.arbiter.clone());
        keeper.replan(shared.now());
        shared.wake_cleaners.wake();
        self.trials.wakeup.wake();
    }

    /// Reads the configuration file, and all the files that it names, anew.
    pub fn reload(&mut self, forget_changes: bool) -> Result<()> {
        let (mut draft, _) = Draft::read(&self.document, Some(&self.draft))?;
        self.draft
            .sources
            .uploads()
            .for_each(|upload| _ = draft.sources.upload(upload.bytes.clone()));
        if !forget_changes {
            draft.take_changes(self.draft.changes.clone(), &self.document);
        }
        let applied = self.apply(draft, Occasion::Reload);
        self.document
            .blame(applied)
            .inspect(|()| tracing::info!("reloaded the configuration"))
    }

    fn require(&self, name: &str) -> Result<()> {
        if self.shared.live().config.tenants.contains_key(name) {
            Ok(())
        } else {
            Err(Refused::NoSuchTenant(name.into()).into())
        }
    }

    /// Adds or changes a tenant. `edit` may use the draft to keep the policies that it names.
    pub fn edit_tenant(
        &mut self,
        name: &str,
        add: bool,
        edit: impl FnOnce(&mut Draft) -> Result<Edit>,
    ) -> Result<()> {
        let mut draft = self.draft.clone();
        if add {
            check_name(name)?;
            ensure!(
                self.require(name).is_err(),
                Refused::TenantExists(name.into())
            );
            draft.changes.add_tenant(name);
        } else {
            self.require(name)?;
        }
        let mut edit = edit(&mut draft)?;
        let new_policy = edit.contains_key("policy");
        let policy = self
            .shared
            .live()
            .config
            .tenants
            .get(name)
            .map(|tenant| tenant.policy.label.clone());
        kindred::complete(&mut edit, policy.as_deref());
        let keys = edit.keys().cloned().collect::<Vec<_>>().join(" ");
        draft.changes.edit_tenant(&draft.file, name, edit);
        self.apply(
            draft,
            if new_policy {
                Occasion::NewPolicy(name)
            } else {
                Occasion::Edit
            },
        )?;
        let policy = self
            .shared
            .cache
            .directory()
            .named(name)
            .map(|member| member.spec.policy.name.clone());
        tracing::info!(
            tenant = name,
            keys,
            policy,
            "tenant {}",
            if add { "added" } else { "changed" }
        );
        Ok(())
    }

    pub fn remove_tenant(&mut self, name: &str) -> Result<()> {
        self.require(name)?;
        ensure!(
            name != DEFAULT_TENANT,
            "the default tenant cannot be removed"
        );
        let mut draft = self.draft.clone();
        draft.changes.remove_tenant(&draft.file, name);
        self.apply(draft, Occasion::Edit)
            .inspect(|()| tracing::info!(tenant = name, "tenant removed"))
    }

    pub fn load_policy(
        &mut self,
        name: &str,
        source: &PolicySource,
        params: &Params,
    ) -> Result<()> {
        self.edit_tenant(name, false, |draft| {
            Ok(policy_edit(draft.keep(source), params_table(params)))
        })
    }

    pub fn roll_back(&mut self, name: &str) -> Result<()> {
        self.require(name)?;
        let mut draft = self.draft.clone();
        let (label, params) = draft
            .changes
            .pop_earlier_policy(name)
            .ok_or_else(|| anyhow!("tenant {name} has no earlier policy"))?;
        draft
            .changes
            .edit_tenant(&draft.file, name, policy_edit(label, params));
        let rejected = self
            .shared
            .cache
            .directory()
            .named(name)
            .map(|member| member.spec.policy.clone());
        self.apply(draft, Occasion::Rollback(name))?;
        rejected.inspect(|rejected| self.trials.bar(name, rejected, self.shared.now()));
        tracing::info!(tenant = name, "policy rolled back");
        Ok(())
    }

    pub fn edit_arbiter(&mut self, edit: Edit) -> Result<()> {
        let mut draft = self.draft.clone();
        draft.changes.edit_arbiter(&draft.file, edit);
        self.apply(draft, Occasion::Edit).inspect(|()| {
            tracing::info!(
                kind = self.shared.live().config.arbiter.kind.name(),
                "arbiter changed"
            )
        })
    }
}

fn remember_replaced_policies(draft: &mut Draft, before: &Config, after: &Config) {
    for (name, old) in &before.tenants {
        if after
            .tenants
            .get(name)
            .is_some_and(|new| !new.has_policy_of(old))
        {
            let label = draft.keep(&old.policy);
            draft
                .changes
                .push_earlier_policy(name, label, params_table(&old.params));
        }
    }
}

fn policy_edit(label: String, params: Table) -> Edit {
    Edit::from([
        ("policy".into(), Some(label.into())),
        ("params".into(), Some(params.into())),
    ])
}
