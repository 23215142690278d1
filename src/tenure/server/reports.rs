//! The rows of `stats` that only the server knows. Their names are memcached's.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use tenure_engine::cache::Scope;

use super::logging;
use super::peer::{Activity, Peer};
use super::shared::Shared;
use crate::config::{CIPHERS, ClientCertificate, Config, Protocol, Tls};
use crate::protocol::{Rows, prefixed, rows, yes_or_no};

/// memcached's word for a setting that was not given.
const UNSET: &str = "NULL";

pub fn general(shared: &Shared, scope: Scope) -> Rows {
    let live = shared.live();
    let counts = shared.peers.counts(Some(scope));
    let mut rows = rows![
        "uptime": shared.now().since(shared.clock.started).as_secs(),
        "threads": live.config.fixed.threads,
        "max_connections": live.config.max_connections,
        "curr_connections": counts.open,
        "total_connections": counts.total,
        "rejected_connections": counts.rejected,
        "connection_structures": counts.open,
        "idle_kicks": counts.idle_kicks,
        // A full server turns connections away, and never stops accepting them.
        "accepting_conns": 1,
        "listen_disabled_num": 0,
        "time_in_listen_disabled_us": 0,
        "auth_cmds": counts.logins + counts.failed_logins,
        "auth_errors": counts.failed_logins,
        "read_buf_bytes": shared.buffers.held(),
        "read_buf_oom": shared.buffers.closed.load(Relaxed),
        "direct_reclaims": shared.write_waits.load(Relaxed),
    ];
    if let Some((flash, disk)) = shared.flash().filter(|_| scope == Scope::Shared) {
        rows.extend(rows![
            "get_aborted_extstore": disk.health.failed_reads.load(Relaxed),
            "extstore_io_queue": flash.ring.unwritten_blocks(),
        ]);
    }
    if let Some(read_at) = live.certificates_read_at {
        rows.extend(rows![
            "ssl_handshake_errors": shared.handshake_failures.count(),
            "time_since_server_cert_refresh": read_at.elapsed().as_secs(),
        ]);
    }
    rows
}

/// How long the cleaners have worked at a stretch, since the start. These names are Tenure's own.
pub fn cleaner(shared: &Shared) -> Rows {
    let stretches = &shared.stretches;
    rows![
        "stretches": stretches.count(),
        "p50_us": stretches.micros_at(0.5),
        "p99_us": stretches.micros_at(0.99),
        "p999_us": stretches.micros_at(0.999),
    ]
}

/// Those that can differ between listeners are of the one by which `peer` came.
pub fn settings(shared: &Shared, peer: &Peer, scope: Scope) -> Rows {
    let config = &shared.live().config;
    let clients = &config.clients;
    let listener_policy = &peer.listener_policy;
    let socket = listener_policy.label.strip_prefix("unix:");
    let mut rows = rows![
        "maxconns": config.max_connections,
        "maxconns_fast": "yes",
        "tcpport": listener_policy.port().filter(|_| socket.is_none()).unwrap_or(0),
        "udpport": 0,
        "inter": host_of(&listener_policy.label).unwrap_or(UNSET),
        "domain_socket": one_word(socket.unwrap_or(UNSET)),
        "umask": format!("{:o}", config.fixed.socket_mode),
        "tcp_backlog": config.fixed.backlog,
        "verbosity": logging::verbosity(),
        "num_threads": config.fixed.threads,
        "reqs_per_event": clients.requests_per_turn.unwrap_or(0),
        "idle_timeout": clients.idle_timeout.unwrap_or_default().as_secs(),
        "binding_protocol": match listener_policy.protocol {
            None => "auto-negotiate",
            Some(Protocol::Text) => "ascii",
            Some(Protocol::Binary) => "binary",
        },
        "arbiter": config.arbiter.kind.name(),
        "ssl_enabled": yes_or_no(config.tls.is_some()),
    ];
    rows.extend(config.tls.iter().flat_map(tls_settings));
    if scope == Scope::Shared {
        rows.extend(files(config));
    }
    rows
}

fn host_of(label: &str) -> Option<&str> {
    Some(label.strip_prefix("tcp:")?.rsplit_once(':')?.0)
}

fn tls_settings(tls: &Tls) -> Rows {
    rows![
        "ssl_verify_mode": match tls.client_certificate {
            ClientCertificate::Never => 0,
            ClientCertificate::Optional => 1,
            ClientCertificate::Required => 2,
        },
        "ssl_min_version": if tls.only_tls13 { "tlsv1.3" } else { "tlsv1.2" },
        "ssl_ciphers": cipher_names(tls),
        "ssl_session_cache": "yes",
        "ssl_kernel_tls": "no",
    ]
}

fn cipher_names(tls: &Tls) -> String {
    let Some(allowed) = &tls.ciphers else {
        return UNSET.into();
    };
    let chosen = CIPHERS.iter().filter(|(_, suite)| allowed.contains(suite));
    chosen.map(|(name, _)| *name).collect::<Vec<_>>().join(":")
}

/// A tenant is not told where the server keeps its files.
fn files(config: &Config) -> Rows {
    let show = |path: Option<&Path>| match path {
        Some(path) => one_word(&path.to_string_lossy()),
        None => UNSET.into(),
    };
    let tls = config.tls.as_ref();
    rows![
        "memory_file": show(config.fixed.state_dir.as_deref()),
        "ssl_chain_cert": show(tls.map(|tls| &*tls.certificate)),
        "ssl_key": show(tls.map(|tls| &*tls.key)),
        "ssl_ca_cert": show(tls.and_then(|tls| tls.client_ca.as_deref())),
    ]
}

/// The listeners of the kind by which `asker` came, and then the connections of its scope.
pub fn connections(shared: &Shared, asker: &Peer, scope: Scope) -> Rows {
    let mut all = Rows::new();
    let mut add = |id: u64, rows: Rows| all.extend(prefixed(id, rows));
    for listener_policy in &shared.live().listener_policies {
        if listener_policy.tenant == asker.listener_policy.tenant {
            add(
                listener_policy.id,
                rows!["addr": one_word(&listener_policy.label), "state": "conn_listening"],
            );
        }
    }

    let now = shared.now();
    let mut peers = shared.peers.in_scope(scope);
    peers.sort_by_key(|peer| peer.id);
    for peer in peers {
        let activity = if peer.id == asker.id {
            Activity::Working
        } else {
            peer.activity()
        };
        let listener = one_word(&peer.listener_policy.label);
        let rows = rows![
            "addr": if peer.from.is_some() { &peer.address } else { &listener },
            "listen_addr": listener,
            "state": state_name(activity),
            "secs_since_last_cmd": peer.idle_seconds(now),
        ];
        add(peer.id, rows);
    }
    all
}

fn state_name(activity: Activity) -> &'static str {
    match activity {
        Activity::Idle => "conn_waiting",
        Activity::Working => "conn_parse_cmd",
        Activity::Receiving => "conn_nread",
        Activity::Watching => "conn_watch",
        Activity::Sending | Activity::SendingWithRequestsWaiting => "conn_mwrite",
    }
}

fn one_word(text: &str) -> String {
    text.replace(char::is_whitespace, "_")
}
