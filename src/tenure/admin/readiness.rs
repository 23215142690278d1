//! What the admin listener says while the server starts and stops.

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::context::Admin;
use super::failure::{Answer, Failure};
use crate::server::Phase;

/// These are answered in every phase.
pub fn is_probe(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz")
}

/// While policies are compiled, when there are no routes yet.
pub fn answer_before_start(path: &str) -> Response {
    match path {
        "/healthz" => "ok\n".into_response(),
        _ => require_serving(Phase::Starting).into_response(),
    }
}

pub async fn get_readiness(State(admin): State<Admin>) -> Answer<&'static str> {
    require_serving(admin.shared.life.phase())?;
    Ok("ok\n")
}

/// Runs around every route. A request waits for the start, since a change must not meet a snapshot
/// that is loading. Once a stop has begun it is refused.
pub async fn gate(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    if !is_probe(request.uri().path())
        && let Err(failure) = require_serving(admin.shared.life.phase_after_start().await)
    {
        return failure.into_response();
    }
    next.run(request).await
}

fn require_serving(phase: Phase) -> Answer<()> {
    let reason = match phase {
        Phase::Serving => return Ok(()),
        Phase::Starting => "the server is starting",
        Phase::Stopping => "the server is stopping",
    };
    Err(Failure::new(StatusCode::SERVICE_UNAVAILABLE, reason))
}
