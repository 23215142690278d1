//! The dashboard's files, which are built into the binary.
//!
//! The page asks the API for its figures about once a second, and the server draws its charts. The
//! script's files are joined into one module, with no build step, so they share one scope. Each
//! says what it takes from the others in a `global` comment and what it offers in an `exported`
//! one, and the linter holds it to that. Read `refresh.js` first.

pub const PAGE: &str = include_str!("index.html");
pub const STYLE: &str = include_str!("dashboard.css");
pub const ICON: &str = include_str!("icon.svg");

/// Each file uses only those before it.
pub const SCRIPT: &str = concat!(
    include_str!("types.js"),
    include_str!("format.js"),
    include_str!("figures.js"),
    include_str!("page.js"),
    include_str!("api.js"),
    include_str!("address.js"),
    include_str!("freshness.js"),
    include_str!("tiles.js"),
    include_str!("table.js"),
    include_str!("set_up.js"),
    include_str!("families.js"),
    include_str!("explain.js"),
    include_str!("compression.js"),
    include_str!("flash.js"),
    include_str!("alone.js"),
    include_str!("overview.js"),
    include_str!("trial.js"),
    include_str!("policy_form.js"),
    include_str!("tenant.js"),
    include_str!("refresh.js"),
    include_str!("actions.js"),
    include_str!("main.js"),
);
