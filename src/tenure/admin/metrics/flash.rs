//! The metrics of flash. A server without any has none of them.

use std::sync::atomic::Ordering::Relaxed;

use tenure_engine::flash::Total;

use super::page::Page;
use crate::admin::flash_model::{FlashStatus, TenantFlashStatus};
use crate::admin::model::TenantStatus;
use crate::server::Shared;

/// `None` leaves the tenant out.
type Figure = fn(&TenantFlashStatus) -> Option<u64>;

/// A name, its help, and how to read it.
const OF_TENANTS: [(&str, &str, Figure); 8] = [
    ("tenant_flash_bytes", "What it has on flash.", |own| {
        Some(own.bytes)
    }),
    (
        "tenant_flash_items",
        "Items that are only on flash.",
        |own| Some(own.items),
    ),
    (
        "tenant_flash_reserved_bytes",
        "Its flash_reserved.",
        |own| Some(own.reserved_bytes),
    ),
    (
        "tenant_flash_max_bytes",
        "Its flash_max, if it has one.",
        |own| own.max_bytes,
    ),
    (
        "tenant_flash_hits_total",
        "Requests that found their item on flash.",
        |own| Some(own.hits),
    ),
    (
        "tenant_memory_hits_total",
        "Requests that found it in memory.",
        |own| Some(own.memory_hits),
    ),
    (
        "tenant_flash_written_bytes_total",
        "What it has written to flash.",
        |own| Some(own.written_bytes),
    ),
    (
        "tenant_flash_avoidable_misses_total",
        "An estimate of the misses that twice the flash would have saved.",
        |own| Some(own.avoidable_misses),
    ),
];

pub fn add_for_tenants(page: &mut Page, tenants: &[TenantStatus]) {
    for (name, help, figure) in OF_TENANTS {
        let rows = tenants.iter().filter_map(|tenant| {
            Some((
                vec![tenant.name.as_str()],
                figure(tenant.flash.as_ref()?)? as f64,
            ))
        });
        page.add(name, help, &["tenant"], rows);
    }
}

pub fn add_for_server(page: &mut Page, shared: &Shared, status: &FlashStatus) {
    let Some((flash, disk)) = shared.flash() else {
        return;
    };
    let figures = [
        (
            "flash_capacity_bytes",
            "Its files, without their headers.",
            status.capacity_bytes,
        ),
        (
            "flash_memory_bytes",
            "Memory for its index and its queue.",
            status.memory_bytes,
        ),
        (
            "flash_written_bytes_total",
            "All that has been written to it.",
            status.written_bytes,
        ),
        (
            "flash_evicted_items_total",
            "Items pushed out of it.",
            status.evicted_items,
        ),
        (
            "flash_declined_items_total",
            "Evicted items not written, by their policy's word or for the budget.",
            status.declined_items,
        ),
        (
            "flash_dropped_items_total",
            "Evicted items not written, since the disk was behind.",
            status.dropped_items,
        ),
        (
            "flash_damaged_records_total",
            "Records that failed their checksum.",
            flash.totals.get(Total::DamagedRecords),
        ),
        (
            "flash_failed_reads_total",
            "Reads that failed or took too long.",
            disk.health.failed_reads.load(Relaxed),
        ),
        (
            "flash_failed_writes_total",
            "Writes that failed.",
            disk.health.failed_writes.load(Relaxed),
        ),
    ];
    for (name, help, value) in figures {
        page.add(name, help, &[], [(Vec::new(), value as f64)]);
    }
    let budget = status
        .write_budget_bytes
        .map(|bytes| (Vec::new(), bytes as f64));
    page.add(
        "flash_write_budget_bytes",
        "The most that may be written in a day.",
        &[],
        budget,
    );
    page.add_histogram(
        "flash_read_duration_seconds",
        "The time that a connection waited for the records of its requests.",
        &shared.timings.tallies().flash_reads,
    );
}
