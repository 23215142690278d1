//! The routes and their handlers. `openapi.json` describes them, and a test holds it to [`ROUTES`].

use std::sync::Arc;

use anyhow::{Context, Result};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{delete, get, patch, post, put};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio_stream::StreamExt;

use super::access::{Body, Caller, Operator, guard};
use super::model::{Status, TenantStatus};
use super::{Admin, Answer, Failure, charts, edits, metrics};
use crate::arbiter::Objective;
use crate::cache::Member;
use crate::config::{PolicySource, Programs};
use crate::control::{self, Recording, Refused, TrialRequest, TrialStatus};
use crate::input::units;
use crate::policy::{self, CheckReport, Compiler, Program};

macro_rules! routes {
    ($($method:ident $path:literal => $handler:expr,)*) => {
        /// Every method and path.
        pub const ROUTES: &[(&str, &str)] = &[$((stringify!($method), $path)),*];

        pub(super) fn router(admin: Admin) -> Router {
            let router = Router::new()$(.route($path, $method($handler)))*;
            let unknown = async || Failure(StatusCode::NOT_FOUND, "there is no such route; see /v1/openapi.json".into());
            router.fallback(unknown).layer(axum::middleware::from_fn_with_state(admin.clone(), guard)).with_state(admin)
        }
    };
}

macro_rules! file {
    ($kind:literal, $path:literal) => {
        async || ([(header::CONTENT_TYPE, $kind)], include_str!($path))
    };
}

routes! {
    get "/" => file!("text/html; charset=utf-8", "dashboard/index.html"),
    get "/dashboard.js" => file!("text/javascript; charset=utf-8", "dashboard/dashboard.js"),
    get "/dashboard.css" => file!("text/css; charset=utf-8", "dashboard/dashboard.css"),
    get "/icon.svg" => file!("image/svg+xml", "dashboard/icon.svg"),
    get "/healthz" => async || "ok\n",
    get "/metrics" => get_metrics,
    get "/v1/openapi.json" => file!("application/json", "openapi.json"),
    get "/v1/access" => get_access,
    get "/v1/status" => get_status,
    get "/v1/charts" => get_charts,
    post "/v1/reload" => reload,
    patch "/v1/arbiter" => edit_arbiter,
    post "/v1/policy/check" => check_policy,
    get "/v1/tenants/{name}" => get_tenant,
    post "/v1/tenants/{name}" => add_tenant,
    patch "/v1/tenants/{name}" => edit_tenant,
    delete "/v1/tenants/{name}" => remove_tenant,
    post "/v1/tenants/{name}/flush" => flush,
    put "/v1/tenants/{name}/policy" => load_policy,
    post "/v1/tenants/{name}/policy/rollback" => roll_back,
    get "/v1/tenants/{name}/trial" => get_trial,
    post "/v1/tenants/{name}/trial" => start_trial,
    delete "/v1/tenants/{name}/trial" => stop_trial,
    post "/v1/tenants/{name}/record" => record,
}

type Name = Path<String>;
type Settings = Body<Map<String, Value>>;

fn query<T>(query: Result<Query<T>, QueryRejection>) -> Answer<T> {
    query
        .map(|query| query.0)
        .map_err(|error| Failure(StatusCode::BAD_REQUEST, error.body_text()))
}

impl Admin {
    fn member(&self, name: &str) -> Result<Member> {
        Ok(self
            .shared
            .cache
            .directory()
            .named(name)
            .ok_or_else(|| Refused::NoSuchTenant(name.into()))?
            .clone())
    }

    fn tenant(&self, name: &str) -> Result<Json<TenantStatus>> {
        let mut status = Status::gather(&self.shared, &self.trials, Some(name), false);
        Ok(Json(
            status
                .tenants
                .pop()
                .ok_or_else(|| Refused::NoSuchTenant(name.into()))?,
        ))
    }

    /// Compiles and checks a policy before any lock is taken.
    async fn compile(
        &self,
        caller: &Caller,
        policy: &Value,
        params: &Map<String, Value>,
    ) -> Answer<(PolicySource, Arc<Program>)> {
        self.uploads.admit(caller)?;
        let (source, params) = (edits::policy(policy)?, edits::params(params)?);
        let turn = self.lane(caller).compiler.clone().acquire_owned().await;
        self.run(caller, move |_| {
            let program = Programs::new(Compiler::Child).get(&source, &params);
            drop(turn);
            Ok((source, program?))
        })
        .await
    }
}

/// Lets the dashboard ask for a token without first being refused.
async fn get_access(State(admin): State<Admin>) -> Json<Value> {
    Json(json!({ "token_required": admin.shared.live().config.admin_token.is_some() }))
}

#[derive(Deserialize)]
struct StatusQuery {
    #[serde(default)]
    brief: bool,
}

async fn get_status(
    State(admin): State<Admin>,
    caller: Caller,
    options: Result<Query<StatusQuery>, QueryRejection>,
) -> Answer<Json<Status>> {
    let brief = query(options)?.brief;
    let only = caller.tenant().map(String::from);
    admin
        .run(&caller, move |admin| {
            Ok(Json(Status::gather(
                &admin.shared,
                &admin.trials,
                only.as_deref(),
                brief,
            )))
        })
        .await
}

async fn get_metrics(State(admin): State<Admin>, caller: Caller) -> Answer<impl IntoResponse> {
    let only = caller.tenant().map(String::from);
    let text = admin
        .run(&caller, move |admin| {
            metrics::render(&admin.shared, &admin.trials, only.as_deref())
        })
        .await?;
    Ok((
        [(
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        text,
    ))
}

#[derive(Deserialize)]
struct ChartsQuery {
    tenant: Option<String>,
    width: Option<u32>,
}

async fn get_charts(
    State(admin): State<Admin>,
    caller: Caller,
    options: Result<Query<ChartsQuery>, QueryRejection>,
) -> Answer<Json<charts::Charts>> {
    let ChartsQuery { tenant, width } = query(options)?;
    let tenant = tenant.or(caller.tenant().map(String::from));
    tenant
        .as_deref()
        .map(|name| caller.check(name))
        .transpose()?;
    admin
        .run(&caller, move |admin| {
            let tenant = tenant.map(|name| admin.tenant(&name)).transpose()?;
            charts::draw(
                &admin.shared,
                &admin.history,
                tenant.as_deref(),
                width.unwrap_or(640).clamp(240, 2000),
            )
            .map(Json)
        })
        .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reload {
    #[serde(default)]
    forget_changes: bool,
}

async fn reload(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Body(body): Body<Reload>,
) -> Answer<StatusCode> {
    admin
        .change(&caller, move |_, control| {
            control
                .reload(body.forget_changes)
                .map(|()| StatusCode::NO_CONTENT)
        })
        .await
}

async fn edit_arbiter(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Body(body): Settings,
) -> Answer<StatusCode> {
    admin
        .change(&caller, move |_, control| {
            control
                .edit_arbiter(edits::edit(body, None)?)
                .map(|()| StatusCode::NO_CONTENT)
        })
        .await
}

async fn get_tenant(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
) -> Answer<Json<TenantStatus>> {
    caller.check(&name)?;
    admin.run(&caller, move |admin| admin.tenant(&name)).await
}

async fn change_tenant(
    admin: Admin,
    caller: Caller,
    name: String,
    add: bool,
    body: Map<String, Value>,
) -> Answer<Json<TenantStatus>> {
    admin
        .change(&caller, move |admin, control| {
            control.edit_tenant(&name, add, |draft| edits::edit(body, Some(draft)))?;
            admin.tenant(&name)
        })
        .await
}

async fn add_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Name,
    Body(body): Settings,
) -> Answer<impl IntoResponse> {
    Ok((
        StatusCode::CREATED,
        change_tenant(admin, caller, name, true, body).await?,
    ))
}

async fn edit_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Name,
    Body(body): Settings,
) -> Answer<Json<TenantStatus>> {
    change_tenant(admin, caller, name, false, body).await
}

async fn remove_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Name,
) -> Answer<StatusCode> {
    admin
        .change(&caller, move |_, control| {
            control
                .remove_tenant(&name)
                .map(|()| StatusCode::NO_CONTENT)
        })
        .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Flush {
    #[serde(default)]
    prefix: String,
}

async fn flush(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Name,
    Body(body): Body<Flush>,
) -> Answer<Json<Value>> {
    admin
        .run(&caller, move |admin| {
            let removed = admin.shared.cache.flush_prefix(
                &admin.member(&name)?.tenant,
                body.prefix.as_bytes(),
                admin.shared.now(),
            );
            tracing::info!(tenant = name, removed, "flushed");
            Ok(Json(json!({ "removed": removed })))
        })
        .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Upload {
    policy: Value,
    #[serde(default)]
    params: Map<String, Value>,
}

async fn check_policy(
    State(admin): State<Admin>,
    caller: Caller,
    Body(body): Body<Upload>,
) -> Answer<Json<CheckReport>> {
    let (_, program) = admin.compile(&caller, &body.policy, &body.params).await?;
    admin
        .run(&caller, move |_| policy::check(&program).map(Json))
        .await
}

async fn load_policy(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
    Body(body): Body<Upload>,
) -> Answer<Json<Value>> {
    caller.check(&name)?;
    admin.member(&name)?;
    let (source, program) = admin.compile(&caller, &body.policy, &body.params).await?;
    admin
        .change(&caller, move |admin, control| {
            let changed = !admin.member(&name)?.spec.policy.same_as(&program);
            control.load_policy(&name, &source, &program.params)?;
            Ok(Json(json!({ "policy": program.name, "changed": changed })))
        })
        .await
}

async fn roll_back(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
) -> Answer<Json<TenantStatus>> {
    caller.check(&name)?;
    admin.uploads.admit(&caller)?;
    admin
        .change(&caller, move |admin, control| {
            control.roll_back(&name)?;
            admin.tenant(&name)
        })
        .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StartTrial {
    policy: Value,
    #[serde(default)]
    params: Map<String, Value>,
    duration_seconds: Option<f64>,
    judged_by: Option<String>,
}

fn seconds(seconds: Option<f64>) -> Result<std::time::Duration> {
    units::duration(&seconds.unwrap_or(60.0).to_string()).context("duration_seconds")
}

async fn start_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
    Body(body): Body<StartTrial>,
) -> Answer<Json<TrialStatus>> {
    caller.check(&name)?;
    admin.member(&name)?;
    let objective = body
        .judged_by
        .map(|by| crate::input::section::choice(&Objective::ALL)(by.into()))
        .transpose()
        .context("judged_by")?;
    let duration = seconds(body.duration_seconds)?;
    let (_, candidate) = admin.compile(&caller, &body.policy, &body.params).await?;
    let request = TrialRequest {
        candidate,
        duration,
        objective,
        permit: Some(caller.permit.clone()),
    };
    let start = move |admin: &Admin| {
        admin
            .trials
            .start(&admin.shared, &admin.member(&name)?, request)
            .map(Json)
    };
    admin.run(&caller, start).await
}

async fn get_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
) -> Answer<Json<TrialStatus>> {
    caller.check(&name)?;
    let trial = admin.trials.report(&admin.member(&name)?.tenant).0;
    trial.map(Json).ok_or_else(|| {
        Failure(
            StatusCode::NOT_FOUND,
            format!("tenant {name} has had no trial"),
        )
    })
}

async fn stop_trial(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
) -> Answer<StatusCode> {
    caller.check(&name)?;
    admin.trials.stop(&admin.member(&name)?.spec.name);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    sample_rate: Option<f64>,
    duration_seconds: Option<f64>,
    max_bytes: Option<u64>,
    #[serde(default)]
    plain_keys: bool,
}

async fn record(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Name,
    Body(body): Body<Record>,
) -> Answer<impl IntoResponse> {
    caller.check(&name)?;
    let recording = Recording {
        sample_rate: body.sample_rate.unwrap_or(1.0),
        duration: seconds(body.duration_seconds)?,
        max_bytes: body.max_bytes.unwrap_or(1 << 30),
        plain_keys: body.plain_keys,
        permit: caller.permit.clone(),
    };
    admin.confirm(&caller)?;
    let chunks = control::record(admin.shared.clone(), admin.member(&name)?.tenant, recording)?;
    let chunks =
        tokio_stream::wrappers::ReceiverStream::new(chunks).map(Ok::<_, std::convert::Infallible>);
    Ok((
        [(header::CONTENT_TYPE, "text/csv; charset=utf-8")],
        axum::body::Body::from_stream(chunks),
    ))
}
