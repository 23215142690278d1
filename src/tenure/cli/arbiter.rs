//! `tenure arbiter`: changes how a running server divides its memory among tenants.

use anyhow::Result;
use serde_json::{Value, json};

use super::client::{Fleet, only_given};

#[derive(clap::Args)]
pub struct Args {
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

pub fn run(args: &Args) -> Result<()> {
    let body = Value::from(only_given(json!({
        "kind": args.kind,
        "minimize": args.minimize,
        "tax_rate": args.tax_rate,
        "idle_time": args.idle_time,
    })));
    args.fleet.each(|node| {
        node.send("PATCH", "/v1/arbiter", &body)?;
        Ok(format!("the arbiter is {}", args.kind))
    })
}
