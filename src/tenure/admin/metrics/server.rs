//! The metrics of the whole server, which only the operator sees.

use std::sync::atomic::Ordering::Relaxed;

use super::page::Page;
use crate::admin::model::{ServerStatus, Status};
use crate::server::Shared;

pub fn add_info(page: &mut Page, status: &Status) {
    let row = (vec![status.version.as_str(), &status.arbiter], 1.0);
    page.add(
        "info",
        "The version and the arbiter.",
        &["version", "arbiter"],
        [row],
    );
}

pub fn add_figures(page: &mut Page, shared: &Shared, server: &ServerStatus) {
    let store = &shared.cache.store;
    let peers = shared.peers.counts(None);
    let cleaning = &shared.cleaning;
    let keeper = shared.keeper.lock();
    let rounds = keeper.arbiter.rounds;
    let moved_bytes = keeper.arbiter.moved_bytes;
    drop(keeper);

    // Each is a name, its help, and its value.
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
            "Stalled connections closed because the memory for buffers was used up.",
            shared.buffers.closed.load(Relaxed),
        ),
        (
            "buffer_bytes",
            "What connections hold of buffer_memory, and have borrowed of memory.",
            shared.buffers.held() as u64,
        ),
        ("failed_logins_total", "Failed logins.", peers.failed_logins),
    ];
    for (name, help, value) in figures {
        page.add(name, help, &[], [(Vec::new(), value as f64)]);
    }
}

pub fn add_actions(page: &mut Page, shared: &Shared) {
    let counts = shared.audit.counts().into_iter();
    page.add(
        "actions_total",
        "Flushes, and changes through the API, by whether a client, the operator or a tenant's token asked.",
        &["action", "by"],
        counts.map(|((action, by), count)| (vec![action, by], count as f64)),
    );
}

pub fn add_estimates(page: &mut Page, server: &ServerStatus) {
    let Some(ratios) = &server.estimated_miss_ratios else {
        return;
    };
    let rows = [
        (vec!["planned"], ratios.planned),
        (vec!["even_split"], ratios.even_split),
        (vec!["shared_lru"], ratios.shared_lru),
        (vec!["double_memory"], ratios.double_memory),
    ];
    page.add(
        "estimated_miss_ratio",
        "From all tenants' curves.",
        &["split"],
        rows,
    );
}

pub fn add_latencies(page: &mut Page, shared: &Shared) {
    let tallies = shared.timings.tallies();
    page.add_histogram(
        "request_duration_seconds",
        "The time to serve a request, or those that arrive together, from a sample.",
        &tallies.requests,
    );
    page.add_histogram(
        "write_wait_duration_seconds",
        "The time that a write waited for the cleaner to make room.",
        &tallies.write_waits,
    );
}
