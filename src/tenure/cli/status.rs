//! `tenure status`: fetches each server's status, and prints it as text or as JSON.

use anyhow::{Result, ensure};
use serde_json::Value;

use super::client::{Fleet, Node};
use super::status_text::{View, render};
use crate::admin::model::Status;

#[derive(clap::Args)]
pub struct Args {
    /// Show this tenant alone, with its curve, classes and hot keys
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Print JSON. With several servers it is {"nodes": [...]}
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn run(args: &Args) -> Result<()> {
    let only_tenant = args.tenant.as_deref();
    if args.json {
        return args.fleet.print_json(|node| fetch(node, only_tenant));
    }
    let view = match only_tenant {
        Some(_) => View::OneTenant,
        None => View::AllTenants,
    };
    args.fleet.each(|node| {
        let status: Status = serde_json::from_value(fetch(node, only_tenant)?)?;
        Ok(render(&status, view))
    })
}

/// Untyped, so that `--json` passes on even the fields that this binary does not know.
fn fetch(node: &Node, only_tenant: Option<&str>) -> Result<Value> {
    let mut status: Value = node.call("GET", "/v1/status", &Value::Null)?;
    let tenants = status.get_mut("tenants").and_then(Value::as_array_mut);
    if let Some(name) = only_tenant
        && let Some(tenants) = tenants
    {
        tenants.retain(|tenant| tenant["name"] == name);
        ensure!(!tenants.is_empty(), "there is no tenant {name:?}");
    }
    Ok(status)
}
