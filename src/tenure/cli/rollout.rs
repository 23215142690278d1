//! `tenure policy load` and `tenure policy rollback`: change the policy of a running tenant.
//!
//! A load onto several servers should end up on all or on none. Servers know nothing of each
//! other, so this side first asks each whether it would take the policy, and undoes the loads so
//! far if one fails all the same.

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::client::Node;
use super::output::say;
use super::selection::{Choice, Target};
use crate::admin::model::TenantStatus;

/// A server that has taken the policy.
struct Loaded<'a> {
    node: &'a Node,
    answer: Value,
}

pub fn load(choice: &Choice, target: &Target) -> Result<()> {
    let nodes = target.fleet.nodes()?;
    let body = choice.json()?;
    if nodes.len() > 1 {
        for node in &nodes {
            check_on(node, target, &body)
                .with_context(|| format!("nothing was loaded: {}", node.address))?;
        }
    }

    let mut loaded = Vec::new();
    for node in &nodes {
        match node.call("PUT", &target.path("/policy"), &body) {
            Ok(answer) => loaded.push(Loaded { node, answer }),
            Err(error) => {
                let label = label(node, &nodes);
                let mut lines = vec![format!("{label}cannot load {}: {error:#}", choice.policy)];
                lines.extend(undo(&loaded, target, &nodes));
                bail!(lines.join("\n"));
            }
        }
    }

    for Loaded { node, answer } in loaded {
        say(format!(
            "{}tenant {} now evicts by {}",
            label(node, &nodes),
            target.tenant,
            answer["policy"].as_str().unwrap_or_default()
        ));
    }
    Ok(())
}

pub fn roll_back(target: &Target) -> Result<()> {
    target.fleet.each(|node| {
        let policy = roll_back_on(node, target)?;
        Ok(format!("tenant {} is back on {policy}", target.tenant))
    })
}

/// Makes sure that the server has the tenant, and finds no fault with the policy.
fn check_on(node: &Node, target: &Target, body: &Value) -> Result<()> {
    node.send("GET", &target.path(""), &Value::Null)?;
    node.send("POST", "/v1/policy/check", body)?;
    Ok(())
}

/// Returns the name of the policy that the tenant is back on.
fn roll_back_on(node: &Node, target: &Target) -> Result<String> {
    let tenant: TenantStatus = node.call("POST", &target.path("/policy/rollback"), &json!({}))?;
    Ok(tenant.policy)
}

/// Rolls back each server that the load changed, and returns a line about each.
fn undo(loaded: &[Loaded], target: &Target, nodes: &[Node]) -> Vec<String> {
    let mut lines = Vec::new();
    for Loaded { node, answer } in loaded {
        // Where the same policy was there already, the load has left nothing to undo.
        if answer["changed"] != true {
            continue;
        }
        let label = label(node, nodes);
        lines.push(match roll_back_on(node, target) {
            Ok(policy) => format!("{label}rolled back to {policy}"),
            Err(error) => format!("{label}ROLLBACK FAILED: {error:#}"),
        });
    }
    lines
}

/// What a line about `node` starts with: its address, if it is one of several.
fn label(node: &Node, nodes: &[Node]) -> String {
    if nodes.len() > 1 {
        format!("{}: ", node.address)
    } else {
        String::new()
    }
}
