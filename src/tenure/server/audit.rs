//! Logs and counts each flush and each change through the API, with who has asked for it.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tenure_engine::cache::Tenant;
use tenure_engine::time::Now;

use super::peer::Peer;

/// A client can flush a million times a second. So each tenant's get this many lines in a period.
const LINES_PER_PERIOD: u64 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// Something that has been asked for through the API.
pub struct Action {
    name: &'static str,
    tenant: Option<String>,
}

impl Action {
    pub fn on_tenant(name: &'static str, tenant: &str) -> Self {
        Self {
            name,
            tenant: Some(tenant.into()),
        }
    }

    pub fn on_server(name: &'static str) -> Self {
        Self { name, tenant: None }
    }
}

/// The flushes by one tenant's clients.
#[derive(Default)]
struct Lines {
    period_began: Now,
    in_period: u64,
    /// Since the last line.
    left_out: u64,
}

#[derive(Default)]
pub struct Audit {
    /// By the action's name, and the kind of caller.
    counts: Mutex<BTreeMap<(&'static str, &'static str), u64>>,
    /// By slot.
    lines: Mutex<HashMap<u16, Lines>>,
}

impl Audit {
    pub fn counts(&self) -> BTreeMap<(&'static str, &'static str), u64> {
        self.counts.lock().clone()
    }

    fn count(&self, action: &'static str, by: &'static str) {
        *self.counts.lock().entry((action, by)).or_default() += 1;
    }

    /// Call once it is done.
    pub fn note_action(&self, action: &Action, by: &'static str, from: SocketAddr) {
        self.count(action.name, by);
        tracing::info!(action = action.name, tenant = action.tenant, by, %from, "done through the API");
    }

    /// The `principal` is the default tenant for a flush of the shared listener.
    pub fn note_client_flush(&self, peer: &Peer, principal: &Tenant, delay_seconds: u32, now: Now) {
        self.count("flush", "client");
        let mut all_lines = self.lines.lock();
        let lines = all_lines.entry(principal.slot).or_default();
        if now.since(lines.period_began) >= PERIOD {
            lines.period_began = now;
            lines.in_period = 0;
        }
        lines.in_period += 1;
        if lines.in_period > LINES_PER_PERIOD {
            lines.left_out += 1;
            return;
        }
        let left_out = std::mem::take(&mut lines.left_out);
        drop(all_lines);
        tracing::info!(
            tenant = principal.name,
            from = peer.address,
            listener = &*peer.listener_policy.label,
            delay_seconds,
            not_logged_before = (left_out > 0).then_some(left_out),
            "a client has sent flush_all"
        );
    }
}
