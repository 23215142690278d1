//! `tenure tenant`: adds, changes, flushes and removes the tenants of a running server.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};

use super::client::{Fleet, Node, json_object, only_given, policy_json, tenant_path};
use super::describe::{Routes, UNREACHABLE};
use super::parsers::pair;
use crate::admin::model::TenantStatus;
use crate::input::text;

/// Given alone, these turn penalty classes on or off. Anything else is a list of key prefixes.
const PENALTY_CLASS_MODES: [&str; 5] = ["auto", "on", "off", "true", "false"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a tenant
    Add(Change),
    /// Change some of a tenant's settings
    Set(Change),
    /// Remove a tenant and its items
    Remove {
        name: String,
        /// Hand its items back to the tenants that get its keys from now on
        #[arg(long)]
        keep_items: bool,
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

// Sizes, times and numbers stay text here: the server parses them, as it does those of a file.
#[derive(clap::Args)]
pub struct Change {
    name: String,
    /// Memory that it never loses
    #[arg(long, value_name = "SIZE")]
    reserved: Option<String>,
    /// Memory that it never exceeds
    #[arg(long, value_name = "SIZE")]
    max: Option<String>,
    /// Keys on the shared listener that start with this. Repeat it for several
    #[arg(long, value_name = "TEXT")]
    prefix: Vec<String>,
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
    /// Keys to evict last, by a pattern such as 'sess_*'. Repeat it for several
    #[arg(long, value_name = "PATTERN")]
    protect: Vec<String>,
    /// Compress its values when memory is short; `--compress=false` ends that
    #[arg(long, value_name = "true|false", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    compress: Option<String>,
    /// Keys whose values are never compressed, by a pattern. Repeat it for several
    #[arg(long, value_name = "PATTERN")]
    compress_except: Vec<String>,
    /// Flash that it can count on
    #[arg(long, value_name = "SIZE")]
    flash_reserved: Option<String>,
    /// Flash that it never exceeds. 0 keeps its items off the disk
    #[arg(long, value_name = "SIZE")]
    flash_max: Option<String>,
    /// Connections at once
    #[arg(long, value_name = "N")]
    max_connections: Option<String>,
    /// Beyond this it is slowed. Each key of a read is a request
    #[arg(long, value_name = "N")]
    max_requests_per_second: Option<String>,
    /// Likewise, for requests and replies together
    #[arg(long, value_name = "SIZE")]
    max_bytes_per_second: Option<String>,
    /// Keep its items through a flush_all on the shared listener; `=false` ends that
    #[arg(long, value_name = "true|false", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    ignore_shared_flush: Option<String>,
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

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Add(change) => add(&change),
        Command::Set(change) => set(&change),
        Command::Remove {
            name,
            keep_items,
            fleet,
        } => fleet.each(|node| remove(node, &name, keep_items)),
        Command::Flush {
            name,
            prefix,
            fleet,
        } => fleet.each(|node| flush(node, &name, &prefix)),
    }
}

fn add(change: &Change) -> Result<()> {
    change.send("POST", change.settings()?, "added")
}

fn set(change: &Change) -> Result<()> {
    let settings = change.settings()?;
    ensure!(
        !settings.is_empty(),
        "give at least one setting to change; see --help"
    );
    change.send("PATCH", settings, "changed")
}

fn remove(node: &Node, name: &str, keep_items: bool) -> Result<String> {
    let query = if keep_items { "?keep_items=true" } else { "" };
    node.send("DELETE", &tenant_path(name, query), &Value::Null)?;
    let remark = if keep_items {
        ", and kept its items"
    } else {
        ""
    };
    Ok(format!("removed tenant {name}{remark}"))
}

fn flush(node: &Node, name: &str, prefix: &str) -> Result<String> {
    let body = json!({ "prefix": prefix });
    let answer: Value = node.call("POST", &tenant_path(name, "/flush"), &body)?;
    let removed = answer["removed"].as_u64();
    let removed = removed.context("the answer has no count")?;
    Ok(format!("flushed {removed} items of tenant {name}"))
}

impl Change {
    /// The settings that were given, as the admin API takes them.
    fn settings(&self) -> Result<Map<String, Value>> {
        let mut settings = only_given(json!({
            "reserved": self.reserved,
            "max": self.max,
            "prefix": self.prefix_json(),
            "listen": self.listen,
            "password": read_secret(self.password_file.as_deref())?,
            "token": read_secret(self.token_file.as_deref())?,
            "policy": self.policy.as_deref().map(policy_json).transpose()?,
            "params": json_object(&self.param),
            "weight": self.weight,
            "costs": json_object(&self.cost),
            "penalty_classes": self.penalty_classes_json(),
            "protect": self.protect,
            "compress": self.compress,
            "compress_except": self.compress_except,
            "flash_reserved": self.flash_reserved,
            "flash_max": self.flash_max,
            "max_connections": self.max_connections,
            "max_requests_per_second": self.max_requests_per_second,
            "max_bytes_per_second": self.max_bytes_per_second,
            "ignore_shared_flush": self.ignore_shared_flush,
            "autopilot": self.autopilot_json()?,
            "dump_budget": self.dump_budget,
            "dump_after": self.dump_after,
        }));
        // A null puts a setting back to its default.
        for key in &self.unset {
            settings.insert(key.replace('-', "_"), Value::Null);
        }
        Ok(settings)
    }

    /// A server of release 0.2 takes no list.
    fn prefix_json(&self) -> Value {
        match &self.prefix[..] {
            [only] => json!(only),
            several => json!(several),
        }
    }

    fn penalty_classes_json(&self) -> Value {
        match &self.penalty_classes[..] {
            [mode] if PENALTY_CLASS_MODES.contains(&mode.as_str()) => json!(mode),
            prefixes => json!(prefixes),
        }
    }

    fn autopilot_json(&self) -> Result<Vec<Value>> {
        self.autopilot
            .iter()
            .map(|policy| policy_json(policy))
            .collect()
    }

    /// Sends the settings to each server, and reports with the verb `done`.
    fn send(&self, method: &str, settings: Map<String, Value>, done: &str) -> Result<()> {
        let path = tenant_path(&self.name, "");
        let body = Value::from(settings);
        self.fleet.each(|node| {
            let tenant: TenantStatus = node.call(method, &path, &body)?;
            for warning in &tenant.warnings {
                eprintln!("warning: {warning}");
            }
            let routes = Routes::of(&tenant).describe();
            let mut text = format!("{done} tenant {}, reached by {routes}", tenant.name);
            if routes == UNREACHABLE {
                text.push_str("; give it --prefix, --listen or --password-file");
            }
            Ok(text)
        })
    }
}

fn read_secret(file: Option<&Path>) -> Result<Option<String>> {
    let Some(file) = file else {
        return Ok(None);
    };
    Ok(Some(text::read(file)?.trim().to_string()))
}
