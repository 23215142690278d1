//! Routes for trials, which compare a candidate policy with a tenant's own on a sample of its live
//! requests, and change nothing.

use anyhow::Context;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value};
use tenure_engine::arbiter::Objective;

use super::policies::compile;
use crate::admin::caller::Caller;
use crate::admin::context::Admin;
use crate::admin::failure::{Answer, Failure};
use crate::admin::request::{self, Body};
use crate::control::{TrialRequest, TrialStatus};
use crate::input::section::choice;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StartTrial {
    policy: Value,
    #[serde(default)]
    params: Map<String, Value>,
    duration_seconds: Option<f64>,
    judged_by: Option<String>,
}

pub async fn start_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
    Body(body): Body<StartTrial>,
) -> Answer<Json<TrialStatus>> {
    caller.check(&name)?;
    // Refuse an unknown tenant or a bad setting before compiling.
    admin.member(&name)?;
    let objective = match body.judged_by {
        Some(text) => Some(choice(&Objective::ALL)(text.into()).context("judged_by")?),
        None => None,
    };
    let duration = request::duration(body.duration_seconds)?;

    let candidate = compile(&admin, &caller, &body.policy, &body.params)
        .await?
        .program;
    let request = TrialRequest {
        candidate,
        duration,
        objective,
        permit: Some(caller.permit.clone()),
    };
    let start = move |admin: &Admin| {
        let member = admin.member(&name)?;
        admin.trials.start(&admin.shared, &member, request)
    };
    admin.run(&caller, start).await.map(Json)
}

pub async fn get_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
) -> Answer<Json<TrialStatus>> {
    caller.check(&name)?;
    let (trial, _switches) = admin.trials.report(&admin.member(&name)?.tenant);
    let Some(trial) = trial else {
        let message = format!("tenant {name} has had no trial");
        return Err(Failure::new(StatusCode::NOT_FOUND, message));
    };
    Ok(Json(trial))
}

pub async fn stop_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
) -> Answer<StatusCode> {
    caller.check(&name)?;
    admin.trials.stop(&admin.member(&name)?.spec.name);
    Ok(StatusCode::NO_CONTENT)
}
