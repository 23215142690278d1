//! The one path that every change to a running server's configuration takes.
//!
//! The steps are numbered as in the header of this folder, which also says who may take them.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tenure_engine::cache::{Admission, Cache};

use super::draft::{Draft, Prepared};
use super::occasion::Occasion;
use super::refusal::Refused;
use super::trials::Trials;
use super::warnings::log_warnings;
use crate::config::{Config, Document};
use crate::input::units::show_size;
use crate::server::{Listeners, Shared, footprint, logging};
use crate::state::{Changes, StateDir};

/// Changes a server's configuration. It is kept behind a lock, so changes come one at a time.
pub struct Control {
    pub shared: Arc<Shared>,
    pub(super) trials: Arc<Trials>,
    pub(super) listeners: Listeners,
    /// Where a reload reads the configuration from.
    pub(super) document: Document,
    /// What the configuration in force was made from.
    pub(super) draft: Draft,
    pub(super) state: Option<Arc<StateDir>>,
    /// What the state folder has. It is behind the draft's changes after a failure to store them.
    pub(super) stored: Changes,
}

impl Control {
    /// Puts `draft` in force. After an error nothing has changed, unless the error says so.
    pub(super) fn apply(&mut self, mut draft: Draft, occasion: Occasion) -> Result<()> {
        let before = self.shared.live();

        // 1. Check.
        let mut plan = draft.plan(Some(&self.shared), occasion)?;
        self.check_for_restart(&mut plan.config, &before.config)?;

        // 2. Prepare. After an error, dropping what has been prepared undoes it.
        if !matches!(occasion, Occasion::Rollback(_)) {
            draft.remember_replaced_policies(&before.config, &plan.config);
        }
        draft.forget_unused_uploads();
        let prepared = draft.prepare(plan, &self.listeners, occasion)?;
        let staged = match self.state_to_update(&draft) {
            Some(state) => Some(draft.changes.stage(state.path(), &draft.sources)?),
            None => None,
        };

        // 3 to 5. Publish, revoke and adjust. None of them can fail.
        self.publish(prepared, occasion);
        self.revoke();
        self.adjust(&before.config, occasion);
        self.draft = draft;

        // 6. Store.
        if let Some(staged) = staged {
            staged.commit().context(
                "the change is in force, but could not be stored, so a restart would undo it",
            )?;
            self.stored = self.draft.changes.clone();
        }
        Ok(())
    }

    fn check_for_restart(&self, config: &mut Config, before: &Config) -> Result<()> {
        ensure!(
            !self.shared.is_stopping(),
            Refused::Unavailable("the server is stopping".into())
        );
        config.fixed.keep_unchanged(&before.fixed);

        let range = self.shared.cache.memory_range();
        let memory = format!(
            "memory (outside {} to {})",
            show_size(*range.start()),
            show_size(*range.end())
        );
        let mut needs_restart = config.fixed.differences(&before.fixed);
        needs_restart.append(&mut config.flash.fixed_differences(&before.flash));
        if !range.contains(&config.memory) {
            needs_restart.push(&memory);
        }
        ensure!(
            needs_restart.is_empty(),
            "nothing was changed, because this needs a restart: {}",
            needs_restart.join(", ")
        );
        Ok(())
    }

    /// The state folder, if there is one and it lacks this draft's changes.
    pub(super) fn state_to_update(&self, draft: &Draft) -> Option<&StateDir> {
        let state = self.state.as_deref()?;
        (draft.changes != self.stored).then_some(state)
    }

    /// The order matters. The configuration needs the admissions that the cache gives its tenants,
    /// and a new listener's first connection must find its tenant in the configuration.
    fn publish(&mut self, prepared: Prepared, occasion: Occasion) {
        prepared.log_lapses();
        let Prepared {
            mut live,
            specs,
            sockets,
            ..
        } = prepared;
        let shared = &self.shared;
        let kept = occasion.tenant_handing_back();
        shared.cache.set_tenants_keeping(specs, kept, shared.now());
        live.admissions = admissions(&shared.cache);
        shared.replace_live(Arc::new(live));
        self.listeners.adopt(sockets, shared);
    }

    /// When it returns, no connection that rested on the old configuration works any more.
    fn revoke(&self) {
        let shared = &self.shared;
        // Waits for the batches that are under way. Each later one asks whether it is revoked.
        shared.cache.store.synchronize();
        // Idle connections run no batch, so they are closed from here.
        shared.peers.close_unwelcome(&shared.cache, shared.now());
    }

    /// Comes after `revoke`, so that no `cache_memlimit` that saw the old tenants can follow it.
    fn adjust(&self, before: &Config, occasion: Occasion) {
        let shared = &self.shared;
        let live = shared.live();
        let config = &live.config;
        if occasion == Occasion::Reload || !could_client_have_set_memory(&shared.cache) {
            shared.cache.set_memory(config.memory);
        }
        if config.memory > before.memory {
            footprint::warn_if_over_limit(shared);
        }
        // Any other change leaves alone what a client has set with `extstore`.
        if let Some(flash) = &shared.cache.flash
            && occasion == Occasion::Reload
        {
            flash.set_rules(config.flash.rules);
        }
        logging::set_level(config.log_level);
        warn_of_new_terms(Some(before), config);
        log_warnings(&shared.cache, Some(before), config);
        let mut keeper = shared.keeper.lock();
        keeper.arbiter.set_settings(config.arbiter.clone());
        keeper.replan(shared.now());
        shared.wake_cleaners.wake();
        self.trials.wake();
    }
}

/// Whether `cache_memlimit` would be allowed to give the cache the size that it has.
fn could_client_have_set_memory(cache: &Cache) -> bool {
    let directory = cache.directory();
    let all_are_shared = directory.members().all(|member| member.spec.is_shared());
    let reserved: u64 = directory.members().map(|member| member.spec.reserved).sum();
    all_are_shared && reserved <= cache.memory()
}

pub(super) fn admissions(cache: &Cache) -> HashMap<String, Admission> {
    cache
        .directory()
        .members()
        .map(|member| (member.spec.name.clone(), member.admission()))
        .collect()
}

/// `before` is `None` at the start.
pub(super) fn warn_of_new_terms(before: Option<&Config>, config: &Config) {
    let has_begun = |holds: fn(&Config) -> bool| holds(config) && !before.is_some_and(holds);
    if has_begun(Config::has_optional_logins) {
        tracing::warn!(
            "logins are optional, so a text login with an unknown user is taken for a write, and \
             stored with its password where any client can read it; set require_login to rule that out"
        );
    }
    if has_begun(Config::keeps_admin_private) {
        tracing::warn!(
            "clients are restricted, so the admin API serves changes and keys only to root and the \
             server's own user; to let others in, set admin.token or give --admin"
        );
    }
}
