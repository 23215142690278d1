//! `tenure plan`: says what other sizes of memory would do, and what a hit ratio takes.

use anyhow::Result;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::client::{Fleet, Node};
use super::describe::limited_by_max;
use super::output::{self, percent, whole_time};
use crate::admin::plan::{Needs, Plan, PlanOutlook};
use crate::input::units::show_size;

#[derive(clap::Args)]
pub struct Args {
    /// Say how much memory, compression or flash this takes, such as 95%
    #[arg(long, value_name = "RATIO")]
    hit_ratio: Option<String>,
    /// Plan this tenant's memory alone
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Print JSON. With several servers it is {"nodes": [...]}
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn run(args: &Args) -> Result<()> {
    let mut path = String::from("/v1/plan?");
    for (name, value) in [("tenant", &args.tenant), ("hit_ratio", &args.hit_ratio)] {
        path.extend(
            value
                .as_ref()
                .map(|value| format!("{name}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC))),
        );
    }
    if args.json {
        return args
            .fleet
            .print_json(|node: &Node| node.call("GET", &path, &Value::Null));
    }
    args.fleet.each(|node| {
        Ok(render(
            &node.call("GET", &path, &Value::Null)?,
            args.hit_ratio.as_deref(),
        ))
    })
}

fn render(plan: &Plan, hit_ratio: Option<&str>) -> String {
    let Some(outlook) = &plan.outlook else {
        return "not known yet: the estimates need steady traffic, for longer than twice the memory would keep an item".into();
    };
    let mut paragraphs = vec![
        format!("Going by the last {}:", whole_time(outlook.window_seconds)),
        size_table(outlook),
        spare_text(outlook),
    ];
    paragraphs.extend(hit_ratio.map(|wanted| match &outlook.needs {
        Some(needs) => needs_text(wanted, needs, outlook.memory_bytes),
        None => format!("None of these sizes gives {wanted}. `tenure simulate` on a recording looks further, and at flash."),
    }));
    paragraphs.extend(plan.limited_by_max.iter().map(|name| limited_by_max(name)));
    paragraphs.join("\n\n")
}

fn size_table(outlook: &PlanOutlook) -> String {
    let mut table = output::table(["memory", "hit ratio", "range"], 0..2);
    for size in &outlook.sizes {
        let range = if size.memory_bytes == outlook.memory_bytes {
            "now".into()
        } else {
            format!("{} to {}", percent(size.low), percent(size.high))
        };
        table.add_row([show_size(size.memory_bytes), percent(size.hit_ratio), range]);
    }
    table.trim_fmt()
}

fn spare_text(outlook: &PlanOutlook) -> String {
    /// Less than this fraction is within the estimate's error.
    const LEAST_SPARE_DIVISOR: u64 = 10;
    if outlook.spare_bytes < outlook.memory_bytes / LEAST_SPARE_DIVISOR {
        return "No memory could go without more misses.".into();
    }
    format!("{} could go unmissed.", show_size(outlook.spare_bytes))
}

fn needs_text(hit_ratio: &str, needs: &Needs, memory_bytes: u64) -> String {
    let most = needs
        .most_memory_bytes
        .map_or("more than can be seen".into(), show_size);
    let least = show_size(needs.least_memory_bytes);
    let mut lines = vec![
        format!("A hit ratio of {hit_ratio} takes"),
        format!(
            "  {} of memory ({least} to {most})",
            show_size(needs.memory_bytes)
        ),
    ];
    lines.extend(
        needs
            .memory_bytes_if_compressed
            .map(|bytes| format!("  or {} with compression", show_size(bytes))),
    );
    lines.extend(needs.flash_bytes.map(|bytes| {
        format!(
            "  or about {} of flash behind the present {}",
            show_size(bytes),
            show_size(memory_bytes)
        )
    }));
    lines.join("\n")
}
