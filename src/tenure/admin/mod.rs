//! The admin listener: an HTTP server for the API under `/v1/`, the metrics and the dashboard.
//!
//! A request passes through these files, in this order:
//!
//! 1. `listener` accepts the connection, and `connection_slots` bounds how many are open.
//! 2. `origin` refuses what another site has tricked a browser into sending.
//! 3. `readiness` holds it back while the server starts, and `routes` picks a handler.
//! 4. `tokens` works out the `caller`, who is the operator or one tenant, if need be by the
//!    connection's `ends`. `request` reads the rest.
//! 5. One of the `handlers` checks that the caller may do this, and does it. Slow work goes through
//!    `context`, which gives it a thread and checks the token again. `uploads` limits how often a
//!    tenant may change its policy, and `edits` turns JSON into changes of the configuration.
//! 6. The reply is a [`model`], a `plan`, `metrics`, `charts`, a file of the `dashboard`, or a `failure`.
//!
//! Changes are not applied here, but by [`crate::control`].

mod caller;
mod charts;
mod connection_slots;
mod context;
mod dashboard;
mod edits;
mod ends;
mod failure;
pub mod flash_model;
mod handlers;
mod listener;
mod metrics;
pub mod model;
mod origin;
pub mod plan;
mod readiness;
mod request;
mod routes;
mod tokens;
mod uploads;

pub use listener::Listener;
