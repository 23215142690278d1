//! `tenure policy trial`

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::client::tenant_path;
use super::interrupt::interruption;
use super::output::{self, percent};
use super::parsed;
use super::policy::{Choice, Target};
use crate::control::TrialStatus;
use crate::input::units;
use crate::trial::{Comparison, Verdict};

const POLL: Duration = Duration::from_millis(200);
const POLLS_PER_LINE: u64 = 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    target: Target,
    /// How long to watch. Ctrl-C ends it sooner, with the verdict so far
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parsed(units::duration))]
    duration: Duration,
    /// What the verdict is about [default: what the arbiter minimises]
    #[arg(long, value_parser = ["misses", "cost"])]
    judge_by: Option<String>,
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (node, path, mut body) = (
        args.target.fleet.only()?,
        tenant_path(&args.target.tenant, "/trial"),
        args.choice.json()?,
    );
    body["duration_seconds"] = args.duration.as_secs_f64().into();
    body["judged_by"] = args.judge_by.clone().into();
    let (mut trial, interrupted): (TrialStatus, _) =
        (node.call("POST", &path, &body)?, interruption()?);
    eprintln!(
        "trying {} against {} for {}",
        trial.candidate,
        trial.current,
        humantime::format_duration(args.duration)
    );
    for poll in 1.. {
        std::thread::sleep(POLL);
        if interrupted.swap(false, SeqCst) {
            node.send("DELETE", &path, &Value::Null)?;
        }
        let latest: TrialStatus = node.call("GET", &path, &Value::Null)?;
        ensure!(
            latest.elapsed_seconds >= trial.elapsed_seconds - 1.0 && !latest.automatic,
            "another trial has taken this one's place"
        );
        trial = latest;
        if !trial.running {
            break;
        } else if poll % POLLS_PER_LINE == 0 {
            eprintln!("{:>4.0} s  {}", trial.elapsed_seconds, so_far(&trial));
        }
    }
    output::say_either(args.json, &trial, report)
}

fn change(comparison: &Comparison) -> String {
    format!(
        "{:+.1}% ± {}",
        comparison.change * 100.0,
        percent(comparison.uncertainty)
    )
}

fn so_far(trial: &TrialStatus) -> String {
    let (misses, cost) = (&trial.findings.misses, &trial.findings.miss_cost);
    if trial.findings.warming_up {
        return "warming up".into();
    }
    let (current, candidate) = (percent(misses.current), percent(misses.candidate));
    format!(
        "misses {current} → {candidate} ({}), miss cost {:.1} → {:.1} µs a read ({})",
        change(misses),
        cost.current,
        cost.candidate,
        change(cost)
    )
}

fn report(trial: &TrialStatus) -> String {
    let (findings, mut table) = (
        &trial.findings,
        output::table(["policy", "miss ratio", "miss cost a read"], 1..3),
    );
    let (misses, cost) = (&findings.misses, &findings.miss_cost);
    table.add_row([
        format!("{} (current)", trial.current),
        percent(misses.current),
        format!("{:.1} µs", cost.current),
    ]);
    table.add_row([
        format!("{} (candidate)", trial.candidate),
        percent(misses.candidate),
        format!("{:.1} µs", cost.candidate),
    ]);
    table.add_row(["change".into(), change(misses), change(cost)]);
    let judged = format!(
        "{} in {}, with 99% confidence",
        change(if trial.judged_by == "cost" {
            cost
        } else {
            misses
        }),
        trial.judged_by
    );
    let sample = format!(
        "{} reads of {} of the keys, {} dropped",
        findings.sampled_reads,
        percent(findings.sample_rate),
        trial.dropped_samples
    );
    match (&findings.fault, trial.verdict) {
        (Some(fault), _) => format!("verdict: worse. The candidate failed: {fault}"),
        _ if findings.warming_up => {
            "verdict: cannot tell yet. Too little was evicted to compare; try a longer --duration or a busier time"
                .into()
        }
        (None, Verdict::Better) => format!("{}\n{sample}\nverdict: better, {judged}", table.trim_fmt()),
        (None, Verdict::Worse) => format!("{}\n{sample}\nverdict: worse, {judged}", table.trim_fmt()),
        (None, Verdict::CannotTellYet) => format!("{}\n{sample}\nverdict: cannot tell yet, {judged}", table.trim_fmt()),
    }
}
