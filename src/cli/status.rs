//! `tenure status`

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::client::{Fleet, Node};
use super::output::{self, percent, say_json};
use crate::admin::model::{Status, TenantStatus};
use crate::arbiter::Outlook;
use crate::cache::DEFAULT_TENANT;
use crate::input::units::show_size;
use crate::policy::Params;

const NOT_KNOWN: &str = "not known yet";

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
    let fetch = |node: &Node| {
        let mut status: Value = node.call("GET", "/v1/status", &Value::Null)?;
        if let (Some(name), Some(tenants)) = (&args.tenant, status["tenants"].as_array_mut()) {
            tenants.retain(|tenant| tenant["name"] == **name);
            ensure!(!tenants.is_empty(), "there is no tenant {name:?}");
        }
        Ok(status)
    };
    if !args.json {
        return args.fleet.each(|node| {
            render(
                &serde_json::from_value(fetch(node)?)?,
                args.tenant.is_some(),
            )
        });
    }
    let nodes = args.fleet.nodes()?;
    if let [node] = &nodes[..] {
        return say_json(&fetch(node)?);
    }
    let mut statuses = Vec::new();
    for node in &nodes {
        let mut status =
            fetch(node).unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
        status
            .as_object_mut()
            .context("the status is not an object")?
            .insert("admin".into(), node.address.as_str().into());
        statuses.push(status);
    }
    say_json(&json!({ "nodes": statuses }))?;
    let failed = statuses
        .iter()
        .filter_map(|status| status["error"].as_str())
        .collect::<Vec<_>>();
    ensure!(failed.is_empty(), "{}", failed.join("\n"));
    Ok(())
}

pub fn reached_by(name: &str, prefix: Option<&str>, listen: &[String], login: bool) -> String {
    let mut ways: Vec<String> = prefix
        .iter()
        .map(|prefix| format!("{}*", prefix.escape_debug()))
        .collect();
    ways.extend((name == DEFAULT_TENANT).then(|| "other keys".into()));
    ways.extend(listen.iter().cloned().chain(login.then(|| "login".into())));
    if ways.is_empty() {
        "nothing".into()
    } else {
        ways.join(", ")
    }
}

pub fn policy_text(name: &str, params: &Params) -> String {
    params.iter().fold(name.into(), |text, (name, value)| {
        format!("{text} {name}={}", value.escape_debug())
    })
}

fn render(status: &Status, detailed: bool) -> Result<String> {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let mut text = format!(
        "tenure {}, up {uptime}, arbiter {}",
        status.version, status.arbiter
    );
    if let Some(server) = &status.server {
        write!(
            text,
            ", {} of {} in use",
            show_size(server.bytes),
            show_size(server.memory_bytes)
        )?;
    }
    let header = [
        "tenant",
        "reached by",
        "policy",
        "items",
        "bytes",
        "target",
        "reserved",
        "max",
        "hit ratio",
        "misses at ½×, 1×, 2×",
        "why this target",
    ];
    let mut table = output::table(header, 3..10);
    for tenant in &status.tenants {
        let reads = tenant.hits + tenant.misses;
        table.add_row([
            tenant.name.clone(),
            reached_by(
                &tenant.name,
                tenant.prefix.as_deref(),
                &tenant.listen,
                tenant.login,
            ),
            format!(
                "{}{}",
                tenant.policy,
                if tenant.policy_healthy {
                    ""
                } else {
                    " (failing)"
                }
            ),
            tenant.items.to_string(),
            show_size(tenant.bytes),
            show_size(tenant.target_bytes),
            show_size(tenant.reserved_bytes),
            tenant.max_bytes.map_or("-".into(), show_size),
            if reads == 0 {
                "-".into()
            } else {
                percent(tenant.hits as f64 / reads as f64)
            },
            estimates(tenant),
            tenant.target_reason.clone(),
        ]);
    }
    write!(text, "\n\n{}", table.trim_fmt())?;
    if let Some(ratios) = status
        .server
        .as_ref()
        .and_then(|server| server.estimated_miss_ratios.as_ref())
        .filter(|_| !detailed)
    {
        write!(text, "\n\n{}", comparisons(ratios))?;
    }
    for tenant in &status.tenants {
        if let Some(fault) = &tenant.policy_fault {
            write!(
                text,
                "\n\n{}: LRU stands in for {}: {fault}",
                tenant.name, tenant.policy
            )?;
        }
        if detailed {
            details(tenant, &mut text)?;
        }
    }
    Ok(text)
}

/// At half the tenant's memory, at its memory and at twice that.
fn estimates(tenant: &TenantStatus) -> String {
    let Some(locality) = &tenant.locality else {
        return if tenant.hits + tenant.misses == 0 {
            "-".into()
        } else {
            NOT_KNOWN.into()
        };
    };
    let double = if locality.double_known {
        percent(locality.miss_ratio_at_double)
    } else {
        NOT_KNOWN.into()
    };
    format!(
        "{}  {}  {double}",
        percent(locality.miss_ratio_at_half),
        percent(locality.miss_ratio_at_target)
    )
}

fn comparisons(ratios: &Outlook) -> String {
    let against = |other: f64| {
        let change = (ratios.planned - other) / other.max(f64::MIN_POSITIVE);
        let verdict = match change {
            _ if (ratios.planned - other).abs() < 0.0005 => "the same".into(),
            ..0.0 => format!("{} fewer now", percent(-change)),
            ..10.0 => format!("{} more now", percent(change)),
            _ => "far more now".into(),
        };
        format!("{} ({verdict})", percent(other))
    };
    let double = if ratios.double_known {
        percent(ratios.double_memory)
    } else {
        NOT_KNOWN.into()
    };
    let lines = [
        format!("Estimated misses: {}", percent(ratios.planned)),
        format!(
            "  in one undivided LRU cache, as memcached has: {}",
            against(ratios.shared_lru)
        ),
        format!(
            "  with the memory split evenly: {}",
            against(ratios.even_split)
        ),
        format!("  with twice the memory: {double}"),
    ];
    lines.join("\n")
}

fn details(tenant: &TenantStatus, text: &mut String) -> Result<()> {
    let (policy, memory) = (
        policy_text(&tenant.policy, &tenant.params),
        show_size(tenant.policy_memory_bytes),
    );
    write!(
        text,
        "\n\npolicy {policy}, using {memory}; a miss costs {} µs; {} evictions",
        tenant.miss_cost_micros, tenant.evictions
    )?;
    let mut curve = output::table(["memory", "items", "estimated misses"], 0..3);
    for point in tenant
        .locality
        .iter()
        .flat_map(|locality| locality.curve.iter().skip(2).step_by(3))
    {
        curve.add_row([
            show_size(point.bytes),
            point.items.to_string(),
            percent(point.miss_ratio),
        ]);
    }
    let mut classes = output::table(["penalty class", "items", "bytes", "target"], 0..4);
    classes.add_rows(tenant.classes.iter().map(|c| {
        [
            c.class.to_string(),
            c.items.to_string(),
            show_size(c.bytes),
            show_size(c.target_bytes),
        ]
    }));
    let mut hot = output::table(["hot key", "share of reads"], 1..2);
    hot.add_rows(
        tenant
            .hot_keys
            .iter()
            .map(|hot| [hot.key.clone(), percent(hot.share)]),
    );
    for table in [curve, classes, hot]
        .iter()
        .filter(|table| !table.is_empty())
    {
        write!(text, "\n\n{}", table.trim_fmt())?;
    }
    if !tenant.autopilot.is_empty() {
        write!(
            text,
            "\n\nthe autopilot is trying {}",
            tenant.autopilot.join(", ")
        )?;
    }
    for switch in &tenant.autopilot_switches {
        write!(
            text,
            "\n\nautopilot: {} to {}, for a change of {}",
            switch.from,
            switch.to,
            percent(switch.evidence.change)
        )?;
    }
    Ok(())
}
