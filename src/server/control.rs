//! Every change to a running server. Each is checked in full first, and then made whole or not at all.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Table;

use super::listeners::{Listeners, Wanted};
use super::shared::Clock;
use super::{Live, Shared, logging, tls};
use crate::cache::{Admission, Cache, Capacity, DEFAULT_TENANT, Settings, TenantSpec};
use crate::config::{Config, Document, MAX_MEMORY, PolicySource, Programs, Sources, TenantConfig, check_name};
use crate::input::units::show_size;
use crate::policy::{Compiler, Params, Program};
use crate::state::{Changes, Edit, StateDir, kindred};

/// Memory can be raised this many times over without a restart, since address space is set aside for that.
const MEMORY_HEADROOM: u64 = 4;

/// Errors that the API tells apart from a bad request.
#[derive(Debug)]
pub enum Refused {
    NoSuchTenant(String),
    TenantExists(String),
    Busy(String),
}

impl fmt::Display for Refused {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchTenant(name) => write!(formatter, "there is no tenant {name:?}"),
            Self::TenantExists(name) => write!(formatter, "there is a tenant {name:?} already"),
            Self::Busy(reason) => formatter.write_str(reason),
        }
    }
}

impl std::error::Error for Refused {}

/// All that a configuration is made from.
#[derive(Clone)]
pub struct Draft {
    file: Table,
    sources: Sources,
    changes: Changes,
}

/// A configuration for which all that can fail has been done.
struct Prepared {
    live: Live,
    specs: Vec<TenantSpec>,
    sockets: Wanted,
}

pub struct Control {
    pub shared: Arc<Shared>,
    pub(super) listeners: Listeners,
    document: Document,
    draft: Draft,
    state: Option<Arc<StateDir>>,
}

fn params_table(params: &Params) -> Table {
    params.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect()
}

impl Draft {
    /// Keeps a policy's code under a name that an edit can use.
    pub fn keep(&mut self, source: &PolicySource) -> String {
        if source.built_in { source.label.clone() } else { self.sources.upload(source.bytes.clone()) }
    }

    fn prepare(
        &mut self,
        config: Config,
        running: Option<&Shared>,
        restart: Option<&str>,
        listeners: &Listeners,
    ) -> Result<Prepared> {
        let (directory, before) = (running.map(|shared| shared.cache.directory()), running.map(Shared::live));
        let (mut programs, mut specs, mut candidates) = (Programs::new(Compiler::Child), Vec::new(), HashMap::new());
        before.iter().flat_map(|live| live.candidates.values().flatten()).for_each(|program| programs.reuse(program));
        for (name, tenant) in &config.tenants {
            let current =
                directory.as_ref().and_then(|directory| directory.named(name)).map(|member| &member.spec.policy);
            let same = |program: &&Arc<Program>| {
                *program.module.bytes == *tenant.policy.bytes && program.params == tenant.params
            };
            let policy = match current.filter(same) {
                Some(unchanged) if restart != Some(name) => unchanged.clone(),
                Some(unchanged) => Program::new(unchanged.module.clone(), unchanged.params.clone())?,
                None => programs.for_tenant(name, tenant)?,
            };
            specs.push(tenant.spec(name, policy));
            if !tenant.autopilot.is_empty() {
                candidates.insert(name.clone(), programs.candidates(name, tenant)?);
            }
        }
        let tls = config.tls.as_ref().map(tls::Credentials::read).transpose()?;
        let admin_tls = tls.as_ref().filter(|_| config.fixed.admin_tls).map(|tls| tls.for_admin.clone());
        let sockets = listeners.bind(&config, tls.as_ref(), |_, _| false)?;
        let can_roll_back = config.tenants.keys().filter(|name| self.changes.can_roll_back(name)).cloned().collect();
        let live = Live {
            config,
            admissions: HashMap::new(),
            candidates,
            can_roll_back,
            admin_tls,
            listeners: sockets.describe(),
        };
        Ok(Prepared { live, specs, sockets })
    }

    fn config(&mut self) -> Result<Config> {
        Config::parse(self.changes.over(&self.file), &mut self.sources)
    }
}

fn admissions(cache: &Cache) -> HashMap<String, Admission> {
    cache.directory().members().map(|member| (member.spec.name.clone(), member.admission())).collect()
}

impl Control {
    pub(super) fn start(document: Document) -> Result<(Self, Option<Arc<StateDir>>)> {
        let (file, sources) = document.read()?;
        let mut draft = Draft { file, sources, changes: Changes::default() };
        let mut config = document.blame(draft.config())?;
        logging::start(config.fixed.json_logs);
        logging::set_level(config.log_level);
        let state = config.fixed.state_dir.as_deref().map(StateDir::open).transpose()?.map(Arc::new);
        if let Some(state) = &state {
            let stored = Changes::load(state.path(), &mut draft.sources)?;
            draft.changes = stored.clone();
            draft.changes.yield_to(&draft.file);
            let hint = || {
                format!(
                    "with the changes made through the API, which are in {}",
                    state.path().join("changes").display()
                )
            };
            config = document.blame(draft.config()).with_context(hint)?;
            // Once the file has overruled a change, going back to the file's old value must not revive it.
            if draft.changes != stored {
                draft.changes.save(state.path(), &draft.sources).unwrap_or_else(|error| tracing::warn!("{error:#}"));
            }
        }
        let mut listeners = Listeners::new();
        let Prepared { mut live, specs, sockets } = document.blame(draft.prepare(config, None, None, &listeners))?;
        let (config, clock) = (&live.config, Clock::start());
        let settings = |ceiling: u64| Settings {
            capacity: Capacity::Memory { bytes: config.memory, ceiling },
            max_value_bytes: config.fixed.max_value,
            // One more, for items that come from disk.
            workers: config.fixed.threads + 1,
            cleaners: config.fixed.cleaners,
            seed: rand::random(),
            evictions: config.fixed.evictions,
            real_time: true,
            charge_overhead: true,
            size_scale: 1,
        };
        let capped = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_AS)?.0
            != nix::sys::resource::RLIM_INFINITY;
        let ceiling = if capped { config.memory } else { (config.memory * MEMORY_HEADROOM).min(MAX_MEMORY) };
        let cache = Cache::new(settings(ceiling), specs, clock.now())?;
        live.admissions = admissions(&cache);
        let shared = Arc::new(Shared::new(cache, clock, live));
        listeners.adopt(sockets, &shared);
        shared.keeper.lock().replan(clock.now());
        Ok((Self { shared, listeners, document, draft, state: state.clone() }, state))
    }

    /// `restart` names a tenant whose policy starts afresh even if it is the same.
    fn apply(&mut self, mut draft: Draft, restart: Option<&str>, undoing: bool) -> Result<()> {
        let (shared, before, config) = (self.shared.clone(), self.shared.live(), draft.config()?);
        ensure!(!shared.is_stopping(), Refused::Busy("the server is stopping".into()));
        let mut fixed = config.fixed.differences(&before.config.fixed);
        let range = shared.cache.memory_range();
        let memory = format!("memory (outside {} to {})", show_size(*range.start()), show_size(*range.end()));
        fixed.extend((!range.contains(&config.memory)).then_some(memory.as_str()));
        if !fixed.is_empty() {
            bail!("nothing was changed, because this needs a restart: {}", fixed.join(", "));
        }
        let changed = |name: &str, old: &TenantConfig| {
            config.tenants.get(name).is_some_and(|new| new.policy.bytes != old.policy.bytes || new.params != old.params)
        };
        for (name, old) in before.config.tenants.iter().filter(|(name, old)| !undoing && changed(name, old)) {
            let label = draft.keep(&old.policy);
            draft.changes.push_earlier_policy(name, label, params_table(&old.params));
        }
        draft.sources.keep_uploads(|label| draft.changes.uses(label));
        let Prepared { mut live, specs, sockets } = draft.prepare(config, Some(&shared), restart, &self.listeners)?;
        if let Some(state) = self.state.as_ref().filter(|_| draft.changes != self.draft.changes) {
            draft.changes.save(state.path(), &draft.sources)?;
        }

        // Nothing below can fail.
        if live.config.memory != before.config.memory {
            shared.cache.set_memory(live.config.memory);
        }
        shared.cache.set_tenants(specs, shared.now());
        live.admissions = admissions(&shared.cache);
        logging::set_level(live.config.log_level);
        let arbiter = live.config.arbiter.clone();
        shared.live.store(Arc::new(live));
        self.listeners.adopt(sockets, &shared);
        shared.cache.store.synchronize();
        shared.peers.close_unwelcome(&shared.cache, shared.now());
        let mut keeper = shared.keeper.lock();
        keeper.arbiter.set_settings(arbiter);
        keeper.replan(shared.now());
        shared.wake_cleaners.wake();
        shared.wake_lab.wake();
        self.draft = draft;
        Ok(())
    }

    /// Reads the configuration file, and all the files that it names, anew.
    pub fn reload(&mut self, forget_changes: bool) -> Result<()> {
        let (file, sources) = self.document.read()?;
        let mut draft = Draft {
            file,
            sources,
            changes: if forget_changes { Changes::default() } else { self.draft.changes.clone() },
        };
        self.draft.sources.uploads().for_each(|upload| _ = draft.sources.upload(upload.bytes.clone()));
        draft.changes.yield_to(&draft.file);
        let applied = self.apply(draft, None, false);
        self.document.blame(applied).inspect(|()| tracing::info!("reloaded the configuration"))
    }

    fn require(&self, name: &str) -> Result<()> {
        if self.shared.live().config.tenants.contains_key(name) {
            Ok(())
        } else {
            Err(Refused::NoSuchTenant(name.into()).into())
        }
    }

    /// Adds or changes a tenant. `edit` may use the draft to keep the policies that it names.
    pub fn edit_tenant(&mut self, name: &str, add: bool, edit: impl FnOnce(&mut Draft) -> Result<Edit>) -> Result<()> {
        let mut draft = self.draft.clone();
        if add {
            check_name(name)?;
            ensure!(self.require(name).is_err(), Refused::TenantExists(name.into()));
            draft.changes.add_tenant(name);
        } else {
            self.require(name)?;
        }
        let mut edit = edit(&mut draft)?;
        let new_policy = edit.contains_key("policy");
        let policy = self.shared.live().config.tenants.get(name).map(|tenant| tenant.policy.label.clone());
        kindred::complete(&mut edit, policy.as_deref());
        let keys = edit.keys().cloned().collect::<Vec<_>>().join(" ");
        draft.changes.edit_tenant(&draft.file, name, edit);
        self.apply(draft, new_policy.then_some(name), false)?;
        let policy = self.shared.cache.directory().named(name).map(|member| member.spec.policy.name.clone());
        tracing::info!(tenant = name, keys, policy, "tenant {}", if add { "added" } else { "changed" });
        Ok(())
    }

    pub fn remove_tenant(&mut self, name: &str) -> Result<()> {
        self.require(name)?;
        ensure!(name != DEFAULT_TENANT, "the default tenant cannot be removed");
        let mut draft = self.draft.clone();
        draft.changes.remove_tenant(&draft.file, name);
        self.apply(draft, None, false).inspect(|()| tracing::info!(tenant = name, "tenant removed"))
    }

    pub fn load_policy(&mut self, name: &str, source: &PolicySource, params: &Params) -> Result<()> {
        self.edit_tenant(name, false, |draft| Ok(policy_edit(draft.keep(source), params_table(params))))
    }

    pub fn roll_back(&mut self, name: &str) -> Result<()> {
        self.require(name)?;
        let mut draft = self.draft.clone();
        let (label, params) =
            draft.changes.pop_earlier_policy(name).ok_or_else(|| anyhow!("tenant {name} has no earlier policy"))?;
        draft.changes.edit_tenant(&draft.file, name, policy_edit(label, params));
        let rejected = self.shared.cache.directory().named(name).map(|member| member.spec.policy.clone());
        self.apply(draft, Some(name), true)?;
        rejected.inspect(|rejected| self.shared.lab.bar(name, rejected, self.shared.now()));
        tracing::info!(tenant = name, "policy rolled back");
        Ok(())
    }

    pub fn edit_arbiter(&mut self, edit: Edit) -> Result<()> {
        let mut draft = self.draft.clone();
        draft.changes.edit_arbiter(&draft.file, edit);
        self.apply(draft, None, false)
            .inspect(|()| tracing::info!(kind = self.shared.live().config.arbiter.kind.name(), "arbiter changed"))
    }
}

fn policy_edit(label: String, params: Table) -> Edit {
    Edit::from([("policy".into(), Some(label.into())), ("params".into(), Some(params.into()))])
}
