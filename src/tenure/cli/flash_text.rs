//! Words what flash holds, what it costs, and what more of it would buy.

use comfy_table::Table;

use super::output::{self, percent};
use crate::admin::flash_model::FlashStatus;
use crate::admin::model::{Status, TenantStatus};
use crate::input::units::show_size;

/// Empty without flash.
pub fn paragraphs(status: &Status) -> Vec<String> {
    let server = status.server.as_ref();
    let summary = server.and_then(|server| server.flash.as_ref()).map(summary);
    let table = tenant_table(&status.tenants);
    summary
        .into_iter()
        .chain((!table.is_empty()).then(|| table.trim_fmt()))
        .collect()
}

fn summary(flash: &FlashStatus) -> String {
    let budget = flash
        .write_budget_bytes
        .map(|bytes| format!(", of a budget of {}", show_size(bytes)));
    let mut lines = vec![
        format!(
            "Flash: {} of {} in use, for {} of memory",
            show_size(flash.bytes),
            show_size(flash.capacity_bytes),
            show_size(flash.memory_bytes)
        ),
        format!(
            "writing {} a day{}",
            show_size(flash.written_bytes_per_day),
            budget.unwrap_or_default()
        ),
    ];
    if flash.index_is_full {
        lines.push(
            "its index is full, so it would hold more with more memory, and not with more disk"
                .into(),
        );
    }
    lines.extend(
        flash
            .troubles
            .iter()
            .map(|trouble| format!("warning: {trouble}")),
    );
    lines.join("\n  ")
}

fn tenant_table(tenants: &[TenantStatus]) -> Table {
    let header = [
        "on flash",
        "items",
        "bytes",
        "reserved",
        "max",
        "written",
        "hits from flash",
        "with twice the flash",
    ];
    let mut table = output::table(header, 1..7);
    for (tenant, flash) in tenants
        .iter()
        .filter_map(|tenant| Some((tenant, tenant.flash.as_ref()?)))
    {
        let share = |part: u64, whole: u64| percent(part as f64 / whole.max(1) as f64);
        table.add_row([
            tenant.name.clone(),
            flash.items.to_string(),
            show_size(flash.bytes),
            show_size(flash.reserved_bytes),
            flash.max_bytes.map_or("-".into(), show_size),
            show_size(flash.written_bytes),
            share(flash.hits, flash.hits + flash.memory_hits),
            match flash.avoidable_misses {
                0 => "no gain seen".into(),
                misses => format!("{} fewer misses", share(misses, tenant.misses)),
            },
        ]);
    }
    table
}
