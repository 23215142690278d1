//! `tenure policy explain`: shows why a cached key has its rank.

use anyhow::Result;
use serde_json::json;
use tenure_engine::cleaner::Explanation;

use super::output::{self, percent};
use super::selection::Target;

#[derive(clap::Args)]
pub struct Args {
    /// The whole key, with any prefix
    key: String,
    #[command(flatten)]
    target: Target,
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let node = args.target.fleet.only()?;
    let body = json!({ "key": args.key });
    let explanation = node.call("POST", &args.target.path("/policy/explain"), &body)?;
    output::say_either(args.json, &explanation, render)
}

fn render(explanation: &Explanation) -> String {
    let inputs = &explanation.inputs;
    let or_none = |text: Option<String>| text.unwrap_or("none".into());
    let time = |seconds: f64, ticks: u64| format!("{seconds:.1} s, {ticks} requests");
    let mut table = output::table(["input", "value"], 0..0);
    table.add_rows([
        ["size".into(), format!("{} bytes", inputs.size)],
        ["hits".into(), inputs.hits.to_string()],
        ["age".into(), time(inputs.age, inputs.age_ticks)],
        ["idle".into(), time(inputs.idle, inputs.idle_ticks)],
        [
            "gap".into(),
            or_none(inputs.gap_ticks.map(|ticks| format!("{ticks} requests"))),
        ],
        [
            "ttl".into(),
            or_none(inputs.ttl.map(|seconds| format!("{seconds} s"))),
        ],
        ["cost".into(), format!("{} µs", inputs.cost)],
        ["flags".into(), inputs.flags.to_string()],
        ["family".into(), or_none(inputs.family.clone())],
        ["state".into(), inputs.state.to_string()],
    ]);
    let place = if explanation.released {
        "the policy releases it, so it goes at the cleaner's next look".into()
    } else {
        let share = percent(explanation.share_before);
        let items = explanation.compared_items;
        format!("{share} of the tenant's bytes would be evicted before it, going by {items} items")
    };
    let protection = if explanation.protected {
        ", but it is protected"
    } else {
        ""
    };
    let Explanation { policy, rank, .. } = explanation;
    format!(
        "{}\n\n{policy} ranks it {rank}{protection}\n{place}",
        table.trim_fmt()
    )
}
