//! `/metrics`. The only labels are the tenant, of which there are at most 4,096, and a few with fixed values.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::model::{ServerStatus, Status};
use crate::cache::{Counter, Member};
use crate::control::Trials;
use crate::server::Shared;

/// Gathered anew for each scrape, so that a removed tenant leaves no series behind.
struct Page(Registry);

impl Page {
    /// A name that ends in `_total` is a counter.
    fn family<'l>(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        rows: impl IntoIterator<Item = (Vec<&'l str>, f64)>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("tenure");
        if name.ends_with("_total") {
            let family = CounterVec::new(options, labels)?;
            rows.into_iter()
                .for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
            Ok(self.0.register(Box::new(family))?)
        } else {
            let family = GaugeVec::new(options, labels)?;
            rows.into_iter()
                .for_each(|(labels, value)| family.with_label_values(&labels).set(value));
            Ok(self.0.register(Box::new(family))?)
        }
    }
}

const COUNTERS: [(&str, &str, &[Counter]); 10] = [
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
        "log_written_bytes",
        "Bytes that clients added to the log.",
        &[Counter::LogBytes],
    ),
    (
        "received_bytes",
        "Bytes read from clients. The shared listener counts for the default tenant.",
        &[Counter::BytesRead],
    ),
    (
        "sent_bytes",
        "Bytes written to clients. The shared listener counts for the default tenant.",
        &[Counter::BytesWritten],
    ),
];

type Figure = fn(&Member) -> Option<f64>;

const FIGURES: [(&str, &str, Figure); 13] = [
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

pub fn render(shared: &Shared, trials: &Trials, only: Option<&str>) -> Result<String> {
    let (page, directory, status) = (
        Page(Registry::new()),
        shared.cache.directory(),
        Status::gather(shared, trials, only, true),
    );
    let members: Vec<&Member> = status
        .tenants
        .iter()
        .filter_map(|tenant| directory.named(&tenant.name))
        .collect();
    let counts: Vec<_> = members
        .iter()
        .map(|member| (member.spec.name.as_str(), member.tenant.counters.total()))
        .collect();
    for (name, help, counters) in COUNTERS {
        let rows = counts.iter().map(|(tenant, counts)| {
            (
                vec![*tenant],
                counters.iter().map(|&c| counts[c]).sum::<u64>() as f64,
            )
        });
        page.family(&format!("tenant_{name}_total"), help, &["tenant"], rows)?;
    }
    for (name, help, figure) in FIGURES {
        page.family(
            name,
            help,
            &["tenant"],
            members
                .iter()
                .filter_map(|m| Some((vec![m.spec.name.as_str()], figure(m)?))),
        )?;
    }
    let tenants = || {
        status
            .tenants
            .iter()
            .map(|tenant| (tenant.name.as_str(), tenant))
    };
    page.family(
        "tenant_connections",
        "Open connections.",
        &["tenant"],
        tenants().map(|(name, t)| (vec![name], t.connections as f64)),
    )?;
    page.family(
        "policy_info",
        "The policy's name.",
        &["tenant", "policy"],
        tenants().map(|(name, t)| (vec![name, &t.policy], 1.0)),
    )?;
    let estimates = tenants()
        .filter_map(|(name, tenant)| Some((name, tenant.locality.as_ref()?)))
        .flat_map(|(name, curve)| {
            [
                ("half", curve.miss_ratio_at_half),
                ("target", curve.miss_ratio_at_target),
                ("double", curve.miss_ratio_at_double),
            ]
            .map(|(size, ratio)| (vec![name, size], ratio))
        });
    page.family(
        "tenant_estimated_miss_ratio",
        "From the tenant's curve, around its target.",
        &["tenant", "size"],
        estimates,
    )?;
    if let Some(server) = &status.server {
        page.family(
            "info",
            "The version and the arbiter.",
            &["version", "arbiter"],
            [(vec![status.version.as_str(), &status.arbiter], 1.0)],
        )?;
        whole_server(&page, shared, server)?;
    }
    Ok(TextEncoder::new().encode_to_string(&page.0.gather())?)
}

fn whole_server(page: &Page, shared: &Shared, server: &ServerStatus) -> Result<()> {
    let (store, peers, cleaning) = (
        &shared.cache.store,
        shared.peers.counts(None),
        &shared.cleaning,
    );
    let keeper = shared.keeper.lock();
    let (rounds, moved_bytes) = (keeper.arbiter.rounds, keeper.arbiter.moved_bytes);
    drop(keeper);
    let figures = [
        (
            "start_time_seconds",
            "When the server started, in Unix time.",
            shared.clock.started.second().into(),
        ),
        (
            "memory_limit_bytes",
            "The memory setting.",
            server.memory_bytes,
        ),
        (
            "overhead_bytes",
            "Memory outside the log: the index, samplers and policies.",
            server.overhead_bytes,
        ),
        ("index_bytes", "The index.", store.index_bytes()),
        (
            "index_waits_total",
            "Times that a write had to grow the index itself.",
            store.index_waits(),
        ),
        (
            "log_segments",
            "Segments that the log may use.",
            store.segment_limit() as u64,
        ),
        (
            "log_free_segments",
            "Segments that writers may take.",
            store.free_segments() as u64,
        ),
        (
            "cleaner_passes_total",
            "Eviction passes.",
            cleaning.passes.load(Relaxed),
        ),
        (
            "cleaner_copied_bytes_total",
            "Bytes relocated.",
            cleaning.copied_bytes.load(Relaxed),
        ),
        (
            "cleaner_freed_segments_total",
            "Segments emptied.",
            cleaning.freed_segments.load(Relaxed),
        ),
        (
            "write_waits_total",
            "Times that a write waited for the cleaner.",
            shared.write_waits.load(Relaxed),
        ),
        ("arbiter_rounds_total", "Rounds of the arbiter.", rounds),
        (
            "arbiter_moved_bytes_total",
            "Rises in targets, added up.",
            moved_bytes,
        ),
        (
            "dropped_samples_total",
            "Sampled requests dropped because their queue was full.",
            shared.cache.tap.dropped(),
        ),
        ("connections", "Open connections.", peers.open),
        (
            "connections_limit",
            "The max_connections setting.",
            shared.live().config.max_connections as u64,
        ),
        (
            "connections_accepted_total",
            "Connections accepted.",
            peers.total,
        ),
        (
            "connections_rejected_total",
            "Connections refused at a limit.",
            peers.rejected,
        ),
        (
            "connections_shed_total",
            "Stalled connections closed because buffer_memory was used up.",
            shared.buffers.closed.load(Relaxed),
        ),
        (
            "buffer_bytes",
            "What connections hold of buffer_memory.",
            shared.buffers.held() as u64,
        ),
        ("failed_logins_total", "Failed logins.", peers.failed_logins),
    ];
    figures.into_iter().try_for_each(|(name, help, value)| {
        page.family(name, help, &[], [(Vec::new(), value as f64)])
    })?;
    let splits = server.estimated_miss_ratios.iter().flat_map(|ratios| {
        [
            ("planned", ratios.planned),
            ("even_split", ratios.even_split),
            ("shared_lru", ratios.shared_lru),
            ("double_memory", ratios.double_memory),
        ]
    });
    page.family(
        "estimated_miss_ratio",
        "From all tenants' curves.",
        &["split"],
        splits.map(|(split, ratio)| (vec![split], ratio)),
    )
}
