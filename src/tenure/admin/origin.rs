//! Keeps other web sites from using the API through the operator's browser.
//!
//! A page on any site can make a browser send requests to this machine, in two ways:
//!
//! - Directly. The browser then says in `Origin` or `Sec-Fetch-Site` that another site is asking.
//! - By making its own host name resolve to this machine (DNS rebinding). The request then seems
//!   to come from the same site, but its `Host` is that name.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::context::Admin;
use super::failure::{Answer, Failure};

const SECURITY_HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
         img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "same-origin"),
];

/// Runs around every route: checks where the request came from, and adds headers to the reply.
pub async fn guard(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let mut response = match check(&admin, request.headers(), request.uri().path()) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    let needs_token = response.status() == StatusCode::UNAUTHORIZED;
    let headers = response.headers_mut();
    if needs_token {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    headers.extend(SECURITY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn check(admin: &Admin, headers: &HeaderMap, path: &str) -> Answer<()> {
    // A value that is not text must not pass for one that is absent.
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text("host").unwrap_or("localhost");
    // With tokens a rebound page has none to send, and operators need their own host names to work.
    if !admin.requires_token() && !is_address_or_localhost(host) {
        return Err(Failure::forbidden(
            "without admin.token, the host must be an IP address or localhost",
        ));
    }

    let has_other_origin = text("origin").is_some_and(|origin| !is_origin_of(origin, host));
    let is_from_other_site = matches!(text("sec-fetch-site"), Some("cross-site" | "same-site"));
    // Another site may link to the dashboard.
    let followed_link = path == "/" && text("sec-fetch-mode") == Some("navigate");
    if has_other_origin || (is_from_other_site && !followed_link) {
        return Err(Failure::forbidden("requests from other sites are refused"));
    }
    Ok(())
}

fn is_origin_of(origin: &str, host: &str) -> bool {
    origin
        .split_once("://")
        .is_some_and(|(_scheme, origin_host)| origin_host.eq_ignore_ascii_case(host))
}

/// No other site can have such a host.
fn is_address_or_localhost(host: &str) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() => name,
        _ => host,
    };
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
