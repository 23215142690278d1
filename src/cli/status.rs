//! `tenure status`: fetches each server's status, and prints it as text or as JSON.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::client::{Fleet, Node};
use super::output::say_json;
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
        return print_json(&args.fleet.nodes()?, only_tenant);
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

/// Of several servers, one that fails gets an entry with its error, and then fails the command.
fn print_json(nodes: &[Node], only_tenant: Option<&str>) -> Result<()> {
    if let [node] = nodes {
        return say_json(&fetch(node, only_tenant)?);
    }
    let mut statuses = Vec::new();
    for node in nodes {
        let mut status = match fetch(node, only_tenant) {
            Ok(status) => status,
            Err(error) => json!({ "error": format!("{error:#}") }),
        };
        status
            .as_object_mut()
            .context("the status is not an object")?
            .insert("admin".into(), node.address.as_str().into());
        statuses.push(status);
    }
    say_json(&json!({ "nodes": statuses }))?;
    let errors: Vec<&str> = statuses
        .iter()
        .filter_map(|status| status["error"].as_str())
        .collect();
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}
