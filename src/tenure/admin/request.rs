//! Reads a request's body and query, and turns what is wrong with them into a [`Failure`].

use std::time::Duration;

use anyhow::Context;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequest, Query, Request};
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use tenure_wasm::MAX_FILE_BYTES;

use super::failure::{Answer, Failure};
use crate::input::units;

/// A policy in base64, with room for its parameters.
const MAX_BODY_BYTES: usize = MAX_FILE_BYTES / 2 * 3;
/// For the whole body to arrive, so that a slow sender cannot hold its buffer for ever.
const BODY_TIME: Duration = Duration::from_secs(20);
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// Of a trial or a recording, as `openapi.json` says.
const DEFAULT_DURATION_SECONDS: f64 = 60.0;

/// A JSON body, bounded in size and time. An empty one is `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Answer<Self> {
        let reading = axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES);
        let Ok(read) = tokio::time::timeout(BODY_TIME, reading).await else {
            let message = "the request took too long to arrive";
            return Err(Failure::new(StatusCode::REQUEST_TIMEOUT, message));
        };
        let Ok(bytes) = read else {
            let mebibytes = MAX_FILE_BYTES >> 20;
            let message = format!("the request is too large; a policy may have {mebibytes} MiB");
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        };
        parse(&bytes).map(Self)
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Answer<T> {
    let json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    let json = if json.is_empty() { b"{}" } else { json };
    serde_json::from_slice(json).map_err(|error| {
        let message = format!("the body is not the JSON that this route takes: {error}");
        Failure::new(StatusCode::BAD_REQUEST, message)
    })
}

/// A handler takes this and calls [`query`], since axum's own refusal would not be JSON.
pub type UncheckedQuery<T> = Result<Query<T>, QueryRejection>;

pub fn query<T>(unchecked: UncheckedQuery<T>) -> Answer<T> {
    match unchecked {
        Ok(Query(query)) => Ok(query),
        Err(error) => Err(Failure::new(StatusCode::BAD_REQUEST, error.body_text())),
    }
}

/// Reads a body's `duration_seconds`, by the same rules as a duration in the configuration.
pub fn duration(seconds: Option<f64>) -> anyhow::Result<Duration> {
    let seconds = seconds.unwrap_or(DEFAULT_DURATION_SECONDS);
    units::duration(&seconds.to_string()).context("duration_seconds")
}
