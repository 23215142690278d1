//! A configuration file, and what it names, as read while the process still has all its rights.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::draft::{Draft, Plan};
use super::effective::effective;
use super::occasion::Occasion;
use crate::config::{Config, Document};
use crate::state::Changes;

pub struct Blueprint {
    pub(super) document: Document,
    pub(super) draft: Draft,
    /// Without the tenants.
    pub config: Config,
}

impl Blueprint {
    pub fn read(document: Document) -> Result<Self> {
        let (mut draft, config) = Draft::read(&document, None)?;
        // This reads the tenants' files too. An error need not be final if there is a state folder:
        // the API's changes there may yet mend what is wrong.
        let whole = effective(&draft.file, &draft.changes, &mut draft.sources);
        if config.fixed.state_dir.is_none() {
            document.blame(whole)?;
        }
        Ok(Self {
            document,
            draft,
            config,
        })
    }

    pub fn admin_tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        self.draft.admin_tls(&self.config)
    }

    /// Takes up the changes in a state folder. It only reads there, and needs no lock.
    pub fn load_changes(&mut self, folder: &Path) -> Result<()> {
        self.draft.changes = Changes::load(folder, &mut self.draft.sources)?;
        Ok(())
    }

    /// Likewise for those of the server that is being upgraded.
    pub(super) fn read_changes(&mut self, source: impl Read) -> Result<()> {
        self.draft.changes = Changes::read(source, &mut self.draft.sources)?;
        Ok(())
    }

    /// What a start or a reload would come to, short of binding its sockets.
    pub fn check(mut self) -> Result<Plan> {
        self.plan(Occasion::Check)
    }

    pub(super) fn plan(&mut self, occasion: Occasion) -> Result<Plan> {
        let has_changes = !self.draft.changes.is_empty();
        let plan = self.document.blame(self.draft.plan(None, occasion));
        if has_changes {
            plan.context("even with the changes that were made through the API")
        } else {
            plan
        }
    }
}
