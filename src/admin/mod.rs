//! The admin listener: the API under `/v1/`, metrics, and the dashboard.

mod access;
mod charts;
mod edits;
mod listener;
mod metrics;
pub mod model;
mod routes;
mod seats;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use listener::Listener;
pub use routes::ROUTES;

use crate::control::{Control, ControlPlane, History, Refused, Trials, on_own_thread};
use crate::policy::NoCompiler;
use crate::server::{Shared, Throttle};
use access::Caller;

const THREADS_PER_LANE: usize = 4;

#[derive(Clone)]
struct Admin {
    shared: Arc<Shared>,
    control: Arc<Mutex<Control>>,
    trials: Arc<Trials>,
    history: Arc<Mutex<History>>,
    wrong_tokens: Arc<Throttle>,
    uploads: Arc<access::Uploads>,
    operator_lane: Lane,
    tenants_lane: Lane,
}

/// Turns at slow work. The operator has a lane of its own, so that no tenant's token can keep it waiting.
#[derive(Clone)]
struct Lane {
    threads: Arc<Semaphore>,
    compiler: Arc<Semaphore>,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(THREADS_PER_LANE)),
            compiler: Arc::new(Semaphore::new(1)),
        }
    }
}

/// Goes out as `{"error": "..."}`.
struct Failure(StatusCode, String);

type Answer<T> = Result<T, Failure>;

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let status = match error.downcast_ref() {
            Some(Refused::NoSuchTenant(_)) => StatusCode::NOT_FOUND,
            Some(Refused::TenantExists(_)) => StatusCode::CONFLICT,
            Some(Refused::Busy(_)) => StatusCode::TOO_MANY_REQUESTS,
            Some(Refused::Unavailable(_)) => StatusCode::SERVICE_UNAVAILABLE,
            Some(Refused::TokenRevoked) => StatusCode::UNAUTHORIZED,
            None if error.is::<NoCompiler>() => StatusCode::SERVICE_UNAVAILABLE,
            None => StatusCode::BAD_REQUEST,
        };
        Self(status, format!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, axum::Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

impl Admin {
    fn new(plane: ControlPlane) -> Self {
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

    fn lane(&self, caller: &Caller) -> &Lane {
        if caller.tenant().is_some() {
            &self.tenants_lane
        } else {
            &self.operator_lane
        }
    }

    /// A request can take a while to arrive or to get its turn, and its token may have been changed meanwhile.
    fn confirm(&self, caller: &Caller) -> anyhow::Result<()> {
        anyhow::ensure!(
            caller.permit.holds(&self.shared.live().config),
            Refused::TokenRevoked
        );
        Ok(())
    }

    /// Runs work that takes locks or time away from the thread that accepts connections.
    async fn run<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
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

    /// As `run`, while no other change can be made.
    async fn change<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl FnOnce(&Self, &mut Control) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let changer = caller.clone();
        let under_lock = move |admin: &Self| {
            let mut control = admin.control.lock();
            admin.confirm(&changer)?;
            work(admin, &mut control)
        };
        self.run(caller, under_lock).await
    }
}
