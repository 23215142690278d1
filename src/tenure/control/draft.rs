//! Makes a configuration from the file and the API's changes, and does all for it that can fail.
//!
//! Nothing here changes a running server or its state folder.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tenure_engine::cache::TenantSpec;
use tenure_wasm::Params;
use toml::Table;

use super::effective::{File, effective};
use super::lineup::Lineup;
use super::occasion::Occasion;
use super::setback::{Outcome, Setback};
use crate::config::{Config, Document, PolicySource, Sources, Tls};
use crate::server::tls::Credentials;
use crate::server::{Listeners, Live, Shared, Wanted};
use crate::state::{Changes, Edit, related_keys};

/// All that a configuration is made from.
#[derive(Clone)]
pub struct Draft {
    pub(super) file: File,
    /// The policies and secrets that the file and the changes name.
    pub(super) sources: Sources,
    /// What the API and the autopilot have laid over the file.
    pub(super) changes: Changes,
    tls: Option<Credentials>,
    /// Those of the latest plan.
    setbacks: Setbacks,
    /// Those of the plan before, as far as the edit since has left them alone.
    excused: Setbacks,
}

/// By tenant and key.
type Setbacks = HashMap<(String, String), Outcome>;

/// What a draft comes to, short of its sockets.
pub struct Plan {
    pub config: Config,
    pub lineup: Lineup,
    /// The dotted keys of the changes for which the file says something new.
    pub overruled: Vec<String>,
    pub setbacks: Vec<Setback>,
}

/// A configuration that can be put in force without failing.
pub(super) struct Prepared {
    /// Its admissions are empty, until the cache has the tenants.
    pub live: Live,
    pub specs: Vec<TenantSpec>,
    pub sockets: Wanted,
    /// For the log, once it is in force.
    pub overruled: Vec<String>,
    pub setbacks: Vec<Setback>,
}

impl Draft {
    /// A draft with no changes, and its configuration without the tenants.
    pub(super) fn read(document: &Document, earlier: Option<&Self>) -> Result<(Self, Config)> {
        let (file, mut sources) = document.read()?;
        let config = document.blame(Config::parse_without_tenants(file.clone(), &mut sources))?;
        let in_use = earlier.and_then(|earlier| earlier.tls.as_ref());
        let tls = match &config.tls {
            Some(files) => Some(document.blame(read_tls(files, in_use))?),
            None => None,
        };
        let draft = Self {
            file: File {
                table: file,
                is_given: document.file.is_some(),
            },
            sources,
            changes: Changes::default(),
            tls,
            setbacks: Setbacks::new(),
            excused: Setbacks::new(),
        };
        Ok((draft, config))
    }

    /// Reads the certificates and the key anew, and nothing else.
    pub(super) fn refresh_certificates(&mut self) -> Result<()> {
        let in_use = self.tls.as_ref().context("TLS is not on")?;
        self.tls = Some(Credentials::read(&in_use.files)?);
        Ok(())
    }

    /// Keeps a policy's code under a name that an edit can use.
    pub fn keep(&mut self, source: &PolicySource) -> String {
        if source.built_in {
            source.label.clone()
        } else {
            self.sources.upload(source.bytes.clone())
        }
    }

    /// Keeps each policy that `after` replaces, for a rollback.
    pub(super) fn remember_replaced_policies(&mut self, before: &Config, after: &Config) {
        for (name, old) in &before.tenants {
            if let Some(new) = after.tenants.get(name)
                && !new.has_policy_of(old)
            {
                let label = self.keep(&old.policy);
                let params = params_table(&old.params);
                self.changes.push_earlier_policy(name, label, params);
            }
        }
    }

    pub(super) fn forget_unused_uploads(&mut self) {
        self.sources.keep_uploads(|label| self.changes.uses(label));
    }

    /// Whatever the edit names is read anew, and has to work.
    pub(super) fn edit_tenant(&mut self, name: &str, edit: Edit) {
        for (key, value) in &edit {
            self.sources.forget(name, key, value.as_ref());
            for key in related_keys::group_of(key) {
                self.setbacks.remove(&(name.into(), key.into()));
            }
        }
        // What has lapsed may have done so over another key.
        self.setbacks
            .retain(|(tenant, _), outcome| tenant != name || *outcome != Outcome::Lapsed);
        self.changes.edit_tenant(&self.file.table, name, edit);
    }

    /// Works out the configuration in effect, and drops the changes that lapse.
    pub(super) fn plan(&mut self, running: Option<&Shared>, occasion: Occasion) -> Result<Plan> {
        self.excused = std::mem::take(&mut self.setbacks);
        let effective = effective(&self.file, &self.changes, &mut self.sources)?;
        self.changes = effective.changes;
        let config = effective.config;
        let mut setbacks = self.accept(effective.setbacks, occasion)?;
        let (lineup, of_policies) = Lineup::make(&config, &self.changes, running, occasion)?;
        setbacks.extend(self.accept(of_policies, occasion)?);
        Ok(Plan {
            config,
            lineup,
            overruled: effective.overruled,
            setbacks,
        })
    }

    /// Returns the setbacks that are news. An edit may bring none.
    fn accept(&mut self, mut setbacks: Vec<Setback>, occasion: Occasion) -> Result<Vec<Setback>> {
        setbacks.retain(|setback| {
            let setting = (setback.tenant.clone(), setback.key.clone());
            let is_excused = self.excused.contains_key(&setting);
            self.setbacks.insert(setting, setback.outcome);
            !is_excused
        });
        if occasion.is_edit() && !setbacks.is_empty() {
            return Err(setbacks.swap_remove(0).reason);
        }
        Ok(setbacks)
    }

    /// Binds the sockets, and describes the tenants for the cache.
    pub(super) fn prepare(
        &mut self,
        plan: Plan,
        listeners: &Listeners,
        occasion: Occasion,
    ) -> Result<Prepared> {
        let Plan {
            config,
            lineup,
            overruled,
            mut setbacks,
        } = plan;
        let (sockets, unbound) = listeners.bind(&config, self.tls.as_ref())?;
        let mut of_sockets = Vec::new();
        for (tenant, reason) in unbound {
            // An address that the API has given may be taken by now.
            if !self.changes.has(&tenant, "listen") {
                return Err(reason);
            }
            of_sockets.push(Setback::new(&tenant, "listen", Outcome::NoListener, reason));
        }
        setbacks.extend(self.accept(of_sockets, occasion)?);

        let specs = tenant_specs(&config, &lineup);
        let live = Live {
            admissions: HashMap::new(),
            candidates: lineup.candidates,
            earlier_policies: self.earlier_policies(&config),
            admin_tls: self.admin_tls(&config),
            is_admin_private: config.keeps_admin_private(),
            listeners: sockets.describe(),
            listener_policies: sockets.listener_policies(),
            certificates_read_at: self.tls.as_ref().map(|tls| tls.read_at),
            config,
        };
        Ok(Prepared {
            live,
            specs,
            sockets,
            overruled,
            setbacks,
        })
    }

    fn earlier_policies(&self, config: &Config) -> HashMap<String, String> {
        let describe = |name: &String| {
            let (label, params) = self.changes.earlier_policy(name)?;
            let policy = if PolicySource::built_in(label).is_some() {
                label
            } else {
                "the earlier .wasm file"
            };
            let params = params
                .iter()
                .map(|(key, value)| format!(" {key}={}", value.as_str().unwrap_or_default()));
            Some((
                name.clone(),
                policy.to_string() + &params.collect::<String>(),
            ))
        };
        config.tenants.keys().filter_map(describe).collect()
    }

    pub(super) fn admin_tls(&self, config: &Config) -> Option<Arc<rustls::ServerConfig>> {
        let tls = self.tls.as_ref()?;
        config.fixed.admin_tls.then(|| tls.for_admin())
    }
}

impl Prepared {
    /// Call once nothing can refuse it any more.
    pub fn log_lapses(&self) {
        for key in &self.overruled {
            tracing::info!(key, "the file has overruled a change through the API");
        }
        self.setbacks.iter().for_each(Setback::log);
    }
}

/// A policy's parameters, as the configuration has them.
pub(super) fn params_table(params: &Params) -> Table {
    params
        .iter()
        .map(|(name, value)| (name.clone(), value.as_str().into()))
        .collect()
}

fn tenant_specs(config: &Config, lineup: &Lineup) -> Vec<TenantSpec> {
    let code_bytes = lineup.code_bytes();
    let mut specs = Vec::new();
    for (name, tenant) in &config.tenants {
        let spec = tenant.spec(name, lineup.policies[name].clone());
        specs.push(TenantSpec {
            code_bytes: code_bytes[name.as_str()],
            ..spec
        });
    }
    specs
}

/// After `-u`, the server cannot read a key that is root's alone. A reload then keeps the
/// credentials that are `in_use`, unless the settings for TLS have changed.
fn read_tls(files: &Tls, in_use: Option<&Credentials>) -> Result<Credentials> {
    if let Some(in_use) = in_use
        && in_use.files == *files
        && is_forbidden(&files.key)
    {
        let key = files.key.display();
        tracing::warn!(%key, "may no longer read the key; TLS stays as it was");
        return Ok(in_use.clone());
    }
    Credentials::read(files)
}

fn is_forbidden(path: &Path) -> bool {
    std::fs::File::open(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
