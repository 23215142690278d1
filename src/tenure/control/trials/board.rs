//! Where the API and the trials' thread meet. The API leaves requests here and reads the results.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use tenure_engine::cache::{Directory, Member, Tenant};
use tenure_engine::time::Now;
use tenure_wasm::{Params, Program};

use super::running::Running;
use super::status::{Switch, TrialRequest, TrialStatus};
use crate::config::PolicySource;
use crate::control::{Permit, Refused};
use crate::server::{Shared, Wakeup};

/// At once, for the operator, and as many again for tenants' tokens. An automatic trial counts
/// toward both.
pub const MOST_TRIALS: usize = 4;
const LONGEST_TRIAL: Duration = Duration::from_secs(86_400);
/// A person's finished trial stays on show for this long before an automatic one replaces it.
const RESULT_SHOWN: Duration = Duration::from_secs(10);
/// The autopilot leaves a policy alone for this long after a person has rolled it back.
const BAR: Duration = Duration::from_secs(86_400);
/// For each tenant, how many of the autopilot's switches, and of earlier bars, are remembered.
const SWITCHES_KEPT: usize = 8;

#[derive(Default)]
pub struct Trials {
    board: Mutex<Board>,
    wakeup: Wakeup,
}

/// By the tenant's name.
#[derive(Default)]
pub(super) struct Board(HashMap<String, Entry>);

/// One tenant's trials. It has one at a time.
pub(super) struct Entry {
    /// A tenant that is removed and added again is another, although it has the same name.
    pub tenant: Arc<Tenant>,
    /// Left by the API, until the thread takes it.
    requested: Option<TrialRequest>,
    /// Whether the last request came with the tenant's token.
    by_tenant: bool,
    /// Set by the API, and cleared for the next trial.
    stop_requested: bool,
    /// Of the latest trial.
    status: Option<TrialStatus>,
    /// The candidate of the latest that a person has asked for.
    tried: Option<(PolicySource, Params)>,
    /// Oldest first.
    switches: Vec<Switch>,
    /// Oldest first.
    bars: Vec<Bar>,
    /// How many turns the autopilot has had here. It takes the candidates in rotation.
    autopilot_turns: usize,
    /// The autopilot starts nothing before this, and goes first to the tenant with the earliest.
    pub autopilot_due: Now,
}

/// A policy that the autopilot may not try or load.
struct Bar {
    policy: Arc<Program>,
    until: Now,
}

impl Trials {
    /// Takes the place of any trial that the tenant has.
    pub fn start(
        &self,
        shared: &Shared,
        member: &Member,
        request: TrialRequest,
    ) -> Result<TrialStatus> {
        ensure!(
            !request.duration.is_zero() && request.duration <= LONGEST_TRIAL,
            "a trial must last between a moment and a day"
        );
        let mut board = self.lock();
        board.forget_removed_tenants(&shared.cache.directory());

        let by_tenant = request.permit.as_ref().and_then(Permit::tenant).is_some();
        let competes = |other: &&Entry| {
            let Some(status) = &other.status else {
                return false;
            };
            let is_same_pool = status.automatic || other.by_tenant == by_tenant;
            other.tenant.name != member.spec.name && status.running && is_same_pool
        };
        ensure!(
            board.0.values().filter(competes).count() < MOST_TRIALS,
            Refused::Busy(format!(
                "{MOST_TRIALS} trials are running already, which is the limit"
            ))
        );

        // Only for its status. The thread makes the real one from the request.
        let trial = Running::new(shared, member, &request);
        let status = trial.status(shared.now());
        let entry = board.entry(&member.tenant);
        entry.by_tenant = by_tenant;
        entry.tried = Some((
            trial.candidate_source.clone(),
            trial.candidate.params.clone(),
        ));
        entry.requested = Some(request);
        entry.stop_requested = false;
        entry.status = Some(status.clone());
        self.wake();
        Ok(status)
    }

    /// The trial ends after its next turn.
    pub fn stop(&self, tenant: &str) {
        if let Some(entry) = self.lock().0.get_mut(tenant) {
            entry.stop_requested = true;
        }
    }

    /// The tenant's latest trial, and the autopilot's last switches.
    pub fn report(&self, tenant: &Arc<Tenant>) -> (Option<TrialStatus>, Vec<Switch>) {
        match self.lock().get(&tenant.name) {
            Some(entry) if Arc::ptr_eq(&entry.tenant, tenant) => {
                (entry.status.clone(), entry.switches.clone())
            }
            _ => (None, Vec::new()),
        }
    }

    /// The policy that a person has last tried on the tenant.
    pub fn tried(&self, tenant: &Arc<Tenant>) -> Option<(PolicySource, Params)> {
        let board = self.lock();
        board
            .get(&tenant.name)
            .filter(|entry| Arc::ptr_eq(&entry.tenant, tenant))?
            .tried
            .clone()
    }

    /// Keeps the autopilot from bringing back a policy that has been rolled back. It does nothing
    /// for a tenant whose autopilot has made no switch.
    pub fn bar(&self, tenant: &str, policy: &Arc<Program>, now: Now) {
        if let Some(entry) = self.lock().0.get_mut(tenant)
            && !entry.switches.is_empty()
        {
            entry.bar(policy, now);
        }
    }

    /// Has the thread look at the board and the configuration again.
    pub(crate) fn wake(&self) {
        self.wakeup.wake();
    }

    pub(super) fn wait(&self, at_most: Duration) {
        self.wakeup.wait(at_most);
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Board> {
        self.board.lock()
    }
}

impl Board {
    pub fn get(&self, tenant: &str) -> Option<&Entry> {
        self.0.get(tenant)
    }

    /// Adds one if there is none.
    pub fn entry(&mut self, tenant: &Arc<Tenant>) -> &mut Entry {
        let entry = self.0.entry(tenant.name.clone());
        entry.or_insert_with(|| Entry::new(tenant.clone()))
    }

    pub fn entries(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.0.values_mut()
    }

    pub fn forget_removed_tenants(&mut self, directory: &Directory) {
        self.0.retain(|_, entry| directory.has(&entry.tenant));
    }
}

impl Entry {
    fn new(tenant: Arc<Tenant>) -> Self {
        Self {
            tenant,
            requested: None,
            by_tenant: false,
            stop_requested: false,
            status: None,
            tried: None,
            switches: Vec::new(),
            bars: Vec::new(),
            autopilot_turns: 0,
            autopilot_due: Now::default(),
        }
    }

    pub fn has_request(&self) -> bool {
        self.requested.is_some()
    }

    pub fn take_request(&mut self) -> Option<TrialRequest> {
        self.requested.take()
    }

    /// Uses up a turn of the autopilot. Returns the next of `listed` to try against `current`.
    pub fn take_autopilot_turn(
        &mut self,
        listed: &[Arc<Program>],
        current: &Program,
        now: Now,
    ) -> Option<Arc<Program>> {
        let allowed: Vec<_> = listed
            .iter()
            .filter(|candidate| !candidate.same_as(current) && !self.is_barred(candidate, now))
            .collect();
        let turn = self.autopilot_turns;
        self.autopilot_turns += 1;
        self.autopilot_due = now;
        self.stop_requested = false;
        if allowed.is_empty() {
            return None;
        }
        Some(allowed[turn % allowed.len()].clone())
    }

    /// Whether a person has stopped this trial, or has barred the autopilot from its candidate.
    pub fn is_called_off(&self, trial: &Running, now: Now) -> bool {
        self.stop_requested || (trial.is_automatic() && self.is_barred(&trial.candidate, now))
    }

    pub fn post_status(&mut self, status: TrialStatus, now: Now) {
        if !status.automatic {
            self.autopilot_due = now.after(RESULT_SHOWN);
        }
        // If a request has come during the turn, the status on show is the new trial's already.
        if !self.has_request() {
            self.status = Some(status);
        }
    }

    pub fn post_switch(&mut self, switch: Switch) {
        self.switches.push(switch);
        keep_last(&mut self.switches, SWITCHES_KEPT);
    }

    pub fn is_barred(&self, policy: &Program, now: Now) -> bool {
        let mut bars = self.bars.iter();
        bars.any(|bar| bar.until > now && bar.policy.same_as(policy))
    }

    fn bar(&mut self, policy: &Arc<Program>, now: Now) {
        self.bars
            .retain(|bar| bar.until > now && !bar.policy.same_as(policy));
        keep_last(&mut self.bars, SWITCHES_KEPT);
        self.bars.push(Bar {
            policy: policy.clone(),
            until: now.after(BAR),
        });
    }
}

fn keep_last<T>(list: &mut Vec<T>, count: usize) {
    list.drain(..list.len().saturating_sub(count));
}
