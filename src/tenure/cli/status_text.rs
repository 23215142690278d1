//! Words one server's status for a person: paragraphs and tables, with a blank line between.

use comfy_table::Table;
use tenure_engine::arbiter::{Outlook, Saving};

use super::compression_text;
use super::describe::{Routes, limited_by_max, policy_text};
use super::flash_text;
use super::output::{self, percent, whole_time};
use crate::admin::model::{Status, TenantStatus};
use crate::input::units::show_size;
use crate::server::latency::{Latency, Percentiles};

const NOT_KNOWN: &str = "not known yet";
/// The table of a curve has one row for this many of its points, to keep it short.
const CURVE_POINTS_PER_ROW: usize = 3;
/// Miss ratios closer than this count as the same. It is half of the last digit that is shown.
const SAME_MISS_RATIO: f64 = 0.0005;
/// From this relative change on, which is 1000%, no figure is given.
const FAR_MORE: f64 = 10.0;

#[derive(Clone, Copy, PartialEq)]
pub enum View {
    /// With what the server as a whole gains over other ways to divide its memory.
    AllTenants,
    /// With the tenant's curve, classes, hot keys and autopilot.
    OneTenant,
}

pub fn render(status: &Status, view: View) -> String {
    let mut paragraphs = vec![headline(status), tenant_table(&status.tenants).trim_fmt()];
    if view == View::AllTenants
        && let Some(server) = &status.server
    {
        paragraphs.extend(
            server
                .estimated_miss_ratios
                .as_ref()
                .map(|ratios| comparisons(ratios, server.flash.is_some())),
        );
        paragraphs.extend(latencies(&server.latency));
    }
    paragraphs.extend(flash_text::paragraphs(status));
    paragraphs.extend(compression_text::paragraphs(&status.tenants));
    for tenant in &status.tenants {
        paragraphs.extend(tenant.limited_by_max.then(|| limited_by_max(&tenant.name)));
        let warnings = tenant.warnings.iter();
        paragraphs.extend(warnings.map(|warning| format!("{}: {warning}", tenant.name)));
        if let Some(fault) = &tenant.policy_fault {
            paragraphs.push(format!(
                "{}: LRU stands in for {}: {fault}",
                tenant.name, tenant.policy
            ));
        }
        if view == View::OneTenant {
            paragraphs.extend(details(tenant));
        }
    }
    paragraphs.join("\n\n")
}

fn headline(status: &Status) -> String {
    let uptime = whole_time(status.uptime_seconds);
    let text = format!(
        "tenure {}, up {uptime}, arbiter {}",
        status.version, status.arbiter
    );
    // A tenant's token is not shown the server's totals.
    let Some(server) = &status.server else {
        return text;
    };
    let used = show_size(server.bytes);
    let memory = show_size(server.memory_bytes);
    format!("{text}, {used} of {memory} in use")
}

fn tenant_table(tenants: &[TenantStatus]) -> Table {
    let header = [
        "tenant",
        "reached by",
        "policy",
        "items",
        "bytes",
        "target",
        "reserved",
        "max",
        "hit ratio",
        "misses at ½×, 1×, 2×",
        "why this target",
    ];
    let mut table = output::table(header, 3..10);
    for tenant in tenants {
        table.add_row([
            tenant.name.clone(),
            Routes::of(tenant).describe(),
            policy_cell(tenant),
            tenant.items.to_string(),
            show_size(tenant.bytes),
            show_size(tenant.target_bytes),
            show_size(tenant.reserved_bytes),
            tenant.max_bytes.map_or("-".into(), show_size),
            hit_ratio_cell(tenant),
            estimates_cell(tenant),
            tenant.target_reason.clone(),
        ]);
    }
    table
}

fn policy_cell(tenant: &TenantStatus) -> String {
    if tenant.policy_healthy {
        tenant.policy.clone()
    } else {
        format!("{} (failing)", tenant.policy)
    }
}

fn hit_ratio_cell(tenant: &TenantStatus) -> String {
    match tenant.hits + tenant.misses {
        0 => "-".into(),
        reads => percent(tenant.hits as f64 / reads as f64),
    }
}

/// The estimated miss ratio at half the tenant's target, at its target and at twice that.
fn estimates_cell(tenant: &TenantStatus) -> String {
    let Some(locality) = &tenant.locality else {
        let has_reads = tenant.hits + tenant.misses > 0;
        return if has_reads { NOT_KNOWN } else { "-" }.into();
    };
    let half = percent(locality.miss_ratio_at_half);
    let target = percent(locality.miss_ratio_at_target);
    let double = if locality.double_known {
        percent(locality.miss_ratio_at_double)
    } else {
        NOT_KNOWN.into()
    };
    format!("{half}  {target}  {double}")
}

fn comparisons(ratios: &Outlook, has_flash: bool) -> String {
    let planned = percent(ratios.planned);
    let shared_lru = compare(ratios.shared_lru, ratios.planned);
    let even_split = compare(ratios.even_split, ratios.planned);
    let double = match ratios.double_saving {
        Some(saving) => format!(
            "{} ({})",
            percent(ratios.double_memory),
            saving_text(saving)
        ),
        None if ratios.double_known => percent(ratios.double_memory),
        None => NOT_KNOWN.into(),
    };
    let lines = [
        format!(
            "Estimated misses{}: {planned}",
            if has_flash { " of memory alone" } else { "" }
        ),
        format!("  in one undivided LRU cache: {shared_lru}"),
        format!("  with the memory split evenly: {even_split}"),
        format!("  with twice the memory: {double}"),
    ];
    lines.join("\n")
}

fn saving_text(saving: Saving) -> String {
    let [estimate, low, high] =
        [saving.estimate, saving.low, saving.high].map(|share| share * 100.0);
    let window = whole_time(saving.window_seconds);
    format!("{estimate:.0}% fewer; from {low:.0}% to {high:.0}%, going by the last {window}")
}

/// `None` without recent requests.
fn latencies(latency: &Latency) -> Option<String> {
    let requests = percentiles(&latency.requests?);
    let waits = match &latency.write_waits {
        Some(waits) => format!("{} times; {}", waits.count, percentiles(waits)),
        None => "never".into(),
    };
    let flash = latency
        .flash_reads
        .map(|reads| format!("\n  reads from flash took: {}", percentiles(&reads)));
    Some(format!(
        "In the last minute\n  requests took: {requests}\n  writes waited for room: {waits}{}",
        flash.unwrap_or_default()
    ))
}

fn percentiles(times: &Percentiles) -> String {
    let median = short_time(times.p50_micros);
    let p99 = short_time(times.p99_micros);
    let p999 = short_time(times.p999_micros);
    format!("median {median}, 99% within {p99}, 99.9% within {p999}")
}

fn short_time(micros: f64) -> String {
    if micros < 1000.0 {
        format!("{micros:.0} µs")
    } else {
        format!("{:.1} ms", micros / 1000.0)
    }
}

/// The miss ratio `other`, and how the `planned` one differs from it.
fn compare(other: f64, planned: f64) -> String {
    let difference = planned - other;
    let change = difference / other.max(f64::MIN_POSITIVE);
    let verdict = if difference.abs() < SAME_MISS_RATIO {
        "the same".into()
    } else if change < 0.0 {
        format!("{} fewer now", percent(-change))
    } else if change < FAR_MORE {
        format!("{} more now", percent(change))
    } else {
        "far more now".into()
    };
    format!("{} ({verdict})", percent(other))
}

/// The paragraphs that only [`View::OneTenant`] has.
fn details(tenant: &TenantStatus) -> Vec<String> {
    let mut paragraphs = vec![format!(
        "policy {}, using {}; a miss costs {} µs; {} evictions; {} released",
        policy_text(&tenant.policy, &tenant.params),
        show_size(tenant.policy_memory_bytes),
        tenant.miss_cost_micros,
        tenant.evictions,
        tenant.released
    )];
    for table in [
        curve_table(tenant),
        class_table(tenant),
        hot_key_table(tenant),
    ] {
        if !table.is_empty() {
            paragraphs.push(table.trim_fmt());
        }
    }
    if !tenant.protect.is_empty() {
        paragraphs.push(format!("protected: {}", tenant.protect.join("  ")));
    }
    paragraphs.extend(rate_limits(tenant));
    if tenant.ignore_shared_flush {
        paragraphs.push("a flush_all on the shared listener leaves it alone".into());
    }
    if !tenant.compression.except.is_empty() {
        paragraphs.push(format!(
            "never compressed: {}",
            tenant.compression.except.join("  ")
        ));
    }
    if !tenant.autopilot.is_empty() {
        let candidates = tenant.autopilot.join(", ");
        paragraphs.push(format!("the autopilot is trying {candidates}"));
    }
    for switch in &tenant.autopilot_switches {
        paragraphs.push(format!(
            "autopilot: {} to {}, for a change of {}",
            switch.from,
            switch.to,
            percent(switch.evidence.change)
        ));
    }
    paragraphs
}

fn rate_limits(tenant: &TenantStatus) -> Option<String> {
    let requests = tenant
        .max_requests_per_second
        .map(|count| format!("{count} requests"));
    let limits: Vec<String> = requests
        .into_iter()
        .chain(tenant.max_bytes_per_second.map(show_size))
        .collect();
    let waits = tenant.rate_waits;
    (!limits.is_empty()).then(|| {
        format!(
            "limited to {} a second; slowed {waits} times",
            limits.join(" and ")
        )
    })
}

fn curve_table(tenant: &TenantStatus) -> Table {
    let mut table = output::table(["memory", "items", "estimated misses"], 0..3);
    let Some(locality) = &tenant.locality else {
        return table;
    };
    let points = locality.curve.iter().skip(CURVE_POINTS_PER_ROW - 1);
    for point in points.step_by(CURVE_POINTS_PER_ROW) {
        table.add_row([
            show_size(point.bytes),
            point.items.to_string(),
            percent(point.miss_ratio),
        ]);
    }
    table
}

fn class_table(tenant: &TenantStatus) -> Table {
    let mut table = output::table(["penalty class", "items", "bytes", "target"], 0..4);
    for class in &tenant.classes {
        table.add_row([
            class.class.to_string(),
            class.items.to_string(),
            show_size(class.bytes),
            show_size(class.target_bytes),
        ]);
    }
    table
}

fn hot_key_table(tenant: &TenantStatus) -> Table {
    let mut table = output::table(["hot key", "share of reads"], 1..2);
    for hot in &tenant.hot_keys {
        table.add_row([hot.key.clone(), percent(hot.share)]);
    }
    table
}
