//! `tenure keys`: shows the key families of a running server.

use anyhow::Result;
use comfy_table::Table;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tenure_engine::families::FamilyReport;

use super::client::{Fleet, Node};
use super::compression_text;
use super::output::{self, percent, whole_time};
use crate::admin::model::{Keys, Status};
use crate::input::units::show_size;

/// Stands for a figure that is not known.
const NOTHING: &str = "-";
/// Commands are offered for this many applications, the largest first.
const MOST_COMMANDS: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    /// Show this tenant's keys alone
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Print JSON. With several servers it is {"nodes": [...]}
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn run(args: &Args) -> Result<()> {
    let path = match &args.tenant {
        Some(name) => format!(
            "/v1/keys?tenant={}",
            utf8_percent_encode(name, NON_ALPHANUMERIC)
        ),
        None => "/v1/keys".into(),
    };
    if args.json {
        return args
            .fleet
            .print_json(|node: &Node| node.call("GET", &path, &Value::Null));
    }
    args.fleet.each(|node| {
        let keys: Keys = node.call("GET", &path, &Value::Null)?;
        let mut status: Status = node.call("GET", "/v1/status?brief=true", &Value::Null)?;
        status
            .tenants
            .retain(|tenant| args.tenant.as_ref().is_none_or(|name| *name == tenant.name));
        let mut paragraphs = vec![render(&keys.families)];
        paragraphs.extend(compression_text::paragraphs(&status.tenants));
        Ok(paragraphs.join("\n\n"))
    })
}

fn render(families: &[FamilyReport]) -> String {
    if families.is_empty() {
        return "no keys yet: nothing is cached, and there have been no requests lately".into();
    }
    let mut text = table(families).trim_fmt();
    let mut largest_first: Vec<_> = families.iter().collect();
    largest_first.sort_by_key(|family| std::cmp::Reverse(family.bytes));
    let commands: Vec<&str> = largest_first
        .iter()
        .filter_map(|family| family.command.as_deref())
        .take(MOST_COMMANDS)
        .collect();
    if !commands.is_empty() {
        text += "\n\nTo give an application a tenant of its own, with its items:\n  ";
        text += &commands.join("\n  ");
    }
    text
}

pub fn table(families: &[FamilyReport]) -> Table {
    let mut header = vec![
        "tenant",
        "keys",
        "bytes",
        "items",
        "reads/s",
        "hits",
        "size",
        "ttl",
        "never read",
        "evicted",
        "when idle",
        "found gone",
    ];
    let has_ratios = families.iter().any(|family| show_ratio(family).is_some());
    header.extend(has_ratios.then_some("shrinks"));
    let figures = 2..header.len();
    let mut table = output::table(header, figures);
    let known = |figure: Option<String>| figure.unwrap_or(NOTHING.into());
    for family in families {
        let mut row = vec![
            family.tenant.clone(),
            family.pattern.clone(),
            show_size(family.bytes),
            family.items.to_string(),
            format!("{:.0}", family.reads_per_second),
            known((family.reads > 0).then(|| percent(family.hit_ratio))),
            known(
                family
                    .typical_value_bytes
                    .map(|bytes| show_size(bytes.into())),
            ),
            known(family.typical_ttl_seconds.map(show_ttl)),
            known(family.never_read.map(percent)),
            family.evictions.to_string(),
            known(family.evicted_idle_seconds.map(show_idle)),
            family.found_gone.to_string(),
        ];
        row.extend(has_ratios.then(|| known(show_ratio(family))));
        table.add_row(row);
    }
    table
}

/// What compression does for it, or else would.
fn show_ratio(family: &FamilyReport) -> Option<String> {
    match family.compression_ratio {
        Some(ratio) => Some(format!("{ratio:.1}×")),
        None => Some(format!("({:.1}×)", family.estimated_compression_ratio?)),
    }
}

fn show_ttl(seconds: u32) -> String {
    match seconds {
        0 => "none".into(),
        _ => whole_time(seconds.into()),
    }
}

/// In its largest unit.
fn show_idle(seconds: f64) -> String {
    match seconds {
        ..100.0 => format!("{seconds:.1}s"),
        ..6000.0 => format!("{:.0}m", seconds / 60.0),
        _ => format!("{:.0}h", seconds / 3600.0),
    }
}
