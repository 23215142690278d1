//! The metrics that have a series for each tenant.

use std::sync::atomic::Ordering::Relaxed;

use tenure_engine::cache::{Counter, Member};

use super::page::Page;
use crate::admin::model::TenantStatus;

/// The middle of a name `tenant_{}_total`, its help, and the counters that it adds up.
const COUNTERS: [(&str, &str, &[Counter]); 12] = [
    ("hits", "Reads that found their key.", &[Counter::GetHits]),
    ("misses", "Reads that did not.", &[Counter::GetMisses]),
    ("sets", "Storage commands.", &[Counter::Sets]),
    (
        "deletes",
        "Delete commands.",
        &[Counter::DeleteHits, Counter::DeleteMisses],
    ),
    ("evictions", "Live items evicted.", &[Counter::Evictions]),
    (
        "released",
        "Items that the policy did not want to keep.",
        &[Counter::Released],
    ),
    (
        "reclaimed",
        "Expired or flushed items removed.",
        &[Counter::Reclaimed],
    ),
    (
        "refused_writes",
        "Writes refused as too large or for lack of memory.",
        &[Counter::TooLarge, Counter::NoMemory],
    ),
    (
        "compressed_reads",
        "Reads that found their item compressed.",
        &[Counter::CompressedReads],
    ),
    (
        "log_written_bytes",
        "Bytes that clients added to the log.",
        &[Counter::LogBytes],
    ),
    (
        "received_bytes",
        "Bytes of requests, by the tenant of their keys.",
        &[Counter::BytesRead],
    ),
    (
        "sent_bytes",
        "Bytes of replies, likewise.",
        &[Counter::BytesWritten],
    ),
];

/// `None` leaves the tenant out.
type Figure = fn(&Member) -> Option<f64>;

/// A name, its help, and how to read it.
const FIGURES: [(&str, &str, Figure); 19] = [
    (
        "tenant_bytes",
        "Memory that the tenant is charged for.",
        |m| Some(m.tenant.bytes() as f64),
    ),
    (
        "tenant_target_bytes",
        "Memory that the arbiter wants it to have.",
        |m| Some(m.tenant.target() as f64),
    ),
    ("tenant_reserved_bytes", "Its reservation.", |m| {
        Some(m.spec.reserved as f64)
    }),
    ("tenant_max_bytes", "Its max, if it has one.", |m| {
        Some(m.spec.max? as f64)
    }),
    ("tenant_items", "Items in memory.", |m| {
        Some(m.tenant.items() as f64)
    }),
    ("tenant_dumped_items", "Items on disk.", |m| {
        Some(m.tenant.parked.items() as f64)
    }),
    (
        "tenant_compressed_items",
        "Items that are compressed.",
        |m| Some(m.tenant.compression.items() as f64),
    ),
    (
        "tenant_compression_saved_bytes",
        "How much less room its items take for that.",
        |m| Some(m.tenant.compression.saved_bytes() as f64),
    ),
    (
        "tenant_dictionary_bytes",
        "Memory that its dictionaries take.",
        |m| Some(m.tenant.compression.dictionary_bytes() as f64),
    ),
    (
        "tenant_compression_seconds_total",
        "Processor time for compressing, training and estimating.",
        |m| Some(m.tenant.compression.time_spent().as_secs_f64()),
    ),
    (
        "tenant_flushes_total",
        "Times that it was flushed, whole or by a prefix.",
        |m| Some(m.tenant.past.flushes() as f64),
    ),
    (
        "tenant_rate_waits_total",
        "Times that a connection was slowed for its rate limits.",
        |m| Some(m.tenant.rate_debts.waits.load(Relaxed) as f64),
    ),
    (
        "tenant_miss_cost_seconds",
        "The running mean of what a miss costs.",
        |m| Some(f64::from(m.tenant.costs.mean()) / 1e6),
    ),
    ("tenant_penalty_classes", "Its partitions.", |m| {
        Some(m.tenant.classes().count() as f64)
    }),
    (
        "policy_healthy",
        "0 while LRU stands in for the policy.",
        |m| Some(m.tenant.policy.health().fault.is_none().into()),
    ),
    (
        "policy_faults_total",
        "Faults since the policy was loaded.",
        |m| Some(m.tenant.policy.health().faults as f64),
    ),
    (
        "policy_busy_seconds_total",
        "Time in the policy since it was loaded.",
        |m| Some(m.tenant.policy.health().busy.as_secs_f64()),
    ),
    (
        "policy_ranked_items_total",
        "Items ranked since the policy was loaded.",
        |m| Some(m.tenant.policy.health().items_ranked as f64),
    ),
    (
        "policy_memory_bytes",
        "The policy's resident memory.",
        |m| Some(m.tenant.policy.health().memory_bytes as f64),
    ),
];

pub fn add_counters(page: &mut Page, members: &[&Member]) {
    let totals: Vec<_> = members
        .iter()
        .map(|member| (member.spec.name.as_str(), member.tenant.counters.total()))
        .collect();
    for (name, help, counters) in COUNTERS {
        let rows = totals.iter().map(|(tenant, counts)| {
            let sum: u64 = counters.iter().map(|&counter| counts[counter]).sum();
            (vec![*tenant], sum as f64)
        });
        page.add(&format!("tenant_{name}_total"), help, &["tenant"], rows);
    }
}

pub fn add_figures(page: &mut Page, members: &[&Member]) {
    for (name, help, figure) in FIGURES {
        let rows = members
            .iter()
            .filter_map(|member| Some((vec![member.spec.name.as_str()], figure(member)?)));
        page.add(name, help, &["tenant"], rows);
    }
}

pub fn add_statuses(page: &mut Page, tenants: &[TenantStatus]) {
    let rows = tenants
        .iter()
        .map(|tenant| (vec![tenant.name.as_str()], tenant.connections as f64));
    page.add("tenant_connections", "Open connections.", &["tenant"], rows);

    let rows = tenants
        .iter()
        .map(|tenant| (vec![tenant.name.as_str(), &tenant.policy], 1.0));
    page.add(
        "policy_info",
        "The policy's name.",
        &["tenant", "policy"],
        rows,
    );
}

pub fn add_estimates(page: &mut Page, tenants: &[TenantStatus]) {
    let mut rows = Vec::new();
    for tenant in tenants {
        let Some(locality) = &tenant.locality else {
            continue;
        };
        let name = tenant.name.as_str();
        rows.push((vec![name, "half"], locality.miss_ratio_at_half));
        rows.push((vec![name, "target"], locality.miss_ratio_at_target));
        rows.push((vec![name, "double"], locality.miss_ratio_at_double));
    }
    page.add(
        "tenant_estimated_miss_ratio",
        "From the tenant's curve, around its target.",
        &["tenant", "size"],
        rows,
    );
}
