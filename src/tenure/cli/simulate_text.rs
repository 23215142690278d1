//! Words the results of `tenure simulate` for a person.

use comfy_table::Table;

use super::keys;
use super::output::{self, percent, say};
use crate::input::units::show_size;
use crate::simulate::{Run, Score, TenantRun};

const MICROS_PER_SECOND: f64 = 1e6;

/// The part of a run whose misses are shown.
#[derive(Clone, Copy)]
pub enum Period {
    Whole,
    AfterWarmUp,
}

impl Period {
    fn of_run(self, run: &Run) -> &Score {
        match self {
            Self::Whole => &run.score,
            Self::AfterWarmUp => &run.after_warm_up,
        }
    }

    fn of_tenant(self, tenant: &TenantRun) -> &Score {
        match self {
            Self::Whole => &tenant.score,
            Self::AfterWarmUp => &tenant.after_warm_up,
        }
    }
}

pub fn warn_of_faults(runs: &[Run]) {
    for tenant in runs.iter().flat_map(|run| &run.tenants) {
        if let Some(fault) = &tenant.policy_fault {
            eprintln!(
                "warning: LRU stood in for {} in tenant {}: {fault}",
                tenant.policy, tenant.name
            );
        }
    }
}

pub fn note_refused_writes(runs: &[Run], max_value_bytes: usize) {
    let refused = runs.iter().map(|run| run.refused_writes).max().unwrap_or(0);
    if refused > 0 {
        let largest = show_size(max_value_bytes as u64);
        eprintln!(
            "note: {refused} writes were refused, as the server would refuse them: \
             larger than max_value ({largest}) or than the tenant's max"
        );
    }
}

/// There must be at least one run: the others are compared with the first.
pub fn show(runs: &[Run], period: Period) {
    let requests = runs[0].requests;
    let remark = match period {
        Period::Whole => "",
        Period::AfterWarmUp => "; misses and their cost count from the end of the warm-up",
    };
    let overall = run_table(runs, period).trim_fmt();
    say(format!("{requests} requests{remark}\n\n{overall}"));

    let flash = flash_table(runs);
    if !flash.is_empty() {
        say(format!("\n{}", flash.trim_fmt()));
    }
    let tenants = tenant_table(runs, period);
    if !tenants.is_empty() {
        say(format!("\n{}", tenants.trim_fmt()));
    }
    for run in runs.iter().filter(|run| has_several_kinds_of_key(run)) {
        let families = keys::table(&run.families).trim_fmt();
        say(format!(
            "\nKey families under {} and {}:\n{families}",
            run.policy, run.arbiter
        ));
    }
}

/// Otherwise a table of families would only repeat that of the tenants.
fn has_several_kinds_of_key(run: &Run) -> bool {
    run.families.len() > run.tenants.len()
}

fn run_table(runs: &[Run], period: Period) -> Table {
    let header = [
        "policy",
        "arbiter",
        "miss ratio",
        "against first",
        "miss cost",
        "copied per written",
        "outside the log",
    ];
    let mut table = output::table(header, 2..7);
    let first_miss_ratio = period.of_run(&runs[0]).miss_ratio;
    for run in runs {
        let score = period.of_run(run);
        let against_first = if first_miss_ratio > 0.0 {
            let change = score.miss_ratio / first_miss_ratio - 1.0;
            format!("{:+.1}%", change * 100.0)
        } else {
            "-".into()
        };
        table.add_row([
            run.policy.clone(),
            run.arbiter.into(),
            format!("{:.4}", score.miss_ratio),
            against_first,
            format!("{:.3} s", score.miss_cost / MICROS_PER_SECOND),
            format!("{:.2}", run.copied_per_written),
            show_size(run.overhead_bytes),
        ]);
    }
    table
}

fn flash_table(runs: &[Run]) -> Table {
    let header = [
        "policy",
        "arbiter",
        "reads from flash",
        "written to flash",
        "in a day",
        "on flash",
    ];
    let mut table = output::table(header, 2..6);
    for (run, flash) in runs
        .iter()
        .filter_map(|run| Some((run, run.flash.as_ref()?)))
    {
        table.add_row([
            run.policy.clone(),
            run.arbiter.into(),
            percent(flash.hits as f64 / run.score.reads.max(1) as f64),
            show_size(flash.written_bytes),
            show_size(flash.written_bytes_per_day),
            show_size(flash.bytes),
        ]);
    }
    table
}

/// Leaves out a run with a single tenant, whose row would only repeat the run's.
fn tenant_table(runs: &[Run], period: Period) -> Table {
    let header = [
        "policy",
        "arbiter",
        "tenant",
        "miss ratio",
        "bytes",
        "target",
    ];
    let mut table = output::table(header, 3..6);
    for run in runs.iter().filter(|run| run.tenants.len() > 1) {
        for tenant in &run.tenants {
            table.add_row([
                tenant.policy.clone(),
                run.arbiter.into(),
                tenant.name.clone(),
                percent(period.of_tenant(tenant).miss_ratio),
                show_size(tenant.bytes),
                show_size(tenant.target_bytes),
            ]);
        }
    }
    table
}
