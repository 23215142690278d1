//! Routes that report on the server. A tenant's token sees only its own tenant in them.

use anyhow::Context;
use axum::Json;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::admin::caller::{Caller, Viewer};
use crate::admin::charts::{self, Charts, Frame};
use crate::admin::context::Admin;
use crate::admin::failure::Answer;
use crate::admin::metrics;
use crate::admin::model::{Detail, Keys, Status, TenantStatus};
use crate::admin::plan::Plan;
use crate::admin::request::{self, UncheckedQuery};
use crate::input::section::fraction;

const DEFAULT_CHART_PIXELS: u32 = 640;
const LEAST_CHART_PIXELS: u32 = 240;
const MOST_CHART_PIXELS: u32 = 2000;

/// Lets the dashboard ask for a token without first being refused.
pub async fn get_access(State(admin): State<Admin>) -> Json<Value> {
    Json(json!({ "token_required": admin.requires_token() }))
}

#[derive(Deserialize)]
pub struct StatusQuery {
    #[serde(default)]
    brief: bool,
}

pub async fn get_status(
    State(admin): State<Admin>,
    Viewer {
        caller,
        may_see_keys,
    }: Viewer,
    query: UncheckedQuery<StatusQuery>,
) -> Answer<Json<Status>> {
    let query = request::query(query)?;
    let detail = if query.brief {
        Detail::Brief
    } else {
        Detail::Full
    };
    let only_tenant = caller.tenant().map(String::from);
    let gather = move |admin: &Admin| Ok(admin.status(only_tenant.as_deref(), detail));
    let mut status = admin.run(&caller, gather).await?;
    if !may_see_keys {
        status.tenants.iter_mut().for_each(TenantStatus::hide_keys);
    }
    Ok(Json(status))
}

pub async fn get_tenant(
    State(admin): State<Admin>,
    Viewer {
        caller,
        may_see_keys,
    }: Viewer,
    Path(name): Path<String>,
) -> Answer<Json<TenantStatus>> {
    caller.check(&name)?;
    let gather = move |admin: &Admin| admin.tenant_status(&name);
    let mut tenant = admin.run(&caller, gather).await?;
    if !may_see_keys {
        tenant.hide_keys();
    }
    Ok(Json(tenant))
}

#[derive(Deserialize)]
pub struct KeysQuery {
    tenant: Option<String>,
}

pub async fn get_keys(
    State(admin): State<Admin>,
    caller: Caller,
    query: UncheckedQuery<KeysQuery>,
) -> Answer<Json<Keys>> {
    let name = caller.tenant_in_question(request::query(query)?.tenant)?;
    let is_operator = caller.tenant().is_none();
    let gather = move |admin: &Admin| {
        let cache = &admin.shared.cache;
        let directory = cache.directory();
        let only = name.map(|name| admin.member(&name)).transpose()?;
        let members: Vec<_> = match &only {
            Some(member) => vec![member],
            None => directory.members().collect(),
        };
        let mut families = cache.report_families(&directory, &members, admin.shared.now());
        if !is_operator {
            // Only the operator could run them, and their names hint at other tenants'.
            for family in &mut families {
                family.application = None;
                family.command = None;
            }
        }
        Ok(Keys { families })
    };
    admin.run(&caller, gather).await.map(Json)
}

#[derive(Deserialize)]
pub struct PlanQuery {
    tenant: Option<String>,
    hit_ratio: Option<String>,
}

pub async fn get_plan(
    State(admin): State<Admin>,
    Viewer { caller, .. }: Viewer,
    query: UncheckedQuery<PlanQuery>,
) -> Answer<Json<Plan>> {
    let query = request::query(query)?;
    let name = caller.tenant_in_question(query.tenant)?;
    let hit_ratio = query.hit_ratio.map(|text| fraction(text.into()));
    let hit_ratio = hit_ratio
        .transpose()
        .context("give the hit ratio as in 0.95 or 95%")?;
    let gather = move |admin: &Admin| {
        let only = name.map(|name| admin.member(&name)).transpose()?;
        Ok(Plan::gather(&admin.shared, only.as_ref(), hit_ratio))
    };
    admin.run(&caller, gather).await.map(Json)
}

pub async fn get_metrics(
    State(admin): State<Admin>,
    Viewer { caller, .. }: Viewer,
) -> Answer<impl IntoResponse> {
    let only_tenant = caller.tenant().map(String::from);
    let render =
        move |admin: &Admin| metrics::render(&admin.shared, &admin.trials, only_tenant.as_deref());
    let text = admin.run(&caller, render).await?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
}

#[derive(Deserialize)]
pub struct ChartsQuery {
    tenant: Option<String>,
    width: Option<u32>,
    #[serde(default)]
    seconds: u32,
}

pub async fn get_charts(
    State(admin): State<Admin>,
    Viewer { caller, .. }: Viewer,
    query: UncheckedQuery<ChartsQuery>,
) -> Answer<Json<Charts>> {
    let query = request::query(query)?;
    let name = caller.tenant_in_question(query.tenant)?;
    let width = query.width.unwrap_or(DEFAULT_CHART_PIXELS);
    let frame = Frame {
        width_pixels: width.clamp(LEAST_CHART_PIXELS, MOST_CHART_PIXELS),
        seconds: query.seconds,
    };
    let draw = move |admin: &Admin| {
        let tenant = name.map(|name| admin.tenant_status(&name)).transpose()?;
        charts::draw(&admin.shared, &admin.history, tenant.as_ref(), frame)
    };
    admin.run(&caller, draw).await.map(Json)
}
