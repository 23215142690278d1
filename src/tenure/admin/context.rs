//! What every handler is given, and how it runs slow work.

use std::sync::Arc;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tenure_engine::cache::Member;
use tokio::sync::Semaphore;

use super::caller::Caller;
use super::failure::Answer;
use super::model::{Detail, Status, TenantStatus};
use super::uploads::Uploads;
use crate::control::{Control, ControlPlane, History, Refused, Trials, on_own_thread};
use crate::server::{Action, Shared, Throttle};

/// Requests that one lane runs at once. More wait for a turn, which bounds the threads.
const THREADS_PER_LANE: usize = 4;

/// Cloned for each request; all clones share everything.
#[derive(Clone)]
pub struct Admin {
    pub shared: Arc<Shared>,
    /// Its lock is held for the whole of a change, so changes happen one at a time.
    control: Arc<Mutex<Control>>,
    pub trials: Arc<Trials>,
    pub history: Arc<Mutex<History>>,
    /// Slows down guessing, by the address that it comes from.
    pub wrong_tokens: Arc<Throttle>,
    pub uploads: Arc<Uploads>,
    operator_lane: Lane,
    tenants_lane: Lane,
}

/// Turns at slow work. The operator has a lane of its own, so that no tenant's token can keep it
/// waiting.
#[derive(Clone)]
pub struct Lane {
    threads: Arc<Semaphore>,
    /// Each lane compiles one policy at a time.
    pub compiler: Arc<Semaphore>,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(THREADS_PER_LANE)),
            compiler: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Admin {
    pub fn new(plane: ControlPlane) -> Self {
        let ControlPlane {
            shared,
            control,
            trials,
            history,
        } = plane;
        Self {
            shared,
            control,
            trials,
            history,
            wrong_tokens: Arc::default(),
            uploads: Arc::default(),
            operator_lane: Lane::default(),
            tenants_lane: Lane::default(),
        }
    }

    /// Without an operator's token in the configuration, everyone counts as the operator.
    pub fn requires_token(&self) -> bool {
        self.shared.live().config.admin_token.is_some()
    }

    pub fn member(&self, name: &str) -> Result<Member> {
        match self.shared.cache.directory().named(name) {
            Some(member) => Ok(member.clone()),
            None => Err(Refused::NoSuchTenant(name.into()).into()),
        }
    }

    pub fn status(&self, only_tenant: Option<&str>, detail: Detail) -> Status {
        Status::gather(&self.shared, &self.trials, only_tenant, detail)
    }

    pub fn tenant_status(&self, name: &str) -> Result<TenantStatus> {
        let tenant = self.status(Some(name), Detail::Full).tenants.pop();
        tenant.ok_or_else(|| Refused::NoSuchTenant(name.into()).into())
    }

    pub fn lane(&self, caller: &Caller) -> &Lane {
        if caller.tenant().is_some() {
            &self.tenants_lane
        } else {
            &self.operator_lane
        }
    }

    /// Checks the caller's token again. A request can take a while to arrive or to get its turn,
    /// and the token may have been changed meanwhile.
    pub fn confirm(&self, caller: &Caller) -> Result<()> {
        ensure!(
            caller.permit.holds(&self.shared.live()),
            Refused::TokenRevoked
        );
        Ok(())
    }

    /// Runs work that takes locks or time away from the thread that accepts connections.
    pub async fn run<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Answer<T> {
        let turn = self.lane(caller).threads.clone().acquire_owned().await;
        let admin = self.clone();
        let caller = caller.clone();
        let in_turn = move || {
            let _turn = turn;
            admin.confirm(&caller)?;
            work(&admin)
        };
        Ok(on_own_thread("admin", in_turn).await?)
    }

    pub fn note(&self, caller: &Caller, action: &Action) {
        self.shared
            .audit
            .note_action(action, caller.kind(), caller.from);
    }

    /// As `run`, while no other change can be made.
    pub async fn change<T: Send + 'static>(
        &self,
        caller: &Caller,
        action: Action,
        work: impl FnOnce(&Self, &mut Control) -> Result<T> + Send + 'static,
    ) -> Answer<T> {
        let changer = caller.clone();
        let under_lock = move |admin: &Self| {
            let mut control = admin.control.lock();
            // The change that held the lock before may have revoked the token.
            admin.confirm(&changer)?;
            work(admin, &mut control).inspect(|_| admin.note(&changer, &action))
        };
        self.run(caller, under_lock).await
    }
}
