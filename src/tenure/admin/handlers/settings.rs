//! The operator's own routes: they change the configuration, empty a tenant, or upgrade the server.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::admin::caller::Operator;
use crate::admin::context::Admin;
use crate::admin::edits;
use crate::admin::failure::Answer;
use crate::admin::model::TenantStatus;
use crate::admin::request::{self, Body, UncheckedQuery};
use crate::control::{Control, Refused};
use crate::server::{Action, Phase, Upgrades};

/// Keys of the configuration file, and their new values.
type Settings = Map<String, Value>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    #[serde(default)]
    forget_changes: bool,
}

pub async fn reload(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Body(body): Body<Reload>,
) -> Answer<StatusCode> {
    let reload = move |_: &Admin, control: &mut Control| control.reload(body.forget_changes);
    admin
        .change(&caller, Action::on_server("reload"), reload)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Answers once the new binary has passed its check. The count in the status then tells when it has taken over.
pub async fn upgrade(
    State(admin): State<Admin>,
    Operator(caller): Operator,
) -> Answer<(StatusCode, Json<Upgrades>)> {
    let (asker, answer) = tokio::sync::oneshot::channel();
    admin.shared.errands.ask_to_upgrade(asker);
    let answer = answer
        .await
        .map_err(|_| anyhow::Error::from(Refused::Unavailable("the server is stopping".into())))?;
    answer.map_err(anyhow::Error::msg)?;
    admin.note(&caller, &Action::on_server("upgrade"));
    Ok((StatusCode::ACCEPTED, Json(admin.shared.upgrades.clone())))
}

pub async fn edit_arbiter(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Body(settings): Body<Settings>,
) -> Answer<StatusCode> {
    let edit =
        move |_: &Admin, control: &mut Control| control.edit_arbiter(edits::edit(settings, None)?);
    admin
        .change(&caller, Action::on_server("edit_arbiter"), edit)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn add_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Path<String>,
    Body(settings): Body<Settings>,
) -> Answer<(StatusCode, Json<TenantStatus>)> {
    let action = Action::on_tenant("add_tenant", &name);
    let add = move |admin: &Admin, control: &mut Control| {
        control.add_tenant(&name, |draft| edits::edit(settings, Some(draft)))?;
        admin.tenant_status(&name)
    };
    let tenant = admin.change(&caller, action, add).await?;
    Ok((StatusCode::CREATED, Json(tenant)))
}

pub async fn edit_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Path<String>,
    Body(settings): Body<Settings>,
) -> Answer<Json<TenantStatus>> {
    let action = Action::on_tenant("edit_tenant", &name);
    let edit = move |admin: &Admin, control: &mut Control| {
        control.edit_tenant(&name, |draft| edits::edit(settings, Some(draft)))?;
        admin.tenant_status(&name)
    };
    admin.change(&caller, action, edit).await.map(Json)
}

#[derive(Deserialize)]
pub struct RemoveQuery {
    #[serde(default)]
    keep_items: bool,
}

pub async fn remove_tenant(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Path<String>,
    query: UncheckedQuery<RemoveQuery>,
) -> Answer<StatusCode> {
    let keep_items = request::query(query)?.keep_items;
    let action = Action::on_tenant("remove_tenant", &name);
    let remove = move |_: &Admin, control: &mut Control| control.remove_tenant(&name, keep_items);
    admin.change(&caller, action, remove).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flush {
    #[serde(default)]
    prefix: String,
}

pub async fn flush(
    State(admin): State<Admin>,
    Operator(caller): Operator,
    Path(name): Path<String>,
    Body(body): Body<Flush>,
) -> Answer<Json<Value>> {
    let asker = caller.clone();
    let flush = move |admin: &Admin| {
        let shared = &admin.shared;
        let tenant = admin.member(&name)?.tenant;
        let removed = shared
            .cache
            .flush_prefix(&tenant, body.prefix.as_bytes(), shared.now());
        // Asked afterwards: a stop that has not begun yet saves its snapshot without these items.
        anyhow::ensure!(
            shared.life.phase() != Phase::Stopping,
            Refused::Unavailable(
                "the server is stopping, so the items may come back; flush again after its start"
                    .into()
            )
        );
        tracing::info!(tenant = name, removed, "flushed");
        admin.note(&asker, &Action::on_tenant("flush", &name));
        Ok(json!({ "removed": removed }))
    };
    admin.run(&caller, flush).await.map(Json)
}
