//! The table of routes. `openapi.json` describes them.
//!
//! Tests read the table as text, to hold it to that description and to try each route with each
//! kind of token. So each route keeps the form `method "path" => handler`.

use axum::Router;
use axum::http::{StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, patch, post, put};

use super::context::Admin;
use super::failure::Failure;
use super::handlers::{policies, recordings, reports, settings, trials, whereabouts};
use super::{dashboard, origin, readiness};

macro_rules! routes {
    ($($method:ident $path:literal => $handler:expr,)*) => {
        pub(super) fn router(admin: Admin) -> Router {
            Router::new()
                $(.route($path, $method($handler)))*
                .fallback(no_such_route)
                .layer(from_fn_with_state(admin.clone(), readiness::gate))
                .layer(from_fn_with_state(admin.clone(), origin::guard))
                .with_state(admin)
        }
    };
}

/// A handler that sends the same text to anyone, with no token.
macro_rules! public_file {
    ($content_type:literal, $text:expr) => {
        async || ([(header::CONTENT_TYPE, $content_type)], $text)
    };
}

routes! {
    get "/" => public_file!("text/html; charset=utf-8", dashboard::PAGE),
    get "/dashboard.js" => public_file!("text/javascript; charset=utf-8", dashboard::SCRIPT),
    get "/dashboard.css" => public_file!("text/css; charset=utf-8", dashboard::STYLE),
    get "/icon.svg" => public_file!("image/svg+xml", dashboard::ICON),
    get "/healthz" => async || "ok\n",
    get "/readyz" => readiness::get_readiness,
    get "/metrics" => reports::get_metrics,
    get "/v1/openapi.json" => public_file!("application/json", include_str!("openapi.json")),
    get "/v1/access" => reports::get_access,
    get "/v1/status" => reports::get_status,
    get "/v1/keys" => reports::get_keys,
    post "/v1/explain" => whereabouts::explain,
    get "/v1/plan" => reports::get_plan,
    get "/v1/charts" => reports::get_charts,
    post "/v1/reload" => settings::reload,
    post "/v1/upgrade" => settings::upgrade,
    patch "/v1/arbiter" => settings::edit_arbiter,
    post "/v1/policy/check" => policies::check_policy,
    get "/v1/tenants/{name}" => reports::get_tenant,
    post "/v1/tenants/{name}" => settings::add_tenant,
    patch "/v1/tenants/{name}" => settings::edit_tenant,
    delete "/v1/tenants/{name}" => settings::remove_tenant,
    post "/v1/tenants/{name}/flush" => settings::flush,
    put "/v1/tenants/{name}/policy" => policies::load_policy,
    post "/v1/tenants/{name}/policy/rollback" => policies::roll_back,
    post "/v1/tenants/{name}/policy/explain" => policies::explain,
    get "/v1/tenants/{name}/trial" => trials::get_trial,
    post "/v1/tenants/{name}/trial" => trials::start_trial,
    delete "/v1/tenants/{name}/trial" => trials::stop_trial,
    post "/v1/tenants/{name}/trial/load" => policies::load_tried_policy,
    post "/v1/tenants/{name}/record" => recordings::record,
}

async fn no_such_route() -> Failure {
    Failure::new(
        StatusCode::NOT_FOUND,
        "there is no such route; see /v1/openapi.json",
    )
}
