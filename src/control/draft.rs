//! Makes a configuration from the file and the API's changes, and does all for it that can fail.
//!
//! Nothing here changes a running server or its state folder.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use toml::{Table, Value};

use super::lineup::Lineup;
use crate::cache::TenantSpec;
use crate::config::{
    Config, Document, Endpoint, PASSWORD_KEYS, PolicySource, Sources, TOKEN_KEYS, Tls,
};
use crate::policy::Params;
use crate::server::tls::Credentials;
use crate::server::{Listeners, Live, Wanted};
use crate::state::Changes;

/// All that a configuration is made from.
#[derive(Clone)]
pub struct Draft {
    pub(super) file: Table,
    /// The policies and secrets that the file and the changes name.
    pub(super) sources: Sources,
    /// What the API and the autopilot have laid over the file.
    pub(super) changes: Changes,
    tls: Option<Credentials>,
}

/// A configuration file, and what it names, as read while the process still has all its rights.
pub struct Blueprint {
    pub(super) document: Document,
    pub(super) draft: Draft,
    /// Without the tenants.
    pub config: Config,
}

/// A configuration that can be put in force without failing.
pub(super) struct Prepared {
    /// Its admissions are empty, until the cache has the tenants.
    pub live: Live,
    pub specs: Vec<TenantSpec>,
    pub sockets: Wanted,
}

impl Blueprint {
    pub fn read(document: Document) -> Result<Self> {
        let (mut draft, config) = Draft::read(&document, None)?;
        // This reads the tenants' files too. An error need not be final if there is a state folder:
        // the API's changes there may yet mend what is wrong.
        let whole = document.blame(draft.config());
        if config.fixed.state_dir.is_none() {
            whole?;
        }
        Ok(Self {
            document,
            draft,
            config,
        })
    }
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
            file,
            sources,
            changes: Changes::default(),
            tls,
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

    /// Lays the API's changes over a file that has just been read. What the file has overruled
    /// lapses.
    pub(super) fn take_changes(&mut self, changes: Changes, document: &Document) {
        self.changes = changes;
        // A server that was started without its file has overruled nothing, unless its flags say
        // something. If its changes lapsed, the file's revoked passwords would be back at the next
        // start.
        if document.file.is_some() || self.has_section("tenants") {
            self.changes.yield_tenants_to(&self.file);
        }
        if document.file.is_some() || self.has_section("arbiter") {
            self.changes.yield_arbiter_to(&self.file);
        }
        self.lock_lost_secrets();
    }

    fn has_section(&self, section: &str) -> bool {
        let keys = self.file.get(section).and_then(Value::as_table);
        keys.is_some_and(|keys| !keys.is_empty())
    }

    /// A secret's file or variable that the API has named may be gone. That locks its tenant out,
    /// and nobody else.
    fn lock_lost_secrets(&mut self) {
        let [_inline, password_file, password_variable] = PASSWORD_KEYS;
        let [_inline, token_file, token_variable] = TOKEN_KEYS;
        for tenant in self.changes.tenants() {
            for key in [password_file, password_variable, token_file, token_variable] {
                if let Some(place) = self.changes.value(tenant, key)
                    && let Err(error) = self.sources.read_or_lock(key, place)
                {
                    tracing::warn!(
                        tenant,
                        key,
                        reason = format!("{error:#}"),
                        "cannot read a secret, so none is valid"
                    );
                }
            }
        }
    }

    pub(super) fn config(&mut self) -> Result<Config> {
        Config::parse(self.changes.applied_to(&self.file), &mut self.sources)
    }

    /// Binds the sockets, and describes the tenants for the cache.
    ///
    /// `before` is the configuration in force, or `None` at the start.
    pub(super) fn prepare(
        &self,
        config: Config,
        lineup: Lineup,
        before: Option<&Config>,
        listeners: &Listeners,
    ) -> Result<Prepared> {
        // A tenant's address that was accepted once may be taken by now. That must not block the
        // start, or changes that have nothing to do with it.
        let was_accepted = |tenant: &str, endpoint: &Endpoint| match before {
            Some(before) => before
                .tenants
                .get(tenant)
                .is_some_and(|tenant| tenant.listen.contains(endpoint)),
            None => self.changes.value(tenant, "listen").is_some(),
        };
        let sockets = listeners.bind(&config, self.tls.as_ref(), was_accepted)?;
        let specs = tenant_specs(&config, &lineup);
        let live = Live {
            admissions: HashMap::new(),
            candidates: lineup.candidates,
            can_roll_back: self.tenants_with_earlier_policy(&config),
            admin_tls: self.admin_tls(&config),
            listeners: sockets.describe(),
            doors: sockets.doors(),
            certificates_read_at: self.tls.as_ref().map(|tls| tls.read_at),
            config,
        };
        Ok(Prepared {
            live,
            specs,
            sockets,
        })
    }

    fn tenants_with_earlier_policy(&self, config: &Config) -> Vec<String> {
        config
            .tenants
            .keys()
            .filter(|name| self.changes.can_roll_back(name))
            .cloned()
            .collect()
    }

    fn admin_tls(&self, config: &Config) -> Option<Arc<rustls::ServerConfig>> {
        let tls = self.tls.as_ref()?;
        config.fixed.admin_tls.then(|| tls.for_admin())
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
