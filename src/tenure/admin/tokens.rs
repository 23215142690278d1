//! From a request's bearer token to its [`Caller`]. axum runs these before each handler that
//! takes one.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};

use super::caller::{Caller, Operator, Viewer};
use super::connection_slots::{ConnectionSlot, Holder};
use super::context::Admin;
use super::ends::Ends;
use super::failure::{Answer, Failure};
use crate::config::Secret;
use crate::control::Permit;
use crate::server::Prospect;

/// A right token of this length is too long to guess. So it need not wait behind wrong ones from
/// its address.
const UNGUESSABLE_BYTES: usize = 24;

impl FromRequestParts<Admin> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, admin: &Admin) -> Answer<Self> {
        let mut is_known = true;
        let permit = if admin.requires_token() {
            identify(request, admin).await?
        } else if admin.shared.live().is_admin_private {
            is_known = ends_of(request).is_from_owner().await?;
            Permit::OWNER
        } else {
            Permit::OPEN
        };
        if is_known && let Some(connection_slot) = request.extensions.get::<ConnectionSlot>() {
            connection_slot.claim(match permit.tenant() {
                Some(name) => Holder::Tenant(name.into()),
                None => Holder::Operator,
            });
        }
        Ok(Self {
            caller: Caller {
                permit,
                from: ends_of(request).from,
            },
            may_see_keys: is_known,
        })
    }
}

impl FromRequestParts<Admin> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, admin: &Admin) -> Answer<Self> {
        let viewer = Viewer::from_request_parts(request, admin).await?;
        if !viewer.may_see_keys {
            return Err(Failure::forbidden(
                "this server restricts its clients, so only root and its own user may make changes \
                 or see keys; use sudo, or give the server admin.token or --admin",
            ));
        }
        Ok(viewer.caller)
    }
}

fn ends_of(request: &Parts) -> &Ends {
    let ends = request.extensions.get::<Arc<Ends>>();
    ends.expect("the listener adds them to each request")
}

impl FromRequestParts<Admin> for Operator {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, admin: &Admin) -> Answer<Self> {
        let caller = Caller::from_request_parts(request, admin).await?;
        if caller.tenant().is_some() {
            return Err(Failure::forbidden("this needs the operator's token"));
        }
        Ok(Self(caller))
    }
}

async fn identify(request: &Parts, admin: &Admin) -> Answer<Permit> {
    let unauthorized = |message: &str| Failure::new(StatusCode::UNAUTHORIZED, message);
    let Some(given) = bearer_token(&request.headers) else {
        return Err(unauthorized("this server needs a token; set TENURE_TOKEN"));
    };
    let token = Secret::new(given);
    let look_up = || Permit::for_token(&token, &admin.shared.live().config);
    if given.len() >= UNGUESSABLE_BYTES
        && let Some(permit) = look_up()
    {
        return Ok(permit);
    }

    // An address that has sent many wrong tokens must wait before its next is looked at.
    let from = Some(ends_of(request).from.ip());
    let throttle = &admin.wrong_tokens;
    loop {
        match throttle.attempt(from, Prospect::Possible, admin.shared.now(), look_up) {
            Ok(Some(permit)) => return Ok(permit),
            Ok(None) => return Err(unauthorized("the token is not valid")),
            Err(wait) => tokio::time::sleep(wait).await,
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then_some(token.trim_ascii())
}
