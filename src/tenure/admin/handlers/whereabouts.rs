//! The route that says where a key is, or why it is gone.

use anyhow::ensure;
use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use tenure_engine::cache::{KeyState, Member, Scope};
use tenure_engine::driver::Disk;
use tenure_store::MAX_KEY_BYTES;

use crate::admin::caller::Caller;
use crate::admin::context::Admin;
use crate::admin::failure::Answer;
use crate::admin::model::KeyReport;
use crate::admin::request::Body;

/// The key is in the body, since addresses get into logs.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Question {
    key: String,
    tenant: Option<String>,
}

pub async fn explain(
    State(admin): State<Admin>,
    caller: Caller,
    Body(body): Body<Question>,
) -> Answer<Json<KeyReport>> {
    let only_tenant = caller.tenant_in_question(body.tenant)?;
    let search = move |admin: &Admin| {
        let key = body.key.as_bytes();
        ensure!(
            (1..=MAX_KEY_BYTES).contains(&key.len()),
            "a key has 1 to {MAX_KEY_BYTES} bytes"
        );
        let members = match only_tenant {
            Some(name) => vec![admin.member(&name)?],
            None => possible_owners(admin, key),
        };
        Ok(report(admin, &members, key))
    };
    admin.run(&caller, search).await.map(Json)
}

/// The one that has the key on the shared listener, and then each private one.
fn possible_owners(admin: &Admin, key: &[u8]) -> Vec<Member> {
    let directory = admin.shared.cache.directory();
    let private = directory
        .members()
        .filter(|member| !member.spec.is_shared());
    directory
        .route(Scope::Shared, key)
        .into_iter()
        .chain(private)
        .cloned()
        .collect()
}

/// Of the first member that knows anything of the key, or else of the first.
fn report(admin: &Admin, members: &[Member], key: &[u8]) -> KeyReport {
    let shared = &admin.shared;
    let read = |extent| shared.disk.as_ref()?.read(extent);
    let mut answers: Vec<_> = members
        .iter()
        .map(|member| shared.cache.whereabouts(member, key, shared.now(), &read))
        .collect();
    answers.sort_by_key(|answer| answer.state == KeyState::Unknown);
    let whereabouts = answers.remove(0);
    let known = answers
        .into_iter()
        .filter(|answer| answer.state != KeyState::Unknown);
    KeyReport {
        whereabouts,
        also_in: known.map(|answer| answer.tenant).collect(),
    }
}
