//! `tenure tenant` and `tenure arbiter`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};

use super::client::{Fleet, policy_json, tenant_path};
use super::{pair, status};
use crate::admin::model::TenantStatus;
use crate::input::text;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a tenant
    Add(Change),
    /// Change some of a tenant's settings
    Set(Change),
    /// Remove a tenant and its items
    Remove {
        name: String,
        #[command(flatten)]
        fleet: Fleet,
    },
    /// Remove a tenant's items
    Flush {
        name: String,
        /// Only keys that start with this
        #[arg(
            long,
            value_name = "TEXT",
            default_value = "",
            hide_default_value = true
        )]
        prefix: String,
        #[command(flatten)]
        fleet: Fleet,
    },
}

#[derive(clap::Args)]
pub struct Change {
    name: String,
    /// Memory that it never loses
    #[arg(long, value_name = "SIZE")]
    reserved: Option<String>,
    /// Memory that it never exceeds
    #[arg(long, value_name = "SIZE")]
    max: Option<String>,
    /// Keys on the shared listener that start with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// A listener of its own
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// A file with the password for a login as NAME
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A file with the tenant's token for the admin API
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A built-in policy or a .wasm file
    #[arg(long, value_name = "P")]
    policy: Option<String>,
    /// A parameter of the policy
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    param: Vec<(String, String)>,
    /// How much its misses count for the arbiter [default: 1]
    #[arg(long)]
    weight: Option<String>,
    /// What a miss costs under a key prefix, such as report:=40ms
    #[arg(long, value_name = "PREFIX=TIME", value_parser = pair)]
    cost: Vec<(String, String)>,
    /// `auto` for classes by cost, `off`, or key prefixes
    #[arg(long, value_name = "auto|off|PREFIX,...", value_delimiter = ',')]
    penalty_classes: Vec<String>,
    /// Connections at once
    #[arg(long, value_name = "N")]
    max_connections: Option<String>,
    /// Policies for the autopilot to try
    #[arg(long, value_name = "P,...", value_delimiter = ',')]
    autopilot: Vec<String>,
    /// Disk that its items may take while its traffic is in a valley
    #[arg(long, value_name = "SIZE")]
    dump_budget: Option<String>,
    /// How long a valley must last before a dump [default: 60s]
    #[arg(long, value_name = "TIME")]
    dump_after: Option<String>,
    /// Put a setting back to its default, such as `max`
    #[arg(long, value_name = "KEY", value_delimiter = ',')]
    unset: Vec<String>,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn object(pairs: &[(String, String)]) -> Map<String, Value> {
    pairs
        .iter()
        .map(|(key, value)| (key.clone(), value.as_str().into()))
        .collect()
}

/// Leaves out what was not given.
fn given(settings: Value) -> Map<String, Value> {
    let is_given = |(_, value): &(String, Value)| {
        !(value.is_null() || *value == json!([]) || *value == json!({}))
    };
    settings
        .as_object()
        .cloned()
        .unwrap_or_default()
        .into_iter()
        .filter(is_given)
        .collect()
}

impl Change {
    fn settings(&self) -> Result<Map<String, Value>> {
        let secret = |path: &Option<PathBuf>| {
            path.as_deref()
                .map(|path| text::read(path).map(|text| text.trim().to_string()))
                .transpose()
        };
        let classes = match &self.penalty_classes[..] {
            [word] if ["auto", "on", "off", "true", "false"].contains(&word.as_str()) => {
                json!(word)
            }
            prefixes => json!(prefixes),
        };
        let mut settings = given(json!({
            "reserved": self.reserved,
            "max": self.max,
            "prefix": self.prefix,
            "listen": self.listen,
            "password": secret(&self.password_file)?,
            "token": secret(&self.token_file)?,
            "policy": self.policy.as_deref().map(policy_json).transpose()?,
            "params": object(&self.param),
            "weight": self.weight,
            "costs": object(&self.cost),
            "penalty_classes": classes,
            "max_connections": self.max_connections,
            "autopilot": self.autopilot.iter().map(|policy| policy_json(policy)).collect::<Result<Vec<_>>>()?,
            "dump_budget": self.dump_budget,
            "dump_after": self.dump_after,
        }));
        settings.extend(
            self.unset
                .iter()
                .map(|key| (key.replace('-', "_"), Value::Null)),
        );
        Ok(settings)
    }

    fn send(&self, method: &str, done: &str) -> Result<()> {
        let settings = self.settings()?;
        ensure!(
            method == "POST" || !settings.is_empty(),
            "give at least one setting to change; see --help"
        );
        self.fleet.each(|node| {
            let tenant: TenantStatus = node.call(
                method,
                &tenant_path(&self.name, ""),
                &settings.clone().into(),
            )?;
            let reached = status::reached_by(
                &tenant.name,
                tenant.prefix.as_deref(),
                &tenant.listen,
                tenant.login,
            );
            let hint = if reached == "nothing" {
                "; give it --prefix, --listen or --password-file"
            } else {
                ""
            };
            Ok(format!(
                "{done} tenant {}, reached by {reached}{hint}",
                tenant.name
            ))
        })
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Add(change) => change.send("POST", "added"),
        Command::Set(change) => change.send("PATCH", "changed"),
        Command::Remove { name, fleet } => fleet.each(|node| {
            node.send("DELETE", &tenant_path(&name, ""), &Value::Null)
                .map(|_| format!("removed tenant {name}"))
        }),
        Command::Flush {
            name,
            prefix,
            fleet,
        } => fleet.each(|node| {
            let answer: Value = node.call(
                "POST",
                &tenant_path(&name, "/flush"),
                &json!({ "prefix": prefix }),
            )?;
            Ok(format!(
                "flushed {} items of tenant {name}",
                answer["removed"]
                    .as_u64()
                    .context("the answer has no count")?
            ))
        }),
    }
}

#[derive(clap::Args)]
pub struct ArbiterArgs {
    /// aet-dp, shadow-queue, idle-tax or static
    kind: String,
    /// What aet-dp minimises: misses or cost
    #[arg(long, value_name = "WHAT")]
    minimize: Option<String>,
    /// The share of idle memory that can be taken, from 0 to 1
    #[arg(long, value_name = "RATE")]
    tax_rate: Option<String>,
    /// How long memory must go untouched to count as idle
    #[arg(long, value_name = "TIME")]
    idle_time: Option<String>,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn set_arbiter(args: &ArbiterArgs) -> Result<()> {
    let settings = given(
        json!({ "kind": args.kind, "minimize": args.minimize, "tax_rate": args.tax_rate, "idle_time": args.idle_time }),
    );
    args.fleet.each(|node| {
        node.send("PATCH", "/v1/arbiter", &settings.clone().into())
            .map(|_| format!("the arbiter is {}", args.kind))
    })
}
