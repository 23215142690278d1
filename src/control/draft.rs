//! From a file and the API's changes to a configuration for which all that can fail has been done.
//!
//! Nothing here changes a running server or its state folder.

use std::collections::HashMap;
use std::io::ErrorKind;

use anyhow::Result;
use toml::{Table, Value};

use super::lineup::Lineup;
use crate::cache::TenantSpec;
use crate::config::{Config, Document, Endpoint, PASSWORD_KEYS, PolicySource, Sources, TOKEN_KEYS};
use crate::server::tls::Credentials;
use crate::server::{Listeners, Live, Wanted};
use crate::state::Changes;

/// All that a configuration is made from.
#[derive(Clone)]
pub struct Draft {
    pub(super) file: Table,
    pub(super) sources: Sources,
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

pub(super) struct Prepared {
    pub live: Live,
    pub specs: Vec<TenantSpec>,
    pub sockets: Wanted,
}

impl Blueprint {
    pub fn read(document: Document) -> Result<Self> {
        let (mut draft, config) = Draft::read(&document, None)?;
        // This reads the tenants' files. With a state folder, the API's changes may yet mend what is wrong.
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
            None => None,
            Some(files)
                if in_use.is_some_and(|in_use| in_use.files == *files)
                    && is_forbidden(&files.key) =>
            {
                tracing::warn!(key = %files.key.display(), "may no longer read the key; TLS stays as it was");
                in_use.cloned()
            }
            Some(files) => Some(document.blame(Credentials::read(files))?),
        };
        Ok((
            Self {
                file,
                sources,
                changes: Changes::default(),
                tls,
            },
            config,
        ))
    }

    /// Keeps a policy's code under a name that an edit can use.
    pub fn keep(&mut self, source: &PolicySource) -> String {
        if source.built_in {
            source.label.clone()
        } else {
            self.sources.upload(source.bytes.clone())
        }
    }

    /// Lays the API's changes over a file that has just been read. What the file has overruled lapses.
    pub(super) fn take_changes(&mut self, changes: Changes, document: &Document) {
        self.changes = changes;
        // A server that was started without its file has overruled nothing. If its changes lapsed,
        // the file's revoked passwords would be back at the next start.
        let sets = |section: &str| {
            self.file
                .get(section)
                .and_then(Value::as_table)
                .is_some_and(|keys| !keys.is_empty())
        };
        if document.file.is_some() || sets("tenants") {
            self.changes.yield_tenants_to(&self.file);
        }
        if document.file.is_some() || sets("arbiter") {
            self.changes.yield_arbiter_to(&self.file);
        }
        self.lock_lost_secrets();
    }

    /// A secret that the API has named may be gone. That locks its tenant out, and nobody else.
    fn lock_lost_secrets(&mut self) {
        for tenant in self.changes.tenants() {
            for key in [PASSWORD_KEYS, TOKEN_KEYS]
                .into_iter()
                .flat_map(|[_inline, file, variable]| [file, variable])
            {
                let Some(place) = self.changes.value(tenant, key) else {
                    continue;
                };
                if let Err(error) = self.sources.read_or_lock(key, place) {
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
        Config::parse(self.changes.over(&self.file), &mut self.sources)
    }

    /// `before` is the configuration in force, or `None` at the start.
    pub(super) fn prepare(
        &self,
        config: Config,
        lineup: Lineup,
        before: Option<&Config>,
        listeners: &Listeners,
    ) -> Result<Prepared> {
        let was_accepted = |tenant: &str, endpoint: &Endpoint| match before {
            Some(before) => before
                .tenants
                .get(tenant)
                .is_some_and(|tenant| tenant.listen.contains(endpoint)),
            None => self.changes.value(tenant, "listen").is_some(),
        };
        let sockets = listeners.bind(&config, self.tls.as_ref(), was_accepted)?;
        let code_bytes = lineup.code_bytes();
        let mut specs = Vec::new();
        for (name, tenant) in &config.tenants {
            let spec = tenant.spec(name, lineup.policies[name].clone());
            specs.push(TenantSpec {
                code_bytes: code_bytes[name.as_str()],
                ..spec
            });
        }
        let live = Live {
            admissions: HashMap::new(),
            candidates: lineup.candidates,
            can_roll_back: config
                .tenants
                .keys()
                .filter(|name| self.changes.can_roll_back(name))
                .cloned()
                .collect(),
            admin_tls: self
                .tls
                .as_ref()
                .filter(|_| config.fixed.admin_tls)
                .map(|tls| tls.for_admin.clone()),
            listeners: sockets.describe(),
            config,
        };
        Ok(Prepared {
            live,
            specs,
            sockets,
        })
    }
}

/// As a key that is root's alone is, after `-u`.
fn is_forbidden(path: &std::path::Path) -> bool {
    std::fs::File::open(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
