//! The open connections: counting them, listing them, and closing them from outside.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::cache::{Directory, Scope};
use crate::time::Now;

/// For a TLS handshake and a login.
const GREETING_TIME: Duration = Duration::from_secs(30);

pub struct Peer {
    pub id: u64,
    pub address: String,
    pub ip: Option<IpAddr>,
    pub listener: Arc<str>,
    pub opened: Now,
    pub active_second: AtomicU32,
    /// What its buffers take of the budget, and when they last moved, in Unix microseconds.
    pub held_bytes: AtomicUsize,
    pub progressed: AtomicU64,
    pub dying_bytes: AtomicUsize,
    /// 1 with unsent replies, and 2 with more requests behind them.
    pub backlog: AtomicU8,
    pub task: OnceLock<AbortHandle>,
}

impl Peer {
    pub fn close(&self) {
        self.task.get().inspect(|task| task.abort());
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub open: u64,
    pub total: u64,
    pub rejected: u64,
    pub logins: u64,
    pub failed_logins: u64,
}

#[derive(Default)]
struct Table {
    peers: HashMap<u64, (Arc<Peer>, Option<Scope>)>,
    by_scope: HashMap<Scope, Counts>,
    all: Counts,
}

#[derive(Default)]
pub struct Peers(Mutex<Table>);

impl Peers {
    /// `None` if the server has `limit` connections already. `scope` is whose statistics then count the refusal.
    pub fn admit(&self, limit: usize, scope: Scope, make: impl FnOnce(u64) -> Peer) -> Option<Arc<Peer>> {
        let table = &mut *self.0.lock();
        if table.peers.len() >= limit {
            table.all.rejected += 1;
            table.by_scope.entry(scope).or_default().rejected += 1;
            return None;
        }
        (table.all.total, table.all.open) = (table.all.total + 1, table.all.open + 1);
        let peer = Arc::new(make(table.all.total));
        table.peers.insert(peer.id, (peer.clone(), None));
        Some(peer)
    }

    /// Counts a connection toward a scope, unless that has `limit` already.
    pub fn enter(&self, peer: &Peer, scope: Scope, limit: Option<usize>) -> bool {
        let table = &mut *self.0.lock();
        let Some((_, own)) = table.peers.get_mut(&peer.id).filter(|(_, own)| *own != Some(scope)) else { return true };
        let counts = table.by_scope.entry(scope).or_default();
        if limit.is_some_and(|limit| counts.open >= limit as u64) {
            (counts.rejected, table.all.rejected) = (counts.rejected + 1, table.all.rejected + 1);
            return false;
        }
        (counts.open, counts.total) = (counts.open + 1, counts.total + 1);
        if let Some(left) = own.replace(scope).and_then(|left| table.by_scope.get_mut(&left)) {
            left.open -= 1;
        }
        true
    }

    pub fn leave(&self, peer: &Peer) {
        let table = &mut *self.0.lock();
        table.all.open -= 1;
        if let Some(counts) = table.peers.remove(&peer.id).and_then(|(_, scope)| table.by_scope.get_mut(&scope?)) {
            counts.open -= 1;
        }
    }

    pub fn count_login(&self, scope: Option<Scope>, granted: bool) {
        let table = &mut *self.0.lock();
        for counts in scope.map(|scope| table.by_scope.entry(scope).or_default()).into_iter().chain([&mut table.all]) {
            *(if granted { &mut counts.logins } else { &mut counts.failed_logins }) += 1;
        }
    }

    /// Of one scope, or of the whole server.
    pub fn counts(&self, scope: Option<Scope>) -> Counts {
        let table = self.0.lock();
        scope.map_or(table.all, |scope| table.by_scope.get(&scope).copied().unwrap_or_default())
    }

    /// None of them can leave while `visit` runs.
    pub fn with_all(&self, visit: impl FnOnce(&mut dyn Iterator<Item = &Peer>)) {
        visit(&mut self.0.lock().peers.values().map(|(peer, _)| &**peer));
    }

    pub fn select(&self, wanted: impl Fn(&Peer, Option<Scope>) -> bool) -> Vec<Arc<Peer>> {
        self.0
            .lock()
            .peers
            .values()
            .filter(|(peer, scope)| wanted(peer, *scope))
            .map(|(peer, _)| peer.clone())
            .collect()
    }

    /// Closes those whose tenant or access has gone, and those that take too long to say who they are.
    pub fn close_unwelcome(&self, directory: &Directory, now: Now) {
        let unwelcome = |peer: &Peer, scope: Option<Scope>| match scope {
            Some(scope) if peer.active_second.load(Relaxed) != 0 => directory.principal(scope).is_none(),
            _ => now.since(peer.opened) > GREETING_TIME,
        };
        self.select(unwelcome).iter().for_each(|peer| peer.close());
        self.0.lock().by_scope.retain(|&scope, counts| counts.open > 0 || directory.principal(scope).is_some());
    }
}
