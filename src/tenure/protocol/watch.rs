//! `watch`, after which a connection gets a line for each thing that happens in its scope.
//!
//! The lines are memcached's. `gid` numbers a watcher's events, `clsid` is the slab class, and
//! `cfd` is the connection's number in `stats conns`.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use tenure_engine::cache::audience::{Departure, Event, Happening, Lookup, StoreStatus, Topic};

use super::exchange::Exchange;
use super::host::{Power, yes_or_no};
use super::pause::{Flow, Pause};
use super::state::Watch;

impl Exchange<'_, '_, '_> {
    /// `watch [<topic>...]`
    pub(super) fn watch<'w>(&mut self, words: impl Iterator<Item = &'w [u8]>) -> Flow {
        if !self.host.allows(Power::Watch) {
            self.out.line("CLIENT_ERROR watch commands not allowed");
            return Ok(());
        }
        let Some(topics) = topics_named(words) else {
            self.out.line("ERROR");
            return Ok(());
        };
        let audiences = self.session.audiences();
        let Some(subscription) = audiences.subscribe(self.scope()?, &topics) else {
            self.out.line("WATCHER_TOO_MANY log watcher limit reached");
            return Ok(());
        };
        self.state.watch = Some(Box::new(Watch {
            subscription,
            events: 0,
        }));
        self.out.line("OK");
        Err(Pause::Events)
    }

    /// Puts the events that have gathered, and then says how many came when there was no room.
    pub(super) fn put_events(&mut self) {
        let Some(mut watch) = self.state.watch.take() else {
            return;
        };
        let watcher = &watch.subscription.watcher;
        let audience = &watch.subscription.audience;
        let correction_seconds = self.host.clock_correction_seconds();
        let mut sent = 0;
        for _ in 0..watcher.queued() {
            let Some(event) = watcher.next() else { break };
            sent += 1;
            self.put_event(&event, watch.events + sent, correction_seconds);
            if self.out.is_full() {
                break;
            }
        }
        let skipped = watcher.take_skipped();
        if skipped > 0 {
            self.out.put("skipped=").number(skipped).put("\n");
        }
        audience.sent.fetch_add(sent, Relaxed);
        audience.skipped.fetch_add(skipped, Relaxed);
        watch.events += sent + skipped;
        self.state.watch = Some(watch);
    }

    fn put_event(&mut self, event: &Event, number: u64, correction_seconds: i64) {
        let second = i64::from(event.at.second()) + correction_seconds;
        let micros = event.at.unix_micros % 1_000_000;
        let (kind, fields) = describe(event);
        self.out
            .put(format!("ts={second}.{micros:06} gid={number} type={kind}"));
        if !event.key.is_empty() {
            self.out.put(" key=").percent_encoded(&event.key);
        }
        self.out.put(" ").put(fields).put("\n");
    }
}

/// `None` if a word names no topic.
fn topics_named<'w>(words: impl Iterator<Item = &'w [u8]>) -> Option<Vec<Topic>> {
    let mut words = words.peekable();
    if words.peek().is_none() {
        return Some(vec![Topic::Fetchers]);
    }
    let mut topics = Vec::new();
    for word in words {
        let topic = match word {
            b"fetchers" => Topic::Fetchers,
            b"mutations" => Topic::Mutations,
            b"deletions" => Topic::Deletions,
            b"evictions" => Topic::Evictions,
            b"connevents" => Topic::Connections,
            // These are about parts that there are not here, so nothing ever happens in them.
            b"rawcmds" | b"sysevents" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => continue,
            _ => return None,
        };
        if !topics.contains(&topic) {
            topics.push(topic);
        }
    }
    Some(topics)
}

/// An event's type, and the fields after its key.
fn describe(event: &Event) -> (&'static str, String) {
    let connection = event.connection;
    match event.happening {
        Happening::LookedUp { found, size, .. } => {
            let status = lookup_word(found);
            let class = u8::from(found == Lookup::Found);
            (
                "item_get",
                format!("status={status} clsid={class} cfd={connection} size={size}"),
            )
        }
        Happening::Stored {
            command,
            status,
            ttl_seconds,
            size,
        } => {
            let what = format!(
                "status={} cmd={command} ttl={ttl_seconds}",
                store_word(status)
            );
            (
                "item_store",
                format!("{what} clsid=1 cfd={connection} size={size}"),
            )
        }
        Happening::Deleted {
            command,
            removed_size,
        } => {
            let size = removed_size.unwrap_or(0);
            ("deleted", format!("cmd={command} clsid=1 size={size}"))
        }
        Happening::Evicted {
            was_read,
            ttl_seconds,
            idle_seconds,
            size,
        } => {
            let fetched = yes_or_no(was_read);
            let ttl = ttl_seconds.map_or(-1, i64::from);
            (
                "eviction",
                format!("fetch={fetched} ttl={ttl} la={idle_seconds} clsid=1 size={size}"),
            )
        }
        Happening::Connected(from) => ("conn_new", format!("{} cfd={connection}", origin(from))),
        Happening::Disconnected(from, departure) => {
            let reason = departure_word(departure);
            (
                "conn_close",
                format!("{} reason={reason} cfd={connection}", origin(from)),
            )
        }
    }
}

fn origin(from: Option<SocketAddr>) -> String {
    match from {
        Some(from) => format!("rip={} rport={} transport=tcp", from.ip(), from.port()),
        None => "rip=unix rport=0 transport=local".into(),
    }
}

fn lookup_word(found: Lookup) -> &'static str {
    match found {
        Lookup::Found => "found",
        Lookup::NotFound => "not_found",
        Lookup::Expired => "expired",
        Lookup::Flushed => "flushed",
    }
}

fn store_word(status: StoreStatus) -> &'static str {
    match status {
        StoreStatus::Stored => "stored",
        StoreStatus::NotStored => "not_stored",
        StoreStatus::Exists => "exists",
        StoreStatus::NotFound => "not_found",
        StoreStatus::TooLarge => "too_large",
        StoreStatus::NoMemory => "no_memory",
    }
}

fn departure_word(departure: Departure) -> &'static str {
    match departure {
        Departure::Normal => "normal",
        Departure::Error => "error",
        Departure::IdleTimeout => "idle_timeout",
    }
}
