//! The changes that can be asked for. Each makes a new draft, and hands it to `apply`.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use tenure_engine::cache::DEFAULT_TENANT;
use tenure_wasm::{Params, Program};
use toml::Table;

use super::apply::Control;
use super::draft::{Draft, params_table};
use super::occasion::Occasion;
use super::refusal::Refused;
use super::upgrade::Candidate;
use crate::config::{PolicySource, check_name};
use crate::server::footprint;
use crate::state::{Edit, related_keys};
use crate::system::exec::{Descriptor, file_in_memory};

impl Control {
    /// Reads the configuration file, and all the files that it names, anew.
    pub fn reload(&mut self, forget_changes: bool) -> Result<()> {
        let (mut draft, _) = Draft::read(&self.document, Some(&self.draft))?;
        for upload in self.draft.sources.uploads() {
            draft.sources.upload(upload.bytes.clone());
        }
        if !forget_changes {
            draft.changes = self.draft.changes.clone();
        }
        let applied = self.apply(draft, Occasion::Reload);
        self.document.blame(applied)?;
        tracing::info!("reloaded the configuration");
        Ok(())
    }

    /// Steps 1 and 2 of an `upgrade` to the binary at `path`.
    pub fn prepare_upgrade(&mut self, path: &Path) -> Result<Candidate> {
        if self.state.is_none() {
            footprint::check_room_for_copy(&self.shared)?;
        }
        let candidate = Candidate::check(path, &self.copy_of_changes()?)
            .with_context(|| format!("{} cannot take over", path.display()))?;
        self.reload(false)
            .context("an upgrade begins with a reload")?;
        Ok(candidate)
    }

    pub(super) fn copy_of_changes(&self) -> Result<Descriptor> {
        let file = file_in_memory()?;
        self.draft
            .changes
            .write_onto(file.try_clone()?, &self.draft.sources)?;
        Ok(Descriptor::of(file))
    }

    /// Unlike a reload, which a client may not ask for, this changes no setting.
    pub fn refresh_certificates(&mut self) -> Result<()> {
        let mut draft = self.draft.clone();
        draft.refresh_certificates()?;
        self.apply(draft, Occasion::Edit)?;
        tracing::info!("read the certificates anew");
        Ok(())
    }

    /// `edit` gives the settings. It may use the draft to keep the policies that they name.
    pub fn add_tenant(
        &mut self,
        name: &str,
        edit: impl FnOnce(&mut Draft) -> Result<Edit>,
    ) -> Result<()> {
        check_name(name)?;
        ensure!(!self.has_tenant(name), Refused::TenantExists(name.into()));
        let mut draft = self.draft.clone();
        draft.changes.add_tenant(name);
        self.apply_to_tenant(draft, name, edit, "added")
    }

    pub fn edit_tenant(
        &mut self,
        name: &str,
        edit: impl FnOnce(&mut Draft) -> Result<Edit>,
    ) -> Result<()> {
        self.require_tenant(name)?;
        self.apply_to_tenant(self.draft.clone(), name, edit, "changed")
    }

    /// `done` is the word for the log.
    fn apply_to_tenant(
        &mut self,
        mut draft: Draft,
        name: &str,
        edit: impl FnOnce(&mut Draft) -> Result<Edit>,
        done: &str,
    ) -> Result<()> {
        let mut edit = edit(&mut draft)?;
        // Decided first, since completing an edit of `params` adds the key `policy` too.
        let occasion = if edit.contains_key("policy") {
            Occasion::NewPolicy(name)
        } else {
            Occasion::Edit
        };
        related_keys::complete(&mut edit, self.policy_label(name).as_deref());
        let keys = edit.keys().cloned().collect::<Vec<_>>().join(" ");
        draft.edit_tenant(name, edit);
        self.apply(draft, occasion)?;

        let policy = self.running_policy(name).map(|policy| policy.name.clone());
        tracing::info!(tenant = name, keys, policy, "tenant {done}");
        Ok(())
    }

    /// With `keep_items`, they move to the tenants that get its keys from now on.
    pub fn remove_tenant(&mut self, name: &str, keep_items: bool) -> Result<()> {
        self.require_tenant(name)?;
        ensure!(
            name != DEFAULT_TENANT,
            "the default tenant cannot be removed"
        );
        let occasion = if keep_items {
            let has_prefix = !self.shared.live().config.tenants[name].prefixes.is_empty();
            ensure!(
                has_prefix,
                "tenant {name} has no prefix, and a private tenant's items never move to another; \
                 nothing was removed"
            );
            Occasion::HandBack(name)
        } else {
            Occasion::Edit
        };
        let mut draft = self.draft.clone();
        draft.changes.remove_tenant(&draft.file.table, name);
        self.apply(draft, occasion)?;
        tracing::info!(tenant = name, "tenant removed");
        Ok(())
    }

    pub fn load_policy(
        &mut self,
        name: &str,
        source: &PolicySource,
        params: &Params,
    ) -> Result<()> {
        self.edit_tenant(name, |draft| {
            Ok(policy_edit(draft.keep(source), params_table(params)))
        })
    }

    /// Gives a tenant the policy that it had before its present one.
    pub fn roll_back(&mut self, name: &str) -> Result<()> {
        self.require_tenant(name)?;
        let mut draft = self.draft.clone();
        let (label, params) = draft
            .changes
            .pop_earlier_policy(name)
            .ok_or_else(|| anyhow!("tenant {name} has no earlier policy"))?;
        let edit = policy_edit(label, params);
        draft.edit_tenant(name, edit);
        let rejected = self.running_policy(name);
        self.apply(draft, Occasion::Rollback(name))?;
        if let Some(rejected) = rejected {
            self.trials.bar(name, &rejected, self.shared.now());
        }
        tracing::info!(tenant = name, "policy rolled back");
        Ok(())
    }

    pub fn edit_arbiter(&mut self, edit: Edit) -> Result<()> {
        let mut draft = self.draft.clone();
        draft.changes.edit_arbiter(&draft.file.table, edit);
        self.apply(draft, Occasion::Edit)?;
        let kind = self.shared.live().config.arbiter.kind.name();
        tracing::info!(kind, "arbiter changed");
        Ok(())
    }

    fn has_tenant(&self, name: &str) -> bool {
        self.shared.live().config.tenants.contains_key(name)
    }

    fn require_tenant(&self, name: &str) -> Result<()> {
        ensure!(self.has_tenant(name), Refused::NoSuchTenant(name.into()));
        Ok(())
    }

    /// What the configuration calls the tenant's policy.
    fn policy_label(&self, name: &str) -> Option<String> {
        let live = self.shared.live();
        Some(live.config.tenants.get(name)?.policy.label.clone())
    }

    fn running_policy(&self, name: &str) -> Option<Arc<Program>> {
        let directory = self.shared.cache.directory();
        Some(Program::of(&directory.named(name)?.spec.policy))
    }
}

fn policy_edit(label: String, params: Table) -> Edit {
    Edit::from([
        ("policy".into(), Some(label.into())),
        ("params".into(), Some(params.into())),
    ])
}
