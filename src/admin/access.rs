//! Who is asking, whether a browser was tricked into it, and how often they may upload.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::seats::{Holder, Seat};
use super::{Admin, Answer, Failure};
use crate::config::Secret;
use crate::control::Permit;
use crate::policy::MAX_FILE_BYTES;
use crate::server::Prospect;

/// A policy in base64, with room for its parameters.
const MAX_BODY_BYTES: usize = MAX_FILE_BYTES / 2 * 3;
const BODY_TIME: Duration = Duration::from_secs(20);
/// A tenant's token may upload this many policies at once, and then one in each interval.
const UPLOAD_BURST: u32 = 10;
const UPLOAD_INTERVAL: Duration = Duration::from_secs(3);

/// A right token of this length is too long to guess. So it need not wait behind wrong ones from its address.
const UNGUESSABLE_BYTES: usize = 24;

const SECURITY_HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "same-origin"),
];

#[derive(Clone)]
pub struct Caller {
    pub permit: Permit,
}

/// Only an operator gets past this.
pub struct Operator(pub Caller);

fn forbidden(reason: &str) -> Failure {
    Failure(StatusCode::FORBIDDEN, reason.into())
}

impl Caller {
    pub fn sees(&self, tenant: &str) -> bool {
        self.tenant().is_none_or(|own| own == tenant)
    }

    pub fn tenant(&self) -> Option<&str> {
        self.permit.tenant()
    }

    /// The answer does not say whether the other tenant exists.
    pub fn check(&self, tenant: &str) -> Answer<()> {
        if self.sees(tenant) {
            Ok(())
        } else {
            Err(forbidden("this token is for another tenant"))
        }
    }
}

impl FromRequestParts<Admin> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, admin: &Admin) -> Answer<Self> {
        let has_tokens = admin.shared.live().config.admin_token.is_some();
        let permit = if has_tokens {
            identify(request, admin).await?
        } else {
            Permit::OPEN
        };
        if let Some(seat) = request.extensions.get::<Seat>() {
            seat.claim(
                permit
                    .tenant()
                    .map_or(Holder::Operator, |name| Holder::Tenant(name.into())),
            );
        }
        Ok(Self { permit })
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers
        .get(header::AUTHORIZATION)?
        .as_bytes()
        .split_at_checked("bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"bearer ")
        .then_some(token.trim_ascii())
}

async fn identify(request: &Parts, admin: &Admin) -> Answer<Permit> {
    let unknown = |reason: &str| Failure(StatusCode::UNAUTHORIZED, reason.into());
    let given = bearer_token(&request.headers)
        .ok_or_else(|| unknown("this server needs a token; set TENURE_TOKEN"))?;
    let token = Secret::new(given);
    let look_up = || Permit::for_token(&token, &admin.shared.live().config);
    if given.len() >= UNGUESSABLE_BYTES
        && let Some(permit) = look_up()
    {
        return Ok(permit);
    }
    let from = request.extensions.get::<SocketAddr>().map(SocketAddr::ip);
    loop {
        match admin
            .wrong_tokens
            .attempt(from, Prospect::Possible, admin.shared.now(), look_up)
        {
            Ok(permit) => return permit.ok_or_else(|| unknown("the token is not valid")),
            Err(wait) => tokio::time::sleep(wait).await,
        }
    }
}

impl FromRequestParts<Admin> for Operator {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, admin: &Admin) -> Answer<Self> {
        let caller = Caller::from_request_parts(request, admin).await?;
        if caller.tenant().is_none() {
            Ok(Self(caller))
        } else {
            Err(forbidden("this needs the operator's token"))
        }
    }
}

/// A JSON body, bounded in size and time. An empty one is `{}`.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Admin> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &Admin) -> Answer<Self> {
        let too_large = format!(
            "the request is too large; a policy may have {} MiB",
            MAX_FILE_BYTES >> 20
        );
        let read = tokio::time::timeout(
            BODY_TIME,
            axum::body::to_bytes(request.into_body(), MAX_BODY_BYTES),
        )
        .await;
        let read = read.map_err(|_| {
            Failure(
                StatusCode::REQUEST_TIMEOUT,
                "the request took too long to arrive".into(),
            )
        })?;
        let bytes = read.map_err(|_| Failure(StatusCode::PAYLOAD_TOO_LARGE, too_large))?;
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let parsed = serde_json::from_slice(if json.is_empty() { b"{}" } else { json });
        parsed.map(Self).map_err(|error| {
            Failure(
                StatusCode::BAD_REQUEST,
                format!("the body is not the JSON that this route takes: {error}"),
            )
        })
    }
}

/// A hostile name can be made to resolve to this machine, but it cannot be an address or `localhost`.
fn is_literal(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

fn check_origin(headers: &HeaderMap, path: &str, has_tokens: bool) -> Answer<()> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text("host").unwrap_or("localhost");
    // With tokens a rebound page has none to send, and operators need their own host names to work.
    if !has_tokens && !is_literal(host) {
        return Err(forbidden(
            "without admin.token, the host must be an IP address or localhost",
        ));
    }
    let foreign = text("origin").is_some_and(|origin| {
        origin
            .split_once("://")
            .is_none_or(|(_, origin)| !origin.eq_ignore_ascii_case(host))
    });
    let followed_link = path == "/" && text("sec-fetch-mode") == Some("navigate");
    if foreign
        || !followed_link && matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"))
    {
        return Err(forbidden("requests from other sites are refused"));
    }
    Ok(())
}

pub async fn guard(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let has_tokens = admin.shared.live().config.admin_token.is_some();
    let mut response = match check_origin(request.headers(), request.uri().path(), has_tokens) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
        .headers_mut()
        .extend(SECURITY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A tenant may send only so many policies.
#[derive(Default)]
pub struct Uploads {
    paid_off: Mutex<HashMap<String, Instant>>,
}

impl Uploads {
    pub fn admit(&self, caller: &Caller) -> Answer<()> {
        let Some(tenant) = caller.tenant() else {
            return Ok(());
        };
        let (mut tenants, now) = (self.paid_off.lock(), Instant::now());
        tenants.retain(|_, paid_off| *paid_off > now);
        let paid_off = tenants.entry(tenant.into()).or_insert(now);
        if *paid_off - now >= UPLOAD_INTERVAL * UPLOAD_BURST - UPLOAD_INTERVAL / 2 {
            let limit = format!(
                "too many policy changes; the limit is {UPLOAD_BURST}, then one every {} s",
                UPLOAD_INTERVAL.as_secs()
            );
            return Err(Failure(StatusCode::TOO_MANY_REQUESTS, limit));
        }
        *paid_off += UPLOAD_INTERVAL;
        Ok(())
    }
}
