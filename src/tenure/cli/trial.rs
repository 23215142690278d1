//! `tenure policy trial`: starts a trial on a server, follows it, and prints its verdict.
//!
//! The server does the work. It plays a sample of the tenant's requests into miniature caches,
//! under the current policy and under the candidate, and compares their misses.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, ensure};
use comfy_table::Table;
use serde_json::Value;

use super::client::Node;
use super::describe::policy_text;
use super::interrupt::interruption;
use super::output::{self, percent, whole_time};
use super::parsers::parsed;
use super::selection::{Choice, Target};
use crate::control::TrialStatus;
use crate::input::units;
use crate::trial::{Comparison, HarmedFamily, Verdict};

/// This is also how long Ctrl-C or the end of the trial may go unnoticed.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A line of progress about every two seconds.
const POLLS_PER_LINE: u64 = 10;
/// A trial whose age has gone back by more than this is another one.
const AGE_TOLERANCE_SECONDS: f64 = 1.0;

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
    let node = args.target.fleet.only()?;
    let path = args.target.path("/trial");
    let mut body = args.choice.json()?;
    body["duration_seconds"] = args.duration.as_secs_f64().into();
    body["judged_by"] = args.judge_by.clone().into();
    let started: TrialStatus = node.call("POST", &path, &body)?;
    let interrupted = interruption()?;
    eprintln!(
        "trying {} against {} for {}",
        policy_text(&started.candidate, &started.candidate_params),
        policy_text(&started.current, &started.current_params),
        humantime::format_duration(args.duration)
    );
    let finished = follow(&node, &path, started, &interrupted)?;
    output::say_either(args.json, &finished, report)
}

/// Polls until the trial has ended, and returns its last status.
fn follow(
    node: &Node,
    path: &str,
    mut trial: TrialStatus,
    interrupted: &AtomicBool,
) -> Result<TrialStatus> {
    for poll in 1.. {
        std::thread::sleep(POLL_INTERVAL);
        // Pairs with the store in `interruption`. It is cleared so as to ask only once.
        if interrupted.swap(false, SeqCst) {
            node.send("DELETE", path, &Value::Null)?;
        }
        let latest: TrialStatus = node.call("GET", path, &Value::Null)?;
        ensure!(
            is_same_trial(&trial, &latest),
            "another trial has taken this one's place"
        );
        trial = latest;
        if !trial.running {
            break;
        }
        if poll % POLLS_PER_LINE == 0 {
            eprintln!("{:>4.0} s  {}", trial.elapsed_seconds, so_far(&trial));
        }
    }
    Ok(trial)
}

/// Trials have no id. Another one shows by being younger, or by being the autopilot's.
fn is_same_trial(earlier: &TrialStatus, latest: &TrialStatus) -> bool {
    latest.elapsed_seconds >= earlier.elapsed_seconds - AGE_TOLERANCE_SECONDS && !latest.automatic
}

fn change(comparison: &Comparison) -> String {
    format!(
        "{:+.1}% ± {}",
        comparison.change * 100.0,
        percent(comparison.uncertainty)
    )
}

fn time_needed(trial: &TrialStatus) -> String {
    match trial.seconds_needed {
        Some(seconds) => format!(
            "a verdict needs about {} more",
            whole_time(seconds.ceil() as u64)
        ),
        None => "so far the traffic has nothing to evict".into(),
    }
}

fn so_far(trial: &TrialStatus) -> String {
    if trial.findings.warming_up {
        let done = trial.findings.warm_up_progress * 100.0;
        return format!("warming up, {done:.0}% done; {}", time_needed(trial));
    }
    let misses = &trial.findings.misses;
    let cost = &trial.findings.miss_cost;
    format!(
        "misses {} → {} ({}), miss cost {:.1} → {:.1} µs a read ({})",
        percent(misses.current),
        percent(misses.candidate),
        change(misses),
        cost.current,
        cost.candidate,
        change(cost)
    )
}

fn report(trial: &TrialStatus) -> String {
    let findings = &trial.findings;
    if let Some(fault) = &findings.fault {
        return format!("verdict: worse. The candidate failed: {fault}");
    }
    if findings.warming_up {
        return format!(
            "verdict: cannot tell yet. Too little was evicted to compare, and {}; try a longer --duration or a busier time",
            time_needed(trial)
        );
    }
    let table = comparison_table(trial).trim_fmt();
    let sample = format!(
        "{} reads of {} of the keys, {} dropped",
        findings.sampled_reads,
        percent(findings.sample_rate),
        trial.dropped_samples
    );
    let harms: String = findings.harmed.iter().map(harm_line).collect();
    let is_short = trial.seconds_needed.is_some_and(|seconds| seconds > 0.0);
    let remark = if is_short {
        format!("; {}", time_needed(trial))
    } else {
        String::new()
    };
    format!("{table}\n{sample}{remark}\n{harms}{}", verdict_line(trial))
}

fn harm_line(family: &HarmedFamily) -> String {
    format!(
        "much worse for {}: misses {} → {}\n",
        family.pattern,
        percent(family.current),
        percent(family.candidate)
    )
}

fn comparison_table(trial: &TrialStatus) -> Table {
    let misses = &trial.findings.misses;
    let cost = &trial.findings.miss_cost;
    let mut table = output::table(["policy", "miss ratio", "miss cost a read"], 1..3);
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
    table
}

fn verdict_line(trial: &TrialStatus) -> String {
    let verdict = match trial.verdict {
        Verdict::Better => "better",
        Verdict::Worse => "worse",
        Verdict::CannotTellYet => "cannot tell yet",
    };
    let judged = if trial.judged_by == "cost" {
        &trial.findings.miss_cost
    } else {
        &trial.findings.misses
    };
    format!(
        "verdict: {verdict}, {} in {}, with 99% confidence",
        change(judged),
        trial.judged_by
    )
}
