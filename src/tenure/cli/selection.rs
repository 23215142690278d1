//! The groups of arguments that select a policy, and a tenant of a running server.

use anyhow::Result;
use serde_json::{Value, json};

use super::client::{Fleet, json_object, policy_json, tenant_path};
use super::parsers::pair;

// A policy, with its parameters.
#[derive(clap::Args)]
pub struct Choice {
    /// A built-in's name or a .wasm file
    #[arg(value_name = "P")]
    pub policy: String,
    /// A parameter of the policy
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub param: Vec<(String, String)>,
}

impl Choice {
    /// As the admin API takes it.
    pub fn json(&self) -> Result<Value> {
        Ok(json!({
            "policy": policy_json(&self.policy)?,
            "params": json_object(&self.param),
        }))
    }
}

// A tenant, on one server or several.
#[derive(clap::Args)]
pub struct Target {
    #[arg(long, value_name = "NAME")]
    pub tenant: String,
    #[command(flatten)]
    pub fleet: Fleet,
}

impl Target {
    /// The admin API's path to the tenant, followed by `rest`.
    pub fn path(&self, rest: &str) -> String {
        tenant_path(&self.tenant, rest)
    }
}
