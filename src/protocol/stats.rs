//! The `stats` command, which answers with rows of a name and a value.
//!
//! The names are memcached's, less those that have no meaning here. The figures count only the
//! tenants that the connection can reach.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;

use super::VERSION;
use super::exchange::Exchange;
use super::host::ConnectionInfo;
use super::listing::Format;
use super::pause::Pause;
use crate::cache::{Counter, Counts, Member, Scope};

/// Each is a name and its value.
pub type Rows = Vec<(String, String)>;

macro_rules! rows {
    ($($name:literal: $value:expr),* $(,)?) => {
        vec![$(($name.to_string(), $value.to_string())),*]
    };
}

fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}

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
            // These report on memcached's slab classes, and there are none here.
            b"items" | b"slabs" => Rows::new(),
            b"sizes" => {
                let sizes = self.list(Format::Sizes)?.sizes;
                sizes
                    .iter()
                    .map(|(size, count)| (size.to_string(), count.to_string()))
                    .collect()
            }
            b"conns" => {
                let connections = self.host.connections(scope);
                connections.iter().flat_map(connection_rows).collect()
            }
            b"tenants" => directory.reachable(scope).flat_map(tenant_rows).collect(),
            b"reset" => {
                for member in directory.reachable(scope) {
                    member.tenant.counters.reset();
                }
                Rows::new()
            }
            _ => return Ok(None),
        };
        Ok(Some(rows))
    }

    /// The cache's memory, or a lower `max` of a tenant that has the connection to itself.
    fn memory_limit(&self, scope: Scope) -> u64 {
        let memory = self.session.cache.memory();
        if scope != Scope::Shared
            && let Some(member) = self.session.directory.principal(scope)
            && let Some(max) = member.spec.max
        {
            return max.min(memory);
        }
        memory
    }

    fn general_stats(&self, scope: Scope) -> Rows {
        use Counter::*;
        let facts = self.host.facts(scope);
        let mut counts = Counts::default();
        let mut items = 0;
        let mut bytes = 0;
        for Member { tenant, .. } in self.session.directory.reachable(scope) {
            counts += tenant.counters.since_reset();
            items += tenant.items();
            bytes += tenant.item_bytes();
        }
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok();
        rows![
            "pid": std::process::id(),
            "uptime": facts.uptime_seconds,
            "time": self.unix_second(self.session.second),
            "version": VERSION,
            "tenure_version": env!("CARGO_PKG_VERSION"),
            "pointer_size": usize::BITS,
            "rusage_user": seconds(usage.map(|usage| usage.user_time())),
            "rusage_system": seconds(usage.map(|usage| usage.system_time())),
            "max_connections": facts.max_connections,
            "curr_connections": facts.connections,
            "total_connections": facts.total_connections,
            "rejected_connections": facts.rejected_connections,
            "cmd_get": counts[GetHits] + counts[GetMisses],
            "cmd_set": counts[Sets],
            "cmd_flush": counts[Flushes],
            "cmd_touch": counts[TouchHits] + counts[TouchMisses],
            "cmd_meta": counts[MetaCommands],
            "get_hits": counts[GetHits],
            "get_misses": counts[GetMisses],
            "get_expired": counts[GetExpired],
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
            "auth_cmds": facts.logins + facts.failed_logins,
            "auth_errors": facts.failed_logins,
            "bytes_read": counts[BytesRead],
            "bytes_written": counts[BytesWritten],
            "limit_maxbytes": self.memory_limit(scope),
            "accepting_conns": 1,
            "threads": facts.threads,
            "index_waits": self.session.cache.store.index_waits(),
            "bytes": bytes,
            "curr_items": items,
            "total_items": counts[Stored],
            "evicted_unfetched": counts[EvictedUnread],
            "evictions": counts[Evictions],
            "reclaimed": counts[Reclaimed],
        ]
    }

    fn settings(&self, scope: Scope) -> Rows {
        let facts = self.host.facts(scope);
        let settings = &self.session.cache.settings;
        rows![
            "maxbytes": self.memory_limit(scope),
            "maxconns": facts.max_connections,
            "tcpport": facts.tcp_port,
            "udpport": 0,
            "verbosity": facts.verbosity,
            "evictions": if settings.evictions { "on" } else { "off" },
            "num_threads": facts.threads,
            "cas_enabled": "yes",
            "binding_protocol": "auto-negotiate",
            "auth_enabled_sasl": yes_or_no(self.host.has_logins()),
            "auth_enabled_ascii": yes_or_no(self.host.has_logins()),
            "item_size_max": settings.max_value_bytes,
            "flush_enabled": yes_or_no(self.host.allows_flush()),
            "dump_enabled": "yes",
            "ssl_enabled": yes_or_no(facts.tls),
            "segment_size": self.session.cache.store.geometry().segment_bytes,
            "arbiter": facts.arbiter,
        ]
    }
}

fn prefixed(prefix: impl std::fmt::Display, rows: Rows) -> Rows {
    rows.into_iter()
        .map(|(name, value)| (format!("{prefix}:{name}"), value))
        .collect()
}

fn connection_rows(connection: &ConnectionInfo) -> Rows {
    let rows = rows![
        "addr": connection.peer,
        "listen_addr": connection.listener,
        "secs_since_last_cmd": connection.idle_seconds,
    ];
    prefixed(connection.id, rows)
}

fn tenant_rows(Member { tenant, spec, .. }: &Member) -> Rows {
    let counts = tenant.counters.since_reset();
    let health = tenant.policy.health();
    let rows = rows![
        "policy": health.program.name.replace(char::is_whitespace, "_"),
        "policy_healthy": yes_or_no(health.fault.is_none()),
        "policy_faults": health.faults,
        "bytes": tenant.bytes(),
        "target_bytes": tenant.target(),
        "reserved_bytes": spec.reserved,
        "curr_items": tenant.items(),
        "get_hits": counts[Counter::GetHits],
        "get_misses": counts[Counter::GetMisses],
        "cmd_set": counts[Counter::Sets],
        "evictions": counts[Counter::Evictions],
        "miss_cost_micros": tenant.costs.mean(),
    ];
    prefixed(&spec.name, rows)
}
