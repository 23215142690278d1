//! How a request fails, and which HTTP status each kind of error gets.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use tenure_wasm::NoCompiler;

use crate::control::Refused;

/// Goes out as `{"error": "..."}`.
pub struct Failure {
    status: StatusCode,
    message: String,
}

pub type Answer<T> = Result<T, Failure>;

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
        }
    }

    pub fn forbidden(message: &str) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }
}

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
        Self::new(status, format!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let body = serde_json::json!({ "error": self.message });
        (self.status, axum::Json(body)).into_response()
    }
}
