//! The admin listener: the API under `/v1/`, metrics, and the dashboard.

mod access;
mod charts;
mod edits;
mod listener;
mod metrics;
pub mod model;
mod routes;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;

pub use listener::Listener;
pub use routes::ROUTES;

use crate::server::{Control, Refused, Shared};

#[derive(Clone)]
struct Admin {
    shared: Arc<Shared>,
    control: Arc<Mutex<Control>>,
    uploads: Arc<access::Uploads>,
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
    /// Runs work that takes locks or time away from the thread that accepts connections.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let admin = self.clone();
        let finished = tokio::task::spawn_blocking(move || work(&admin)).await;
        Ok(finished.map_err(|_| Failure(StatusCode::SERVICE_UNAVAILABLE, "the request was cut short".into()))??)
    }
}
