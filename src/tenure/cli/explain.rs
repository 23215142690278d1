//! `tenure explain`: says where a key is, or why it is gone.

use anyhow::Result;
use serde_json::json;
use tenure_engine::cache::{KeyState, Whereabouts};

use super::client::{Fleet, Node};
use super::output::whole_time;
use crate::admin::model::KeyReport;

#[derive(clap::Args)]
pub struct Args {
    /// The whole key, with any prefix
    key: String,
    /// Look in this tenant alone
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Print JSON. With several servers it is {"nodes": [...]}
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: Fleet,
}

pub fn run(args: &Args) -> Result<()> {
    let body = json!({ "key": args.key, "tenant": args.tenant });
    if args.json {
        return args
            .fleet
            .print_json(|node: &Node| node.call("POST", "/v1/explain", &body));
    }
    args.fleet
        .each(|node| Ok(render(&node.call("POST", "/v1/explain", &body)?)))
}

fn render(
    KeyReport {
        whereabouts,
        also_in,
    }: &KeyReport,
) -> String {
    let mut lines = vec![format!(
        "tenant {}: {}",
        whereabouts.tenant,
        headline(whereabouts)
    )];
    lines.extend(whereabouts.remark.clone());
    if !matches!(whereabouts.state, KeyState::Cached | KeyState::Flash) {
        let reach = whole_time(whereabouts.remembered_seconds.into());
        lines.push(format!("removals are remembered for the last {reach}"));
    }
    if !also_in.is_empty() {
        lines.push(format!(
            "also known in {}; choose with --tenant",
            also_in.join(", ")
        ));
    }
    lines.join("\n")
}

fn headline(whereabouts: &Whereabouts) -> String {
    let mut text = String::from(match whereabouts.state {
        KeyState::Cached => "cached, in memory",
        KeyState::Flash => "cached, on flash",
        KeyState::Evicted => "evicted",
        KeyState::Released => "released",
        KeyState::Deleted => "deleted",
        KeyState::Flushed => "flushed",
        KeyState::Expired => "expired",
        KeyState::Unknown => "unknown. It is not cached, and no removal of it is remembered",
    });
    text.extend(
        whereabouts
            .seconds_ago
            .map(|seconds| format!(" {} ago", whole_time(seconds.into()))),
    );
    text.extend(
        whereabouts
            .policy
            .as_ref()
            .map(|policy| format!(" by {policy}")),
    );
    text.extend(
        whereabouts
            .rank
            .as_ref()
            .map(|rank| format!(", with rank {rank}")),
    );
    text
}
