//! The `stats` command, which answers with rows of a name and a value.
//!
//! The names are memcached's, less those that have no meaning here. The figures count only the
//! tenants that the connection can reach.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;
use tenure_engine::cache::audience::Audience;
use tenure_engine::cache::{Counter, Member, Scope};

use super::VERSION;
use super::exchange::Exchange;
use super::host::{Power, Report, Rows, rows, yes_or_no};
use super::listing::Format;
use super::pause::Pause;
use super::slab_stats::{Totals, prefixed};

/// What the index takes for each place in it.
const INDEX_SLOT_BYTES: u64 = 8;

fn seconds(time: Option<TimeVal>) -> String {
    match time {
        Some(time) => format!("{}.{:06}", time.tv_sec(), time.tv_usec()),
        None => "0.000000".into(),
    }
}

impl Exchange<'_, '_, '_> {
    /// The rows of `stats <group>`, or `None` for a group that does not exist.
    pub(super) fn stats(&mut self, group: &[u8]) -> Result<Option<Rows>, Pause> {
        let scope = self.scope()?;
        let directory = self.session.directory;
        let rows = match group {
            b"" => self.general_stats(scope),
            b"settings" => self.settings(scope),
            b"items" => self.item_stats(scope)?,
            b"slabs" => self.slab_stats(scope),
            b"sizes" => {
                let sizes = self.list(Format::Sizes)?.sizes;
                sizes
                    .iter()
                    .map(|(size, count)| (size.to_string(), count.to_string()))
                    .collect()
            }
            b"conns" => self.host.report(Report::Connections, scope),
            b"cleaner" if scope == Scope::Shared => self.host.report(Report::Cleaner, scope),
            b"tenants" => directory.reachable(scope).flat_map(tenant_rows).collect(),
            b"reset" => {
                for member in directory.reachable(scope) {
                    member.tenant.counters.reset();
                }
                if let Some(audience) = self.session.audiences().find(scope) {
                    audience.detail.clear();
                }
                Rows::new()
            }
            _ => return Ok(None),
        };
        Ok(Some(rows))
    }

    /// The cache's memory, or a lower `max` of a tenant that has the connection to itself.
    fn memory_limit(&self, scope: Scope) -> u64 {
        let memory = self.session.memory();
        if scope != Scope::Shared
            && let Some(member) = self.session.directory.principal(scope)
            && let Some(max) = member.spec.max
        {
            return max.min(memory);
        }
        memory
    }

    fn general_stats(&self, scope: Scope) -> Rows {
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok();
        let process = rows![
            "pid": std::process::id(),
            "time": self.unix_second(self.session.second),
            "version": VERSION,
            "tenure_version": env!("CARGO_PKG_VERSION"),
            "pointer_size": usize::BITS,
            "rusage_user": seconds(usage.map(|usage| usage.user_time())),
            "rusage_system": seconds(usage.map(|usage| usage.system_time())),
        ];
        let server = self.host.report(Report::General, scope);
        [
            process,
            server,
            self.request_stats(scope),
            self.index_stats(),
            self.extstore_stats(scope),
            self.watch_stats(scope),
        ]
        .concat()
    }

    fn request_stats(&self, scope: Scope) -> Rows {
        use Counter::*;
        let Totals {
            counts,
            items,
            bytes,
        } = self.totals(scope);
        rows![
            "cmd_get": counts[GetHits] + counts[GetMisses],
            "cmd_set": counts[Sets],
            "cmd_flush": counts[Flushes],
            "cmd_touch": counts[TouchHits] + counts[TouchMisses],
            "cmd_meta": counts[MetaCommands],
            "get_hits": counts[GetHits],
            "get_misses": counts[GetMisses],
            "get_expired": counts[GetExpired],
            "get_flushed": counts[GetFlushed],
            "delete_misses": counts[DeleteMisses],
            "delete_hits": counts[DeleteHits],
            "incr_misses": counts[IncrMisses],
            "incr_hits": counts[IncrHits],
            "decr_misses": counts[DecrMisses],
            "decr_hits": counts[DecrHits],
            "cas_misses": counts[CasMisses],
            "cas_hits": counts[CasHits],
            "cas_badval": counts[CasMismatches],
            "touch_hits": counts[TouchHits],
            "touch_misses": counts[TouchMisses],
            "store_too_large": counts[TooLarge],
            "store_no_memory": counts[NoMemory],
            "bytes_read": counts[BytesRead],
            "bytes_written": counts[BytesWritten],
            "limit_maxbytes": self.memory_limit(scope),
            "conn_yields": counts[Yields],
            "bytes": bytes,
            "curr_items": items + self.flash_holdings(scope).own_items(),
            "total_items": counts[Stored],
            "expired_unfetched": counts[ReclaimedUnread],
            "evicted_unfetched": counts[EvictedUnread],
            "evictions": counts[Evictions],
            "reclaimed": counts[Reclaimed],
        ]
    }

    fn index_stats(&self) -> Rows {
        let index = self.session.index_figures();
        rows![
            "hash_power_level": (index.bytes / INDEX_SLOT_BYTES).max(1).ilog2(),
            "hash_bytes": index.bytes,
            "hash_is_expanding": u8::from(index.is_growing),
            "index_waits": index.waits,
        ]
    }

    fn watch_stats(&self, scope: Scope) -> Rows {
        let audience = self.session.audiences().find(scope);
        let audience = audience.as_deref();
        let count =
            |of: fn(&Audience) -> &AtomicU64| audience.map_or(0, |found| of(found).load(Relaxed));
        let sent = count(|audience| &audience.sent);
        let skipped = count(|audience| &audience.skipped);
        rows![
            // Events go straight to the watchers' queues, so none is lost before that.
            "log_worker_dropped": 0,
            "log_worker_written": sent + skipped,
            "log_watcher_skipped": skipped,
            "log_watcher_sent": sent,
            "log_watchers": audience.map_or(0, Audience::watchers),
        ]
    }

    fn settings(&self, scope: Scope) -> Rows {
        let settings = self.session.settings();
        let audience = self.session.audiences().find(scope);
        let allows = |power| yes_or_no(self.host.allows(power));
        let mut rows = rows![
            "maxbytes": self.memory_limit(scope),
            "evictions": if settings.evictions { "on" } else { "off" },
            "cas_enabled": "yes",
            "client_flags_size": size_of::<u32>(),
            "auth_enabled_sasl": yes_or_no(self.host.has_logins()),
            "auth_enabled_ascii": yes_or_no(self.host.has_logins()),
            "item_size_max": settings.max_value_bytes,
            "flush_enabled": allows(Power::Flush),
            "dump_enabled": allows(Power::Listing),
            "shutdown_command": allows(Power::Shutdown),
            "stat_key_prefix": char::from(self.host.detail_delimiter()),
            "detail_enabled": yes_or_no(audience.is_some_and(|found| found.detail.is_on())),
            "segment_size": self.session.segment_bytes(),
        ];
        rows.extend(self.host.report(Report::Settings, scope));
        rows.extend(self.extstore_settings());
        rows
    }
}

fn tenant_rows(Member { tenant, spec, .. }: &Member) -> Rows {
    let counts = tenant.counters.since_reset();
    let health = tenant.policy.health();
    let rows = rows![
        "policy": spec.policy.name().replace(char::is_whitespace, "_"),
        "policy_healthy": yes_or_no(health.fault.is_none()),
        "policy_faults": health.faults,
        "bytes": tenant.bytes(),
        "target_bytes": tenant.target(),
        "reserved_bytes": spec.reserved,
        "curr_items": tenant.items() + tenant.flash.holdings().own_items(),
        "get_hits": counts[Counter::GetHits],
        "get_misses": counts[Counter::GetMisses],
        "cmd_set": counts[Counter::Sets],
        "evictions": counts[Counter::Evictions],
        "miss_cost_micros": tenant.costs.mean(),
    ];
    prefixed(&spec.name, rows)
}
