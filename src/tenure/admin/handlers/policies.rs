//! Routes that check, load, explain and roll back a policy. A tenant may do these for itself.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tenure_engine::cleaner::{self, Explanation};
use tenure_wasm::{CheckReport, Compiler, Params, Program};

use crate::admin::caller::Caller;
use crate::admin::context::Admin;
use crate::admin::edits;
use crate::admin::failure::{Answer, Failure};
use crate::admin::model::TenantStatus;
use crate::admin::request::Body;
use crate::config::{PolicySource, Programs};
use crate::control::Control;
use crate::server::Action;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upload {
    policy: Value,
    #[serde(default)]
    params: Map<String, Value>,
}

pub struct Compiled {
    source: PolicySource,
    pub program: Arc<Program>,
}

/// Compiles and checks a policy. That is slow, so it is done before any lock is taken.
pub async fn compile(
    admin: &Admin,
    caller: &Caller,
    policy: &Value,
    params: &Map<String, Value>,
) -> Answer<Compiled> {
    admin.uploads.admit(caller)?;
    let source = edits::policy(policy)?;
    let params = edits::params(params)?;
    // The turn moves into the work, so that it lasts until the compiler is done even if the caller
    // hangs up.
    let turn = admin.lane(caller).compiler.clone().acquire_owned().await;
    let compile = move |_: &Admin| {
        let program = Programs::new(Compiler::Child).get(&source, &params);
        drop(turn);
        Ok(Compiled {
            source,
            program: program?,
        })
    };
    admin.run(caller, compile).await
}

pub async fn check_policy(
    State(admin): State<Admin>,
    caller: Caller,
    Body(body): Body<Upload>,
) -> Answer<Json<CheckReport>> {
    let program = compile(&admin, &caller, &body.policy, &body.params)
        .await?
        .program;
    let check = move |_: &Admin| tenure_wasm::check(&program);
    admin.run(&caller, check).await.map(Json)
}

pub async fn load_policy(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
    Body(body): Body<Upload>,
) -> Answer<Json<Value>> {
    caller.check(&name)?;
    // Refuse an unknown tenant before compiling for it.
    admin.member(&name)?;
    let Compiled { source, program } = compile(&admin, &caller, &body.policy, &body.params).await?;
    load(&admin, &caller, name, source, program.params.clone()).await
}

pub async fn load_tried_policy(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
) -> Answer<Json<Value>> {
    caller.check(&name)?;
    let Some((source, params)) = admin.trials.tried(&admin.member(&name)?.tenant) else {
        return Err(Failure::new(
            StatusCode::NOT_FOUND,
            format!("nobody has tried a policy on tenant {name}"),
        ));
    };
    admin.uploads.admit(&caller)?;
    load(&admin, &caller, name, source, params).await
}

async fn load(
    admin: &Admin,
    caller: &Caller,
    name: String,
    source: PolicySource,
    params: Params,
) -> Answer<Json<Value>> {
    let action = Action::on_tenant("load_policy", &name);
    let load = move |admin: &Admin, control: &mut Control| {
        let running = || anyhow::Ok(Program::of(&admin.member(&name)?.spec.policy));
        let before = running()?;
        control.load_policy(&name, &source, &params)?;
        let after = running()?;
        Ok(json!({ "policy": after.name, "changed": !before.same_as(&after) }))
    };
    admin.change(caller, action, load).await.map(Json)
}

pub async fn roll_back(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
) -> Answer<Json<TenantStatus>> {
    caller.check(&name)?;
    admin.uploads.admit(&caller)?;
    let action = Action::on_tenant("roll_back", &name);
    let roll_back = move |admin: &Admin, control: &mut Control| {
        control.roll_back(&name)?;
        admin.tenant_status(&name)
    };
    admin.change(&caller, action, roll_back).await.map(Json)
}

/// The key is in the body, since addresses get into logs.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Explain {
    key: String,
}

pub async fn explain(
    State(admin): State<Admin>,
    caller: Caller,
    Path(name): Path<String>,
    Body(body): Body<Explain>,
) -> Answer<Json<Explanation>> {
    caller.check(&name)?;
    let explain = move |admin: &Admin| {
        let cache = &admin.shared.cache;
        let member = admin.member(&name)?;
        let now = admin.shared.now();
        Ok(cleaner::explain(cache, &member, body.key.as_bytes(), now))
    };
    let explanation = admin.run(&caller, explain).await?;
    let not_cached = || {
        Failure::new(
            StatusCode::NOT_FOUND,
            "that tenant has no item with this key in memory; `tenure explain` says why",
        )
    };
    explanation.map(Json).ok_or_else(not_cached)
}
