//! What each route does.
//!
//! A handler's arguments say who may call it: `Operator`, `Caller`, or with neither, anyone. axum
//! works them out in order, and `Body` is last, so no body is read before the token is accepted.

pub mod policies;
pub mod recordings;
pub mod reports;
pub mod settings;
pub mod trials;
pub mod whereabouts;
