//! The route that streams a tenant's requests as a trace, for `tenure simulate` to replay.

use std::convert::Infallible;

use axum::extract::{Path, State};
use axum::http::header;
use axum::response::IntoResponse;
use serde::Deserialize;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

use crate::admin::caller::Caller;
use crate::admin::context::Admin;
use crate::admin::failure::Answer;
use crate::admin::request::{self, Body};
use crate::control::{self, Recording};

/// As `openapi.json` says.
const DEFAULT_MAX_BYTES: u64 = 1 << 30;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    sample_rate: Option<f64>,
    duration_seconds: Option<f64>,
    max_bytes: Option<u64>,
    #[serde(default)]
    plain_keys: bool,
}

pub async fn record(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
    Body(body): Body<Record>,
) -> Answer<impl IntoResponse> {
    caller.check(&name)?;
    let recording = Recording {
        sample_rate: body.sample_rate.unwrap_or(1.0),
        duration: request::duration(body.duration_seconds)?,
        max_bytes: body.max_bytes.unwrap_or(DEFAULT_MAX_BYTES),
        plain_keys: body.plain_keys,
        permit: caller.permit.clone(),
    };
    // This route does not go through `Admin::run`, which would do this.
    admin.confirm(&caller)?;
    let chunks = control::record(admin.shared.clone(), admin.member(&name)?.tenant, recording)?;
    let stream = ReceiverStream::new(chunks).map(Ok::<_, Infallible>);
    let trace = axum::body::Body::from_stream(stream);
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], trace))
}
